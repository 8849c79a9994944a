"""Estimating ETS, and choosing among its forms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsforecast.models import AutoETS as TheirETS

import jaxew as jx
from jaxew._estimation import kernels
from tests.ets_samples import FORMS, PERIOD, STABLE, given, log_densities, padded, recursion, seasonal
from tests.samples import USABLE, nan, put, t, w, z

AUTO, COMBINED = jx.AutoETS(PERIOD), jx.AutoETS(PERIOD, combine=True)
CANDIDATES = pytest.mark.parametrize("model", [AUTO, COMBINED], ids=["best", "combined"])
EACH_KIND = pytest.mark.parametrize(
    "model", [jx.ETS("MAdM", PERIOD), AUTO, COMBINED], ids=["one", "best", "combined"]
)


def fit(form, y):
    return jx.fit(jx.ETS(form, PERIOD), y)


def simulated(form, **changes):
    return np.array(recursion(given(form, **changes), [], np.random.default_rng(2).normal(size=200))[1])


def intervals(result):
    return result.forecast(8).quantile([0.025, 0.975])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reaches_a_peak_within_the_usual_bounds(form):
    y = put(simulated(form, trend0=1.001) if form[1] == "M" else simulated(form), [30, 31, 90], nan)
    found = fit(form, y)
    values, best = found.params, found.log_likelihood
    assert found.status in ("converged", "boundary") and found.nobs == 197
    assert_allclose(best, log_densities(found.model, y).sum(), rtol=1e-10)
    assert values.get("beta", 0) <= values["alpha"] <= 1 - values.get("gamma", 0)
    assert 0.8 <= values.get("phi", 0.9) <= 0.98
    assert_allclose(np.mean(values.get("season0", 0)), form[-1] == "M", atol=1e-12)
    count = 3 + 2 * (form[1] != "N") + ("d" in form) + PERIOD * (form[-1] != "N")
    assert_allclose(found.aic, 2 * count - 2 * best)
    for name in values.keys() & {"level0", "trend0", "scale"}:
        for factor in (0.999, 1.001):
            moved = jx.ETS(form, PERIOD, **values | {name: values[name] * factor})
            assert log_densities(moved, y).sum() < best + 2e-5  # where the search stops


def test_one_program_serves_every_form():
    fit("ANN", seasonal)
    before = kernels.totals._cached._cache_size()
    for form in ("MMdM", "AAA", "MNN"):
        fit(form, seasonal)
    assert kernels.totals._cached._cache_size() == before


@pytest.mark.parametrize("form", ["ANN", "MAdN", "AAA", "MNM", "MAdM"])
def test_the_likelihood_is_at_least_statsforecasts(form):
    theirs = TheirETS(PERIOD, form.replace("d", ""), damped="d" in form).fit(y := simulated(form)).model_
    assert fit(form, y).log_likelihood > theirs["loglik"] - 100 * (np.log(2 * np.pi / 200) + 1) - 1e-4


@pytest.mark.parametrize("form", ["AAdA", "MMdM"])
def test_the_sandwich_is_that_of_finite_differences(form):
    y = put(simulated(form, alpha=0.6, beta=0.3, gamma=0.2, scale=0.01, phi=0.85, trend0=1.05), [7, 90], nan)
    found = fit(form, y)
    assert found.status == "converged"
    names, total = ["alpha", "beta", "gamma", "phi", "level0", "trend0", "scale"], PERIOD * (form[-1] == "M")
    point = np.r_[[found.params[name] for name in names], found.params["season0"][:-1]]
    errors = np.r_[[found.stderr[name] for name in names], found.stderr["season0"][:-1]]

    def scores(point):
        def terms(p):
            season = np.r_[p[7:], total - p[7:].sum()]
            return log_densities(jx.ETS(form, PERIOD, season0=season, **dict(zip(names, p, strict=False))), y)

        return np.array([terms(point + h) - terms(point - h) for h in np.diag(errors / 1e3)]) * 500

    each = scores(point)
    assert np.abs(each.sum(axis=1)).max() < 0.05
    bread = np.linalg.inv(
        [(scores(point + h) - scores(point - h)).sum(axis=1) * 500 for h in np.diag(errors / 1e3)]
    )
    assert_allclose(np.sqrt(np.diag(bread @ each @ each.T @ bread.T)), 1, rtol=2e-3)
    assert [*found.cov_params][:2] == ["alpha", "beta"] and len(found.conf_int()) == 11


def test_profile_limits_are_where_scipys_profile_falls_by_the_chi_squared_quantile():
    y = simulated("ANA")
    found = fit("ANA", y)
    limits, values = found.conf_int(method="profile"), found.params
    assert len(limits) == 8 and (limits["lower"] < limits["upper"]).all()
    top = np.r_[values["alpha"], values["gamma"], values["level0"], values["season0"][1:], values["scale"]]
    for label, position in (("gamma", 1), ("season0[3]", 5)):

        def loss(free, label=label, position=position):
            p = np.insert(free, position, limits.loc[label, "upper"])
            model = jx.ETS(
                "ANA", PERIOD, p[0], gamma=p[1], level0=p[2], season0=[-p[3:6].sum(), *p[3:6]], scale=p[6]
            )
            return found.log_likelihood - log_densities(model, y).sum()

        start = np.delete(top, position)
        best = optimize.minimize(loss, start, bounds=[sorted((0.5 * v, 1.5 * v)) for v in start])
        assert_allclose(2 * best.fun, stats.chi2.ppf(0.95, 1), atol=0.02)


def test_fixed_parameters_stay_and_bound_the_others():
    found = jx.fit(jx.ETS("AAA", PERIOD, beta=0.3, gamma=0.5, level0=48.0), y := simulated("AAA"))
    assert (found.params["beta"], found.params["gamma"], found.params["level0"]) == (0.3, 0.5, 48.0)
    assert 0.3 <= found.params["alpha"] <= 0.5 and "phi" not in found.params
    assert_allclose(found.aic, 2 * 6 - 2 * log_densities(found.model, y).sum())


def test_forecasts_allow_for_the_estimates_and_the_model_carries_that():
    found = fit("AAN", padded(w[:20]))
    errors = w[:20] - recursion(found.model, w[:20])[0]
    assert_allclose(found.forecast(8).variance[0], (errors**2).sum() / (20 - 4 - 2))
    again = jx.fit(jx.ETS("AAN", PERIOD, **found.params), padded(w[:20]))
    assert_allclose(intervals(again), intervals(found), rtol=1e-12)


def test_an_estimate_on_the_edge_alone_has_no_error():
    found = fit("ANN", z.cumsum().cumsum())
    assert found.status == "boundary" and 0.999 < found.params["alpha"] < 1
    assert {name: np.isnan(error) for name, error in found.stderr.items()} == {
        "alpha": True,
        "level0": False,
        "scale": False,
    }
    assert "alpha is at the high end" in found.summary() and "beta" not in found.summary()


@EACH_KIND
def test_little_information(model):
    constant = jx.fit(model, padded(np.full(60, 7.0)))
    assert constant.status == "degenerate" and np.isnan(constant.aic)
    assert (intervals(constant) == 7).all() and (constant.forecast(8).variance == 0).all()
    assert constant.update(w[:30]).status in ("converged", "boundary")
    one, two = (jx.fit(model, padded(w[:k])) for k in (1, 2))
    assert one.status == two.status == "too_short"
    assert_allclose([one.forecast(8).mean, two.forecast(8).mean], [[w[0]] * 8, [w[:2].mean()] * 8])
    assert np.isnan(intervals(one)).all() and (np.diff(intervals(two)) > 0).all()


def test_short_series_take_the_forms_that_they_can():
    fits = jx.fit_many(AUTO, [padded(seasonal[:k]) for k in range(1, 31)])
    table = fits.candidates.reset_index()
    assert set(fits.status) <= set(USABLE) and np.isfinite(fits.forecast(8).mean).all()
    assert ((table["status"] == "too_short") == (table["unique_id"] + 1 < table["parameters"] + 2)).all()
    assert fits.to_frame()["form"].iloc[-1][-1] != "N"


def test_a_long_season_is_found_and_needs_two_periods():
    def curve(time):
        return 100 + 10 * np.sin(2 * np.pi * time / 52)

    fits = jx.fit_many(jx.AutoETS(52), [curve(t) + z, padded((curve(t) + z)[:103])])
    assert [form[-1] == "N" for form in fits.model.form] == [False, True]
    assert np.abs(fits[0].forecast(52).mean - curve(np.arange(200, 252))).max() < 4
    assert fits[1].candidates.loc["ANA", "status"] == "too_short"


@pytest.mark.parametrize("y", [3.0 + 2 * t, np.array([5.0, 1, 0, 2])[t % 4] + t], ids=["line", "season"])
def test_an_exact_pattern_is_continued(y):
    found = jx.fit(AUTO, padded(y[:-8]))
    assert found.status == "boundary" and "scale is at the low end" in found.message
    assert_allclose(intervals(found).T, [y[-8:]] * 2, rtol=1e-5)


def test_a_value_that_is_not_positive_rules_out_multiplying():
    with pytest.raises(jx.DataError, match=r"y is 0 at position 9, but ETS\(M,N,N\) multiplies"):
        fit("MNN", put(w, 9, 0))
    table = jx.fit(AUTO, put(seasonal, 9, 0)).candidates
    assert ((table["status"] == "invalid_data") == table.index.str.contains("M")).all()
    assert_allclose(table["weight"][table["status"] != "invalid_data"].sum(), 1)


@CANDIDATES
def test_an_update_that_rules_out_the_choice_chooses_again(model):
    before = jx.fit(model, seasonal)
    assert "M" in before.candidates["weight"].idxmax()
    assert_allclose(intervals(before.update([0.0])), intervals(jx.fit(model, np.r_[seasonal, 0])))


@EACH_KIND
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_rescaling_the_data_rescales_the_result(model, factor):
    plain, scaled = jx.fit(model, seasonal), jx.fit(model, seasonal * factor)
    assert scaled.status == plain.status
    assert_allclose(intervals(scaled) / factor, intervals(plain), rtol=1e-6)


def test_a_far_origin_loses_nothing():
    assert_allclose(intervals(fit("AAdA", 1e9 + seasonal)) - 1e9, intervals(fit("AAdA", seasonal)), atol=1e-3)


@EACH_KIND
@pytest.mark.parametrize(
    "y",
    [put(w, 100, 1e6), put(seasonal, t[::2], nan), np.r_[w[:40], [nan] * 120, w[:40]]],
    ids=["outlier", "every other", "gap"],
)
def test_hard_series_are_usable_and_beat_the_static_fit(model, y):
    found, seen = jx.fit(model, y), y[~np.isnan(y)]
    assert found.status in USABLE and np.isfinite(intervals(found)).all()
    assert found.log_likelihood >= stats.norm.logpdf(seen, seen.mean(), seen.std()).sum() - 1e-6


@EACH_KIND
def test_padding_and_updates_in_pieces_change_nothing(model, tmp_path):
    early = jx.fit(model, seasonal[:150])
    assert_allclose(intervals(jx.fit(model, np.r_[[nan] * 7, seasonal[:150]])), intervals(early), rtol=1e-9)
    assert_allclose(
        intervals(jx.fit(model, np.r_[seasonal[:150], [nan] * 7])), intervals(early.update([nan] * 7))
    )
    early.update(seasonal[150:153]).save(tmp_path / "fit")
    later, whole = jx.load(tmp_path / "fit").update(seasonal[153:]), jx.fit(early.model, seasonal)
    assert_allclose(later.log_likelihood, whole.log_likelihood, rtol=1e-10)
    assert_allclose(intervals(later), intervals(whole), rtol=1e-10)
    whole.save(tmp_path / "given")
    assert_array_equal(intervals(jx.load(tmp_path / "given")), intervals(whole))


@CANDIDATES
def test_a_batch_equals_its_series_one_by_one(model):
    series = [seasonal, w - 50, padded(w[:3]), put(w, 9, np.inf)]
    with pytest.warns(UserWarning, match="1 of 4 series are invalid_data"):
        fits = jx.fit_many(model, series)
    for i, y in enumerate(series[:3]):
        alone = jx.fit(model, y)
        assert fits.status[i] == alone.status and fits[i].params.keys() == alone.params.keys()
        assert_allclose(intervals(fits)[i], intervals(alone), rtol=1e-9)
        pd.testing.assert_frame_equal(fits.candidates.loc[i], alone.candidates)
    assert np.isnan(intervals(fits)[3]).all() and (fits.candidates.loc[3, "status"] == "invalid_data").all()
    assert "Best candidate" in fits.summary() and fits.to_frame()["form"].isna().tolist() == [0, 0, 0, 1]


def test_the_choice_is_the_least_aicc_of_the_forms_fitted_alone():
    found, alone = (
        jx.fit(jx.AutoETS(PERIOD, beta_cap=1), seasonal),
        {form: fit(form, seasonal) for form in STABLE},
    )
    counts = {form: (one.aic + 2 * one.log_likelihood) / 2 for form, one in alone.items()}
    aicc = pd.Series({form: alone[form].aic + 2 * k * (k + 1) / (200 - k - 1) for form, k in counts.items()})
    assert isinstance(found.model, jx.ETS) and found.model.form == aicc.idxmin()
    assert sorted(found.candidates.index) == sorted(STABLE)
    assert_allclose(found.candidates["aicc"][aicc.idxmin()], aicc.min(), atol=1e-3)
    assert (found.candidates["aicc"][STABLE] > aicc - 1e-3).all()
    assert found.params.keys() == alone[aicc.idxmin()].params.keys()
    assert all(form in found.summary() for form in STABLE)


def test_beta_passes_its_cap_only_when_the_data_insist():
    mild = padded(simulated("AAN", alpha=0.6, beta=0.4, level0=-500.0)[:100])
    free, capped = (
        jx.fit(model, mild).candidates.loc["AAN"] for model in (jx.AutoETS(beta_cap=1), jx.AutoETS())
    )
    assert 0.01 < free["log_likelihood"] - capped["log_likelihood"] < 8
    assert jx.fit(jx.AutoETS(), z.cumsum().cumsum()).params["beta"] > 0.8


def test_unused_parameters_are_nan_among_many_series():
    fits = jx.fit_many(AUTO, [seasonal, w - 50])
    assert fits.model.form[1] == "ANN" and fits[1].model.gamma is None
    assert np.isnan(fits.params["season0"][1]).all() and np.isfinite(fits.params["season0"][0]).all()
    assert np.isnan(fits.params["beta"][1]) and [*fits[1].params] == ["alpha", "level0", "scale", "widening"]


def test_a_combination_is_the_mixture_of_its_candidates():
    found = jx.fit(COMBINED, y := padded(w[:40]))
    weights, aicc = pd.Series(found.model.weights), found.candidates["aicc"]
    assert_allclose(weights, np.exp(-aicc / 2) / np.exp(-aicc / 2).sum())
    assert weights.max() < 0.8 and np.isnan(found.aic)
    each = [jx.fit(found.model.candidates[form], y).forecast(8, draws=20_000) for form in weights.index]
    means, variances = np.array([f.mean for f in each]), np.array([f.variance for f in each])
    forecast = found.forecast(8, draws=20_000)
    assert_allclose(forecast.mean, weights @ means)
    assert_allclose(forecast.variance, weights @ (variances + means**2) - forecast.mean**2, rtol=1e-8)
    ends = forecast.quantile(0.1)
    assert_allclose(weights @ stats.norm.cdf(ends[0], means[:, 0], np.sqrt(variances[:, 0])), 0.1)
    assert_allclose(
        weights @ np.array([(f.samples <= ends[:, None]).mean(axis=1) for f in each]), 0.1, atol=0.012
    )
    densities = np.exp([log_densities(model, w[:40]) for model in found.model.candidates.values()])
    assert_allclose(found.log_likelihood, np.log(weights @ densities).sum())


@EACH_KIND
def test_components_are_drawn_and_errors_are_checked(model):
    y = simulated("MAdM")
    found = jx.fit(model, y)
    figure, filtered = found.plot_components(), found.filter().params
    drawn = {panel.get_title("left"): panel.lines[-1].get_ydata() for panel in figure.axes}
    for name in ("level", "season"):
        assert_array_equal(drawn[name], filtered[name])
    assert_array_equal(drawn["one-step error"], y - found.predict().mean)
    plt.close(figure)
    assert stats.kstest(found.diagnostics().pit, "uniform").pvalue > 0.05


def test_a_backtest_forecasts_from_each_cutoff():
    frame = jx.backtest({"auto": AUTO}, seasonal, horizon=8, windows=2, level=95)
    assert_allclose(frame[["auto-lo-95", "auto-hi-95"]][:8], intervals(jx.fit(AUTO, seasonal[:-16])))
