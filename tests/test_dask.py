"""On Dask, results are the local ones."""

import sys
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, WorkerPlugin

import jaxew as jx
import jaxew.dask
from tests.samples import GIVEN, LEVEL, df, shop, w, z

SHOPS = pd.concat(
    pd.DataFrame({"unique_id": f"{i:03}", "ds": df.ds[:50], "y": w[10 * i :][:50]}) for i in range(12)
).reset_index(drop=True)


def scattered(frame, partitions=4):
    return dd.from_pandas(frame.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=partitions)


def same(found, expected, rtol=1e-9):
    """The same rows in any order, with the types that the Dask frame had promised."""
    if isinstance(found, dd.DataFrame):
        promised, found = found.dtypes, found.compute()
        assert found.dtypes.astype(str).to_dict() == promised.astype(str).to_dict()
    texts = [name for name in ("unique_id", "status", "component") if name in expected]
    found, expected = (
        frame.astype(dict.fromkeys(texts, object)).sort_values("unique_id", kind="stable", ignore_index=True)
        for frame in (found, expected)
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=rtol, atol=0)


@pytest.fixture
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.usefixtures("in_this_thread")
def test_a_forecast_takes_the_time_before_each_step():
    frame = SHOPS[np.random.default_rng(0).random(len(SHOPS)) < 0.7]
    there, here = jaxew.dask.fit_many(LEVEL, scattered(frame), dt="1D"), jx.fit_many(LEVEL, frame, dt="1D")
    same(there.forecast(2, dt=[1, 9]).to_frame(), here.forecast(2, dt=[1, 9]).to_frame())


def test_nothing_is_read_until_a_result_is_computed():
    def unreadable(part):
        raise OSError("the disk is gone")

    frame = scattered(df)
    forecast = jaxew.dask.fit_many(GIVEN, frame.map_partitions(unreadable, meta=frame)).forecast(3).to_frame()
    with pytest.raises(OSError, match="the disk is gone"):
        forecast.compute()


@pytest.mark.usefixtures("in_this_thread")
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.assign(unique_id=np.repeat([7, 10], 100), ds=np.tile(np.arange(100), 2)),
        lambda frame: frame.assign(ds=frame.ds.dt.strftime("%Y-%m-%d")).astype({"unique_id": "category"}),
        lambda frame: frame.assign(ds=frame.ds.dt.tz_localize("Europe/Paris")),
    ],
)
def test_types_of_ids_and_times(change):
    frame = change(df)
    fits, expected = jaxew.dask.fit_many(GIVEN, scattered(frame, 7)), jx.fit_many(GIVEN, frame)
    same(fits.to_frame(), expected.to_frame())
    same(fits.forecast(3, seed=5).to_frame(90, "demand"), expected.forecast(3, seed=5).to_frame(90, "demand"))


@pytest.mark.usefixtures("in_this_thread")
def test_short_series_take_the_step_of_the_whole_panel():
    short = pd.DataFrame({"unique_id": [*"cddef"], "ds": df.ds[[0, 0, 3, 5, 7]].to_numpy(), "y": 4})
    frame = pd.concat([df, short])
    forecast = jaxew.dask.fit_many(GIVEN, scattered(frame, 16)).forecast(2).to_frame(None)
    same(forecast, jx.fit_many(GIVEN, frame).forecast(2).to_frame(None))


@pytest.mark.usefixtures("in_this_thread")
def test_other_names_exposures_and_gaps():
    frame = df.drop(index=[5, 6]).set_axis(["shop", "day", "sold"], axis=1).assign(hours=2.0, note="unused")
    keywords = {"id": "shop", "time": "day", "value": "sold", "n": "hours", "freq": "D"}
    fits = jaxew.dask.fit_many(GIVEN, scattered(frame).set_index("shop"), **keywords).persist()
    expected = jx.fit_many(GIVEN, frame, **keywords)
    future = pd.DataFrame({"shop": [*"aabb"], "day": [*pd.date_range("2021-06-09", periods=2)] * 2})
    future["hours"] = [1.0, 2, 3, 4]
    for n, local_n in ((3, 3), ([1, 2], [1, 2]), (future, future), (scattered(future, 2), future)):
        same(fits.forecast(2, n=n).to_frame(None), expected.forecast(2, n=local_n).to_frame(None))


