"""Time series whose parameters move."""

from jaxew import constraints
from jaxew._distributions.base import Distribution
from jaxew._distributions.counts import Bernoulli, NegativeBinomial, Poisson
from jaxew._distributions.directions import VonMises
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.gaussian import Gaussian, GaussianMean, GaussianVariance
from jaxew._distributions.parameters import param
from jaxew._distributions.positive import Exponential, Pareto
from jaxew._distributions.shares import Beta, Dirichlet
from jaxew._models.ew import EW
from jaxew._models.path import Path

__all__ = [
    "EW",
    "Bernoulli",
    "Beta",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "ExponentialFamily",
    "Gaussian",
    "GaussianMean",
    "GaussianVariance",
    "NegativeBinomial",
    "Pareto",
    "Path",
    "Poisson",
    "VonMises",
    "constraints",
    "param",
]
