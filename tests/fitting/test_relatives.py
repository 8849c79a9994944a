"""The edge cases and the five properties, for the score-driven, adaptive, moving and adjusted models."""

import functools

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from jaxew import losses
from tests.samples import USABLE, c, nan, put, r, simulated, t, w, z

MODELS = {
    "ProPar level": (jx.ProPar(jx.GaussianMean()), w),
    "GAS level": (jx.GAS(jx.StudentTLocation(df=5.0)), w),
    "ProPar returns": (jx.ProPar(jx.GaussianVariance()), r),
    "GAS returns": (jx.GAS(jx.StudentTScale(df=8.0)), r),
    "GARCH": (jx.GARCH(gamma=None), r),
    "AdaptiveEPD": (jx.AdaptiveEPD(nu=0.99), r),
    "ProPar counts": (jx.ProPar(jx.Poisson()), c),
    "GAS counts": (jx.GAS(jx.NegativeBinomial()), c),
    "Adjusted level": (jx.Adjusted(jx.EW(jx.GaussianMean()), 7), w),
    "Adjusted ETS": (jx.Adjusted(jx.ETS("ANN"), 7), w),
    "Adjusted returns": (jx.Adjusted(jx.EW(jx.GaussianVariance()), 5), r),
    "Adjusted counts": (jx.Adjusted(jx.EW(jx.NegativeBinomial()), 7), c),
}
LEVELS, RETURNS, COUNTS = ([name for name in MODELS if MODELS[name][1] is y] for y in (w, r, c))
EVERY = pytest.mark.parametrize("name", MODELS)


def cases(y):
    common = {
        "plain": y,
        "constant": np.full(60, 7.0),
        "zeros": np.zeros(60),
        "unobserved": np.full(60, nan),
        "one": y[:1],
        "two": y[:2],
        "infinite": put(y, 9, np.inf),
        "outlier": put(y, 199 if y is c else 100, 1e6),
        "gap": put(y, 9, nan),
        "sparse": put(y, t[::2], nan),
        "trailing": np.r_[y, [nan] * 7],
    }
    if y is c:
        huge = np.random.default_rng(0).poisson(1e9, 200)
        return common | {"lone": put(0 * c, 150, 9), "half": put(c, 9, 2.5), "many": c * 10**9, "huge": huge}
    common |= {"small": y * 1e-12, "large": y * 1e12, "too large": y * 1e200}
    return common | ({"far": y + 1e9} if y is w else {"dying": np.r_[r[:140], np.zeros(60)]})


class Batch:
    """Every case in one call, at one length, so that each model compiles once."""

    def __init__(self, name):
        series = cases(MODELS[name][1])
        self.row = {case: i for i, case in enumerate(series)}
        padded = [np.r_[[nan] * (207 - len(y)), y] for y in series.values()]
        with pytest.warns(UserWarning, match="invalid_data") as self.warnings:
            self.fits = jx.fit_many(MODELS[name][0], padded)
        forecast = self.fits.forecast(3)
        self.mean, self.ends = forecast.mean, forecast.quantile([0.025, 0.975])
        self.path = self.fits.predict().mean

    def __getitem__(self, case):
        return self.fits[self.row[case]]


batch_of = functools.cache(Batch)


@EVERY
def test_bad_series_are_invalid_alone(name):
    batch = batch_of(name)
    bad = {"unobserved": "no observed", "infinite": "inf at position 16", "half": "2.5", "too large": "size"}
    for case, row in batch.row.items():
        assert (batch[case].status == "invalid_data") == (case in bad) == np.isnan(batch.mean[row]).any()
        assert bad.get(case, "") in batch[case].message
    assert len(batch.warnings) == 1


@EVERY
def test_little_information(name):
    batch = batch_of(name)
    assert batch["zeros"].status == batch["constant"].status == "degenerate"
    assert batch["one"].status == batch["two"].status == "too_short"
    zeros, constant, two = (batch.row[case] for case in ("zeros", "constant", "two"))
    assert not batch.mean[zeros].any() and not batch.ends[zeros].any()
    if name not in RETURNS:
        assert_allclose(np.r_[batch.mean[constant], batch.path[constant]], 7, rtol=1e-9)
        assert_allclose(batch.mean[two], MODELS[name][1][:2].mean(), rtol=1e-6)
    if name in LEVELS:
        assert (batch.ends[constant] == 7).all() and np.isnan(batch["constant"].aic)
        assert np.isnan(batch.ends[batch.row["one"]]).all()


