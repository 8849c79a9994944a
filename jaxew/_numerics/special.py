"""Special functions whose derivatives are accurate and cheap, to any order."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxew._numerics.logarithm import log
from jaxew._numerics.polynomial import polynomial
from jaxew._numerics.precision import floats

# The Bernoulli numbers B₂, B₄, ..., which reach double precision for arguments of at least _SHIFT.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 10


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def polygamma(order: int, x: Array) -> Array:
    """The `order`-th derivative of digamma at x > 0: a shift, then the asymptotic series."""
    inverse = 1 / (x + _SHIFT)
    terms = [
        b * math.factorial(2 * k + order - 1) / math.factorial(2 * k) for k, b in enumerate(_BERNOULLI, 1)
    ]
    leading = math.factorial(order - 1) * inverse**order if order else log(inverse)
    tail = inverse ** (order + 2) * polynomial(terms, inverse**2)
    poles = inverse ** (order + 1) / 2 + sum((1 / (x + i)) ** (order + 1) for i in range(_SHIFT))
    return (-1) ** (order + 1) * (leading + tail + math.factorial(order) * poles)


@polygamma.defjvp
def _polygamma_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return polygamma(order, *primals), polygamma(order + 1, *primals) * tangents[0]


@jax.custom_jvp
@jax.jit
def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0. JAX's own, and above all its derivatives, are several times slower."""
    small = x < 8
    shifted, pair = jnp.where(small, x + 8, x), x * (x + 7)
    skipped = jnp.where(small, pair * (pair + 6) * (pair + 10) * (pair + 12), 1.0)  # x (x + 1) ... (x + 7)
    stirling = (shifted - 0.5) * (log(shifted) - 1) + (math.log(2 * math.pi) - 1) / 2
    value = stirling - log(skipped) + _stirling_series(1 / shifted)
    return jnp.where((x == 1) | (x == 2), 0.0, jnp.where(x < 0, jnp.nan, value))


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


@jax.custom_jvp
def log1p_less(x: Array) -> Array:
    """log(1 + x) − x, with all its digits near 0."""
    small = jnp.abs(x) < 0.05
    near = jnp.where(small, x, 0.0)
    return jnp.where(
        small, near**2 * polynomial([-((-1) ** k) / (k + 2) for k in range(12)], near), jnp.log1p(x) - x
    )


log1p_less.defjvps(lambda change, _, x: -change * x / (1 + x))


@jax.custom_jvp
def log1p_over(x: Array, factor: Array) -> Array:
    """log(1 + factor·x)/factor, smooth through factor = 0."""
    small = jnp.abs(factor * x) < 0.05
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, factor)
    series = near * polynomial([(-1) ** k / (k + 1) for k in range(14)], factor * near)
    return jnp.where(small, series, log(1 + far * jnp.where(small, 1.0, x)) / far)


def _log1p_over_by_factor(x: Array, factor: Array, value: Array) -> Array:
    small = jnp.abs(factor * x) < 0.05
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, factor)
    series = near**2 * polynomial([(-1) ** k * k / (k + 1) for k in range(1, 14)], factor * near)
    return jnp.where(small, series, (x / (1 + factor * x) - value) / far)


log1p_over.defjvps(
    lambda change, _, x, factor: change / (1 + factor * x),
    lambda change, value, x, factor: change * _log1p_over_by_factor(x, factor, value),
)


