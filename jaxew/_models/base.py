"""The core methods of a model whose parameters are all given: pure functions of one series."""

from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray, Real

from jaxew._distributions.base import as_float
from jaxew._distributions.parameters import require_values, values_of
from jaxew._models import scan
from jaxew._models.arguments import whole_number
from jaxew._models.contract import Contract, State
from jaxew._models.path import Path, TracedPath, spoil_unless
from jaxew._models.steps import Inputs, Steps, prepare

Series = Real[ArrayLike, "time *event"]
PerStep = Real[ArrayLike, "..."] | None


class Model(Contract):
    """How a distribution's parameter moves.

    The methods work under `jit`, `vmap`, `grad` and `hessian`, in the caller's precision. NaN in `y` is a
    missing value. Any other bad value makes the whole result NaN, for that series alone.

    `n` is the number of units that each y sums. `x` holds regressors, `[T]` or `[T, k]`. `anchor` is a centre
    for each step, in place of `center`. A model refuses an input that it has no use for.
    """

    def filter(self, y: Series, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None) -> Path:
        """The law at each step, from the observations up to and including it."""
        return _path(*self._call(y, n, x, anchor), "filter")

    def predict(
        self, y: Series, steps: int = 1, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None
    ) -> Path:
        """The law at each step, from the observations up to `steps` before it."""
        return _path(*self._call(y, n, x, anchor), whole_number("steps", steps))

    def smooth(self, y: Series, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None) -> Path:
        """The law at each step, from all the observations."""
        return _path(*self._call(y, n, x, anchor), "smooth")

    def log_likelihood(
        self, y: Series, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None
    ) -> Float[Array, ""]:
        """The one-step log densities, summed over the observed steps."""
        return _log_likelihood(*self._call(y, n, x, anchor))

    def simulate(
        self, key: PRNGKeyArray, length: int, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None
    ) -> Float[Array, "time ..."]:
        """A series in which each observation is drawn from its one-step law."""
        self.dist._require_law("a simulation")
        inputs = self._inputs(whole_number("length", length), n, x, anchor)
        event = self._event_shape(inputs)
        self._check_shapes(event, inputs)
        return _simulate(self._general()._sized(length, event, {}), jax.random.split(key, length), inputs)

    def _require_values(self, inputs: Inputs) -> None:
        require_values(self, self._unused(inputs))

    def _in_range(self, inputs: Inputs) -> Array:
        """Whether the parameters, which may be traced and so unchecked, are in their ranges."""
        checks = [
            jnp.all(self._range(name).closure().check(value)) for name, value in values_of(self).items()
        ]
        return jnp.all(jnp.array(checks))

    def _event_shape(self, inputs: Inputs) -> tuple[int, ...]:
        """The shape of a simulated observation."""

        def one(key: Array, inputs: Inputs) -> Array:
            u = jax.tree.map(lambda rows: rows[0], inputs)
            return self._law(self._advance(self._init(u), u), u._replace(n=None)).sample(key)

        return jax.eval_shape(one, jax.random.key(0), inputs).shape if self.dist.support.event_ndim else ()

    def _inputs(self, length: int, n: PerStep, x: PerStep, anchor: PerStep) -> Inputs:
        inputs = Inputs(*(None if rows is None else _real(rows) for rows in (n, x, anchor)))
        self._check_inputs(inputs)
        self._require_values(inputs)
        if inputs.x is not None:
            if inputs.x.shape[:1] != (length,) or inputs.x.ndim > 2 or not inputs.x.size:
                raise ValueError(
                    f"x must have the shape [{length}] or [{length}, k], but it has {inputs.x.shape}"
                )
            inputs = inputs._replace(x=inputs.x.reshape(length, -1))
        if inputs.n is not None and inputs.n.shape not in ((), (length,)):
            raise ValueError(f"n must be a number or have the shape ({length},), but it has {inputs.n.shape}")
        if inputs.anchor is not None and inputs.anchor.shape[:1] != (length,):
            raise ValueError(f"anchor must have {length} rows, but its shape is {inputs.anchor.shape}")
        return inputs if n is None else inputs._replace(n=jnp.broadcast_to(inputs.n, (length,)))

    def _call(self, y: Series, n: PerStep, x: PerStep, anchor: PerStep) -> tuple["Model", Array, Inputs]:
        y, ndim = _real(y), self.dist.support.event_ndim
        if not ndim and y.shape[1:] == (1,):
            y = y[:, 0]
        if y.ndim != 1 + ndim or not y.size:
            shape = ", ".join(["T", *"d" * ndim])
            raise ValueError(
                f"y must be one series of shape [{shape}], but it has {y.shape}; use vmap for more"
            )
        inputs = self._inputs(len(y), n, x, anchor)
        self._check_shapes(y.shape[1:], inputs)
        return self._general()._sized(len(y), y.shape[1:], {}), y, inputs


def _real(values: Any) -> Array:
    if jnp.iscomplexobj(values):
        raise ValueError("the data must be real numbers, but they are complex")
    return as_float(values)


def states_for(model: Contract, steps: Steps, kind: str | int) -> State:
    """The states of a path: "filter", "smooth", or how many steps ahead to predict."""
    if (own := model._own_states(steps, kind)) is not None:
        return own
    if isinstance(kind, int):
        return scan.predicted_states(model, steps, kind)
    return scan.filtered_states(model, steps) if kind == "filter" else model._smoothed_states(steps)


def _floats(model: Model) -> Model:
    """The model with parameters in the working precision, whatever they were given in."""
    return jax.tree.map(lambda leaf: as_float(leaf) if eqx.is_inexact_array(leaf) else leaf, model)


def _prepared(model: Model, y: Array, inputs: Inputs) -> tuple[Steps, Array]:
    """The steps, and whether they and the parameters are valid."""
    steps, valid = prepare(model.dist, y, inputs)
    return steps, valid & model._in_range(steps.inputs) & ~(model._needs_positive & (y <= 0).any())


@eqx.filter_jit
def _path(model: Model, y: Array, inputs: Inputs, kind: str | int) -> Path:
    model = _floats(model)
    steps, valid = _prepared(model, y, inputs)
    states = states_for(model, steps, kind)
    chex.assert_tree_shape_prefix(states, (len(y),))
    return TracedPath(model, states, steps.inputs, valid)


@eqx.filter_jit
def _log_likelihood(model: Model, y: Array, inputs: Inputs) -> Array:
    model = _floats(model)
    steps, valid = _prepared(model, y, inputs)
    return spoil_unless(valid, scan.log_likelihood(model, steps))


@eqx.filter_jit
def _simulate(model: Model, keys: Array, inputs: Inputs) -> Array:
    model = _floats(model)
    valid, first = model._in_range(inputs) & (inputs.x is None or jnp.isfinite(inputs.x).all()), jnp.array(0)
    if inputs.n is not None:
        valid, first = valid & jnp.all(model.dist._n_range.check(inputs.n)), jnp.argmax(inputs.n > 0)
    start = model._init(jax.tree.map(lambda rows: rows[first], inputs))

    def one_step(state: State, row: tuple[Array, Array, Inputs]) -> tuple[State, Array]:
        time, key, u = row
        return scan.draw(
            model, jax.tree.map(lambda a, b: jnp.where(time > first, a, b), state, start), key, u
        )

    return spoil_unless(valid, lax.scan(one_step, start, (jnp.arange(len(keys)), keys, inputs))[1])
