"""The convex set Θ that the state is kept in, and the update (1) over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.base import as_float
from jaxew._numerics import convex
from jaxew._numerics.linalg import as_matrix
from jaxew._numerics.quadratic import Proximal
from jaxew._numerics.sets import Constraint, Interval

# Each evaluation may only undo one e-folding of a huge prediction error.
EVALUATIONS = 1000
_USAGE = "within must be a pair (low, high) of numbers, lists or None, or a function that projects a state"


def as_within(within: Any) -> Any:
    """The argument in a form that can be hashed and saved."""
    if within is None or (callable(within) and not isinstance(within, type)):
        return within
    try:
        box = Bounds.of(within)
        is_ordered = max(box.low.ndim, box.high.ndim) < 2 and (box.low < box.high).all()
    except (TypeError, ValueError):
        raise TypeError(f"{_USAGE}, but it is {within!r}") from None
    if not is_ordered:
        raise ValueError(f"{_USAGE}; low must be less than high, but it is {within!r}")
    ends = (np.where(np.isinf(end), np.array(None), end) for end in (box.low, box.high))
    return tuple(tuple(end.tolist()) if end.ndim else end.item() for end in ends)


@dataclass(frozen=True, eq=False, repr=False)
class _Stopped(Interval):
    """Numbers that are their own coordinates, and whose search stops at two ends."""

    ends: tuple[Any, Any] = (-math.inf, math.inf)

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return self.ends


@dataclass(frozen=True)
class Region:
    """The set that `function` projects onto."""

    function: Callable[[Array], Array]

    @property
    def searched(self) -> Constraint:
        """Where a parameter that is a value of the state is searched."""
        return Interval()

    def project(self, state: Array) -> Array:
        nearest = as_float(self.function(state))
        if nearest.shape != state.shape:
            raise ValueError(f"within must return the state's shape {state.shape}, not {nearest.shape}")
        return nearest

    def _units(self, sizes: Array) -> Array:
        """What the coordinates may be divided by, so that `project` still finds the nearest point."""
        return jnp.full_like(sizes, sizes.max())

    def update(self, kernel: Callable[[Array], Array], prediction: Array, rate: Array) -> Array:
        """The a in the set that maximises kernel(a) − ½ (a − p)ᵀ rate⁻¹ (a − p), from the prediction p."""
        matrix = as_matrix(rate, len(prediction))
        moves = jnp.diagonal(matrix) > 0
        matrix = jnp.where(moves[:, None] & moves, matrix, jnp.eye(len(matrix)))
        units = self._units(jnp.sqrt(jnp.diagonal(matrix)))
        penalty, origin = jnp.linalg.inv(matrix / units[:, None] / units), prediction / units

        def state(point: Array) -> Array:
            return jnp.where(moves, units * point, prediction)

        task = convex.Task(
            lambda point: (point - origin) @ penalty @ (point - origin) / 2 - kernel(state(point)),
            Proximal(lambda point, _: self.project(units * point) / units),
            is_convex=False,
            evaluations=EVALUATIONS,
        )
        point, found, _ = convex.minimize(task, origin)
        # Projected again, as the units have rounded it.
        return jnp.where(found, self.project(state(point)), jnp.nan)


@dataclass(frozen=True)
class Bounds(Region):
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, within: Any) -> "Bounds":
        ends = zip(within, (-math.inf, math.inf), strict=True)
        low, high = (
            np.where(np.array(end, object) == np.array(None), none, end).astype(float) for end, none in ends
        )
        return cls(lambda state: jnp.where(state < low, low, jnp.where(state > high, high, state)), low, high)

    @property
    def searched(self) -> Constraint:
        return _Stopped(ends=(self.low, self.high))

    def suits(self, shape: tuple[int, ...]) -> bool:
        return {self.low.shape, self.high.shape} <= {(), shape}

    def project(self, state: Array) -> Array:
        if not self.suits(state.shape):
            raise ValueError(f"each bound of within must be a number or have the state's shape {state.shape}")
        return self.function(state)

    def _units(self, sizes: Array) -> Array:
        return sizes


def region_of(within: Any) -> Region | None:
    if within is None:
        return None
    return Region(within) if callable(within) else Bounds.of(within)
