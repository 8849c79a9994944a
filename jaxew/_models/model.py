"""`Model`: the five methods that a model writes, and the pure functions of one series that follow."""

import abc
from typing import Any, ClassVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray, Real

from jaxew._distributions.base import as_float
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Values, check_ranges, require_values, values_of
from jaxew._models import scan
from jaxew._models.abilities import StaticEffects, least_dt, needs_positive, sized
from jaxew._models.arguments import whole_number
from jaxew._models.parametrisation import Parametrisation
from jaxew._models.path import Path, TracedPath, nan_unless
from jaxew._models.steps import Inputs, State, Steps, is_present, prepare
from jaxew._numerics.programs import filter_jit
from jaxew._numerics.record import Module
from jaxew._options import option
from jaxew.constraints import Constraint, at_least

Series = Real[ArrayLike, "time *event"]
PerStep = Real[ArrayLike, "..."] | None


class Model(Module):
    """How a distribution's parameter moves.

    A subclass declares its parameters with `jaxew.param` and its distribution as the field `dist`, and
    writes `init`, `law` and `absorb`. Each step runs `advance`, `law`, and then `absorb` unless y is missing.
    A state is any pytree of arrays. `u` is the step's row of the inputs: `u.n`, `u.x` and `u.dt`, or None
    for one that was not given; `u.offset`, which is 0 unless the model is inside `Adjusted`; and `u.time`.

    `filter` and the other methods of a whole series work under `jit`, `vmap`, `grad` and `hessian`, in the
    caller's precision. NaN in `y` is a missing value. Any other bad value makes the whole result NaN, for
    that series alone. `n` is the number of units that each y sums. `x` holds regressors, `[T]` or `[T, k]`.
    `anchor` is a centre for each step, in place of `center`. `dt` is the time since the row before, in steps.
    """

    #: The names of the inputs that the model takes. It refuses any other.
    inputs: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        check_ranges(self)

    @abc.abstractmethod
    def init(self, u: Any) -> State:
        """The state before the first step, whose inputs are `u`."""

    def advance(self, state: State, u: Any) -> State:
        """The state one step later, before that step's observation. By default it stays as it is."""
        return state

    @abc.abstractmethod
    def law(self, state: State, u: Any) -> Law:
        """The predictive distribution of the step's observation."""

    @abc.abstractmethod
    def absorb(self, state: State, y: Array, u: Any) -> State:
        """The state after the step's observation."""

    def guess(self, y: Array) -> Values | list[Values]:
        """Starting values by name, over the `start` of each parameter; or a list of such, to try each.

        `y` is the series from its first observation, with NaN for missing values and as padding at its end.
        Write `guess(self, y, u)` to get every step's inputs too.
        """
        return {}

    @property
    def support(self) -> Constraint:
        """Where y lies. By default, the support of `dist`."""
        return self._family.support

    def filter(
        self, y: Series, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None, dt: PerStep = None
    ) -> Path:
        """The distribution at each step, from the observations up to and including it."""
        return _path(*_arguments(self, y, Inputs(n, x, anchor, dt=dt)), "filter")

    def predict(
        self,
        y: Series,
        steps: int = 1,
        *,
        n: PerStep = None,
        x: PerStep = None,
        anchor: PerStep = None,
        dt: PerStep = None,
    ) -> Path:
        """The distribution at each step, from the observations up to `steps` before it."""
        return _path(*_arguments(self, y, Inputs(n, x, anchor, dt=dt)), whole_number("steps", steps))

    def smooth(
        self, y: Series, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None, dt: PerStep = None
    ) -> Path:
        """The distribution at each step, from all the observations."""
        return _path(*_arguments(self, y, Inputs(n, x, anchor, dt=dt)), "smooth")

    def log_likelihood(
        self, y: Series, *, n: PerStep = None, x: PerStep = None, anchor: PerStep = None, dt: PerStep = None
    ) -> Float[Array, ""]:
        """The one-step log densities, summed over the observed steps."""
        return checked_log_likelihood(*_arguments(self, y, Inputs(n, x, anchor, dt=dt)))

    def simulate(
        self,
        key: PRNGKeyArray,
        length: int,
        *,
        n: PerStep = None,
        x: PerStep = None,
        anchor: PerStep = None,
        dt: PerStep = None,
    ) -> Float[Array, "time ..."]:
        """A series in which each observation is drawn from its predictive distribution."""
        model = self._implementation()
        model._family._require_law("a simulation")
        inputs = _checked_inputs(model, whole_number("length", length), Inputs(n, x, anchor, dt=dt))
        _require_values(self, inputs)
        event = _simulated_shape(model, inputs)
        model._check_shapes(event, inputs)
        return _simulate(sized(model, length, event, {}), jax.random.split(key, length), inputs)

    def _implementation(self) -> "Model":
        """The model that shared code runs in this one's place. A user's runs inside checks."""
        from jaxew._models.checked import Checked  # which subclasses this

        return Checked.of(self)

    @property
    def _family(self) -> Any:
        """The distribution that says which data and inputs are valid."""
        return self.dist if hasattr(self, "dist") else self._implementation()._family

    @property
    def _parametrisation(self) -> Parametrisation:
        return Parametrisation(self)

    @property
    def _title(self) -> str:
        return type(self).__name__ + (f"({self.dist._title})" if hasattr(self, "dist") else "")

    @property
    def _breadth(self) -> int:
        """About how many numbers a pass holds for each number of y."""
        return self._family._breadth

    def _support_given(self, n: Any) -> Constraint:
        """Where the sum of n units lies."""
        return self._family._support_given(n)

    @property
    def _support_owner(self) -> str:
        """The name of the class that states the support."""
        return type(self._family).__name__

    def _check_inputs(self, inputs: Inputs) -> None:
        """Refuse inputs that the model has no use for, and the lack of one that it needs."""
        for name, rows in inputs._asdict().items():
            if rows is not None and name not in self.inputs:
                raise ValueError(f"{self._title} has no use for {option(name).rstrip('=')}")
        if inputs.n is not None:
            self._family._check_takes_n()
        if inputs.x is None and self._family._needs_x:
            raise ValueError(f"{self._title} needs regressors: give {option('x')}")

    def _check_shapes(self, event: tuple[int, ...], inputs: Inputs) -> None:
        """Refuse parameters and inputs that do not suit observations of the shape `event`."""
        self._check_inputs(inputs)
        self._family._check_event(event)
        parametrisation = self._parametrisation
        for name, value in values_of(self).items():
            shapes = parametrisation.allowed_shapes(name, event, inputs)
            if shapes and np.shape(value) not in shapes:
                wanted = " or ".join(map(str, dict.fromkeys(shapes)))
                raise ValueError(f"{name} must have the shape {wanted}, but it has {np.shape(value)}")


