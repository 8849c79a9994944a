"""Families for proportions."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._numerics import laws, sampling
from jaxew._numerics.special import log_gamma


class Dirichlet(ExponentialFamily):
    """Shares that sum to 1, with a moving `concentration`, which is theta; h is log y."""

    support = constraints.simplex
    domain = constraints.vector(constraints.positive)

    def h(self, y: Array) -> Array:
        return jnp.log(y)

    def psi(self, theta: Array) -> Array:
        return log_gamma(theta).sum(axis=-1) - log_gamma(theta.sum(axis=-1))

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y).sum(axis=-1)

    def mean(self, theta: ArrayLike) -> Array:
        theta = as_float(theta)
        return theta / theta.sum(axis=-1, keepdims=True)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"concentration": as_float(theta)}

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        # A share that rounded to 0 would have h = −inf.
        shares = jax.nn.softmax(sampling.log_gamma_variate(key, as_float(theta)))
        return jnp.maximum(shares, jnp.finfo(float).tiny)

    def _newton_start(self, mu: Array) -> Array:
        # From digamma(x) ≈ log(x − ½). No theta has a mu whose exponentials sum to 1, within rounding.
        shares = jnp.exp(mu)
        gap = 1 - shares.sum()
        gap = jnp.where(gap > 8 * jnp.finfo(float).eps, gap, jnp.nan)
        return 0.5 + shares * (len(mu) - 1) / (2 * gap)


class Beta(ExponentialFamily):
    """A proportion strictly between 0 and 1, with moving shapes `a` and `b`, which are theta."""

    support = constraints.interval(0.0, 1.0, closed=False)
    domain = constraints.vector(constraints.positive, constraints.positive)

    def h(self, y: Array) -> Array:
        return jnp.stack([jnp.log(y), jnp.log1p(-y)], axis=-1)

    def psi(self, theta: Array) -> Array:
        return Dirichlet().psi(theta)

    def log_base(self, y: Array) -> Array:
        return -self.h(y).sum(axis=-1)

    def mean(self, theta: ArrayLike) -> Array:
        return Dirichlet().mean(theta)[..., 0]

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        theta = as_float(theta)
        return {"a": theta[..., 0], "b": theta[..., 1]}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        return laws.Beta(theta[0], theta[1])

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        return jnp.minimum(Dirichlet().sample(key, theta)[..., 0], 1 - jnp.finfo(float).epsneg)

    def _newton_start(self, mu: Array) -> Array:
        return Dirichlet()._newton_start(mu)
