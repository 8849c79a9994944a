"""Series that share parameters, or are drawn toward their group's."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxew as jx
from tests.own_models import Robust
from tests.samples import LEVEL, POISSON, SPREAD_COUNTS, USABLE, VARIANCE, long, nan, shop, simulated

STATIC = jx.EW(jx.Poisson(), 0.0, 0.5)
COUNTS = np.concatenate([simulated(jx.EW(jx.Poisson(), 0.8, 0.7, center), 4, 60, 1) for center in (3.0, 9.0)])
WALKS = (
    20
    + np.random.default_rng(0).normal(size=(8, 60)).cumsum(axis=1) / 2
    + np.random.default_rng(1).normal(size=(8, 60))
)


def poisson_sums(alpha, lam, centers):
    steps = np.arange(60)
    past = np.tril(lam ** np.maximum(steps[:, None] - steps, 0), -1)
    pull = (1 - alpha) * (past.sum(axis=1) + 1)
    mean = (pull * np.c_[centers] + alpha * COUNTS @ past.T) / (pull + alpha * past.sum(axis=1))
    return stats.poisson.logpmf(COUNTS, mean).sum()


@pytest.mark.parametrize("shared", [("alpha", "lam"), ("alpha", "lam", "center"), "center"])
def test_shared_parameters_maximise_the_summed_likelihood(shared):
    model = jx.EW(jx.Poisson(), 0.8, 0.7) if shared == "center" else POISSON
    fits, count = jx.fit_many(model, COUNTS, shared=shared), 1 if "center" in shared else 8

    def values(p):
        return *((0.8, 0.7) if shared == "center" else special.expit(p[:2])), np.exp(p[2:]) * np.ones(8)

    best = optimize.minimize(lambda p: -poisson_sums(*values(p)), np.r_[1, 1, np.full(count, 1.5)])
    assert_allclose(fits.log_likelihood.sum(), -best.fun, atol=1e-5)
    for name, expected in zip(("alpha", "lam", "center"), values(best.x), strict=True):
        assert_allclose(fits.params[name], expected, rtol=2e-3)
    assert all(np.ptp(fits.params[name]) == 0 for name in np.atleast_1d(shared))


def test_one_weight_of_ets_can_be_shared():
    def summed(alpha):
        return jx.fit_many(jx.ETS("AAN", alpha=alpha), WALKS).log_likelihood.sum()

    fits = jx.fit_many(jx.ETS("AAN"), WALKS, shared="alpha")
    best = optimize.minimize_scalar(lambda alpha: -summed(alpha), bounds=(0.1, 0.9), options={"xatol": 1e-4})
    assert_allclose([fits.log_likelihood.sum(), *fits.params["alpha"]], [-best.fun, *[best.x] * 8], atol=2e-3)
    assert (fits.params["beta"] <= fits.params["alpha"]).all()


def test_shared_errors_allow_for_a_common_shock():
    """Against OLS with a constant for each series, clustered by time."""
    own = np.random.default_rng(0)
    x = own.normal(size=60) + 0.3 * own.normal(size=(8, 60))
    y = np.c_[10.0 * np.arange(8)] + 2 * x + own.normal(size=60) + 0.3 * own.normal(size=(8, 60))
    fits = jx.fit_many(jx.Adjusted(jx.EW(jx.GaussianMean(1.0), 0.0, 0.5)), y, x=x, shared="coef")
    peer = sm.OLS(y.ravel(), np.c_[x.ravel(), np.eye(8).repeat(60, axis=0)])
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": np.tile(np.arange(60), 8)})
    assert_allclose(fits.params["coef"], clustered.params[0], rtol=1e-6)
    assert_allclose(fits.stderr["coef"], clustered.bse[0], rtol=0.03)
    assert clustered.bse[0] > 2 * peer.fit().bse[0]
    assert_allclose(fits.groups.stderr, fits[3].stderr["coef"], rtol=1e-6)


def test_each_group_has_its_own_value():
    brands = dict(enumerate("aaaabbbb"))
    fits = jx.fit_many(STATIC, COUNTS, shared="center", group=brands)
    assert_allclose(fits.params["center"], COUNTS.reshape(2, -1).mean(axis=1).repeat(4), rtol=1e-6)
    assert fits.to_frame().group.tolist() == [*"aaaabbbb"] and "Group b" in fits.summary()
    by_column = jx.fit_many(STATIC, long(COUNTS, brand=brands), shared="center", group="brand")
    assert_allclose(by_column.params["center"], fits.params["center"])


@pytest.mark.usefixtures("optimised")
def test_pooling_recovers_the_mean_and_spread_and_errs_less():
    own = np.random.default_rng(0)
    centers, coefs = np.exp(own.normal(1.5, 0.4, 400)), own.normal(0.5, 0.2, 400)
    x = 1.0 * (own.random((400, 60)) < 0.2)

    def one(key, center, coef, x):
        return jx.Adjusted(jx.EW(jx.Poisson(), 0.7, 0.7, center), coef=coef[None]).simulate(key, 60, x=x)

    with jax.enable_x64(True):
        y = np.asarray(jax.vmap(one)(jax.random.split(jax.random.key(0), 400), centers, coefs, x))
    pooled, apart = (jx.fit_many(jx.Adjusted(POISSON), y, x=x, pool=flag) for flag in (True, False))
    found = pooled.groups.loc["all"]
    assert_allclose(found["mean"], [0.5, 0.7, 0.7, np.exp(1.5)], rtol=0.08)
    assert_allclose(found.spread[["coef[0]", "center"]], [0.2, 0.4 * np.exp(1.5)], rtol=0.15)
    for name, truth in (("coef", np.c_[coefs]), ("center", centers), ("alpha", 0.7), ("lam", 0.7)):
        errors = [np.mean((fits.params[name] - truth) ** 2) for fits in (pooled, apart)]
        assert errors[0] < 0.95 * errors[1], name
    assert 0.9 < np.mean(abs(pooled.params["coef"] - np.c_[coefs]) < 1.96 * pooled.stderr["coef"]) < 0.99


def test_a_normal_level_is_shrunk_as_the_textbook_has_it():
    own = np.random.default_rng(0)
    y = own.normal(5, 0.4, (300, 1)) + own.normal(size=(300, 10))
    fits = jx.fit_many(jx.EW(jx.GaussianMean(1.0), 0.0, 0.5), y, pool=True)
    (mean, spread, _), means = fits.groups.iloc[0], y.mean(axis=1)
    assert_allclose([mean, spread**2], [means.mean(), means.var() - 0.1], rtol=0.05)
    assert_allclose(fits.params["center"], mean + (means - mean) * spread**2 / (spread**2 + 0.1), atol=1e-3)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (SPREAD_COUNTS, COUNTS),
        (jx.GAS(jx.Poisson()), COUNTS),
        (LEVEL, WALKS),
        (jx.AutoETS(), WALKS),
        (Robust(), WALKS),
    ],
    ids=["EW counts", "GAS", "EW level", "AutoETS", "own"],
)
def test_a_series_of_any_length_forecasts_from_its_group(model, y, tmp_path):
    young = [np.zeros(3) if y is COUNTS else y[0, :3], y[1, :1], np.full(2, y[2, 0])]
    jx.fit_many(model, long(y), pool=True).save(tmp_path / "fit")
    old = jx.load(tmp_path / "fit", Robust)
    new = old.update(long(young, first=8))
    assert set(new.status) <= {"converged", "boundary"}
    pd.testing.assert_frame_equal(new.groups[["spread"]], old.groups[["spread"]])
    ends = new.forecast(2).quantile([0.025, 0.975])
    widths = np.diff(ends)[:, 0, 0]
    assert (widths[8:] > widths[:8].min() / 3).all() and (widths[8:] < 3 * widths[:8].max()).all()
    together = jx.fit_many(model, [*y, *young], pool=True)
    assert set(together.status) <= {"converged", "boundary"} and np.isfinite(together.forecast(2).mean).all()


def test_a_new_item_has_its_groups_season_promotion_and_closed_day():
    shops = pd.concat(shop(i).assign(unique_id=i, brand="a") for i in range(8))
    fits = jx.fit_many(
        jx.Adjusted(POISSON, 7), shops[shops.ds < "2024-07-07"], x="promo", pool=True, group="brand"
    )
    new = fits.update(shop(9)[184:186].assign(unique_id=9, brand="a", promo=0.0))[9]
    assert_allclose(new.params["coef"], 0.7, atol=0.1)
    mean = new.forecast(7, x=np.zeros(7)).mean
    assert mean[0] == 0
    assert_allclose(mean[1:] / mean[1], [1, 0.8, 0.8, 1, 1.3, 2], rtol=0.15)


def test_new_ids_need_a_group_and_a_new_group_is_learnt(tmp_path):
    known = dict(enumerate("aaaabbbba"))
    jx.fit_many(STATIC, long(COUNTS), shared="center", group=known).save(tmp_path / "fit")
    fits = jx.load(tmp_path / "fit")
    assert fits.update(long([[0, 0]], first=8))[8].params["center"] == fits[0].params["center"]
    with pytest.raises(jx.DataError, match="series 9 has no group"):
        fits.update(long([[1, 3]], first=9))
    assert_allclose(
        fits.update(long([[1, 3], [6]], first=9), group={9: "c", 10: "c"})[9].params["center"], 10 / 3, 1e-5
    )


def test_a_zero_rules_out_the_groups_form_for_its_own_series_alone():
    y = np.exp(WALKS / 4) * np.c_[1.0 + np.arange(8)]
    fits = jx.fit_many(jx.AutoETS(), long(y), pool=True).update(long([np.r_[0, WALKS[0]]], first=8))
    assert [form[0] for form in fits.to_frame().form] == [*"MMMMMMMMA"] and fits[8].status in USABLE


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_pools_on_the_past_alone(refit):
    ragged = [*COUNTS[:6], COUNTS[6, :50], COUNTS[7, :40]]
    frame = long(ragged)
    found = jx.backtest(STATIC, frame, 3, 2, refit=refit, pool=True)
    for cutoff in found.cutoff.unique():
        changed = jx.backtest(
            STATIC, frame.assign(y=frame.y + 9 * (frame.ds > cutoff)), 3, 2, refit=refit, pool=True
        )
        assert_array_equal(changed.forecast[found.cutoff <= cutoff], found.forecast[found.cutoff <= cutoff])
    expected = jx.fit_many(STATIC, frame[frame.ds < 54], pool=True).forecast(3).mean
    assert_allclose(found.forecast[:3], expected[0])


def test_bad_series_take_no_part():
    with pytest.warns(UserWarning, match="2 of 10 series are invalid_data"):
        fits = jx.fit_many(STATIC, [*COUNTS, [1, -1], [nan]], pool=True)
    assert_allclose(fits.params["center"][:8], jx.fit_many(STATIC, COUNTS, pool=True).params["center"], 1e-6)
    with pytest.warns(UserWarning, match="invalid_data"):
        none = jx.fit_many(STATIC, long([[-1, 2]]), pool=True)
    with pytest.warns(UserWarning, match="1 of 9 series are invalid_data"):
        later = none.update(long(COUNTS, first=1))
    assert_allclose(later.params["center"][1:], fits.params["center"][:8], 1e-6)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (POISSON, {"shared": "beta"}, "names 'beta'.*alpha, lam, center"),
        (POISSON, {"group": {0: 1}}, "no use without"),
        (POISSON, {"pool": True, "group": {0: 1}}, "series 1 has no group"),
        (POISSON, {"pool": True, "group": "brand"}, "column of a long frame"),
        (POISSON, {"pool": "yes"}, "True or False"),
        (POISSON, {"pool": True, "method": "two_step"}, "two-step"),
        (jx.AutoETS(combine=True), {"pool": True}, "combination"),
    ],
)
def test_bad_options_are_named(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        jx.fit_many(model, COUNTS, **options)


@pytest.mark.parametrize(
    ("model", "y"),
    [(jx.ETS("ANN"), WALKS), (LEVEL, WALKS), (VARIANCE, np.diff(WALKS))],
    ids=["ETS", "level", "returns"],
)
def test_equal_values_do_not_collapse_a_groups_scale(model, y):
    young = long([y[0, :1], np.zeros(3)], first=9)
    clean, mixed = (jx.fit_many(model, long(own), pool=True).update(young) for own in (y, [*y, 0 * y[0]]))
    widths = [np.diff(fits.forecast(1).quantile([0.025, 0.975])).ravel() for fits in (clean, mixed)]
    assert_allclose(widths[1][-2:], widths[0][-2:], rtol=0.02)
    assert widths[1][-2:].min() > widths[1][:8].min() / 3


def test_a_shared_weight_that_the_data_do_not_tell_is_usable():
    y = np.random.default_rng(9).poisson(np.c_[2:10], (8, 40))
    assert set(jx.fit_many(POISSON, y, pool=True, shared="lam").status) <= {"converged", "boundary"}


@pytest.mark.parametrize(("family", "level"), [(jx.Gaussian, 97), (jx.Gaussian, 1e9), (jx.Gamma, 1e9)])
def test_a_shared_centre_is_one_distribution_however_far_from_zero(family, level, tmp_path):
    near = np.random.default_rng(0).normal(size=(4, 60)) + 3 * np.arange(4)[:, None]
    jx.fit_many(jx.EW(family(), 0.0, 0.5), level + near, shared="center").save(tmp_path / "fits")
    fits = jx.load(tmp_path / "fits")
    assert_allclose(fits.forecast(1).mean - level, near.mean(), atol=0.01)
    assert_allclose(
        fits.log_likelihood.sum(), stats.norm.logpdf(near, near.mean(), near.std()).sum(), atol=0.01
    )


def test_a_new_series_is_pooled_from_the_origin_of_its_group():
    frame = long(1e9 + WALKS)
    fits = jx.fit_many(jx.EW(jx.Gaussian(), 0.5, 0.5), frame, pool=True)
    later = fits.update(frame[:1].assign(unique_id=99))
    assert np.ptp(later.params["origin"]) == 0 and abs(later.forecast(1).mean[-1, 0] - 1e9 - 20) < 4


def test_one_observation_is_pooled_alike_at_any_level():
    model, series = jx.EW(jx.Gaussian(), 0.0, 0.5), [*WALKS, WALKS[0, :1]]
    means = [jx.fit_many(model, [at + y for y in series], pool=True).forecast(1).mean - at for at in (0, 1e7)]
    assert_allclose(*means, atol=0.02)
    assert abs(means[0][-1, 0] - 20) < 3


@pytest.mark.parametrize("family", [jx.Gaussian, jx.Gamma])
@pytest.mark.parametrize(
    "levels", [1e8 * np.arange(1, 9), 1e9 * (1 + np.arange(8) / 1000), 1e6 + 1000 * np.arange(8)]
)
def test_narrow_series_that_lie_far_apart_are_pooled_without_rounding(family, levels):
    noise = np.random.default_rng(0).normal(size=(8, 60))
    fits = jx.fit_many(jx.EW(family(), 0.0, 0.5), levels[:, None] + noise, pool=True)
    assert np.isin(fits.status, USABLE).all()
    assert_allclose(fits.forecast(1).mean[:, 0] - levels, noise.mean(axis=1), atol=0.25)
    assert_allclose(fits.forecast(1).variance, 1, rtol=0.45)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stray_value_leaves_the_rest_of_its_group_their_precision():
    y = 1e8 + np.random.default_rng(0).normal(size=(6, 60))
    y[5, 3] = 0
    fits = jx.fit_many(jx.EW(jx.Gaussian(), 0.0, 0.5), y, pool=True)
    assert np.isin(fits.status[:5], USABLE).all()
    assert_allclose(fits.forecast(1).variance[:5, 0], y[:5].var(axis=1), rtol=0.25)
