"""`fit_many` beside arch's GARCH(1,1), on one core, and its maxima beside a multi-start SciPy search."""

import argparse
from typing import Any

import numpy as np
from arch import arch_model
from scipy import optimize, signal, special

import jaxew as jx
from benchmarks.tools import header, in_turns, pin_to_one_core, ratio, row, timed, variance_panel

SERIES, STEPS, ARCH_SERIES, ROUNDS = 4096, 1000, 128, 5
STARTS = [(0.3, 0.3), (0.9, 0.3), (0.6, 0.7), (0.85, 0.85), (0.4, 0.95), (0.9, 0.98)]


def scipy_maximum(y: np.ndarray) -> float:
    squares, ones = y**2, np.ones(len(y))

    def loss(z: np.ndarray) -> float:
        (alpha, lam), center = special.expit(z[:2]), np.exp(z[2])
        weight = signal.lfilter([1], [1, -lam], ones) - alpha
        variance = center + alpha * signal.lfilter([0, lam], [1, -lam], squares - center) / weight
        return 0.5 * np.sum(np.log(2 * np.pi * variance) + squares / variance)

    points = [np.r_[special.logit(start), np.log(squares.mean())] for start in STARTS]
    return -min(optimize.minimize(loss, z, method="L-BFGS-B", bounds=[(-14, 14)] * 3).fun for z in points)


def show(name: str, seconds: np.ndarray, first: float) -> None:
    ours, theirs = seconds
    row(
        name,
        f"{1 / np.median(ours):,.0f}",
        f"{1 / np.median(theirs):.1f}",
        ratio(theirs, ours),
        f"{first:.1f} s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", type=int, default=1024, help="how many series SciPy searches")
    checked = parser.parse_args().check
    pin_to_one_core()
    y, model = variance_panel(SERIES, STEPS), jx.EW(jx.GaussianVariance())

    def arch(y: np.ndarray = y) -> list[Any]:
        models = (arch_model(series, mean="Zero", rescale=False) for series in y[:ARCH_SERIES])
        return [one.fit(disp="off", show_warning=False) for one in models]

    (fits, cold), peers = timed(lambda: jx.fit_many(model, y)), arch()
    colds = cold, cold + timed(lambda: fits.stderr)[1]
    tasks = {
        "Estimates": (lambda: jx.fit_many(model, y), arch),
        "With sandwich errors": (lambda: jx.fit_many(model, y).stderr, lambda: [p.std_err for p in arch()]),
    }
    header("Series a second", "jaxew", "arch", "Ratio", "jaxew's first call")
    for (name, calls), first in zip(tasks.items(), colds, strict=True):
        show(name, in_turns(ROUNDS, *calls) / [[SERIES], [ARCH_SERIES]], first)
    short = variance_panel(2 * SERIES, STEPS // 10)
    first = timed(lambda: jx.fit_many(model, short))[1]
    calls = lambda: jx.fit_many(model, short), lambda: arch(short)
    show("Estimates, 8,192 × 100", in_turns(ROUNDS, *calls) / [[len(short)], [ARCH_SERIES]], first)

    gaps = fits.predict().params["scale"][:ARCH_SERIES] / [p.conditional_volatility for p in peers] - 1
    gap = np.median(np.abs(gaps[:, 100:]))
    shortfall = np.array([scipy_maximum(series) for series in y[:checked]]) - fits.log_likelihood[:checked]
    assert gap < 0.01 and np.mean(shortfall <= 0.01) >= 0.99
    print(
        f"\nThe two start up differently. After 100 steps their volatilities differ by a median of {gap:.2%}."
    )
    print(
        f"Of {checked:,} fits, {np.sum(shortfall <= 0.01):,} are within 0.01 of the best log-likelihood that "
        f"SciPy finds from six starts;\nthe largest shortfall is {shortfall.max():.0e}."
    )


if __name__ == "__main__":
    main()
