"""Horner's rule."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with the given coefficients, constant term first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
