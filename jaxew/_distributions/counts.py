"""Families for counts. Cases are those of Donker van Heel and Shephard (2025), section 4.1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, xlogy
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import local_variance, nan_average
from jaxew._distributions.base import as_float, units
from jaxew._distributions.builtin import ClosedForm, Natural
from jaxew._distributions.parameters import Param, param, require_values
from jaxew._numerics import formulas, sampling
from jaxew._numerics.discrete import Count
from jaxew._numerics.logarithm import log
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log1m_exp, log1p_over, log_gamma, log_rising
from jaxew.constraints import Constraint


class Bernoulli(ClosedForm, Natural):
    """A moving probability `p`; theta is its logit (case 1). With `n`, the binomial."""

    support = constraints.binary
    domain = constraints.real
    mean_domain = constraints.interval(0.0, 1.0, closed=False)
    _n_range = constraints.counts

    def psi(self, theta: Array) -> Array:
        return jax.nn.softplus(theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        if n is None:
            return jnp.zeros(jnp.shape(y))
        return log_gamma(units(n) + 1) - log_gamma(y + 1.0) - log_gamma(units(n) - y + 1)

    def theta(self, mu: ArrayLike) -> Array:
        return logit(as_float(mu))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"p": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return Count(jnp.exp(theta), trials=units(n))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        p = self.mu(theta)
        if n is None:
            return jnp.where(jnp.isnan(p), jnp.nan, sampling.open_uniform(key, p.shape) < p)
        return jax.random.binomial(key, units(n), jax.lax.stop_gradient(p))

    def _support_given(self, n: Any) -> Constraint:
        return self.support if n is None else constraints.integers(0.0, n)

    def _kernel_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        # Counting the rarer outcome avoids cancellation, and inf − inf when p is 1.
        flip = theta > 0
        return super()._kernel_formula(jnp.where(flip, units(n) - y, y), jnp.where(flip, -theta, theta), n)


class Poisson(ClosedForm, Natural):
    """A moving `rate`; theta is its log (case 3). `n` is the exposure, and need not be whole."""

    support = constraints.counts
    domain = constraints.real
    mean_domain = constraints.positive

    def psi(self, theta: Array) -> Array:
        return jnp.exp(theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return xlogy(y, units(n)) - log_gamma(y + 1.0)

    def theta(self, mu: ArrayLike) -> Array:
        return log(as_float(mu))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"rate": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return Count(units(n) * self.mu(theta))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return sampling.poisson(key, units(n) * self.mu(theta))

    def _sample_with_mu(self, key: Array, theta: Array, mu: Array, n: Array | None) -> Array:
        return sampling.poisson(key, units(n) * mu)


class LogMeanCounts(Natural):
    """Counts whose state is the log of their mean, where theta is not."""

    support = constraints.counts
    mean_domain = constraints.positive

    def link(self, state: ArrayLike) -> Array:
        return self.theta(jnp.exp(as_float(state)))

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(mu)


class NegativeBinomial(ClosedForm, LogMeanCounts):
    """Overdispersed counts with a moving `mean` m: the variance is m(1 + dispersion·m).

    Theta is log(m/(1 + dispersion·m)), so dispersion 0 is exactly the Poisson. With an exposure `n`, which
    need not be whole, the mean and the variance are both n times as large.
    """

    dispersion: Param = param(constraints.nonnegative)

    @property
    def domain(self) -> Constraint:
        require_values(self)
        return constraints.less_than(-jnp.log(as_float(self.dispersion)))

    def psi(self, theta: Array) -> Array:
        odds = jnp.exp(theta)
        rest = 1 - self.dispersion * odds
        return self._psi_at_mean(odds / jnp.where(rest < 0, jnp.nan, rest))

    def _psi_at_mean(self, mean: Array) -> Array:
        return log1p_over(mean, as_float(self.dispersion))

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return log_rising(as_float(y), self.dispersion / units(n)) + Poisson().log_base(y, n)

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        return log(mu / (1 + self.dispersion * mu))

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        mean = jnp.exp(state)
        excess = self.dispersion * mean
        # Past 1 the first form of theta cancels, in the score too.
        small, large = jnp.where(excess < 1, excess, 0.0), jnp.where(excess < 1, 1.0, excess)
        dispersion = jnp.where(excess < 1, 1.0, self.dispersion)
        theta = jnp.where(excess < 1, state - jnp.log1p(small), -jnp.log(dispersion) - jnp.log1p(1 / large))
        return y * theta - units(n) * self._psi_at_mean(mean)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        mean = self.mu(theta)
        # Below this dispersion the distribution is the Poisson, within rounding.
        dispersion = jnp.maximum(self.dispersion, floats().eps ** 2 / (1 + mean))
        return Count(dispersion * mean, size=units(n) / dispersion)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return self._draws(key, units(n) * self.mu(theta), n)

    def _sample_with_mu(self, key: Array, theta: Array, mu: Array, n: Array | None) -> Array:
        return self._draws(key, units(n) * mu, n)

    def _draws(self, key: Array, mean: Array, n: Array | None) -> Array:
        mixing_key, key = jax.random.split(key)
        # Past this shape the mixing is lost in rounding.
        shape = jnp.minimum(units(n) / self.dispersion, floats().eps ** -2)
        shape = jnp.broadcast_to(jnp.where(shape > 0, shape, 1.0), mean.shape)
        return sampling.poisson(
            key, mean * jnp.exp(sampling.log_gamma_variate(mixing_key, shape)) * (1 / shape)
        )

    def _theta_ndim(self, theta: Array) -> int:
        return 0

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        mean, rates = nan_average(y, n), as_float(y) / units(n)
        variance = local_variance(rates) / nan_average(jnp.where(jnp.isnan(rates), jnp.nan, 1 / units(n)))
        return {"dispersion": jnp.where(mean > 0, jnp.maximum(variance - mean, 0.05 * mean) / mean**2, 0.0)}


class Geometric(ClosedForm, LogMeanCounts):
    """Failures before a success, or before the nth, of moving probability `p`; theta is log(1 − p)."""

    domain = constraints.negative

    def psi(self, theta: Array) -> Array:
        return -log1m_exp(theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return jnp.zeros(jnp.shape(y)) if n is None else NegativeBinomial(1.0).log_base(y, n)

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        return jnp.where(mu < 0, jnp.nan, -jnp.log1p(1 / mu))

    def link(self, state: ArrayLike) -> Array:
        return jax.nn.log_sigmoid(as_float(state))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"p": -jnp.expm1(as_float(theta)), "mean": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return Count(self.mu(theta), size=units(n))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        if n is None:
            return jnp.floor(jnp.log(sampling.open_uniform(key, theta.shape)) / theta)
        return NegativeBinomial(1.0).sample(key, theta, n)
