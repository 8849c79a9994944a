"""Odd and bad input to `fit` and `fit_many`. Any warning that a test does not expect fails it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import (
    BOTH,
    GIVEN,
    LEVEL,
    POISSON,
    SPREAD_COUNTS,
    USABLE,
    VARIANCE,
    c,
    nan,
    put,
    r,
    t,
    w,
    z,
)

COUNT_MODELS = pytest.mark.parametrize(
    "model", [POISSON, SPREAD_COUNTS], ids=["poisson", "negative-binomial"]
)


def widths(fit, horizon=3):
    return np.diff(fit.forecast(horizon).quantile([0.025, 0.975]))[:, 0]


def assert_same_estimates(fit, other, rtol=1e-9):
    assert fit.status == other.status
    for name, value in fit.params.items():
        assert_allclose(value, other.params[name], rtol=rtol, err_msg=name)


@pytest.mark.parametrize("model", [LEVEL, BOTH, POISSON, SPREAD_COUNTS])
def test_a_constant_is_degenerate(model):
    fit = jx.fit(model, np.full(200, 7.0))
    assert fit.status == "degenerate"
    assert_array_equal(fit.predict().mean, 7.0)
    assert_array_equal(fit.forecast(3).mean, 7.0)
    if model in (LEVEL, BOTH):
        assert_array_equal(fit.forecast(3).quantile([0.1, 0.9]), 7.0)
        assert np.isnan(fit.aic)
    else:
        assert_allclose(fit.log_likelihood, 200 * stats.poisson.logpmf(7, 7))
    assert "degenerate" in fit.summary()


def test_a_constant_has_no_spread_in_a_family_solved_by_newton():
    fit = jx.fit(jx.EW(jx.Beta()), np.full(60, 0.3), method="two_step")
    assert fit.status == "degenerate" and np.isnan(fit.aic)
    assert_array_equal(fit.forecast(1).mean, 0.3)


def test_a_constant_away_from_a_given_centre_keeps_its_spread():
    fit = jx.fit(jx.EW(jx.GaussianMean(), center=5.0), np.full(60, 7.0))
    assert fit.status == "degenerate"
    assert_allclose([fit.params["scale"], fit.forecast(1).mean[0]], [2, 5], rtol=1e-4)


@pytest.mark.parametrize("model", [POISSON, SPREAD_COUNTS, VARIANCE])
def test_zeros_are_degenerate_until_an_update(model):
    fit = jx.fit(model, np.zeros(200))
    assert fit.status == "degenerate"
    assert_array_equal(fit.forecast(3).mean, 0)
    assert_array_equal(fit.forecast(3).quantile([0.05, 0.95]), 0)
    assert fit.log_likelihood == 0 if model is not VARIANCE else np.isnan(fit.log_likelihood)
    updated = fit.update([3, 4])
    assert updated.status in ("converged", "boundary") and updated.forecast(1).mu[0] > 0


@pytest.mark.parametrize("y", [[], np.full(60, nan)])
def test_no_observations(y):
    with pytest.raises(jx.DataError, match="no observed values"):
        jx.fit(LEVEL, y)


@pytest.mark.parametrize("model", [LEVEL, BOTH])
def test_too_short_forecasts_the_sample_mean(model):
    one, two = jx.fit(model, w[:1]), jx.fit(model, w[:2])
    assert one.status == two.status == "too_short"
    assert_allclose(one.forecast(3).mean, w[0], rtol=1e-14)
    assert_allclose(two.forecast(3).mean, w[:2].mean(), rtol=1e-14)
    assert np.isnan(widths(one)).all()
    assert_allclose(widths(two)[0], 2 * stats.norm.ppf(0.975) * w[:2].std(), rtol=1e-6)


def test_every_short_length_is_usable():
    fits = jx.fit_many(LEVEL, [w[:k] for k in range(1, 31)])
    assert_array_equal(fits.status == "too_short", np.arange(1, 31) < 6)
    assert np.isin(fits.status, USABLE).all() and np.isfinite(fits.forecast(2).mean).all()


def test_a_model_with_nothing_to_estimate_just_runs():
    fit = jx.fit(GIVEN, [7])
    assert fit.status == "converged" and fit.stderr == {} and fit.conf_int().empty
    assert_allclose([fit.log_likelihood, fit.aic / -2], stats.poisson.logpmf(7, 5))


@COUNT_MODELS
def test_one_spike_in_zeros(model):
    fit = jx.fit(model, put(0 * c, 150, 9))
    assert fit.status in USABLE and np.isfinite(fit.log_likelihood)
    assert (fit.forecast(3).mean > 0).all() and (fit.forecast(3).mean < 9).all()
    assert (fit.forecast(3).quantile(0.01) >= 0).all()


def test_a_likelihood_with_no_maximum_is_on_the_boundary():
    fit = jx.fit(VARIANCE, np.r_[r[:190], np.zeros(60)])
    assert fit.status == "boundary" and fit.params["alpha"] < 1
    assert (fit.predict().params["variance"] > 0).all()


def test_no_dynamics_leaves_lam_unidentified():
    fit = jx.fit(LEVEL, np.diff(z))
    assert fit.status == "boundary" and 0 < fit.params["alpha"] < 1e-6
    assert {name: np.isnan(error) for name, error in fit.stderr.items()} == {
        "alpha": True, "lam": True, "center": False, "scale": False,
    }  # fmt: skip
    assert_allclose(fit.stderr["center"], np.diff(z).std() / np.sqrt(199), rtol=1e-3)
    assert "alpha is at the low end" in fit.summary() and "identify lam" in fit.message


def test_a_double_sum_stops_just_inside_the_corner():
    fit = jx.fit(LEVEL, z.cumsum().cumsum())
    assert fit.status == "boundary" and 0 < fit.params["lam"] < 1e-5 and 0.999 < fit.params["alpha"] < 1
    assert np.isfinite(fit.stderr["scale"]) and "1.000" not in fit.summary().split("lam")[0].split("alpha")[1]


@pytest.mark.parametrize(
    ("dist", "y", "message"),
    [
        (jx.GaussianMean(), put(w, 9, np.inf), "inf at position 9.*missing value as NaN"),
        (jx.Poisson(), put(c, 9, -1), "-1 at position 9.*support of Poisson.*count"),
        (jx.Poisson(), put(c, 9, 2.5), "2.5 at position 9.*support"),
        (jx.Bernoulli(), [0, 1, 2], "2 at position 2.*support"),
        (jx.Beta(), [0.2, 0, 0.5], r"0 at position 1.*\(0, 1\)"),
        (jx.Dirichlet(), [[0.5, 0.6]] * 9, r"\[0.5, 0.6\] at position 0.*sum to 1"),
        (jx.Pareto(), [2, 0.5], "0.5 at position 1.*at least 1"),
        (jx.VonMises(), [1.0, 270.0], "270 at position 1.*radians"),
        (jx.Poisson(), pd.Series(["1", "n/a", "3"]), "must hold numbers.*str '1'"),
        (jx.Poisson(), [1, "2"], "str '2' at position 1"),
        (jx.GaussianMean(), w + 1j, "complex"),
        (jx.GaussianMean(), np.c_[w, w], r"\(200, 2\).*fit_many"),
        (jx.GaussianMean(), pd.DataFrame({"a": w, "b": w}), r"\(200, 2\).*fit_many"),
        (jx.GaussianMean(), [[1, 2], [3]], "fit_many"),
        (jx.Dirichlet(), w, r"\[T, d\]"),
        (jx.GaussianVariance(), r * 1e200, r"e\+200.*size"),
        (jx.GaussianVariance(), r * 1e-200, r"e-200.*size"),
        (
            jx.Poisson(),
            pd.Series([1, -1], pd.to_datetime(["2020-01", "2020-02"])),
            r"position 1 \(2020-02-01\)",
        ),
    ],
)
def test_bad_values_are_named(dist, y, message):
    with pytest.raises(jx.DataError, match=message):
        jx.fit(jx.EW(dist), y)


def test_other_spellings_of_good_values():
    assert jx.fit(jx.EW(jx.Pareto(2.0), 0.5, 0.5, 1.0), [2.0, 3.0]).nobs == 2
    model, shares = (
        jx.EW(jx.Dirichlet(), 0.5, 0.5, [-1.0, -1.0]),
        np.array([[0.25, 0.75], [0.6, 0.4], [0.5, 0.5]]),
    )
    rounded = jx.fit(model, shares * [[97], [1.03], [100]])
    assert_allclose(rounded.log_likelihood, jx.fit(model, shares).log_likelihood, rtol=1e-12)
    gappy = jx.fit(model, [[0.2, 0.8], [nan, 0.5], [0.4, 0.6]] * 9)
    assert gappy.nobs == 18 and np.isfinite(gappy.log_likelihood)
    assert jx.fit(GIVEN, c[:, None]).log_likelihood == jx.fit(GIVEN, c).log_likelihood


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "horizon must be a whole number of at least 1"),
        (lambda fit: fit.forecast(2.5), "horizon must be"),
        (lambda fit: fit.forecast(100_001), "limit is 100,000"),
        (lambda fit: fit.forecast(1, draws=0), "draws must be"),
        (lambda fit: fit.forecast(1).to_frame(level=(-5, 100)), "level must be strictly between 0 and 100"),
        (lambda fit: fit.forecast(1).quantile(1.2), "q must be strictly between 0 and 1"),
        (lambda fit: fit.predict().shortfall([0.5, nan]), "q must be"),
        (lambda fit: fit.predict(0), "steps must be"),
        (lambda fit: fit.predict().to_frame("variance"), "what must be one of.*'rate'"),
        (lambda fit: fit.conf_int(0.95), "write 95"),
        (lambda fit: fit.conf_int(method="jackknife"), "method must be"),
        (lambda fit: jx.fit(POISSON, c, method="moments"), "method must be"),
        (lambda fit: jx.fit(POISSON, c, x=z), "no use for x"),
        (lambda fit: jx.fit(VARIANCE, r, n=1 + c), "no use for n"),
        (lambda fit: fit.forecast(2, x=[1, 2]), "no use for x"),
        (lambda fit: jx.fit(POISSON, c, freq="D"), "freq needs times"),
        (lambda fit: jx.fit_many(POISSON, c), "for one series use fit"),
        (lambda fit: jx.fit_many(POISSON, list(c)), "for one series use fit"),
        (lambda fit: jx.fit_many(POISSON, []), "no series"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(jx.fit(GIVEN, c))


@pytest.mark.parametrize(
    ("model", "y", "factor"),
    [
        (VARIANCE, r, 1e-4),
        (VARIANCE, r, 1e6),
        (VARIANCE, r, 1e30),
        (LEVEL, w, 1e-12),
        (LEVEL, w, 1e12),
        (BOTH, w, 1e-12),
        (BOTH, w, 1e12),
    ],
)
def test_units_do_not_matter(model, y, factor):
    plain, scaled = jx.fit(model, y), jx.fit(model, y * factor)
    assert scaled.status == plain.status
    for name in ("alpha", "lam"):
        assert_allclose(scaled.params[name], plain.params[name], rtol=1e-6)
        assert_allclose(scaled.stderr[name], plain.stderr[name], rtol=1e-4)
    assert_allclose(widths(scaled), widths(plain) * factor, rtol=1e-5)


@pytest.mark.parametrize("model", [LEVEL, BOTH])
def test_a_far_origin_does_not_matter(model, tmp_path):
    plain = jx.fit(model, w)
    jx.fit(model, 1e9 + w).save(tmp_path / "far")
    far = jx.load(tmp_path / "far")
    assert far.status == plain.status
    assert_allclose(far.forecast(3).mean - 1e9, plain.forecast(3).mean, atol=1e-3)
    assert_allclose(widths(far), widths(plain), atol=1e-3)


@COUNT_MODELS
def test_huge_counts(model):
    assert jx.fit(model, c * 10**9).status in USABLE
    fit = jx.fit(model, np.random.default_rng(1).poisson(1e9, 200))
    assert fit.status in USABLE
    assert_allclose(fit.forecast(3).quantile([0.025, 0.975]) - 1e9, [[-62000, 62000]] * 3, rtol=0.15)


@pytest.mark.parametrize(
    ("model", "y"), [(LEVEL, w.astype("float32")), (POISSON, (9 * c).astype("uint8")), (POISSON, c > 5)]
)
def test_any_number_type_gives_the_float64_result(model, y):
    fit = jx.fit(model, y)
    assert fit.params == jx.fit(model, y.astype("float64")).params
    assert fit.filter().mean.dtype == np.float64


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (pd.Series(put(c, 9, nan)).astype("Int64"), put(c, 9, nan)),
        (pl.Series([1, None, 3]), [1, nan, 3]),
        (np.ma.masked_equal(c, 4), np.where(c == 4, nan, c)),
        ([1, None, pd.NA, 3], [1, nan, nan, 3]),
        (pd.Series([True, None, False], dtype="boolean"), [1, nan, 0]),
        (jax.numpy.array([1, 2, 3]), [1, 2, 3]),
    ],
)
def test_nulls_and_masks_are_missing(y, expected):
    assert_array_equal(jx.fit(GIVEN, y).filter().mean, jx.fit(GIVEN, expected).filter().mean)


@pytest.mark.parametrize(
    ("model", "y", "static"),
    [
        (VARIANCE, put(r, 100, 1e6), lambda y: stats.norm.logpdf(y, 0, np.sqrt(np.mean(y**2)))),
        (LEVEL, put(w, 100, 1e6), lambda y: stats.norm.logpdf(y, y.mean(), y.std())),
        (BOTH, put(w, 100, 1e6), lambda y: stats.norm.logpdf(y, y.mean(), y.std())),
        (POISSON, put(c, 199, 10**6), lambda y: stats.poisson.logpmf(y, y.mean())),
        (SPREAD_COUNTS, put(c, 199, 10**6), lambda y: stats.poisson.logpmf(y, y.mean())),
    ],
)
def test_an_outlier(model, y, static):
    fit = jx.fit(model, y)
    assert fit.status in USABLE and np.isfinite(fit.predict().mean).all()
    assert fit.log_likelihood >= static(y).sum() - 1e-6


@pytest.mark.parametrize(
    ("model", "y", "nobs"), [(LEVEL, put(w, 9, nan), 199), (POISSON, put(c, t[::2], nan), 100)]
)
def test_gaps(model, y, nobs):
    fit = jx.fit(model, y)
    assert fit.status in USABLE and fit.nobs == nobs
    assert np.isfinite(fit.smooth().mean).all() and np.isfinite(fit.stderr["lam"])


def test_leading_gaps_are_not_time():
    plain, padded = jx.fit(LEVEL, w), jx.fit(LEVEL, np.r_[[nan] * 7, w])
    assert_same_estimates(padded, plain)
    assert_allclose(padded.forecast(3).mean, plain.forecast(3).mean, rtol=1e-9)
    for path in (padded.predict(), padded.filter(), padded.smooth()):
        assert len(path.mean) == 207
        assert_allclose(path.mean[:7], plain.predict().mean[0], rtol=1e-9)


def test_trailing_gaps_are_time():
    plain, padded = jx.fit(LEVEL, w), jx.fit(LEVEL, np.r_[w, [nan] * 7])
    assert_same_estimates(padded, plain)
    later = padded.forecast(3).to_frame()
    pd.testing.assert_frame_equal(later, plain.update([nan] * 7).forecast(3).to_frame(), rtol=1e-9)
    assert later.ds.tolist() == [207, 208, 209] and later.forecast[0] != plain.forecast(1).mean[0]


def test_a_very_long_gap():
    fit = jx.fit(POISSON, np.r_[c, [nan] * 20000, c])
    assert fit.status == "converged" and fit.nobs == 400
    assert_allclose(fit.predict().mean[20200], fit.params["center"], rtol=1e-12)


@pytest.mark.parametrize(
    ("dist", "y", "n", "message"),
    [
        (jx.Poisson(), c, -1 - c, "n is -.* at position 0.*at least 0"),
        (jx.Poisson(), c, put(1.0 + c, 9, nan), "n is nan at position 9"),
        (jx.Poisson(), c, 1 + c[1:], "n must have a row for each step"),
        (jx.Poisson(), put(c, 9, 3), put(1 + 0 * c, 9, 0), "y is 3 at position 9, but n is 0"),
        (jx.Bernoulli(), c, 1 + 0 * c, "with n = 1 needs a whole number from 0 to 1"),
        (jx.Bernoulli(), c, 50.5, "n is 50.5.*count"),
    ],
)
def test_bad_n(dist, y, n, message):
    with pytest.raises(jx.DataError, match=message):
        jx.fit(jx.EW(dist), y, n=n)


def test_zero_exposure_adds_nothing():
    y, n = put(c, 9, 0), put(1 + 0 * c, 9, 0)
    fit = jx.fit(POISSON, y, n=n)
    predicted = fit.predict()
    assert predicted.mean[9] == 0 and predicted.log_prob(y)[9] == 0
    assert_allclose(
        fit.log_likelihood, np.delete(stats.poisson.logpmf(y, predicted.mean), 9).sum(), rtol=1e-12
    )


def test_a_fit_with_n_needs_n_again():
    fit = jx.fit(GIVEN, c, n=1 + c)
    for call in (lambda: fit.forecast(2), lambda: fit.update([1, 2])):
        with pytest.raises(ValueError, match="need n="):
            call()
    with pytest.raises(jx.DataError, match="n is -1 at step 2"):
        fit.forecast(2, n=[1, -1])
    with pytest.raises(jx.DataError, match="a row for each step"):
        fit.forecast(2, n=[1, 1, 1])


def test_bad_series_do_not_spoil_a_batch():
    with pytest.warns(UserWarning, match="2 of 5 series are invalid_data.*-1 at position 9") as caught:
        fits = jx.fit_many(POISSON, [c, c[:1], 0 * c, put(c, 9, -1), []])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert fits.status.tolist() == ["converged", "too_short", "degenerate", "invalid_data", "invalid_data"]
    frame = fits.forecast(2).to_frame().set_index("unique_id").drop(columns="ds")
    assert frame.loc[:2].notna().all(axis=None) and frame.loc[3:].isna().all(axis=None)
    assert_same_estimates(fits[0], jx.fit(POISSON, c))
    assert [len(path) for path in fits.filter().mean] == [200, 1, 200, 200, 0]
    assert np.isnan(fits.stderr["lam"][1:]).all() and "no observed values" in fits[4].summary()


def test_a_batch_with_no_valid_series():
    with pytest.warns(UserWarning, match="2 of 2"):
        fits = jx.fit_many(POISSON, [["a"], [nan, nan]])
    for values in (
        fits.params["lam"],
        fits.forecast(2).quantile(0.5),
        fits.filter().mean[1],
        fits.stderr["lam"],
    ):
        assert np.isnan(values).all()
    assert "invalid_data" in fits.summary()


def test_a_fit_that_cannot_converge_warns():
    # With no pull to the centre, a first count of 0 makes the next one impossible.
    with pytest.warns(UserWarning, match="not_converged"):
        fit = jx.fit(jx.EW(jx.Poisson(), alpha=1.0), put(c + 1, 0, 0))
    assert fit.status == "not_converged" and np.isnan(fit.stderr["lam"])


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_follows_the_number_of_observations():
    script = """
