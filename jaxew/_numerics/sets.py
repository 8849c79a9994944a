"""The classes behind `jaxew.constraints`.

`check` and `tidy` answer in the array library that they are asked in, so the front validates NumPy data
without compiling anything.
"""

import abc
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._numerics.linalg import inverse_root
from jaxew._numerics.precision import floats


def namespace(*values: Any) -> ModuleType:
    """`jax.numpy` if any of the values is a JAX array, and NumPy otherwise."""
    return jnp if any(isinstance(value, Array) for value in values) else np


class Constraint(abc.ABC):
    """A set of numbers, vectors or matrices."""

    #: How many trailing axes make up one member.
    event_ndim: int = 0
    discrete: bool = False

    @abc.abstractmethod
    def __repr__(self) -> str:
        """The set in words, to complete "y must be ..."."""

    @abc.abstractmethod
    def check(self, x: Any) -> Any:
        """Whether each member of `x` is in the set. NaN and infinity never are."""

    @abc.abstractmethod
    def forward(self, z: Array) -> Array:
        """Map free coordinates onto the interior of the set, smoothly and one to one."""

    @abc.abstractmethod
    def inverse(self, x: Array) -> Array:
        """The free coordinates of one member."""

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which free coordinates, of the given shape, carry units rather than being logs or logits."""
        return np.zeros(shape, bool)

    def free_count(self, shape: tuple[int, ...]) -> int:
        """How many free coordinates a member of this shape has."""
        return math.prod(shape)

    def example(self, shape: tuple[int, ...]) -> Array:
        """A harmless member, which stands in for a missing value."""
        coordinates = jax.eval_shape(self.inverse, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))
        return self.forward(jnp.zeros(coordinates.shape))

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """Where a search stops, in free coordinates of this shape, if estimates often lie on the edge."""
        return -math.inf, math.inf

    def within_limits(self, x: Array) -> Array:
        """A value on the edge, moved to where a search would stop."""
        limits = self.limits((self.free_count(x.shape),))
        return self.forward(jnp.clip(self.inverse(x), *limits)) if np.isfinite(limits[0]).any() else x

    def _tied(self, free: Any) -> Any:
        """Of a member's `free` entries, those that follow from the others."""
        return free & False

    def _completed(self, x: Array, free: Any) -> Array:
        """One member, with its `free` entries changed as the set's equations require."""
        return x

    def summed(self, n: Any) -> "Constraint":
        """Where the sum of n members lies."""
        return self

    def room(self, x: Array, step: Array) -> Any:
        """How many times the step can be taken from one member before the edge is met, if that is known."""
        return math.inf

    def tidy(self, x: Any) -> Any:
        """Rewrite the other accepted spellings of a member, and leave all else for `check`."""
        return x

    def closure(self) -> "Constraint":
        """A set that also holds this one's edge."""
        return Interval()


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, float) and math.isinf(bound)


def _times(bound: Any, n: Any) -> Any:
    is_fixed = _is_infinite(bound) or (isinstance(bound, int | float) and bound == 0)
    return bound if is_fixed else bound * namespace(n).where(n > 0, n, 1.0)


def _show(bound: Any) -> str:
    known = not isinstance(bound, jax.core.Tracer) and np.ndim(bound) == 0
    return f"{float(bound):.10g}" if known else "its bound"


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Constraint):
    """The numbers between two bounds; `closed` takes in the finite ones."""

    low: Any = -math.inf
    high: Any = math.inf
    closed: bool = False

    def __post_init__(self) -> None:
        if self.low is None or self.high is None:
            raise ValueError("a bound is None: a parameter that sets a support cannot be estimated; give it")

    @property
    def has_low(self) -> bool:
        return not _is_infinite(self.low)

    @property
    def has_high(self) -> bool:
        return not _is_infinite(self.high)

    def __repr__(self) -> str:
        low, high = _show(self.low), _show(self.high)
        if self.has_low and self.has_high:
            return f"in [{low}, {high}]" if self.closed else f"in ({low}, {high})"
        if self.has_low:
            return f"at least {low}" if self.closed else f"greater than {low}"
        if self.has_high:
            return f"at most {high}" if self.closed else f"less than {high}"
        return "a finite number"

    def check(self, x: Any) -> Any:
        inside = namespace(x).isfinite(x)
        if self.has_low:
            inside = inside & (x >= self.low if self.closed else x > self.low)
        if self.has_high:
            inside = inside & (x <= self.high if self.closed else x < self.high)
        return inside

    def forward(self, z: Array) -> Array:
        if self.has_low and self.has_high:
            return self.low + (self.high - self.low) * jax.nn.sigmoid(z)
        if self.has_low:
            return self.low + jnp.exp(z)
        return self.high - jnp.exp(-z) if self.has_high else z

    def inverse(self, x: Array) -> Array:
        if self.has_low and self.has_high:
            return jnp.log(x - self.low) - jnp.log(self.high - x)
        if self.has_low:
            return jnp.log(x - self.low)
        return -jnp.log(self.high - x) if self.has_high else x

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, not (self.has_low or self.has_high))

    def room(self, x: Array, step: Array) -> Any:
        if not (self.has_low or self.has_high):
            return math.inf
        return jnp.min(jnp.where(step < 0, x - self.low, self.high - x) / jnp.abs(step))

    def closure(self) -> Constraint:
        return Interval(self.low, self.high, closed=True)

    def summed(self, n: Any) -> Constraint:
        return Interval(_times(self.low, n), _times(self.high, n), self.closed)


