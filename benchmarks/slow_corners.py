"""The dearest jobs, each beside a plain relative, on one core."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks.tools import header, in_turns, paper_data, pin_to_one_core, ratio, row, simulate, timed

ROUNDS = 3


def compare(job: str, call: Callable[[], Any], reference: str, plain: Callable[[], Any]) -> None:
    first = timed(call)[1]
    plain()
    own, other = in_turns(ROUNDS, call, plain)
    row(job, f"{np.median(own):.2f} s", f"{first:.0f} s", reference, ratio(own, other))


def errors(fits: list[jx.Fit]) -> None:
    """A fit keeps its errors, so each call takes a fresh one."""
    assert np.isfinite(fits.pop().stderr["lam"])


def covariance() -> None:
    returns = pd.read_csv(paper_data("french_10_industry_daily.csv"), index_col=0).to_numpy()
    for method in ("two_step", "mle"):
        fit = partial(jx.fit, jx.EW(jx.GaussianCovariance()), returns, method=method)
        fresh = [fit() for _ in range(ROUNDS + 1)]
        compare(f"Errors of a ten-asset covariance, `{method}`", partial(errors, fresh), "Its fit", fit)


def conway_maxwell() -> None:
    y = simulate(jx.ConwayMaxwellPoisson(0.6), 0.7, 0.8, 4.0, 16, 512)
    own, plain = (partial(jx.fit_many, jx.EW(dist()), y) for dist in (jx.ConwayMaxwellPoisson, jx.Poisson))
    compare("`ConwayMaxwellPoisson`, 16 × 512", own, "`Poisson`", plain)


def regression() -> None:
    g = np.random.default_rng(0)
    x = np.c_[np.ones(1000), g.normal(size=(1000, 9))]
    coefficients = np.r_[1.5, np.full(9, 0.1)] + g.normal(0, 0.01, x.shape).cumsum(axis=0)
    y, model = g.poisson(np.exp((x * coefficients).sum(axis=1))), jx.EW(jx.Regression(jx.Poisson()))
    own, plain = (partial(jx.fit, model, y, x=columns) for columns in (x, x[:, :1]))
    compare("`EW(Regression(Poisson()))`, 1,000 × 10", own, "Its first column", plain)


def main() -> None:
    pin_to_one_core()
    header("Job", "Time", "First call", "Reference", "Times the reference")
    for part in (covariance, conway_maxwell, regression):
        part()


if __name__ == "__main__":
    main()
