"""Every public name of `jaxew`."""

from jaxew import constraints, datasets, losses, penalties
from jaxew._distributions.base import Distribution
from jaxew._distributions.checking import check_family
from jaxew._distributions.conway_maxwell import ConwayMaxwellPoisson
from jaxew._distributions.counts import Bernoulli, Geometric, NegativeBinomial, Poisson
from jaxew._distributions.directions import VonMises, VonMisesFisher
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.frames import Regression
from jaxew._distributions.gamma import Gamma, InverseGamma, InverseGaussian
from jaxew._distributions.gaussian import Gaussian, GaussianMean, GaussianVariance, LogNormal
from jaxew._distributions.hurdles import HurdleGamma, HurdlePoisson
from jaxew._distributions.inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from jaxew._distributions.law import Law
from jaxew._distributions.matrices import GaussianCovariance, MultivariateGaussian, Wishart
from jaxew._distributions.parameters import param
from jaxew._distributions.positive import Exponential, Pareto, Rayleigh, Weibull
from jaxew._distributions.quantiles import Quantiles
from jaxew._distributions.scales import ExponentialPowerScale, LaplaceScale
from jaxew._distributions.shares import Beta, Categorical, ContinuousBernoulli, Dirichlet
from jaxew._distributions.student import SkewStudentTScale, StudentTLocation, StudentTScale
from jaxew._estimation.pure import estimate
from jaxew._estimation.status import Status
from jaxew._files.read import read_table
from jaxew._fitting.backtest import backtest
from jaxew._fitting.fit import fit, fit_many
from jaxew._models.adaptive_epd import AdaptiveEPD
from jaxew._models.adjusted.model import Adjusted
from jaxew._models.best import Best
from jaxew._models.ets.auto import AutoETS
from jaxew._models.ets.model import ETS
from jaxew._models.ew.model import EW
from jaxew._models.ewmm import EWMM
from jaxew._models.garch import GARCH
from jaxew._models.model import Model
from jaxew._models.path import Path
from jaxew._models.score_driven.gas import GAS
from jaxew._models.score_driven.propar import ProPar
from jaxew._results.fit import Fit, Fits, load
from jaxew._results.forecast import Forecast
from jaxew._results.hcr import HCR
from jaxew._tables.errors import DataError

__all__ = [
    "ETS",
    "EW",
    "EWMM",
    "GARCH",
    "GAS",
    "HCR",
    "AdaptiveEPD",
    "Adjusted",
    "AutoETS",
    "Bernoulli",
    "Best",
    "Beta",
    "Categorical",
    "ContinuousBernoulli",
    "ConwayMaxwellPoisson",
    "DataError",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "ExponentialFamily",
    "ExponentialPowerScale",
    "Fit",
    "Fits",
    "Forecast",
    "Gamma",
    "Gaussian",
    "GaussianCovariance",
    "GaussianMean",
    "GaussianVariance",
    "Geometric",
    "HurdleGamma",
    "HurdlePoisson",
    "InverseGamma",
    "InverseGaussian",
    "LaplaceScale",
    "Law",
    "LogNormal",
    "Model",
    "MultivariateGaussian",
    "NegativeBinomial",
    "Pareto",
    "Path",
    "Poisson",
    "ProPar",
    "Quantiles",
    "Rayleigh",
    "Regression",
    "SkewStudentTScale",
    "Status",
    "StudentTLocation",
    "StudentTScale",
    "VonMises",
    "VonMisesFisher",
    "Weibull",
    "Wishart",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "backtest",
    "check_family",
    "constraints",
    "datasets",
    "estimate",
    "fit",
    "fit_many",
    "load",
    "losses",
    "param",
    "penalties",
    "read_table",
]
