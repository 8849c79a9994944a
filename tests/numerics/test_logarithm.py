import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxew._numerics.logarithm import log, log1p


def test_the_logarithm_equals_numpys(x64):
    g = np.random.default_rng(0)
    x = np.r_[np.exp(g.uniform(-708, 709, 10**5)), g.uniform(0.5, 2, 10**5), 1 + g.normal(size=100) * 1e-12]
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-16)
    edges = np.array([1, 0, -1, np.inf, -np.inf, np.nan, np.finfo(float).max] * 2)
    assert_array_equal(
        jax.jit(log)(edges), [0, -np.inf, np.nan, np.inf, np.nan, np.nan, np.log(edges[-1])] * 2
    )
    assert_allclose(jax.vmap(jax.grad(log))(x), 1 / x, rtol=1e-13, atol=1e-300)
    assert jax.hessian(log)(2.0) == -0.25


def test_log1p_equals_numpys(x64):
    x = np.exp(np.random.default_rng(0).uniform(-40, 0, 10**4)) * [[-1], [1], [1e30]]
    assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-14)
    assert_allclose(jax.vmap(jax.grad(log1p))(x.ravel()), 1 / (1 + x.ravel()), rtol=1e-15)


def test_a_hessian_through_a_scan_is_that_of_the_true_log(x64):
    def curvature(log):
        return jax.hessian(lambda x: jax.lax.scan(lambda c, _: (2 + log(c) ** 2, None), x, length=3)[0])(5.0)

    assert_allclose(curvature(log), curvature(jax.numpy.log), rtol=1e-12)
