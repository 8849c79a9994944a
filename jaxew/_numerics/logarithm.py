"""A float64 logarithm in plain arithmetic.

On a CPU, XLA calls the C library for each float64 log, which also keeps the whole loop around it from being
vectorised. That is a fifth of the time of a variance model's fit.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._numerics.special import polynomial

_FRACTION_BITS, _BIAS = 52, 1023
_ONE = _BIAS << _FRACTION_BITS
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent + _BIAS) << _FRACTION_BITS, jnp.float64)


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, to a relative error of 5e-16."""
    if jnp.result_type(x) != np.float64:
        return jnp.log(x)
    # x = 2^exponent · mantissa, with the mantissa between √½ and √2.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> _FRACTION_BITS & 0x7FF
    # A product, since reverse mode drops the rule below inside a scan, and bits have no derivative.
    # It has two factors, as 2^−exponent may be no float.
    half = biased >> 1
    mantissa = x * _power_of_two(_BIAS // 2 - half) * _power_of_two(_BIAS - _BIAS // 2 + half - biased)
    exponent = biased.astype(jnp.int32).astype(jnp.float64) - _BIAS
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + ratio * polynomial([2 / (2 * k + 1) for k in range(10)], ratio**2)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`jnp.log1p`, to a relative error of 1e-14."""
    if jnp.result_type(x) != np.float64:
        return jnp.log1p(x)
    series = x * polynomial([(-1) ** k / (k + 1) for k in range(9)], x)
    return jnp.where(jnp.abs(x) < 0.02, series, log(1 + x))


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log1p(*primals), tangents[0] / (1 + primals[0])


def wright_omega(x: Array) -> Array:
    """The w with w + log w = x, which is Lambert's W of eˣ. It never forms a large eˣ."""
    near = jnp.maximum(x, -40.0)
    softplus = jnp.maximum(near, 0.0) + log1p(jnp.exp(-jnp.abs(near)))
    w = softplus * (1 - log1p(softplus) / (2 + softplus))  # Winitzki's approximation, good to 2%
    for _ in range(2):  # Fritsch, Shafer and Crowley's iteration, of fourth order
        error = (near - w - log(w)) / (1 + w)
        bend = error / (2 * (1 + w) * (1 + 2 * error / 3))
        w = w * (1 + error * (1 - bend) / (1 - 2 * bend))
    return jnp.where(x < -40, jnp.exp(jnp.minimum(x, 0.0)), w)
