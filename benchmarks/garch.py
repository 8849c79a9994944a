"""A panel of GJR-GARCH fits with Student's t and a mean, beside arch, on one core."""

from typing import Any

import jax
import numpy as np
from arch import arch_model

import jaxew as jx
from benchmarks.tools import header, in_turns, pin_to_one_core, ratio, row, timed

SERIES, STEPS, ARCH_SERIES, ROUNDS = 1024, 1000, 64, 5


def panel() -> np.ndarray:
    def one(key: jax.Array, alpha: jax.Array, gamma: jax.Array, gap: jax.Array, df: jax.Array) -> jax.Array:
        beta = 1 - gap - alpha - gamma / 2
        return jx.GARCH(jx.StudentTScale(0.03, df), gap, alpha, beta, gamma, backcast=1.0).simulate(
            key, STEPS
        )

    g = np.random.default_rng(0)
    with jax.enable_x64(True):
        settings = (g.uniform(*ends, SERIES) for ends in ((0.01, 0.08), (0.05, 0.15), (0.01, 0.05), (5, 10)))
        return np.asarray(jax.vmap(one)(jax.random.split(jax.random.key(0), SERIES), *settings))


def main() -> None:
    pin_to_one_core()
    y = panel()

    def ours() -> jx.Fits:
        return jx.fit_many(jx.GARCH(jx.StudentTScale(loc=None), gamma=None), y)

    def arch() -> list[Any]:
        options = {"disp": "off", "show_warning": False}
        return [
            arch_model(s, o=1, dist="t", rescale=False).fit(backcast=s.var(), **options)
            for s in y[:ARCH_SERIES]
        ]

    (fits, cold), peers = timed(ours), [peer.loglikelihood for peer in arch()]
    own, theirs = in_turns(ROUNDS, ours, arch) / [[SERIES], [ARCH_SERIES]]
    assert np.isin(fits.status, ["converged", "boundary"]).mean() > 0.99
    lead = (fits.log_likelihood[:ARCH_SERIES] - peers).min()
    header("Library", "Series a second", "Ratio to arch", "First call", "Least log-likelihood less arch's")
    row("jaxew", f"{1 / np.median(own):.0f}", ratio(theirs, own), f"{cold:.1f} s", f"{lead:+.4f}")
    row("arch", f"{1 / np.median(theirs):.1f}", "", "", "")


if __name__ == "__main__":
    main()
