"""`AdaptiveEPD` and `HCR`, against direct recursions with SciPy's `gennorm`."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxew as jx
from tests.samples import GIVEN, c, nan, put, r

Y = put(r, [7, 8], nan)


def epd(kappa, loc, scale):
    return stats.gennorm(kappa, loc, scale * kappa ** (1 / kappa))


def moments(kappa):
    law = epd(kappa, 0, 1)
    return np.array([kappa ** (1 / kappa) * special.gamma(2 / kappa) / special.gamma(1 / kappa), law.var()])


def ratio(sizes):
    return sizes[1] / sizes[0] ** 2


@pytest.mark.parametrize("adapt", [None, "moments", "gradient"])
def test_the_recursion(adapt):
    kappa, loc, scale, sizes, laws = 1.3, 0.1, 0.8, moments(1.3), []
    for y in Y[:60]:
        laws.append((kappa, loc, scale))
        if not np.isnan(y):
            z = (y - loc) / scale
            scale, loc = (
                (0.9 * scale**kappa + 0.1 * abs(y - loc) ** kappa) ** (1 / kappa),
                0.95 * loc + 0.05 * y,
            )
            if adapt == "moments":
                sizes = 0.97 * sizes + 0.03 * np.array([abs(z), z**2])
                kappa = optimize.brentq(lambda k, s=sizes: ratio(moments(k)) - ratio(s), 0.3, 8)
            elif adapt:
                kappa += 0.03 * (epd(kappa + 1e-6, 0, 1).logpdf(z) - epd(kappa - 1e-6, 0, 1).logpdf(z)) / 2e-6
    model = jx.AdaptiveEPD(1.3, 0.9, 0.95, 0.8, 0.1, adapt=adapt, kappa_rate=adapt and 0.03)
    fit, law = jx.fit(model, Y[:60]), epd(*np.transpose(laws))
    params = fit.predict().params
    assert_allclose(np.c_[params["kappa"], params["loc"], params["scale"]], laws, rtol=1e-6)
    assert_allclose(fit.log_likelihood, np.nansum(law.logpdf(Y[:60])), rtol=1e-7)
    if adapt is None:
        assert_allclose(fit.predict().cdf(Y[:60]), law.cdf(Y[:60]), rtol=1e-9)
        assert_allclose(fit.predict().quantile(0.01), law.ppf(0.01), rtol=1e-9)
        assert_allclose(fit.forecast(3).mean, loc)


@pytest.mark.parametrize("kappa", [0.8, 1.5])
def test_the_static_fit_is_at_least_scipys(kappa):
    y = epd(kappa, 3.0, 2.0).rvs(1000, random_state=0)
    fit, (shape, loc, scale) = jx.fit(jx.AdaptiveEPD(eta=1, nu=1, loc0=None), y), stats.gennorm.fit(y)
    assert fit.status == "converged"
    assert fit.log_likelihood > stats.gennorm.logpdf(y, shape, loc, scale).sum() - 0.02
    assert fit.params["kappa"] == pytest.approx(shape, rel=0.02)
    # The location's information has a formula, though for the first its curvature is negative everywhere.
    information = kappa ** (2 - 2 / kappa) * special.gamma(2 - 1 / kappa) / special.gamma(1 / kappa) / 4
    assert fit.stderr["loc0"] == pytest.approx((1000 * information) ** -0.5, rel=0.5)


@pytest.fixture(scope="module")
def dow_jones(paper_data):
    return np.log(paper_data("djia_daily.csv")["close"]["1900":][:29355]).diff().dropna()


@pytest.mark.parametrize(("kappa", "mean"), [(1.15, 3.34800), (1, 3.34006), (2, 3.31542)])
def test_the_dow_jones(kappa, mean, dow_jones):
    fit = jx.fit(jx.AdaptiveEPD(kappa, 0.94, 0.997, 0.01), dow_jones)
    assert fit.log_likelihood / fit.nobs == pytest.approx(mean, abs=5e-6)


def test_hcr_gains_on_held_out_days(dow_jones):
    fit, half = jx.fit(jx.AdaptiveEPD(1.15, 0.94, 0.997, 0.01), dow_jones), len(dow_jones) // 2
    for corrected in (jx.HCR().log_prob(fit, train=half), jx.HCR(eta=0.999).log_prob(fit)):
        assert np.mean((corrected - fit.predict().log_prob(dow_jones))[half:]) > 0.01


def basis(j, u):
    return np.sqrt(2 * j + 1) * special.eval_legendre(j, 2 * u - 1)


@pytest.mark.parametrize(("window", "eta"), [(1, None), (3, None), (2, 0.9)])
def test_hcr_equals_direct_sums(window, eta):
    y = r[:60]
    fit = jx.fit(jx.AdaptiveEPD(1.3, 0.9, 0.95, 0.8, 0.1), y)
    u, indices = fit.predict().cdf(y), list(itertools.product(range(3), repeat=window))
    corrected = jx.HCR(2, window, eta).log_prob(fit, train=None if eta else 40)
    for t in (10, 45, 59):
        times = np.arange(window - 1, t if eta else 40)
        weights = (1 - eta) * eta ** (t - 1 - times) if eta else np.full(len(times), 1 / len(times))
        series = np.zeros(3)
        for index in indices:
            coefficient = weights @ np.prod([basis(j, u[times - lag]) for lag, j in enumerate(index)], axis=0)
            past = np.prod([basis(j, u[t - lag]) for lag, j in enumerate(index) if lag])
            series[index[0]] += (coefficient if any(index) else 1.0) * past

        def density(v, series=series):
            return max(series @ basis(np.arange(3), v) / series[0], 0.15) if series[0] >= 0.1 else 1.0

        gain = np.log(density(u[t]) / integrate.quad(density, 0, 1, limit=200)[0])
        assert corrected[t] - fit.predict().log_prob(y)[t] == pytest.approx(gain, abs=1e-5)


def test_hcr_gives_counts_probabilities_that_sum_to_one():
    fits = jx.fit_many(GIVEN, [np.r_[put(c, 9, nan)[:50], last] for last in range(40)])
    corrected = jx.HCR(eta=0.95).log_prob(fits)
    assert np.exp(corrected[:, -1]).sum() == pytest.approx(1, abs=1e-5) and np.isnan(corrected[:, 9]).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jx.AdaptiveEPD(eta=1.5), r"eta must be in \[0, 1\]"),
        (lambda: jx.AdaptiveEPD(adapt="yes"), "adapt must be"),
        (lambda: jx.AdaptiveEPD(kappa_rate=0.1), "kappa_rate has no use"),
        (lambda: jx.fit(jx.AdaptiveEPD(), r, x=r), "no use for x"),
        (lambda: jx.HCR(0), "degree must be"),
        (lambda: jx.HCR(9, 9), "at most 100,000"),
        (lambda: jx.HCR(eta=2), "eta must be"),
        (lambda: jx.HCR(eta=0.9).log_prob(jx.fit(GIVEN, c), train=5), "train is for static"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()
