"""Families for proportions and categories."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float, units
from jaxew._distributions.builtin import BuiltIn, ClosedForm, Natural
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._numerics import formulas, newton, sampling
from jaxew._numerics.family_sets import CategoryCounts, Logits, MeanLogShares, Probabilities
from jaxew._numerics.linalg import total
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log_expm1_ratio, log_gamma
from jaxew.constraints import Constraint


class _LogShares(BuiltIn, ExponentialFamily):
    """h is the logs of shares: cases 7 and 8 of Donker van Heel and Shephard (2025), section 4.1."""

    mean_domain = MeanLogShares()

    def psi(self, theta: Array) -> Array:
        return total(theta, log_gamma) - log_gamma(total(theta))

    def _minimize(self, objective: Callable[[Array], Array], mu: Array) -> Array:
        # From digamma(x) ≈ log(x − ½). No theta has a mu whose exponentials sum to 1, within rounding.
        gap = 1 - total(mu, jnp.exp)
        gap = jnp.where(gap > 8 * floats().eps, gap, jnp.nan)
        start = 0.5 + jnp.exp(mu) * (len(mu) - 1) / (2 * gap)
        return newton.minimize_shapes(objective, start, newton.diagonal_plus_constant)


class Dirichlet(_LogShares):
    """Shares that sum to 1, with a moving `concentration`, which is theta; h is log y."""

    support = constraints.simplex
    domain = constraints.vector(constraints.positive)

    def h(self, y: Array) -> Array:
        return jnp.log(y)

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y).sum(axis=-1)

    def mean(self, theta: ArrayLike) -> Array:
        theta = as_float(theta)
        return theta / theta.sum(axis=-1, keepdims=True)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"concentration": as_float(theta)}

    def _variance(self, theta: Array, n: Array | None) -> Array:
        return formulas.Beta(theta, theta.sum() - theta).variance()

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        # A share that rounded to 0 would have h = −inf.
        shares = jax.nn.softmax(sampling.log_gamma_variate(key, theta))
        return jnp.maximum(shares, floats().tiny)


class Beta(ClosedForm, _LogShares):
    """A proportion strictly between 0 and 1, with moving shapes `a` and `b`, which are theta."""

    support = constraints.interval(0.0, 1.0, closed=False)
    domain = constraints.vector(constraints.positive, constraints.positive)

    def h(self, y: Array) -> Array:
        return jnp.stack([jnp.log(y), jnp.log1p(-y)], axis=-1)

    def log_base(self, y: Array) -> Array:
        return -self.h(y).sum(axis=-1)

    def mean(self, theta: ArrayLike) -> Array:
        return Dirichlet().mean(theta)[..., 0]

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        theta = as_float(theta)
        return {"a": theta[..., 0], "b": theta[..., 1]}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Beta(theta[0], theta[1])

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return jnp.minimum(Dirichlet().sample(key, theta)[..., 0], 1 - floats().epsneg)


class ContinuousBernoulli(ClosedForm, Natural):
    """A number from 0 to 1, ends included, with density proportional to pʸ(1 − p)¹⁻ʸ; theta is logit p."""

    support = constraints.unit_interval
    domain = constraints.real
    mean_domain = constraints.interval(0.0, 1.0, closed=False)

    def psi(self, theta: Array) -> Array:
        return log_expm1_ratio(theta)

    def log_base(self, y: Array) -> Array:
        return jnp.zeros(jnp.shape(y))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"p": jax.nn.sigmoid(as_float(theta)), "mean": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Tilted(theta)

    def _newton_start(self, mu: Array) -> Array:
        # Cohen's (1991) approximation to the inverse of the Langevin function.
        product = mu * (1 - mu)
        return (2 * mu - 1) * (1 + 2 * product) / jnp.where(product > 0, product, jnp.nan)


class Categorical(Natural):
    """One of several categories, as a row of 0s with one 1, with moving probabilities `p`; theta is log p.

    With `n`, the multinomial: each row holds counts that sum to n.
    """

    support = CategoryCounts()
    domain = Logits()
    mean_domain = Probabilities()
    _n_range = constraints.counts

    def psi(self, theta: Array) -> Array:
        return jax.nn.logsumexp(theta, axis=-1)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        if n is None:
            return jnp.zeros(jnp.shape(y)[:-1])
        return log_gamma(units(n) + 1) - log_gamma(y + 1.0).sum(axis=-1)

    def theta(self, mu: ArrayLike) -> Array:
        # A category that never occurs has theta = −inf, and must not make gradients NaN.
        mu = as_float(mu)
        return jnp.where(mu == 0, -jnp.inf, jnp.log(jnp.where(mu == 0, 1.0, mu)))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"p": self.mu(theta)}

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        p = jax.lax.stop_gradient(self.mu(theta))
        if n is not None:
            shape = (*jnp.broadcast_shapes(n.shape, p.shape[:-1]), p.shape[-1])
            return jax.random.multinomial(key, jnp.broadcast_to(n, shape[:-1]), jnp.broadcast_to(p, shape))
        totals = jnp.cumsum(p, axis=-1)
        passed = totals >= totals[..., -1:] * sampling.open_uniform(key, (*p.shape[:-1], 1))
        return jnp.where(jnp.isnan(p), jnp.nan, jax.nn.one_hot(passed.argmax(axis=-1), p.shape[-1]))

    def _support_given(self, n: Any) -> Constraint:
        return self.support if n is None else CategoryCounts(n)