class Capped(Interval):
    """A closed range whose high end is an arbitrary stop. A search need not slow down as it nears that."""

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(low, high, closed=True)


class Circle(Interval):
    """Angles in radians. Negative ones are moved up by a turn, into [0, 2π]."""

    def __init__(self) -> None:
        super().__init__(0.0, 2 * math.pi, closed=True)

    def __repr__(self) -> str:
        return "an angle in radians, between -2π and 2π"

    def tidy(self, x: Any) -> Any:
        return namespace(x).where((x < 0) & (x >= -self.high), x + self.high, x)


@dataclass(frozen=True, eq=False, repr=False)
class Integers(Constraint):
    """The whole numbers from `low` to `high`."""

    low: Any = 0.0
    high: Any = math.inf
    discrete = True

    def __repr__(self) -> str:
        if _is_infinite(self.high):
            return f"a count ({_show(self.low)}, {_show(self.low + 1)}, {_show(self.low + 2)}, ...)"
        return f"a whole number from {_show(self.low)} to {_show(self.high)}"

    def check(self, x: Any) -> Any:
        return Interval(self.low, self.high, closed=True).check(x) & (x == namespace(x).floor(x))

    def forward(self, z: Array) -> Array:
        raise ValueError("whole numbers cannot be estimated or serve as a domain")

    def inverse(self, x: Array) -> Array:
        return self.forward(x)

    def example(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape) + (0.0 if _is_infinite(self.low) else self.low)

    def summed(self, n: Any) -> Constraint:
        return Integers(_times(self.low, n), _times(self.high, n))

    def closure(self) -> Constraint:
        return self


def is_unbounded_count(support: Constraint) -> bool:
    return isinstance(support, Integers) and _is_infinite(support.high)


