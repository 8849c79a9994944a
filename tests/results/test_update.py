import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from tests.samples import GIVEN, POISSON, c, df, nan

EARLY, LATE = df[df.ds < "2021-05-20"], df[df.ds >= "2021-05-20"]


def assert_same_future(updated, whole, **n):
    assert_array_equal(updated.nobs, whole.nobs)
    assert_allclose(updated.log_likelihood, whole.log_likelihood, rtol=1e-10)
    frames = (fit.forecast(3, **n).to_frame(level=None) for fit in (updated, whole))
    pd.testing.assert_frame_equal(*frames, rtol=1e-10)


def test_estimates_stay_and_the_likelihood_grows():
    fit = jx.fit(POISSON, c[:150])
    updated = fit.update(c[150:])
    assert (updated.params, updated.status, updated.stderr) == (fit.params, fit.status, fit.stderr)
    assert_same_future(updated, jx.fit(fit.model, c))


def test_series_are_matched_by_id_and_new_ones_are_fitted():
    fits = jx.fit_many(POISSON, EARLY)
    new = df[:100].assign(unique_id="A")
    updated = fits.update(pd.concat([new, LATE[LATE.unique_id == "b"]]).sample(frac=1, random_state=0))
    assert updated.ids.tolist() == ["a", "b", "A"]
    assert_same_future(updated["a"], fits["a"])
    assert_same_future(updated["b"], jx.fit(fits["b"].model, df[100:]))
    assert updated["A"].params == pytest.approx(jx.fit(POISSON, new).params)


def test_a_time_that_was_seen_is_refused():
    with pytest.raises(
        jx.DataError, match="'a' already runs to 2021-05-19, but its new rows start at 2021-05-19"
    ):
        jx.fit_many(GIVEN, EARLY).update(df[df.ds >= "2021-05-19"])
    series = pd.Series(c)
    with pytest.raises(jx.DataError, match="already runs to 99"):
        jx.fit(GIVEN, series[:100]).update(series[90:])
    with pytest.raises(jx.DataError, match="times are int64, but the earlier ones are datetime64"):
        jx.fit_many(GIVEN, EARLY).update(LATE.assign(ds=np.arange(len(LATE))))


def test_rows_without_times_follow_on():
    assert_same_future(
        jx.fit_many(GIVEN, EARLY).update(LATE.y.to_numpy().reshape(2, -1)), jx.fit_many(GIVEN, df)
    )
    assert_same_future(
        jx.fit_many(GIVEN, [c[:5], c[:9]]).update([c[5:20], []]), jx.fit_many(GIVEN, [c[:20], c[:9]])
    )
    with pytest.raises(jx.DataError, match="no ids"):
        jx.fit_many(GIVEN, EARLY).update([[1], [2], [3]])


def test_the_fits_columns_and_frequency_carry_over():
    names = {"unique_id": "shop", "ds": "day", "y": "sold"}
    early, late = (
        part.rename(columns=names).assign(hours=1.5) for part in (EARLY, LATE[LATE.ds > "2021-05-23"])
    )
    options = {"id": "shop", "time": "day", "value": "sold", "n": "hours", "freq": "D"}
    updated = jx.fit_many(GIVEN, early, **options).update(late)
    assert updated.filter().mean.shape == (2, 100)
    assert_same_future(updated, jx.fit_many(GIVEN, pd.concat([early, late]), **options), n=2)
    future = pd.DataFrame({"shop": ["b", "a"], "day": pd.Timestamp("2021-06-09"), "hours": [2.0, 3.0]})
    assert_allclose(updated.forecast(1, n=future).mean, updated.forecast(1, n=1).mean * [[3], [2]], rtol=0.2)
    assert_array_equal(updated.forecast(1, n=future).mean, updated.forecast(1, n=[[3], [2]]).mean)
    with pytest.raises(jx.DataError, match="nothing for series 'a'"):
        updated.forecast(1, n=future[:1])


def test_wide_and_polars_frames_update():
    wide = df.pivot(index="ds", columns="unique_id", values="y")
    assert_same_future(jx.fit_many(GIVEN, wide[:70]).update(wide[70:][["b", "a"]]), jx.fit_many(GIVEN, wide))
    early, late = (pl.DataFrame(part.to_dict("list")) for part in (EARLY, LATE))
    updated = jx.fit_many(GIVEN, early).update(late)
    assert_allclose(updated.log_likelihood, jx.fit_many(GIVEN, df).log_likelihood)


