"""Where each series' search starts, and whether there is anything to search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxew._distributions.base import units
from jaxew._distributions.parameters import Values, assign, replace
from jaxew._estimation.blocks import Slab, joined
from jaxew._estimation.compiling import kernel
from jaxew._estimation.objective import Objective
from jaxew._estimation.panel import Block
from jaxew._estimation.status import CODE, Status
from jaxew._models import origin
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base, Parametrisation, Prior
from jaxew._models.steps import Steps, along_time, select
from jaxew._numerics.sets import namespace


class Starts(NamedTuple):
    base: Base
    #: Coordinates by name, with an axis of starts after that of series, and their bounds.
    z: dict[str, Any]
    box: dict[str, Box]
    #: `converged`, unless the series is too short or degenerate.
    status: Any
    #: The first observation per unit of n, and whether all the others equal it.
    level: Any
    is_constant: Any
    #: False if the first start is on the boundary of what its distribution allows.
    in_range: Any
    #: For each sample moment, whether it was on a boundary, and so is just inside that in `base`.
    moved_inside: dict[str, Any]

    def as_vectors(self, objective: Objective) -> tuple[Objective, Any, Box]:
        """The objective with its shapes known, the starts [series, start, coordinate], and their box."""
        names = objective.parametrisation.searched
        box = Box(*(joined(parts, 1) for parts in zip(*(self.box[name] for name in names), strict=True)))
        z = joined([self.z[name] for name in names], 2)
        shaped = objective.shaped({name: own.low for name, own in self.box.items()})
        return shaped, namespace(z).clip(z, box.low[:, None], box.high[:, None]), box


def least_nobs(parametrisation: Parametrisation, values: Values, leading: int = 1) -> Any:
    """With fewer observations than this, a series is too short."""
    bound = parametrisation.at(values)
    if parametrisation.learnt:
        if not (
            own := tuple(name for name in parametrisation.searched if name not in parametrisation.learnt)
        ):
            return 1
        parametrisation = replace(parametrisation, searched=own)
    # A sample moment is no search: a d × d covariance needs only more than d rows.
    count = replace(parametrisation, moments=()).count(values, leading)
    sizes = [max(values[name].shape[leading:], default=1) + 1 for name in parametrisation.moments]
    xp = namespace(count, bound.least_nobs)
    return xp.maximum(xp.maximum(count + 2, bound.least_nobs), max(sizes, default=0))


def _in_group(parametrisation: Parametrisation, first: Starts, prior: Prior, steps: Steps) -> Starts:
    """One series' starts, with the shared values. If pooled, they are its guess and its group's mean."""
    names, (values, scales, _) = parametrisation.searched, first.base
    own = replace(parametrisation, shapes=tuple(first.z[name].shape[1:] for name in names))
    z, is_shared = joined([first.z[name] for name in names], 1), prior.spread == 0
    guess = jnp.where(jnp.isfinite(z[0]), z[0], prior.mean)
    own.check_shared(values, own.by_name(guess))
    box = own.box(values, own.by_name(guess))
    is_held = joined([box[name].low == box[name].high for name in names], 0)
    is_usual: Any = np.zeros(len(guess), bool)
    if own.is_pooled:
        # Equal values would draw a continuous distribution's scale to 0, so only their location is their own.
        is_tied = first.is_constant & (steps.observed.sum() > 1) & (not own.model.support.discrete)
        is_usual = is_tied & ~is_shared & ~joined([box[name].linear for name in names], 0)
        is_unknown = is_shared | np.isin(own.owners, own.dynamics) | first.is_constant
        z = jnp.where(is_held, guess, jnp.stack([jnp.where(is_unknown, prior.mean, guess), prior.mean]))
    else:
        z = jnp.where(is_shared, jnp.where(is_held, guess, prior.mean), z)
    decoded = own.decode(z[0], first.base)
    values = values | {name: decoded[name] for name in own.learnt}
    if own.learnt == names:
        scales = select(first.is_constant, own.at(values).data_scales(steps), scales)
        first = first._replace(status=CODE[Status.converged], is_constant=False, in_range=True)
    box, by_name = own.box(values, own.by_name(z[0])), own.by_name(z)
    is_still = own.by_name(jnp.asarray(is_shared | is_usual))
    box = {name: box[name].holding(is_still[name], by_name[name][0]) for name in names}
    prior = prior._replace(spread=jnp.where(is_held | is_usual, jnp.inf, prior.spread))
    return first._replace(base=Base(values, scales, prior), z=by_name, box=box)


@kernel
def starts(parametrisation: Parametrisation, presets: Values, prior: Prior | None, block: Block) -> Starts:
    """`presets` are values, a row a series, that are neither given nor estimated."""

    def one(presets: Values, prior: Prior | None, row: Block) -> Starts:
        steps = row.steps(parametrisation.model)
        y = jnp.where(along_time(steps.observed, steps.y), steps.y, jnp.nan)
        pinned = parametrisation.pins.keys() & set(parametrisation.levels)
        presets = presets | origin.zeros(parametrisation.model, pinned, y.shape[1:])
        guesses = [presets | guess for guess in assign(parametrisation.model, presets).guess(y, steps.inputs)]
        guesses = [parametrisation.pinned(guess, is_guess=True) for guess in guesses]
        first, values = parametrisation.at(guesses[0]), dict(guesses[0])
        scales = first.data_scales(steps)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *guesses)
        z = jax.vmap(parametrisation.encode, (0, None))(stacked, scales)
        box = parametrisation.box(values, {name: own[0] for name, own in z.items()})

        per_unit = steps.y / along_time(units(steps.inputs.n), steps.y)
        level = per_unit[jnp.argmax(steps.observed)]
        is_constant = jnp.all((per_unit == level) | ~along_time(steps.observed, per_unit))
        is_short = steps.observed.sum() < least_nobs(parametrisation, values, 0)
        status = jnp.where(is_constant, CODE[Status.degenerate], CODE[Status.converged])
        status = jnp.where(is_short, CODE[Status.too_short], status)

        inside = {name: jnp.all(first.constraint(name).check(value)) for name, value in values.items()}
        moved = {}
        for name in parametrisation.moments:
            nearest = first.constraint(name).within_limits(values[name])
            moved[name] = ~is_constant & ~inside[name] & jnp.all(first.constraint(name).check(nearest))
            values[name] = jnp.where(moved[name], nearest, values[name])
        in_range = jnp.all(jnp.array([*inside.values()]))
        found = Starts(Base(values, scales), z, box, status, level, is_constant, in_range, moved)
        return found if prior is None else _in_group(parametrisation, found, prior, steps)

    return jax.vmap(one)(presets, prior, block)


def of_slab(
    slab: Slab, parametrisation: Parametrisation, presets: Values, prior: Prior | None, block: Block
) -> Starts:
    first = slab.map(starts, parametrisation, presets, prior, block)
    values = origin.lean(parametrisation.model, first.base.values)
    return first._replace(base=first.base._replace(values=values))


@kernel
def _encoded(parametrisation: Parametrisation, values: Values, scales: Any) -> Values:
    return jax.vmap(parametrisation.encode)(values, scales)


def with_start(slab: Slab, parametrisation: Parametrisation, first: Starts, values: Values) -> Starts:
    """With one more start, at some earlier estimates. The last guess stands in for what they lack."""
    guessed = first.base.values
    known = {n: values[n] for n in parametrisation.searched if np.shape(values.get(n, 0)) == guessed[n].shape}
    earlier = slab.map(_encoded, parametrisation, guessed | known, first.base.scales)

    def appended(z: Any, more: Any) -> Any:
        xp = namespace(z, more)
        return xp.concatenate([z, xp.where(xp.isfinite(more), more, z[:, -1])[:, None]], axis=1)

    return first._replace(z={name: appended(z, earlier[name]) for name, z in first.z.items()})
