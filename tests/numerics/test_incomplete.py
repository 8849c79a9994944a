import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxew._numerics import incomplete

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = np.array([1e-30, 1e-8, 0.01, 0.3, 0.5, 0.7, 0.99, 1 - 1e-8])


def test_gamma_tails():
    shape = np.repeat([1e-3, 0.1, 0.5, 1, 2.5, 9.9, 10.1, 300, 1e5], len(LEVELS))
    x = np.maximum(special.gammaincinv(shape, np.resize(LEVELS, len(shape))), 1e-200)
    shape, x = np.r_[shape, 1e9, 1e9], np.r_[x, 1e9 - 6e4, 1e9 + 1e4]
    tails = jax.jit(jax.vmap(incomplete.gamma_tails))(shape, x)
    assert_allclose(tails.lower, special.gammainc(shape, x), rtol=2e-11)
    assert_allclose(tails.upper, special.gammaincc(shape, x), rtol=2e-11)


def test_a_far_tail_at_a_large_shape():
    # SciPy's series stops early here, and is off by 7e-6.
    with mpmath.workdps(40):
        expected = float(1 - mpmath.gammainc(10**6, 995250, regularized=True))
    assert_allclose(jax.jit(incomplete.gamma_tails)(1e6, 995250.0).lower, expected, rtol=1e-11)


def test_beta_tails():
    shapes = [0.01, 0.5, 1, 7, 300, 1e6]
    a, b, level = (grid.ravel() for grid in np.meshgrid(shapes, shapes, LEVELS))
    x = np.clip(np.nan_to_num(special.betaincinv(a, b, level), nan=0.5), 1e-200, 1 - 1e-15)
    tails = jax.jit(jax.vmap(incomplete.beta_tails))(a, b, x, 1 - x)
    # SciPy's arcsine law loses digits near 1, so it is always asked from the nearer end.
    lower = np.where(x < 0.5, special.betainc(a, b, x), special.betaincc(b, a, 1 - x))
    upper = np.where(x < 0.5, special.betaincc(a, b, x), special.betainc(b, a, 1 - x))
    assert_allclose(tails.lower, lower, rtol=1e-10, atol=1e-300)
    assert_allclose(tails.upper, upper, rtol=1e-10, atol=1e-15)


def test_gamma_tails_have_a_derivative_in_the_shape():
    slope = jax.jit(jax.grad(lambda shape, x: incomplete.gamma_tails(shape, x).lower))
    for shape, x in [(0.4, 0.2), (3.0, 7.0)]:
        expected = mpmath.diff(lambda a, x=x: mpmath.gammainc(a, 0, x, regularized=True), shape)
        assert_allclose(slope(shape, x), float(expected), rtol=1e-9)
