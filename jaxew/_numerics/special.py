"""Special functions whose derivatives are accurate and cheap, to any order."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

# The Bernoulli numbers B₂, B₄, ..., which reach double precision for arguments of at least _SHIFT.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 10


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial with the given coefficients, constant term first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polygamma(order: int, x: Array) -> Array:
    """The `order`-th derivative of digamma at x > 0: a shift, then the asymptotic series."""
    inverse = 1 / (x + _SHIFT)
    terms = [
        b * math.factorial(2 * k + order - 1) / math.factorial(2 * k) for k, b in enumerate(_BERNOULLI, 1)
    ]
    leading = math.factorial(order - 1) * inverse**order if order else jnp.log(inverse)
    tail = inverse ** (order + 2) * polynomial(terms, inverse**2)
    poles = inverse ** (order + 1) / 2 + sum((1 / (x + i)) ** (order + 1) for i in range(_SHIFT))
    return (-1) ** (order + 1) * (leading + tail + math.factorial(order) * poles)


@polygamma.defjvp
def _polygamma_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return polygamma(order, *primals), polygamma(order + 1, *primals) * tangents[0]


@jax.custom_jvp
def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0. JAX's own derivatives of it are many times slower."""
    return special.gammaln(x)


@log_gamma.defjvp
def _log_gamma_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_gamma(*primals), polygamma(0, *primals) * tangents[0]


def _stirling_series(inverse: Array) -> Array:
    return inverse * polynomial([b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)], inverse**2)


def stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's (x − ½) log x − x + ½ log 2π."""
    small = jnp.minimum(x, _SHIFT)
    direct = log_gamma(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(x < _SHIFT, direct, _stirling_series(1 / jnp.maximum(x, _SHIFT)))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x, smooth through x = 0."""
    small = jnp.abs(x) < 0.05
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = polynomial([(-1) ** k / (k + 1) for k in range(14)], near)
    return jnp.where(small, series, jnp.log1p(far) / far)


@jax.jit
def log_rising(count: Array, step: Array) -> Array:
    """log of (1)(1 + step)...(1 + (count − 1) step), smooth through step = 0.

    A difference of log Γ at 1/step would lose every digit there, so this is Stirling's series for the
    difference itself, taken at 1/step + _SHIFT.
    """
    shifted = step / (1 + _SHIFT * step)
    growth = count * shifted
    # Each factor is divided by 1 + growth so that the product cannot overflow.
    skipped = math.prod((1 + count * step / (1 + i * step)) / (1 + growth) for i in range(_SHIFT))
    return (
        (count - 0.5 - _SHIFT) * jnp.log1p(growth)
        + count * (log1p_ratio(growth) - 1 + jnp.log1p(_SHIFT * step))
        + (_stirling_series(shifted / (1 + growth)) - _stirling_series(shifted))
        - jnp.log(skipped)
    )


def log_bessel_i0(square: Array) -> Array:
    """log I₀(√square). Taking the square keeps the derivatives right at 0."""
    small = square < 1
    near, far = jnp.where(small, square, 0.0), jnp.sqrt(jnp.where(small, 1.0, square))
    series = near * polynomial([1 / (4**k * math.factorial(k) ** 2) for k in range(1, 11)], near)
    return jnp.where(small, jnp.log1p(series), jnp.log(special.i0e(far)) + far)
