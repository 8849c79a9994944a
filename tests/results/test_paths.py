import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxew as jx
from tests.samples import GIVEN, c, df, nan, put, r, simulated

VOLATILITY = jx.EW(jx.GaussianVariance(), 0.8, 0.8, 1.0)


@pytest.mark.parametrize("method", ["filter", "predict", "smooth"])
def test_the_front_gives_the_cores_paths(method):
    y, n = put(c, [0, 9], nan), 1 + np.arange(200) % 2
    front = getattr(jx.fit(GIVEN, y, n=n), method)()
    with jax.enable_x64(True):
        core = getattr(GIVEN, method)(y, n=n)
        for name in ("theta", "mean", "cov"):
            assert type(getattr(front, name)) is np.ndarray
            assert_allclose(getattr(front, name), getattr(core, name), rtol=1e-12)


@pytest.mark.parametrize("layer", ["front", "core"])
def test_one_step_laws_equal_scipys(layer, x64):
    path = jx.fit(VOLATILITY, r).predict() if layer == "front" else VOLATILITY.predict(r)
    law = stats.norm(0, path.params["scale"])
    assert_allclose(path.quantile([0.01, 0.6]), np.c_[law.ppf(0.01), law.ppf(0.6)])
    assert_allclose(path.shortfall(0.05), -law.std() * stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05)
    assert_allclose(path.cdf(r), law.cdf(r))
    assert_allclose(path.cdf(0.5), law.cdf(0.5))
    assert_allclose(path.log_prob(r), law.logpdf(r))


def test_paths_of_a_batch_are_stacked_or_listed():
    stacked, listed = jx.fit_many(GIVEN, df).predict(), jx.fit_many(GIVEN, [c, c[:9]]).predict()
    assert stacked.mean.shape == (2, 100)
    assert_allclose(stacked.cdf(c.reshape(2, 100)), stats.poisson.cdf(c.reshape(2, 100), stacked.mean))
    assert_allclose(listed.log_prob([c, c[:9]])[1], stats.poisson.logpmf(c[:9], listed.mean[1]))
    pd.testing.assert_frame_equal(
        stacked.to_frame("rate"), df[["unique_id", "ds"]].assign(rate=stacked.params["rate"].ravel())
    )
    with pytest.raises(jx.DataError, match="a row for each step"):
        stacked.cdf(c[:7])


def test_diagnostics_equal_statsmodels_and_the_binomial_ratio():
    fit = jx.fit(VOLATILITY, r)
    checks = fit.diagnostics(level=90, lags=7)
    assert_allclose(checks.pit, stats.norm.cdf(r / fit.predict().params["scale"]))
    assert_allclose(checks.ljung_box, acorr_ljungbox(checks.pit, [7]))
    low, high = fit.predict().quantile([0.05, 0.95]).T
    hits = np.sum((low <= r) & (r <= high))
    ratio = 2 * (stats.binom.logpmf(hits, 200, hits / 200) - stats.binom.logpmf(hits, 200, 0.9))
    assert_allclose(checks.coverage.loc[90], [hits / 200, ratio, stats.chi2.sf(ratio, 1)])
    assert "Kupiec" in repr(checks) and "<table" in checks._repr_html_()


def test_diagnostics_pass_the_true_count_model_and_fail_a_wrong_one():
    truth = jx.EW(jx.Poisson(), 0.9, 0.6, 0.7)
    y = simulated(truth, 1, 5000)[0].copy()
    y[::7] = nan
    checks = jx.fit(truth, y).diagnostics()
    assert_array_equal(np.isnan(checks.pit), np.isnan(y))
    assert stats.kstest(checks.pit[~np.isnan(y)], "uniform").pvalue > 0.01
    assert (checks.coverage.pvalue > 0.01).all()
    wrong = jx.fit(jx.EW(jx.Poisson(), 0.0, 0.6, 0.7), y).diagnostics()
    assert wrong.ljung_box.pvalue.item() < 1e-6 and (wrong.coverage.pvalue < 1e-6).all()


def test_diagnostics_of_a_batch_are_those_of_each_series():
    fits = jx.fit_many(GIVEN, df)
    assert_allclose(fits.diagnostics().ljung_box.loc["b"], fits["b"].diagnostics().ljung_box)
    assert_allclose(fits.diagnostics().coverage.loc["b"], fits["b"].diagnostics().coverage)


def test_labelled_values_are_matched_to_the_path():
    shuffled = df.sample(frac=1, random_state=0)
    fits = jx.fit_many(GIVEN, shuffled)
    for y in (shuffled, df.pivot(index="ds", columns="unique_id", values="y")[["b", "a"]][::-1]):
        assert_allclose(fits.predict().log_prob(y).sum(axis=1), fits.log_likelihood)
    backward = df[:100].set_index("ds").y[::-1]
    fit = jx.fit(GIVEN, backward)
    assert isinstance(fit.predict(), jx.Path)
    assert_allclose(fit.predict().log_prob(backward).sum(), fit.log_likelihood)
    for path, y in ((fits.predict(), shuffled.y), (fit.predict(), backward.reset_index(drop=True))):
        with pytest.raises(jx.DataError, match="frame"):
            path.log_prob(y)
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([4, 6], 30), columns=["yes", "no"])
    fit = jx.fit(jx.EW(jx.Dirichlet(), 0.5, 0.8, [-1.0, -0.55]), shares)
    assert_allclose(fit.predict().log_prob(shares[["no", "yes"]]).sum(), fit.log_likelihood)
