"""Load, add the week's rows, forecast and save, for months on end."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsforecast.utils import AirPassengers

import jaxew as jx
from tests.results.test_update import EARLY, LATE, assert_same_future
from tests.samples import GIVEN, POISSON, c, df, nan, put, w

DAYS = pd.date_range("2024-01-01", periods=40)
MODELS = {
    "ew": (GIVEN, {}),
    "ew with n": (GIVEN, {"n": "n"}),
    "gas": (jx.GAS(jx.Poisson(), rate=0.05, phi=0.9, center=1.6), {}),
    "ets": (jx.ETS("MNN", alpha=0.3, level0=5.0, scale=0.4), {}),
}


def long(rows):
    return pd.DataFrame(rows, columns=["unique_id", "ds", "y", "n"])


def feed(seed):
    """Each day's delivery, and the data that they add up to."""
    rng, truth, deliveries, waiting = np.random.default_rng(seed), {}, [], []
    starts = dict(zip("abcdefg", [0, 0, *rng.integers(1, 30, 5)], strict=True))

    def drawn():
        return 1.0 + rng.poisson(4), float(rng.integers(1, 4))

    for day, time in enumerate(DAYS):
        rows = [row for due, row in waiting if due == day]
        for id in [id for id, start in starts.items() if start <= day]:
            row, fate = (id, time, *drawn()), rng.uniform() if day > starts[id] else 1
            if fate < 0.15:  # late
                waiting.append((day + rng.integers(1, 6), row))
            elif fate < 0.25:  # bad
                rows.append((id, time, rng.choice([-1, np.inf, 1e40]), row[3]))
            elif fate > 0.3:
                rows.append(row)
        had = [key for key in truth if key not in {row[:2] for row in rows}]
        for i in rng.permutation(len(had))[:3]:  # repeated, revised, and revised to a bad value
            y, n = truth[had[i]]
            rows.append((*had[i], *[(y, n), drawn(), (-1.0, n)][rng.integers(3)]))
        for id, time, y, n in rows:
            if 0 < y < 1e9 or (id, time) not in truth:
                truth[id, time] = (y if 0 < y < 1e9 else nan, n)
        deliveries.append(long(rows + rows[:1]).sample(frac=1, random_state=day))
    return deliveries, long([(*key, *value) for key, value in truth.items()])


