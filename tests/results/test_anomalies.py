import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import GIVEN, POISSON, c, df, nan, put, w


def test_counts_are_flagged_by_the_tails_of_their_one_step_distribution():
    data = df.assign(y=put(put(put(c, 30, 30), 150, 0), 60, nan))
    fits = jx.fit_many(GIVEN, data)
    found, rate = fits.anomalies(90), fits.predict().mean.ravel()
    law = stats.poisson(rate)
    lower, upper = law.ppf(0.05), law.ppf(0.95)
    tails = 2 * np.minimum(law.cdf(data.y), law.sf(data.y - 1))
    expected = data.assign(expected=rate, lower=lower, upper=upper, tail_probability=tails)
    expected = expected[(data.y < lower) | (data.y > upper)].reset_index(drop=True)
    assert len(expected) > 3
    pd.testing.assert_frame_equal(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "is_count"),
    [
        (jx.EW(jx.GaussianVariance(), 0.7, 0.9, 1.0), False),
        (jx.ETS("ANN", alpha=0.3, level0=10.0, scale=1.0), False),
        (jx.GAS(jx.StudentTScale(df=5.0), 0.1, 0.95, 0.0), False),
        (GIVEN, True),
    ],
)
def test_a_models_own_simulations_have_about_one_in_a_hundred(model, is_count):
    with jax.enable_x64():
        y = jax.vmap(lambda key: model.simulate(key, 200))(jax.random.split(jax.random.key(0), 200))
    share = len(jx.fit_many(model, np.asarray(y)).anomalies(99)) / y.size
    assert (0.002 if is_count else 0.0085) < share < (0.01 if is_count else 0.0115)


def test_a_lockdown_is_flagged_and_the_season_returns_without_it(paper_folder):
    if not (path := paper_folder.parent / "cases" / "lockdown.csv").exists():
        pytest.skip("there is no folder `cases` beside the data")
    sales = pd.read_csv(path, parse_dates=["month"])
    fit = jx.fit(jx.AutoETS(12), sales, time="month", value="sales")
    assert fit.model.form[-1] == "N" and sales.month[15] in fit.anomalies().ds.tolist()
    refitted = fit.update(sales[15:18].assign(sales=nan), revise=True, refit=True)
    assert refitted.model.form[-1] != "N" and refitted.nobs == 57
    assert_allclose(refitted.forecast(12).mean, sales.sales[-12:], rtol=0.1)


def test_the_frame_takes_its_own_rows_out_whatever_the_fits_columns():
    rows = df.assign(y=put(c, 150, 90), hours=1 + c % 2).rename(columns={"unique_id": "shop", "y": "sold"})
    options = {"id": "shop", "value": "sold", "n": "hours"}
    fits = jx.fit_many(GIVEN, rows, **options)
    odd = fits.anomalies(99.9999)
    assert odd.y.tolist() == [90]
    expected = jx.fit_many(GIVEN, rows.assign(sold=put(c, 150, nan)), **options)
    assert_allclose(fits.update(odd.assign(y=nan), revise=True).log_likelihood, expected.log_likelihood)


def test_a_mixture_of_models_has_intervals_too():
    normal = jx.EW(jx.GaussianMean(scale=2.2), 0.8, 0.7, 5.0)
    fit = jx.fit(jx.Best({"counts": GIVEN, "normal": normal}, combine=True), c)
    found, weight = fit.anomalies(90), fit.candidates.weight.to_numpy()
    rate = found.expected
    grid = np.linspace(-5, 20, 25001)[:, None]
    cdf = weight[0] * stats.poisson.cdf(grid, rate) + weight[1] * stats.norm.cdf(grid, rate, 2.2)
    assert len(found) and weight.min() > 0.1
    assert_allclose(found.upper, grid[(cdf >= 0.95).argmax(axis=0), 0], atol=2e-3)


def test_series_with_nothing_to_flag_give_no_rows():
    with pytest.warns(UserWarning, match="invalid_data"):
        fits = jx.fit_many(POISSON, [0 * c, [-1], [3]])
    assert fits.anomalies().shape == (0, 7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.fit(GIVEN, c).anomalies(100), "level"),
        (lambda: jx.fit(jx.EWMM(jx.losses.Huber(1.0), 5), w).anomalies(), "predictive distribution"),
        (lambda: jx.fit(jx.EW(jx.VonMises()), np.sin(w)).anomalies(), "angles"),
        (
            lambda: jx.fit(jx.EW(jx.Dirichlet(), 0.5, 0.8, [-1.0, -0.55]), [[0.4, 0.6]] * 9).anomalies(),
            "scalar",
        ),
        (lambda: jx.fit(GIVEN, c).filter().plot("theta", anomalies=99), "only with the mean"),
        (lambda: jx.fit(GIVEN, c).forecast(2, cumulative=True).plot(anomalies=99), "sums"),
    ],
)
def test_what_has_no_anomalies_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_plots_ring_them():
    fit = jx.fit(GIVEN, put(c, [30, 190], 40))
    for figure, times in (
        (fit.smooth().plot(anomalies=99.999), [30, 190]),
        (fit.forecast(3).plot(anomalies=99.999), [190]),
    ):
        (rings,) = (line for line in figure.axes[0].lines if line.get_label() == "anomaly at 99.999%")
        assert_array_equal(rings.get_xydata(), [[time, 40] for time in times])
        pyplot.close(figure)
