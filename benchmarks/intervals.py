"""How far simulated quantiles are from those of 200,000 paths, beside as many paths from NumPy's sampler."""

import numpy as np

import jaxew as jx
from benchmarks.tools import header, row

ALPHA, LAM, DISPERSION, HORIZON, SEEDS = 0.8, 0.8, 0.4, 12, 100
LEVELS = [0.025, 0.1, 0.5, 0.9, 0.975]


def numpy_paths(y: np.ndarray, center: float, draws: int, seed: int) -> np.ndarray:
    """[step, draw], by direct sums."""
    random, decay, paths = np.random.default_rng(seed), LAM ** np.arange(len(y))[::-1], []
    weight, total = decay.sum(), np.full(draws, decay @ y)
    for _ in range(HORIZON):
        weight, total = LAM * weight + 1, LAM * total
        mean = ((1 - ALPHA) * weight * center + ALPHA * total) / (weight - ALPHA)
        paths.append(random.negative_binomial(1 / DISPERSION, 1 / (1 + DISPERSION * mean)))
        total += paths[-1]
    return np.array(paths)


def quantiles(paths: np.ndarray, cumulative: bool) -> np.ndarray:
    return np.quantile(paths.cumsum(axis=0) if cumulative else paths, LEVELS, axis=1, method="inverted_cdf").T


def main() -> None:
    header("Root mean square error", "jaxew", "NumPy", "Ratio")
    for center in (0.5, 8.0, 500.0):
        y = np.random.default_rng(0).poisson(center, 40)
        fit = jx.fit(jx.EW(jx.NegativeBinomial(DISPERSION), ALPHA, LAM, center), y)
        reference, *others = (numpy_paths(y, center, 2000 if s else 200_000, s) for s in range(SEEDS + 1))
        for cumulative in (False, True):
            ours = [
                fit.forecast(HORIZON, cumulative=cumulative, seed=s).quantile(LEVELS) for s in range(SEEDS)
            ]
            theirs = [quantiles(paths, cumulative) for paths in others]
            # The first step is exact, and so is left out.
            gaps = (np.array([ours, theirs]) - quantiles(reference, cumulative))[:, :, 1:]
            errors = np.sqrt(np.mean(gaps**2, axis=(1, 2, 3)))
            assert errors[0] < 1.2 * errors[1]
            name = f"Mean {center:g}, {'sums' if cumulative else 'steps'}"
            row(name, *(f"{error:.3g}" for error in errors), f"{errors[0] / errors[1]:.2f}")


if __name__ == "__main__":
    main()
