"""Moving quantiles, which minimise a loss and have no predictive distribution."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float


def check_loss(residual: Array, q: Any) -> Array:
    """The pinball loss, (6) of Luxenberg and Boyd (2024). At 0 its slope is the one from below."""
    return jnp.where(residual > 0, q, q - 1) * residual


def _levels(q: Any) -> tuple[float, ...]:
    levels = np.atleast_1d(q)
    is_sound = levels.dtype.kind == "f" and levels.ndim == 1 and len(levels)
    if not (is_sound and (np.diff(np.r_[0, levels, 1]) > 0).all()):
        raise ValueError(f"q must be increasing levels strictly between 0 and 1, but it is {q!r}")
    return tuple(levels.tolist())


class Quantiles(Distribution):
    """The quantiles of y at the increasing levels `q`, which are theta. It is for `ProPar` and `GAS`.

    `log_prob` is minus the summed check loss. That is no density, so there are no forecasts or errors.
    """

    q: tuple[float, ...] = eqx.field(static=True, converter=_levels)
    support = constraints.real
    domain = constraints.vector(constraints.real)
    _has_law = False

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """Minus the check loss, summed over the last axis of `theta`."""
        return -check_loss(as_float(y)[..., None] - as_float(theta), jnp.array(self.q)).sum(axis=-1)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"quantile": as_float(theta)}

    def _labels(self, components: Any, regressors: Any) -> Any:
        return [f"{level:g}" for level in self.q]

    def _state_shape(self, event: tuple[int, ...], x: Any) -> tuple[int, ...]:
        return (len(self.q),)

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array:
        return jnp.nanquantile(jnp.where(observed, y, jnp.nan), jnp.array(self.q))
