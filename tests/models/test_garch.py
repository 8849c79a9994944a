import ast
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import stats

import jaxew as jx
from tests.samples import nan, put, r, simulated, z

NAMES = {"mu": "loc", "alpha[1]": "alpha", "gamma[1]": "gamma", "beta[1]": "beta", "nu": "df", "eta": "df"}
NAMES |= {"lambda": "skew"}
GJR = {"omega": 0.1, "alpha": 0.05, "beta": 0.8, "gamma": 0.15, "backcast": 1.0}


def assert_as_arch(fit, y, **options):
    peer = arch_model(y, **options).fit(disp="off", backcast=np.var(y))
    assert fit.log_likelihood == pytest.approx(peer.loglikelihood, abs=1e-4)
    for name, value in peer.params.rename(NAMES).items():
        error = peer.std_err.rename(NAMES)[name]
        assert fit.params[name] == pytest.approx(value, abs=0.01 * error)
        assert fit.stderr[name] == pytest.approx(error, rel=0.02)
    assert_allclose(fit.forecast(30).variance, peer.forecast(horizon=30).variance.iloc[-1], rtol=1e-3)


def test_the_mark_and_the_pound(paper_folder):
    y = pd.read_csv(paper_folder / "dem_gbp_daily.csv").ret.to_numpy()
    fit = jx.fit(jx.GARCH(jx.GaussianVariance(loc=None)), y)
    assert_allclose(
        [fit.params[name] for name in ("omega", "alpha", "beta")], [0.01076, 0.15314, 0.80598], atol=1e-5
    )
    assert round(fit.log_likelihood, 3) == -1106.607 and fit.params["backcast"] == pytest.approx(y.var())
    assert_as_arch(fit, y)


@pytest.mark.parametrize(
    ("dist", "name", "height"), [(jx.StudentTScale, "t", -7055.73), (jx.SkewStudentTScale, "skewt", -7023.89)]
)
def test_the_s_and_p_500(paper_data, dist, name, height):
    y = paper_data("oxford_man_spx.csv").ret.to_numpy()
    fit = jx.fit(jx.GARCH(dist(loc=None), gamma=None), y)
    assert round(fit.log_likelihood, 2) == height and fit.message == "alpha is at the low end of its range"
    # An estimate on its bound is held there for the errors, which arch does only if it is left out.
    assert_as_arch(fit, y, p=0, o=1, dist=name)


class OwnLogistic(jx.Distribution):
    """Theta is the reciprocal of the scale."""

    support, domain = jx.constraints.real, jx.constraints.positive

    def log_prob(self, y, theta):
        return jax.scipy.stats.logistic.logpdf(y * theta) + jnp.log(theta)


@pytest.mark.parametrize(
    ("dist", "unit"),
    [
        (jx.GaussianVariance(0.3), stats.norm(0.3)),
        (jx.LaplaceScale(), stats.laplace(0, 0.5**0.5)),
        (jx.StudentTScale(df=5.0), stats.t(5, 0, 0.6**0.5)),
        (jx.ExponentialPowerScale(1.3), stats.gennorm(1.3, 0, 1 / stats.gennorm(1.3).std())),
        (OwnLogistic(), stats.logistic(0, 3**0.5 / np.pi)),
    ],
    ids=lambda part: type(part).__name__,
)
def test_any_scale_family_follows_the_recursion_through_regressors_and_gaps(dist, unit, x64):
    y, x, carried, expected = put(r, 9, nan)[:30], abs(z[:30]), 0.925, 0.0
    for error, row in zip(y - unit.mean(), x, strict=True):
        variance = 0.1 + carried + 0.2 * row
        if np.isnan(error):
            carried = 0.925 * variance
            continue
        carried = (0.05 + 0.15 * (error < 0)) * error**2 + 0.8 * variance
        expected += unit.logpdf(error / variance**0.5 + unit.mean()) - np.log(variance) / 2
    assert jx.GARCH(dist, coef=[0.2], **GJR).log_likelihood(y, x=x) == pytest.approx(expected, rel=1e-8)


