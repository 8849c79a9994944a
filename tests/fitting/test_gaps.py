"""Missing steps leave the state uncertain: in forecasts after them, and for ETS inside a series too."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxew as jx
from tests.ets_samples import PERIOD, given, recursion, seasonal
from tests.own_models import Robust
from tests.samples import c, nan, put, r, t, w

GAP, LEVELS = 9, [0.025, 0.975]
MODELS = {
    **{form: (given(form), seasonal) for form in ("ANN", "AAdA", "MAM", "MMdM")},
    "auto": (jx.AutoETS(PERIOD), seasonal),
    "combined": (jx.AutoETS(PERIOD, combine=True), seasonal),
    "level": (jx.ProPar(jx.GaussianMean(1.0), 0.5, 1.0, 50.0), w),
    "counts": (jx.GAS(jx.Poisson(), 0.02, 0.98, 1.5), c),
    "scale": (jx.ProPar(jx.StudentTScale(df=5.0), 0.1, 0.98, 0.0), r),
    "duda": (jx.AdaptiveEPD(1.5, 0.9, 0.9, 1.0), r),
    "own": (Robust(jx.StudentTLocation(1.0, 5.0), 0.5, 50.0), w),
}


def width(quantiles):
    return quantiles[..., 1] - quantiles[..., 0]


@pytest.mark.parametrize(("model", "y"), MODELS.values(), ids=MODELS)
def test_a_forecast_after_missing_steps_is_that_of_later_steps(model, y):
    fit = jx.fit(model, y)
    whole, late = fit.forecast(GAP + 3), fit.update([nan] * GAP).forecast(3)
    for figure in (
        lambda f: f.quantile(LEVELS),
        lambda f: f.mean,
        lambda f: f.variance,
        lambda f: f.shortfall(0.1),
    ):
        assert_allclose(figure(late), figure(whole)[GAP:], rtol=1e-9)


@pytest.mark.parametrize("name", ["AAdA", "MAM", "level", "counts", "combined"])
def test_a_running_sum_starts_after_the_missing_steps(name):
    fit = jx.fit(*MODELS[name])
    sums = fit.forecast(GAP + 6, draws=40_000).samples[GAP:].cumsum(axis=0)
    late = fit.update([nan] * GAP).forecast(6, cumulative=True, draws=40_000)
    assert_allclose(late.variance, sums.var(axis=1), rtol=0.04)
    assert_allclose(late.mean, sums.mean(axis=1), rtol=0.01)


def test_a_hundred_missing_steps_make_a_random_walk_ten_times_as_wide():
    y = 100 + np.random.default_rng(0).normal(size=120).cumsum()
    after = width(jx.fit(jx.ETS("ANN"), np.r_[y, [nan] * 100]).forecast(1).quantile(LEVELS))
    assert_allclose(after, width(jx.fit(jx.ETS("ANN"), y).forecast(101).quantile(LEVELS))[-1], rtol=1e-6)
    assert 36 < after[0] < 40


def test_each_series_of_a_batch_has_its_own_gap_and_exposure():
    model, gaps = jx.GAS(jx.Poisson(), 0.05, 0.98, 1.0), (3, 0, 7, 3)
    series, n = [np.r_[c[i:], [nan] * gap] for i, gap in enumerate(gaps)], 1.0 + t[:10] % 3
    exposures = [np.r_[np.ones(200 - i), n[:gap]] for i, gap in enumerate(gaps)]
    together = jx.fit_many(model, series, n=exposures).forecast(2, n=2.0)
    for i, gap in enumerate(gaps):
        alone = jx.fit(model, c[i:], n=1.0).forecast(gap + 2, n=np.r_[n[:gap], 2, 2])
        assert_allclose(together.quantile(LEVELS)[i], alone.quantile(LEVELS)[gap:])
        assert_allclose(together.mean[i], alone.mean[gap:])


def test_ew_keeps_its_own_rule_for_a_gap():
    fit = jx.fit(jx.EW(jx.GaussianMean(1.0), 0.9, 0.8, 50.0), np.r_[w, [nan] * GAP])
    assert_allclose(fit.forecast(1).variance, 1.0)


def exact_filter(model, y):
    """statsmodels' Kalman filter, with the step's error as the last entry of the state."""
    size, phi = PERIOD + 3, 1.0 if model.phi is None else model.phi
    transition, design = np.zeros((size, size)), np.r_[1, phi, 1, [0] * (PERIOD - 1), 1]
    transition[:2, :2], transition[2:-1, 2:-1] = [[1, phi], [0, phi]], np.roll(np.eye(PERIOD), 1, axis=1)
    transition[[0, 1, -2], -1] = model.alpha, model.beta or 0, model.gamma or 0
    theirs, last = MLEModel(y, k_states=size, k_posdef=1), np.eye(size)[:, -1:]
    theirs["design"], theirs["transition"], theirs["selection"] = design[None], transition, last
    theirs["state_cov"] = [[model.scale**2]]
    season = np.zeros(PERIOD) if model.season0 is None else model.season0
    theirs.initialize_known(np.r_[model.level0, model.trend0 or 0, season, 0], model.scale**2 * last @ last.T)
    theirs.ssm.tolerance = 0
    found = theirs.ssm.filter()
    return found.forecasts[0], np.sqrt(found.forecasts_error_cov[0, 0]), found.llf


GAPPY = put(seasonal, [20, 21, 50, *range(80, 110), 113, 190, 191, 192, 197], nan)


@pytest.mark.parametrize("form", ["ANN", "AAN", "AAdN"])
def test_ets_without_a_season_is_the_kalman_filter(form):
    fit, (mean, sd, log_likelihood) = (
        jx.fit(given(form), GAPPY),
        exact_filter(given(form), np.r_[GAPPY, [nan] * 5]),
    )
    assert_allclose(fit.predict().mean, mean[:200], rtol=1e-9)
    assert_allclose(fit.predict().params["scale"], sd[:200], rtol=1e-9)
    assert_allclose(fit.log_likelihood, log_likelihood, rtol=1e-9)
    assert_allclose(fit.forecast(5).variance, sd[200:] ** 2, rtol=1e-9)


@pytest.mark.parametrize("form", ["ANA", "AAdA"])
def test_ets_with_a_season_is_exact_at_the_end_of_a_gap_and_close_afterwards(form, x64):
    y = put(np.asarray(given(form).simulate(jax.random.key(0), 200)), range(80, 110), nan)
    path, (mean, sd, _) = given(form).predict(y), exact_filter(given(form), y)
    assert_allclose(path.params["scale"][:111], sd[:111], rtol=1e-9)
    assert_allclose(path.params["scale"], sd, rtol=0.13)  # as docs/ets.md says
    assert (np.abs(path.mean - mean) < 0.5 * sd).all()


@pytest.mark.parametrize("form", ["AAA", "MAdM"])
def test_intervals_cover_in_the_steps_after_a_gap(form):
    noise = np.random.default_rng(0).normal(size=(30, 4000))
    y = np.array(recursion(given(form), np.zeros(0), noise)[1]).T
    fits = jx.fit_many(given(form), np.where((t[:25] >= 8) & (t[:25] < 23), nan, y[:, :25]))
    ahead, sums = (fits.forecast(5, cumulative=flag).quantile(LEVELS) for flag in (False, True))
    limits = np.concatenate([fits.predict().quantile(LEVELS)[:, 23:], ahead, sums], axis=1)
    outcomes = np.c_[y[:, 23:], y[:, 25:].cumsum(axis=1)]
    covered = ((limits[..., 0] < outcomes) & (outcomes < limits[..., 1])).mean(axis=0)
    assert_allclose(covered, 0.95, atol=0.025)


def test_a_jump_across_a_gap_does_not_inflate_the_scale():
    walk = np.random.default_rng(0).normal(size=(50, 1060)).cumsum(axis=1)
    walk[:, 30:1030] = nan
    assert_allclose(np.median(jx.fit_many(jx.ETS("ANN"), walk).params["scale"]), 1, atol=0.08)


def test_an_update_that_ends_in_a_gap_and_is_saved_equals_one_pass(tmp_path):
    jx.fit(given("MAdM"), GAPPY[:60]).update(GAPPY[60:95]).save(tmp_path / "fit")
    later, whole = jx.load(tmp_path / "fit").update(GAPPY[95:]), jx.fit(given("MAdM"), GAPPY)
    assert_allclose(later.log_likelihood, whole.log_likelihood, rtol=1e-10)
    assert_allclose(later.forecast(6).quantile(LEVELS), whole.forecast(6).quantile(LEVELS), rtol=1e-10)


@pytest.mark.parametrize(
    "model", [jx.ETS("ANA", PERIOD), jx.AutoETS(PERIOD), jx.AutoETS(PERIOD, combine=True)]
)
@pytest.mark.parametrize("y", [seasonal, w])
def test_a_season_that_was_never_observed_is_forecast_as_nan(model, y):
    fit = jx.fit(model, np.where(t % PERIOD == 1, nan, y)[:198])
    with pytest.warns(UserWarning, match="NaN in the seasons that were never observed"):
        frame = fit.forecast(6).to_frame()
    assert_allclose(pd.isna(frame.filter(like="forecast")).mean(axis=1), [0, 0, 0, 1, 0, 0])


def test_a_file_from_before_states_had_uncertainty_goes_on_as_a_new_fit_would():
    old = jx.load(Path(__file__).parent.parent / "results" / "format_1" / "gaps" / "ets.jaxew")
    y = np.r_[w, [nan] * 50, 50.0]
    assert_allclose(old.update(y[-1:]).forecast(2).mean, jx.fit(old.model, y).forecast(2).mean, rtol=1e-10)
