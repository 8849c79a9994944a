"""`ProPar` and `GAS`, against recursions written with SciPy and against independent fits to real data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxew as jx
from jaxew._distributions.integrals import quick_jit
from jaxew._models.score_driven import proximal
from tests.samples import c, nan, put, r, z

BOTH = pytest.mark.parametrize("kind", [jx.ProPar, jx.GAS])
X = np.c_[z[:40], z[40:80]]


def slope(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


CLOSED = [
    jx.GaussianMean(2.0),
    jx.GaussianVariance(),
    jx.LaplaceScale(),
    jx.ExponentialPowerScale(1.3),
    jx.Exponential(),
    jx.Poisson(),
    jx.StudentTScale(0.0, 4.0),
    jx.NegativeBinomial(0.4),
]


@pytest.mark.parametrize("dist", CLOSED, ids=lambda dist: type(dist).__name__)
def test_closed_forms_equal_the_general_solver(dist, x64):
    grid = np.meshgrid([0.0, 1, 7, 1e6], [-3.0, 0.2, 9], [0, 1e-4, 0.3, 1e3])
    y, prediction, rate = (values.ravel() for values in grid)
    n = np.full(len(y), 2.0) if dist._takes_n else None
    subclass = type("Same", (type(dist),), {})(**vars(dist))

    @quick_jit
    def updates(dist, y, prediction, rate, n):
        return jax.vmap(lambda *rest: proximal.update(dist, *rest))(y, prediction, rate, n)

    assert type(dist) in proximal.CLOSED_FORMS
    formula, general = (updates(one, y, prediction, rate, n) for one in (dist, subclass))
    assert_allclose(formula, general, rtol=1e-10, atol=1e-12)


@pytest.fixture(params=["cpu", "accelerator"])
def platform(request, monkeypatch):
    """Takes an accelerator's fixed number of steps on whatever device there is."""
    if request.param == "accelerator":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))


def updates_of(dist, y, prediction, rate):
    """The updates, and the scores there."""
    return quick_jit(jax.vmap(lambda *row: proximal.scalar_update(dist, *row, None)))(y, prediction, rate)


def assert_equals_bisection(dist, values, score):
    grid = np.meshgrid(values, [-160.0, -3, 0, 0.7, 9, 160], [0, 1e-4, 0.3, 2, 30, 1e6])
    y, prediction, rate = (each.ravel() for each in grid)
    low, high = np.full((2, len(y)), [[-2e6], [300.0]])
    for _ in range(80):
        middle = (low + high) / 2
        is_past = middle - prediction > rate * score(y, np.maximum(middle, -300))
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    update, found = updates_of(dist, y, prediction, rate)
    assert_allclose(update, low, rtol=1e-11, atol=1e-11)
    assert_allclose(prediction + rate * found, low, rtol=1e-11, atol=1e-11)


def counts_score(dispersion):
    return lambda y, a: (y - np.exp(a)) / (1 + dispersion * np.exp(a))


def student_score(df):
    return lambda y, a: df * (y**2 - np.exp(2 * a)) / (y**2 + df * np.exp(2 * a))


SIZES = [0.0, 1, 7, 50, 1e6]


@pytest.mark.parametrize(
    ("dist", "values", "score"),
    [
        *((jx.StudentTScale(0.0, df), [*SIZES, -1e-6], student_score(df)) for df in (0.3, 1e7)),
        *((jx.NegativeBinomial(size), SIZES, counts_score(size)) for size in (0.0, 1e-7, 20.0)),
        (jx.Geometric(), SIZES, counts_score(1)),
        (jx.Bernoulli(), [0.0, 1], lambda y, a: y * special.expit(-a) - (1 - y) * special.expit(a)),
    ],
)
def test_logistic_scores_equal_bisection(dist, values, score, x64):
    assert_equals_bisection(dist, values, score)


def test_the_general_solver_equals_bisection(platform, x64):
    assert_equals_bisection(
        jx.SkewStudentTScale(0.0, 5.0, 0.0), SIZES, lambda y, a: student_score(5)(y / 0.6**0.5, a)
    )
    assert_equals_bisection(jx.ZeroInflatedPoisson(0.0), SIZES[1:], counts_score(0))


def test_the_general_solver_stops_at_the_first_maximum(platform, x64):
    y, rate = (each.ravel() for each in np.meshgrid(np.geomspace(0.1, 1e4, 60), [0.5, 40, 1e3, 1e6]))
    cubics = [np.roots([1, -2 * v, v**2 + 3 + 4 * k, -4 * k * v]) for v, k in zip(y, rate, strict=True)]
    first = [roots[roots.imag == 0].real.min() for roots in cubics]
    assert_allclose(updates_of(jx.StudentTLocation(1.0, 3.0), y, 0 * y, rate)[0], first, rtol=1e-9)