def test_variance_forecasts_are_exact_under_a_skew_and_after_gaps():
    dist = jx.SkewStudentTScale(0.2, 12.0, -0.5)
    fit, x = jx.fit(jx.GARCH(dist, coef=[0.3], **GJR), r, x=abs(z)), np.arange(1.0, 7)
    for cumulative in (False, True):
        forecast = fit.forecast(6, x=x, cumulative=cumulative, draws=200_000)
        assert_allclose(forecast.variance, forecast.samples.var(axis=-1), rtol=0.015)
        assert_allclose(forecast.variance, fit.forecast(6, x=x, cumulative=cumulative, draws=2).variance)
        assert_allclose(forecast.mean, 0.2 * (x if cumulative else 1))
    later = fit.update([nan, nan], x=x[:2]).forecast(4, x=x[2:])
    assert_allclose(later.variance, fit.forecast(6, x=x).variance[2:], rtol=1e-10)


def test_regressors_and_a_negative_gamma_are_recovered():
    x = np.random.default_rng(0).exponential(size=20_000)
    truth = jx.GARCH(jx.GaussianVariance(), 0.05, 0.15, 0.7, -0.1, [0.1], backcast=1.0)
    with jax.enable_x64():
        y = np.asarray(truth.simulate(jax.random.key(0), len(x), x=x))
    fit = jx.fit(jx.GARCH(gamma=None), y, x=x)
    for name, error in fit.stderr.items():
        assert (abs(fit.params[name] - getattr(truth, name)) < 3 * error).all()


def test_no_estimate_lets_a_variance_fall_below_zero():
    y = simulated(jx.GARCH(jx.GaussianVariance(), 0.1, 0.2, 0.75, -0.2, backcast=1.0), 16, 500)
    fits = jx.fit_many(jx.GARCH(gamma=None), y)
    total = fits.params["alpha"] + fits.params["gamma"]
    assert total.min() >= 0 and (total < 1e-6).any() and set(fits.status) == {"converged", "boundary"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.GARCH(jx.GaussianMean()), "scale family"),
        (lambda: jx.GARCH(jx.Poisson()), "scale family"),
        (lambda: jx.GARCH(jx.Gaussian()), "scale family"),
        (lambda: jx.fit(jx.GARCH(alpha=0.1, gamma=-0.2), r), r"gamma must be in \[-0.1, 2\]"),
        (lambda: jx.fit(jx.GARCH(coef=[1.0]), r), "coef is given, so x= is needed"),
        (lambda: jx.fit(jx.GARCH(), r, n=2), "no use for n"),
        (lambda: jx.GARCH(omega=0.1, alpha=0.1, beta=0.8).filter(r), "no value for backcast"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_it_is_written_on_the_public_contract():
    tree = ast.parse(inspect.getsource(inspect.getmodule(jx.GARCH)))
    ours = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and "jaxew" in node.module]
    assert {name.name for node in ours for name in node.names} <= {*jx.__all__, "Param"}
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr[0] == "_"}
    assert used <= vars(jx.GARCH).keys() - set(dir(jx.Model))


def test_a_parameter_is_shared_only_with_what_bounds_it():
    y = [r, r[::-1], np.r_[r[100:], 2 * r[:100]]]
    with pytest.raises(ValueError, match="the range of gamma depends on alpha"):
        jx.fit_many(jx.GARCH(gamma=None), y, shared="gamma")
    assert np.ptp(jx.fit_many(jx.GARCH(gamma=None), y, shared=["alpha", "gamma"]).params["gamma"]) < 1e-12
    with pytest.raises(ValueError, match="give alpha too"):
        jx.GARCH(gamma=-0.3)


def test_a_constant_series_varies_about_a_given_mean():
    forecast = jx.fit(jx.GARCH(), np.full(60, 7.0)).forecast(1)
    assert forecast.mean == 0 and forecast.variance == pytest.approx(49, rel=0.3)
