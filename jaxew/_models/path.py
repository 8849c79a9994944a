"""A model's distribution at every step of a series."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import as_float
from jaxew._distributions.law import Law
from jaxew._models.arguments import probabilities
from jaxew._models.steps import Inputs, State
from jaxew._numerics.programs import filter_jit


def theta_of(law: Law) -> Array:
    return law.theta if law._shown is None else law._shown


def quantiles_of(law: Law, q: Array) -> Array:
    return jax.vmap(law.quantile)(q.ravel()).reshape(q.shape)


def shortfalls_of(law: Law, q: Array) -> Array:
    return jax.vmap(law.shortfall)(q.ravel()).reshape(q.shape)


class Path(abc.ABC):
    """What `filter`, `predict` and `smooth` return: arrays with time first, aligned with y.

    Each is computed when it is asked for. A model's path gives JAX arrays. A fit's gives NumPy arrays, and
    also has `to_frame` and `plot`. The axes of a batch come before time.
    """

    @property
    def theta(self) -> Any:
        """The distribution's parameter."""
        return self._each(theta_of)

    @property
    def mean(self) -> Any:
        """E[Y], which includes `n`."""
        return self._each(Law.mean)

    @property
    def params(self) -> dict[str, Any]:
        """Theta under its familiar names, such as `rate`."""
        return self._each(Law.params)

    @property
    def mu(self) -> Any:
        """E[h(Y)], which includes `n`."""
        return self._each(Law.mu)

    @property
    def cov(self) -> Any:
        """The variance of h(Y), which includes `n`."""
        return self._each(Law.cov)

    def quantile(self, q: Any) -> Any:
        """Each step's quantiles. Several levels go on the last axis."""
        return self._each(quantiles_of, _levels(q))

    def shortfall(self, q: Any) -> Any:
        """Each step's mean below its `q`-quantile. Several levels go on the last axis."""
        return self._each(shortfalls_of, _levels(q))

    def cdf(self, y: Any) -> Any:
        """Each step's probability of at most `y`, which is one value or one for each step."""
        return self._each(Law.cdf, y=self._aligned(y))

    def log_prob(self, y: Any) -> Any:
        """Each step's log density at `y`, which is one value or one for each step."""
        return self._each(Law.log_prob, y=self._aligned(y))

    @abc.abstractmethod
    def _each(self, quantity: Callable[..., Any], *shared: Any, y: Any = None) -> Any:
        """`quantity(law, *shared)` at each step, with that step's row of `y` last if there is one."""

    @abc.abstractmethod
    def _aligned(self, y: Any) -> Any:
        """The caller's values, with a row for each step."""


def _levels(q: Any) -> Any:
    return q if isinstance(q, jax.core.Tracer) else probabilities(q)


class TracedPath(eqx.Module, Path):
    """A path as a pytree, which can pass through `jit`, `vmap` and `grad`."""

    _model: Any
    _states: State
    _inputs: Inputs
    _valid: Array

    def _each(self, quantity: Callable[..., Any], *shared: Any, y: Any = None) -> Any:
        return _read(self, quantity, *shared, y=y)

    def _aligned(self, y: Any) -> Array:
        y, leading = as_float(y), jax.tree.leaves(self._states)[0].shape[: self._valid.ndim + 1]
        return jnp.broadcast_to(y, leading + y.shape[y.ndim - self._model.support.event_ndim :])


@filter_jit
def _read(path: TracedPath, quantity: Callable[..., Any], *shared: Array, y: Array | None = None) -> Any:
    if path._valid.ndim:
        return eqx.filter_vmap(lambda one, y: _read(one, quantity, *shared, y=y))(path, y)
    values = of_each_law(path._model, path._states, path._inputs, quantity, shared, y)
    return jax.tree.map(lambda leaf: nan_unless(path._valid, leaf), values)


def of_law(
    model: Any, state: State, u: Inputs, y: Any = None, *, quantity: Callable[..., Any], shared: Any
) -> Any:
    law = model.law(state, u)
    return law._where_known(quantity(law, *shared, *(() if y is None else (y,))))


def of_each_law(
    model: Any, states: State, inputs: Inputs, quantity: Callable[..., Any], shared: Any, y: Any
) -> Any:
    return jax.vmap(partial(of_law, model, quantity=quantity, shared=shared))(states, inputs, y)


def nan_unless(valid: Array, value: Array) -> Array:
    """NaN for bad input. It is a product, so that the gradient is NaN too rather than a quiet 0."""
    return value * jnp.where(valid, 1.0, jnp.nan)
