"""Families for directions."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._numerics import sampling
from jaxew._numerics.special import log_bessel_i0


class VonMises(ExponentialFamily):
    """An angle in radians, with a moving `direction` and `concentration`; h is (sin y, cos y).

    Its `mean` is the mean direction, in [0, 2π).
    """

    support = constraints.circle
    domain = constraints.vector(constraints.real, constraints.real)

    def h(self, y: Array) -> Array:
        return jnp.stack([jnp.sin(y), jnp.cos(y)], axis=-1)

    def psi(self, theta: Array) -> Array:
        return log_bessel_i0((theta**2).sum(axis=-1))

    def log_base(self, y: Array) -> Array:
        return jnp.full(jnp.shape(y), -jnp.log(2 * jnp.pi))

    def mean(self, theta: ArrayLike) -> Array:
        theta = as_float(theta)
        return jnp.arctan2(theta[..., 0], theta[..., 1]) % (2 * jnp.pi)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"direction": self.mean(theta), "concentration": jnp.linalg.norm(as_float(theta), axis=-1)}

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        named = self.params(theta)
        return (named["direction"] + sampling.von_mises(key, named["concentration"])) % (2 * jnp.pi)

    def _newton_start(self, mu: Array) -> Array:
        # Banerjee and others' (2005) approximation. No theta has a mu of length 1, within rounding.
        gap = 1 - (mu**2).sum()
        return mu * (1 + gap) / jnp.where(gap > 8 * jnp.finfo(float).eps, gap, jnp.nan)
