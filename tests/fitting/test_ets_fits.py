"""Estimating ETS, and choosing among its forms."""

import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsforecast.models import AutoETS as TheirETS

import jaxew as jx
from jaxew._models.ets.recursion import Rule
from tests.ets_samples import FORMS, PERIOD, STABLE, given, log_densities, padded, recursion, seasonal
from tests.samples import USABLE, c, nan, put, t, w, z

AUTO, COMBINED = jx.AutoETS(PERIOD), jx.AutoETS(PERIOD, combine=True)
CANDIDATES = pytest.mark.parametrize("model", [AUTO, COMBINED], ids=["best", "combined"])
EACH_KIND = pytest.mark.parametrize(
    "model", [jx.ETS("MAdM", PERIOD), AUTO, COMBINED], ids=["one", "best", "combined"]
)
OUTLIER, GAPS = put(w, 100, 1e6), (put(seasonal, t[::2], nan), np.r_[w[:40], [nan] * 120, w[:40]])


@pytest.fixture
def traces(monkeypatch):
    """A list that grows whenever a program with the state equations is traced."""
    seen, advanced = [], Rule.advanced
    monkeypatch.setattr(Rule, "advanced", lambda *arguments: seen.append(None) or advanced(*arguments))
    return seen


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


def test_one_program_serves_every_form_and_nearby_lengths(traces):
    fit("ANN", seasonal).update([50.0]).forecast(8).to_frame(level=None)
    traces.clear()
    for length, form in enumerate(FORMS, 170):
        found = fit(form, seasonal[:length])
    for y in seasonal[:50]:
        found = found.update([y])
    found.forecast(8).to_frame(level=None)
    assert not traces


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


def test_a_form_without_a_trend_has_the_sandwich_of_pandas_smoothing():
    y = jx.datasets.nile().to_numpy(float)
    found = jx.fit(jx.ETS("ANN"), y)
    point, errors = (np.array([own[name] for name in found.stderr]) for own in (found.params, found.stderr))

    def terms(p):
        means = pd.Series(np.r_[p[1], y[:-1]]).ewm(alpha=p[0], adjust=False).mean().to_numpy()
        return -np.log(p[2]) - ((y - means) / p[2]) ** 2 / 2

    def slopes(function, at):
        return np.array([function(at + h) - function(at - h) for h in np.diag(errors / 1e3)]) * 500

    each, bread = slopes(terms, point), np.linalg.inv(slopes(lambda p: slopes(terms, p).sum(axis=1), point))
    assert_allclose(np.sqrt(np.diag(bread @ each @ each.T @ bread.T)), 1, rtol=2e-3)


@pytest.mark.parametrize("form", ["ANN", "ANA", "AAN"])
def test_only_what_is_on_an_edge_lacks_an_error(form):
    g = np.random.default_rng(0)
    y = 50 + g.normal(size=(30, 200)) + g.normal(0, np.arange(30)[:, None] / 50, (30, 200)).cumsum(axis=1)
    fits = jx.fit_many(jx.ETS(form, PERIOD), y)
    assert np.isfinite(fits.stderr["scale"]).all() and np.isfinite(fits.stderr["level0"]).all()
    assert np.isfinite(fits.stderr["alpha"]).tolist() == ["alpha" not in text for text in fits.message]


def test_a_season_that_was_never_observed_is_told():
    y = simulated("ANA")
    assert "never observed" not in fit("ANA", put(y, [3, 4], nan)).message
    closed = fit("ANA", np.where(np.arange(len(y)) % PERIOD == 3, nan, y))
    assert "1 of the seasons was never observed" in closed.message and "never observed" in closed.summary()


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
    assert (constant.forecast(8).mean == 7).all()
    assert constant.update(w[:30]).status in ("converged", "boundary")
    one, two = (jx.fit(model, padded(w[:k])) for k in (1, 2))
    assert one.status == two.status == "too_short"
    assert_allclose([one.forecast(8).mean, two.forecast(8).mean], [[w[0]] * 8, [w[:2].mean()] * 8])
    assert np.isnan(intervals(one)).all() and (np.diff(intervals(two)) > 0).all()


