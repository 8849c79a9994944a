"""The search of full matrices, under the condition of Theorem 1: P ≻ ΦᵀPΦ, where P is the rate's inverse.

A full phi is C V C⁻¹, as in (16), where the rate is C Cᵀ and V is a contraction. With any other phi, a full
rate solves Lyapunov's equation H − ΦHΦᵀ = Δ for a positive definite Δ. Coordinates lie in a box whose faces
are the edge of the condition, since a rate of low rank and a unit root are common estimates.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxew._distributions.parameters import Values, replace
from jaxew._models import coordinates
from jaxew._models.parametrisation import Entries, Shape
from jaxew._models.score_driven.rates import Rates
from jaxew._models.steps import Inputs
from jaxew._numerics.linalg import as_matrix
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import Constraint, Interval, PositiveDefinite, namespace

_SINES = Interval(-1.0, 1.0, closed=True)


@dataclass(frozen=True, eq=False, repr=False)
class _Pivoted(PositiveDefinite):
    """Matrices L D Lᵀ whose pivots D are searched as a diagonal rate is."""

    pivots: Constraint

    def forward(self, z: Array) -> Array:
        size = self._size(len(z))
        return super().forward(z.at[:size].set(jnp.log(coordinates.decode(self.pivots, z[:size]))))

    def inverse(self, x: Array) -> Array:
        # The static fit's rate is 0.
        z = super().inverse(x + floats().tiny ** 0.5 * jnp.eye(len(x)))
        return z.at[: len(x)].set(coordinates.encode(self.pivots, jnp.exp(z[: len(x)])))

    def linear(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, bool)

    def limits(self, shape: Shape) -> tuple[Any, Any]:
        low, high, _ = coordinates.bounds(self.pivots, jnp.zeros(shape))
        is_pivot = np.arange(shape[0]) < self._size(shape[0])
        return jnp.where(is_pivot, low, -jnp.inf), jnp.where(is_pivot, high, jnp.inf)


class _Contraction(Constraint):
    """Matrices V with ‖V‖₂ ≤ 1: the top right block of a product of plane rotations, one for each entry.

    The coordinates are those of the rotations' sines. A diagonal V is its own sines.
    """

    event_ndim = 2

    def __repr__(self) -> str:
        return "a matrix of finite numbers"

    def check(self, x: Any) -> Any:
        return namespace(x).isfinite(x).all(axis=(-2, -1))

    @staticmethod
    def _rotated(rest: Array, sines: Array) -> tuple[Array, Array]:
        """From a root of I − VᵀV over the earlier rows of V: that with the next row too, and the row."""

        def rotate(row: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
            sine, other = entry
            cosine = jnp.sqrt(1 - sine**2)
            return cosine * row + sine * other, cosine * other - sine * row

        return lax.scan(rotate, jnp.zeros(len(sines)), (sines, rest))[::-1]

    def forward(self, z: Array) -> Array:
        return lax.scan(self._rotated, jnp.eye(len(z)), coordinates.decode(_SINES, z))[1]

    def inverse(self, x: Array) -> Array:
        def unrotate(rest: Array, row: Array) -> tuple[Array, Array]:
            weights = jnp.linalg.solve(rest.T, row)
            later = jnp.cumsum(weights[::-1] ** 2)[::-1] - weights**2
            most = 1 - floats().eps
            sines = jnp.clip(weights / jnp.sqrt(jnp.maximum(1 - later, floats().eps)), -most, most)
            return self._rotated(rest, sines)[0], sines

        return coordinates.encode(_SINES, lax.scan(unrotate, jnp.eye(len(x)), x)[1])

    def limits(self, shape: Shape) -> tuple[Any, Any]:
        return coordinates.bounds(_SINES, jnp.zeros(shape))[:2]


def _root(rate: Array, size: int) -> Array:
    """C, for a rate of any shape. Only the ratios of its entries matter, so a rate of 0 has I."""
    matrix = as_matrix(rate, size)
    return jnp.linalg.cholesky(jnp.where(jnp.trace(matrix) > 0, matrix, jnp.eye(size)))


def _lyapunov(phi: Array, rate: Array, *, to_search: bool) -> Array:
    """From Δ to the rate, or back. Δ is rescaled to about the rate's size."""
    if jnp.ndim(phi) == 2:
        operator = jnp.eye(rate.size) - jnp.kron(phi, phi)
        operator /= jnp.exp(jnp.linalg.slogdet(operator)[1] / rate.size)
        other = operator @ rate.ravel() if to_search else jnp.linalg.solve(operator, rate.ravel())
        return (other.reshape(rate.shape) + other.reshape(rate.shape).T) / 2
    if jnp.ndim(phi) == 0:
        return rate
    # A coordinate with a unit root can be correlated only with those that have the same.
    gaps = 1 - phi[:, None] * phi
    sides = jnp.sqrt(jnp.maximum(1 - phi**2, floats().tiny))
    factors = jnp.where(gaps > 0, sides[:, None] * sides / jnp.where(gaps > 0, gaps, 1.0), 1.0)
    return rate / factors if to_search else rate * factors


class FullMatrices(Rates):
    def constraint(self, name: str) -> Constraint:
        if name not in self.model._matrices:
            return super().constraint(name)
        return _Pivoted(super().constraint(name)) if name == "rate" else _Contraction()

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        shapes = super().allowed_shapes(name, event, inputs)
        if name not in self.model._matrices:
            return shapes
        if not shapes[0]:
            raise ValueError(f"full is for a vector state, but that of {self.model.dist._title} is a number")
        return [shapes[0] * 2]

    def units(self, scales: Values) -> Values:
        unit = super().units(scales)["rate"]
        return {"rate": jnp.sqrt(unit[:, None]) * jnp.sqrt(unit) if "rate" in self.model._matrices else unit}

    def _traded_for(self, values: Values, *, to_search: bool) -> Values:
        name, other = ("phi", "rate") if "phi" in self.model._matrices else ("rate", "phi")
        if name not in values:
            return values
        if (known := values.get(other, getattr(self.model, other))) is None:
            raise ValueError(f"the range of a full {name} depends on {other}, so that must be shared too")
        if name == "rate":
            return values | {name: _lyapunov(known, values[name], to_search=to_search)}
        phi, root = values[name], _root(known, len(values[name]))
        if to_search:
            return values | {name: solve_triangular(root, phi @ root, lower=True)}
        return values | {name: solve_triangular(root.T, (root @ phi).T).T}

    def to_search(self, values: Values) -> Values:
        return self._traded_for(values, to_search=True)

    def from_search(self, values: Values) -> Values:
        return self._traded_for(super().from_search(values), to_search=False)

    def charts(self, values: Values) -> list[tuple[Self, Entries]]:
        """No coordinate decides an entry of a matrix alone, so those have no profile."""
        names = tuple(name for name in self.searched if name not in self.model._matrices)
        return [(replace(self, plain=names), {n: dict(enumerate(range(values[n][0].size))) for n in names})]
