"""Families in which the chance of a zero moves apart from the distribution of the positive values."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.builtin import ClosedForm, Natural
from jaxew._distributions.counts import Bernoulli
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.gamma import Gamma
from jaxew._numerics import formulas, sampling
from jaxew._numerics.discrete import Hurdle, PositivePoisson
from jaxew._numerics.family_sets import HurdleMeans
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log_expm1_ratio, log_gamma


class _Excess(Natural):
    """How far a Poisson count that is not 0 lies above 1. This keeps its digits near a rate of 0."""

    support = constraints.counts
    domain = constraints.real

    def psi(self, theta: Array) -> Array:
        return log_expm1_ratio(jnp.exp(theta))

    def _newton_start(self, mu: Array) -> Array:
        return jnp.log(mu - jnp.expm1(-mu * (1 + mu / 6)))


class _PositivePoisson(ClosedForm, ExponentialFamily):
    """A Poisson count, given that it is not 0. Theta is a vector of one entry, the log rate."""

    support = constraints.integers(1.0)
    domain = constraints.vector(constraints.real)

    def h(self, y: Array) -> Array:
        return y[..., None]

    def psi(self, theta: Array) -> Array:
        return theta[..., 0] + _Excess().psi(theta[..., 0])

    def log_base(self, y: Array) -> Array:
        return -log_gamma(y + 1.0)

    def theta(self, mu: ArrayLike) -> Array:
        return _Excess().theta(_at_least_eps(as_float(mu) - 1))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"rate": jnp.exp(as_float(theta)[..., 0])}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return PositivePoisson(jnp.exp(theta[0]))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        # The first event of a Poisson process, given that there is one, and then those in the time left.
        first_key, key = jax.random.split(key)
        rate = jnp.exp(theta[..., 0])
        left = rate + jnp.log1p(sampling.open_uniform(first_key, rate.shape) * jnp.expm1(-rate))
        return 1 + sampling.poisson(key, jnp.maximum(left, 0.0))


def _at_least_eps(distance: Array) -> Array:
    """A distance from 1 that is 0 within rounding, as the least that floats can show: theta stays finite."""
    eps = floats().eps
    return jnp.where(distance > -(eps**0.5), jnp.maximum(distance, eps), jnp.nan)


class _Hurdle(ClosedForm, ExponentialFamily):
    """h is 0 at y = 0, and otherwise 1 followed by the h of the positive part, whose last entry is y."""

    _positive: ClassVar[Any]

    def _log_odds(self, theta: Array) -> Array:
        """Of a positive y."""
        return theta[..., 0] + self._positive.psi(theta[..., 1:])

    def h(self, y: Array) -> Array:
        y = as_float(y)
        inner = self._positive.h(jnp.where(y == 0, 1.0, y))
        return jnp.where(y[..., None] == 0, 0.0, jnp.concatenate([jnp.ones_like(y)[..., None], inner], -1))

    def psi(self, theta: Array) -> Array:
        return Bernoulli().psi(self._log_odds(theta))

    def log_base(self, y: Array) -> Array:
        return jnp.where(y == 0, 0.0, self._positive.log_base(jnp.where(y == 0, 1.0, y)))

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        # With only zeros, any positive part will do.
        never = mu[..., :1] == 0
        p = jnp.where(never, 0.5, mu[..., :1])
        stand_in = self._positive.mu(self._positive.domain.example((mu.shape[-1] - 1,)))
        inner = self._positive.theta(jnp.where(never, stand_in, mu[..., 1:] / p))
        log_odds = jnp.where(never, -jnp.inf, jnp.log(p / _at_least_eps(1 - p)))
        return jnp.concatenate([log_odds - self._positive.psi(inner)[..., None], inner], axis=-1)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        theta = as_float(theta)
        return {"p_zero": jax.nn.sigmoid(-self._log_odds(theta)), **self._positive.params(theta[..., 1:])}

    def _kernel_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        # An outcome's log probability is minus the Bernoulli's ψ at the log odds against it.
        occurs = -Bernoulli().psi(jnp.where(y == 0, 1, -1) * self._log_odds(theta))
        amount = self._positive._kernel_formula(jnp.where(y == 0, 1.0, y), theta[1:], None)
        return occurs + jnp.where(y == 0, 0.0, amount)

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        log_odds = self._log_odds(theta)
        inner = self._positive._univariate(theta[1:], None)
        return Hurdle(jax.nn.sigmoid(-log_odds), jax.nn.sigmoid(log_odds), inner)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        zero_key, key = jax.random.split(key)
        zero = self.params(theta)["p_zero"]
        is_zero = sampling.open_uniform(zero_key, zero.shape) < zero
        draws = jnp.where(is_zero, 0.0, self._positive.sample(key, theta[..., 1:]))
        return jnp.where(jnp.isnan(zero), jnp.nan, draws)

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., -1]


class HurdlePoisson(_Hurdle):
    """Counts that are 0 with a moving probability `p_zero`, and otherwise a Poisson count above 0.

    The Poisson's `rate` moves too. h is (1 if y > 0, y).
    """

    support = constraints.counts
    domain = constraints.vector(constraints.real, constraints.real)
    mean_domain = HurdleMeans(constraints.vector(constraints.greater_than(1.0)), -18.0, "(P(y > 0), E[y])")
    _positive = _PositivePoisson()


class HurdleGamma(_Hurdle):
    """Amounts, such as rainfall, that are 0 with a moving probability `p_zero`, and otherwise `Gamma`.

    h is (1, log y, y) if y > 0, and 0 otherwise.
    """

    support = constraints.nonnegative
    domain = constraints.vector(constraints.real, constraints.positive, constraints.negative)
    mean_domain = HurdleMeans(Gamma().mean_domain, -14.0, "(P(y > 0), E[log y; y > 0], E[y])")
    _atom = 0.0
    _positive = Gamma()
