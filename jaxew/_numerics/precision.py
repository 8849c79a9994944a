"""The caller's floating-point type."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def floats() -> jnp.finfo:
    """Its limits. `jnp.finfo(float)` would give those of float64, whatever JAX is set to."""
    return jnp.finfo(jnp.result_type(float))


def exact_for(x: Any) -> contextlib.AbstractContextManager[Any]:
    """float64 for a NumPy array, as a constructor's check must not depend on the caller's precision."""
    return jax.enable_x64(True) if isinstance(x, np.ndarray) else contextlib.nullcontext()
