"""A model's free parameters as a vector in a box, and back."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxew import constraints
from jaxew._distributions.parameters import Values, assign, replace, slots, unset, values_of
from jaxew._models import coordinates
from jaxew._models.coordinates import Box
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics.record import Record
from jaxew._numerics.sets import Capped, Constraint, Interval, Vector, namespace

Shape = tuple[int, ...]
#: By parameter, the entry that each of its coordinates alone decides.
Entries = dict[str, dict[int, int]]


class Prior(NamedTuple):
    """Independent normal laws of the coordinates. A spread of 0 holds one, and one of inf frees it."""

    mean: Any
    spread: Any

    @property
    def precision(self) -> Any:
        """It is 0 for a coordinate that is held."""
        return 1 / namespace(self.spread).where(self.spread > 0, self.spread, np.inf) ** 2


class Base(NamedTuple):
    """What one series' search holds fixed."""

    #: The first start, which supplies whatever is neither given nor searched.
    values: Values
    #: What `Parametrisation.data_scales` found there.
    scales: Values
    #: That of its group, if it learns from one.
    prior: Prior | None = None


class Parametrisation(Record):
    """By default each parameter is searched over its declared range. A model's subclass may refine that."""

    #: With None for what is to be estimated.
    model: Any
    #: Parameters found by search, taken from sample moments, and concentrated out of the objective.
    searched: tuple[str, ...] = eqx.field(static=True, default=())
    moments: tuple[str, ...] = eqx.field(static=True, default=())
    concentrated: tuple[str, ...] = eqx.field(static=True, default=())
    #: The shape of each searched parameter's coordinates, once the data have shown it.
    shapes: tuple[Shape, ...] = eqx.field(static=True, default=())
    #: Parameters whose entries must each be a coordinate, so that a profile can hold one still.
    plain: tuple[str, ...] = eqx.field(static=True, default=())
    #: Those that have one value in a group of series, and whether the others are drawn toward the group's.
    shared: tuple[str, ...] = eqx.field(static=True, default=())
    is_pooled: bool = eqx.field(static=True, default=False)
    #: By name, the entries that are given in a parameter that is searched, with NaN for the others.
    pins: Values = eqx.field(default_factory=dict)

    #: The parameters that make the model move. If there are any, the first start is the static fit.
    dynamics: ClassVar[tuple[str, ...]] = ()
    #: The parameters whose meaning depends on the origin that a distribution may find in the data.
    levels: ClassVar[tuple[str, ...]] = ()
    #: The parameters that `to_search` changes.
    traded: ClassVar[tuple[str, ...]] = ()
    #: Whether `units` needs `data_scales`.
    has_units: ClassVar[bool] = False
    #: If there is one, a method that says by series whether estimates must clearly beat the static fit.
    is_fragile: ClassVar[Any] = None
    #: Values that each series has, and that `params` leaves out.
    hidden: ClassVar[tuple[str, ...]] = ()
    #: Values that are found in each series before its starts.
    presets: ClassVar[tuple[str, ...]] = ()

    # What a subclass may refine.

    def constraint(self, name: str) -> Constraint:
        """Where a parameter is searched. This may depend on the distribution's parameters."""
        return slots(self.model)[name].declaration.constraint

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        """The shapes that a parameter may have, of which an estimate has the first. Empty allows any."""
        constraint, start, *_ = slots(self.model)[name].declaration
        return [] if constraint.event_ndim else [np.shape(start)]

    def is_feasible(self, inputs: Inputs) -> Array:
        """Whether the parameters, which may be traced and so unchecked, are in their ranges."""
        inside = [jnp.all(self.constraint(n).closure().check(v)) for n, v in values_of(self.model).items()]
        return jnp.all(jnp.array(inside))

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        """The parameters that play no part, given which inputs are None. They stay None."""
        return ()

    @property
    def idle(self) -> dict[str, Any]:
        """By name, the series that have no use for a parameter. It is searched in a box of no width."""
        return {}

    @property
    def held(self) -> dict[str, Any]:
        """By name, flags [..., entry] for the entries whose coordinates are not searched."""
        return {}

    @property
    def lacking(self) -> dict[str, Any]:
        """Those of the `held` entries that have no estimate. They are 0 in a model, and NaN in `params`."""
        return {}

    @property
    def spreads(self) -> dict[str, Any]:
        """By name, the spread [...] of a prior about 0 on its coordinates, which is inf for most series."""
        return {}

    @property
    def plugged_in(self) -> tuple[str, ...]:
        """The parameters that keep their starting value. They are not searched, but count as estimated."""
        return ()

    @property
    def least_nobs(self) -> Any:
        """The fewest observations that can be fitted, whatever the number of parameters."""
        return 0

    def data_scales(self, steps: Steps) -> Values:
        """Sizes in the data that `units` needs, measured at the first start."""
        return {}

    def units(self, scales: Values) -> Values:
        """What the search divides parameters by, so that it does not depend on the data's units.

        They may depend on those other parameters that are searched as they are.
        """
        return {}

    def to_search(self, values: Values) -> Values:
        """The free parameters, reparametrised as others of the same names and ranges."""
        return values

    def from_search(self, values: Values) -> Values:
        """The inverse of `to_search`."""
        return values

    def presets_in_group(self, learnt: tuple[str, ...]) -> Values:
        """Values that take the place of guesses, where these parameters are `learnt` from a whole group."""
        return {}

    def unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        """Which parameters the data cannot tell, given which of those in use are on a bound."""
        return {}

    def charts(self, values: Values) -> list[tuple[Self, Entries]]:
        """For profile likelihoods: variants in which holding a coordinate holds an entry of a parameter."""
        traded = tuple(name for name in self.searched if name in self.traded)
        return [
            (replace(self, plain=names), {n: dict(enumerate(range(values[n][0].size))) for n in names})
            for names in (traded, tuple(name for name in self.searched if name not in traded))
        ]

    # What follows from those.

    def at(self, values: Values) -> Self:
        """With these values in the model."""
        return replace(self, model=assign(self.model, values))

    @property
    def still(self) -> dict[str, Any]:
        """`held`, with the entries that are given, and those that follow from others."""
        held = self.held
        given = {
            name: (pin == pin) | self.constraint(name)._tied(pin != pin) for name, pin in self.pins.items()
        }
        return held | {name: flags | held.get(name, False) for name, flags in given.items()}

    def _entry_axes(self, name: str) -> tuple[int, ...]:
        return tuple(range(-self.pins[name].ndim if name in self.pins else -1, 0))

    def pinned(self, values: Values, *, is_guess: bool = False) -> Values:
        """One series' values, with the entries that are given. They are NaN if that is out of range."""
        for name in self.pins.keys() & values.keys():
            if (pin := self.pins[name]).shape != jnp.shape(values[name]):
                raise ValueError(
                    f"{name} must have the shape {jnp.shape(values[name])}, but it has {pin.shape}"
                )
            free, allowed, found = jnp.isnan(pin), self.at(values).constraint(name), values[name]
            if allowed.event_ndim and not isinstance(allowed, Vector):
                found = coordinates.nearest_with(allowed, found, pin) if is_guess else found
                found = allowed._completed(jnp.where(free, found, pin), free)
                found += jnp.where(allowed.check(jax.lax.stop_gradient(found)), 0.0, jnp.nan)
            else:
                found = jnp.where(free, found, pin)
            values = values | {name: found}
        return values

    def free(self, inputs: Inputs) -> tuple[str, ...]:
        """The parameters that need a value and have none."""
        return tuple(name for name in unset(self.model) if name not in self.unused(inputs) + self.plugged_in)

    def unreported(self, inputs: Inputs) -> tuple[str, ...]:
        """The parameters that the caller's own model has no need of."""
        return (*self.unused(inputs), *(name for name, idle in self.idle.items() if np.all(idle)))

    @property
    def estimated(self) -> tuple[str, ...]:
        """In the order of their declaration."""
        names = self.searched + self.moments + self.concentrated
        return tuple(name for name in slots(self.model) if name in names)

    def count(self, values: Values, leading: int = 1) -> Any:
        """How many numbers are estimated, from values with `leading` axes of series."""
        bound = self.at(values)
        idle, held, names = bound.idle, bound.still, self.estimated + self.plugged_in
        return sum(
            (Interval() if name in self.pins else bound.constraint(name)).free_count(
                values[name].shape[leading:]
            )
            * ~idle.get(name, np.False_)
            for name in names
        ) - sum(held[name].sum(axis=self._entry_axes(name)) for name in names if name in held)

    @property
    def frees_distribution(self) -> bool:
        """Whether h and the density's constant can change during the search."""
        return bool(unset(self.model._family))

    @property
    def owners(self) -> np.ndarray:
        """The name of the parameter that each coordinate belongs to."""
        return np.repeat(np.array(self.searched, str), [math.prod(shape) for shape in self.shapes])

    @property
    def learnt(self) -> tuple[str, ...]:
        """The parameters that a series learns from its group."""
        return self.searched if self.is_pooled else self.shared

    def by_name(self, z: Array) -> dict[str, Array]:
        """Coordinates [..., all] as those of each parameter."""
        parts = jnp.split(z, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=-1)
        return {
            n: p.reshape(z.shape[:-1] + s) for n, p, s in zip(self.searched, parts, self.shapes, strict=False)
        }

    def prior(self, base: Base) -> Prior | None:
        """For a row of each series: its group's, and where that leaves a coordinate free, its own."""
        if not (own := self.at(base.values).spreads):
            return base.prior
        spread = jnp.stack(
            [own.get(name, np.inf + next(iter(own.values()))) for name in self.owners], axis=-1
        )
        if base.prior is None:
            return Prior(jnp.zeros_like(spread), spread)
        is_free = base.prior.spread == np.inf
        return Prior(jnp.where(is_free, 0.0, base.prior.mean), jnp.where(is_free, spread, base.prior.spread))

    def check_shared(self, values: Values, z: dict[str, Array]) -> None:
        """Refuse to share coordinates that would give each series another value."""
        own = {name: values[name] for name in self.searched if name not in self.shared}

        def decoded(name: str, own: Values) -> Array:
            return coordinates.decode(self.at(values | own)._range(name), z[name])

        for name in self.shared:
            jaxpr = jax.make_jaxpr(partial(decoded, name))(own).jaxpr
            for other, is_read in zip(sorted(own), dce_jaxpr(jaxpr, [True])[1], strict=True):
                if is_read:
                    raise ValueError(f"the range of {name} depends on {other}, so that must be shared too")

    def _range(self, name: str) -> Constraint:
        constraint = self.constraint(name)
        if name in self.shared and name not in self.traded and isinstance(constraint, Capped):
            return constraints.nonnegative  # the cap is in units that differ by series
        by_entry = name in self.plain or (name in self.pins and not isinstance(constraint, Vector))
        return Interval() if by_entry and not isinstance(constraint, Interval) else constraint

    def _traded(self, values: Values, known: Values, *, to_search: bool) -> Values:
        """The shared parameters are traded among themselves, and then count as given for the others."""
        known = {name: known[name] for name in known if name not in self.searched}
        for names in filter(None, (self.shared, tuple(n for n in self.searched if n not in self.shared))):
            bound, own = self.at(known), {name: values[name] for name in names if name not in self.plain}
            changed = values | (bound.to_search if to_search else bound.from_search)(own)
            known, values = (
                known | {name: (values if to_search else changed)[name] for name in names},
                changed,
            )
        return values

    def _own_units(self, scales: Values) -> Values:
        return {name: unit for name, unit in self.units(scales).items() if name not in self.shared}

    def encode(self, values: Values, scales: Values) -> dict[str, Array]:
        """The coordinates of one series' values, by name."""
        bound, traded = self.at(values), self._traded(values, values, to_search=True)
        traded = traded | {
            name: traded[name] / unit for name, unit in bound._own_units(scales).items() if name in traded
        }
        z = {name: coordinates.encode(bound._range(name), traded[name]) for name in self.searched}
        # A given entry may lie beyond what is searched.
        return z | {
            name: jnp.where(jnp.isnan(self.pins[name]), z[name], 0.0) for name in self.pins.keys() & z
        }

    def box(self, values: Values, z: dict[str, Array]) -> dict[str, Box]:
        """The bounds of a search that starts from `values`, whose coordinates are `z`."""
        bound = self.at(values)
        boxes = {name: coordinates.bounds(bound._range(name), z[name]) for name in self.searched}
        still = bound.idle | bound.still
        return {name: box.holding(still.get(name, False), z[name]) for name, box in boxes.items()}

    def decode(self, z: Array, base: Base) -> Values:
        """One series' values at the coordinates `z`."""
        parts = self.by_name(z)
        depth = {name: len(slot.path) for name, slot in slots(self.model).items()}
        traded: Values = {}
        # Innermost first, as the range of a model's parameter may depend on the distribution's.
        for name in sorted(self.searched, key=lambda name: -depth[name]):
            traded[name] = coordinates.decode(self.at(base.values | traded)._range(name), parts[name])
        units = self.at(base.values | traded)._own_units(base.scales)
        traded |= {name: traded[name] * unit for name, unit in units.items() if name in traded}
        return self.pinned(base.values | self._traded(traded, base.values, to_search=False))
