"""A float64 logarithm in plain arithmetic.

On a CPU, XLA calls the C library for each float64 log, which also keeps the whole loop around it from being
vectorised. That is a fifth of the time of a variance model's fit.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxew._numerics.polynomial import polynomial

Elementwise = Callable[[Array], Array]
_FRACTION_BITS, _BIAS = 52, 1023
_ONE = _BIAS << _FRACTION_BITS
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _plain_log(x: Array) -> Array:
    # x = 2^exponent · mantissa, with the mantissa between √½ and √2.
    bits = lax.bitcast_convert_type(x, jnp.int64) + (_ONE - _ROOT_HALF)
    mantissa = lax.bitcast_convert_type((bits & (2**_FRACTION_BITS - 1)) + _ROOT_HALF, jnp.float64)
    exponent = (bits >> _FRACTION_BITS).astype(jnp.int32).astype(jnp.float64) - _BIAS
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + ratio * polynomial([2 / (2 * k + 1) for k in range(10)], ratio**2)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _plain_log1p(x: Array) -> Array:
    series = x * polynomial([(-1) ** k / (k + 1) for k in range(9)], x)
    return jnp.where(jnp.abs(x) < 0.02, series, _plain_log(1 + x))


def _function(usual: Elementwise, plain: Elementwise, inverse_slope: Elementwise) -> Elementwise:
    """It is a primitive, as only the lowering knows the platform, and the shape that `vmap` has made."""

    def on_cpu(x: Array) -> Array:
        # The long formula would only add to the compilation of a lone series' program.
        is_lone = x.size < 8 or (x.shape[-1] == 1 and x.size <= 2**11)
        # Fused with what comes before it, it is a chain too long for the processor to overlap.
        return usual(x) if is_lone or x.dtype != np.float64 else plain(lax.optimization_barrier(x))

    primitive = Primitive(f"vectorised_{usual.__name__}")
    primitive.def_impl(usual)
    primitive.def_abstract_eval(lambda x: x)
    ad.defjvp(primitive, lambda change, x: change / inverse_slope(x))
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(usual, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return lambda x: primitive.bind(jnp.asarray(x, jnp.result_type(x, float)))


#: `jnp.log` to a relative error of 5e-16, and `jnp.log1p` to one of 1e-14.
log = _function(jnp.log, _plain_log, lambda x: x)
log1p = _function(jnp.log1p, _plain_log1p, lambda x: 1 + x)
