"""Every family, with a distribution built from SciPy as its reference."""

from types import SimpleNamespace

import numpy as np
from scipy import special, stats

import jaxew as jx
from tests.families import CASES, Case

PRECISION = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.8]])


def from_weights(logs):
    return stats.rv_discrete(values=(np.arange(len(logs)), special.softmax(logs)))


def conway_maxwell(theta, nu, size=400):
    return from_weights(theta * np.arange(size) - nu * special.gammaln(np.arange(size) + 1))


def hurdle_poisson(t):
    logs = t[0] + np.exp(t[1]) + stats.poisson.logpmf(np.arange(1, 80), np.exp(t[1]))
    return from_weights(np.r_[0, logs])


def hurdle_gamma(t):
    wet, p = (
        stats.gamma(t[1], scale=-1 / t[2]),
        special.expit(t[0] + special.gammaln(t[1]) - t[1] * np.log(-t[2])),
    )
    law = SimpleNamespace(
        logpdf=lambda y: np.where(y == 0, np.log1p(-p), np.log(p) + wet.logpdf(y)),
        cdf=lambda y: (1 - p) * (y >= 0) + p * wet.cdf(y),
        ppf=lambda q: wet.ppf(np.maximum(q - 1 + p, 0) / p),
        mean=lambda: p * wet.mean(),
    )
    law.rvs = lambda size, random_state: law.ppf(stats.uniform.rvs(size=size, random_state=random_state))
    return law


def multivariate_gaussian(t):
    covariance = np.linalg.inv(-2 * t[1:])
    return stats.multivariate_normal(covariance @ t[0], covariance)


def outer(y):
    return y[:, :, None] * y[:, None]


def case(dist, theta, *rest, **options):
    return Case(dist, np.array(theta, float), *rest, **options)


CATALOGUE = CASES | {
    "Geometric": case(jx.Geometric(), -0.3, lambda t, n=1: stats.nbinom(n, -np.expm1(t)), takes_n=True),
    "Categorical": case(
        jx.Categorical(),
        np.log([0.2, 0.3, 0.5]),
        lambda t, n=1: stats.multinomial(n, special.softmax(t)),
        takes_n=True,
    ),
    "ConwayMaxwellPoisson": case(jx.ConwayMaxwellPoisson(0.4), 1.1, lambda t: conway_maxwell(t, 0.4)),
    "HurdlePoisson": case(jx.HurdlePoisson(), [-2, 0.9], hurdle_poisson, lambda y: np.c_[y > 0, y]),
    "Gamma": case(
        jx.Gamma(), [2.5, -0.7], lambda t: stats.gamma(t[0], scale=-1 / t[1]), lambda y: np.c_[np.log(y), y]
    ),
    "InverseGamma": case(
        jx.InverseGamma(),
        [-3.5, -2],
        lambda t: stats.invgamma(-t[0], scale=-t[1]),
        lambda y: np.c_[np.log(y), 1 / y],
    ),
    "InverseGaussian": case(
        jx.InverseGaussian(),
        [-0.4, -1.5],
        lambda t: stats.invgauss(0.5 / np.sqrt(t[0] * t[1]), scale=-2 * t[1]),
        lambda y: np.c_[y, 1 / y],
    ),
    "LogNormal": case(
        jx.LogNormal(),
        [1.2, -0.9],
        lambda t: stats.lognorm(np.sqrt(-0.5 / t[1]), scale=np.exp(-t[0] / (2 * t[1]))),
        lambda y: np.c_[np.log(y), np.log(y) ** 2],
    ),
    "Weibull": case(
        jx.Weibull(1.7, unit=3.0),
        -0.4,
        lambda t: stats.weibull_min(1.7, scale=3 * (-t) ** (-1 / 1.7)),
        lambda y: (y / 3) ** 1.7,
    ),
    "Rayleigh": case(jx.Rayleigh(), -0.3, lambda t: stats.rayleigh(scale=np.sqrt(-0.5 / t)), np.square),
    "HurdleGamma": case(
        jx.HurdleGamma(),
        [-0.5, 1.4, -0.6],
        hurdle_gamma,
        lambda y: np.c_[y > 0, np.log(np.where(y > 0, y, 1)), y],
    ),
    "LaplaceScale": case(
        jx.LaplaceScale(0.3), -0.6, lambda t: stats.laplace(0.3, -1 / t), lambda y: abs(y - 0.3)
    ),
    "ExponentialPowerScale": case(
        jx.ExponentialPowerScale(1.3, 0.2),
        -0.6,
        lambda t: stats.gennorm(1.3, 0.2, (-t) ** (-1 / 1.3)),
        lambda y: abs(y - 0.2) ** 1.3,
    ),
    "ContinuousBernoulli": case(jx.ContinuousBernoulli(), -2.5, lambda t: stats.truncexpon(-t, scale=-1 / t)),
    "VonMisesFisher": case(
        jx.VonMisesFisher(),
        [1, -2, 0.5, 3],
        lambda t: stats.vonmises_fisher(t / np.linalg.norm(t), np.linalg.norm(t)),
    ),
    "GaussianCovariance": case(
        jx.GaussianCovariance(),
        -PRECISION / 2,
        lambda t: stats.multivariate_normal(cov=np.linalg.inv(-2 * t)),
        outer,
    ),
    "MultivariateGaussian": case(
        jx.MultivariateGaussian(),
        np.r_[[[1, -0.5, 0.2]], -PRECISION / 2],
        multivariate_gaussian,
        lambda y: np.concatenate([y[:, None], outer(y)], axis=1),
    ),
    "Wishart": case(
        jx.Wishart(4.5),
        -PRECISION / 2,
        lambda t, n=1: stats.wishart(4.5 * n, np.linalg.inv(-2 * t)),
        takes_n=True,
    ),
}
