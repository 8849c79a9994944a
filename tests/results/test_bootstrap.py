import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import POISSON, c, nan, put, simulated, t, w, z

STATIC = jx.EW(jx.GaussianMean(), 0.0, 0.5)


def test_refits_have_the_fitted_rows_and_the_spread_of_theory():
    n = 1.0 + t % 3
    fit = jx.fit(jx.EW(jx.Poisson(), 0.0, 0.5), put(c, t[::4], nan)[:120], n=n[:120]).update(
        c[120:], n=n[120:]
    )
    refits, rate = fit.bootstrap(1000), fit.params["center"]
    assert (refits.nobs == 90).all() and refits.ids.tolist() == list(range(1000))
    exposure = n[:120][t[:120] % 4 > 0].sum()
    assert refits.params["center"].mean() == pytest.approx(rate, abs=3 * np.sqrt(rate / exposure / 1000))
    assert refits.params["center"].std() == pytest.approx(np.sqrt(rate / exposure), rel=0.07)
    assert_array_equal(fit.bootstrap(5).params["center"], refits.params["center"][:5])
    assert (fit.bootstrap(5, seed=1).params["center"] != refits.params["center"][:5]).any()


def test_the_interval_and_the_band_of_a_normal_mean_are_the_textbooks():
    y, options = 3 + z[:12], {"replicates": 4000}
    fit = jx.fit(STATIC, y)
    exact = stats.t.interval(0.95, 11, y.mean(), stats.sem(y))
    assert_allclose(
        fit.conf_int(method="bootstrap", **options).loc["center"], exact, atol=0.08 * stats.sem(y) * 2.2
    )
    band = fit.smooth().conf_int(**options)
    assert list(band) == ["mean", "mean-lo-95", "mean-hi-95"]
    assert_allclose(band.iloc[5, 1:], exact, atol=0.4 * stats.sem(y))


def test_bands_hold_the_path_of_the_true_parameters():
    truth = jx.EW(jx.Poisson(), 0.8, 0.8, 3.0)
    y = simulated(truth, 24, 400)
    band, path = (
        jx.fit_many(POISSON, y).filter().conf_int(90, replicates=50),
        jx.fit_many(truth, y).filter().mean.ravel(),
    )
    assert 0.8 < ((band["mean-lo-90"] <= path) & (path <= band["mean-hi-90"])).mean() < 0.97


def test_a_batch_equals_one_by_one_and_stays_in_range():
    fits = jx.fit_many(POISSON, [c, c[:2], c[::-1]])
    table = fits.conf_int(method="bootstrap", replicates=40)
    assert (
        table.loc[1].isna().all(axis=None) and table.loc[0].loc[["alpha", "lam"]].stack().between(0, 1).all()
    )
    assert_allclose(table.loc[2], fits[2].conf_int(method="bootstrap", replicates=40), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (jx.ETS("ANN"), w, {}),
        (jx.Adjusted(POISSON, 7), c * (t % 7 > 0), {"x": z}),
        (jx.EW(jx.GaussianCovariance()), None, {"method": "two_step"}),
    ],
    ids=["ETS", "closed days", "vectors"],
)
def test_other_models_agree_with_their_sandwich_roughly(model, y, options):
    y = simulated(jx.EW(model.dist, 0.6, 0.7, np.eye(2)), 1, 500)[0] if y is None else y
    fit = jx.fit(model, y, **options)
    widths = [np.diff(fit.conf_int(80, method, replicates=60)) for method in ("bootstrap", "sandwich")]
    assert 0.6 < np.nanmedian(np.divide(*widths)) < 1.7


def test_a_plot_shades_the_band():
    path = jx.fit(POISSON, c).filter()
    figure, band = path.plot("theta", level=90, bootstrap=True), path.conf_int(90, "theta")
    heights = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [band["theta-lo-90"].min(), band["theta-hi-90"].max()])
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.fit(POISSON, c).bootstrap(0), "replicates"),
        (lambda: jx.fit(POISSON, c).conf_int(method="bootstrap", replicates=5), "at least 25"),
        (lambda: jx.fit(POISSON, c[:2]).bootstrap(), "too_short"),
        (lambda: jx.fit(jx.EWMM(jx.losses.Square(), 5), w).bootstrap(), "no predictive distribution"),
        (lambda: jx.fit_many(POISSON, [c, c[::-1]], pool=True)[0].bootstrap(), "fit that alone"),
    ],
)
def test_what_cannot_be_resampled_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("family", "entry"), [(jx.Gaussian, 0), (jx.Gamma, 1)])
def test_refits_keep_the_origin_that_the_centre_is_stated_from(family, entry):
    y = 1e6 + z[:50]
    fit = jx.fit(jx.EW(family(), 0.0, 0.5), y)
    assert (fit.bootstrap(3).params["origin"] == fit.params["origin"]).all()
    ends = fit.conf_int(method="bootstrap", replicates=1000).iloc[entry] + fit.params["origin"]
    assert_allclose(
        ends - 1e6, stats.t.interval(0.95, 49, z[:50].mean(), stats.sem(y)), atol=0.4 * stats.sem(y)
    )


def test_refits_take_no_origin_that_the_fit_had_not():
    y = 1 + 1.02e-4 * stats.zscore(z[:50])
    assert "origin" not in jx.fit(jx.EW(jx.Gamma(), 0.0, 0.5), y).bootstrap(20).params


def test_the_interval_for_degrees_of_freedom_covers():
    y = stats.t.rvs(8, size=(100, 400), random_state=0)
    fits = jx.fit_many(jx.GAS(jx.StudentTScale(), 0.0, 0.0), y)
    ends = fits.conf_int(method="bootstrap", replicates=60).xs("df", level=1)
    assert ((ends["lower"] <= 8) & (ends["upper"] >= 8)).mean() > 0.88 and ends["lower"].median() > 4
