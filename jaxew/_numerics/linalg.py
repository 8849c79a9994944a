"""Small dense linear algebra that stays fast under `vmap`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg

#: Vectors up to this long are handled entry by entry.
SHORT = 3


def eliminate(matrix: Sequence[Sequence[Array]], vector: Sequence[Array]) -> tuple[Array, ...]:
    """Solve a positive definite system given entry by entry, which spares a LAPACK call per batch member."""
    rows, right, size = [list(row) for row in matrix], list(vector), len(vector)
    for pivot in range(size):
        for i in range(size):
            if i != pivot:
                factor = rows[i][pivot] / rows[pivot][pivot]
                rows[i] = [a - factor * b for a, b in zip(rows[i], rows[pivot], strict=True)]
                right[i] = right[i] - factor * right[pivot]
    return tuple(right[i] / rows[i][i] for i in range(size))


@jax.custom_jvp
def log_det(matrix: Array) -> Array:
    """The log determinant of the symmetric part, or NaN if that is not positive definite."""
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix), axis1=-2, axis2=-1)).sum(axis=-1)


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """R with R Rᵀ the inverse of a positive definite matrix."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True).mT


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, or NaN for any other."""
    root = inverse_root(matrix)
    return root @ root.mT


# Derivatives of the factorisation would take LAPACK calls for each direction. These take products alone.
@log_det.defjvp
def _log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_det(*primals), (inverse(*primals) * tangents[0]).sum(axis=(-2, -1))


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    whitened = root.mT @ tangents[0] @ root
    upper = (np.triu(np.ones(root.shape[-2:])) - np.eye(root.shape[-1]) / 2).astype(root.dtype)
    return root, root @ (-upper / 2 * (whitened + whitened.mT))


def outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def total(values: Array, function: Callable[[Array], Array] = lambda x: x) -> Any:
    """The sum of a function over the last axis. A short one is taken apart, as XLA is slow along it."""
    if values.shape[-1] > SHORT:
        return function(values).sum(axis=-1)
    return sum(function(values[..., i]) for i in range(values.shape[-1]))


def symmetric_root(matrix: Array) -> Array:
    """The square root of a positive definite matrix, with derivatives even where eigenvalues repeat."""

    def find(*_: object) -> Array:
        sizes, axes = jnp.linalg.eigh(matrix)
        return (axes * jnp.sqrt(sizes)) @ axes.T

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        images = jax.vmap(linear)(jnp.eye(right.size).reshape(-1, *right.shape))
        return jnp.linalg.solve(images.reshape(right.size, -1).T, right.ravel()).reshape(right.shape)

    return jax.lax.custom_root(lambda root: root @ root - matrix, jnp.zeros_like(matrix), find, solve)


@dataclass(frozen=True)
class Layout:
    """Theta as a vector of the same length. Of a symmetric block, that takes one triangle, scaled up."""

    shape: tuple[int, ...]
    #: Whether the last rows of a matrix make a symmetric square.
    is_symmetric: bool = False

    def _indices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that are kept, each entry's place among them, and the factor of each."""
        places = np.arange(np.prod(self.shape, dtype=int)).reshape(self.shape)
        if self.is_symmetric:
            square = places[-self.shape[1] :]
            places[-self.shape[1] :] = np.minimum(square, square.T)
        kept, inverse, counts = np.unique(places, return_inverse=True, return_counts=True)
        return kept, inverse.reshape(self.shape), np.sqrt(counts)

    def pack(self, theta: Any) -> Array:
        """For a gradient or a slope too. One number stands for all the entries."""
        theta = jnp.broadcast_to(jnp.asarray(theta, float), self.shape)
        if not self.is_symmetric:
            return theta.ravel()
        kept, _, factors = self._indices()
        return theta.ravel()[kept] * factors.astype(theta.dtype)

    def unpack(self, point: Array) -> Array:
        if not self.is_symmetric:
            return point.reshape(self.shape)
        _, places, factors = self._indices()
        return (point / factors.astype(point.dtype))[places]

    def symmetrized(self, entries: Any) -> Array:
        entries = jnp.broadcast_to(jnp.asarray(entries, float), self.shape)
        if not self.is_symmetric:
            return entries
        square = entries[-self.shape[1] :]
        return entries.at[-self.shape[1] :].set((square + square.T) / 2)


def as_matrix(matrix: Any, size: int) -> Array:
    """A matrix, from itself or from the number or diagonal that stands for it."""
    return matrix if jnp.ndim(matrix) == 2 else matrix * jnp.eye(size)


def times(matrix: Any, vector: Array) -> Array:
    """The product with a matrix, or with the number or diagonal that stands for one."""
    return (matrix * vector).sum(axis=-1) if jnp.ndim(matrix) == 2 else matrix * vector
