"""What is to be estimated, and the coordinates in which it is searched for.

A range that includes its ends gets coordinates that are logarithmic in the middle and linear at the ends,
inside a box. An estimate on an edge is then reached in a few steps, where a logit would creep for ever.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.parameters import assign, slots
from jaxew._estimation.blocks import steps_of
from jaxew._estimation.panel import Block
from jaxew._models.contract import Contract, Values
from jaxew._models.innovations import Innovations
from jaxew._models.selector import Selector
from jaxew._models.steps import Inputs
from jaxew._numerics.sets import Capped, Constraint, Interval

METHODS = ("mle", "two_step")
# Within about these distances of the low and the high end, coordinates are linear. A weight near 1 acts
# through the log of what it leaves, so there they stay logarithmic for longer.
_SOFT, _SOFT_HIGH = 0.03, 1e-3
# How far inside its ends the search of a bounded range stops. Floats are denser at the low end.
_LOW_MARGIN, _HIGH_MARGIN = 1e-10, 1e-6
# A half-line sets no scale: a dispersion of 1e-9 still doubles the variance of a count of 1e9.
_HALF_LINE_MARGIN = 1e-25
# How far a logarithmic coordinate may go from its start.
_REACH = 80.0


class Box(NamedTuple):
    low: Any
    high: Any
    #: Coordinates that carry the data's units, so that no step length is long or short in itself.
    linear: Any

    def holding(self, held: np.ndarray, z: np.ndarray) -> "Box":
        """The box in which the `held` coordinates cannot leave `z`."""
        return self._replace(low=np.where(held, z, self.low), high=np.where(held, z, self.high))


def _is_soft(constraint: Constraint) -> bool:
    return isinstance(constraint, Interval) and constraint.closed and constraint.has_low


def _is_two_sided(constraint: Interval) -> bool:
    return constraint.has_high and not isinstance(constraint, Capped)


def _soft_logit(share: Any) -> Array:
    return jnp.log1p(share / _SOFT) - jnp.log1p(-share / (1 + _SOFT_HIGH))


def _encode(constraint: Any, value: Array) -> Array:
    if not _is_soft(constraint):
        return constraint.inverse(value)
    if _is_two_sided(constraint):
        return _soft_logit((value - constraint.low) / (constraint.high - constraint.low))
    return jnp.log1p((value - constraint.low) / _SOFT)


def _decode(constraint: Any, z: Array) -> Array:
    if not _is_soft(constraint):
        return constraint.forward(z)
    if _is_two_sided(constraint):
        share = jnp.expm1(z) / (1 / _SOFT + jnp.exp(z) / (1 + _SOFT_HIGH))
        return constraint.low + (constraint.high - constraint.low) * share
    return constraint.low + _SOFT * jnp.expm1(z)


def _box(constraint: Any, z: Array) -> Box:
    linear = jnp.asarray(constraint.linear(z.shape))
    if not _is_soft(constraint):
        reach = jnp.where(linear, jnp.inf, _REACH)
        least, most = constraint.limits(z.shape)
        return Box(jnp.maximum(z - reach, least), jnp.minimum(z + reach, most), linear)
    if _is_two_sided(constraint):
        low, high = _soft_logit(_LOW_MARGIN), _soft_logit(1 - _HIGH_MARGIN)
    elif constraint.has_high:
        width = (constraint.high - constraint.low) / _SOFT
        low, high = jnp.log1p(_LOW_MARGIN * width), jnp.log1p((1 - _HIGH_MARGIN) * width)
    else:
        low, high = (_HALF_LINE_MARGIN + 1e-12 * jnp.abs(constraint.low)) / _SOFT, z + _REACH
    return Box(jnp.broadcast_to(low, z.shape), jnp.broadcast_to(high, z.shape), linear)


class Problem(eqx.Module):
    """A model, with None for what is to be estimated, and the method."""

    model: Contract
    #: Parameters found by search, and those taken from sample moments.
    searched: tuple[str, ...] = eqx.field(static=True)
    moments: tuple[str, ...] = eqx.field(static=True)
    #: The shape of each searched parameter's coordinates, once the data have shown it.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    #: Parameters whose entries must each be a coordinate, so that one can be held still.
    plain: tuple[str, ...] = eqx.field(static=True, default=())
    #: Parameters that a search leaves out, as each pass has their best value in closed form.
    solved: tuple[str, ...] = eqx.field(static=True, default=())
    #: What chooses each series' model, if anything does.
    selector: Selector | None = None

    @classmethod
    def of(cls, stated: Contract | Selector, method: str, inputs: Inputs) -> "Problem":
        model, selector = stated._general(), stated if isinstance(stated, Selector) else None
        if method not in METHODS:
            raise ValueError(f"method must be 'mle' or 'two_step', but it is {method!r}")
        if method == "two_step" and not model._moment_names:
            raise ValueError(f"{stated._title} has no two-step method: use method='mle'")
        model.dist._check_estimable()
        names = model._open(inputs)
        moments = tuple(name for name in names if method == "two_step" and name in model._moment_names)
        return cls(model, tuple(name for name in names if name not in moments), moments, selector=selector)

    @property
    def stated(self) -> Contract | Selector:
        """The model as the caller gave it."""
        return self.model._stated({}) if self.selector is None else self.selector

    def concentrated(self) -> "Problem":
        """The problem with the fewest parameters to search, as long as that leaves one."""
        others = tuple(name for name in self.searched if name != "scale")
        if not isinstance(self.model, Innovations) or others in ((), self.searched):
            return self
        return dataclasses.replace(self, searched=others, solved=("scale",))

    @property
    def estimated(self) -> tuple[str, ...]:
        """The searched and the moment parameters, in the order of their declaration."""
        return tuple(name for name in slots(self.model) if name in self.searched + self.moments)

    @property
    def frees_distribution(self) -> bool:
        """Whether h and the density's constant can change during the search."""
        return self.model._frees_distribution

    @property
    def owners(self) -> np.ndarray:
        """The name of the parameter that each coordinate belongs to."""
        return np.repeat(np.array(self.searched, str), [math.prod(shape) for shape in self.shapes])

    def _range(self, values: Values, name: str) -> Constraint:
        constraint = assign(self.model, values)._range(name)
        return Interval() if name in self.plain and not isinstance(constraint, Interval) else constraint

    def _unsearched(self, values: Values) -> Contract:
        """The model with those of one series' values that the search does not move."""
        return assign(self.model, {name: values[name] for name in values if name not in self.searched})

    def _trade(self, trade: Callable[[Values], Values], values: Values) -> Values:
        return values | trade({name: values[name] for name in self.searched if name not in self.plain})

    def _units(self, values: Values) -> Values:
        units = assign(self.model, values)._search_units()
        return {name: unit for name, unit in units.items() if name in self.searched}

    def encode(self, values: Values) -> dict[str, Array]:
        """The coordinates of one series' values, by name."""
        traded = self._trade(self._unsearched(values)._to_search, values)
        traded = traded | {name: traded[name] / unit for name, unit in self._units(values).items()}
        return {name: _encode(self._range(values, name), traded[name]) for name in self.searched}

    def box(self, values: Values, coordinates: dict[str, Array]) -> dict[str, Box]:
        return {name: _box(self._range(values, name), coordinates[name]) for name in self.searched}

    def decode(self, z: Array, base: Values, row: Block) -> Values:
        """One series' values at the coordinates `z`. `base` supplies whatever is not searched."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = dict(zip(self.searched, map(jnp.reshape, jnp.split(z, ends[:-1]), self.shapes), strict=False))
        depth = {name: len(slot.path) for name, slot in slots(self.model).items()}
        traded: Values = {}
        # Innermost first, as the range of a model's parameter may depend on the distribution's.
        for name in sorted(self.searched, key=lambda name: -depth[name]):
            traded[name] = _decode(self._range(base | traded, name), parts[name])
        traded |= {name: traded[name] * unit for name, unit in self._units(base | traded).items()}
        values = base | self._trade(self._unsearched(base)._from_search, traded)
        if self.moments and self.frees_distribution:
            model = assign(self.model, values)
            values |= model._moments(steps_of(model.dist, row))
        return values
