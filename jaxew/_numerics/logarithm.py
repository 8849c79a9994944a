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


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, to a relative error of 5e-16."""
    if jnp.result_type(x) != np.float64:
        return jnp.log(x)
    # x = 2^exponent · mantissa, with the mantissa between √½ and √2.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> _FRACTION_BITS & 0x7FF
    mantissa = lax.bitcast_convert_type(bits - (biased << _FRACTION_BITS) + _ONE, jnp.float64)
    exponent = biased.astype(jnp.int32).astype(jnp.float64) - _BIAS
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + ratio * polynomial([2 / (2 * k + 1) for k in range(10)], ratio**2)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]
