"""Counts with a static share of extra zeros."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import average
from jaxew._distributions.base import as_float, over_leading
from jaxew._distributions.builtin import ClosedForm
from jaxew._distributions.counts import NegativeBinomial, Poisson
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, param, replace
from jaxew._numerics import formulas, sampling
from jaxew._numerics.discrete import Hurdle
from jaxew._numerics.precision import floats


class _ZeroInflated(ClosedForm):
    """0 with the probability `zero`, and otherwise a count whose log mean is theta. The state is log E[Y]."""

    zero: Param
    support = constraints.counts
    domain = constraints.real
    _counts: ClassVar[Any]

    def __check_init__(self) -> None:
        if not isinstance(self.zero, jax.core.Tracer) and self.zero == 1:
            raise ValueError("zero must be in [0, 1), but it is 1.0")

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """The log probability of y. It is −inf off the support."""
        self._check_call(None)
        y = as_float(y)
        inside = self.support.check(y)
        events = (jnp.where(inside, y, 0.0), 0), (as_float(theta), 0)
        density = over_leading(lambda y, theta: self._log_formula(y, theta, None), *events)
        return jnp.where(inside, density, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]."""
        self._check_call(None)
        return (1 - self.zero) * jnp.exp(as_float(theta))

    def link(self, state: ArrayLike) -> Array:
        return as_float(state) - jnp.log1p(-as_float(self.zero))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mean(theta), "rate": jnp.exp(as_float(theta))}

    def _kernel_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        counted = jnp.log1p(-as_float(self.zero)) + self._counts._state_kernel(y, theta, None)
        # As logaddexp, but with a finite slope at zero = 0.
        empty = jnp.where(y == 0, counted, 0.0)
        top = lax.stop_gradient(jnp.maximum(jnp.log(as_float(self.zero)), empty))
        inflated = self.zero * jnp.exp(jnp.minimum(-top, -jnp.log(floats().tiny))) + jnp.exp(empty - top)
        return jnp.where(y == 0, top + jnp.log(inflated), counted)

    def _log_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        return self._kernel_formula(y, theta, n) + self._counts.log_base(y)

    _log_kernel, _log_density = _kernel_formula, _log_formula

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        zero = as_float(self.zero)
        return Hurdle(zero, 1 - zero, self._counts._univariate(self._counts.link(theta), None))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        zero_key, key = jax.random.split(key)
        count = self._counts.sample(key, self._counts.link(theta), None)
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

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        y = as_float(y)
        zeros, rate = 1 - (y > 0).sum() / (y >= 0).sum(), jnp.nan_to_num(average(y, y > 0), nan=1.0)
        return {"zero": jnp.clip(zeros - jnp.exp(1 - rate), 0.2 * zeros, 0.9)}


class ZeroInflatedPoisson(_ZeroInflated):
    """0 with the static probability `zero`, and otherwise Poisson with a moving `rate`; theta is its log."""

    zero: Param = param(constraints.unit_interval)
    _counts = Poisson()


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """As `ZeroInflatedPoisson`, with a `NegativeBinomial` of the mean `rate` and a static `dispersion`."""

    zero: Param = param(constraints.unit_interval)
    dispersion: Param = param(constraints.nonnegative)

    @property
    def _counts(self) -> ExponentialFamily:  # type: ignore[override]
        return replace(NegativeBinomial(), dispersion=self.dispersion)

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        positive = NegativeBinomial().guess(jnp.where(as_float(y) > 0, as_float(y), jnp.nan))
        return super().guess(y) | jax.tree.map(jnp.nan_to_num, positive)
