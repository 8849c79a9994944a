import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxew as jx
from tests.samples import nan, put, r, w, z

STATIC = jx.EW(jx.GaussianVariance(), 0.0, 0.5, 1.0)


def test_christoffersens_tests_are_those_of_a_table_of_pairs():
    panel = [put(r, 50, nan), z[:120]]
    table = jx.fit_many(STATIC, panel).diagnostics(q=[0.05, 0.2]).christoffersen
    for (member, q), found in table.iterrows():
        y = pd.Series(panel[member])
        hits = (y < stats.norm.ppf(q)).where(y.notna())
        clustering = stats.chi2_contingency(pd.crosstab(hits.shift(), hits), False, "log-likelihood")
        count, total = hits.sum(), y.count()
        share = 2 * np.diff(stats.binom.logpmf(count, total, [q, count / total]))[0]
        both = clustering.statistic + share
        assert_allclose(found, [count, clustering.pvalue, both, stats.chi2.sf(both, 2)], rtol=1e-9)


def test_the_tests_of_risk_keep_their_size_and_find_fat_tails():
    rng = np.random.default_rng(0)
    right, fat = (
        jx.fit_many(STATIC, y).diagnostics(q=0.025)
        for y in (rng.normal(size=(400, 2500)), rng.standard_t(4, (400, 2500)) / 1.3)
    )
    for table in (right.christoffersen, right.shortfall):
        assert 0.025 < (table.pvalue < 0.05).mean() < 0.08
    assert right.shortfall.ratio.mean() == pytest.approx(1, abs=0.02)
    assert (fat.shortfall.pvalue < 0.05).mean() > 0.9 and fat.shortfall.ratio.mean() > 1.4


def test_a_series_with_no_breach_or_no_law_is_tested_without_a_warning():
    table = jx.fit_many(jx.EW(jx.GaussianVariance()), [abs(r), 0 * r]).diagnostics(q=0.01).christoffersen
    assert (
        table.breaches.tolist() == [0, 0]
        and table.independence.iloc[0] == 1
        and np.isnan(table.pvalue.iloc[1])
    )


@pytest.mark.parametrize("dist", [jx.GaussianCovariance(), jx.MultivariateGaussian()])
def test_a_portfolio_of_a_moving_covariance(dist):
    returns = pd.DataFrame(
        {"a": r, "b": 0.6 * r + z[::-1], "c": w - 50}, pd.bdate_range("2024-01-01", periods=200)
    )
    fit, weights = jx.fit(jx.EW(dist, 0.8, 0.9), returns, method="two_step"), np.array([0.7, -0.5, 0.0])
    forecast = fit.forecast(5, cumulative=True, draws=4000)
    total = forecast.total(weights={"c": 0, "b": -0.5, "a": 0.7})
    covariance = fit.update(returns[-1:].shift(1, "B") * nan).predict().params["covariance"][-1]
    law = stats.norm(forecast.mean[0] @ weights, np.sqrt(weights @ covariance @ weights))
    assert_allclose([total.quantile(0.01)[0], total.variance[0]], [law.ppf(0.01), law.var()])
    assert total.shortfall(0.025)[0] == pytest.approx(law.expect(ub=law.ppf(0.025), conditional=True))
    drawn = np.einsum("hkd,k->hd", forecast.samples, weights)
    assert_allclose(total.quantile(0.05)[1:], np.quantile(drawn, 0.05, axis=1, method="inverted_cdf")[1:])
    assert total.to_frame().ds.tolist() == pd.bdate_range("2024-10-07", periods=5).tolist()
    with pytest.raises(jx.DataError, match="component 'c' has no weight"):
        forecast.total(weights={"a": 1, "b": 1})
    with pytest.raises(jx.DataError, match="3 finite numbers, one for each component"):
        forecast.total(weights=[1, 1])


def test_hcr_moves_quantiles_to_those_of_the_corrected_density():
    y = stats.skewnorm(6, -1.2, 1.5).rvs(3000, random_state=0)
    fit, hcr = jx.fit(STATIC, y).update([nan]), jx.HCR(degree=6, window=1)
    found = hcr.quantile(fit, [0.1, 0.5, 0.9])
    assert found.shape == (3001, 3)
    assert_allclose(found[-1], np.quantile(y, [0.1, 0.5, 0.9]), atol=0.06)
    order = np.argsort(y)
    cdf = integrate.cumulative_trapezoid(np.exp(hcr.log_prob(fit)[:-1][order]), y[order], initial=0)
    assert_allclose(np.diff(np.interp(found[-1], y[order], cdf)), 0.4, atol=2e-3)
