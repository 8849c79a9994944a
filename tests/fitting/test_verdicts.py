"""No usable status on a wrong answer, and no absurd forecast without a word."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxew as jx
from benchmarks import absurd_forecasts
from tests.samples import LEVEL, USABLE, c, put, r, w


def with_zeros(share, count=1000):
    g = np.random.default_rng(0)
    return g.standard_t(6, count) * (g.random(count) > share)


TAILS = {
    "propar": jx.ProPar(jx.StudentTScale(), leverage=None),
    "gas": jx.GAS(jx.StudentTScale(), leverage=None),
    "location": jx.GAS(jx.StudentTLocation()),
    "skew": jx.GAS(jx.SkewStudentTScale()),
    "power": jx.EW(jx.ExponentialPowerScale()),
}


@pytest.mark.parametrize("model", TAILS.values(), ids=TAILS)
def test_a_likelihood_that_collapses_on_ties_is_not_usable(model, tmp_path):
    series = [with_zeros(share) for share in (0.6, 0.4, 0.33, 0.03)]
    with pytest.warns(UserWarning, match="3 of 4 series are not_converged.*values tied at 0"):
        fits = jx.fit_many(model, series)
    assert all(f"the {np.sum(series[i] == 0)} values tied at 0:" in fits.message[i] for i in range(3))
    assert fits.status[3] in USABLE and -3.8 < fits[3].forecast(1).quantile(0.01)[0] < -2.4
    fits.save(tmp_path / "fits")
    assert list(jx.load(tmp_path / "fits").message) == list(fits.message)


def test_ties_that_rounding_has_blurred_collapse_too():
    y = 0.1 + with_zeros(0.6) + 1e-16 * np.random.default_rng(1).normal(size=1000)
    with pytest.warns(UserWarning, match="not_converged.*values tied at 0.1"):
        assert jx.fit(TAILS["location"], y).status == "not_converged"


def test_a_collapse_on_the_last_run_alone_is_a_boundary_that_names_the_ties():
    fit = jx.fit(jx.EW(jx.GaussianVariance()), np.r_[r[:140], np.zeros(60)])
    assert fit.status == "boundary" and fit.message.endswith("collapses on the 60 values tied at 0")


def test_estimate_does_not_converge_on_ties(x64):
    found = jax.vmap(lambda y: jx.estimate(jx.GAS(jx.StudentTScale()), y))(
        np.array([with_zeros(0.6), with_zeros(0)])
    )
    assert found.converged.tolist() == [False, True]


def test_ties_do_no_harm_to_fixed_tails_or_to_an_exact_fit():
    assert jx.fit(jx.EW(jx.GaussianVariance()), with_zeros(0.6)).status in USABLE
    exact = jx.fit(jx.ETS("ANA", 4), np.tile([1.0, 5, 5, 9], 50))
    assert exact.status in USABLE and "tied" not in exact.message


def test_two_steps_need_only_more_rows_than_columns():
    g, scale = np.random.default_rng(0), np.exp(2 * np.sin(np.arange(120) / 12))[:, None]
    y, model = g.normal(size=(120, 15)) * scale, jx.EW(jx.GaussianCovariance())
    fit = jx.fit(model, y, method="two_step")
    assert fit.status in ("converged", "boundary") and fit.params["alpha"] > 0.01
    assert_allclose(fit.params["center"], y.T @ y / 120)
    short = jx.fit(jx.EW(jx.GaussianCovariance(), 0.5, 0.9), y[:15], method="two_step")
    assert (
        short.status == "too_short"
        and short.message == "fewer than 16 observations, so the estimates are only a guess"
    )


def test_a_search_with_too_many_parameters_points_to_two_steps():
    with pytest.warns(UserWarning, match="too_short.*method='two_step' needs far fewer"):
        jx.fit(jx.EW(jx.GaussianCovariance()), np.random.default_rng(0).normal(size=(64, 11)))


@pytest.mark.usefixtures("optimised")
def test_coefficients_that_do_not_move_stay_at_least_squares():
    g = np.random.default_rng(1)
    x = g.normal(size=(1000, 10))
    y = x @ g.normal(size=10) + g.normal(size=1000)
    fit = jx.fit(jx.EW(jx.Regression(jx.GaussianMean())), y, x=x, method="two_step")
    assert fit.status == "boundary" and fit.params["alpha"] < 1e-6
    assert_allclose(fit.filter().theta[9:], np.tile(np.linalg.lstsq(x, y)[0], (991, 1)), atol=1e-6)


def test_a_path_that_is_mostly_nan_is_told():
    x = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.warns(UserWarning, match="theta is NaN at 60 of the steps"):
        jx.fit(jx.EW(jx.Regression(jx.GaussianMean(1.0)), 0.5, 0.0, np.ones(3)), x.sum(axis=1), x=x)
    with pytest.warns(UserWarning, match="not_converged.*theta is NaN at 60 of the steps"):
        jx.fit(jx.EW(jx.Regression(jx.GaussianMean()), 0.5, 0.0, np.ones(3)), x.sum(axis=1) + r[:60], x=x)


def test_a_forecast_that_runs_away_after_a_crash_is_told_by_a_fit_and_by_an_update():
    model, crash = jx.GAS(jx.GaussianVariance(), 0.08, 0.92, 0.3), put(r, 199, -25)
    told = "the forecast reaches .* though the data lie between -25 and .*ProPar"
    with pytest.warns(UserWarning, match=told):
        fit = jx.fit(model, crash)
    assert fit.status == "converged" and "ProPar" in fit.message and "ProPar" in fit.summary()
    with pytest.warns(UserWarning, match=f"1 of 2 series are in doubt .series 1: {told}"):
        jx.fit_many(model, [r[:199] / 3] * 2).update([[0.1], [-25.0]])
    with pytest.warns(UserWarning, match="goes far outside the range of the data.*ProPar"):
        assert fit.forecast(1).quantile(0.99)[0] > 1000
    assert jx.fit(jx.ProPar(jx.GaussianVariance(), 0.08, 0.92, 0.3), crash).forecast(1).quantile(0.99)[0] < 50


def test_the_dow_in_october_1987(paper_data):
    returns = 100 * np.log(paper_data("djia_daily.csv").iloc[:, 0]).diff()[:"1987-10-19"][-500:]
    with pytest.warns(UserWarning, match="the forecast reaches.*ProPar"):
        jx.fit(jx.GAS(jx.GaussianVariance()), returns)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("model", [jx.GAS(jx.Poisson()), jx.GAS(jx.StudentTLocation())], ids=["poisson", "t"])
def test_no_absurd_forecast_of_a_car_part_is_silent(model, paper_data):
    _, *told, silent = absurd_forecasts.tally(
        model, paper_data("carparts_monthly.csv").to_numpy(float).T[::4]
    )
    assert sum(told[:2]) > 5 and not silent


@pytest.mark.parametrize("gap", [0, 4])
@pytest.mark.parametrize(
    "figure",
    [lambda f: f.mean, lambda f: f.quantile(0.9), lambda f: f.shortfall(0.1), lambda f: f.samples],
    ids=["mean", "quantile", "shortfall", "samples"],
)
def test_a_forecast_that_a_rare_path_makes_nan_says_so(figure, gap):
    model = jx.GAS(jx.NegativeBinomial(41.967), 84.39, 0.999999, 8.398)
    with warnings.catch_warnings(action="ignore"):  # the fit's own screen is on the edge here
        fit = jx.fit(model, np.r_[0, 0, 0, 10, np.zeros(47), [np.nan] * gap])
    with pytest.warns(UserWarning, match="is NaN once a simulated path has overflowed: GAS can overshoot"):
        assert np.isnan(figure(fit.forecast(12))).any()


def test_a_bad_regressor_in_a_backtest_is_not_taken_for_an_overflow():
    with pytest.warns(UserWarning, match="invalid data") as caught:
        found = jx.backtest(jx.GAS(jx.GaussianMean()), w, x=np.r_[r[:-1], np.inf], horizon=3, windows=1)
    assert found["forecast"].isna().tolist() == [False, False, True] and "overflow" not in str(
        caught[0].message
    )


def test_a_likelihood_that_is_not_finite_warns_though_nothing_was_searched():
    with pytest.warns(UserWarning, match="the log-likelihood is not finite"):
        fit = jx.fit(jx.EW(jx.Poisson(), 1.0, 0.5, 1.0), [0, 0, 3, 1])
    assert fit.status == "converged" and fit.log_likelihood == -np.inf


@pytest.mark.parametrize("family", [jx.Gamma, jx.InverseGaussian, jx.InverseGamma])
def test_a_nearly_constant_amount_is_fitted_as_a_gaussian_is(family, tmp_path):
    jx.fit(jx.EW(family()), 1e9 + w).save(tmp_path / "far")
    far, normal = jx.load(tmp_path / "far"), jx.fit(jx.EW(jx.Gaussian()), w)
    assert far.status == "converged"
    assert_allclose(far.log_likelihood, normal.log_likelihood, atol=1e-4)
    assert_allclose(
        far.forecast(1).quantile([0.1, 0.9]) - 1e9, normal.forecast(1).quantile([0.1, 0.9]), atol=1e-3
    )
    assert_allclose(jx.fit(far.model, 1e9 + w).log_likelihood, far.log_likelihood)
    assert [*jx.fit(jx.EW(family()), w).params] == ["alpha", "lam", "center"]


@pytest.mark.parametrize("family", [jx.Gamma, jx.InverseGaussian, jx.InverseGamma])
def test_a_family_from_an_origin_passes_its_checks(family):
    assert jx.check_family(family(origin=2.0)).ok


def test_series_with_and_without_an_origin_are_fitted_together_and_apart():
    model, series = jx.EW(jx.Gamma(), 0.5, 0.5), [w, 1e9 + w[:60], w[:60]]
    fits, alone = jx.fit_many(model, series), [jx.fit(model, y) for y in series]
    assert_allclose(fits.log_likelihood, [fit.log_likelihood for fit in alone])
    assert_allclose(fits.params["origin"], [0, 1e9 + w[:60].mean(), 0])
    assert "origin" not in fits[0].params
    later = fits.update([w[:1], 1e9 + w[60:61], w[60:130]], refit="auto")
    assert_allclose(later.params["origin"], fits.params["origin"])
    assert_allclose(later.log_likelihood[2], jx.fit(model, w[:130]).log_likelihood)


def test_a_score_driven_gamma_takes_an_origin_too():
    fit = jx.fit(jx.GAS(jx.Gamma()), 1e9 + w)
    assert fit.status in USABLE and abs(fit.forecast(1).mean[0] - 1e9 - w[-3:].mean()) < 1


@pytest.mark.parametrize("factor", [10**8, 10**9])
def test_a_hurdle_on_huge_counts_is_usable(factor):
    fit = jx.fit(jx.EW(jx.HurdlePoisson()), c * factor)
    assert fit.status in USABLE
    assert_allclose(fit.params["lam"], jx.fit(jx.EW(jx.HurdlePoisson()), c * 1000).params["lam"], rtol=1e-3)


def test_a_forecast_below_zero_of_data_that_never_were_warns():
    falling = np.maximum(900 - 15 * np.arange(60) + 5 * r[:60], 0)
    fits = jx.fit_many(jx.ETS("AAN"), [falling - 100, falling, falling[::-1]])
    with pytest.warns(UserWarning, match=r"1 series \(first 1\) falls below 0, though the data never do"):
        assert fits.forecast(12).mean[1, -1] < -100


def test_a_backtest_can_hold_x_at_the_cutoff():
    frame = pd.DataFrame({"unique_id": 0, "ds": range(200), "y": w, "lag": np.r_[50, w[:-1]]})
    model = jx.GAS(jx.GaussianMean(1.0), 0.0, 0.0, 0.0, 1.0)
    for hold, rows in ((False, range(194, 200)), (True, [193] * 3 + [196] * 3)):
        found = jx.backtest(model, frame, horizon=3, windows=2, x="lag", hold_x=hold)
        assert_allclose(found["forecast"], frame["lag"][list(rows)])
    with pytest.raises(ValueError, match="hold_x has no use without x="):
        jx.backtest(jx.ETS("ANN"), w, hold_x=True)


def test_text_is_not_taken_for_a_flag():
    fit = jx.fit(LEVEL, w)
    assert_allclose(fit.forecast(2, cumulative=1).mean, fit.forecast(2).mean.cumsum())
    with pytest.raises(ValueError, match="cumulative must be True or False, but it is 'false'"):
        fit.forecast(2, cumulative="false")
    for name in ("cumulative", "hold_x"):
        with pytest.raises(ValueError, match=f"{name} must be True or False"):
            jx.backtest(jx.GAS(jx.GaussianMean()), w, x=r, **{name: "no"})


def test_another_exposure_or_a_long_gap_is_no_cause_for_a_warning():
    wins = np.random.default_rng(0).binomial(10_000, 0.9, 200)
    found = jx.fit(jx.EW(jx.Bernoulli(), 0.5, 0.5, 0.9), wins, n=10_000).forecast(3, n=[1000, 0, 10**6])
    assert_allclose(found.mean, [900, 0, 900_000], rtol=0.01)
    rising = jx.fit(jx.ETS("AAN"), np.r_[100 + np.arange(30.0) + r[:30] / 10, [np.nan] * 400])
    assert_allclose(rising.forecast(1).mean, 530, rtol=0.02)


def test_a_gamma_that_was_saved_before_it_had_an_origin_is_fitted_afresh():
    old = jx.load(Path(__file__).parent.parent / "results" / "format_1" / "gaps" / "gamma.jaxew")
    assert old.status[1] == "too_short"
    later = old.update([w[:1], 1e9 + w[2:]])
    assert_allclose(later.params["origin"], [0, 1e9 + w.mean()])
    assert later.params["alpha"][0] == old.params["alpha"][0] and later.status[1] == "converged"