def test_the_general_solver_fails_as_nan(platform, x64):
    class Kinked(jx.Distribution):
        support = domain = jx.constraints.real

        def log_prob(self, y, theta):
            return -jnp.abs(y - theta)

    update, _ = updates_of(Kinked(), np.array([3.0, 0.3, nan]), np.zeros(3), np.ones(3))
    assert_allclose(update, [1, nan, nan])


def test_a_huge_return_equals_high_precision_bisection(x64):
    with mpmath.workdps(50):
        exact = mpmath.findroot(
            lambda h: h - 1000 * (mpmath.mpf(1e12) * mpmath.exp(-2 * h) - 1), (0, 20), "bisect", verify=False
        )
    path = jx.ProPar(jx.GaussianVariance(), 1e3, 0.5, 0.0).filter(np.array([1e6]))
    assert_allclose(np.log(path.params["scale"]), float(exact), rtol=1e-13)


@pytest.mark.parametrize("scaling", [None, 0, 0.5, 1])
def test_the_recursion_with_regressors_leverage_and_gaps(scaling, x64):
    y, arguments = put(r, [7, 8], nan)[:40], (jx.StudentTScale(0.1, 5.0), 0.2, 0.9, -0.3, [0.1, -0.2], -0.1)
    model = jx.ProPar(*arguments) if scaling is None else jx.GAS(*arguments, scaling)
    update, kick, predictions, updates = -0.3, 0.0, [], []
    for value, x in zip(y, X, strict=True):
        update = prediction = -0.3 + 0.9 * (update + 0.3) + x @ [0.1, -0.2] + kick
        kick = 0.0
        if not np.isnan(value):

            def score(a, value=value):
                return slope(lambda a: stats.t.logpdf(value, 5, 0.1, np.exp(a)), a)

            if scaling is None:
                update = optimize.brentq(lambda a, p=prediction: a - p - 0.2 * score(a), -9, 9)
            else:
                update = prediction + 0.2 * score(prediction) / (10 / 8) ** scaling
            kick = -0.1 * np.sign(value - 0.1) * (score(update if scaling is None else prediction) + 1)
        predictions.append(prediction)
        updates.append(update)
    assert_allclose(np.log(model.filter(y, x=X).theta), updates, atol=1e-8)
    assert_allclose(model.log_likelihood(y, x=X), np.nansum(stats.t.logpdf(y, 5, 0.1, np.exp(predictions))))


RATE, PHI = np.array([[0.3, -0.1], [-0.1, 0.2]]), np.array([[0.8, 0.1], [0.0, 0.7]])


def test_a_regression_with_full_matrices(x64):
    x, center = X * np.where(np.arange(40) == 20, 1e9, 1)[:, None], np.array([1.0, -1.0])
    beta, expected = center, []
    for y, row in zip(r, x, strict=False):
        beta = center + PHI @ (beta - center)
        beta = beta + RATE @ row * (y - 0.5 - row @ beta) / (4 + row @ RATE @ row)
        expected.append(beta)
    model = jx.ProPar(jx.Regression(jx.GaussianMean(2.0), 0.5), RATE, PHI, center)
    assert_allclose(model.filter(r[:40], x=x).theta, expected, rtol=1e-10)


@pytest.mark.parametrize("scaling", [None, 0.5, 1])
def test_a_vector_state(scaling, x64):
    def log_density(a):
        return stats.beta.logpdf(0.3, *np.exp(a))

    def score(a):
        return np.array([slope(lambda s, e=e: log_density(a + s * e), 0.0) for e in np.eye(2)])

    center = np.array([1.5, 0.2])
    if scaling is None:
        model = jx.ProPar(jx.Beta(), RATE, PHI, center)
        expected = optimize.root(lambda a: a - center - RATE @ score(a), center).x
    else:
        model, shapes = jx.GAS(jx.Beta(), RATE, PHI, center, scaling=scaling), np.exp(center)
        covariance = np.diag(special.polygamma(1, shapes)) - special.polygamma(1, shapes.sum())
        sizes, axes = np.linalg.eigh(covariance * np.outer(shapes, shapes))
        expected = center + RATE @ (axes / sizes**scaling) @ axes.T @ score(center)
    assert_allclose(np.log(model.filter(np.array([0.3])).theta[0]), expected, rtol=1e-7)


def test_without_concavity_the_update_is_a_local_maximum_uphill(x64):
    y, rate = np.linspace(-30, 30, 121), 40.0
    update = jax.vmap(jx.ProPar(jx.StudentTLocation(1.0, 3.0), rate, 0.5, 0.0).filter)(y[:, None]).theta[:, 0]

    def objective(a):
        return stats.t.logpdf(y, 3, a) - a**2 / (2 * rate)

    assert (objective(update) >= objective(0 * y)).all()
    assert all((objective(update) > objective(update + step)).all() for step in (-1e-4, 1e-4))


