"""`jit(vmap(estimate))` beside `fit_many` on the variance panel, on one core."""

import jax
import numpy as np

import jaxew as jx
from benchmarks.tools import header, in_turns, pin_to_one_core, ratio, row, timed, variance_panel

SERIES, STEPS, BATCH = 4096, 1000, 256


def main() -> None:
    pin_to_one_core()
    y, model = variance_panel(SERIES, STEPS), jx.EW(jx.GaussianVariance())
    expected = jx.fit_many(model, y).log_likelihood
    estimate = jax.jit(jax.vmap(lambda series: jx.estimate(model, series)))

    def every() -> np.ndarray:
        found = [estimate(part) for part in np.split(y, SERIES // BATCH)]
        return np.concatenate([np.c_[part.log_likelihood, part.converged] for part in found])

    header("Precision", "Converged", "Within 0.01", "Largest gap", "Time over `fit_many`'s", "First call")
    for name in ("float64", "float32"):
        with jax.enable_x64(name == "float64"):
            found, first = timed(every)
            times = in_turns(1, every, lambda: jx.fit_many(model, y))
        gaps = np.abs(found[:, 0] - expected)
        assert np.mean(gaps <= 0.01) >= 0.99
        shares = (f"{share:.2%}" for share in (found[:, 1].mean(), np.mean(gaps <= 0.01)))
        row(name, *shares, f"{gaps.max():.0e}", ratio(*times).partition(" ")[0], f"{first:.0f} s")


if __name__ == "__main__":
    main()
