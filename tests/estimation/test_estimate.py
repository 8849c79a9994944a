"""`estimate`: the same search inside a JAX trace."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxew as jx
from tests.estimation.test_estimator import best, poisson_terms
from tests.own_models import Robust
from tests.samples import POISSON, VARIANCE, c, nan, put, r, simulated, w, z


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_under_jit_and_vmap_it_reaches_the_batchs_maxima(wide):
    y = simulated(jx.EW(jx.GaussianVariance(), 0.8, 0.8, 1.0), 128, 200).copy()
    y[::3, :20], y[1::3, 50:60] = nan, nan
    expected = jx.fit_many(VARIANCE, y)
    y[-1, 7], y[-2], y[-3] = np.inf, nan, 0.0
    with jax.enable_x64(wide):
        found = jax.device_get(jax.jit(jax.vmap(lambda y: jx.estimate(VARIANCE, y)))(y))
    assert found.log_likelihood.dtype == ("float64" if wide else "float32")
    assert_allclose(found.log_likelihood[:-3], expected.log_likelihood[:-3], atol=1e-6 if wide else 0.01)
    assert found.converged[:-3].all() and not found.converged[-3:].any()
    assert np.isnan(found.model.lam[-2:]).all() and np.isnan(found.log_likelihood[-2:]).all()


@pytest.mark.parametrize(
    ("model", "y", "inputs"),
    [
        (jx.GAS(jx.Poisson()), c, {"x": z}),
        (jx.ProPar(jx.Quantiles([0.1, 0.5])), w, {}),
        (jx.EW(jx.LaplaceScale(None), 0.9, 0.8), r, {}),
    ],
    ids=["regressors", "global search", "kinks"],
)
def test_it_equals_fit(model, y, inputs, x64):
    found, fit = jx.estimate(model, y, **inputs), jx.fit(model, y, **inputs)
    assert type(found.model) is type(model) and found.converged
    assert_allclose(found.log_likelihood, fit.log_likelihood, atol=1e-3)
    assert_allclose(found.model.center, fit.model.center, rtol=0.02)


def test_the_gradient_equals_finite_differences_of_scipys_maximum(x64):
    def lam(y, center):
        return jx.estimate(jx.EW(jx.Poisson(), center=center), y).model.lam

    def scipys(center):
        return best(lambda p: poisson_terms([*p, center]), [0.8, 0.8]).x[1]

    assert_allclose(jax.grad(lam, 1)(1.0 * c, 5.0), (scipys(5.05) - scipys(4.95)) / 0.1, rtol=5e-3)


class Logarithmic(Robust):
    """Its update is singular at 0, which stands in for a missing y."""

    def absorb(self, level, y, u):
        return level + self.alpha * level * jax.numpy.log(y / level)


@pytest.mark.parametrize(
    ("model", "y", "name"),
    [
        (VARIANCE, put(r, 9, nan), "lam"),
        (jx.ETS("AAN"), w, "scale"),
        (Logarithmic(), put(w + r, 9, nan), "alpha"),
    ],
    ids=["EW", "on a bound", "a user's"],
)
def test_the_gradient_in_y_equals_finite_differences(model, y, name, x64):
    pair = jax.jit(jax.value_and_grad(lambda y: getattr(jx.estimate(model, y).model, name)))
    gradient = pair(y)[1]
    for step in (3, 100, 199):
        shift = 1e-3 * (np.arange(200) == step)
        assert_allclose(gradient[step], (pair(y + shift)[0] - pair(y - shift)[0]) / 2e-3, rtol=1e-3)
    assert np.isfinite(gradient).all() and not gradient[np.isnan(y)].any()


def test_a_static_fit_has_the_derivatives_of_its_formula(x64):
    def center(y):
        return jx.estimate(jx.EW(jx.GaussianVariance(), 0.0, 0.5), y).model.center

    y = r[:6]
    assert_allclose(jax.hessian(center)(y), np.eye(6) / 3, atol=1e-7)
    assert np.isnan(jax.grad(center)(y * [1, *[nan] * 5])[0])


def test_what_fit_refuses_makes_the_estimates_nan():
    def level(y, alpha):
        return jx.estimate(jx.ETS("MNN", alpha=alpha), y).model.level0

    found = jax.vmap(level)(np.array([w, put(w, 5, -1.0), w]), np.array([0.5, 0.5, 1.5]))
    assert np.isnan(found).tolist() == [False, True, True]


def test_what_it_cannot_do_is_refused():
    with pytest.raises(TypeError, match="AutoETS chooses among models"):
        jx.estimate(jx.AutoETS(), w)
    with pytest.raises(ValueError, match="use vmap"):
        jx.estimate(POISSON, np.c_[c, c])
    with pytest.raises(ValueError, match="no use for x"):
        jx.estimate(POISSON, c, x=z)
    given = jx.estimate(jx.EW(jx.Poisson(), 0.8, 0.7, 5.0), c)
    assert given.converged and given.log_likelihood == pytest.approx(poisson_terms([0.8, 0.7, 5]).sum())
