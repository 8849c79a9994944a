"""`Adjusted` on daily sales and hourly load, beside a GLM and statsforecast."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from statsforecast import StatsForecast
from statsforecast.models import MSTL, AutoETS

import jaxew as jx
from benchmarks.car_parts import pinball
from benchmarks.tools import header, in_turns, paper_data, pin_to_one_core, ratio, row

LEVELS, DAYS = np.array([0.5, 0.75, 0.9, 0.95, 0.99]), 14
CUTOFFS = pd.date_range("2018-10-07", periods=4, freq=f"{DAYS}D")
SALES_X, LOAD_X = ["promo", "before_closing"], ["hot", "cold", "hot_day", "holiday"]
HISTORY, HOURS = 1344, 48
#: From the past and the coming rows to quantiles [item, day, level], or to the means of the hours.
Forecaster = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]


def pasta() -> pd.DataFrame:
    wide = pd.read_csv(paper_data("pasta_daily.csv"), index_col=0, parse_dates=True)
    wide = wide.reindex(pd.date_range("2017-01-02", wide.index[-1], name="ds"))
    before_closing = wide.iloc[:, 0].isna().shift(-1, fill_value=False).astype(float)
    items = {
        name: pd.DataFrame(
            {"y": wide[name], "promo": wide[name.replace("QTY", "PROMO")].fillna(0)},
        ).assign(before_closing=before_closing)
        for name in sorted(wide.filter(like="QTY"))
    }
    return pd.concat(items, names=["unique_id"]).reset_index()


def pasta_windows() -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    sales = pasta()
    for cutoff in CUTOFFS:
        yield (
            sales[sales.ds <= cutoff],
            sales[sales.ds.between(cutoff, cutoff + DAYS * pd.offsets.Day(), "right")],
        )


def adjusted_sales(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
    fits = jx.fit_many(jx.Adjusted(jx.EW(jx.NegativeBinomial()), 7), past, x=SALES_X)
    return fits.forecast(DAYS, x=coming).quantile(LEVELS)


def plain_sales(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
    return jx.fit_many(jx.EW(jx.NegativeBinomial()), past).forecast(DAYS).quantile(LEVELS)


def glm(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
    def design(rows: pd.DataFrame) -> np.ndarray:
        return np.c_[np.eye(7)[rows.ds.dt.day_of_week], rows[SALES_X]]

    found = []
    for (_, old), (_, new) in zip(
        past.dropna().groupby("unique_id"), coming.groupby("unique_id"), strict=True
    ):
        used = design(old).any(axis=0)
        # Its own joint search fails on the items that are not overdispersed, so the dispersion is a moment's.
        mean = sm.GLM(old.y, design(old)[:, used], sm.families.Poisson()).fit().mu
        dispersion = max(np.sum((old.y - mean) ** 2 - mean) / np.sum(mean**2), 1e-6)
        coef = (
            sm.GLM(old.y, design(old)[:, used], sm.families.NegativeBinomial(alpha=dispersion)).fit().params
        )
        mean = np.exp(design(new)[:, used] @ coef)[:, None]
        found.append(stats.nbinom.ppf(LEVELS, 1 / dispersion, 1 / (1 + dispersion * mean)))
    return np.array(found)


def auto_ets(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
    """It takes no missing values, so a closed day is 0."""
    widths = np.rint(200 * LEVELS[1:] - 100).astype(int).tolist()
    peer = StatsForecast([AutoETS(7)], "D", n_jobs=1)
    found = peer.forecast(DAYS, past[["unique_id", "ds", "y"]].fillna({"y": 0}), level=widths)
    names = ["AutoETS", *(f"AutoETS-hi-{width}" for width in widths)]
    return found[names].to_numpy().reshape(-1, DAYS, len(LEVELS)).clip(0)


def pasta_loss(forecaster: Forecaster) -> float:
    pairs = [
        (new.y.to_numpy(), forecaster(old, new).reshape(-1, len(LEVELS))) for old, new in pasta_windows()
    ]
    outcomes, quantiles = map(np.concatenate, zip(*pairs, strict=True))
    is_open = ~np.isnan(outcomes)
    return pinball(outcomes[is_open, None], quantiles[is_open], LEVELS)


def load_windows() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each origin is a series."""
    load = pd.read_csv(paper_data("victoria_load_hourly.csv"), parse_dates=[0])
    load = load.set_axis(["ds", "y", "temperature", "holiday"], axis=1)
    load = load.assign(hot=(load.temperature - 20).clip(0), cold=(16 - load.temperature).clip(0))
    load["hot_day"] = load.hot.rolling(24, min_periods=1).mean()
    origins = load.ds.searchsorted(pd.Timestamp("2014-01-01")) + 360 * np.arange(24)
    past, coming = (
        pd.concat([load[origin + start : origin + stop].assign(unique_id=origin) for origin in origins])
        for start, stop in ((-HISTORY, 0), (0, HOURS))
    )
    return past, coming


def adjusted_load(model: Any) -> Forecaster:
    return lambda past, coming: jx.fit_many(model, past, x=LOAD_X).forecast(HOURS, x=coming).mean


def mstl(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
    peer = StatsForecast([MSTL([24, 168])], "h", n_jobs=1)
    return peer.forecast(HOURS, past[["unique_id", "ds", "y"]]).MSTL.to_numpy()


def last_week(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
    return past.y.to_numpy().reshape(-1, HISTORY)[:, -168:][:, :HOURS]


def load_error(forecaster: Forecaster) -> float:
    past, coming = load_windows()
    return float(100 * np.mean(abs(forecaster(past, coming).ravel() / coming.y - 1)))


def accuracy() -> None:
    header("Pasta", "Pinball loss")
    for name, forecaster in (
        ("`Adjusted(EW(NegativeBinomial()), 7)`", adjusted_sales),
        ("`EW(NegativeBinomial())`", plain_sales),
        ("statsmodels' negative binomial regression", glm),
        ("statsforecast's `AutoETS(7)`, clipped at 0", auto_ets),
    ):
        row(name, f"{pasta_loss(forecaster):.3f}")
    header("Load", "MAPE, %")
    for name, forecaster in (
        ('`Adjusted(ETS("MNN"), (24, 168))`', adjusted_load(jx.Adjusted(jx.ETS("MNN"), (24, 168)))),
        ("statsforecast's `MSTL([24, 168])`, without `x`", mstl),
        ("The same hour last week", last_week),
    ):
        row(name, f"{load_error(forecaster):.2f}")


def speed() -> None:
    pin_to_one_core()
    past, coming = next(pasta_windows())
    calls = [
        lambda forecaster=forecaster: forecaster(past, coming) for forecaster in (adjusted_sales, auto_ets)
    ]
    ours, theirs = in_turns(4, *calls)[:, 1:]
    header("Pasta, from the frame to the quantiles", "jaxew", "statsforecast", "Times as fast")
    row("118 items, 644 days", f"{np.median(ours):.2f} s", f"{np.median(theirs):.1f} s", ratio(theirs, ours))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    speed() if sys.argv[1:] == ["speed"] else accuracy()
