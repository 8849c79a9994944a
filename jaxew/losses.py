"""Convex losses for `EWMM`.

The first four are of a location, or with `x=` of a regression's coefficients; no intercept is added.
Equations and sections are those of Luxenberg and Boyd (2024).
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import Distribution, forwarded, units
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import Param, constant
from jaxew._distributions.quantiles import check_loss
from jaxew._numerics import linalg, quadratic
from jaxew._numerics.convex import Task
from jaxew._numerics.family_sets import Logits, VectorOverMatrix
from jaxew._numerics.linalg import Layout
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import PositiveDefinite
from jaxew._objectives.loss import Loss, predicted
from jaxew._objectives.solving import with_smooth
from jaxew.constraints import Constraint

__all__ = ["Categorical", "Huber", "Likelihood", "Logistic", "Pinball", "Precision", "Square"]


class Square(Loss):
    """(y − x·θ)², with no ½: the mean, or least squares."""

    _is_exact = True

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        return (y - predicted(theta, x)) ** 2

    def _statistics(self, y: Array, n: Array | None, x: Array | None) -> tuple[Array, ...]:
        x = jnp.ones(1) if x is None else x
        return linalg.outer(x), x * y, y**2

    def _task(self, means: tuple[Array, ...], layout: Layout, ignores_level: bool) -> tuple[Task, Array]:
        gram, cross, square = means

        def expand(point: Array) -> tuple[Array, Array, Array]:
            slope = (gram * point).sum(axis=1) - cross
            return jnp.sum(point * (slope - cross)), 2 * slope, 2 * gram

        unit = jnp.where(square > 0, square, 1.0)
        scale = jnp.sqrt(unit) * quadratic.unit_diagonal(gram)[1]
        task = Task(lambda point: expand(point)[0], unit=unit, scale=scale, is_quadratic=True, expand=expand)
        return task, jnp.zeros(layout.shape)


class Huber(Loss):
    """r² for a residual r within `threshold` of 0, and threshold·(2|r| − threshold) beyond."""

    threshold: Param = constant(constraints.positive, dataclasses.MISSING)

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        residual = y - predicted(theta, x)
        near = jnp.where(jnp.abs(residual) <= self.threshold, residual, self.threshold * jnp.sign(residual))
        return near * (2 * residual - near)


class Pinball(Loss):
    """q·r for a residual r above 0, and (q − 1)·r below: the `q`-quantile, equation (6)."""

    q: Param = constant(constraints.interval(0.0, 1.0, closed=False), dataclasses.MISSING)

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        return check_loss(y - predicted(theta, x), self.q)


class Logistic(Loss):
    """log(1 + exp(−y·x·θ)), where y is 1 for yes, and −1 or 0 for no: equation (7)."""

    support = constraints.integers(-1.0, 1.0)

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        return jax.nn.softplus(jnp.where(y > 0, -1.0, 1.0) * predicted(theta, x))

    def _named(self, theta: Array, x: Array | None) -> dict[str, Array]:
        return {"logit" if x is None else "coefficients": theta, "p": jax.nn.sigmoid(predicted(theta, x))}

    def _is_smooth(self, theta: Array, x: Array | None) -> bool:
        return True

    def _lacks_minimum(self, y: Array) -> Array:
        return jnp.all((y > 0) == (y[0] > 0))

    def _typical_change(self, spread: Array, level: Array) -> Array:
        return jnp.ones(())


class Precision(Loss):
    """yᵀθy − log det θ, for a vector y of mean 0: theta is the inverse of its covariance (section 3.2)."""

    support = constraints.vector(constraints.real)
    _is_exact = True
    _allows_x = False

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        return y @ theta @ y - linalg.log_det(theta)

    def _layout(self, event: tuple[int, ...], x: Any) -> Layout:
        return Layout(event * 2, is_symmetric=True)

    def _named(self, theta: Array, x: Array | None) -> dict[str, Array]:
        return {"precision": theta, "covariance": linalg.inverse(theta)}

    def _statistics(self, y: Array, n: Array | None, x: Array | None) -> tuple[Array, ...]:
        return (linalg.outer(y),)

    def _formula(self, means: tuple[Array, ...]) -> tuple[Array, Array]:
        (covariance,) = means
        exists = quadratic.is_definite(covariance, jnp.ones(len(covariance), bool))
        return linalg.inverse(jnp.where(exists, covariance, jnp.eye(len(covariance)))), exists

    def _task(self, means: tuple[Array, ...], layout: Layout, ignores_level: bool) -> tuple[Task, Array]:
        (covariance,) = means
        rows, columns = np.triu_indices(len(covariance))
        factors = np.where(rows == columns, 0.5**0.5, 1.0).astype(covariance.dtype)

        def value(point: Array) -> Array:
            theta = layout.unpack(point)
            return jnp.sum(covariance * theta) - linalg.log_det(theta)

        def expand(point: Array) -> tuple[Array, Array, Array]:
            inverse = linalg.inverse(layout.unpack(point))
            first, second = inverse[rows] * factors[:, None], inverse[columns]
            hessian = (first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]) * factors
            return value(point), layout.pack(covariance - inverse), hessian

        sizes = quadratic.unit_diagonal(covariance)[1]
        return Task(value, scale=layout.pack(linalg.outer(sizes)), expand=expand), jnp.diag(sizes**2)


def _summing_to_zero(task: Task, ignores_level: bool) -> Task:
    """Logits are the same at any level. Unless the penalty picks one, they are made to sum to 0."""
    return with_smooth(task, lambda point: point.mean() ** 2) if ignores_level else task


class Categorical(Loss):
    """Minus the log probability of y, a category from 0 to `size` − 1. Theta is the logits, of mean 0."""

    size: int = eqx.field(static=True)
    _is_exact = True
    _allows_x = False

    def __check_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or not 2 <= self.size <= 1000:
            raise ValueError(f"size must be a whole number from 2 to 1,000, but it is {self.size!r}")

    @property
    def support(self) -> Constraint:  # type: ignore[override]
        return constraints.integers(0.0, self.size - 1.0)

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        return jax.nn.logsumexp(theta) - theta @ self._statistics(y, n, x)[0]

    def _layout(self, event: tuple[int, ...], x: Any) -> Layout:
        return Layout((int(self.size),))

    def _named(self, theta: Array, x: Array | None) -> dict[str, Array]:
        return {"p": jax.nn.softmax(theta)}

    def _statistics(self, y: Array, n: Array | None, x: Array | None) -> tuple[Array, ...]:
        return (jnp.where(y == jnp.arange(self.size), 1.0, 0.0),)

    def _formula(self, means: tuple[Array, ...]) -> tuple[Array, Array]:
        exists = jnp.all(means[0] > 0)
        logs = jnp.log(jnp.where(exists, means[0], 1.0))
        return logs - logs.mean(), exists

    def _task(self, means: tuple[Array, ...], layout: Layout, ignores_level: bool) -> tuple[Task, Array]:
        task = Task(lambda point: jax.nn.logsumexp(point) - point @ means[0])
        return _summing_to_zero(task, ignores_level), jnp.zeros(self.size)


class Likelihood(Loss):
    """Minus the log density of an exponential family, or of a `Regression` on one. Theta is the family's."""

    dist: Any
    support = forwarded("dist.support")
    _needs_x = _allows_x = forwarded("dist._needs_x")
    _n_range = forwarded("dist._n_range")
    _n_range_for = forwarded("dist._n_range_for")
    _support_given = forwarded("dist._support_given")
    _check_takes_n = forwarded("dist._check_takes_n")
    _check_event = forwarded("dist._check_event")

    def __check_init__(self) -> None:
        family = self.dist.dist if isinstance(self.dist, Regression) else self.dist
        if not isinstance(family, ExponentialFamily) or family._needs_x:
            raise TypeError(
                f"Likelihood needs an exponential family or a Regression on one, not {self.dist!r}"
            )

    @property
    def _title(self) -> str:
        return f"Likelihood({self.dist._title})" if isinstance(self.dist, Distribution) else "Likelihood"

    @property
    def _is_exact(self) -> bool:  # type: ignore[override]
        return not self._needs_x

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        family, inner = self.dist._at(theta, x)
        return -family._log_density(y, inner, n)

    def _layout(self, event: tuple[int, ...], x: Any) -> Layout:
        if self._needs_x:
            return super()._layout(event, x)
        is_symmetric = isinstance(self.dist.domain, PositiveDefinite | VectorOverMatrix)
        return Layout(jax.eval_shape(self.dist.h, jnp.zeros(event)).shape, is_symmetric)

    def _named(self, theta: Array, x: Array | None) -> dict[str, Array]:
        family, inner = self.dist._at(theta, x)
        return self.dist.params(theta) | family.params(inner)

    def _statistics(self, y: Array, n: Array | None, x: Array | None) -> tuple[Array, ...]:
        return self.dist.h(y), units(n)

    def _formula(self, means: tuple[Array, ...]) -> tuple[Array, Array]:
        family, mu = self.dist, means[0] / means[1]
        # Within rounding of the edge, as after one observation, the answer would be all rounding.
        nudge = 8 * floats().eps * jnp.abs(mu) * (mu.size > 1 and not isinstance(family.domain, Logits))
        trials = mu + nudge * jnp.array([-1.0, 0.0, 1.0]).reshape(-1, *(1,) * mu.ndim)
        exists = jnp.all(jax.vmap(family.mean_domain.check)(trials))
        theta = family.theta(jnp.where(exists, mu, family.mu(family.domain.example(mu.shape))))
        return theta, exists & jnp.isfinite(theta).all()

    def _task(self, means: tuple[Array, ...], layout: Layout, ignores_level: bool) -> tuple[Task, Array]:
        family, (statistic, count) = self.dist, means

        def value(point: Array) -> Array:
            theta = layout.unpack(point)
            inside = jnp.all(family.domain.check(theta))
            return count * family.psi(theta) - jnp.sum(theta * statistic) + jnp.where(inside, 0.0, jnp.nan)

        task = _summing_to_zero(Task(value), ignores_level and isinstance(family.domain, Logits))
        return task, family.domain.example(layout.shape)

    def _is_smooth(self, theta: Array, x: Array | None) -> bool:
        return True

    def _typical_change(self, spread: Array, level: Array) -> Array:
        return jax.lax.rsqrt(self.dist.dist._information(self.dist.intercept + level, None))
