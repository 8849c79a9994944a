"""The predictive distribution of one observation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import Distribution, as_float, quantile_of, units, with_n
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import replace


def _detail() -> Any:
    return eqx.field(default_factory=lambda: None, init=False, repr=False)


class Law(eqx.Module):
    """One step's predictive distribution, which a model's `law` returns.

    Its methods are those of a `Path`, for one step. Moments include `n`; theta and `params` are for one unit.

    Args:
        dist: The distribution.
        theta: Its moving parameter, in `dist.domain`. `dist.link(state)` makes one from any real state, and
            a family's `theta(mu)` from a mean.
        n: How many units y sums, if the model takes `n`.
    """

    dist: Any
    theta: Array = eqx.field(converter=as_float)
    n: Array | None = None
    #: ψ′(θ), from a model that has it first. It stays exact on the boundary, where theta is infinite.
    _unit_mu: Array | None = _detail()
    #: What a path reports as theta, if not the above: a regression's coefficients.
    _shown: Array | None = _detail()
    #: What the model adds to `params`.
    _named: dict[str, Array] | None = _detail()
    #: False at a step that has no solution. It is NaN in a path, and is left out of the log-likelihood.
    _known: Array | None = _detail()

    @classmethod
    def _given_x(cls, dist: Distribution, theta: Array, n: Array | None, x: Array | None) -> "Law":
        """The law of a step whose regressors are `x`."""
        if not dist._needs_x:
            return cls(dist, theta, n)
        return replace(cls(*dist._at(theta, x), n), _shown=theta, _named={"coefficients": theta})

    def _where_known(self, value: Any) -> Any:
        """A figure of this law, or NaN at a step that has no solution."""
        known = self._known
        return value if known is None else jax.tree.map(lambda leaf: jnp.where(known, leaf, jnp.nan), value)

    def _family(self, wanted: str) -> ExponentialFamily:
        self.dist._require_law(wanted)
        if not isinstance(self.dist, ExponentialFamily):
            raise AttributeError(
                f"only an exponential family has {wanted}; {type(self.dist).__name__} is not"
            )
        return self.dist

    def mu(self) -> Array:
        return units(self.n) * (self._family("mu").mu(self.theta) if self._unit_mu is None else self._unit_mu)

    def cov(self) -> Array:
        return units(self.n) * self._family("cov").cov(self.theta)

    def mean(self) -> Array:
        linear = None if self._unit_mu is None else self.dist._mean_from_mu(self._unit_mu)
        return units(self.n) * (self.dist.mean(self.theta) if linear is None else linear)

    def _variance(self) -> Array:
        """That of each number in y, or NaN where it cannot be worked out."""
        return self.dist._variance(self.theta, self.n)

    def params(self) -> dict[str, Array]:
        return self.dist.params(self.theta) | (self._named or {})

    def log_prob(self, y: Array) -> Array:
        return self.dist.log_prob(y, self.theta, **with_n(self.n))

    def cdf(self, y: Array) -> Array:
        return self.dist.cdf(y, self.theta, **with_n(self.n))

    def quantile(self, q: Array) -> Array:
        return quantile_of(self.dist, q, self.theta, self.n)

    def shortfall(self, q: Array) -> Array:
        return self.dist._shortfall(q, self.theta, **with_n(self.n))

    def sample(self, key: Array) -> Array:
        if self._unit_mu is not None and isinstance(self.dist, ExponentialFamily):
            return self._where_known(self.dist._sample_with_mu(key, self.theta, self._unit_mu, self.n))
        return self._where_known(self.dist.sample(key, self.theta, **with_n(self.n)))
