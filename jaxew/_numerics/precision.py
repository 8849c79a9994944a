"""The caller's floating-point type."""

import jax.numpy as jnp


def floats() -> jnp.finfo:
    """Its limits. `jnp.finfo(float)` would give those of float64, whatever JAX is set to."""
    return jnp.finfo(jnp.result_type(float))