class Vector(Constraint):
    """Vectors whose entries lie in one scalar set, or each in its own."""

    event_ndim = 1

    def __init__(self, *entries: Constraint) -> None:
        if not entries or any(not isinstance(e, Constraint) or e.event_ndim for e in entries):
            raise ValueError("vector() takes one scalar constraint for all entries, or one for each")
        self.entries = entries
        self.discrete = all(entry.discrete for entry in entries)

    def __repr__(self) -> str:
        if len(self.entries) == 1:
            return f"a vector whose entries are each {self.entries[0]}"
        return f"a vector of {len(self.entries)} entries: {'; '.join(map(repr, self.entries))}"

    def _by_entry(self, method: str, x: Any) -> Any:
        if len(self.entries) == 1:
            return getattr(self.entries[0], method)(x)
        if x.shape[-1:] != (len(self.entries),):
            raise ValueError(f"expected {self}, but the shape is {x.shape}")
        parts = [getattr(entry, method)(x[..., i]) for i, entry in enumerate(self.entries)]
        return namespace(*parts).stack(parts, axis=-1)

    def check(self, x: Any) -> Any:
        return self._by_entry("check", x).all(axis=-1)

    def forward(self, z: Array) -> Array:
        return self._by_entry("forward", z)

    def inverse(self, x: Array) -> Array:
        return self._by_entry("inverse", x)

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to([entry.linear(()) for entry in self.entries], shape)

    def room(self, x: Array, step: Array) -> Any:
        if len(self.entries) == 1:
            return self.entries[0].room(x, step)
        return jax.tree.reduce(jnp.minimum, [e.room(x[i], step[i]) for i, e in enumerate(self.entries)])

    def barrier(self, x: Array) -> Any:
        """Minus the logs of one member's distances from the bounds of its entries."""
        parts = zip(self.entries, x if len(self.entries) > 1 else [x], strict=True)
        ends = [(own, end) for e, own in parts if isinstance(e, Interval) for end in (e.low, e.high)]
        return -sum(jnp.log(abs(own - end)).sum() for own, end in ends if not _is_infinite(end))

    def example(self, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(jnp.stack([entry.example(()) for entry in self.entries]), shape)


class OneDependent(Constraint):
    """Finite vectors in which one entry follows from the others."""

    event_ndim = 1

    def check(self, x: Any) -> Any:
        return namespace(x).isfinite(x).all(axis=-1)

    def free_count(self, shape: tuple[int, ...]) -> int:
        return shape[-1] - 1


class Simplex(OneDependent):
    """Positive shares that sum to 1. Rounded shares and percentages are rescaled."""

    def __repr__(self) -> str:
        return "two or more positive shares that sum to 1 or to 100, within 3%"

    def check(self, x: Any) -> Any:
        return (x > 0).all(axis=-1) & (abs(x.sum(axis=-1) - 1) < 1e-5) & (x.shape[-1] > 1)

    def _tied(self, free: Any) -> Any:
        return free & (free.cumsum() == 1)

    def _completed(self, x: Array, free: Any) -> Array:
        return jnp.where(free, x * (1 - jnp.sum(x * ~free)) / jnp.sum(x * free), x)

    def tidy(self, x: Any) -> Any:
        total = x.sum(axis=-1, keepdims=True)
        slack = 0.03 + 1e-6  # so that a sum of exactly 97 survives rounding
        near = (abs(total - 1) <= slack) | (abs(total / 100 - 1) <= slack)
        return x / namespace(x).where(near, total, 1.0)

    def forward(self, z: Array) -> Array:
        return jax.nn.softmax(jnp.concatenate([z, jnp.zeros((*z.shape[:-1], 1))], axis=-1))

    def inverse(self, x: Array) -> Array:
        return jnp.log(x[..., :-1]) - jnp.log(x[..., -1:])


@dataclass(frozen=True, eq=False, repr=False)
class FixedSum(OneDependent):
    """Vectors whose last entry makes up the `total`. That binds a search alone: `check` lets it pass."""

    total: Any

    def __repr__(self) -> str:
        return "a vector of finite numbers"

    def forward(self, z: Array) -> Array:
        return jnp.append(z, self.total - z.sum())

    def inverse(self, x: Array) -> Array:
        return x[:-1]

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ones(shape, bool)


class PositiveDefinite(Constraint):
    """Positive definite matrices L D Lᵀ, with log D and the entries below L's unit diagonal free."""

    event_ndim = 2

    def __repr__(self) -> str:
        return "a symmetric positive definite matrix"

    def check(self, x: Any) -> Any:
        xp = namespace(x)
        if x.shape[-1] != x.shape[-2]:
            return xp.zeros(x.shape[:-2], bool)
        diagonal = xp.diagonal(x, axis1=-2, axis2=-1)
        usable = xp.isfinite(x).all(axis=(-2, -1)) & (diagonal > 0).all(axis=-1)
        root = xp.sqrt(xp.where(usable[..., None], diagonal, 1.0))
        # The correlation matrix, so that the answer does not depend on each variable's units.
        unit = xp.where(usable[..., None, None], x, 0.0) / (root[..., None] * root[..., None, :])
        symmetric = (abs(unit - unit.mT) < 1e-5).all(axis=(-2, -1))
        return usable & symmetric & (xp.linalg.eigvalsh(unit)[..., 0] > 8 * np.finfo(unit.dtype).eps)

    def _tied(self, free: Any) -> Any:
        return free & (~free.T | ~np.tri(len(free), dtype=bool))

    def _completed(self, x: Array, free: Any) -> Array:
        return jnp.where(self._tied(free), x.T, x)

    @staticmethod
    def _size(count: int) -> int:
        return math.isqrt(2 * count)

    def forward(self, z: Array) -> Array:
        size = self._size(z.shape[-1])
        identity = jnp.broadcast_to(jnp.eye(size), (*z.shape[:-1], size, size))
        lower = identity.at[..., *np.tril_indices(size, -1)].set(z[..., size:])
        return (lower * jnp.exp(z[..., None, :size])) @ lower.mT

    def inverse(self, x: Array) -> Array:
        factor = jnp.linalg.cholesky(x)
        root = jnp.diagonal(factor)
        return jnp.concatenate([2 * jnp.log(root), (factor / root)[np.tril_indices(len(root), -1)]])

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.arange(shape[0]) >= self._size(shape[0])

    def room(self, x: Array, step: Array) -> Any:
        root = inverse_root(x)
        return 1 / jnp.maximum(jnp.linalg.eigvalsh(-root.T @ step @ root)[-1], floats().tiny)

    def free_count(self, shape: tuple[int, ...]) -> int:
        return shape[-1] * (shape[-1] + 1) // 2