@EVERY
def test_missing_values(name):
    batch, plain = batch_of(name), batch_of(name)["plain"]
    for case, nobs in (("gap", 199), ("sparse", 100), ("trailing", 200)):
        assert batch[case].status in USABLE and batch[case].nobs == nobs
        assert np.isfinite(batch.path[batch.row[case]]).all()
    chex.assert_trees_all_close(batch["trailing"].params, plain.params, rtol=1e-6, atol=1e-9)
    assert_allclose(batch.path[0, :7], batch.path[0, 7], rtol=1e-12)


@EVERY
def test_an_outlier_leaves_paths_finite(name):
    batch = batch_of(name)
    assert np.isfinite(batch.path[batch.row["outlier"]]).all()
    assert np.isfinite(batch["outlier"].log_likelihood)


@pytest.mark.parametrize("name", LEVELS + RETURNS)
@pytest.mark.parametrize(("case", "factor"), [("small", 1e-12), ("large", 1e12)])
def test_rescaling_the_data_rescales_the_result(name, case, factor):
    batch = batch_of(name)
    assert batch[case].status == batch["plain"].status
    assert_allclose(batch[case].log_likelihood + 200 * np.log(factor), batch["plain"].log_likelihood, 1e-8)
    assert_allclose(np.diff(batch.ends[batch.row[case]]) / factor, np.diff(batch.ends[0]), rtol=1e-4)


@pytest.mark.parametrize("name", LEVELS)
def test_a_far_level_only_shifts_the_forecast(name):
    batch = batch_of(name)
    assert batch["far"].status in USABLE
    assert_allclose(batch.ends[batch.row["far"]] - 1e9, batch.ends[0], atol=1e-3)


@pytest.mark.parametrize("name", RETURNS)
def test_a_run_of_zeros_keeps_a_spread(name):
    batch = batch_of(name)
    assert (np.diff(batch.ends[batch.row["dying"]]) > 0).all()


@pytest.mark.parametrize("name", COUNTS)
def test_rare_and_huge_counts(name):
    batch = batch_of(name)
    lone, many, huge = (batch.row[case] for case in ("lone", "many", "huge"))
    assert batch["lone"].status in USABLE and np.isfinite(batch["lone"].log_likelihood)
    assert ((batch.mean[lone] > 0) & (batch.mean[lone] < 9)).all() and (batch.ends[lone] >= 0).all()
    assert np.isfinite(batch.path[many]).all() and np.isfinite(batch.ends[many]).all()
    assert batch["huge"].status in USABLE
    assert_allclose(batch.ends[huge] - 1e9, [[-62000, 62000]] * 3, rtol=0.2)


@pytest.mark.parametrize("name", ["ProPar returns", "GAS counts", "GARCH", "AdaptiveEPD", "Adjusted counts"])
def test_a_batch_equals_one_by_one(name):
    batch, fit = batch_of(name), jx.fit(*MODELS[name])
    assert fit.status == batch["plain"].status
    chex.assert_trees_all_close(fit.params, batch["plain"].params, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.forecast(3).quantile([0.025, 0.975]), batch.ends[0], rtol=1e-6)


GIVEN = {
    "ProPar": (jx.ProPar(jx.Poisson(), 0.05, 0.9, 1.5), c),
    "GAS": (jx.GAS(jx.StudentTScale(df=6.0), 0.08, 0.9, 0.0, leverage=-0.03), r),
    "AdaptiveEPD": (jx.AdaptiveEPD(1.3, 0.9, 0.95, 1.0), r),
    "Adjusted": (jx.Adjusted(jx.EW(jx.Poisson(), 0.8, 0.7, 5.0), 3, season=np.array([0.2, -0.3, 0.1])), c),
    "GARCH": (jx.GARCH(jx.SkewStudentTScale(0.1, 6.0, -0.2), 0.1, 0.05, 0.8, 0.1, backcast=1.0), r),
    "EWMM": (jx.EWMM(losses.Square(), 10.0), w),
}
LAWS = [name for name in GIVEN if name != "EWMM"]


