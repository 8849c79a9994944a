"""One case for each family, with SciPy's version of it as the reference."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jaxew as jx


class Case(NamedTuple):
    dist: jx.ExponentialFamily
    theta: np.ndarray
    #: SciPy's distribution at theta. It also takes n where the family does.
    reference: Callable
    #: h, in NumPy, for rows of observations.
    h: Callable = lambda y: y
    takes_n: bool = False

    def draw(self, size, seed=0, **n):
        y = self.reference(self.theta, **n).rvs(size=size, random_state=seed).astype(float)
        return y % (2 * np.pi) if isinstance(self.dist, jx.VonMises) else y

    def log_prob(self, y, theta, **n):
        law = self.reference(theta, **n)
        return law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y.T)


def _case(dist, theta, *rest, **options):
    return Case(dist, np.array(theta, float), *rest, **options)


CASES = {
    "Bernoulli": _case(jx.Bernoulli(), -0.4, lambda t, n=1: stats.binom(n, special.expit(t)), takes_n=True),
    "GaussianMean": _case(
        jx.GaussianMean(2.0), 0.7, lambda t, n=1: stats.norm(4 * t * n, 2 * np.sqrt(n)), takes_n=True
    ),
    "Poisson": _case(jx.Poisson(), 1.1, lambda t, n=1: stats.poisson(n * np.exp(t)), takes_n=True),
    "NegativeBinomial": _case(
        jx.NegativeBinomial(0.4), 0.5, lambda t, n=1: stats.nbinom(n / 0.4, 1 - 0.4 * np.exp(t)), takes_n=True
    ),
    "Exponential": _case(jx.Exponential(), -0.5, lambda t, n=1: stats.gamma(n, scale=-1 / t), takes_n=True),
    "GaussianVariance": _case(
        jx.GaussianVariance(0.3), -0.2, lambda t: stats.norm(0.3, np.sqrt(-0.5 / t)), lambda y: (y - 0.3) ** 2
    ),
    "Pareto": _case(jx.Pareto(2.0), -5.0, lambda t: stats.pareto(-t, scale=2), np.log),
    "Beta": _case(jx.Beta(), [2, 5], lambda t: stats.beta(*t), lambda y: np.c_[np.log(y), np.log1p(-y)]),
    "Dirichlet": _case(jx.Dirichlet(), [2, 3, 4], stats.dirichlet, np.log),
    "Gaussian": _case(
        jx.Gaussian(),
        [1.5, -0.4],
        lambda t: stats.norm(-t[0] / (2 * t[1]), np.sqrt(-0.5 / t[1])),
        lambda y: np.c_[y, y**2],
    ),
    "VonMises": _case(
        jx.VonMises(),
        [0.5, -2],
        lambda t: stats.vonmises(np.hypot(*t), loc=np.arctan2(*t) % (2 * np.pi)),
        lambda y: np.c_[np.sin(y), np.cos(y)],
    ),
}
