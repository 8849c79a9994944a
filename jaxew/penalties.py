"""Convex penalties for `EWMM`. Each is added, as it stands, to the weighted mean of the losses.

A penalty is the r(θ) in (5) of Luxenberg and Boyd (2024), and these are the examples of their section 3.2.
A `weight` is one number, or has theta's shape: a weight of 0 leaves an intercept alone.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.parameters import Param, constant
from jaxew._objectives.penalty import Penalty

__all__ = ["Laplacian", "Lasso", "NonNegative", "OffDiagonalLasso", "Ridge"]


class Ridge(Penalty):
    """weight · Σ θ², with no ½."""

    weight: Param = constant(constraints.nonnegative, dataclasses.MISSING)

    def _smooth(self, theta: Array) -> Array:  # type: ignore[misc]
        return jnp.sum(self.weight * theta**2)


class Lasso(Penalty):
    """weight · Σ |θ|. The zeros that it makes are exact."""

    weight: Param = constant(constraints.nonnegative, dataclasses.MISSING)

    def _slopes(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return -self.weight, self.weight


class OffDiagonalLasso(Penalty):
    """weight · Σ |θ_ij| over i ≠ j, so that each pair counts twice. With `Precision`, the graphical lasso."""

    weight: Param = constant(constraints.nonnegative, dataclasses.MISSING)

    def _slopes(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        slope = self.weight * (1 - jnp.eye(shape[0]))
        return -slope, slope

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"OffDiagonalLasso needs a square matrix, but theta has the shape {shape}")
        super()._check_shape(shape)


class NonNegative(Penalty):
    """The constraint that every entry of theta is at least 0."""

    def _slopes(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return -jnp.inf, 0.0


class Laplacian(Penalty):
    """weight/2 · Σ W_ij (θ_i − θ_j)², which is weight · θᵀLθ: smoothness along a graph.

    `matrix` holds the edges' weights W, or is the graph's Laplacian L.
    """

    matrix: Param = constant(constraints.real, dataclasses.MISSING)
    weight: Param = constant(constraints.nonnegative, dataclasses.MISSING)
    _ignores_level = True

    def __check_init__(self) -> None:
        shape = np.shape(self.matrix)
        if len(shape) != 2 or shape[0] != shape[1] or np.ndim(self.weight):
            raise ValueError(f"Laplacian needs a square matrix and one weight, but the matrix has {shape}")
        if isinstance(self.matrix, jax.core.Tracer):
            return
        matrix = np.asarray(self.matrix)
        edges, slack = matrix[~np.eye(len(matrix), dtype=bool)], 1e-6 * np.abs(matrix).max()
        is_laplacian = (edges <= 0).all() and (np.abs(matrix.sum(axis=1)) <= slack).all()
        if not ((matrix >= 0).all() or is_laplacian):
            raise ValueError(
                "matrix must hold edge weights of at least 0, or be a Laplacian, whose rows sum to 0"
            )

    def _smooth(self, theta: Array) -> Array:  # type: ignore[misc]
        return self.weight / 2 * jnp.sum(jnp.abs(self.matrix) * (theta[:, None] - theta) ** 2)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape * 2 != np.shape(self.matrix):
            raise ValueError(f"matrix has the shape {np.shape(self.matrix)}, but theta has {shape}")
