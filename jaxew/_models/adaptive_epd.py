"""Duda's (2020) adaptive exponential power distribution."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from jaxew import constraints
from jaxew._distributions.averages import average
from jaxew._distributions.base import as_float
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, assign, param, replace
from jaxew._distributions.scales import ExponentialPowerScale
from jaxew._models.abilities import Described, LinearMean, NonSmooth
from jaxew._models.built_in import BuiltIn
from jaxew._models.half_life import half_life
from jaxew._models.parametrisation import Parametrisation
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics.family_sets import Power
from jaxew._numerics.precision import floats
from jaxew._numerics.special import abs_power, log_gamma

# Starting values, as (eta, nu).
_STARTS = ((0.94, 0.997), (0.985, 0.999), (0.8, 0.99), (0.95, 0.9), (0.95, 0.4))
# An adapted kappa stays in this range.
_KAPPAS = (0.3, 8.0)


class Moments(NamedTuple):
    loc: Array
    log_scale: Array
    #: None unless it adapts.
    kappa: Array | None
    #: Moving averages of |z| and z², for the standardised residual z. None unless kappa adapts by them.
    sizes: Array | None


def _log_ratio(kappa: Any, log_gamma: Any = gammaln) -> Any:
    """log(E[z²]/E[|z|]²), which falls as kappa rises."""
    return log_gamma(1 / kappa) + log_gamma(3 / kappa) - 2 * log_gamma(2 / kappa)


@functools.cache
def _inverse_ratio() -> np.polynomial.Chebyshev:
    """1/kappa as a series in the root of the log ratio's excess over the uniform's."""
    kappas = np.geomspace(*_KAPPAS, 2000)
    return np.polynomial.Chebyshev.fit(np.sqrt(_log_ratio(kappas) - np.log(4 / 3)), 1 / kappas, 16)


def kappa_of_ratio(ratio: Array) -> Array:
    """The kappa at which E[z²]/E[|z|]² is `ratio`, within the range of an adapted one."""
    series = _inverse_ratio()
    (low, high), (offset, slope) = series.domain, series.mapparms()
    at = offset + slope * jnp.sqrt(jnp.clip(jnp.log(0.75 * ratio), low**2, high**2))
    later, last = 0.0, 0.0
    for coefficient in series.coef[:0:-1].tolist():  # Clenshaw's recurrence
        later, last = last, coefficient + 2 * at * last - later
    return 1 / (float(series.coef[0]) + at * last - later)


class _Adaptive(Parametrisation):
    dynamics = ("eta", "nu", "kappa_rate")

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        return () if self.model.adapt else ("kappa_rate",)


class AdaptiveEPD(BuiltIn, LinearMean, NonSmooth, Described):
    """An exponential power distribution whose scale σ and location are moving averages.

    The density is proportional to exp(−|y − loc|^kappa/(kappa·σ^kappa)). After each observation,
    σ^kappa ← eta·σ^kappa + (1 − eta)·|y − loc|^kappa, and then loc ← nu·loc + (1 − nu)·y.
    `AdaptiveEPD(eta=1, nu=1, loc0=None)` is the static fit.

    Args:
        kappa: The shape: 1 is the Laplace and 2 the Gaussian. If it adapts, this is its first value.
        eta: The weight on the past in the scale, in [0, 1].
        nu: The weight on the past in the location, in [0, 1].
        scale0: The first σ.
        loc0: The first location.
        adapt: "moments" takes kappa from moving averages of |z| and z², where z is the standardised residual.
            "gradient" moves it along the slope of the log density. Either keeps it within [0.3, 8].
        kappa_rate: The weight on the new point in those averages, or the length of that step, in [0, 1].
    """

    kappa: Param = param(Power())
    eta: Param = param(constraints.unit_interval)
    nu: Param = param(constraints.unit_interval)
    scale0: Param = param(constraints.positive)
    loc0: Param = param(constraints.real, default=0.0)
    _: dataclasses.KW_ONLY
    adapt: str | None = eqx.field(static=True, default=None)
    kappa_rate: Param = param(constraints.unit_interval)

    _overflow_advice = "with eta at 0, a residual of 0 leaves no scale; otherwise check the data for outliers"

    def __check_init__(self) -> None:
        if self.adapt not in (None, "moments", "gradient"):
            raise ValueError(f"adapt must be None, 'moments' or 'gradient', but it is {self.adapt!r}")
        if self.adapt is None and self.kappa_rate is not None:
            raise ValueError("kappa_rate has no use without adapt='moments' or adapt='gradient'")

    @property
    def dist(self) -> ExponentialPowerScale:
        """The family of the first step's distribution."""
        return replace(ExponentialPowerScale(), kappa=self.kappa, loc=self.loc0)

    @property
    def _title(self) -> str:
        return "AdaptiveEPD"

    @property
    def _parametrisation(self) -> Parametrisation:
        return _Adaptive(self)

    @property
    def _has_kinks(self) -> bool:
        return self.nu is None or self.loc0 is None

    def init(self, u: Inputs) -> Moments:
        kappa, sizes = as_float(self.kappa), None
        if self.adapt == "moments":
            first = jnp.exp(jnp.log(kappa) / kappa + log_gamma(2 / kappa) - log_gamma(1 / kappa))
            sizes = jnp.stack([first, first**2 * jnp.exp(_log_ratio(kappa, log_gamma))])
        return Moments(
            as_float(self.loc0), jnp.log(as_float(self.scale0)), kappa if self.adapt else None, sizes
        )

    def _kappa(self, state: Moments) -> Array:
        return as_float(self.kappa) if state.kappa is None else state.kappa

    def absorb(self, state: Moments, y: Array, u: Inputs) -> Moments:
        """The paper's (9) for the scale, and (13) for the location, with nu as the weight on the past."""
        kappa, residual = self._kappa(state), y - state.loc
        z = residual * jnp.exp(-state.log_scale)
        log_scale = state.log_scale + jnp.log(self.eta + (1 - self.eta) * abs_power(z, kappa)) / kappa
        # Through a long run of equal values the scale stops short of underflow, so that it can recover.
        log_scale = jnp.maximum(log_scale, np.log(float(floats().tiny)) / 3 / jnp.maximum(kappa, 2.0))
        moved = state._replace(loc=state.loc + (1 - self.nu) * residual, log_scale=log_scale)
        if state.sizes is not None:
            sizes = state.sizes + self.kappa_rate * (jnp.stack([jnp.abs(z), z**2]) - state.sizes)
            return moved._replace(kappa=kappa_of_ratio(sizes[1] / sizes[0] ** 2), sizes=sizes)
        if state.kappa is not None:
            slope = jax.grad(lambda k: self._shaped(k, 0.0)._log_density(z, -1 / k, None))(kappa)
            return moved._replace(kappa=jnp.clip(kappa + self.kappa_rate * slope, *_KAPPAS))
        return moved

    def _shaped(self, kappa: Array, loc: Any) -> ExponentialPowerScale:
        return replace(self.dist, kappa=kappa, loc=loc)

    def law(self, state: Moments, u: Inputs) -> Law:
        kappa = self._kappa(state)
        family, mu = self._shaped(kappa, state.loc), jnp.exp(kappa * state.log_scale)
        return replace(Law(family, family.theta(mu)), _unit_mu=mu, _named={"loc": state.loc, "kappa": kappa})

    def _expected(self, state: Moments, u: Inputs) -> Moments | None:
        return None if self.adapt else state

    def _starts(self, steps: Steps) -> list[Self]:
        free = self._parametrisation.free(steps.inputs)
        dist = self.dist._started(steps.y, steps.observed, None)
        sizes = dist.h(steps.y)
        static = {"kappa": dist.kappa, "loc0": dist.loc, "eta": 1.0, "nu": 1.0, "kappa_rate": 0.0}
        static["scale0"] = average(sizes, steps.observed) ** (1 / dist.kappa)
        moving = [static | {"eta": eta, "nu": nu, "kappa_rate": 1e-3} for eta, nu in _STARTS]
        early = average(sizes, steps.observed & (steps.observed.cumsum() <= 20)) ** (1 / dist.kappa)
        if self.scale0 is None:
            moving[1:] = [
                start | {"scale0": jnp.where(early > 0, early, static["scale0"])} for start in moving[1:]
            ]
        starts = [static, *moving] if {"eta", "nu", "kappa_rate"} & set(free) else [static]
        return [assign(self, {name: as_float(start[name]) for name in free}) for start in starts]

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        return {
            f"Half-life of {name}": half_life(1 - float(getattr(self, name))) for name in ("eta", "nu")
        }, []
