"""`Adjusted` against regressions, sums written out, and its own simulations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxew as jx
from tests.own_models import Ingarch, Robust
from tests.samples import LEVEL, POISSON, SPREAD_COUNTS, USABLE, c, r, t, w, z

WEEK = np.array([0.3, -0.2, 0.0, 0.1, 0.4, -0.1, -0.5])
X = np.c_[z[::-1], t % 9 == 0]
EFFECT = X @ [0.2, 0.5] + WEEK[t % 7]
SALES = np.random.default_rng(1).poisson(np.exp(EFFECT) * (5 + 3 * np.sin(t / 15)))
#: A constant, the regressors, and a week that sums to 0.
DESIGN = np.c_[np.ones(200), X, np.vstack([np.eye(6), -np.ones(6)])[t % 7]]


def effects(values):
    return np.r_[values["coef"], values["season"][:6]]


@pytest.mark.parametrize(
    ("inner", "y", "peer"),
    [
        (jx.EW(jx.Poisson(), 0.0, 0.5), SALES, sm.GLM(SALES, DESIGN, sm.families.Poisson())),
        (jx.GAS(jx.Poisson(), 0.0, 0.0), SALES, sm.GLM(SALES, DESIGN, sm.families.Poisson())),
        (jx.EW(jx.GaussianMean(), 0.0, 0.5), w + EFFECT, sm.OLS(w + EFFECT, DESIGN)),
        (jx.ETS("ANN", alpha=0.0), w + EFFECT, sm.OLS(w + EFFECT, DESIGN)),
        (jx.GAS(jx.Bernoulli(), 0.0, 0.0), SALES > 5, sm.Logit(SALES > 5, DESIGN)),
    ],
    ids=["EW counts", "GAS counts", "EW level", "ETS", "logit"],
)
def test_a_static_inner_model_makes_a_regression(inner, y, peer):
    fit, expected = jx.fit(jx.Adjusted(inner, 7), y, x=X), peer.fit(cov_type="HC0")
    assert_allclose(effects(fit.params), expected.params[1:], atol=2e-5)
    assert_allclose(effects(fit.stderr), expected.bse[1:], rtol=1e-4)
    assert_allclose(fit.stderr["season"][6] ** 2, expected.cov_params()[3:, 3:].sum(), rtol=2e-4)
    assert_allclose([fit.log_likelihood, fit.params["season"].sum()], [expected.llf, 0], 1e-9, 1e-12)


def counts_by_sums(alpha, lam, center, dispersion, effect):
    """Example 1 with exp(effect) for n in the sums, and the dispersion as it is."""
    weights, discount = np.exp(effect), np.tril(lam ** np.maximum(t[:, None] - t, 0), -1)
    pull = (1 - alpha) * (discount @ weights + weights)
    mean = weights * (pull * center + alpha * discount @ SALES) / (pull + alpha * discount @ weights)
    return stats.nbinom.logpmf(SALES, 1 / dispersion, 1 / (1 + dispersion * mean)).sum()


def test_counts_are_estimated_jointly():
    def loss(p):
        effect = DESIGN[:, 1:] @ p[3:]
        return -counts_by_sums(*special.expit(p[:2]), np.exp(p[2]), 0.05, effect)

    best = optimize.minimize(loss, np.r_[1, 1, 1.5, np.zeros(8)])
    fit = jx.fit(jx.Adjusted(jx.EW(jx.NegativeBinomial(0.05)), 7), SALES, x=X)
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    assert_allclose(effects(fit.params), best.x[3:], atol=1e-3)


@pytest.mark.parametrize(
    ("inner", "y", "mode", "multiplies"),
    [
        (jx.EW(jx.GaussianMean(1.0), 0.8, 0.7, 50.0), w, None, False),
        (jx.EW(jx.GaussianMean(9.0), 0.8, 0.7, 50.0), w, "multiply", True),
        (jx.EW(jx.GaussianVariance(), 0.8, 0.7, 1.0), r, None, True),
        (jx.ProPar(jx.Exponential(), 0.05, 0.9, 3.0), w, None, True),
        (jx.ETS("MNN", alpha=0.3, level0=50.0, scale=0.1), w, None, True),
        (jx.ETS("MNN", alpha=0.3, level0=50.0, scale=0.1), w, "add", False),
        (Robust(jx.StudentTLocation(df=5.0, scale=1.0), 0.3, 50.0), w, None, False),
    ],
)
def test_what_the_effect_leaves_follows_the_inner_model(inner, y, mode, multiplies):
    def moved(values, effect):
        return values * np.exp(effect) if multiplies else values + effect

    model = jx.Adjusted(inner, 7, [0.2, 0.5], WEEK, mode=mode)
    fit, plain = jx.fit(model, moved(y, EFFECT)[:190], x=X[:190]), jx.fit(inner, y[:190])
    assert_allclose(fit.log_likelihood, plain.log_likelihood - multiplies * EFFECT[:190].sum(), rtol=1e-10)
    assert_allclose(fit.predict().quantile(0.9), moved(plain.predict().quantile(0.9), EFFECT[:190]), 1e-8)
    found, expected = fit.forecast(10, x=X[190:]), plain.forecast(10)
    assert_allclose(found.quantile(0.9), moved(expected.quantile(0.9), EFFECT[190:]), rtol=0.05)
    assert_allclose(found.quantile(0.9)[0], moved(expected.quantile(0.9)[0], EFFECT[190]), rtol=1e-8)
    total = fit.forecast(10, x=X[190:], cumulative=True)
    assert_allclose(total.mean, moved(expected.mean, EFFECT[190:]).cumsum(), 0.03, 1e-9)


@pytest.mark.usefixtures("optimised", "x64")
@pytest.mark.parametrize(
    ("true", "inner"),
    [
        (jx.EW(jx.NegativeBinomial(0.1), 0.8, 0.8, 8.0), SPREAD_COUNTS),
        (jx.ETS("ANN", alpha=0.3, level0=10.0, scale=1.0), jx.ETS("ANN")),
    ],
    ids=["counts", "ETS"],
)
def test_the_intervals_of_coefficients_cover(true, inner):
    x, model = np.r_[X, X, X], jx.Adjusted(true, 7, [0.2, 0.5], WEEK)
    keys = jax.random.split(jax.random.key(0), 1000)
    y = np.asarray(jax.vmap(lambda key: model.simulate(key, 600, x=x))(keys))
    fits = jx.fit_many(jx.Adjusted(inner, 7), y, x=x)
    for name, value in (("coef", [0.2, 0.5]), ("season", WEEK)):
        covered = (abs(fits.params[name] - value) < 1.96 * fits.stderr[name]).mean(axis=0)
        assert ((covered >= 0.93) & (covered <= 0.97)).all(), covered


def test_a_fractional_period_is_a_sum_of_waves():
    turns = 2 * np.pi * np.arange(230)[:, None] * [1, 2] / 52.18
    waves = np.stack([np.cos(turns), np.sin(turns)], axis=-1).reshape(230, 4)
    y = 20 + waves[:200] @ [3, -1, 0.5, 2] + z
    fit = jx.fit(jx.Adjusted(jx.EW(jx.GaussianMean(), 0.0, 0.5), 52.18, harmonics=2), y)
    expected = sm.OLS(y, sm.add_constant(waves[:200])).fit()
    assert_allclose(fit.params["season"], expected.params[1:], atol=1e-6)
    assert_allclose(fit.forecast(30).mean, expected.predict(sm.add_constant(waves[200:])), atol=1e-5)


def test_a_week_of_hours_leaves_out_the_waves_of_a_day():
    hours = np.arange(1400)
    truth = 50 + 5 * np.cos(2 * np.pi * hours / 24) + (hours % 24 == 8) * 6 + 3 * np.sin(np.pi * hours / 84)
    y = truth + np.random.default_rng(0).normal(0, 0.3, 1400)
    fit = jx.fit(jx.Adjusted(jx.ETS("MNN"), (168, 24)), y[:1344])
    assert fit.status in USABLE and len(fit.params["season"]) == 24 + 2 * (30 - 4)
    assert_allclose(fit.forecast(56).mean, truth[1344:], atol=0.7)


class WithOffset(Ingarch):
    inputs = ("offset",)

    def absorb(self, mean, y, u):
        return mean + self.gain * (y / jnp.exp(u.offset) - mean)

    def law(self, mean, u):
        return jx.Law(self.dist, self.dist.theta(mean * jnp.exp(u.offset)))


@pytest.mark.parametrize(
    ("inner", "y"),
    [
        (WithOffset(), SALES),
        (jx.ProPar(jx.Poisson()), SALES),
        (Robust(), w + 5 * EFFECT),
        (jx.AutoETS(), w + 5 * EFFECT),
        (jx.AutoETS(), w * np.exp(EFFECT)),
    ],
    ids=["own counts", "ProPar", "own level", "AutoETS adds", "AutoETS multiplies"],
)
def test_every_kind_of_model_recovers_the_effects(inner, y):
    fit = jx.fit(jx.Adjusted(inner, 7), y, x=X)
    truth = np.r_[0.2, 0.5, WEEK[:6]] * (5 if np.allclose(y, w + 5 * EFFECT) else 1)
    assert fit.status in USABLE
    assert (abs(effects(fit.params) - truth) < 3.5 * effects(fit.stderr)).all()
    assert_allclose(jx.fit(fit.model, y, x=X).log_likelihood, fit.log_likelihood, rtol=1e-10)


def test_the_core_is_pure(x64):
    model = jx.Adjusted(jx.EW(jx.NegativeBinomial(0.05), 0.8, 0.7, 5.0), 7, np.array([0.2, 0.5]), WEEK)
    value, slopes = eqx.filter_jit(eqx.filter_value_and_grad(lambda m: m.log_likelihood(SALES, x=X)))(model)
    sides = [counts_by_sums(0.8, 0.7, 5, 0.05, EFFECT + step * X[:, 0]) for step in (1e-6, 0, -1e-6)]
    assert_allclose([value, slopes.coef[0]], [sides[1], (sides[0] - sides[2]) / 2e-6], rtol=1e-6)
    found = jax.jit(lambda y: jx.estimate(jx.Adjusted(POISSON, 7), y, x=X))(SALES)
    assert_allclose(found.log_likelihood, jx.fit(jx.Adjusted(POISSON, 7), SALES, x=X).log_likelihood, 1e-8)


def test_a_profile_interval_is_where_the_likelihood_has_fallen():
    fit = jx.fit(jx.Adjusted(POISSON, 7), SALES, x=X[:, 0])
    for end in fit.conf_int(method="profile").iloc[0]:
        held = jx.fit(jx.Adjusted(POISSON, 7, [end]), SALES, x=X[:, 0])
        assert_allclose(fit.log_likelihood - held.log_likelihood, stats.chi2.ppf(0.95, 1) / 2, atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"periods": 1}, "from 2 to 10,000"),
        ({"periods": (7, 7)}, "must differ"),
        ({"periods": 7, "season": [1.0]}, r"shape \(7,\)"),
        ({"periods": (24, 168), "harmonics": (3,)}, "one for each"),
        ({"mode": "add", "model": POISSON}, "must be 'multiply'"),
        ({"model": Ingarch()}, "add 'offset' to its `inputs`"),
        ({"model": jx.EW(jx.Bernoulli())}, "GAS or ProPar"),
        ({"model": jx.AutoETS(combine=True)}, "combine=True"),
        ({"model": jx.EW(jx.Dirichlet())}, "counts, probabilities"),
        ({"model": jx.EW(jx.Regression(jx.Poisson()))}, "x belongs to Adjusted"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jx.Adjusted(**{"model": LEVEL} | arguments)


def test_there_must_be_something_to_adjust_for():
    with pytest.raises(ValueError, match="nothing to adjust for"):
        jx.fit(jx.Adjusted(POISSON), c)
