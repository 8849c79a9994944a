"""The law of one observation: a distribution at one value of theta."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import Distribution, units, with_n
from jaxew._distributions.exponential_family import ExponentialFamily


class Law(eqx.Module):
    """What a model says about one step. Moments include `n`; theta and `params` are for one unit."""

    dist: Any
    theta: Array
    n: Array | None = None
    #: ψ′(θ), from a model that has it first. It stays exact on the edge, where theta is infinite.
    unit_mu: Array | None = None
    #: What a path reports as theta, if not the above: a regression's coefficients.
    shown: Array | None = None
    #: What the model adds to `params`.
    named: dict[str, Array] | None = None
    #: False at a step that has no answer. It is NaN in a path, and is left out of the log-likelihood.
    known: Array | None = None

    @classmethod
    def of(cls, dist: Distribution, theta: Array, n: Array | None, x: Array | None) -> "Law":
        """The law of a step whose regressors are `x`."""
        if not dist._needs_x:
            return cls(dist, theta, n)
        return cls(*dist._at(theta, x), n, shown=theta, named={"coefficients": theta})

    def where_known(self, value: Any) -> Any:
        """A figure of this law, or NaN at a step that has no answer."""
        known = self.known
        return value if known is None else jax.tree.map(lambda leaf: jnp.where(known, leaf, jnp.nan), value)

    def _family(self, wanted: str) -> ExponentialFamily:
        self.dist._require_law(wanted)
        if not isinstance(self.dist, ExponentialFamily):
            raise AttributeError(
                f"only an exponential family has {wanted}; {type(self.dist).__name__} is not"
            )
        return self.dist

    def mu(self) -> Array:
        return units(self.n) * (self._family("mu").mu(self.theta) if self.unit_mu is None else self.unit_mu)

    def cov(self) -> Array:
        return units(self.n) * self._family("cov").cov(self.theta)

    def mean(self) -> Array:
        linear = None if self.unit_mu is None else self.dist._mean_from_mu(self.unit_mu)
        return units(self.n) * (self.dist.mean(self.theta) if linear is None else linear)

    def params(self) -> dict[str, Array]:
        return self.dist.params(self.theta) | (self.named or {})

    def log_prob(self, y: Array) -> Array:
        return self.dist.log_prob(y, self.theta, **with_n(self.n))

    def cdf(self, y: Array) -> Array:
        return self.dist.cdf(y, self.theta, **with_n(self.n))

    def quantile(self, q: Array) -> Array:
        return self.dist._quantile(q, self.theta, **with_n(self.n))

    def shortfall(self, q: Array) -> Array:
        return self.dist._shortfall(q, self.theta, **with_n(self.n))

    def sample(self, key: Array) -> Array:
        return self.where_known(self.dist.sample(key, self.theta, **with_n(self.n)))
