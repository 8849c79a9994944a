"""A day's update of 100,000 series, of which 1% are new and 1% are revised, beside fitting them again."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks.tools import header, in_turns, pin_to_one_core, ratio, row, simulate

STEPS, NEW_STEPS = 100, 14


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100_000)
    count = parser.parse_args().series
    pin_to_one_core()
    warnings.simplefilter("ignore", UserWarning)
    g, few = np.random.default_rng(0), count // 100
    y = simulate(
        jx.NegativeBinomial(0.3), g.uniform(0.6, 0.95, count + few), 0.8, 3.0, count + few, STEPS + 1
    )
    series, step = np.divmod(np.arange(y.size), STEPS + 1)
    rows = pd.DataFrame(
        {
            "unique_id": pd.Index([f"item-{i}" for i in range(len(y))])[series],
            "ds": pd.date_range("2025-01-01", periods=STEPS + 1)[step],
            "y": y.ravel(),
        }
    )
    history = rows[(series < count) & (step < STEPS)]
    is_revised = (series % 100 == 0) & (series < count) & (step == g.integers(STEPS, size=len(y))[series])
    rows = rows.assign(y=rows.y + is_revised)
    is_kept = (series < count) | (step > STEPS - NEW_STEPS)
    today, whole = rows[is_kept & ((step == STEPS) | (series >= count) | is_revised)], rows[is_kept]
    header("Model", "`update(revise=True)`, s", "`fit_many`, s", "Times as fast")
    for model in (jx.EW(jx.Poisson()), jx.EW(jx.NegativeBinomial())):
        fits = jx.fit_many(model, history, freq="D")
        assert (fits.update(today, revise=True).nobs.sum(), len(fits)) == (len(whole), count)
        update, refit = in_turns(
            3,
            lambda fits=fits: fits.update(today, revise=True),
            lambda model=model: jx.fit_many(model, whole, freq="D"),
        )
        row(f"`{model._title}`", f"{np.median(update):.2f}", f"{np.median(refit):.0f}", ratio(refit, update))


if __name__ == "__main__":
    main()
