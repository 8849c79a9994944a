"""Quantiles corrected by held-out rows, where the truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import GIVEN, long, simulated

OWN, Q = np.random.default_rng(0), np.array([0.005, 0.025, 0.1, 0.5, 0.9, 0.975, 0.995])
NARROW = jx.EW(jx.GaussianMean(1.0), 0.0, 0.5, 0.0)
#: Its intervals are too narrow by more at each step.
WALKS = OWN.normal(size=(3000, 20)).cumsum(axis=1)
STILL = jx.ETS("ANN", alpha=1.0, level0=0.0, scale=0.6)


@pytest.fixture(scope="module")
def fits():
    return jx.fit_many(STILL, WALKS).calibrate(3, 2)


@pytest.mark.parametrize("cumulative", [False, True])
def test_narrow_intervals_are_widened_to_the_truth(fits, cumulative):
    forecast, steps = fits.forecast(5, cumulative=cumulative), np.arange(1, 6)
    sd = np.sqrt((steps**2).cumsum() if cumulative else steps)
    found = (forecast.quantile(Q)[0] - forecast.mean[0, :, None]) / sd[:, None]
    assert_allclose(found, np.tile(stats.norm.ppf(Q), (5, 1)), rtol=0.08, atol=0.03)
    assert_array_equal(forecast.mean, jx.fit_many(STILL, WALKS).forecast(5, cumulative=cumulative).mean)
    one = fits[0].forecast(5, cumulative=cumulative)
    assert_allclose([one.variance, one.samples.var(axis=1)], [sd**2] * 2, rtol=0.25)
    assert_allclose(one.shortfall(0.1) - one.mean, -1.755 * sd, rtol=0.12)


def test_each_step_has_its_own_correction():
    y = np.c_[np.zeros((3000, 5)), OWN.normal(size=(3000, 3)) * [0.5, 1, 2]]
    found = jx.fit_many(NARROW, y).calibrate(3).forecast(4).quantile(0.9)[0]
    assert_allclose(found, stats.norm.ppf(0.9) * np.array([0.5, 1, 2, 2]), rtol=0.08)


def test_counts_stay_whole_and_never_cross():
    y = OWN.negative_binomial(3, 3 / 8, (3000, 12))
    fits = jx.fit_many(jx.EW(jx.Poisson(), 0.0, 0.5, 5.0), y).calibrate(2, 2)
    found = fits[0].forecast(2).quantile(np.linspace(0.001, 0.999, 200))
    assert (np.diff(found) >= 0).all() and (found % 1 == 0).all() and (found >= 0).all()
    assert_allclose(
        fits[0].forecast(1).quantile([0.9, 0.975])[0], stats.nbinom.ppf([0.9, 0.975], 3, 3 / 8), atol=1
    )


@pytest.mark.parametrize("count", [5, 600])
@pytest.mark.parametrize(
    "model", [GIVEN, jx.ETS("ANN", alpha=0.3, level0=0.0, scale=1.0)], ids=["counts", "ETS"]
)
def test_a_right_model_changes_little(model, count):
    fits = jx.fit_many(model, simulated(model, 600, 20)[:count])
    before, after = (np.diff(own.forecast(3).quantile([0.025, 0.975])) for own in (fits, fits.calibrate(3)))
    assert_allclose(after.mean(), before.mean(), rtol=0.03 if count > 5 else 1e-9)


def test_it_survives_updates_and_saving(fits, tmp_path):
    fits.update(WALKS[:, :1]).save(tmp_path / "fit")
    widths = [np.diff(own[0].forecast(2).quantile([0.1, 0.9])) for own in (fits, jx.load(tmp_path / "fit"))]
    assert_allclose(*widths, rtol=1e-10)


def test_there_must_be_rows_to_hold_out():
    with pytest.raises(jx.DataError, match="without its last 30 steps"):
        jx.fit_many(STILL, long(WALKS[:2])).calibrate(30)


def test_the_total_of_one_calibrated_series_is_that_series():
    y = np.random.default_rng(0).negative_binomial(1, 1 / 6, (500, 12))
    forecast = jx.fit_many(jx.EW(jx.Poisson(), 0.0, 0.5, 5.0), y).calibrate(2).forecast(1)
    total = forecast.total(weights=np.eye(500)[0])
    assert_array_equal(np.sort(total.samples), np.sort(forecast.samples[0]))
    assert total.samples.min() == 0 and total.quantile(0.975) > stats.poisson.ppf(0.975, 5) + 2