@CANDIDATES
def test_zeros_and_one_spike_among_them(model):
    zeros = jx.fit(model, 0 * w)
    assert zeros.status == "degenerate" and not intervals(zeros).any()
    assert zeros.update([3, 4]).forecast(8).mean[0] > 0
    spike = jx.fit(model, put(0 * w, 150, 9))
    assert spike.status in USABLE and np.isfinite(spike.log_likelihood)
    assert (spike.forecast(8).mean >= 0).all() and (spike.forecast(8).mean < 9).all()


@EACH_KIND
@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ([], "no observed values"),
        (np.full(60, nan), "no observed values"),
        (put(w, 9, np.inf), "inf at position 9"),
        (pd.Series(["1", "n/a", "3"]), "n/a|text|str"),
        (w + 1j, "complex"),
        (np.c_[w, w], "fit_many"),
    ],
)
def test_bad_data_are_named(model, y, cause):
    with pytest.raises(jx.DataError, match=cause):
        jx.fit(model, y)


@pytest.mark.parametrize("model", [jx.ETS("AAN", PERIOD), AUTO], ids=["one", "best"])
def test_any_type_gives_the_result_of_its_float64_copy(model):
    gap = put(c, 9, nan)
    pairs = [(y, y.astype(float).ravel()) for y in (w.astype("float32"), (9 * c).astype("uint8"), w[:, None])]
    pairs += [(y, gap) for y in (pd.Series(gap).astype("Int64"), pl.Series(gap).fill_nan(None))]
    for y, copy in [*pairs, (np.ma.masked_array(c, t == 9), gap)]:
        assert jx.fit(model, y).log_likelihood == jx.fit(model, copy).log_likelihood


def test_huge_counts_get_their_intervals():
    found = jx.fit(AUTO, np.random.default_rng(0).poisson(1e9, 200))
    assert_allclose(intervals(found) - 1e9, [[-62_000, 62_000]] * 8, rtol=0.2)


def test_a_seasonal_form_needs_two_periods():
    fits = jx.fit_many(jx.ETS("ANA", 12), [w[:k] for k in range(1, 31)])
    assert_array_equal(fits.status == "too_short", np.arange(1, 31) < 24)
    assert set(fits.status) <= set(USABLE)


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


@EACH_KIND
@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_sizes_whose_squares_leave_float64_are_refused(model, factor):
    with pytest.raises(jx.DataError, match=r"e[+-](19|20)\d"):
        jx.fit(model, seasonal * factor)


def test_a_far_origin_loses_nothing(tmp_path):
    fit("AAdA", 1e9 + seasonal).save(tmp_path / "fit")
    assert_allclose(intervals(jx.load(tmp_path / "fit")) - 1e9, intervals(fit("AAdA", seasonal)), atol=1e-3)
    assert_allclose(intervals(jx.fit(AUTO, 1e9 + w)) - 1e9, intervals(jx.fit(AUTO, w - 1e3)) + 1e3, atol=0.2)


@pytest.mark.parametrize(
    ("model", "y"),
    [(model, y) for model in (jx.ETS("AAdA", PERIOD), AUTO, COMBINED) for y in (OUTLIER, *GAPS)]
    + [(jx.ETS("MAdM", PERIOD), y) for y in GAPS],
)
def test_hard_series_are_usable_and_beat_the_static_fit(model, y):
    found, seen = jx.fit(model, y), y[~np.isnan(y)]
    assert found.status in USABLE and found.nobs == len(seen)
    has_unseen_seasons = y is GAPS[0]
    with pytest.warns(UserWarning, match="never observed") if has_unseen_seasons else nullcontext():
        assert np.isfinite(intervals(found)).all(axis=1).tolist() == [not has_unseen_seasons, True] * 4
    assert np.isfinite(found.predict().mean).all()
    assert found.log_likelihood >= stats.norm.logpdf(seen, seen.mean(), seen.std()).sum() - 1e-6


