"""Families for positive numbers in which both the level and the spread move.

With an origin, the free coordinates of theta are the logs of the shape and of the mean over the origin. Those
of mu are the same, with a measure of the spread in place of the shape.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.from_origin import FromOrigin
from jaxew._distributions.parameters import replace
from jaxew._numerics import formulas, newton, sampling
from jaxew._numerics.derived import Reciprocal
from jaxew._numerics.family_sets import JensenPair, MeanAndReciprocal
from jaxew._numerics.sets import namespace
from jaxew._numerics.special import log1p_less, log_gamma, stirling_error
from jaxew.constraints import Constraint

_LOG_AND_MEAN = JensenPair(1.0, "(E[log y], E[y])")


def _pair(first: Array, second: Array) -> Array:
    return jnp.stack([first, second], axis=-1)


def _gamma_theta(z: Array, origin: Array) -> Array:
    return jnp.exp(z[..., :1]) * _pair(jnp.ones_like(z[..., 1]), -jnp.expm1(-z[..., 1]) / origin)


def _of_gamma_theta(theta: Array, origin: Array) -> Array:
    return _pair(jnp.log(theta[..., 0]), -jnp.log1p(-origin * theta[..., 1] / theta[..., 0]))


def _gamma_mu(z: Array, origin: Array) -> Array:
    return _pair(log1p_less(jnp.expm1(z[..., 1])) - jnp.exp(z[..., 0]), origin * jnp.expm1(z[..., 1]))


def _of_gamma_mu(mu: Array, origin: Array) -> Array:
    return _pair(jnp.log(log1p_less(mu[..., 1] / origin) - mu[..., 0]), jnp.log1p(mu[..., 1] / origin))


class Gamma(FromOrigin):
    """A moving `shape` and `rate`; h is (log y, y), and theta is (shape, −rate).

    Rounding destroys the spread when y is nearly constant. So where `fit` estimates the centre and no
    `origin` is given, it takes the sample mean if that is over 10,000 standard deviations, and otherwise 0,
    which is none. From an origin o, h is (log(y/o) − y/o + 1, y − o), and theta is (shape, shape/o − rate).
    """

    @property
    def domain(self) -> Constraint:  # type: ignore[override]
        plain = constraints.vector(constraints.positive, constraints.negative)
        return self._pairs(plain, _gamma_theta, _of_gamma_theta)

    @property
    def mean_domain(self) -> Constraint:
        return self._pairs(_LOG_AND_MEAN, _gamma_mu, _of_gamma_mu)

    def h(self, y: Array) -> Array:
        return self._either(
            lambda y: _pair(jnp.log(y), y), lambda y, o: _pair(log1p_less((y - o) / o), y - o), y
        )

    def psi(self, theta: Array) -> Array:
        def about(theta: Array, origin: Array) -> Array:
            shape = theta[..., 0]
            at_origin = stirling_error(shape) - jnp.log(shape / (2 * math.pi)) / 2
            return at_origin - shape * log1p_less(-origin * theta[..., 1] / shape)

        return self._either(lambda t: log_gamma(t[..., 0]) - t[..., 0] * jnp.log(-t[..., 1]), about, theta)

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        rate = self._either(lambda t: -t[..., 1], lambda t, o: t[..., 0] / o - t[..., 1], theta)
        return {"shape": as_float(theta)[..., 0], "rate": rate}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Gamma(theta[0], 1 / self.params(theta)["rate"])

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        shape, rate = self.params(theta).values()
        return sampling.representable(jnp.exp(sampling.log_gamma_variate(key, shape)) / rate)

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., 1] + (0.0 if self.origin is None else self.origin)

    def _minimize(self, objective: Callable[[Array], Array], mu: Array) -> Array:
        # The mean fixes theta's direction, so only the shape is sought.
        gap, slope = self._either(
            lambda mu: (_LOG_AND_MEAN.gap(mu), -1 / mu[1]),
            lambda mu, o: (log1p_less(mu[1] / o) - mu[0], mu[1] / o / (o + mu[1])),
            mu,
        )
        # Minka's (2002) approximation, which is within 1.5%.
        shape = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        direction = _pair(1 + 0 * slope, slope)
        return direction * newton.minimize_shapes(lambda shape: objective(shape * direction), shape[None])


def _mirrored(pair: ArrayLike) -> Array:
    return as_float(pair) * jnp.array([-1.0, 1.0])


class InverseGamma(FromOrigin):
    """A power tail, with a moving `shape` and `scale`; h is (log y, 1/y), and theta is (−shape, −scale).

    From an `origin`, which is chosen as in `Gamma`, both are `Gamma`'s for 1/y, the first entry negated.
    """

    @property
    def _reciprocal(self) -> Gamma:
        if self.origin is None:
            return Gamma()
        xp = namespace(self.origin)
        return replace(Gamma(), origin=(self.origin > 0) / xp.where(self.origin > 0, self.origin, 1.0))

    def _mirror(
        self, plain: Constraint, there: Callable[..., Array], back: Callable[..., Array]
    ) -> Constraint:
        return self._pairs(
            plain, lambda z, o: _mirrored(there(z, 1 / o)), lambda x, o: back(_mirrored(x), 1 / o)
        )

    @property
    def domain(self) -> Constraint:  # type: ignore[override]
        plain = constraints.vector(constraints.negative, constraints.negative)
        return self._mirror(plain, _gamma_theta, _of_gamma_theta)

    @property
    def mean_domain(self) -> Constraint:
        return self._mirror(JensenPair(-1.0, "(E[log y], E[1/y])"), _gamma_mu, _of_gamma_mu)

    def h(self, y: Array) -> Array:
        return _mirrored(self._reciprocal.h(1 / y))

    def psi(self, theta: Array) -> Array:
        return self._reciprocal.psi(_mirrored(theta))

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y)

    def theta(self, mu: ArrayLike) -> Array:
        return _mirrored(self._reciprocal.theta(_mirrored(mu)))

    def mean(self, theta: ArrayLike) -> Array:
        shape, scale = self.params(theta).values()
        return jnp.where(shape <= 1, jnp.inf, scale / jnp.where(shape <= 1, 1.0, shape - 1))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return dict(zip(("shape", "scale"), self._reciprocal.params(_mirrored(theta)).values(), strict=True))

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        shape, scale = self.params(theta).values()
        return Reciprocal(shape, scale, self._density(theta, n))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return 1 / self._reciprocal.sample(key, _mirrored(theta))


def _bend(distance: Array, origin: Array) -> Array:
    """1/y less its tangent at the origin."""
    return (distance / origin) ** 2 / (origin + distance)


def _wald_theta(z: Array, origin: Array) -> Array:
    return -jnp.exp(z[..., :1]) / 2 * _pair(jnp.expm1(-2 * z[..., 1]) / origin**2, jnp.ones_like(z[..., 1]))


def _of_wald_theta(theta: Array, origin: Array) -> Array:
    return _pair(jnp.log(-2 * theta[..., 1]), -jnp.log1p(origin**2 * theta[..., 0] / theta[..., 1]) / 2)


def _wald_mu(z: Array, origin: Array) -> Array:
    distance = origin * jnp.expm1(z[..., 1])
    return _pair(distance, jnp.exp(z[..., 0]) + _bend(distance, origin))


def _of_wald_mu(mu: Array, origin: Array) -> Array:
    return _pair(jnp.log(mu[..., 1] - _bend(mu[..., 0], origin)), jnp.log1p(mu[..., 0] / origin))


class InverseGaussian(FromOrigin):
    """First-passage times with a moving `mean` and `shape`: the variance is mean³/shape. h is (y, 1/y).

    From an `origin` o, which is chosen as in `Gamma`, h is (y − o, (y/o − 1)²/y).
    """

    @property
    def domain(self) -> Constraint:  # type: ignore[override]
        plain = constraints.vector(constraints.negative, constraints.negative)
        return self._pairs(plain, _wald_theta, _of_wald_theta)

    @property
    def mean_domain(self) -> Constraint:
        return self._pairs(MeanAndReciprocal(), _wald_mu, _of_wald_mu)

    def h(self, y: Array) -> Array:
        return self._either(lambda y: _pair(y, 1 / y), lambda y, o: _pair(y - o, _bend(y - o, o)), y)

    def psi(self, theta: Array) -> Array:
        def about(theta: Array, origin: Array) -> Array:
            log_mean = _of_wald_theta(theta, origin)[..., 1]
            return -theta[..., 1] / origin * jnp.where(log_mean < jnp.inf, jnp.expm1(-log_mean), jnp.nan) ** 2

        cross = self._either(lambda t: -2 * jnp.sqrt(t[..., 0] * t[..., 1]), about, theta)
        return cross - jnp.log(-2 * theta[..., 1]) / 2

    def log_base(self, y: Array) -> Array:
        return -(jnp.log(2 * jnp.pi) + 3 * jnp.log(y)) / 2

    def theta(self, mu: ArrayLike) -> Array:
        return self._either(
            lambda mu: _pair(1 / mu[..., 0], mu[..., 0]) / (-2 * MeanAndReciprocal().gap(mu)[..., None]),
            lambda mu, o: _wald_theta(_mirrored(_of_wald_mu(mu, o)), o),
            mu,
        )

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mean(theta), "shape": -2 * as_float(theta)[..., 1]}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        mean, shape = self.params(theta).values()
        return formulas.InverseGaussian(mean, shape / mean)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        # Michael, Schucany and Haas (1976): a chi-square draw fixes a pair of roots, and a coin picks one.
        normal_key, key = jax.random.split(key)
        mean, shape = self.params(theta).values()
        excess = jax.random.normal(normal_key, mean.shape) ** 2 * mean / (2 * shape)
        root = 1 + excess + jnp.sqrt(excess * (2 + excess))
        return mean * jnp.where(sampling.open_uniform(key, mean.shape) * (1 + root) < 1, root, 1 / root)

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., 0] + (0.0 if self.origin is None else self.origin)
