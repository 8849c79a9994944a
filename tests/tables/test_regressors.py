"""Every way of giving `x` has the result of plain arrays."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxew as jx
from tests.samples import df, nan, put, r, z

MODEL = jx.GAS(jx.GaussianMean(2.0), 1.2, 0.9, 1.0, [0.5, -0.2])
LONG = df.assign(price=z, promo=r)
NAMES = ["price", "promo"]
Y, X = LONG["y"].to_numpy().reshape(2, 100), LONG[NAMES].to_numpy().reshape(2, 100, 2)
WIDE = LONG.pivot(index="ds", columns="unique_id", values="y")
SHARED = pd.DataFrame(X[0], WIDE.index, NAMES)


def predictions(y, x):
    level, means = 1.0, []
    for value, row in zip(y, x, strict=True):
        means.append(1 + 0.9 * (level - 1) + row @ [0.5, -0.2])
        level = means[-1] + 0.3 * np.nan_to_num(value - means[-1])
    return np.array(means)


OWN, COMMON = ([predictions(y, x) for y, x in zip(Y, xs, strict=True)] for xs in (X, X[[0, 0]]))


@pytest.mark.parametrize(
    ("data", "x", "expected"),
    [
        (Y, X, OWN),
        (list(Y), list(X), OWN),
        (LONG.sample(frac=1, random_state=0), NAMES, OWN),
        (LONG.sample(frac=1, random_state=0), LONG[NAMES], OWN),
        (LONG.set_index(["unique_id", "ds"]), NAMES, OWN),
        (pl.DataFrame(LONG.to_dict("list")), NAMES, OWN),
        (Y, X[0], COMMON),
        (WIDE, SHARED[::-1], COMMON),
        (WIDE.join(SHARED), NAMES, COMMON),
    ],
)
def test_layouts(data, x, expected):
    assert_allclose(jx.fit_many(MODEL, data, x=x).predict().mean, expected)


def test_one_regressor_in_a_wide_frame_goes_by_the_series_names():
    model, x = (
        jx.GAS(MODEL.dist, 1.2, 0.9, 1.0, 0.5),
        LONG.pivot(index="ds", columns="unique_id", values="price"),
    )
    fits = jx.fit_many(model, WIDE[:97], x=x[["b", "a"]])
    assert_allclose(
        fits.forecast(1, x=x[["b", "a"]]).mean[:, 0], [predictions(Y[i], X[i] * [1, 0])[97] for i in (0, 1)]
    )


def test_forecasts_updates_and_files_match_by_name_id_and_time(tmp_path):
    early = LONG["ds"] < LONG["ds"][95]
    jx.fit_many(MODEL, LONG[early], x=NAMES).save(tmp_path / "fit")
    fits, later = jx.load(tmp_path / "fit"), LONG[~early][::-1]
    ahead = [predictions(np.r_[y[:95], [nan] * 5], x)[95:] for y, x in zip(Y, X, strict=True)]
    for x in (later[["promo", "ds", "price", "unique_id"]], X[:, 95:]):
        assert_allclose(fits.forecast(5, x=x).mean, ahead)
    for updated in (
        fits.update(later),
        fits.update(later, x=NAMES[::-1]),
        fits.update(Y[:, 95:], x=X[:, 95:]),
    ):
        assert_allclose(updated.predict().mean, OWN)
    assert_allclose(jx.backtest(MODEL, LONG, 5, 1, x=NAMES)["forecast"], np.ravel(ahead))
    assert "coef[promo]" in fits.to_frame()


def test_an_unknown_x_in_a_gap_repeats_the_last():
    fit = jx.fit(MODEL, LONG[:100].drop(index=5), x=NAMES, freq="D")
    assert_allclose(
        fit.predict().mean, predictions(np.where(np.arange(100) == 5, nan, Y[0]), X[0, np.r_[:5, 4, 6:100]])
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: jx.fit(MODEL, r, x=np.c_[z, put(z, 9, nan)]), r"x is \[.*nan\] at position 9"),
        (lambda fit: jx.fit(MODEL, r, x=np.c_[z, put(z, 9, np.inf)]), "x is .* at position 9"),
        (lambda fit: jx.fit(MODEL, r, x=np.c_[z, z][1:]), "x must have a row for each step"),
        (lambda fit: jx.fit_many(MODEL, LONG, x=["price", "cost"]), "'cost' is not there"),
        (lambda fit: jx.fit_many(MODEL, Y[:, :2], x=X[0, :2]), "could be series or steps"),
        (lambda fit: jx.fit_many(MODEL, WIDE, x=X[0]), "one for each series or regressors for them all"),
        (lambda fit: fit.forecast(2), "need x= too"),
        (lambda fit: fit.update([1.0]), "need x= too"),
        (lambda fit: fit.forecast(2, x=[1, 2]), "the fit has 2 regressors, but x has 1"),
        (lambda fit: fit.forecast(2, x=[[1, 2], [nan, 2]]), "at step 2"),
        (lambda fit: fit.forecast(2, x=pd.DataFrame(X[0, :2], columns=["a", "b"])), "needs the columns"),
        (lambda fit: fit.update([1.0], x=pd.DataFrame(X[0, :1], columns=["a", "b"])), "needs the columns"),
        (lambda fit: jx.fit(jx.GAS(MODEL.dist, 1, 1, 1), Y[0]).forecast(1, x=[1]), "no use for x"),
    ],
)
def test_bad_regressors(call, words):
    with pytest.raises(ValueError, match=words):
        call(jx.fit(MODEL, WIDE["a"], x=SHARED))
