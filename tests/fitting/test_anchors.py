"""`anchor=`: a centre that moves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxew as jx
from tests.samples import POISSON, c, df, nan, put, r, t, w, z

ANCHOR = 5 + 2 * np.sin(t / 15 + 0.5)


def means(alpha, lam, y=c):
    """Definition 2, by direct sums."""
    decay = np.tril(lam ** np.abs(t[:, None] - t).astype(float))
    past = np.tril(decay, -1)
    return ((1 - alpha) * decay @ ANCHOR + alpha * past @ y) / ((1 - alpha) * decay + alpha * past).sum(
        axis=1
    )


def test_the_estimates_are_scipys_and_there_is_no_center():
    y = np.random.default_rng(0).poisson(5 + 4 * np.sin(t / 6))
    best = optimize.minimize(
        lambda v: -stats.poisson.logpmf(y, means(*v, y)).sum(), [0.5, 0.5], bounds=[(0.01, 0.99)] * 2
    )
    fit = jx.fit(POISSON, y, anchor=ANCHOR)
    assert list(fit.params) == list(fit.stderr) == ["alpha", "lam"] and "center" not in fit.summary()
    assert_allclose([*fit.params.values(), fit.aic], [*best.x, 2 * best.fun + 4], rtol=1e-4)
    assert_allclose(jx.estimate(POISSON, y, anchor=ANCHOR).model.lam, best.x[1], rtol=1e-2)


def test_a_given_center_is_replaced_and_not_shown():
    fit = jx.fit(jx.EW(jx.Poisson(), 0.6, 0.7, 100.0), c, anchor=ANCHOR)
    assert list(fit.params) == ["alpha", "lam"] and "center" not in fit.summary()
    assert_allclose(fit.log_likelihood, stats.poisson.logpmf(c, means(0.6, 0.7)).sum())


def test_it_passes_through_frames_files_updates_forecasts_and_backtests(tmp_path):
    model, rows = (
        jx.EW(jx.Poisson(), 0.6, 0.7),
        pd.DataFrame({"unique_id": 0, "ds": t, "y": c, "usual": ANCHOR}),
    )
    jx.fit_many(model, rows[:150], anchor="usual").save(tmp_path / "fit")
    fits, expected = jx.load(tmp_path / "fit").update(rows[150:198]), means(0.6, 0.7)
    assert_allclose(fits.predict().mean[0], expected[:198])
    ahead = [expected[198], means(0.6, 0.7, put(1.0 * c, 198, expected[198]))[199]]
    for future in (rows[198:], ANCHOR[198:]):
        assert_allclose(fits.forecast(2, anchor=future).mean[0], ahead)
    assert_allclose(jx.backtest(model, rows, 1, 2, refit=False, anchor="usual").forecast, expected[198:])


def test_an_anchor_of_matrices_that_stays_is_a_center():
    y, center = np.stack([np.c_[r, z], np.c_[z, r[::-1]]]), np.array([[2.0, 0.3], [0.3, 1.0]])
    rows = np.tile(center, (200, 1, 1))
    fits, expected = (
        jx.fit_many(jx.EW(jx.GaussianCovariance(), center=own), y, anchor=anchor)
        for own, anchor in ((None, rows), (center, None))
    )
    assert_allclose(fits.log_likelihood, expected.log_likelihood, rtol=1e-8)
    assert_allclose(fits.forecast(3, anchor=rows[:3]).mu, expected.forecast(3).mu, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.fit(POISSON, c, anchor=put(ANCHOR, 9, -1)), "anchor is -1 at position 9"),
        (lambda: jx.fit(POISSON, c, anchor=put(ANCHOR, 9, nan)), "anchor is nan at position 9"),
        (lambda: jx.fit(POISSON, c, anchor=ANCHOR[1:]), "anchor must have a row for each step"),
        (lambda: jx.fit(jx.GAS(jx.Poisson()), c, anchor=ANCHOR), "no use for anchor"),
        (lambda: jx.fit(POISSON, c, anchor=ANCHOR).forecast(1), "need anchor="),
        (lambda: jx.fit(POISSON, c, anchor=ANCHOR).forecast(1, anchor=0), "anchor is 0 at step 1"),
        (lambda: jx.fit_many(POISSON, df).update(df[:1].assign(unique_id="c"), anchor=1), "without anchor="),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_frame_of_vector_anchors_goes_by_its_dates():
    days = pd.date_range("2024-01-01", periods=52)
    anchors = pd.DataFrame({"first": (first := 50 + t[:52] / 9), "second": first**2 + 4}, days)
    fit = jx.fit(jx.EW(jx.Gaussian(), 0.5, 0.5), pd.Series(w[:50], days[:50]), anchor=anchors[:50].to_numpy())
    assert_allclose(
        fit.forecast(2, anchor=anchors[::-1]).mean, fit.forecast(2, anchor=anchors[50:].to_numpy()).mean
    )