import numpy as np, jaxew as jx
g = np.random.default_rng(0)
model = jx.EW(jx.Poisson(), lam=0.9)
fits = jx.fit_many(model, [g.poisson(3, 10**6)] + [g.poisson(3, 20)] * 10**4, method="two_step")
assert len(fits.filter().mean[0]) == 10**6 and np.isfinite(fits.log_likelihood).all()
# Not ru_maxrss, which starts from the peak of the parent process.
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 2 * 1024**2


def test_threads_get_the_serial_results_and_keep_their_precision():
    def run(k):
        with jax.enable_x64(k % 2 == 1):
            fit = jx.fit(LEVEL, w + k)
            return fit.params, fit.stderr["lam"], jax.numpy.ones(1).dtype.itemsize

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(run, range(8)))
    assert results == [run(k) for k in range(8)]
    assert [size for *_, size in results] == [4, 8] * 4


def test_few_shapes_compile():
    traces = []

    class Counting(jx.Poisson):
        def psi(self, theta):
            traces.append(None)
            return super().psi(theta)

    def retraced(call):
        before = len(traces)
        return call(), len(traces) > before

    model = jx.EW(Counting(), lam=0.8, center=5)
    fits, compiled = zip(*(retraced(lambda k=k: jx.fit(model, c[:k])) for k in range(100, 200)), strict=True)
    assert sum(compiled) == 2
    assert not retraced(lambda: jx.fit(jx.EW(Counting(), lam=0.7, center=4), c + 1))[1]
    fit, compilations = fits[0], 0
    for y in c[100:]:
        fit, again = retraced(lambda fit=fit, y=y: fit.update([y]))
        compilations += again
    assert compilations == 1 and fit.nobs == 200