@pytest.mark.parametrize(
    "family",
    [jx.ZeroInflatedPoisson, jx.NegativeBinomial, jx.GaussianVariance],
    ids=["search", "logistic", "exponential"],
)
def test_derivatives_equal_finite_differences(family, x64):
    def value(p):
        return jx.ProPar(family(p[2]), p[0], p[1], 1.5).log_likelihood(put(c, 3, nan)[:30])

    at, both = np.array([0.1, 0.8, 0.2]), quick_jit(jax.value_and_grad(value))
    numeric = [slope(lambda s, e=e: np.hstack(both(at + s * e)), 0.0) for e in np.eye(3)]
    assert_allclose(np.c_[both(at)[1], quick_jit(jax.hessian(value))(at)], numeric, rtol=1e-6)


def test_a_return_of_fifty_deviations(x64):
    y = np.r_[0.5, 50, z[:400]]
    implicit, explicit = (
        kind(jx.GaussianVariance(), rate, 0.976, 0.0).filter(y).params["scale"]
        for kind, rate in ((jx.ProPar, 0.0756), (jx.GAS, 0.0392))
    )
    assert 1 < implicit[1] < 50 and 1e40 < explicit[1] < np.inf
    assert 0.5 < explicit[-1] < 2
    wild = jx.GAS(jx.GaussianVariance(), 0.0392, 0.976, 0.0).filter(np.r_[0.5, 1e6, z[:400]]).params["scale"]
    assert np.isfinite(wild).all() and 0.5 < wild[-1] < 2


def test_a_mean_that_rests_on_runaway_paths_is_warned_of():
    y = np.random.default_rng(2).poisson(np.exp(1.5 + 1.2 * np.sin(np.arange(200) / 10)))
    with pytest.warns(UserWarning, match="run away"):
        assert jx.fit(jx.GAS(jx.Poisson()), y).forecast(30).mean[-1] > 1e6
    assert jx.fit(jx.ProPar(jx.Poisson()), y).forecast(30).mean[-1] < 20


def test_theorem_one():
    dist = jx.Regression(jx.Poisson())
    assert jx.ProPar(jx.GaussianVariance(), 0.1, 0.99).invertible and jx.ProPar(dist, RATE, PHI).invertible
    assert jx.ProPar(jx.GaussianMean(1.0), 0.1, 1.0).invertible
    assert not jx.ProPar(jx.GaussianVariance(), 0.1, 1.0).invertible
    assert not jx.ProPar(jx.GaussianVariance(), 0.1, 0.9, leverage=-0.1).invertible
    assert not jx.ProPar(jx.Gaussian(), 0.1, 0.5).invertible
    # Stable eigenvalues are not enough.
    assert not jx.ProPar(dist, np.diag([0.01, 1.0]), PHI).invertible


@pytest.mark.parametrize(
    ("model", "log_likelihood", "estimates"),
    [
        (jx.ProPar(jx.GaussianVariance(loc=None)), -7293.23, {"rate": 0.0756, "phi": 0.9757}),
        (jx.GAS(jx.GaussianVariance(loc=None)), -7313.31, {"rate": 0.0392}),
        (jx.ProPar(jx.StudentTScale(loc=None), leverage=None), -7051.47, {}),
        (jx.GAS(jx.StudentTScale(loc=None), leverage=None), -7055.35, {}),
    ],
    ids=["propar", "gas", "propar-t", "gas-t"],
)
def test_volatility_of_the_s_and_p(model, log_likelihood, estimates, paper_data):
    fit = jx.fit(model, paper_data("oxford_man_spx.csv")["ret"])
    assert fit.status == "converged" and fit.log_likelihood == pytest.approx(log_likelihood, abs=0.005)
    assert {name: fit.params[name] for name in estimates} == pytest.approx(estimates, abs=5e-5)


@pytest.mark.parametrize(
    ("kind", "log_likelihood", "rate"), [(jx.ProPar, -17312.27, 0.01), (jx.GAS, -17311.86, 0.0086)]
)
def test_microsofts_beta(kind, log_likelihood, rate, paper_data):
    factors = paper_data("french_factors_daily.csv")
    excess = 100 * paper_data("msft_daily.csv")["adj_close"].pct_change() - factors["RF"]
    model = kind(jx.Regression(jx.GaussianMean(), intercept=None))
    fit = jx.fit(model, excess["1986-03-14":"2022-04-29"], x=factors["Mkt-RF"])
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.005)
    assert fit.params["rate"] == pytest.approx([rate], abs=5e-5)