@pytest.mark.parametrize("name", GIVEN)
def test_padding_changes_neither_value_nor_gradient(name, x64):
    model, y = GIVEN[name]
    both = eqx.filter_jit(eqx.filter_value_and_grad(lambda model, y: model.log_likelihood(y)))
    y = put(y, [3, 4], nan)[:40]
    chex.assert_trees_all_close(both(model, np.r_[[nan] * 24, y]), both(model, y), rtol=1e-10)
    chex.assert_tree_all_finite(both(model, np.r_[y, [nan] * 22, y[:2]]))


@pytest.mark.parametrize("name", GIVEN)
def test_updating_in_pieces_equals_one_pass(name, tmp_path):
    model, y = GIVEN[name]
    y = put(y, [19, 20, 40], nan)[:60]
    fit, whole = jx.fit(model, y[:1]), jx.fit(model, y)
    for piece in np.split(y[1:], [19, 20, 45]):
        fit.save(tmp_path / "fit")
        fit = jx.load(tmp_path / "fit").update(piece)
    assert_allclose(fit.log_likelihood, whole.log_likelihood, rtol=1e-10)
    if name in LAWS:
        assert_allclose(fit.forecast(1).quantile(0.9), whole.forecast(1).quantile(0.9), rtol=1e-10)


@pytest.mark.parametrize("name", GIVEN)
def test_a_long_gap_leaves_all_finite(name):
    model, y = GIVEN[name]
    fit = jx.fit(model, np.r_[y, [nan] * 20000, y])
    assert np.isfinite(fit.log_likelihood) and np.isfinite(fit.filter().theta).all()


@pytest.mark.parametrize("name", GIVEN)
def test_in_the_core_a_bad_series_is_nan_alone(name):
    model, y = GIVEN[name]
    values = jax.vmap(model.log_likelihood)(np.array([y, put(y, 9, np.inf)]))
    assert_array_equal(np.isnan(values), [False, True])


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.usefixtures("optimised")
def test_intervals_cover_and_stay_in_the_support(name):
    model = GIVEN[name][0]
    y = simulated(model, 1000, 33)
    ends = jx.fit_many(model, y[:, :30]).forecast(3).quantile([0.025, 0.1, 0.9, 0.975])
    assert (np.diff(ends) >= 0).all() and model.support.check(ends).all()
    for low, high, level in ((0, 3, 0.95), (1, 2, 0.8)):
        covered = ((ends[..., low] <= y[:, 30:]) & (y[:, 30:] <= ends[..., high])).mean(axis=0)
        error = 3.5 * np.sqrt(level * (1 - level) * (1 / 1000 + 1 / 2000))
        assert (covered > level - error).all()
        assert model.support.discrete or (covered < level + error).all()


@pytest.mark.parametrize("kind", [jx.ProPar, jx.GAS])
def test_exposure_and_regressors(kind):
    model, n = kind(jx.Poisson(), 0.05, 0.9, 1.5, 0.1), put(1 + 0 * c, 9, 0)
    fit, skipped = jx.fit(model, put(c, 9, 0), n=n, x=z), jx.fit(model, put(c, 9, nan), n=1, x=z)
    assert fit.nobs == 199 and fit.log_likelihood == pytest.approx(skipped.log_likelihood, rel=1e-12)
    for given, culprit in (
        ({"n": n, "x": z}, "n is 0"),
        ({"x": put(z, 9, nan)}, "x is"),
        ({"x": z[1:]}, "x"),
    ):
        with pytest.raises(jx.DataError, match=culprit):
            jx.fit(model, c, **given)
    for call in (functools.partial(fit.forecast, 1), functools.partial(fit.update, [1])):
        for given, absent in (({"n": 1}, "x="), ({"x": [0.0]}, "n=")):
            with pytest.raises(ValueError, match=absent):
                call(**given)
