"""`ProPar` with nine moving coefficients on daily sales, beside statsmodels' static fit, on one core."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import NegativeBinomial

import jaxew as jx
from benchmarks.tools import header, in_turns, paper_data, pin_to_one_core, ratio, row, timed

SERIES, STEPS, ROUNDS = 4, 686, 3


def main() -> None:
    pin_to_one_core()
    sales = pd.read_csv(paper_data("pasta_daily.csv"), index_col=0, parse_dates=True)[-STEPS:]
    y, promotions = (sales.filter(like=kind).to_numpy(float).T[::7][:SERIES] for kind in ("QTY", "PROMO"))
    weekdays, year = np.eye(7)[sales.index.dayofweek, 1:], np.sin(2 * np.pi * sales.index.dayofyear / 365.25)
    x = [np.c_[np.ones(STEPS), weekdays, promotion, year] for promotion in promotions]

    def moving(model: Any) -> list[Any]:
        return [jx.fit(model, counts, x=columns) for counts, columns in zip(y, x, strict=True)]

    def static() -> list[float]:
        return [NegativeBinomial(*data).fit(disp=0, maxiter=200).llf for data in zip(y, x, strict=True)]

    call = partial(moving, jx.ProPar(jx.Regression(jx.NegativeBinomial())))
    (fits, cold), peers = timed(call), static()
    gains = np.array([fit.log_likelihood for fit in fits]) - peers
    assert gains.min() > 0 and all(fit.status in ("converged", "boundary") for fit in fits)
    ours, theirs = in_turns(ROUNDS, call, static) / SERIES
    header("Model", "Seconds a series", "Times the static fit's", "First call", "Median log-likelihood gain")
    row(
        "`ProPar`", f"{np.median(ours):.2f}", ratio(ours, theirs), f"{cold:.1f} s", f"{np.median(gains):+.1f}"
    )
    row("statsmodels, static", f"{np.median(theirs):.3f}", "", "", "")


if __name__ == "__main__":
    main()
