"""A model's law at every step of a series."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.law import Law
from jaxew._models.contract import Contract, State
from jaxew._models.steps import Inputs


def theta_of(law: Law) -> Array:
    return law.theta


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


@eqx.filter_jit
def _read(path: Path, quantity: Callable[..., Any]) -> Any:
    if path._valid.ndim:
        return eqx.filter_vmap(lambda one: _read(one, quantity))(path)
    values = jax.vmap(lambda state, u: quantity(path._model._law(state, u)))(path._states, path._inputs)
    return jax.tree.map(lambda leaf: spoil_unless(path._valid, leaf), values)


def spoil_unless(valid: Array, value: Array) -> Array:
    """NaN for bad input. It is a product, so that the gradient is NaN too rather than a quiet 0."""
    return value * jnp.where(valid, 1.0, jnp.nan)
