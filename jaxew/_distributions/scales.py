"""Families in which a scale moves, and those for returns whose tails are not Gaussian."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import gammaln

from jaxew import constraints
from jaxew._distributions.averages import nan_average
from jaxew._distributions.base import as_float, forwarded, units
from jaxew._distributions.builtin import ClosedForm
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, param
from jaxew._numerics import formulas, sampling
from jaxew._numerics.family_sets import Positive, Power
from jaxew._numerics.logarithm import log
from jaxew._numerics.special import abs_power, log_gamma, over_exp
from jaxew.constraints import Constraint


class GammaStatistic(ClosedForm, ExponentialFamily):
    """A family whose h(Y) has a gamma distribution of the shape 1/`_power`.

    These are cases 4 and 5 of Donker van Heel and Shephard (2025), section 4.1, at the powers 1 and 2.
    """

    domain = constraints.negative
    mean_domain = constraints.positive
    _power: ClassVar[Any] = 1.0

    def psi(self, theta: Array) -> Array:
        return -log(-self._power * theta) / self._power

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / (self._power * as_float(mu))


class LogScale(GammaStatistic):
    """A family whose state is the log of a scale, and whose h is a distance to the `_power`."""

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        # θ·h at the scale 1, for the rescaled y, and the log Jacobian. Theta itself may overflow.
        return -over_exp(self.h(y), self._power * state) / self._power - units(n) * state


class ScaleAboutLoc(LogScale):
    """A scale family that is symmetric about a static `loc`."""

    loc: eqx.AbstractVar[Param]
    support = constraints.real

    @property
    def _has_kinks(self) -> bool:  # type: ignore[override]
        return self.loc is None

    def _mean_from_mu(self, mu: Array) -> Array:
        return jnp.where(jnp.isnan(mu), jnp.nan, self.loc)


class PowerScale(ScaleAboutLoc):
    """The link to the log scale, for a `_power` other than 1."""

    def link(self, state: ArrayLike) -> Array:
        return self.theta(jnp.exp(self._power * as_float(state)))

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(mu) / self._power


class LaplaceScale(ScaleAboutLoc):
    """A moving `scale`, the mean absolute deviation from the static `loc`; theta is −1/scale."""

    loc: Param = param(constraints.real, default=0.0)

    def h(self, y: Array) -> Array:
        return jnp.abs(y - self.loc)

    def log_base(self, y: Array) -> Array:
        return jnp.full(jnp.shape(y), -math.log(2))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.TwoSided(self.loc, formulas.Gamma(None, self.mu(theta)))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return self.loc + self.mu(theta) * jax.random.laplace(key, theta.shape)

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        return {"loc": jnp.nanmedian(as_float(y))}


class ExponentialPowerScale(PowerScale):
    """A moving `scale` σ, with density proportional to exp(−|y − loc|^kappa/(kappa·σ^kappa)).

    h is |y − loc|^kappa, and its mean is σ^kappa. The static `kappa` is 1 for the Laplace and 2 for the
    Gaussian; only there is σ the standard deviation. The density is (2) of Duda (2020).
    """

    kappa: Param = param(Power(), start=1.5)
    loc: Param = param(constraints.real, default=0.0)
    _power = forwarded("kappa")
    _spike = ("kappa", 0.6)

    @property
    def mean_domain(self) -> Constraint:  # type: ignore[override]
        return Positive(power=1.0 if self.kappa is None else self.kappa)

    def h(self, y: Array) -> Array:
        return abs_power(y - self.loc, self.kappa)

    def log_base(self, y: Array) -> Array:
        kappa = as_float(self.kappa)
        return jnp.full(jnp.shape(y), -math.log(2) - jnp.log(kappa) / kappa - log_gamma(1 + 1 / kappa))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": self.mu(theta) ** (1 / self.kappa)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        kappa = as_float(self.kappa)
        return formulas.TwoSided(self.loc, formulas.Gamma(1 / kappa, (-theta) ** (-1 / kappa), kappa))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        sign_key, key = jax.random.split(key)
        logs = sampling.log_gamma_variate(key, jnp.full(theta.shape, 1 / as_float(self.kappa)))
        distance = jnp.exp((logs - jnp.log(-theta)) / self.kappa)
        return self.loc + jax.random.rademacher(sign_key, theta.shape, float) * distance

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        loc = nan_average(y) if self.loc is None else self.loc
        distance = jnp.abs(as_float(y) - loc)
        # E|r|²/E[r²] rises with kappa. A moving scale lowers it, so very fat tails are not believed.
        ratio = 1 / nan_average((distance / nan_average(distance)) ** 2)
        kappas = np.geomspace(1.0, 4.0, 9)
        ratios = np.exp(2 * gammaln(2 / kappas) - gammaln(1 / kappas) - gammaln(3 / kappas))
        return {"loc": loc, "kappa": jnp.interp(jnp.nan_to_num(ratio), ratios, kappas)}