def test_a_fit_never_changes():
    y, center = w.copy(), np.array(50.0)
    fit = jx.fit(jx.EW(jx.GaussianMean(1.0), 0.5, 0.5, center), y)
    before = fit.filter().mean.copy(), fit.forecast(1).mean
    y[:], center[...] = 0, 0
    fit.filter().mean[:] = 0
    fit.params.clear()
    assert fit.update(w).nobs == 400 and fit.nobs == 200
    assert_array_equal(fit.filter().mean, before[0])
    assert_array_equal(fit.forecast(1).mean, before[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda huge: jx.fit(LEVEL, huge(10**8 + 1)), "steps in a series.*100,000,000"),
        (lambda huge: jx.fit_many(LEVEL, huge(10**7 + 1, 2)), "series.*10,000,000"),
        (lambda huge: jx.fit_many(LEVEL, huge(10**5, 10**5)), "observations in one call"),
        (lambda huge: jx.fit_many(LEVEL, [huge(10**8)] * 11), "observations in one call"),
        (lambda huge: jx.fit(jx.EW(jx.Dirichlet()), huge(5, 1001)), "dimensions.*1,000"),
        (lambda huge: jx.fit(LEVEL, pd.Series([1, 2], [0, 10**12]), freq=1), "steps in a series"),
    ],
)
def test_limits_are_refused_before_allocating(call, message):
    with pytest.raises(jx.DataError, match=message):
        call(lambda *shape: np.broadcast_to(np.uint8(1), shape))
