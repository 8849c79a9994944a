"""One compiled program for each group of a family's methods. Other values of the same shapes reuse it."""

from typing import NamedTuple

import jax
import numpy as np

from jaxew._distributions.base import with_n
from jaxew._distributions.integrals import quick_jit
from jaxew._distributions.law import Law

LEVELS = np.array([1e-6, 0.013, 0.31, 0.5, 0.77, 0.999])


class Tails(NamedTuple):
    quantile: np.ndarray
    shortfall: np.ndarray
    #: At the quantiles, and at one less.
    cdf: np.ndarray
    cdf_before: np.ndarray


def tails(dist, theta, n=None, q=LEVELS):
    return _tails(dist, np.array(theta, float), n, q)


@quick_jit
def _tails(dist, theta, n, q):
    law = Law(dist, theta, n)
    quantile = jax.vmap(law.quantile)(q)
    return Tails(quantile, jax.vmap(law.shortfall)(q), *law.cdf(quantile - np.array([[0.0], [1.0]])))


@quick_jit
def densities_and_draws(dist, theta, y, n=None):
    many = jax.numpy.broadcast_to(theta, (5000, *np.shape(theta)))
    return dist.log_prob(y, theta, **with_n(n)), dist.sample(jax.random.key(0), many, **with_n(n))


@quick_jit
def moments(dist, theta):
    return dist.mu(theta), dist.cov(theta), dist.mean(theta), dist.params(theta)


@quick_jit
def inverses(dist, mus, direction):
    """Theta at each of three values of mu, with its first and second derivatives along the direction."""

    def first(mu):
        return jax.jvp(dist.theta, (mu,), (direction,))

    (theta, slope), (_, curvature) = jax.vmap(lambda mu: jax.jvp(first, (mu,), (direction,)))(mus)
    return theta, slope, curvature
