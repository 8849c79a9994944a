"""Totals, against sums of normal and Poisson variables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import long, nan

OWN = np.random.default_rng(0)
#: With unit variances, and correlations of 0.5.
NOISE = (OWN.normal(size=1000) + OWN.normal(size=(6, 1000))) / np.sqrt(2)
WALK = jx.ETS("ANN", alpha=1.0, level0=0.0, scale=1.0)
BY = dict(enumerate("bbbaaa"))


@pytest.fixture(scope="module")
def fits():
    return jx.fit_many(WALK, NOISE.cumsum(axis=1))


@pytest.mark.parametrize("weights", [np.ones(6), np.array([1, -1, 0.5, 0, 2, -2])])
@pytest.mark.parametrize("cumulative", [False, True])
def test_a_sum_of_correlated_walks(fits, weights, cumulative):
    forecast, steps = fits.forecast(5, cumulative=cumulative, draws=8000), np.arange(1, 6)
    total = forecast.total(weights=weights)
    sd = np.sqrt(weights @ np.corrcoef(NOISE) @ weights * ((steps**2).cumsum() if cumulative else steps))
    assert_allclose(total.mean, weights @ forecast.mean, rtol=1e-14)
    assert_allclose(total.variance, sd**2, rtol=0.08)
    assert_allclose(total.quantile(0.05) - total.mean, -1.645 * sd, rtol=0.06)
    assert_allclose(total.shortfall(0.05) - total.mean, -2.063 * sd, rtol=0.06)


def test_the_paths_of_a_total_keep_their_own_dynamics(fits):
    summed = fits.forecast(5, cumulative=True).total()
    assert_allclose(fits.forecast(5).total().samples.cumsum(axis=0).var(axis=1), summed.variance, rtol=0.1)


def test_groups_add_up_and_have_frames_and_plots(fits):
    forecast = fits.forecast(3)
    groups, whole = forecast.total(BY), forecast.total()
    assert_allclose(groups.mean, [forecast.mean[3:].sum(axis=0), forecast.mean[:3].sum(axis=0)])
    assert_allclose(groups.samples.sum(axis=0), whole.samples)
    assert_allclose(groups.total().quantile(0.9), whole.quantile(0.9))
    frame = groups.to_frame()
    assert frame.unique_id.tolist() == [*"aaabbb"] and frame.ds.tolist() == [1000, 1001, 1002] * 2
    figure = groups.plot(ids="b")
    assert_allclose(figure.axes[0].lines[0].get_ydata(), NOISE.cumsum(axis=1)[:3, -60:].sum(axis=0))
    pyplot.close(figure)


def test_a_series_alone_keeps_its_distribution():
    forecast = jx.fit_many(jx.EW(jx.Poisson(), 0.8, 0.7, 5.0), OWN.poisson(5, (3, 50))).forecast(4)
    alone = forecast.total({id: id for id in range(3)})
    assert_array_equal(np.sort(alone.samples), np.sort(forecast.samples))


def test_very_many_independent_counts_sum_to_a_poisson():
    y = OWN.poisson(0.5, (3000, 500))
    ends = jx.fit_many(jx.EW(jx.Poisson(), 0.0, 0.5, 0.5), y).forecast(2).total().quantile([0.05, 0.95])
    assert (ends % 1 == 0).all()
    assert_allclose(ends - 1500, [stats.poisson.ppf([0.05, 0.95], 1500) - 1500] * 2, rtol=0.15)


def test_rows_are_matched_by_time():
    frame = long(NOISE[[0, 0]].cumsum(axis=1)).assign(ds=np.tile(pd.date_range("2020", periods=1000), 2))
    for table in (frame[100:], pl.from_pandas(frame[100:])):
        total = jx.fit_many(WALK, table).forecast(1).total()
        assert 3.6 < total.variance[0] < 4.2 and type(total.to_frame()) is type(table)


def test_series_must_end_together_and_be_valid():
    with pytest.warns(UserWarning, match="invalid_data"):
        forecast = jx.fit_many(WALK, [NOISE[0], NOISE[1], NOISE[2, :-1], NOISE[3] * nan]).forecast(2)
    with pytest.raises(jx.DataError, match="series 2 ends at 998 and 0 999"):
        forecast.total(weights=[1, 1, 1, 0])
    with pytest.warns(UserWarning, match="so is its total"):
        assert np.isnan(forecast.total(weights=[1, 1, 0, 1]).quantile(0.5)).all()
    assert np.isfinite(forecast.total(weights={0: 1, 1: 1, 2: 0, 3: 0}).quantile(0.5)).all()
    for options, cause in (
        ({"by": {0: 1}}, "series 1 has no group"),
        ({"weights": [1, 2]}, "4 finite numbers"),
    ):
        with pytest.raises(jx.DataError, match=cause):
            forecast.total(**options)
