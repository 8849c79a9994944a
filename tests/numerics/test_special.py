import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as scipy_special

from jaxew._numerics import special

pytestmark = pytest.mark.usefixtures("x64")


def derivatives(function, count):
    for _ in range(count):
        yield jax.jit(jax.vmap(function))
        function = jax.grad(function)


def test_log_gamma_and_its_derivatives():
    x = np.geomspace(1e-8, 1e12, 200)
    expected = [scipy_special.gammaln(x), *(scipy_special.polygamma(order, x) for order in range(4))]
    for function, values in zip(derivatives(special.log_gamma, 5), expected, strict=True):
        assert_allclose(function(x), values, rtol=2e-13, atol=1e-300)


@pytest.mark.parametrize("count", [0, 1, 4, 300])
def test_log_rising_equals_its_product_with_two_derivatives(count):
    step = np.r_[0, np.geomspace(1e-14, 1e4, 40)]
    j = np.arange(count)[:, None]
    expected = np.log1p(j * step).sum(0), (j / (1 + j * step)).sum(0), -((j / (1 + j * step)) ** 2).sum(0)
    functions = derivatives(lambda step: special.log_rising(float(count), step), 3)
    for function, values in zip(functions, expected, strict=True):
        assert_allclose(function(step), values, rtol=1e-10, atol=1e-12)


def test_log_bessel_i0_with_two_derivatives():
    squares = np.array([1e-12, 0.3, 0.999, 1.001, 50.0, 1e6])
    with mpmath.workdps(60):
        for order, function in enumerate(derivatives(special.log_bessel_i0, 3)):
            expected = [
                float(mpmath.diff(lambda s: mpmath.log(mpmath.besseli(0, mpmath.sqrt(s))), s, order))
                for s in squares
            ]
            assert_allclose(function(squares), expected, rtol=1e-10)
    assert jax.grad(special.log_bessel_i0)(0.0) == 0.25


def assert_matches_mpmath(function, exact, points, rtol):
    with mpmath.workdps(60):
        for order, derivative in enumerate(derivatives(function, 3)):
            expected = [float(mpmath.diff(exact, x, order, relative=True)) for x in points]
            assert_allclose(derivative(np.array(points)), expected, rtol=rtol)


def test_log_expm1_ratio_with_two_derivatives():
    points = [-1e6, -2.001, -1.999, -1e-9, 0.3, 2.001, 800.0]
    assert_matches_mpmath(special.log_expm1_ratio, lambda x: mpmath.log(mpmath.expm1(x) / x), points, 1e-12)


@pytest.mark.parametrize("dimension", [3, 4, 200])
def test_log_sphere_mean_with_two_derivatives(dimension):
    assert_matches_mpmath(
        lambda square: special.log_sphere_mean(dimension, square),
        lambda square: mpmath.log(mpmath.hyp0f1(dimension / 2, square / 4)),
        [1e-9, 0.999, 1.001, 400.0, 1e4, 1e10],
        1e-7,
    )
