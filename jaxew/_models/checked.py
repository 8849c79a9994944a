"""A user's model as shared code runs it: its results are checked, and a mistake names its method."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import (
    Values,
    assign,
    check_range,
    replace,
    slots,
    unchecked,
    unset,
    values_of,
)
from jaxew._models import scan
from jaxew._models.abilities import (
    Diagnosed,
    LinearMean,
    MissingAware,
    NonSmooth,
    Widening,
    has_kinks,
    is_multimodal,
    widened,
)
from jaxew._models.model import Model
from jaxew._models.nested import Nested
from jaxew._models.selector import selector_of
from jaxew._models.steps import INPUT_NAMES, Inputs, State, Steps, is_present
from jaxew._options import option
from jaxew.constraints import Constraint


class _Unstated(Distribution):
    """Stands for the distribution of a model that has no `dist`, and makes its own at each step."""

    support = domain = constraints.real

    def log_prob(self, y: Any, theta: Any, n: Any = None) -> Array:
        raise NotImplementedError


class Faults(NamedTuple):
    """The first step at which each method has gone wrong, or infinity."""

    init: Any
    advance: Any
    law: Any
    absorb: Any
    #: What `law` gave at its step.
    theta: Any


def _is_finite(state: State) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state)]))


def _is_in_domain(law: Law) -> Array:
    # A mean on the boundary, such as a rate of 0, has an infinite theta.
    return jnp.all(law.dist.domain.check(law.theta)) | jnp.isinf(law.theta).any()


class Checked(Model, Diagnosed, MissingAware, NonSmooth, Widening):
    """Its states are the model's with every leaf a float, so that all of them can be differentiated."""

    _model: Model

    @classmethod
    def of(cls, model: Model) -> "Checked":
        name = type(model).__name__
        if not isinstance(model.inputs, tuple | list) or not set(model.inputs) <= set(INPUT_NAMES):
            raise TypeError(
                f"{name}.inputs must be a tuple of names such as ('n', 'x'), not {model.inputs!r}"
            )
        dist = getattr(model, "dist", None)
        if dist is None and type(model).support is Model.support:
            raise TypeError(f"{name} must say where y lies: give it the field `dist`, or set `support`")
        if hasattr(model, "dist") and not isinstance(dist, Distribution):
            raise TypeError(f"{name}.dist must be a distribution, such as Poisson(), not {dist!r}")
        if not isinstance(model.support, Constraint):
            raise TypeError(f"{name}.support must be a member of jaxew.constraints, not {model.support!r}")
        for field, held in vars(model).items():
            if selector_of(held) is not None:
                raise TypeError(f"{name}.{field} must be one model, but {held._title} chooses among several")
            parts = jax.tree.leaves(held, lambda part: isinstance(part, eqx.Module))
            if isinstance(held, tuple | list | dict) and any(
                isinstance(part, eqx.Module) and unset(part) for part in parts
            ):
                raise TypeError(
                    f"{name}.{field} is a {type(held).__name__}, inside which nothing is estimated: give "
                    "each of its items a field of its own"
                )
        return unchecked(Expecting if hasattr(model, "expected_state") else cls, _model=model)

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._model.inputs

    @property
    def support(self) -> Constraint:
        return self._model.support

    @property
    def _family(self) -> Distribution:
        return self._model.dist if hasattr(self._model, "dist") else _Unstated()

    @property
    def _parametrisation(self) -> Nested:
        return Nested(self)

    @property
    def _title(self) -> str:
        return self._model._title

    @property
    def _has_kinks(self) -> bool:
        return any(map(has_kinks, self._parametrisation.inner_models))

    @property
    def _is_multimodal(self) -> bool:  # type: ignore[override]
        return any(map(is_multimodal, self._parametrisation.inner_models))

    def _widened(self) -> Self:
        return assign(self, self._parametrisation.inner_values(widened))

    @property
    def _states_support(self) -> bool:
        return type(self._model).support is not Model.support

    @property
    def _support_owner(self) -> str:
        return type(self._model if self._states_support else self._family).__name__

    def _support_given(self, n: Any) -> Constraint:
        if not self._states_support:
            return super()._support_given(n)
        return self.support if n is None else self.support.summed(n)

    def _check_inputs(self, inputs: Inputs) -> None:
        super()._check_inputs(inputs)
        for name in set(self._parametrisation.lacks_input(inputs)) & values_of(self).keys():
            raise ValueError(
                f"{name} is given, so {option(str(slots(self)[name].declaration.needs))} is needed too"
            )

    def _check_shapes(self, event: tuple[int, ...], inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        for name, value in values_of(self).items() if hasattr(self._model, "param_ranges") else ():
            check_range(name, value, self._parametrisation.constraint(name).closure())

    def _name(self, method: str) -> str:
        return f"{type(self._model).__name__}.{method}"

    def _shown(self, u: Inputs) -> Inputs:
        return u._replace(offset=jnp.zeros(())) if u.offset is None and "offset" in self.inputs else u

    def _call(self, method: str, *arguments: Any, u: Inputs) -> Any:
        arguments, u = tuple(self._shown(u) if given is u else given for given in arguments), self._shown(u)
        try:
            return getattr(self._model, method)(*arguments)
        except (TypeError, AttributeError) as error:
            absent = [name for name in self.inputs if getattr(u, name) is None]
            if not absent or "None" not in str(error):
                raise
            raise ValueError(
                f"{self._name(method)} failed, and u.{absent[0]} is None: give {absent[0]}="
            ) from error

    def _arrays(self, method: str, state: State) -> State:
        leaves = jax.tree.leaves(state)
        if state is None or not all(eqx.is_array_like(leaf) for leaf in leaves):
            raise TypeError(f"{self._name(method)} must return the state, a pytree of arrays, not {state!r}")
        return jax.tree.map(jnp.asarray, state) if leaves else jnp.zeros(())

    def _own(self, state: State, u: Inputs) -> State:
        """The state in the types that `init` gave."""
        first = jax.eval_shape(lambda: self._model.init(self._shown(u)))
        if not jax.tree.leaves(first):
            return first
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), state, first)

    def _stepped(self, method: str, state: State, *y: Array, u: Inputs) -> State:
        own = self._own(state, u)
        before, after = self._arrays(method, own), self._arrays(method, self._call(method, own, *y, u, u=u))
        try:
            chex.assert_trees_all_equal_structs(before, after)
            chex.assert_trees_all_equal_shapes(before, after)
        except AssertionError:
            old, new = (jax.tree.map(lambda leaf: list(leaf.shape), tree) for tree in (before, after))
            raise ValueError(
                f"{self._name(method)} must keep the shapes of the state that `init` gives, {old}, but it "
                f"returns {new}"
            ) from None
        for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
            if new.dtype.kind == "f" and old.dtype.kind != "f":
                raise TypeError(
                    f"{self._name(method)} returns floats where `init` gives the type {old.dtype}: start "
                    "from 0.0, not from 0"
                )
        return jax.tree.map(as_float, after)

    def init(self, u: Inputs) -> State:
        return jax.tree.map(as_float, self._arrays("init", self._call("init", u, u=u)))

    def advance(self, state: State, u: Inputs) -> State:
        return self._stepped("advance", state, u=u)

    def absorb(self, state: State, y: Array, u: Inputs) -> State:
        return self._stepped("absorb", state, y, u=u)

    def _absorb_step(self, state: State, step: Steps) -> State:
        # `absorb` may be singular at a missing step's stand-in for y, which must spoil no gradient.
        arrays, rest = eqx.partition((self, state, step.inputs), eqx.is_inexact_array)
        guarded = jax.tree.map(lambda a: jnp.where(step.observed, a, lax.stop_gradient(a)), arrays)
        model, state, u = eqx.combine(guarded, rest)
        return model.absorb(state, step.y, u)

    def _own_law(self, state: State, u: Inputs) -> Law:
        law, name = self._call("law", self._own(state, u), u, u=u), self._name("law")
        if not isinstance(law, Law) or not isinstance(law.dist, Distribution):
            raise TypeError(f"{name} must return jaxew.Law(dist, theta), but it returns {law!r}")
        dist = law.dist
        if unset(dist):
            raise ValueError(f"{name} gives {dist._title} no {unset(dist)[0]}: to estimate it, use self.dist")
        if (dist._has_law, dist._is_normalized) != (self._family._has_law, self._family._is_normalized):
            raise ValueError(f"{name} gives {dist._title}, which must then be the model's `dist`")
        if law.theta.ndim != dist._theta_ndim(law.theta):
            raise ValueError(
                f"{name} must give one theta of {dist._title}, but its theta has the shape {law.theta.shape}"
            )
        if law.n is not None:
            dist._check_takes_n()
        return law

    def law(self, state: State, u: Inputs) -> Law:
        law = self._own_law(state, u)
        # Outside the domain a density's formula may still be finite.
        return replace(law, theta=jnp.where(_is_in_domain(law), law.theta, jnp.nan))

    def _own_guesses(self, y: Array, u: Inputs) -> list[Values]:
        takes_inputs = len(inspect.signature(self._model.guess).parameters) > 1
        found, name = self._call("guess", y, *[u] * takes_inputs, u=u), self._name("guess")
        guesses = [found] if isinstance(found, dict) else found
        if not (isinstance(guesses, list | tuple) and guesses and all(isinstance(g, dict) for g in guesses)):
            raise TypeError(f"{name} must return a dict of starting values, or a list of them, not {found!r}")
        if unknown := {key for guess in guesses for key in guess} - slots(self).keys():
            raise ValueError(f"{name} gives {unknown.pop()!r}, but the parameters are {[*slots(self)]}")
        return list(guesses)

    def _default_start(self, name: str) -> Any:
        constraint, start, *_ = slots(self)[name].declaration
        if start is None and constraint.event_ndim:
            raise ValueError(
                f"the shape of {name} is not known: give it a `start`, or one in {self._name('guess')}"
            )
        return constraint.example(()) if start is None else start

    def guess(self, y: Array, u: Inputs = Inputs()) -> list[Values]:  # noqa: B008
        """The model's own guesses, over those of the models and distributions in it, over each `start`."""
        first = jnp.argmax(is_present(y, y.ndim - 1))
        y, u = jax.tree.map(lambda rows: jnp.roll(rows, -first, axis=0), (y, u))
        parametrisation, given = self._parametrisation, values_of(self)
        layers = [*parametrisation.inner_guesses(y, u), self._own_guesses(y, u)]
        needed = parametrisation.free(u) + parametrisation.plugged_in
        starts = []
        for i in range(max(map(len, layers))):
            start = {name: value for layer in layers for name, value in layer[i % len(layer)].items()}
            start |= {name: self._default_start(name) for name in needed if name not in start}
            unwanted = (*given, *parametrisation.unused(u))
            starts.append({name: as_float(value) for name, value in start.items() if name not in unwanted})
        for name, value in (pair for start in starts for pair in start.items()):
            shapes = parametrisation.allowed_shapes(name, y.shape[1:], u) or [
                starts[0].get(name, value).shape
            ]
            if value.shape not in shapes:
                raise ValueError(
                    f"{self._name('guess')} must give {name} the shape {shapes[0]}, not {value.shape}"
                )
        self._require_use({name: starts[0][name] for name in needed}, starts[0], y[0], u)
        return starts

    def _require_use(self, free: Values, start: Values, y: Array, inputs: Inputs) -> None:
        """Refuse a free parameter that no method reads, which would count as an estimate."""

        def one_step(free: Values) -> Any:
            model, u = assign(self, start | free), jax.tree.map(lambda rows: rows[0], inputs)
            state = model.advance(model.init(u), u)
            return model.law(state, u), model.absorb(state, y, u)

        jaxpr = eqx.filter_make_jaxpr(one_step)(free)[0].jaxpr
        read = {id(v) for v in jaxpr.outvars} | {id(v) for step in jaxpr.eqns for v in step.invars}
        for name, variable in zip(sorted(free), jaxpr.invars, strict=True):
            if id(variable) not in read:
                raise ValueError(f"no method of {self._title} uses {name}: give it a value, or remove it")

    def _faults(self, steps: Steps) -> Faults:
        predicted, time = scan.predicted_states(self, steps), steps.live.cumsum() - 1

        def first(is_right: Callable[..., Array], *rows: Any) -> Array:
            return jnp.where(steps.live & ~jax.vmap(is_right)(*rows), time, jnp.inf).min()

        law = first(lambda state, u: _is_in_domain(self._own_law(state, u)), predicted, steps.inputs)
        state, u = jax.tree.map(lambda rows: rows[jnp.argmax(time == law)], (predicted, steps.inputs))
        return Faults(
            jnp.where(_is_finite(self.init(steps.first_inputs)), jnp.inf, 0),
            first(_is_finite, predicted),
            law,
            first(lambda state, step: _is_finite(scan.after(self, state, step)), predicted, steps),
            self._own_law(state, u).theta,
        )

    def _fault_message(self, faults: Faults) -> str | None:
        for name, value in values_of(self).items():
            if not np.all(self._parametrisation.constraint(name).check(np.asarray(value))):
                return (
                    f"{self._name('guess')} must start {name} at a value that is "
                    f"{self._parametrisation.constraint(name)}, but it gives {np.round(value, 6)}"
                ) + "; y holds NaN, so use jnp.nanmean and the like" * bool(np.isnan(value).any())
        method = min(Faults._fields[:4], key=lambda method: getattr(faults, method))
        if np.isinf(step := getattr(faults, method)):
            return None
        where = "" if method == "init" else f" at step {step + 1:,.0f} from the first observation"
        if method == "law":
            return (
                f"{self._name('law')} gives theta = {faults.theta}{where}, outside its distribution's domain"
            )
        return f"{self._name(method)} gives a state that is not finite{where}"


class Expecting(Checked, LinearMean):
    """That of a model with an `expected_state`."""

    def _expected(self, state: State, u: Inputs) -> State:
        return self._stepped("expected_state", state, u=u)

    @property
    def _is_linear_in_y(self) -> bool:
        return True
