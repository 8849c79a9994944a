"""`fit_many` beside arch's GARCH(1,1), on one core, and its peaks beside a multi-start SciPy search."""

import argparse

import numpy as np
from arch import arch_model
from scipy import optimize, signal, special

import jaxew as jx
from benchmarks.tools import pin_to_one_core, simulate, timed

SERIES, STEPS, ARCH_SERIES, ROUNDS = 4096, 1000, 256, 3
STARTS = [(0.3, 0.3), (0.9, 0.3), (0.6, 0.7), (0.85, 0.85), (0.4, 0.95), (0.9, 0.98)]


def scipy_peak(y: np.ndarray) -> float:
    squares, ones = y**2, np.ones(len(y))

    def loss(z: np.ndarray) -> float:
        (alpha, lam), center = special.expit(z[:2]), np.exp(z[2])
        weight = signal.lfilter([1], [1, -lam], ones) - alpha
        variance = center + alpha * signal.lfilter([0, lam], [1, -lam], squares - center) / weight
        return 0.5 * np.sum(np.log(2 * np.pi * variance) + squares / variance)

    points = [np.r_[special.logit(start), np.log(squares.mean())] for start in STARTS]
    return -min(optimize.minimize(loss, z, method="L-BFGS-B", bounds=[(-14, 14)] * 3).fun for z in points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", type=int, default=SERIES, help="how many series SciPy searches")
    checked = parser.parse_args().check
    pin_to_one_core()
    g, model = np.random.default_rng(0), jx.EW(jx.GaussianVariance())
    y = simulate(model.dist, g.uniform(0.6, 0.95, SERIES), g.uniform(0.7, 0.95, SERIES), 1.0, SERIES, STEPS)

    def arch(rows: np.ndarray) -> list[object]:
        return [
            arch_model(row, mean="Zero", rescale=False).fit(disp="off", show_warning=False) for row in rows
        ]

    fits, cold = timed(lambda: jx.fit_many(model, y))
    arch(y[:8])
    ours, theirs = [], []
    for turn in range(ROUNDS):  # in turns, so that a slow spell of the machine hits both
        ours.append(SERIES / timed(lambda: jx.fit_many(model, y))[1])
        rows = y[turn * ARCH_SERIES :][:ARCH_SERIES]
        theirs.append(ARCH_SERIES / timed(lambda rows=rows: arch(rows))[1])
    print(
        f"jaxew: {np.median(ours):,.0f} series a second (the first call, with compilation, took {cold:.1f} s)"
    )
    print(f"arch: {np.median(theirs):,.1f} series a second")
    print(f"ratio: {np.median(np.divide(ours, theirs)):.1f}; by turn {np.divide(ours, theirs).round(1)}")
    print(repr(fits), flush=True)
    if checked:
        shortfall = np.array([scipy_peak(row) for row in y[:checked]]) - fits.log_likelihood[:checked]
        print(f"within 0.01 of SciPy's best: {np.mean(shortfall <= 0.01):.2%} of {checked:,}")
        print(f"worst shortfall {shortfall.max():.2g}; above SciPy by over 0.01: {np.sum(shortfall < -0.01)}")


if __name__ == "__main__":
    main()
