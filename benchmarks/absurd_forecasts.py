"""Every model that suits them on real panels: it fails if an absurd forecast brings no warning.

The first word of a panel's name, in lower case, runs that panel alone.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks.tools import header, paper_data, row

HORIZON, RANGES = 12, 100
COUNTS = (
    *(jx.Poisson, jx.NegativeBinomial, jx.Geometric, jx.HurdlePoisson, jx.ConwayMaxwellPoisson),
    *(jx.ZeroInflatedPoisson, jx.ZeroInflatedNegativeBinomial),
)
AMOUNTS = (jx.GaussianMean, jx.Gaussian, jx.StudentTLocation)
POSITIVE = (
    jx.Exponential,
    jx.HurdleGamma,
    jx.Gamma,
    jx.LogNormal,
    jx.InverseGamma,
    jx.InverseGaussian,
    jx.Weibull,
    jx.Rayleigh,
)
RETURNS = (
    *(jx.GaussianVariance, jx.Gaussian, jx.LaplaceScale, jx.ExponentialPowerScale),
    *(jx.StudentTScale, jx.SkewStudentTScale, jx.StudentTLocation),
)

# The families of sales in which two numbers move.
PAIRS = (
    jx.HurdlePoisson,
    jx.Gaussian,
    jx.HurdleGamma,
    jx.Gamma,
    jx.LogNormal,
    jx.InverseGamma,
    jx.InverseGaussian,
)


def moving(*families: type) -> list[Any]:
    return [
        model(family())
        for family in families
        for model in (jx.EW, jx.GAS, jx.ProPar)
        if model is not jx.EW or issubclass(family, jx.ExponentialFamily)
    ]


def smoothing(period: int) -> list[Any]:
    forms = [jx.ETS(form, period) for form in ("AAA", "MAM", "MMM")]
    return [jx.AutoETS(period), jx.AutoETS(period, combine=True), *forms]


def panels() -> Iterator[tuple[str, np.ndarray, list[Any]]]:
    def read(name: str, like: str = "") -> np.ndarray:
        return pd.read_csv(paper_data(name), index_col=0).filter(regex=f"^{like}").to_numpy(float).T

    sales, returns = moving(*COUNTS, *AMOUNTS), read("french_10_industry_daily.csv")
    yield "Car parts", read("carparts_monthly.csv"), sales + smoothing(12)[:3]
    yield "Pasta", read("pasta_daily.csv", "QTY"), sales + smoothing(7)[:3]
    # Conway and Maxwell's sum does not reach counts this large.
    large = moving(
        *(family for family in COUNTS if family is not jx.ConwayMaxwellPoisson), *AMOUNTS, *POSITIVE
    )
    yield "PBS", read("pbs_monthly.csv"), large + smoothing(12)
    risk = [
        *moving(*RETURNS),
        jx.AdaptiveEPD(),
        *(m(jx.StudentTScale(), leverage=None) for m in (jx.GAS, jx.ProPar)),
        jx.GARCH(jx.GaussianVariance()),
        *(jx.GARCH(family(loc=None), gamma=None) for family in (jx.StudentTScale, jx.SkewStudentTScale)),
    ]
    yield "Ten industries", returns, risk
    yield "Rounded industries, to ticks of 1 and 2", np.r_[returns.round(), 2 * (returns / 2).round()], risk


def is_summed(model: Any) -> bool:
    """Whether each simulated value takes a long sum."""
    return isinstance(getattr(model, "dist", None), jx.ConwayMaxwellPoisson)


def affordable(model: Any, y: np.ndarray) -> np.ndarray:
    """All the series, or some of a large panel for a model that would take many minutes."""
    y, dist = y[~np.isnan(y).all(axis=1)], getattr(model, "dist", None)
    step = 60 if is_summed(model) else 20 if isinstance(model, jx.ProPar) and isinstance(dist, PAIRS) else 1
    return y[::step] if len(y) > 100 else y


def with_warnings(call: Callable[..., Any], *arguments: Any) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(*arguments), bool(caught)


def figures(result: Any) -> np.ndarray:
    forecast = result.forecast(HORIZON, draws=200 if is_summed(result.model) else 2000)
    return np.concatenate([forecast.mean, forecast.quantile(0.99)], axis=-1)


def tally(model: Any, y: np.ndarray) -> np.ndarray:
    """Valid fits; then the absurd: unusable, warned of by the fit, by the forecast, and not at all."""
    fits, has_warned = with_warnings(jx.fit_many, model, y)
    found, low, high = with_warnings(figures, fits)[0], np.nanmin(y, 1)[:, None], np.nanmax(y, 1)[:, None]
    is_near = (found > low - RANGES * (high - low)) & (found < high + RANGES * (high - low))
    is_valid = (fits.status != "invalid_data") & (low < high)[:, 0]
    is_absurd = is_valid & ~is_near.all(axis=1)
    is_usable = is_absurd & (fits.status != "not_converged")
    rest = [i for i in np.flatnonzero(is_usable) if not (has_warned and "the forecast" in fits.message[i])]
    silent = [i for i in rest if not with_warnings(figures, fits[i])[1]]
    for i in silent:
        print(f"{fits[i]!r} of series {i} reaches {np.abs(found[i]).max():.3g}", file=sys.stderr)
    totals = np.array([is_absurd.sum(), is_usable.sum(), len(rest), len(silent), 0])
    return np.r_[is_valid.sum(), -np.diff(totals)]


def main() -> None:
    header(
        "Data",
        "Models",
        "Fits",
        "Absurd and `not_converged`",
        "The fit warns",
        "The forecast does",
        "Silent",
    )
    silent = 0
    # Much of the time goes to compiling, which only separate processes do side by side. With more than one
    # task for each process, Python's pool can hang once it has retired them all.
    with ProcessPoolExecutor(mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
        started = [
            (name, [pool.submit(tally, model, affordable(model, y)) for model in models])
            for name, y, models in panels()
            if sys.argv[1:] in ([], [name.split()[0].lower()])
        ]
        for name, tallies in started:
            counts = sum(one.result() for one in tallies)
            row(name, len(tallies), *(f"{count:,}" for count in counts))
            silent += counts[-1]
    sys.exit(bool(silent))


if __name__ == "__main__":
    main()
