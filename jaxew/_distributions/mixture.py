"""A mixture of Gaussians: the one-step predictive distribution of a combination of models."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp, ndtr, ndtri
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.builtin import ClosedForm
from jaxew._numerics import roots


class _Mixture(NamedTuple):
    """Components are on the last axis."""

    weights: Array
    means: Array
    sds: Array

    @classmethod
    def of(cls, theta: ArrayLike) -> "_Mixture":
        weights, means, sds = jnp.moveaxis(as_float(theta), -2, 0)
        # A component without weight is ignored, even if it has overflowed.
        return cls(weights, jnp.where(weights == 0, 0.0, means), jnp.where(weights == 0, 1.0, sds))

    def mean(self) -> Array:
        return (self.weights * self.means).sum(axis=-1)

    def variance(self) -> Array:
        return (self.weights * (self.sds**2 + (self.means - self.mean()[..., None]) ** 2)).sum(axis=-1)

    def sd(self) -> Array:
        return jnp.sqrt(self.variance())

    def cdf(self, y: Array) -> Array:
        return self.weights @ ndtr((y - self.means) / self.sds)

    def quantile(self, q: Array) -> Array:
        centre, sd, side = self.mean(), self.sd(), jnp.where(q < 0.5, 1.0, -1.0)

        def gap(z: Array) -> tuple[Array, Array]:
            standard = (centre - self.means + sd * z) / self.sds
            tail, slope = self.weights @ ndtr(side * standard), self.weights @ (norm.pdf(standard) / self.sds)
            return side * jnp.log(tail / jnp.minimum(q, 1 - q)), sd * slope / tail

        return centre + sd * roots.find_root(gap, ndtri(q), 1.0)

    def shortfall(self, q: Array) -> Array:
        y = self.quantile(q)
        standard = (y - self.means) / self.sds
        return y - self.weights @ (self.sds * (standard * ndtr(standard) + norm.pdf(standard))) / q


class GaussianMixture(ClosedForm):
    """Theta has three rows: the components' weights, means and standard deviations."""

    support = constraints.real
    domain = constraints.real

    def _theta_ndim(self, theta: Array) -> int:
        return 2

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        weights, means, sds = _Mixture.of(theta)
        standard = (as_float(y)[..., None] - means) / sds
        return logsumexp(norm.logpdf(standard) - jnp.log(sds), axis=-1, b=weights)

    def mean(self, theta: ArrayLike) -> Array:
        return _Mixture.of(theta).mean()

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mean(theta), "scale": _Mixture.of(theta).sd()}

    def _univariate(self, theta: Array, n: Array | None) -> _Mixture:
        return _Mixture.of(theta)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        (weights, means, sds), (first, second) = _Mixture.of(theta), jax.random.split(key)
        chosen = jax.random.categorical(first, jnp.log(weights))[..., None]
        return jnp.take_along_axis(means + sds * jax.random.normal(second, chosen.shape), chosen, -1)[..., 0]
