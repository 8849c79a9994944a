"""A long notebook: one cell, which defines a family and uses it, run again and again in one process."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

import jaxew as jx
from benchmarks.tools import header, peak_gigabytes, row

RUNS = 70


def cell(y: np.ndarray) -> None:
    class Counts(jx.ExponentialFamily):
        support = jx.constraints.counts
        domain = jx.constraints.real

        def h(self, y: Array) -> Array:
            return y

        def psi(self, theta: Array) -> Array:
            return jnp.exp(theta)

        def log_base(self, y: Array) -> Array:
            return -gammaln(y + 1)

    fit = jx.fit(jx.EW(Counts()), y)
    assert "lam" in str(fit.summary()) and fit.forecast(12).to_frame().notna().all(axis=None)


def main() -> None:
    y, most = np.random.default_rng(0).poisson(5 + 3 * np.sin(np.arange(100) / 8)), 0
    header("Runs", "Most memory maps", "Peak GB")
    for run in range(1, RUNS + 1):
        cell(y)
        most = max(most, Path("/proc/self/maps").read_bytes().count(b"\n"))
        if run in (1, 10, RUNS // 2, RUNS):
            row(run, f"{most:,}", f"{peak_gigabytes():.1f}")
    assert most < 45_000 and peak_gigabytes() < 4


if __name__ == "__main__":
    main()
