"""`EWMM` a step, on one core, beside cvxpy and scikit-learn; and how time grows with the length."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from sklearn.covariance import graphical_lasso

import jaxew as jx
from benchmarks.tools import header, in_turns, paper_data, pin_to_one_core, ratio, row
from jaxew import losses, penalties

STEPS, PEER_STEPS, ROUNDS = 2000, 60, 5
g = np.random.default_rng(0)


def weights(count: int, halflife: float) -> np.ndarray:
    raw = 0.5 ** (np.arange(count)[::-1] / halflife)
    return raw / raw.sum()


def path(model: Any, y: np.ndarray, x: np.ndarray | None = None) -> Callable[[], np.ndarray]:
    """The filter alone, after one call that compiles it."""
    fit = jx.fit(model, y, x=x)
    fit.filter().theta  # noqa: B018
    return lambda: fit.filter().theta


def compare(
    name: str, ours: Callable[[], np.ndarray], peer: Callable[[int], np.ndarray], near: float
) -> None:
    theta = ours()
    times = range(len(theta) - PEER_STEPS, len(theta))
    peer(times[0] - 1)
    gap = np.abs(theta[times] - [peer(t) for t in times]).max()
    assert gap < near, (name, gap)
    own, other = 1e6 * in_turns(ROUNDS, ours, lambda: [peer(t) for t in times]) / [[len(theta)], [PEER_STEPS]]
    row(name, f"{np.median(own):.1f}", f"{np.median(other):,.0f}", ratio(other, own), f"{gap:.0e}")


def regression(steps: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    x = g.normal(size=(steps, width))
    slopes = np.sin(np.arange(steps)[:, None] / 400 + np.arange(width)) * (np.arange(width) % 2 == 0)
    return (x * slopes).sum(axis=1) + g.normal(size=steps), x


def lasso() -> None:
    y, x = regression(STEPS, 10)
    theta, root, target = cp.Variable(10), cp.Parameter((10, 10)), cp.Parameter(10)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ theta - target) + 0.2 * cp.norm1(theta)))
    given = {}
    for t in range(STEPS - PEER_STEPS - 1, STEPS):  # the peer is spared the sums
        weighted = x[: t + 1].T * weights(t + 1, 100)
        factor = np.linalg.cholesky(weighted @ x[: t + 1])
        given[t] = factor.T, np.linalg.solve(factor, weighted @ y[: t + 1])

    def peer(t: int) -> np.ndarray:
        root.value, target.value = given[t]
        problem.solve(warm_start=True)
        return theta.value

    compare("Lasso, 10 columns", path(jx.EWMM(losses.Square(), 100, penalties.Lasso(0.2)), y, x), peer, 1e-4)


def quantile() -> None:
    """The peer solves the same window of 101 rows, with a quadratic tail that it is handed."""
    y = np.exp(g.normal(0.2 * np.sin(np.arange(STEPS) / 300), 0.1))
    ours = path(jx.EWMM(losses.Pinball(0.15), 100), y)
    theta, window, slope, bend = cp.Variable(), cp.Parameter(101), cp.Parameter(), cp.Parameter(nonneg=True)
    shares = weights(STEPS, 100)
    loss = shares[-101:] @ cp.maximum(0.15 * (window - theta), 0.85 * (theta - window))
    problem, given = cp.Problem(cp.Minimize(loss + slope * theta + bend * theta**2 / 2)), {}
    for t, last in list(enumerate(ours(), 1))[-PEER_STEPS - 2 : -1]:
        old, share = y[t - 800 : t - 100], shares[-801:-101]
        curvature = share @ (np.abs(old - last) < 0.15) / 0.3
        given[t] = y[t - 100 : t + 1], share @ ((old <= last) - 0.15) - curvature * last, curvature

    def peer(t: int) -> np.ndarray:
        window.value, slope.value, bend.value = given[t]
        problem.solve(warm_start=True)
        return theta.value

    compare("Quantile, memory 100", ours, peer, 0.01)


def sparse_precision() -> None:
    table = pd.read_csv(paper_data("french_10_industry_daily.csv"), index_col=0, parse_dates=True)
    y = table["2020-01-02":"2024-01-31"].to_numpy()
    given = {t: (y[: t + 1].T * weights(t + 1, 63)) @ y[: t + 1] for t in range(len(y))}
    for weight in (0.1, 0.5):
        ours = path(jx.EWMM(losses.Precision(), 63, penalties.OffDiagonalLasso(weight)), y)
        # The timed peer stops early, so the answers are checked against one that does not.
        exact = graphical_lasso(given[len(y) - 1], weight, tol=1e-7, enet_tol=1e-12, max_iter=1000)[1]
        np.testing.assert_allclose(ours()[-1], exact, atol=1e-5)
        compare(
            f"Sparse precision at {weight}", ours, lambda t, w=weight: graphical_lasso(given[t], w)[1], np.inf
        )


def growth() -> None:
    y, x = regression(10 * STEPS, 3)
    models = {
        "Lasso": (jx.EWMM(losses.Square(), 100, penalties.Lasso(0.2)), y, x),
        "Quantile": (jx.EWMM(losses.Pinball(0.15), 100), y, None),
        "Regression": (
            jx.EW(jx.Regression(jx.Poisson()), 0.8, 0.9, np.zeros(3)),
            g.poisson(np.exp(0.2 * y)),
            x,
        ),
    }
    header("Model", "µs a step", "Time for ten times the steps")
    for name, (model, y, x) in models.items():
        short, long = (path(model, y[:size], None if x is None else x[:size]) for size in (STEPS, 10 * STEPS))
        few, many = in_turns(ROUNDS, short, long)
        row(name, f"{1e6 * np.median(few) / STEPS:.0f}", ratio(many, few))


def main() -> None:
    pin_to_one_core()
    warnings.simplefilter("ignore")  # scikit-learn's, of steps where it stops short
    header("µs a step", "jaxew", "Peer", "Ratio", "Largest difference")
    for part in (lasso, quantile, sparse_precision, growth):
        part()


if __name__ == "__main__":
    main()