def _slopes_forward(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function whose slopes are worked out in forward mode, whatever the caller's mode.

    Reverse mode would go back, for each step of a series, through all the work that its steps share.
    """

    @partial(jax.jit, static_argnums=0)
    def with_slope(place: int, *arguments: Array) -> tuple[Array, Array]:
        def of(x: Array) -> Array:
            return function(*arguments[:place], x, *arguments[place + 1 :])

        return jax.jvp(of, (arguments[place],), (jnp.ones_like(arguments[place]),))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
        change = 0.0
        for place, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                value, slope = with_slope(place, *primals)
                change += slope * tangent
        return value, change

    wrapped = jax.custom_jvp(jax.jit(function))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@_slopes_forward
def log_rising(count: Array, step: Array) -> Array:
    """log of (1)(1 + step)...(1 + (count − 1) step), smooth through step = 0.

    A difference of log Γ at 1/step would lose every digit there, so this is Stirling's series for the
    difference itself, taken at 1/step + _SHIFT.
    """
    shifted = step / (1 + _SHIFT * step)
    growth = count * shifted
    # Each factor is divided by 1 + growth so that the product cannot overflow.
    shrink = reciprocal(1 + growth)
    skipped = math.prod((1 + count * (step / (1 + i * step))) * shrink for i in range(_SHIFT))
    mean_log = log1p_over(jnp.ones_like(growth), growth)
    return (
        (count - 0.5 - _SHIFT) * growth * mean_log
        + count * (mean_log - 1 + jnp.log1p(_SHIFT * step))
        + (_stirling_series(shifted * shrink) - _stirling_series(shifted))
        - log(jnp.asarray(skipped))
    )


@_slopes_forward
def log_student_constant(df: Array) -> Array:
    """The log density of Student's t at 0, which stays accurate as it nears the Gaussian's."""
    return log_rising(jnp.full(jnp.shape(df), 0.5), 2 / df) - math.log(2 * math.pi) / 2


def log_bessel_i0(square: Array) -> Array:
    """log I₀(√square). Taking the square keeps the derivatives right at 0."""
    small = square < 1
    near, far = jnp.where(small, square, 0.0), jnp.sqrt(jnp.where(small, 1.0, square))
    series = near * polynomial([1 / (4**k * math.factorial(k) ** 2) for k in range(1, 11)], near)
    return jnp.where(small, jnp.log1p(series), jnp.log(special.i0e(far)) + far)


def _log_sinh_series(square: Array) -> Array:
    """log(sinh(x)/x) from x² ≤ 1."""
    return jnp.log1p(square * polynomial([1 / math.factorial(2 * k + 1) for k in range(1, 10)], square))


def log1m_exp(x: Array) -> Array:
    """log(1 − eˣ) for x < 0."""
    near = x > -1
    close, far = jnp.where(near, x, -1.0), jnp.where(near, -1.0, x)
    return jnp.where(near, jnp.log(-jnp.expm1(close)), jnp.log1p(-jnp.exp(far)))


@jax.jit
def log_expm1_ratio(x: Array) -> Array:
    """log((eˣ − 1)/x), smooth through x = 0."""
    small = jnp.abs(x) < 2
    near, far = jnp.where(small, x, 0.0) / 2, jnp.where(small, 2.0, x)
    outer = jnp.maximum(far, 0.0) + jnp.log1p(-jnp.exp(-jnp.abs(far))) - jnp.log(jnp.abs(far))
    return jnp.where(small, near + _log_sinh_series(near**2), outer)


def over_exp(size: Array, log_divisor: Array) -> Array:
    """size/exp(log_divisor). A size of 0 gives 0 even where the divisor underflows."""
    is_lost = (size == 0) & (log_divisor < 0.9 * math.log(floats().tiny))
    return size * jnp.exp(-jnp.where(is_lost, 0.0, log_divisor))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, whose derivatives need no further division."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -value * value * tangents[0]


@jax.custom_jvp
def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, whose derivatives share the one division of `reciprocal(bottom)`."""
    return top / bottom


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = ratio(*primals)
    return value, (tangents[0] - value * tangents[1]) * reciprocal(primals[1])


def winsorized_mean(sizes: Array, mean: Callable[[Array], Array]) -> Array:
    """The given `mean` of positive numbers, after capping each at about 5 times the result."""
    result = mean(sizes)
    for _ in range(3):
        result = mean(jnp.minimum(sizes, 5 * result))
    return result


def abs_power(x: Array, power: Array) -> Array:
    """|x| to a positive power, with derivatives of 0 at x = 0."""
    return jnp.where(x == 0, 0.0, jnp.abs(jnp.where(x == 0, 1.0, x)) ** power)


@partial(jax.jit, static_argnums=0)
def log_sphere_mean(dimension: int, square: Array) -> Array:
    """log E[exp(θ·U)] for a uniform unit vector U, from the squared length of θ."""
    if dimension == 2:
        return log_bessel_i0(square)
    small = square < 1
    near, length = jnp.where(small, square, 0.0), jnp.sqrt(jnp.where(small, 1.0, square))
    if dimension == 3:
        return jnp.where(small, _log_sinh_series(near), log_expm1_ratio(-2 * length) + length)
    terms = np.cumprod([1 / (4 * k * (dimension / 2 + k - 1)) for k in range(1, 11)])
    # An integral over the angle to θ, whose Gauss nodes cover the mode. Bessel functions would underflow.
    fixed, power = lax.stop_gradient(length)[..., None], dimension - 2
    curvature = jnp.hypot(power, 2 * fixed)
    mode, reach = jnp.arccos(2 * fixed / (power + curvature)), 13 * lax.rsqrt(curvature)
    low, high = jnp.maximum(mode - reach, 0.0), jnp.minimum(mode + reach, jnp.pi)
    nodes, weights = np.polynomial.legendre.leggauss(56)
    half = jnp.sin((low + (high - low) * (nodes + 1) / 2) / 2) ** 2
    logs = power / 2 * jnp.log(4 * half * (1 - half)) - 2 * length[..., None] * half
    total = special.logsumexp(logs + np.log(weights), axis=-1) + jnp.log((high - low)[..., 0] / 2)
    area = math.lgamma((dimension - 1) / 2) + math.log(math.pi) / 2 - math.lgamma(dimension / 2)
    return jnp.where(small, jnp.log1p(near * polynomial(terms.tolist(), near)), length + total - area)
