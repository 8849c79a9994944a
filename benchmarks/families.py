"""The time per observation of a batch fit, for every family: `python -m benchmarks.families [NAME ...]`.

Each family's series are simulated from `EW`, and `fit_many` estimates everything by maximum likelihood.
The fit is timed on its second run; what the first took beyond that is shown as compiling. A batch of a few
series has more overhead per observation than one of many.
"""

import sys
import time
import warnings

import jax
import numpy as np

import jaxew as jx
from benchmarks.tools import pin_to_one_core
from jaxew._distributions.integrals import each

LENGTH, ALPHA, LAM = 512, 0.7, 0.8
MANY, FEW, DISTINCT = 1024, 16, 128
COVARIANCE = [[2.0, 0.5], [0.5, 1.0]]
# The true distribution, its centre, and the number of series. Poisson is first, as the yardstick.
FAMILIES = [
    (jx.Poisson(), 4.0, MANY),
    (jx.Gamma(), [0.9, 3.0], MANY),
    (jx.Beta(), [-1.4, -0.4], MANY),
    (jx.Bernoulli(), 0.4, MANY),
    (jx.NegativeBinomial(0.4), 4.0, MANY),
    (jx.Geometric(), 4.0, MANY),
    (jx.ConwayMaxwellPoisson(0.6), 4.0, FEW),
    (jx.HurdlePoisson(), [0.6, 2.0], FEW),
    (jx.Categorical(), [0.2, 0.3, 0.5], FEW),
    (jx.Exponential(), 2.0, MANY),
    (jx.Weibull(2.0), 9.0, MANY),
    (jx.Rayleigh(), 2.0, MANY),
    (jx.Pareto(), 0.3, MANY),
    (jx.InverseGamma(), [-0.9, 3.0], FEW),
    (jx.InverseGaussian(), [2.0, 0.6], MANY),
    (jx.LogNormal(), [1.0, 1.3], MANY),
    (jx.HurdleGamma(), [0.5, 0.4, 1.5], FEW),
    (jx.GaussianMean(1.0), 2.0, MANY),
    (jx.GaussianVariance(), 1.0, MANY),
    (jx.Gaussian(), [1.0, 2.0], MANY),
    (jx.LaplaceScale(), 1.0, MANY),
    (jx.ExponentialPowerScale(1.3), 1.0, MANY),
    (jx.ContinuousBernoulli(), 0.3, FEW),
    (jx.Dirichlet(), [-1.7, -1.3, -0.8], FEW),
    (jx.VonMises(), [0.5, 0.5], FEW),
    (jx.VonMisesFisher(), [0.5, 0.5, 0.3], FEW),
    (jx.GaussianCovariance(), COVARIANCE, FEW),
    (jx.MultivariateGaussian(), [[0.5, 0.0], *COVARIANCE], FEW),
    (jx.Wishart(6.0), COVARIANCE, FEW),
]


def simulated(dist: jx.ExponentialFamily, center: object, count: int) -> np.ndarray:
    """Series for the batch. Beyond `DISTINCT` they repeat, which the fit cannot profit from."""
    model = jx.EW(dist, ALPHA, LAM, center)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), min(count, DISTINCT))
        y = each(lambda key: model.simulate(key, LENGTH))(keys)
    return y[np.arange(count) % len(y)]


def main(names: list[str]) -> None:
    pin_to_one_core()
    warnings.simplefilter("ignore")  # the table counts the series that are not usable
    print("| Family | Series | µs per observation | Times Poisson | Usable | Compiling, s |")
    print("|---|--:|--:|--:|--:|--:|")
    yardstick = None
    for dist, center, count in FAMILIES:
        name = type(dist).__name__
        if names and name not in ("Poisson", *names):
            continue
        y = simulated(dist, center, count)
        times = []
        for _ in range(2):
            start = time.perf_counter()
            fits = jx.fit_many(jx.EW(type(dist)()), y)
            times.append(time.perf_counter() - start)
        cost = times[1] / (count * LENGTH)
        yardstick = yardstick or cost
        usable = np.isin(fits.status, ["converged", "boundary"]).mean()
        cells = f"{count:,} | {cost * 1e6:.2f} | {cost / yardstick:.1f} | {usable:.0%}"
        print(f"| {name} | {cells} | {times[0] - times[1]:.0f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