@pytest.mark.usefixtures("in_this_thread")
def test_regressors():
    model, frame = jx.GAS(jx.Poisson(), 0.05, 0.9, 1.5, [0.1]), df.assign(price=z)
    early, late = frame[frame.ds < "2021-06-07"], frame[frame.ds >= "2021-06-07"]
    fits, expected = (
        jaxew.dask.fit_many(model, scattered(early), x="price"),
        jx.fit_many(model, early, x="price"),
    )
    shared = late[["ds", "price"]][:2]
    for x, local_x in ((scattered(late, 2), late), (scattered(shared, 2), shared)):
        same(fits.forecast(1, x=x).to_frame(None), expected.forecast(1, x=local_x).to_frame(None))


@pytest.mark.usefixtures("in_this_thread")
def test_vectors():
    model = jx.EW(jx.GaussianCovariance(), 0.8, 0.7, np.eye(2))
    frame, keywords = df.assign(p=z, q=z[::-1]).query("ds < '2021-04-30'"), {"value": ["p", "q"]}
    options = keywords | {"horizon": 1, "windows": 1, "level": None}
    same(jaxew.dask.backtest(model, scattered(frame), **options), jx.backtest(model, frame, **options))
    forecasts = (
        fit(model, data, **keywords).forecast(1).to_frame(None)
        for fit, data in ((jaxew.dask.fit_many, scattered(frame)), (jx.fit_many, frame))
    )
    same(*forecasts)


@pytest.mark.usefixtures("in_this_thread")
def test_a_backtest_leaves_out_what_is_too_short():
    frame = pd.concat([df, df[:2].assign(unique_id="c")])
    with pytest.warns(UserWarning, match="start too late"):
        found = jaxew.dask.backtest({"given": GIVEN}, scattered(frame, 16), horizon=3, windows=2).compute()
    same(found, jx.backtest({"given": GIVEN}, df, horizon=3, windows=2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frame: jaxew.dask.fit_many(GIVEN, df), "must be a Dask frame"),
        (lambda frame: jaxew.dask.fit_many(GIVEN, frame[["ds", "y"]]), "'unique_id' is not there.*id="),
        (lambda frame: jaxew.dask.fit_many(GIVEN, frame, n=np.ones(200)), "n must be a number or a column"),
        (lambda frame: jaxew.dask.fit_many(GIVEN, frame, freq="often"), "freq must be"),
        (lambda frame: jaxew.dask.fit_many(GIVEN, frame).forecast(0), "horizon must be"),
        (lambda frame: jaxew.dask.fit_many(GIVEN, frame, n=2).forecast(1), "need n= too"),
        (lambda frame: jaxew.dask.fit_many(GIVEN, frame).forecast(1, n=[[1], [2]]), "a frame with their ids"),
        (lambda frame: jaxew.dask.backtest(GIVEN, frame, windows=0), "windows must be"),
    ],
)
def test_bad_arguments_are_refused_at_once(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(scattered(df))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxew.dask")
    monkeypatch.setitem(sys.modules, "dask.dataframe", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        __import__("jaxew.dask")


def test_on_two_worker_processes_of_which_one_is_killed(tmp_path):
    class DiesOnce(WorkerPlugin):
        """Ends the first worker that has fitted a partition, so that its work is lost."""

        def transition(self, key, start, finish, **_):
            import os
            import signal

            if finish == "memory" and str(key).startswith("_fit"):
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    expected, frame = jx.fit_many(LEVEL, SHOPS), scattered(SHOPS, 6)
    windows = jx.backtest(LEVEL, SHOPS, horizon=3, windows=1)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        warnings.catch_warnings(action="ignore", category=ResourceWarning),
        LocalCluster(n_workers=2, local_directory=tmp_path, **options) as cluster,
        Client(cluster) as client,
    ):
        fits = jaxew.dask.fit_many(LEVEL, frame)
        same(fits.to_frame(), expected.to_frame())
        same(jaxew.dask.backtest(LEVEL, frame, horizon=3, windows=1), windows)
        with pytest.warns(UserWarning, match="in a partition, 1 of . series are invalid_data .series '000'"):
            jaxew.dask.fit_many(
                LEVEL, frame.assign(y=frame.y.where(frame.y != w[0], np.inf))
            ).to_frame().compute()
        client.register_plugin(DiesOnce())
        fits.forecast(3).to_frame().to_parquet(tmp_path / "forecast")
        assert (tmp_path / "killed").exists()
    same(pd.read_parquet(tmp_path / "forecast").reset_index(drop=True), expected.forecast(3).to_frame())


@pytest.mark.usefixtures("in_this_thread")
@pytest.mark.parametrize("dtype", [object, "category"])
def test_every_partition_has_the_categories_of_the_whole(dtype):
    frame = pd.concat([shop(i).assign(unique_id=i) for i in range(6)], ignore_index=True)
    frame.loc[(frame.unique_id > 0) & (frame.event == "fair") & (frame.ds < "2024-07-07"), "event"] = None
    frame = frame.astype({"event": dtype})
    past, coming = frame[frame.ds < "2024-07-07"], frame[frame.ds >= "2024-07-07"]
    model, x = jx.Adjusted(GIVEN, 7), ["promo", "event"]
    lazy, local = jaxew.dask.fit_many(model, scattered(past), x=x), jx.fit_many(model, past, x=x)
    same(lazy.to_frame(), local.to_frame())
    same(lazy.forecast(14, x=scattered(coming)).to_frame(), local.forecast(14, x=coming).to_frame())
    same(jaxew.dask.backtest(model, scattered(past), 7, 1, x=x), jx.backtest(model, past, 7, 1, x=x))


@pytest.mark.usefixtures("in_this_thread")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (LEVEL, {"pool": True, "group": "brand"}),
        (LEVEL, {"shared": ["alpha", "lam"]}),
        (jx.Best({"moving": LEVEL, "walk": jx.ETS("ANN", alpha=1.0)}), {"pool": True, "group": "brand"}),
    ],
    ids=["pooled", "shared", "Best"],
)
def test_groups_span_partitions(model, options):
    frame = SHOPS.assign(brand=SHOPS.unique_id.astype(int) % 2)
    lazy, local = (
        jaxew.dask.fit_many(model, scattered(frame), **options).persist(),
        jx.fit_many(model, frame, **options),
    )
    same(lazy.to_frame(), local.to_frame(), 1e-4)
    pd.testing.assert_frame_equal(lazy.groups, local.groups, rtol=1e-4)
    by = dict(zip(frame.unique_id, frame.brand, strict=True))
    found, expected = (fits.calibrate(1, 6).forecast(3).total(by).to_frame() for fits in (lazy, local))
    same(found, expected, 1e-4)
    if not isinstance(model, jx.Best):
        same(
            jaxew.dask.backtest(model, scattered(frame), 2, 1, **options),
            jx.backtest(model, frame, 2, 1, **options),
            1e-4,
        )