@pytest.mark.parametrize("freq", [None, "D"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_a_messy_feed_ends_as_one_fit_of_the_cleaned_data(name, seed, freq, tmp_path):
    (model, inputs), (deliveries, cleaned) = MODELS[name], feed(seed)
    fits = jx.fit_many(model, deliveries[0].drop_duplicates(), freq=freq, **inputs)
    with pytest.warns(UserWarning, match="taken as missing"):
        for day, rows in enumerate(deliveries[1:]):
            for _ in range(1 + (day % 7 == 0)):
                fits.update(rows, revise=True).save(tmp_path / "fits")
                fits = jx.load(tmp_path / "fits")
    whole = jx.fit_many(model, cleaned, freq=freq, **inputs)
    fits = fits[list(whole.ids)]
    assert_same_future(fits, whole, **dict.fromkeys(inputs, 2))
    for frame in (lambda f: f.to_frame(), lambda f: f.predict().to_frame(outcomes=True)):
        pd.testing.assert_frame_equal(frame(fits), frame(whole), rtol=1e-10)


def test_the_warning_names_the_id_the_time_and_the_value():
    fits = jx.fit_many(POISSON, EARLY)
    rows = LATE.assign(y=np.where(LATE.ds == "2021-05-21", [-1] * 20 + [2.5] * 20, LATE.y))
    with pytest.warns(UserWarning, match="2 bad rows .*'a': y is -1 at 2021-05-21.*'b': y is 2.5 at") as told:
        updated = fits.update(rows)
    assert len(told) == 1 and told[0].filename == __file__
    assert_same_future(updated, fits.update(rows.assign(y=rows.y.mask(rows.ds == "2021-05-21"))))
    assert_array_equal(updated.params["alpha"], fits.params["alpha"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": -2.0}, "n is -2"),
        ({"n": nan}, "n is nan"),
        ({"n": 0.0}, "n is 0 there"),
        ({"ds": pd.NaT}, "a time is missing"),
        ({"ds": pd.Timestamp("2021-05-21 07:00")}, "07:00:00 is not on freq='D'"),
        ({"ds": pd.Timestamp("2021-05-20")}, "2021-05-20 is repeated"),
    ],
)
def test_no_kind_of_bad_row_loses_the_history(change, message):
    fits = jx.fit_many(GIVEN, EARLY.assign(n=1.0), n="n", freq="D")
    rows = LATE.assign(n=1.0).reset_index(drop=True)
    rows.loc[1, list(change)] = list(change.values())
    rows.loc[:1, "y"] = [3, 4]
    with pytest.warns(UserWarning, match=f"1 bad row .*'a': .*{message}"):
        updated = fits.update(rows)
    assert updated.nobs.tolist() == [99 - ("repeated" in message), 100]
    assert np.isfinite(updated.forecast(2, n=1).mean).all()


@pytest.mark.parametrize("freq", ["MS", "1mo"])
def test_rows_off_the_frequency_are_left_out_however_often_they_come(freq):
    months = pd.date_range("2020-01-01", periods=12, freq="MS")
    data = pd.DataFrame({"unique_id": "a", "ds": months, "y": c[:12]})
    strays = data[:3].assign(ds=pd.to_datetime(["2019-12-20", "2020-03-09", "2020-12-09"]))[
        int(freq != "MS") :
    ]
    fits = jx.fit_many(GIVEN, data[:8], freq=freq)
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"{len(strays)} bad rows"):
            fits = fits.update(pd.concat([data, strays]), revise=True)
        assert_same_future(fits, jx.fit_many(GIVEN, data, freq=freq))


def test_an_invalid_series_is_counted_every_time_and_keeps_its_rows_until_they_are_revised(tmp_path):
    with pytest.warns(UserWarning, match="invalid_data"):
        fits = jx.fit_many(POISSON, EARLY.assign(y=EARLY.y.mask(EARLY.index == 9, -1)))
    for rows in (LATE[LATE.unique_id == "b"], LATE[LATE.unique_id == "a"], LATE[:0]):
        with pytest.warns(UserWarning, match="1 of 2 series are invalid_data .*y is -1"):
            fits.update(rows).save(tmp_path / "fits")
        fits = jx.load(tmp_path / "fits")
    mended = fits.update(df[9:10], revise=True)
    assert mended["a"].params == pytest.approx(jx.fit(POISSON, df[:100]).params)


def test_a_series_with_bad_times_is_mended_by_sending_it_again():
    with pytest.warns(UserWarning, match="repeated"):
        fits = jx.fit_many(GIVEN, pd.concat([EARLY, EARLY[5:6]]))
    with pytest.warns(UserWarning, match="invalid_data"):
        fits = fits.update(LATE, revise=True)
    assert_same_future(fits.update(df[:100], revise=True), jx.fit_many(GIVEN, df))


def test_a_choice_keeps_its_winner_through_a_bad_value():
    flat = jx.EW(jx.GaussianMean(scale=50.0), 0.0, 0.0, 100.0)
    fits = jx.fit_many(jx.Best({"flat": flat, "counts": GIVEN}), [c, c[::-1]])
    with pytest.warns(UserWarning, match="y is -1"):
        updated = fits.update([[-1, 3], [2, 3]])
    assert updated.to_frame().model.tolist() == ["counts"] * 2
    expected = jx.fit_many(GIVEN, [[*c, nan, 3], [*c[::-1], 2, 3]])
    assert_allclose(updated.forecast(1).mean, expected.forecast(1).mean)


def test_a_young_series_keeps_learning():
    y = np.r_[2, 1, 3, 2, 2, np.arange(5, 60)]
    fit, sizes = jx.fit(POISSON, y[:1]), set()
    for value in y[1:]:
        fit = fit.update([value])
        sizes.add(int(jx.Fits(fit._batch).to_frame().nobs_fitted[0]))
    assert fit.forecast(1).mean[0] == pytest.approx(59, abs=1.5)
    assert sorted(sizes) == [2, 3, 4, 5, 10, 20, 40]
    assert "Estimated from                     40" in fit.summary()


def test_a_new_id_keeps_learning_across_saves_and_the_others_stay(tmp_path):
    first = jx.fit_many(POISSON, [c])
    fits = first.update([[], c[:10]])
    for start in range(10, 50, 5):
        fits.update([[], c[start : start + 5]]).save(tmp_path / "fits")
        fits = jx.load(tmp_path / "fits")
    assert fits.to_frame().nobs_fitted.tolist() == [200, 40] and fits[0].params == first[0].params
    assert fits[1].params == pytest.approx(jx.fit(POISSON, c[:40]).params, rel=1e-3)


def test_air_passengers_have_a_season_by_their_fifth_year():
    y = AirPassengers[:60]
    fit = jx.fit(jx.AutoETS(12), y[:1])
    for value in y[1:]:
        fit = fit.update([value])
    assert fit.model.form[-1] in "AM" and fit.forecast(12).mean.argmax() in (6, 7)


def test_estimates_from_few_rows_stay_with_a_warning_until_they_are_refitted():
    fits = jx.fit_many(POISSON, [c[:20], c[:40], c[:150]])
    fits = fits.update([c[20:39], [], []])
    with pytest.warns(UserWarning, match=r"in 1 series \(series 0: 20 of 200 observations\): refit='auto'"):
        later = fits.update([c[39:], c[40:], c[150:]])
    assert_array_equal(later.params["lam"], fits.params["lam"])
    whole = jx.fit(POISSON, c)
    for refit, sizes in (("auto", [200, 200, 150]), (True, [200] * 3)):
        again = later.update([[], [], []], refit=refit)
        assert again.to_frame().nobs_fitted.tolist() == sizes
        assert again[0].params == pytest.approx(whole.params, rel=1e-3)
        assert again[0].stderr == pytest.approx(whole.stderr, rel=1e-2)
    with pytest.raises(ValueError, match="refit must be True, False or 'auto'"):
        fits.update([[], [], []], refit="all")


def test_a_refit_starts_from_the_old_estimates():
    class Bumps(jx.Model):
        """Its likelihood has a maximum in each turn, and the highest is far from its start."""

        dist: jx.Distribution = jx.GaussianMean(scale=1.0)
        turn: float | None = jx.param(jx.constraints.real, start=0.0)

        def init(self, u):
            return self.turn

        def absorb(self, state, y, u):
            return state

        def law(self, state, u):
            return jx.Law(self.dist, 0.1 * state + jnp.cos(state))

        def guess(self, y):
            return {"turn": jnp.where(jnp.sum(~jnp.isnan(y)) < 50, 12.0, 0.0)}

    y = 2 + 0.5 * np.random.default_rng(0).normal(size=60)
    refitted = jx.fit(Bumps(), y[:40]).update(y[40:], refit=True)
    assert refitted.log_likelihood > jx.fit(Bumps(), y).log_likelihood + 1


@pytest.mark.parametrize("options", [{}, {"pool": True}, {"shared": "lam"}])
@pytest.mark.parametrize("model", [POISSON, jx.Best({"counts": POISSON, "given": GIVEN}, horizon=3)])
def test_refitting_everything_is_a_new_fit(model, options):
    panel = np.array([np.roll(c, 30 * i)[:120] for i in range(5)])
    refitted = jx.fit_many(model, panel[:, :60], **options).update(panel[:, 60:], refit=True)
    assert_allclose(
        refitted.forecast(1).mean, jx.fit_many(model, panel, **options).forecast(1).mean, rtol=2e-3
    )
    assert (refitted.to_frame().nobs_fitted == 120).all()


@pytest.mark.parametrize(
    "model", [POISSON, jx.Adjusted(POISSON, 7), jx.AutoETS(), jx.EWMM(jx.losses.Huber(1.0), 5)]
)
def test_revised_rows_are_filtered_again_with_the_same_estimates(model):
    data = df.assign(y=df.y + 1)
    fits, changed = jx.fit_many(model, data.drop(index=50)), data.assign(y=data.y.mask(data.index == 120, 12))
    with pytest.raises(jx.DataError, match="revise=True"):
        fits.update(changed)
    revised = fits.update(changed, revise=True)
    for id, rows in changed.groupby("unique_id"):
        assert repr(revised[id].params) == repr(fits[id].params)
        assert revised[id].log_likelihood == pytest.approx(jx.fit(fits[id].model, rows).log_likelihood, 1e-10)
    assert_array_equal(revised.update(changed, revise=True).log_likelihood, revised.log_likelihood)


def test_one_fit_is_revised_too_and_still_refuses_bad_rows():
    series = pd.Series(c[:40], DAYS, float)
    fit = jx.fit(GIVEN, series[:30])
    changed = series.mask(series.index == DAYS[27], 0)
    assert_same_future(fit.update(changed[25:], revise=True), jx.fit(GIVEN, changed))
    for bad, message in ((-series[25:], "support"), (pd.concat([series[30:], changed[30:] + 1]), "repeated")):
        with pytest.raises(jx.DataError, match=message):
            fit.update(bad, revise=True)


def test_a_series_that_cannot_be_fitted_again_keeps_its_estimates():
    rng = np.random.default_rng(0)
    rows = df[:100].assign(u=rng.normal(size=100), v=rng.normal(size=100))
    fits = jx.fit_many(jx.Adjusted(POISSON), rows, x=["u", "v"])
    with pytest.warns(UserWarning, match="the estimates stay, as no new ones can be made .*collinear"):
        later = fits.update(rows.assign(v=rows.u), revise=True, refit=True)
    assert_array_equal(later.params["coef"], fits.params["coef"])
    assert later.nobs[0] == 100 and np.isfinite(later.log_likelihood[0])


@pytest.mark.parametrize("freq", [None, "D", "auto"])
@pytest.mark.parametrize("model", [POISSON, jx.ETS("ANA", 7), jx.Best({"a": POISSON, "b": GIVEN})])
def test_series_are_forecast_from_one_origin(model, freq):
    fits = jx.fit_many(model, df[:-9], freq=freq)
    padded = fits.update(df[-9:].assign(y=nan))
    for options in ({}, {"cumulative": True}):
        pd.testing.assert_frame_equal(
            fits.forecast(3, after="2021-06-08", **options).to_frame(),
            padded.forecast(3, **options).to_frame(),
        )
    assert fits.forecast(2, after="2021-07-31").total().to_frame().ds[0] == pd.Timestamp("2021-08-01")
    with pytest.raises(jx.DataError, match="after is 2021-06-07, but series 'a' runs to 2021-06-08"):
        fits.forecast(3, after="2021-06-07")


def test_the_origin_passes_through_the_steps_before_it():
    fit = jx.fit(jx.ETS("AAN"), w)
    assert_allclose(fit.forecast(2, after=204).quantile(0.9), fit.forecast(7).quantile(0.9)[5:])


@pytest.mark.parametrize(
    ("times", "after", "first"),
    [
        (pd.bdate_range("2024-01-01", periods=20), "2024-02-03", pd.Timestamp("2024-02-05")),
        (pd.period_range("2020-01", periods=20, freq="M"), "2022-03", pd.Period("2022-04")),
        (DAYS[:20].tz_localize("Europe/Paris"), "2024-04-01", pd.Timestamp("2024-04-02", tz="Europe/Paris")),
        (pd.date_range("2020-01-31", periods=20, freq="ME"), "2022-02-28", pd.Timestamp("2022-03-31")),
        (np.arange(1, 41, 2), 44, 45),
    ],
)
def test_the_origin_is_on_any_calendar(times, after, first):
    data = pd.DataFrame({"unique_id": ["a"] * 20 + ["b"], "ds": [*times, times[3]], "y": c[:21]})
    fits = jx.fit_many(GIVEN, data)
    assert fits.forecast(1, after=after).to_frame().ds.tolist() == [first] * 2
    with pytest.raises(ValueError, match="so after must be"):
        fits.forecast(1, after="soon")


@pytest.mark.parametrize("freq", [None, "D"])
def test_a_log_without_its_zeros(freq, tmp_path):
    y = np.random.default_rng(0).poisson([[0.4], [3], [0.2]], (3, 40))
    y[:, 0], y[1], y[2, 25:] = 1, y[1] + 1, 0
    dense = pd.DataFrame({"unique_id": np.repeat(list("abc"), 40), "ds": np.tile(DAYS, 3), "y": y.ravel()})
    log, whole = dense[dense.y > 0], jx.fit_many(GIVEN, dense)
    assert_same_future(jx.fit_many(GIVEN, log, freq=freq, absent="zero"), whole)
    jx.fit_many(GIVEN, log[log.ds < DAYS[20]], freq=freq, absent="zero").save(tmp_path / "fits")
    fits = jx.load(tmp_path / "fits")
    for day in DAYS[20:]:
        fits = fits.update(log[log.ds == day])
    assert_same_future(fits, whole)
    pd.testing.assert_frame_equal(
        jx.backtest(GIVEN, log, 3, freq=freq, absent="zero"), jx.backtest(GIVEN, dense, 3)
    )


def test_a_log_keeps_its_closed_days_and_its_missing_values():
    days = pd.bdate_range("2024-01-01", periods=30)
    log = pd.DataFrame(
        {"unique_id": ["a"] * 30 + ["b"] * 2, "ds": [*days, *days[[5, 7]]], "y": put(c, 31, nan)[:32]}
    )
    fits = jx.fit_many(GIVEN, log, absent="zero")
    assert_allclose(fits["b"].log_likelihood, jx.fit(GIVEN, [c[30], 0, nan, *[0] * 22]).log_likelihood)
    with pytest.warns(UserWarning, match="23 absent rows are zeros with the x of the row before"):
        jx.fit_many(jx.GAS(jx.Poisson(), 0.1, 0.9, 1.0, coef=[0.1]), log.assign(x=1.0), x="x", absent="zero")
    with pytest.raises(ValueError, match="absent must be 'missing' or 'zero'"):
        jx.fit_many(GIVEN, log, absent=0)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_several_id_columns_stay_columns(library, tmp_path):
    data = pd.concat([df, df[:100].assign(unique_id="c")]).assign(n=2.0)
    keys = {
        "store": data.unique_id.map({"a": "x", "b": "x", "c": "y"}),
        "item": data.unique_id.map({"a": 1, "b": 2, "c": 1}),
    }
    split = data.assign(**keys).drop(columns="unique_id").astype({"item": "int32"})
    given = (lambda rows: pl.from_pandas(rows)) if library == "polars" else (lambda rows: rows)
    is_early = (split.ds < "2021-05-20") & (split.store == "x")
    jx.fit_many(GIVEN, given(split[is_early]), n="n", id=["store", "item"]).save(tmp_path / "fits")
    fits, plain = jx.load(tmp_path / "fits").update(given(split[~is_early])), jx.fit_many(GIVEN, data, n="n")
    assert fits.ids.tolist() == [("x", 1), ("x", 2), ("y", 1)] and fits["x", 2].nobs == 100
    future = given(split[split.ds == "2021-06-08"].assign(ds=pd.Timestamp("2021-06-09"), n=[1.0, 2, 3]))
    assert_allclose(fits.forecast(1, n=future).mean, plain.forecast(1, n=[[1], [2], [3]]).mean)
    for frame in (
        lambda f: f.to_frame(),
        lambda f: f.forecast(2, n=1).to_frame(),
        lambda f: f.anomalies(90),
        lambda f: f.filter().to_frame(),
    ):
        own, expected = frame(fits), frame(plain)
        own = own.to_pandas() if library == "polars" else own
        assert list(own) == ["store", "item", *expected.columns[1:]] and own["item"].dtype == "int32"
        assert_allclose(own.iloc[:, -1], expected.iloc[:, -1])
    means = plain.forecast(1, n=1).mean
    assert_allclose(fits.forecast(1, n=1).total("store").mean, [means[0] + means[1], means[2]])
    assert list(jx.backtest(GIVEN, given(split), id=["store", "item"]).columns[:3]) == ["store", "item", "ds"]
    assert "store" in str(fits.diagnostics()) and "(x, 1)" in fits._repr_html_()


def test_id_columns_may_be_groups_and_may_not_hide_results():
    split = df.assign(store="x").rename(columns={"unique_id": "item"})
    fits = jx.fit_many(POISSON, split, id=["store", "item"], shared="lam", group="store")
    assert fits.conf_int().index.names == ["store", "item", "parameter"] and len(set(fits.params["lam"])) == 1
    with pytest.raises(jx.DataError, match="the id column 'status' has the name of a column of results"):
        jx.fit_many(GIVEN, split.rename(columns={"item": "status"}), id=["store", "status"]).to_frame()
    with pytest.raises(jx.DataError, match="the id is missing in row 3"):
        jx.fit_many(GIVEN, split.assign(item=split.item.mask(split.index == 3)), id=["store", "item"])


def test_a_list_of_ids_gives_their_fits():
    fits = jx.fit_many(POISSON, pd.concat([df, df[-1:].assign(unique_id="c")]))
    for ids in (["c", "a"], np.array(["c"]), pd.Series(["b"])):
        expected = fits.forecast(2).to_frame().set_index("unique_id").loc[list(ids)].reset_index()
        pd.testing.assert_frame_equal(fits[ids].forecast(2).to_frame(), expected)
    for ids, error in (
        (["a", "z"], KeyError),
        (["a", "a"], ValueError),
        ([], ValueError),
        (fits.nobs > 1, TypeError),
    ):
        with pytest.raises(error):
            fits[ids]


def test_frames_give_quantiles_outcomes_and_intervals():
    fits = jx.fit_many(POISSON, df)
    forecast, path = fits.forecast(3), fits.predict()
    frame = forecast.to_frame(None, quantiles=[0.9, 0.995])
    assert list(frame)[2:] == ["forecast", "forecast-q-0.9", "forecast-q-0.995"]
    assert_array_equal(frame.iloc[:, 3:], forecast.quantile([0.9, 0.995]).reshape(6, 2))
    frame = path.to_frame(outcomes=True, level=80)
    assert list(frame)[2:] == ["y", "mean", "mean-lo-80", "mean-hi-80"]
    assert_array_equal(frame.y, df.y)
    assert_array_equal(frame["mean-hi-80"], stats.poisson.ppf(0.9, frame["mean"]))
    assert list(jx.fit(POISSON, df.y).predict().to_frame(outcomes=True)) == ["y", "mean"]
    with pytest.raises(ValueError, match="q"):
        forecast.to_frame(quantiles=[90])


def delivered(*each):
    return pd.DataFrame(
        [(id, pd.Timestamp(time), y) for id, time, y in each], columns=["unique_id", "ds", "y"]
    )


@pytest.mark.parametrize("time", ["2022-05-20", "2020-05-20"])
def test_a_mistyped_date_gives_a_log_no_zeros(time):
    fits, good = jx.fit_many(GIVEN, EARLY, absent="zero"), ("b", "2021-05-20", 3)
    with pytest.warns(UserWarning, match=f"'a': y is -1 at {time}"):
        assert_same_future(
            fits.update(delivered(("a", time, -1), good), revise=True), fits.update(delivered(good))
        )


def test_a_long_break_is_told():
    log, far = jx.fit_many(GIVEN, EARLY, absent="zero"), ("a", "2022-05-20", 2)
    for fits, others, nobs in (
        (log, [("b", "2021-05-20", 3)], [81, 81]),
        (log, [], [446, 446]),
        (jx.fit_many(GIVEN, EARLY), [("b", "2021-05-20", 3)], [81, 81]),
    ):
        with pytest.warns(UserWarning, match="'a': the time 2022-05-20 follows a long break"):
            assert fits.update(delivered(far, *others)).nobs.tolist() == nobs


@pytest.mark.parametrize("at_once", [False, True])
def test_a_first_row_off_the_frequency_does_not_cost_the_later_ones(at_once):
    fits, stray = jx.fit_many(GIVEN, EARLY, freq="D"), [("c", "2021-05-20 09:30", 2)]
    good = [("c", "2021-05-21", 3), ("c", "2021-05-22", 4)][: 1 + at_once]
    fits = fits if at_once else fits.update(delivered(*stray))
    with pytest.warns(UserWarning, match="1 bad row .*09:30:00 is not on"):
        updated = fits.update(delivered(*stray * at_once, *good))
    assert_same_future(updated[["c"]], jx.fit_many(GIVEN, delivered(*good), freq="D"))


def test_a_log_needs_a_step_and_then_keeps_to_it():
    sparse = delivered(*(("a", f"2025-01-{day:02}", 2) for day in (1, 4, 9, 15, 17, 24, 30)))
    with pytest.raises(jx.DataError, match="do not show which steps are absent: give freq="):
        jx.fit(GIVEN, sparse, absent="zero")
    with pytest.warns(UserWarning, match="13:00:00 is not on freq='D'"):
        later = jx.fit_many(GIVEN, EARLY, absent="zero").update(delivered(("a", "2021-05-20 13:00", 2)))
    assert later.nobs.tolist() == [80, 80]


def test_revising_takes_no_padding_for_a_value_and_needs_times():
    wide = df.pivot(index="ds", columns="unique_id", values="y")
    fits, delivery = jx.fit_many(GIVEN, wide[:90]), wide[85:].assign(b=wide.b[90:])
    assert_same_future(fits.update(delivery, revise=True), jx.fit_many(GIVEN, wide))
    with pytest.raises(jx.DataError, match="revise matches rows by their times"):
        jx.fit(GIVEN, c).update(c, revise=True)


def test_a_logs_zeros_are_screened_and_told_of_like_its_rows():
    fits = jx.fit_many(MODELS["ets"][0], EARLY.assign(y=EARLY.y + 1), absent="zero")
    with pytest.warns(UserWarning, match="'b': y is 0 at 2021-05-20"):
        assert fits.update(delivered(("a", "2021-05-20", 3))).nobs.tolist() == [81, 80]
    fits = jx.fit_many(jx.GAS(jx.Poisson(), 0.1, 0.9, 1.0, [0.1]), EARLY.assign(x=0.0), x="x", absent="zero")
    with pytest.warns(UserWarning, match="3 absent rows are zeros with the x"):
        fits.update(delivered(("a", "2021-05-21", 3)).assign(x=1.0))


def test_a_closed_day_closes_again_when_the_row_that_opened_it_is_taken_out():
    data = df[:97].assign(y=(df.y + 1) * (df.ds.dt.day_of_week < 6))
    opened = jx.fit_many(jx.Adjusted(POISSON, 7), data).update(delivered(("a", "2021-06-06", 9)))
    closed = opened.update(delivered(("a", "2021-06-06", nan)), revise=True)
    assert opened.forecast(7).mean[0, -1] > 0 and closed.forecast(7).mean[0, -1] == 0


def test_an_invalid_series_needs_no_future_inputs_and_a_far_origin_is_refused():
    fits = jx.fit_many(GIVEN, df.assign(n=1.0), n="n")
    with pytest.warns(UserWarning, match="a time is missing"):
        fits = fits.update(delivered(("d", None, 2)).assign(n=1.0))
    mean = fits.forecast(1, n=pd.Series([2.0], pd.to_datetime(["2021-06-09"]))).mean
    assert np.isnan(mean[:, 0]).tolist() == [False, False, True]
    with pytest.raises(jx.DataError, match="steps in a series, and the limit is"):
        jx.fit(GIVEN, c).forecast(1, after=10**12)


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_a_few_series_with_gaps_are_filled_as_they_are_alone(absent):
    data = pd.concat([df[:20].assign(unique_id=i, n=1.0 + i + c[:20]) for i in range(12)], ignore_index=True)
    data.loc[105, "ds"] += pd.Timedelta("1h")
    data, options = data.drop(index=[43, 44, 50, 221]), {"n": "n", "freq": "D", "absent": absent}
    with pytest.warns(UserWarning, match="1 of 12 .*series 5: the time 2021-03-06 01:00:00 is not on"):
        fits = jx.fit_many(GIVEN, data, **options)
    for id in (2, 3, 11):
        assert_same_future(fits[id], jx.fit(GIVEN, data[data.unique_id == id], **options), n=1)


@pytest.mark.parametrize(
    "times",
    [
        [*range(202105, 202113), 202201],
        [*range(20211224, 20211232), 20220101],
        [*pd.date_range("2024-01-05 09:00", periods=8, freq="h"), pd.Timestamp("2024-01-08 09:00")],
    ],
)
def test_a_new_year_or_a_first_weekend_is_no_break(times):
    data = pd.DataFrame({"unique_id": "a", "ds": times, "y": c[:9]})
    fits = jx.fit_many(GIVEN, data[:7])
    assert fits.update(data[7:]).nobs.tolist() == [9]