def _real(values: Any) -> Array:
    if jnp.iscomplexobj(values):
        raise ValueError("the data must be real numbers, but they are complex")
    return as_float(values)


def _checked_inputs(model: Model, length: int, given: Inputs) -> Inputs:
    inputs = Inputs(*(None if rows is None else _real(rows) for rows in given))
    n, x, anchor = inputs.n, inputs.x, inputs.anchor
    model._check_inputs(inputs)
    if x is not None and (x.shape[:1] != (length,) or x.ndim > 2 or not x.size):
        raise ValueError(f"x must have the shape [{length}] or [{length}, k], but it has {x.shape}")
    for name, rows in (("n", n), ("dt", inputs.dt)):
        if rows is not None and rows.shape not in ((), (length,)):
            raise ValueError(
                f"{name} must be a number or have the shape ({length},), but it has {rows.shape}"
            )
    if anchor is not None and anchor.shape[:1] != (length,):
        raise ValueError(f"anchor must have {length} rows, but its shape is {anchor.shape}")
    return Inputs(
        None if n is None else jnp.broadcast_to(n, (length,)),
        None if x is None else x.reshape(length, -1),
        anchor,
        dt=None if inputs.dt is None else jnp.broadcast_to(inputs.dt, (length,)),
    )


def checked_series(model: Model, y: Series, given: Inputs) -> tuple[Model, Array, Inputs]:
    """The implementation `model`, sized for the series, and the caller's arrays in their standard shapes."""
    y, ndim = _real(y), model.support.event_ndim
    if not ndim and y.shape[1:] == (1,):
        y = y[:, 0]
    if y.ndim != 1 + ndim or not y.size:
        shape = ", ".join(["T", *"d" * ndim])
        raise ValueError(f"y must be one series of shape [{shape}], but it has {y.shape}; use vmap for more")
    inputs = _checked_inputs(model, len(y), given)
    model._check_shapes(y.shape[1:], inputs)
    return sized(model, len(y), y.shape[1:], {}), y, inputs


