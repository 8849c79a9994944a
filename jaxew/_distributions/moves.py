"""What a static effect does to an observation whose law is known without it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._numerics.sets import namespace


class Move(NamedTuple):
    """y is shift + exp(log_factor)·z, or 0 where the step is not open. None stands for no change."""

    shift: Any = None
    log_factor: Any = None
    is_open: Any = None

    @property
    def changes_values(self) -> bool:
        return self.shift is not None or self.log_factor is not None

    def _closed(self, value: Any, otherwise: Any) -> Any:
        return value if self.is_open is None else namespace(value).where(self.is_open, value, otherwise)

    def _scaled(self, value: Any, power: int) -> Any:
        if self.log_factor is None:
            return value
        return value * namespace(self.log_factor).exp(power * self.log_factor)

    def forward(self, z: Any) -> Any:
        y = self._scaled(z, 1)
        return self._closed(y if self.shift is None else y + self.shift, 0.0)

    def back(self, y: Any) -> Any:
        return self._scaled(y if self.shift is None else y - self.shift, -1)

    def variance(self, of_z: Array) -> Array:
        return self._closed(self._scaled(of_z, 2), 0.0)

    def cdf(self, of_z: Array, y: Array) -> Array:
        return of_z if self.is_open is None else self._closed(of_z, jnp.heaviside(y, 1.0))

    def log_density(self, of_z: Array, y: Array, atom: float | None) -> Array:
        """An `atom` has a probability, and so no Jacobian."""
        if self.log_factor is not None:
            of_z -= self.log_factor * (atom is None or y != atom)
        return of_z if self.is_open is None else self._closed(of_z, jnp.where(y == 0, 0.0, -jnp.inf * abs(y)))

    def of_statistic(self, h: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        """The c and A for which h(y) is c + A·h(z), from a few points. They are NaN if there are none."""
        z = jnp.arange(1.0, size + 3)
        before, after = (jax.vmap(h)(points).reshape(-1, size) for points in (z, self.forward(z)))
        matrix = jnp.linalg.solve(before[1:-1] - before[0], after[1:-1] - after[0]).T
        constant = after[0] - matrix @ before[0]
        holds = jnp.allclose(constant + matrix @ before[-1], after[-1], 1e-4, 1e-5 * abs(after).max())
        return jnp.where(holds, constant, jnp.nan), jnp.where(holds, matrix, jnp.nan)
