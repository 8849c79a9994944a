"""Pooling, totals, calibration and `Best` on real panels; or the time and memory of the first two."""

import resource
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks import ets, seasons
from benchmarks.car_parts import pinball
from benchmarks.tools import header, in_turns, paper_data, pin_to_one_core, ratio, row

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
COUNTS = jx.EW(jx.NegativeBinomial())
WEEKLY = jx.Adjusted(COUNTS, 7)


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(paper_data(name), index_col=0)


def car_parts() -> np.ndarray:
    y = read("carparts_monthly.csv").dropna(axis=1).to_numpy(float).T
    return y[y[:, :45].any(axis=1)]


def pasta_loss(days: int, **options: Any) -> float:
    def forecaster(past: pd.DataFrame, coming: pd.DataFrame) -> np.ndarray:
        past = past[past.ds > past.ds.max() - pd.Timedelta(days=days)]
        fits = jx.fit_many(WEEKLY, past, x=seasons.SALES_X, **options)
        return fits.forecast(seasons.DAYS, x=coming).quantile(seasons.LEVELS)

    return seasons.pasta_loss(forecaster)


def pooling() -> None:
    y = car_parts()
    header("Pinball loss", "Each alone", "`pool=True`", "All shared")
    for months in (45, 6):
        every = ({}, {"pool": True}, {"shared": ("alpha", "lam", "center", "dispersion")})
        found = (jx.fit_many(COUNTS, y[:, 45 - months : 45], **options).forecast(6) for options in every)
        row(
            f"Car parts, {months} months",
            *(f"{pinball(y[:, 45:, None], f.quantile(LEVELS), LEVELS):.4f}" for f in found),
        )
    for name, days in (("all the history", 9999), ("28 days", 28)):
        row(f"Pasta, {name}", *(f"{pasta_loss(days, pool=flag):.3f}" for flag in (False, True)), "")


def totals() -> None:
    table = read("pbs_monthly.csv")
    table = table.loc[:, (table > 0).all()]
    y, drugs = table.to_numpy(float).T, np.array([name.partition("/")[2][0] for name in table])
    marks, shares = np.unique(drugs)[:, None] == drugs, []
    for months in (48, 60, 72):
        forecast, later = jx.fit_many(jx.AutoETS(12), y[:, :months]).forecast(12), y[:, months : months + 12]
        groups, paths = forecast.total(dict(enumerate(drugs))), np.tensordot(marks, forecast.samples, 1)
        for drawn in (paths, groups.samples):
            for own, outcomes in ((drawn, marks @ later), (drawn.sum(axis=0), later.sum(axis=0))):
                low, high = np.quantile(own, [0.025, 0.975], axis=-1)
                shares.append(np.mean((low <= outcomes) & (outcomes <= high)))
    header(f"PBS, {len(y)} series: covered by the 95% interval", f"{len(marks)} groups", "The grand total")
    for name, own in zip(
        ("Summed `.samples`", "`total`"), np.reshape(shares, (3, 2, 2)).transpose(1, 2, 0), strict=True
    ):
        row(
            name, *(", ".join(f"{share:.0%}" for share in each) + f" (**{each.mean():.1%}**)" for each in own)
        )
    returns = read("french_10_industry_daily.csv")[-3000:-1000]
    forecast = jx.fit_many(jx.EW(jx.GaussianVariance()), returns.to_numpy().T).forecast(10, cumulative=True)
    header("Ten industries", "1% quantile of the ten-day return")
    row("Summed `.samples`", f"{np.quantile(forecast.samples[:, -1].mean(axis=0), 0.01):.2f}")
    row("`total(weights=0.1)`", f"{forecast.total(weights=0.1).quantile(0.01)[-1]:.2f}")


def calibration() -> None:
    header("M3, 95% intervals", "Covered before", "After", "Interval score before", "After")
    for kind, period in (("yearly", 1), ("quarterly", 4), ("monthly", 12)):
        past, later = (own[::2] for own in ets.load(kind))
        fits = jx.fit_many(jx.AutoETS(period), past)
        forecasts = [own.forecast(later.shape[1]) for own in (fits, fits.calibrate(later.shape[1]))]
        low, high = np.moveaxis([forecast.quantile([0.025, 0.975]) for forecast in forecasts], -1, 0)
        misses = np.maximum(low - later, 0) + np.maximum(later - high, 0)
        scores = ((high - low + 40 * misses) / np.sqrt(forecasts[0].variance)).mean(axis=(1, 2))
        row(
            kind.capitalize(),
            *(f"{share:.1%}" for share in (misses == 0).mean(axis=(1, 2))),
            *(f"{s:.2f}" for s in scores),
        )


def best() -> None:
    y = read("pbs_monthly.csv").to_numpy(float).T
    y = y[np.isfinite(y[:, -13:]).all(axis=1)]
    past, later, models = y[:, :-12], y[:, -12:], {"counts": COUNTS, "ets": jx.AutoETS(12)}
    scale = np.nanmean(abs(np.diff(past)), axis=1)
    named = {"`EW(NegativeBinomial())`": COUNTS, "`AutoETS(12)`": models["ets"]}
    named |= {
        "`Best` of the two": jx.Best(models, 12),
        "With `combine=True`": jx.Best(models, 12, combine=True),
    }
    header(f"PBS, {np.sum(scale > 0)} series that vary", "Scaled pinball loss")
    for name, model in named.items():
        found, unit = (
            jx.fit_many(model, past).forecast(12).quantile(LEVELS)[scale > 0],
            scale[scale > 0, None, None],
        )
        row(name, f"{pinball(later[scale > 0, :, None] / unit, found / unit, LEVELS):.4f}")


def speed() -> None:
    pin_to_one_core()
    y, past = car_parts()[:, :45], next(seasons.pasta_windows())[0]
    jobs: dict[str, Callable[[bool], Any]] = {
        "Car parts": lambda flag: jx.fit_many(COUNTS, y, pool=flag),
        "Pasta": lambda flag: jx.fit_many(WEEKLY, past, x=seasons.SALES_X, pool=flag),
    }
    header("Fitting", "Each alone", "`pool=True`", "Times as long")
    for name, job in jobs.items():
        alone, pooled = in_turns(4, lambda job=job: job(False), lambda job=job: job(True))[:, 1:]
        row(name, f"{np.median(alone):.1f} s", f"{np.median(pooled):.1f} s", ratio(pooled, alone))


def memory() -> None:
    own = np.random.default_rng(0)
    y = own.poisson(
        own.lognormal(size=(100_000, 1)) * own.gamma(5, 0.2, (100_000, 45)) * own.gamma(50, 0.02, 45)
    )
    header("100,000 series of 45 counts, on all cores", "Peak memory so far")

    def measured(name: str, job: Callable[[], Any]) -> Any:
        found = job()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        row(name, f"{peak:.1f} GB")
        return found

    fits = measured("`fit_many(pool=True)`", lambda: jx.fit_many(COUNTS, y, pool=True))
    measured("`forecast(3).total()`", lambda: fits.forecast(3).total())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {job.__name__: job for job in (pooling, totals, calibration, best, speed, memory)}[sys.argv[1]]()
