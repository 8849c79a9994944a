"""Families for returns with fatter or thinner tails than the Gaussian's, in which the scale moves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import gammaln

from jaxew import constraints
from jaxew._distributions.base import as_float, average
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, param
from jaxew._numerics import laws, sampling
from jaxew._numerics.family_sets import Positive, Power
from jaxew._numerics.special import abs_power, log_gamma, shrunk
from jaxew.constraints import Constraint


class LaplaceScale(ExponentialFamily):
    """A moving `scale`, the mean absolute deviation from the static `loc`; theta is −1/scale."""

    loc: Param = param(constraints.real, default=0.0)
    support = constraints.real
    domain = constraints.negative
    _means = constraints.positive

    def h(self, y: Array) -> Array:
        return jnp.abs(y - self.loc)

    def psi(self, theta: Array) -> Array:
        return -jnp.log(-theta)

    def log_base(self, y: Array) -> Array:
        return jnp.full(jnp.shape(y), -math.log(2))

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / as_float(mu)

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        if not self._is_written_with("_state_kernel", "link"):
            return super()._state_kernel(y, state, n)
        return -state - shrunk(self.h(y), state)

    @property
    def _has_kinks(self) -> bool:
        return self.loc is None

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": self.mu(theta)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        return laws.TwoSided(self.loc, laws.Gamma(None, self.mu(theta)))

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        return self.loc + self.mu(theta) * jax.random.laplace(key, theta.shape)

    def _mean_from_mu(self, mu: Array) -> Array:
        return jnp.where(jnp.isnan(mu), jnp.nan, self.loc)

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        return {"loc": jnp.nanmedian(jnp.where(observed, y, jnp.nan))}


class ExponentialPowerScale(ExponentialFamily):
    """A moving `scale` σ, with density proportional to exp(−|y − loc|^kappa/(kappa·σ^kappa)).

    h is |y − loc|^kappa, and its mean is σ^kappa. The static `kappa` is 1 for the Laplace and 2 for the
    Gaussian; only there is σ the standard deviation.
    """

    kappa: Param = param(Power(), start=1.5)
    loc: Param = param(constraints.real, default=0.0)
    support = constraints.real
    domain = constraints.negative

    @property
    def _means(self) -> Constraint:
        return Positive(power=1.0 if self.kappa is None else self.kappa)

    def h(self, y: Array) -> Array:
        return abs_power(y - self.loc, self.kappa)

    def psi(self, theta: Array) -> Array:
        return -jnp.log(-self.kappa * theta) / self.kappa

    def log_base(self, y: Array) -> Array:
        kappa = as_float(self.kappa)
        return jnp.full(jnp.shape(y), -math.log(2) - jnp.log(kappa) / kappa - log_gamma(1 + 1 / kappa))

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / (self.kappa * as_float(mu))

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        if not self._is_written_with("_state_kernel", "link"):
            return super()._state_kernel(y, state, n)
        return -state - shrunk(self.h(y), self.kappa * state) / self.kappa

    def link(self, state: ArrayLike) -> Array:
        return self.theta(jnp.exp(self.kappa * as_float(state)))

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(mu) / self.kappa

    @property
    def _has_kinks(self) -> bool:
        return self.loc is None

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": self.mu(theta) ** (1 / self.kappa)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        kappa = as_float(self.kappa)
        return laws.TwoSided(self.loc, laws.Gamma(1 / kappa, (-theta) ** (-1 / kappa), kappa))

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        sign_key, key = jax.random.split(key)
        logs = sampling.log_gamma_variate(key, jnp.full(theta.shape, 1 / as_float(self.kappa)))
        distance = jnp.exp((logs - jnp.log(-theta)) / self.kappa)
        return self.loc + jax.random.rademacher(sign_key, theta.shape, float) * distance

    def _mean_from_mu(self, mu: Array) -> Array:
        return jnp.where(jnp.isnan(mu), jnp.nan, self.loc)

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        loc = average(y, observed) if self.loc is None else self.loc
        distance = jnp.abs(y - loc)
        # E|r|²/E[r²] rises with kappa. A moving scale lowers it, so very fat tails are not believed.
        ratio = 1 / average((distance / average(distance, observed)) ** 2, observed)
        kappas = np.geomspace(1.0, 4.0, 9)
        ratios = np.exp(2 * gammaln(2 / kappas) - gammaln(1 / kappas) - gammaln(3 / kappas))
        return {"loc": loc, "kappa": jnp.interp(jnp.nan_to_num(ratio), ratios, kappas)}
