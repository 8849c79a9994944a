"""The main job as users run it, without the options that make the other tests compile faster."""

import os
import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxew as jx
from tests.estimation.test_estimator import best, predictions
from tests.samples import VARIANCE, simulated

JOB = """
import sys, numpy as np, jaxew as jx
y = np.load(sys.argv[1])
fits = jx.fit_many(jx.EW(jx.GaussianVariance()), y[:, :-1]).update(y[:, -1:])
np.savez(
    sys.argv[2], **fits.params, error=fits.stderr["lam"], log_likelihood=fits.log_likelihood,
    path=fits.predict().mu, quantiles=fits.forecast(2, draws=500).quantile(0.95),
)
"""


def test_a_panel_is_fitted_updated_and_forecast(tmp_path):
    y = simulated(jx.EW(jx.GaussianVariance(), 0.8, 0.8, 1.0), 256, 250)
    np.save(tmp_path / "y.npy", y)
    options = "XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS"
    env = {name: value for name, value in os.environ.items() if name not in options}
    subprocess.run(
        [sys.executable, "-c", JOB, tmp_path / "y.npy", tmp_path / "found.npz"], check=True, env=env
    )
    found = np.load(tmp_path / "found.npz")
    estimates = np.c_[found["alpha"], found["lam"], found["center"]]

    def terms(p, y):
        return stats.norm.logpdf(y, 0, np.sqrt(predictions(y**2, *p)))

    variances = np.array([predictions(np.r_[one, 0] ** 2, *p) for one, p in zip(y, estimates, strict=True)])
    assert_allclose(found["path"], variances[:, :-1], rtol=1e-8)
    assert_allclose(
        found["log_likelihood"], stats.norm.logpdf(y, 0, variances[:, :-1] ** 0.5).sum(1), rtol=1e-9
    )
    assert_allclose(found["quantiles"][:, 0], stats.norm.ppf(0.95) * variances[:, -1] ** 0.5, rtol=1e-8)
    assert_allclose(np.median(found["quantiles"][:, 1] / found["quantiles"][:, 0]), 1, atol=0.15)
    for i in range(4):
        highest = -best(lambda p, i=i: terms(p, y[i, :-1]), [0.8, 0.8, 1.0]).fun
        assert terms(estimates[i], y[i, :-1]).sum() > highest - 1e-6
        assert_allclose(found["error"][i], jx.fit(VARIANCE, y[i, :-1]).stderr["lam"], rtol=1e-3)
