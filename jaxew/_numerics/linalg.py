"""Small dense linear algebra that stays fast under `vmap`."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg

# Up to this size, elimination written out beats one LAPACK call per member of a batch.
_UNROLLED = 3


def solve_positive(matrix: Array, vector: Array) -> Array:
    """Solve a symmetric positive definite system."""
    size = len(vector)
    if size > _UNROLLED:
        return linalg.cho_solve(linalg.cho_factor(matrix), vector)
    rows = [[matrix[i, j] for j in range(size)] for i in range(size)]
    right = [vector[i] for i in range(size)]
    for pivot in range(size):
        for i in range(size):
            if i != pivot:
                factor = rows[i][pivot] / rows[pivot][pivot]
                rows[i] = [a - factor * b for a, b in zip(rows[i], rows[pivot], strict=True)]
                right[i] = right[i] - factor * right[pivot]
    return jnp.stack([right[i] / rows[i][i] for i in range(size)])