def test_components_are_matched_by_name():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([4, 6], 30), columns=["yes", "no"])
    model = jx.EW(jx.Dirichlet(), 0.5, 0.8, [-1.0, -0.55])
    updated = jx.fit(model, shares[:20]).update(shares[20:][["no", "yes"]])
    assert_allclose(updated.log_likelihood, jx.fit(model, shares).log_likelihood)


def test_a_bad_value_is_an_error_for_one_series_and_a_missing_step_among_many():
    with pytest.raises(jx.DataError, match="-1 at position 201"):
        jx.fit(GIVEN, c).update([1, -1])
    fits = jx.fit_many(GIVEN, [c, c])
    with pytest.warns(
        UserWarning, match=r"1 bad row is left out or taken as missing \(series 1: y is -1 at position 200"
    ):
        updated = fits.update([[1], [-1]])
    assert_same_future(updated.update([[2], [2]]), jx.fit_many(GIVEN, [[*c, 1, 2], [*c, nan, 2]]))


def test_series_that_had_too_little_are_fitted_afresh():
    with pytest.warns(UserWarning, match="no observed values"):
        fits = jx.fit_many(POISSON, [c[:2], [nan, nan]])
    updated = fits.update([c[2:], c[2:]])
    assert updated[0].params == pytest.approx(jx.fit(POISSON, c).params)
    assert updated[1].params == pytest.approx(jx.fit(POISSON, c[2:]).params)
    assert "no observed" not in updated.message[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fits: fits["a"].update(LATE[LATE.unique_id == "b"]), "has the id 'b', but the fit has 'a'"),
        (lambda fits: fits.update(LATE[:3][["ds", "y"]]), "no column of ids"),
        (lambda fits: fits.update(pd.concat([EARLY[:1], EARLY[:1]])), "already runs to"),
        (lambda fits: fits.update([EARLY.set_index("ds").y[:3]] * 2), "already runs to"),
        (lambda fits: jx.fit_many(GIVEN, np.ones((3, 5))).update(np.ones((1, 3))), "a row for each series"),
        (
            lambda _: jx.fit(GIVEN, EARLY[:9].rename(columns={"y": "sold"}), value="sold").update(
                pd.DataFrame({"ds": LATE.ds[:2], "price": 3})
            ),
            "'sold' is not there",
        ),
        (
            lambda _: jx.fit_many(GIVEN, pl.DataFrame({"ds": [1], "a": [1]})).update(
                pd.DataFrame({"ds": [2], 7: [1]})
            ),
            "type",
        ),
    ],
)
def test_rows_that_may_belong_elsewhere_are_refused(call, message):
    with pytest.raises(jx.DataError, match=message):
        call(jx.fit_many(GIVEN, EARLY))


def test_an_empty_frame_changes_nothing_and_new_ids_leave_the_old_as_they_are():
    fits = jx.fit_many(GIVEN, EARLY.assign(unique_id=(EARLY.unique_id == "b") + 1))
    assert_same_future(fits.update(LATE[:0]), fits)
    for label, expected in ((3.0, [1, 2, 3]), (2.5, [1, 2, 2.5]), ("3", [1, 2, "3"])):
        ids = fits.update(LATE[:2].assign(unique_id=label)).ids.tolist()
        assert [(i, type(i)) for i in ids] == [(i, type(i)) for i in expected]


def test_future_exposure_goes_by_its_labels():
    fits = jx.fit_many(GIVEN, df.assign(n=2.0), n="n")
    days, expected = pd.to_datetime(["2021-06-10", "2021-06-09"]), fits.forecast(2, n=[1, 100]).mean
    assert_array_equal(fits.forecast(2, n=pd.Series([100, 1], days)).mean, expected)
    assert_array_equal(fits.forecast(2, n=pd.DataFrame({"b": [100, 1], "a": [100, 1]}, days)).mean, expected)
    assert_allclose(fits["b"].forecast(2, n=pd.Series([100, 1], days)).mean, expected[1])
    for n, message in [
        (pd.Series([1, 1], days - np.timedelta64(900, "D")), "none of the times wanted"),
        (pd.Series([1], days[:1]), "n is nan at step 1 of series 'a'"),
        (pd.Series({"a": 1, "b": 100}), "a frame that has their ids"),
    ]:
        with pytest.raises(jx.DataError, match=message):
            fits.forecast(2, n=n)
    with pytest.raises(jx.DataError, match="has the id 'b'"):
        fits["a"].forecast(2, n=pd.DataFrame({"unique_id": "b", "ds": days, "n": 1}))