@pytest.mark.usefixtures("in_this_thread")
@pytest.mark.parametrize("id", ["unique_id", ["store", "unique_id"]])
def test_a_log_runs_to_its_end_in_every_partition(id):
    log = df.assign(store=7)[(df.y > 3) & (df.index < 190)]
    keywords = {"id": id, "absent": "zero"}
    fits, expected = (
        jaxew.dask.fit_many(GIVEN, scattered(log, 7), **keywords),
        jx.fit_many(GIVEN, log, **keywords),
    )
    assert len(set(expected.forecast(1).to_frame().ds)) == 1
    for frame in (
        lambda f: f.to_frame(),
        lambda f: f.anomalies(90),
        lambda f: f.forecast(2, after="2021-06-20").to_frame(quantiles=[0.9]),
        lambda f: f.forecast(2, after="2021-06-20").total().to_frame(None),
    ):
        same(frame(fits), frame(expected))
    same(jaxew.dask.backtest(GIVEN, scattered(log, 7), **keywords), jx.backtest(GIVEN, log, **keywords))


@pytest.mark.usefixtures("in_this_thread")
@pytest.mark.parametrize("options", [{}, {"shared": "center"}], ids=["own", "shared"])
def test_every_partition_shows_the_origin_that_some_series_have(options):
    levels = [1e9] + [1e9 + 5 if options else 0] * 5
    frame = pd.concat(
        pd.DataFrame({"unique_id": i, "ds": range(50), "y": at + w[:50]}) for i, at in enumerate(levels)
    )
    model = jx.EW(jx.Gamma(), 0.0, 0.5)
    found, expected = (
        jaxew.dask.fit_many(model, scattered(frame), **options),
        jx.fit_many(model, frame, **options),
    )
    same(found.to_frame(), expected.to_frame(), 1e-4)
    best = jaxew.dask.fit_many(jx.Best({"gamma": model, "level": LEVEL}), scattered(frame)).to_frame()
    table = best.compute()
    assert (table["gamma.origin"].isna() == (table["model"] == "level")).all()
    assert all(list(part.compute()) == list(best) for part in best.partitions) and "gamma.origin" in best
