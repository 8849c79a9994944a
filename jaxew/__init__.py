"""Time series whose parameters move."""

from jaxew import constraints, datasets
from jaxew._distributions.base import Distribution
from jaxew._distributions.counts import Bernoulli, NegativeBinomial, Poisson
from jaxew._distributions.directions import VonMises
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.gaussian import Gaussian, GaussianMean, GaussianVariance
from jaxew._distributions.parameters import param
from jaxew._distributions.positive import Exponential, Pareto
from jaxew._distributions.shares import Beta, Dirichlet
from jaxew._estimation.status import Status
from jaxew._fitting.backtest import backtest
from jaxew._fitting.fit import fit, fit_many
from jaxew._models.ew import EW
from jaxew._models.path import Path
from jaxew._results.fit import Fit, Fits, load
from jaxew._results.forecast import Forecast
from jaxew._tables.errors import DataError

__all__ = [
    "EW",
    "Bernoulli",
    "Beta",
    "DataError",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "ExponentialFamily",
    "Fit",
    "Fits",
    "Forecast",
    "Gaussian",
    "GaussianMean",
    "GaussianVariance",
    "NegativeBinomial",
    "Pareto",
    "Path",
    "Poisson",
    "Status",
    "VonMises",
    "backtest",
    "constraints",
    "datasets",
    "fit",
    "fit_many",
    "load",
    "param",
]
