"""Families for directions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.builtin import BuiltIn, Natural
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._numerics import newton, sampling
from jaxew._numerics.family_sets import Ball, Sphere
from jaxew._numerics.linalg import total
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log_sphere_mean


class _Directional(BuiltIn, ExponentialFamily):
    """h is a unit vector. In the plane, case 10 of Donker van Heel and Shephard (2025), section 4.1."""

    mean_domain = Ball()

    def psi(self, theta: Array) -> Array:
        return log_sphere_mean(theta.shape[-1], total(theta**2))

    def _minimize(self, objective: Callable[[Array], Array], mu: Array) -> Array:
        # ψ depends on the length of theta alone, so theta is a multiple of mu, and only that is sought.
        square, slope = total(mu**2), jax.grad(partial(log_sphere_mean, len(mu)))

        def residual(parts: newton.Parts) -> newton.Parts:
            return (2 * parts[0] * slope(parts[0] ** 2 * square) - 1,)

        # Banerjee and others' (2005) approximation. No theta has a mu of length 1, within rounding.
        gap = jnp.where(1 - square > 8 * floats().eps, 1 - square, jnp.nan)
        return mu * newton.reciprocal_root(residual, (len(mu) - square) / gap)


class VonMises(_Directional):
    """An angle in radians, with a moving `direction` and `concentration`; h is (sin y, cos y).

    Its `mean` is the mean direction, in [0, 2π).
    """

    support = constraints.circle
    domain = constraints.vector(constraints.real, constraints.real)

    def h(self, y: Array) -> Array:
        return jnp.stack([jnp.sin(y), jnp.cos(y)], axis=-1)

    def log_base(self, y: Array) -> Array:
        return jnp.full(jnp.shape(y), -jnp.log(2 * jnp.pi))

    def mean(self, theta: ArrayLike) -> Array:
        theta = as_float(theta)
        return jnp.arctan2(theta[..., 0], theta[..., 1]) % (2 * jnp.pi)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"direction": self.mean(theta), "concentration": jnp.linalg.norm(as_float(theta), axis=-1)}

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        named = self.params(theta)
        return (named["direction"] + sampling.von_mises(key, named["concentration"])) % (2 * jnp.pi)


class VonMisesFisher(Natural, _Directional):
    """A unit vector, with a moving `direction` and `concentration`, whose product is theta.

    The density is with respect to area on the sphere. The `mean` is shorter than 1.
    """

    support = Sphere()
    domain = constraints.vector(constraints.real)

    def log_base(self, y: Array) -> Array:
        half = y.shape[-1] / 2
        return jnp.full(y.shape[:-1], math.lgamma(half) - math.log(2) - half * math.log(math.pi))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        theta = as_float(theta)
        length = jnp.linalg.norm(theta, axis=-1)
        return {"direction": theta / length[..., None], "concentration": length}

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return sampling.von_mises_fisher(key, theta)