def test_an_outlier_that_a_form_multiplies_gives_finite_paths_and_a_true_status():
    # One value 20,000 times the rest makes this likelihood so rough that the search may not settle.
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fit("MAdM", OUTLIER)
    assert len(caught) == (found.status not in USABLE) and np.isfinite(found.predict().mean).all()
    assert found.log_likelihood >= stats.norm.logpdf(OUTLIER, OUTLIER.mean(), OUTLIER.std()).sum()


@EACH_KIND
def test_padding_and_updates_in_pieces_change_nothing(model, tmp_path):
    early = jx.fit(model, seasonal[:150])
    late = jx.fit(model, np.r_[[nan] * 7, seasonal[:150]])
    assert_allclose(intervals(late), intervals(early), rtol=1e-10)
    assert_allclose(late.predict().mean, np.pad(early.predict().mean, (7, 0), "edge"), rtol=1e-10)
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
    series = [seasonal, w - 50, padded(w[:1]), 0 * w, put(w, 9, np.inf), []]
    with pytest.warns(UserWarning, match="2 of 6 series are invalid_data"):
        fits = jx.fit_many(model, series)
    for i, y in enumerate(series[:4]):
        alone = jx.fit(model, y)
        assert fits.status[i] == alone.status and fits[i].params.keys() == alone.params.keys()
        assert_allclose(intervals(fits)[i], intervals(alone), rtol=1e-9)
        pd.testing.assert_frame_equal(fits.candidates.loc[i], alone.candidates)
    assert np.isnan(intervals(fits)[4:]).all() and (fits.candidates.loc[4, "status"] == "invalid_data").all()
    assert "Best candidate" in fits.summary() and fits.to_frame()["form"].isna().tolist() == [
        0,
        0,
        0,
        0,
        1,
        1,
    ]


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


def test_frames_are_sorted_by_time_and_absent_days_are_gaps():
    days = pd.date_range("2021-03-01", periods=201)
    frame = pd.DataFrame({"unique_id": [1] * 200 + ["1"] * 200, "ds": [*days[:-1]] * 2, "y": [*seasonal, *w]})
    fits = jx.fit_many(AUTO, frame.drop(index=[5, 6]).sample(frac=1, random_state=0), freq="D")
    assert_allclose(intervals(fits[1]), intervals(jx.fit(AUTO, put(seasonal, [5, 6], nan))), rtol=1e-9)
    assert fits["1"].nobs == 200 and fits[1].forecast(8).to_frame()["ds"][0] == days[-1]
    with pytest.warns(UserWarning, match="1 of 2 series are invalid_data"):
        repeated = jx.fit_many(AUTO, pd.concat([frame, frame[:1]]))
    assert repeated[1].status == "invalid_data" and repeated["1"].log_likelihood == fits["1"].log_likelihood


def test_threads_get_the_serial_results_and_keep_their_precision():
    def run(k):
        with jax.enable_x64(k % 2 == 1):
            return jx.fit(AUTO, w + k).log_likelihood, jax.numpy.ones(1).dtype.itemsize

    serial = [run(k) for k in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(run, range(8))) == serial
    assert [size for _, size in serial] == [4, 8] * 4


@EACH_KIND
def test_a_fit_never_changes_and_a_seed_repeats_its_forecast(model):
    found = jx.fit(model, y := seasonal.copy())
    before = intervals(found), found.predict().mean
    y[:] = 0
    assert found.update(seasonal[:9]).nobs == 209 and found.nobs == 200
    assert_array_equal(intervals(found), before[0])
    assert_array_equal(found.predict().mean, before[1])
    assert (found.forecast(8, seed=1).quantile([0.025, 0.975])[1:] != before[0][1:]).any()


def test_memory_follows_the_observations_and_not_the_paths():
    tracemalloc.start()
    fits = jx.fit_many(given("MAM"), [np.resize(seasonal, 10**5)] + [seasonal] * 1000)
    assert np.isfinite(intervals(fits)).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Either all series at the longest length, or all the paths at once, would take more than twice this.
    assert peak < 50e6