def _require_values(model: Model, inputs: Inputs) -> None:
    require_values(model, model._implementation()._parametrisation.unreported(inputs))


def _arguments(model: Model, y: Series, given: Inputs) -> tuple[Model, Array, Inputs]:
    checked = checked_series(model._implementation(), y, given)
    _require_values(model, given)
    return checked


def _simulated_shape(model: Model, inputs: Inputs) -> tuple[int, ...]:
    def one(key: Array, inputs: Inputs) -> Array:
        u = jax.tree.map(lambda rows: rows[0], settled(model, jnp.ones(1), inputs)[1])
        return model.law(model.advance(model.init(u), u), u._replace(n=None)).sample(key)

    return jax.eval_shape(one, jax.random.key(0), inputs).shape if model.support.event_ndim else ()


def in_working_precision(model: Any) -> Any:
    return jax.tree.map(lambda leaf: as_float(leaf) if eqx.is_inexact_array(leaf) else leaf, model)


def settled(model: Model, y: Array, inputs: Inputs) -> tuple[Array, Inputs]:
    """With the steps numbered from the first observation, if the model takes their times."""
    if "time" in model.inputs:
        time = jnp.arange(len(y), dtype=float) - jnp.argmax(is_present(y, y.ndim - 1))
        inputs = inputs._replace(time=jnp.maximum(time, 0))
    return model._settled(y, inputs) if isinstance(model, StaticEffects) else (y, inputs)


def checked_steps(model: Model, y: Array, inputs: Inputs) -> tuple[Steps, Array]:
    """The steps, and whether they and the parameters are valid."""
    y, inputs = settled(model, y, inputs)
    steps, valid = prepare(model, y, inputs)
    valid &= model._parametrisation.is_feasible(steps.inputs)
    if inputs.dt is not None:
        valid &= ~(steps.inputs.dt < least_dt(model)).any()
    return steps, valid & ~(needs_positive(model) & (y <= 0).any())


@filter_jit
def _path(model: Model, y: Array, inputs: Inputs, kind: str | int) -> Path:
    model = in_working_precision(model)
    steps, valid = checked_steps(model, y, inputs)
    states = scan.path_states(model, steps, kind)
    chex.assert_tree_shape_prefix(states, (len(y),))
    return TracedPath(model, states, steps.inputs, valid)


@filter_jit
def checked_log_likelihood(model: Model, y: Array, inputs: Inputs) -> Array:
    """NaN unless the data and the parameters are valid."""
    model = in_working_precision(model)
    steps, valid = checked_steps(model, y, inputs)
    return nan_unless(valid, scan.log_likelihood(model, steps))


@filter_jit
def _simulate(model: Model, keys: Array, inputs: Inputs) -> Array:
    model, first = in_working_precision(model), jnp.array(0)
    inputs = settled(model, jnp.ones(len(keys)), inputs)[1]
    valid = model._parametrisation.is_feasible(inputs) & (inputs.x is None or jnp.isfinite(inputs.x).all())
    if inputs.n is not None:
        valid, first = valid & jnp.all(model._family._n_range.check(inputs.n)), jnp.argmax(inputs.n > 0)
    if inputs.dt is not None:
        inputs = inputs._replace(dt=jnp.where(jnp.arange(len(keys)) > first, inputs.dt, 1.0))
        valid &= jnp.all(at_least(least_dt(model)).check(inputs.dt))
    start = model.init(jax.tree.map(lambda rows: rows[first], inputs))

    def one_step(state: State, row: tuple[Array, Array, Inputs]) -> tuple[State, Array]:
        time, key, u = row
        return scan.draw(
            model, jax.tree.map(lambda a, b: jnp.where(time > first, a, b), state, start), key, u
        )

    return nan_unless(valid, lax.scan(one_step, start, (jnp.arange(len(keys)), keys, inputs))[1])
