import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from utilsforecast import losses
from utilsforecast.evaluation import evaluate
from utilsforecast.plotting import plot_series

import jaxew as jx
from tests.samples import GIVEN, POISSON, c, df, nan, put, t

MODELS = {"given": GIVEN, "static": jx.EW(jx.Poisson(), 0.0, 0.5, 5.0)}


@pytest.mark.parametrize(
    ("refit", "fitted_at"), [(True, [92, 94, 96]), (False, [92, 92, 92]), (2, [92, 92, 96])]
)
def test_each_window_is_the_forecast_from_its_cutoff(refit, fitted_at):
    result = jx.backtest(POISSON, df, horizon=4, windows=3, step=2, refit=refit)
    assert [*result][:5] == ["unique_id", "ds", "cutoff", "y", "forecast"] and len(result) == 24
    for (cutoff, window), fitted, seen in zip(result.groupby("cutoff"), fitted_at, [92, 94, 96], strict=True):
        assert cutoff == df.ds[seen - 1]
        fits = jx.fit_many(POISSON, df[t % 100 < fitted])
        fits = fits.update(df[(fitted <= t % 100) & (t % 100 < seen)]) if fitted < seen else fits
        expected = fits.forecast(4).to_frame().merge(df)
        pd.testing.assert_frame_equal(
            window[expected.columns].reset_index(drop=True), expected, check_dtype=False
        )


def test_later_values_never_move_a_forecast():
    plain = jx.backtest(POISSON, df, 3, 2, level=None)
    with pytest.warns(UserWarning, match="2 series have invalid data for 'forecast'.*-1 at position 94"):
        changed = jx.backtest(POISSON, df.assign(y=put(c, [94, 199], -1)), 3, 2, level=None)
    assert_array_equal(changed.forecast, plain.forecast.mask((t[:12] >= 3) & (t[:12] < 6)))


@pytest.mark.parametrize("refit", [True, False])
def test_windows_that_cannot_be_filled_are_left_out(refit):
    with pytest.warns(UserWarning, match="1 of 6 windows are left out") as caught:
        result = jx.backtest(GIVEN, df[:105], horizon=2, refit=refit)
    assert len(caught) == 1 and result.groupby("unique_id").cutoff.nunique().tolist() == [3, 2]
    assert result.notna().all(axis=None)
    with pytest.raises(jx.DataError, match="nothing to test"):
        jx.backtest(GIVEN, c[:6])


def test_running_sums_with_exposure_for_one_series():
    y, n = put(c, 199, nan), 1.0 + t % 3
    result = jx.backtest(GIVEN, y, 3, 1, cumulative=True, n=n)
    assert_array_equal(result.y, y[197:].cumsum())
    assert_allclose(result.forecast, jx.fit(GIVEN, y[:197], n=n[:197]).forecast(3, n=n[197:]).mean.cumsum())


@pytest.mark.filterwarnings("ignore::DeprecationWarning:utilsforecast", "ignore::FutureWarning:utilsforecast")
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_utilsforecast_takes_the_frames_as_they_are(library):
    data = library(df.to_dict("list"))
    result = jx.backtest(MODELS, data)
    scores = evaluate(result, [losses.mae, losses.coverage], level=[80], agg_fn="mean")
    scores = pd.DataFrame(scores if library is pd.DataFrame else scores.to_dict(as_series=False))
    means = scores.groupby("metric")[[*MODELS]].mean()
    y, low, high = (np.asarray(result[name]) for name in ("y", "given-lo-80", "given-hi-80"))
    assert_allclose(means.static["mae"], np.abs(y - 5).mean())
    assert_allclose(means.given["coverage_level80"], np.mean((low <= y) & (y <= high)))
    forecast = jx.fit_many(GIVEN, data).forecast(5).to_frame()
    # Unless the models are named, `plot_series` takes `cutoff` for one.
    for frame, models, lines in ((forecast, None, 2), (result, [*MODELS], 3)):
        figure = plot_series(data, frame, level=[80, 95], models=models)
        assert [len(panel.lines) for panel in figure.axes] == [lines, lines]
        plt.close(figure)


@pytest.mark.parametrize("bad", [-1, nan])
def test_no_forecast_stands_on_a_bad_held_out_exposure(bad):
    with pytest.warns(UserWarning, match="n is .* at position 198"):
        result = jx.backtest(GIVEN, c, 3, 1, n=put(1.0 + 0 * c, 198, bad))
    assert_array_equal(result.filter(like="forecast").isna().all(axis=1), [False, True, True])


def test_outcomes_of_a_wide_polars_frame_are_not_cast():
    wide = pl.DataFrame({"ds": t, "x": c + 0.5, "y": c > 4})
    result = jx.backtest(jx.EW(jx.GaussianMean(1.0), 0.8, 0.7, 5.0), wide.lazy(), 2, 1, level=None)
    assert result["y"].to_list() == [*(c[-2:] + 0.5), *(c[-2:] > 4)]
