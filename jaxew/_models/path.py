"""A model's law at every step of a series."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew._distributions.base import as_float
from jaxew._distributions.law import Law
from jaxew._models.arguments import probabilities
from jaxew._models.contract import Contract, State
from jaxew._models.steps import Inputs


def theta_of(law: Law) -> Array:
    return law.theta


def quantiles_of(law: Law, q: Array) -> Array:
    return jax.vmap(law.quantile)(q.ravel()).reshape(q.shape)


def shortfalls_of(law: Law, q: Array) -> Array:
    return jax.vmap(law.shortfall)(q.ravel()).reshape(q.shape)


def _levels(q: ArrayLike) -> Array:
    return as_float(q if isinstance(q, jax.core.Tracer) else probabilities(q))


class Path(eqx.Module):
    """What `filter`, `predict` and `smooth` return: arrays with time first, aligned with y.

    Each is computed when it is asked for. A path that comes out of `vmap` has the batch axes in front.
    """

    _model: Contract
    _states: State
    _inputs: Inputs
    _valid: Array

    @property
    def theta(self) -> Array:
        """The distribution's parameter."""
        return _read(self, theta_of)

    @property
    def mean(self) -> Array:
        """E[Y], which includes `n`."""
        return _read(self, Law.mean)

    @property
    def params(self) -> dict[str, Array]:
        """Theta under its familiar names, such as `rate`."""
        return _read(self, Law.params)

    @property
    def mu(self) -> Array:
        """E[h(Y)], which includes `n`."""
        return _read(self, Law.mu)

    @property
    def cov(self) -> Array:
        """The variance of h(Y), which includes `n`."""
        return _read(self, Law.cov)

    def quantile(self, q: ArrayLike) -> Array:
        """Each step's quantiles. Several levels go on the last axis."""
        return _read(self, quantiles_of, _levels(q))

    def shortfall(self, q: ArrayLike) -> Array:
        """Each step's mean below its `q`-quantile. Several levels go on the last axis."""
        return _read(self, shortfalls_of, _levels(q))

    def cdf(self, y: ArrayLike) -> Array:
        """Each step's probability of at most `y`, which is one value or one for each step."""
        return _read(self, Law.cdf, y=self._aligned(y))

    def log_prob(self, y: ArrayLike) -> Array:
        """Each step's log density at `y`, which is one value or one for each step."""
        return _read(self, Law.log_prob, y=self._aligned(y))

    def _aligned(self, y: ArrayLike) -> Array:
        y, leading = as_float(y), jax.tree.leaves(self._states)[0].shape[: self._valid.ndim + 1]
        return jnp.broadcast_to(y, leading + y.shape[y.ndim - self._model.dist.support.event_ndim :])


@eqx.filter_jit
def _read(path: Path, quantity: Callable[..., Any], *shared: Array, y: Array | None = None) -> Any:
    if path._valid.ndim:
        return eqx.filter_vmap(lambda one, y: _read(one, quantity, *shared, y=y))(path, y)
    values = of_each_law(path._model, path._states, path._inputs, quantity, shared, y)
    return jax.tree.map(lambda leaf: spoil_unless(path._valid, leaf), values)


def of_each_law(
    model: Contract,
    states: State,
    inputs: Inputs,
    quantity: Callable[..., Any],
    shared: tuple[Array, ...],
    y: Any,
) -> Any:
    """`quantity(law, *shared)` at each step, with that step's row of `y` last if there is one."""

    def one(state: State, u: Inputs, y: Array | None) -> Any:
        return quantity(model._law(state, u), *shared, *(() if y is None else (y,)))

    return jax.vmap(one)(states, inputs, y)


def spoil_unless(valid: Array, value: Array) -> Array:
    """NaN for bad input. It is a product, so that the gradient is NaN too rather than a quiet 0."""
    return value * jnp.where(valid, 1.0, jnp.nan)