@pytest.mark.parametrize(("kind", "loss", "rate"), [(jx.ProPar, 190.5, 4.0), (jx.GAS, 191.6, 0.8)])
def test_growth_at_risk(kind, loss, rate, paper_data):
    growth = 100 * paper_data("us_gdp_quarterly.csv")["gdp"].pct_change()["1971":"2021"]
    x = paper_data("nfci_weekly.csv")["nfci"].resample("QS").mean().shift(1).fillna(0)
    q = np.array([0.05, 0.1, 0.25, 0.5])
    fit = jx.fit(kind(jx.Quantiles(q)), growth, x=x, method="two_step")
    residuals = growth.to_numpy()[:, None] - fit.predict().theta
    assert -fit.log_likelihood == pytest.approx(np.maximum(q * residuals, (q - 1) * residuals).sum())
    assert -fit.log_likelihood <= loss and fit.params["rate"] == pytest.approx(rate, rel=0.05)
    assert_allclose(fit.params["center"], np.quantile(growth, q))
    assert (np.diff(fit.predict().theta) > 0).all() == (kind is jx.ProPar)
    assert np.isnan(fit.aic) and np.isnan(fit.stderr["rate"]) and "center[0.05]" in fit.summary()
    with pytest.raises(ValueError, match="has no predictive distribution"):
        fit.forecast(1, x=[0.0])


class Logistic(jx.Distribution):
    scale: float | None = jx.param(jx.constraints.positive)
    support = domain = jx.constraints.real

    def log_prob(self, y, theta):
        return jax.scipy.stats.logistic.logpdf(y, theta, self.scale)


def test_a_users_distribution_reaches_scipys_peak():
    y = 100 + 5 * np.sin(np.arange(200) / 10) + np.random.default_rng(0).logistic(size=200)

    def loss(p):
        (rate, phi, center, scale), total = p, 0.0
        level = center
        for value in y:
            residual = (value - level) / scale
            total += 2 * np.logaddexp(residual / 2, -residual / 2) + np.log(scale)
            level = center + phi * (level + rate * np.tanh(residual / 2) / scale - center)
        return total

    fit, best = jx.fit(jx.GAS(Logistic()), y), optimize.minimize(loss, [2, 0.9, 100, 1], method="Nelder-Mead")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_a_linear_forecast_equals_the_formula():
    fit = jx.fit(jx.GAS(jx.GaussianMean(2.0), 1.2, 0.9, 1.0, 0.5), r, x=z)
    forecast, gap = fit.forecast(3, x=[1.0, 0, 0]), fit.filter().mean[-1] - 1
    assert_allclose(forecast.mean, 1 + (0.9 * gap + 0.5) * 0.9 ** np.arange(3))
    spread = 2 * np.sqrt(np.cumsum([1, 0.27**2, 0.243**2]))
    assert_allclose(forecast.quantile(0.9), stats.norm.ppf(0.9, forecast.mean, spread))


def test_a_traced_parameter_out_of_range_gives_nan():
    model = jx.GAS(jx.Poisson(), 0.1, 0.9, 1.0)
    assert np.isnan(eqx.tree_at(lambda m: m.rate, model, jnp.array(-0.1)).log_likelihood(c))


@BOTH
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda kind: kind(jx.Poisson(), -1), "rate must be at least 0"),
        (lambda kind: kind(jx.Poisson(), phi=1.5), r"phi must be in \[-1, 1\]"),
        (lambda kind: kind(jx.Beta(), rate=-RATE), "positive definite"),
        (lambda kind: kind(jx.Poisson(), leverage=None), "leverage is for a scale"),
        (lambda kind: kind(jx.Regression(jx.Poisson()), coef=1), "coef has no use"),
        (lambda kind: kind(jx.Quantiles([0.1, 0.9]), center=[2, 1]), "center must increase"),
        (lambda kind: kind(jx.Poisson), "needs a distribution"),
        (lambda kind: jx.fit(kind(jx.Poisson(), coef=1), c), "x= is needed"),
        (lambda kind: jx.fit(kind(jx.Poisson(), coef=1), c[:40], x=X), r"coef must have the shape \(2,\)"),
        (lambda kind: jx.fit(kind(jx.Poisson(), rate=[1, 2]), c), r"rate must have the shape \(\)"),
        (lambda kind: jx.fit(kind(jx.Poisson()), c, method="two_step"), "no two-step"),
        (lambda kind: jx.fit(kind(jx.StudentTScale()), r, n=2), "no use for n"),
        (lambda kind: kind(jx.Poisson(), 1, 1, 1).filter(c, x=z), "no value for coef"),
        (lambda kind: kind(jx.Poisson(), 1, 1, 1).filter(c, anchor=z), "no use for anchor"),
        (lambda kind: jx.GAS(jx.Poisson(), scaling=2), "scaling must be 0, 0.5 or 1"),
        (lambda kind: jx.GAS(jx.Quantiles(0.5), scaling=1), "has no predictive distribution"),
    ],
)
def test_bad_arguments(kind, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(kind)
