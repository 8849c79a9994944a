"""Families in which a covariance matrix moves. Theta, mu and `center` are matrices too."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import average
from jaxew._distributions.base import as_float, units
from jaxew._distributions.builtin import BuiltIn, Natural
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.gaussian import Gaussian
from jaxew._distributions.parameters import Param, constant, param, replace
from jaxew._numerics import sampling
from jaxew._numerics.family_sets import NegativeDefinite, VectorOverMatrix
from jaxew._numerics.linalg import inverse, inverse_root, log_det, outer
from jaxew._numerics.special import log_gamma


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _stacked(row: Array, matrix: Array) -> Array:
    return jnp.concatenate([row[..., None, :], matrix], axis=-2)


class GaussianCovariance(BuiltIn, ExponentialFamily):
    """A Gaussian vector of mean 0 with a moving `covariance`; h is y yᵀ, and theta is −½ its inverse."""

    support = constraints.vector(constraints.real)
    domain = NegativeDefinite()
    mean_domain = constraints.positive_definite

    def h(self, y: Array) -> Array:
        return outer(y)

    def psi(self, theta: Array) -> Array:
        return -log_det(-2 * theta) / 2

    def log_base(self, y: Array) -> Array:
        return jnp.full(y.shape[:-1], -y.shape[-1] * math.log(2 * math.pi) / 2)

    def theta(self, mu: ArrayLike) -> Array:
        return -inverse(as_float(mu)) / 2

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        covariance = self.mu(theta)
        scale = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return {"covariance": covariance, "correlation": covariance / outer(scale), "scale": scale}

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return _times(inverse_root(-2 * theta), jax.random.normal(key, theta.shape[:-1]))

    def _variance(self, theta: Array, n: Array | None) -> Array:
        return self.params(theta)["scale"] ** 2

    def _normal_spread(self, theta: Array, weights: Array) -> Array:
        return jnp.sqrt(weights @ self.params(theta)["covariance"] @ weights)

    def _mean_from_mu(self, mu: Array) -> Array:
        return jnp.where(jnp.isnan(mu[..., 0]), jnp.nan, 0.0)


class MultivariateGaussian(BuiltIn, ExponentialFamily):
    """A Gaussian vector with a moving `mean` and `covariance`.

    With r = y − origin, h has the shape [d + 1, d]: the row r over the matrix r rᵀ. Each entry of `origin` is
    chosen as in `Gaussian`.
    """

    origin: Param = constant(constraints.vector(constraints.real), None, kw_only=True)
    _origin_field = "origin"
    support = constraints.vector(constraints.real)
    domain = VectorOverMatrix(NegativeDefinite(), moments=False)
    mean_domain = VectorOverMatrix(constraints.positive_definite, moments=True)

    @property
    def _offset(self) -> Any:
        return 0.0 if self.origin is None else self.origin

    def h(self, y: Array) -> Array:
        return _stacked(y - self._offset, outer(y - self._offset))

    def psi(self, theta: Array) -> Array:
        whitened = _times(inverse_root(-2 * theta[..., 1:, :]).mT, theta[..., 0, :])
        return (whitened**2).sum(axis=-1) / 2 + GaussianCovariance().psi(theta[..., 1:, :])

    def log_base(self, y: Array) -> Array:
        return GaussianCovariance().log_base(y)

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        precision = inverse(mu[..., 1:, :] - outer(mu[..., 0, :]))
        return _stacked(_times(precision, mu[..., 0, :]), -precision / 2)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mean(theta), **GaussianCovariance().params(as_float(theta)[..., 1:, :])}

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return self.mean(theta) + GaussianCovariance().sample(key, theta[..., 1:, :])

    def _variance(self, theta: Array, n: Array | None) -> Array:
        return self.params(theta)["scale"] ** 2

    def _normal_spread(self, theta: Array, weights: Array) -> Array:
        return jnp.sqrt(weights @ self.params(theta)["covariance"] @ weights)

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., 0, :] + self._offset

    def _with_origin(self, y: Array, observed: Array) -> Self:
        if self.origin is not None:
            return self
        return replace(self, origin=Gaussian()._with_origin(y, observed).origin)

    def _check_event(self, event: tuple[int, ...]) -> None:
        if self.origin is not None and np.shape(self.origin) != event:
            raise ValueError(f"origin must have the shape {event}, but it has {np.shape(self.origin)}")


class Wishart(Natural):
    """Positive definite matrices, such as realised covariances, with a moving `mean` of df·`scale`.

    h is y, and theta is −½ the inverse of the scale. The static `df` must be above the dimension less 1.
    With `n`, the degrees of freedom are n·df.
    """

    df: Param = param(constraints.positive, start=10.0)
    support = constraints.positive_definite
    domain = NegativeDefinite()
    mean_domain = constraints.positive_definite

    def psi(self, theta: Array) -> Array:
        return self.df * GaussianCovariance().psi(theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        size, df = y.shape[-1], units(n) * self.df
        gammas = log_gamma(self._half_dfs(size, n)).sum(axis=-1) + size * (size - 1) * math.log(math.pi) / 4
        return (df - size - 1) / 2 * log_det(y) - df * size * math.log(2) / 2 - gammas

    def theta(self, mu: ArrayLike) -> Array:
        return self.df * GaussianCovariance().theta(mu)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        mean = self.mu(theta)
        return {"mean": mean, "scale": mean / self.df}

    def _variance(self, theta: Array, n: Array | None) -> Array:
        scale = self.params(theta)["scale"]
        return units(n) * self.df * (scale**2 + outer(scale.diagonal()))

    def _half_dfs(self, size: int, n: ArrayLike | None) -> Array:
        """Half the degrees of freedom of each row of Bartlett's factor, or NaN if there are too few."""
        halves = ((units(n) * self.df)[..., None] - np.arange(size)) / 2
        return jnp.where(halves > 0, halves, jnp.nan)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        diagonal_key, key = jax.random.split(key)
        size = theta.shape[-1]
        halves, _ = jnp.broadcast_arrays(self._half_dfs(size, n), theta[..., 0])
        diagonal = jnp.sqrt(2 * jnp.exp(sampling.log_gamma_variate(diagonal_key, halves)))
        lower = jnp.tril(jax.random.normal(key, (*halves.shape, size)), -1)
        factor = inverse_root(-2 * theta) @ (lower + diagonal[..., None] * jnp.eye(size))
        return factor @ factor.mT

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        y = as_float(y)
        observed = ~jnp.isnan(y).any(axis=(1, 2)) & (units(n) > 0)
        # The log determinant of the mean exceeds the mean log determinant by about d(d + 1)/(2·df).
        size, count = y.shape[-1], jnp.where(observed, units(n), 1.0)
        logs = count * log_det(y / count[:, None, None])
        gap = log_det(average(y, observed, count)) * average(count, observed) - average(logs, observed)
        least = (size - 1) / jnp.where(observed, count, jnp.inf).min()
        return {"df": least + size * (size + 1) / (2 * jnp.maximum(gap, 0.0))}

    def _n_range_for(self, event: tuple[int, ...]) -> constraints.Constraint:
        return self._n_range if self.df is None else constraints.greater_than((event[-1] - 1) / self.df)

    def _check_event(self, event: tuple[int, ...]) -> None:
        if isinstance(self.df, np.floating) and self.df <= event[-1] - 1:
            raise ValueError(
                f"df must be greater than {event[-1] - 1} for matrices of size {event[-1]}, but it is "
                f"{self.df:g}; for outer products of vectors, use GaussianCovariance"
            )
