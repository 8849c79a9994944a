"""The predictive distribution of one observation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import Distribution, as_float, quantile_of, units, with_n
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.moves import Move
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
    #: What takes an observation of `dist` to y.
    _move: Move = eqx.field(default_factory=Move, init=False, repr=False)
    #: The law without the step's static effect, if it has one.
    _plain: "Law | None" = _detail()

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

    def _is_moved_as_y(self) -> bool:
        """Whether h(y) is y, or the move leaves it as it is."""
        return not jax.tree.leaves(self._move) or self.dist._is_natural(())

    def mu(self) -> Array:
        dist = self._family("mu")
        mu = units(self.n) * (dist.mu(self.theta) if self._unit_mu is None else self._unit_mu)
        if self._is_moved_as_y():
            return self._move.forward(mu)
        constant, matrix = self._move.of_statistic(dist.h, mu.size)
        return (constant + matrix @ mu.ravel()).reshape(mu.shape)

    def cov(self) -> Array:
        cov = units(self.n) * self._family("cov").cov(self.theta)
        if self._is_moved_as_y():
            return self._move.variance(cov)
        matrix = self._move.of_statistic(self.dist.h, self.theta.size)[1]
        return (matrix @ cov.reshape(matrix.shape) @ matrix.T).reshape(cov.shape)

    def mean(self) -> Array:
        linear = None if self._unit_mu is None else self.dist._mean_from_mu(self._unit_mu)
        return self._move.forward(units(self.n) * (self.dist.mean(self.theta) if linear is None else linear))

    def variance(self) -> Array:
        """That of each number in y, or NaN where it cannot be worked out."""
        return self._move.variance(self.dist._variance(self.theta, self.n))

    def _level(self) -> Array:
        """The mean for one unit or, for a scale, its first parameter."""
        return next(iter(self.params().values())) if self.dist._is_scale else replace(self, n=None).mean()

    def params(self) -> dict[str, Array]:
        found = self.dist.params(self.theta) | (self._named or {})
        return found if self._plain is None or "level" in found else found | {"level": self._plain._level()}

    def log_prob(self, y: Array) -> Array:
        density = self.dist.log_prob(self._move.back(y), self.theta, **with_n(self.n))
        return self._move.log_density(density, y, self.dist._atom)

    def cdf(self, y: Array) -> Array:
        return self._move.cdf(self.dist.cdf(self._move.back(y), self.theta, **with_n(self.n)), y)

    def quantile(self, q: Array) -> Array:
        return self._move.forward(quantile_of(self.dist, q, self.theta, self.n))

    def shortfall(self, q: Array) -> Array:
        return self._move.forward(self.dist._shortfall(q, self.theta, **with_n(self.n)))

    def sample(self, key: Array) -> Array:
        if self._unit_mu is not None and isinstance(self.dist, ExponentialFamily):
            drawn = self.dist._sample_with_mu(key, self.theta, self._unit_mu, self.n)
        else:
            drawn = self.dist.sample(key, self.theta, **with_n(self.n))
        return self._where_known(self._move.forward(drawn))
