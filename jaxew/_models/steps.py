"""A series as the recursions see it: missing values masked, and the inputs filled in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._numerics.sets import namespace
from jaxew.constraints import Constraint

#: A pytree of arrays.
State = Any


class Inputs(NamedTuple):
    """What is known of a step before its observation: one row, or a row for each step."""

    n: Any = None
    x: Any = None
    anchor: Any = None
    #: What a static effect adds to the log of a count's mean, or to a logit.
    offset: Any = None
    #: The step's number, which gives its phase in a season.
    time: Any = None
    #: The time since the row before, in steps.
    dt: Any = None
    #: The step's static effect, if a pass has worked that out for many steps at once.
    effect: Any = None


#: Those that a model may name in its `inputs`.
INPUT_NAMES = Inputs._fields[:-1]
#: Those that a caller gives.
GIVEN_NAMES = ("n", "x", "dt", "anchor")


class Steps(NamedTuple):
    """One step of a series, or all of them with time first."""

    #: Where nothing is observed this holds a harmless value, so that no gradient becomes NaN.
    y: Array
    #: False for a missing value, and for zero exposure.
    observed: Array
    #: False before the series starts: time stands still there, which makes left padding free.
    live: Array
    inputs: Inputs

    @property
    def first_inputs(self) -> Inputs:
        return jax.tree.map(lambda rows: rows[jnp.argmax(self.live)], self.inputs)


def discounted(factor: Any, dt: Any) -> Any:
    """A factor for one step, over `dt` of them. Its slope stays finite at 0."""
    return (
        factor if dt is None else jnp.where(factor == 0, dt == 0, jnp.where(factor == 0, 1.0, factor) ** dt)
    )


def along_time(flags: Any, like: Any) -> Any:
    """Flags for each step, shaped to broadcast against `like`."""
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`where` for pytrees whose leaves begin with the condition's axes, in NumPy or JAX."""
    return jax.tree.map(
        lambda a, b: namespace(condition, a, b).where(along_time(condition, a), a, b), chosen, otherwise
    )


def is_present(y: Any, event_ndim: int) -> Any:
    """Which observations have no NaN, in NumPy or JAX."""
    return (y == y).all(axis=tuple(range(-event_ndim, 0))) if event_ndim else y == y


def masked(support: Constraint, y: Array, inputs: Inputs, live: Array) -> Steps:
    """One step or many, from values that are known to be valid or NaN."""
    observed = live & is_present(y, y.ndim - live.ndim) & (inputs.n is None or inputs.n > 0)
    harmless = support.example(y.shape[live.ndim :])
    return Steps(jnp.where(along_time(observed, y), y, harmless), observed, live, inputs)


def steps_of(model: Any, y: Array, inputs: Inputs) -> Steps:
    """The steps of what `guess` is given, from the first observation on."""
    live = jnp.arange(len(y)) >= jnp.argmax(is_present(y, y.ndim - 1))
    return masked(model._support_given(inputs.n), y, inputs, live)


def _filled(values: Array) -> Array:
    """An unknown input repeats the last known one, or the first if there is none yet."""
    known = ~jnp.isnan(values)
    last_known = lax.cummax(jnp.where(known, jnp.arange(len(values)), -1))
    return values[jnp.where(last_known < 0, jnp.argmax(known), last_known)]


def prepare(model: Any, y: Array, inputs: Inputs) -> tuple[Steps, Array]:
    """Steps from a caller's arrays, and whether their values are all allowed."""
    time, present, n = jnp.arange(len(y)), is_present(y, y.ndim - 1), inputs.n
    support = model._support_given(n)
    y = support.tidy(y)
    observed = present if n is None else present & (n != 0)
    first = jnp.argmax(observed)
    valid = jnp.all(support.check(y) | ~observed) & ~jnp.isinf(y).any()
    if n is not None:
        known = ~jnp.isnan(n)
        valid &= jnp.all(model._family._n_range.check(n) | ~(known | present)) & known.any()
        valid &= jnp.all((y == 0) | ~along_time(present & (n == 0), y))
        inputs = inputs._replace(n=_filled(n))
    if inputs.x is not None:
        valid &= ~jnp.isinf(inputs.x).any() & ~(present & jnp.isnan(inputs.x).any(axis=1)).any()
        inputs = inputs._replace(x=jax.vmap(_filled, 1, 1)(inputs.x))
    if inputs.dt is not None:
        dt = jnp.where(time > first, inputs.dt, 1.0)
        valid &= jnp.all(((dt >= 0) & (dt < jnp.inf)) | (jnp.isnan(dt) & ~present))
        inputs = inputs._replace(dt=_filled(dt))
    if inputs.anchor is not None:
        inputs = inputs._replace(anchor=inputs.anchor[jnp.maximum(time, first)])
    return masked(model._support_given(inputs.n), y, inputs, observed.any() & (time >= first)), valid
