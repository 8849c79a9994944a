"""Counts with a static share of extra zeros."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float, average, over_leading
from jaxew._distributions.counts import NegativeBinomial, Poisson
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, param, replace
from jaxew._numerics import laws, sampling
from jaxew._numerics.count_laws import Hurdle
from jaxew._numerics.precision import floats


class _ZeroInflated(Distribution):
    """0 with the probability `zero`, and otherwise a count whose log mean is theta. The state is log E[Y]."""

    zero: Param
    support = constraints.counts
    domain = constraints.real

    def __check_init__(self) -> None:
        if not isinstance(self.zero, jax.core.Tracer) and self.zero == 1:
            raise ValueError("zero must be in [0, 1), but it is 1.0")

    @property
    def _counts(self) -> ExponentialFamily:
        raise NotImplementedError

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """The log probability of y. It is −inf off the support."""
        self._check_call(None)
        y = as_float(y)
        inside = self.support.check(y)
        events = (jnp.where(inside, y, 0.0), 0), (as_float(theta), 0)
        density = over_leading(lambda y, theta: self._log_density(y, theta, None), *events)
        return jnp.where(inside, density, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]."""
        self._check_call(None)
        return (1 - self.zero) * jnp.exp(as_float(theta))

    def link(self, state: ArrayLike) -> Array:
        return as_float(state) - jnp.log1p(-as_float(self.zero))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mean(theta), "rate": jnp.exp(as_float(theta))}

    def _log_kernel(self, y: Array, theta: Array, n: Array | None) -> Array:
        counted = jnp.log1p(-as_float(self.zero)) + self._counts._state_kernel(y, theta, None)
        # As logaddexp, but with a finite slope at zero = 0.
        empty = jnp.where(y == 0, counted, 0.0)
        top = lax.stop_gradient(jnp.maximum(jnp.log(as_float(self.zero)), empty))
        inflated = self.zero * jnp.exp(jnp.minimum(-top, -jnp.log(floats().tiny))) + jnp.exp(empty - top)
        return jnp.where(y == 0, top + jnp.log(inflated), counted)

    def _log_density(self, y: Array, theta: Array, n: Array | None) -> Array:
        return self._log_kernel(y, theta, n) + self._counts.log_base(y)

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        zero = as_float(self.zero)
        return Hurdle(zero, 1 - zero, self._counts._scalar_law(self._counts.link(theta), None))

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        zero_key, key = jax.random.split(key)
        count = self._counts._draw(key, self._counts.link(theta), None)
        return count * (sampling.open_uniform(zero_key, theta.shape) >= self.zero)

    def _information(self, state: Array, n: Array | None) -> Array:
        # The count's information, less what is lost by not knowing which kind a zero is.
        theta = self.link(state)
        log_empty, score = jax.value_and_grad(self._counts._state_kernel, 1)(jnp.zeros(()), theta, None)
        empty = (1 - self.zero) * jnp.exp(log_empty)
        lost = score**2 * empty * self.zero / jnp.maximum(empty + self.zero, floats().tiny)
        return (1 - self.zero) * self._counts._information(theta, None) - lost

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array:
        return jnp.log(average(y, observed))

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        positive = observed & (y > 0)
        zeros, rate = 1 - positive.sum() / observed.sum(), jnp.nan_to_num(average(y, positive), nan=1.0)
        return {"zero": jnp.clip(zeros - jnp.exp(1 - rate), 0.2 * zeros, 0.9)}


class ZeroInflatedPoisson(_ZeroInflated):
    """0 with the static probability `zero`, and otherwise Poisson with a moving `rate`; theta is its log."""

    zero: Param = param(constraints.unit_interval)

    @property
    def _counts(self) -> ExponentialFamily:
        return Poisson()


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """As `ZeroInflatedPoisson`, with a `NegativeBinomial` of the mean `rate` and a static `dispersion`."""

    zero: Param = param(constraints.unit_interval)
    dispersion: Param = param(constraints.nonnegative)

    @property
    def _counts(self) -> ExponentialFamily:
        return replace(NegativeBinomial(), dispersion=self.dispersion)

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        positive = NegativeBinomial()._estimates(y, observed & (y > 0), n)
        return super()._estimates(y, observed, n) | jax.tree.map(jnp.nan_to_num, positive)
