import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsforecast.models import SeasonalNaive
from utilsforecast import losses

import jaxew as jx
from tests.samples import GIVEN, POISSON, c, df, put

EARLY, LATE = df[df.ds < "2021-05-20"], df[df.ds >= "2021-05-18"]


def saved(name, frame):
    Path(name).write_text(frame.to_csv(index=False))


def test_a_job_can_run_twice_and_refit(jaxew):
    saved("early.csv", EARLY)
    saved("late.csv", LATE.assign(y=LATE.y.mask(LATE.index == 95, -1)))
    jaxew("fit early.csv --dist poisson --save a.jaxew")
    assert "or --revise to skip" in jaxew("update a.jaxew late.csv --save b.jaxew").err
    once = jaxew("update a.jaxew late.csv --revise --save b.jaxew")
    assert "series 'a': y is -1 at 2021-06-04" in once.err and once.frame.nobs.tolist() == [99, 100]
    assert jaxew("update b.jaxew late.csv --revise --save c.jaxew").out == once.out
    for flag, sizes in (("--refit auto", [80, 80]), ("--refit", [99, 100])):
        run = jaxew(f"update b.jaxew late.csv --revise --save c.jaxew {flag}")
        assert run.frame.nobs_fitted.tolist() == sizes


def test_series_that_end_apart_bring_a_warning_or_one_origin(jaxew):
    saved("short.csv", df[:-3])
    run = jaxew("forecast short.csv GIVEN --horizon 2")
    assert "1 of 2 series end before 2021-06-08, as 'b' does at 2021-06-05" in run.err
    run = jaxew("forecast short.csv GIVEN --horizon 2 --after 2021-06-08 --quantiles 0.9,0.99 --only b")
    run.equals(
        jx.fit_many(GIVEN, df[:-3])[["b"]].forecast(2, after="2021-06-08").to_frame(quantiles=[0.9, 0.99])
    )
    assert "warning" not in run.err
    assert "series 'a' runs to" in jaxew("forecast short.csv GIVEN --horizon 2 --after 2021-06-06").err
    assert "no series has the id 'z'" in jaxew("forecast short.csv GIVEN --horizon 2 --only z").err


def test_a_log_is_given_its_zeros_before_a_model_is_chosen(jaxew):
    dense = df.assign(y=(c > 5) * 1)
    dense.loc[[0, 100, 199], "y"] = 1
    saved("dense.csv", dense)
    saved("log.csv", dense[dense.y > 0])
    run = jaxew("forecast log.csv --absent zero --horizon 2")
    assert run.out == jaxew("forecast dense.csv --horizon 2").out and "warning" not in run.err


def test_anomalies_are_listed_drawn_and_taken_out(jaxew):
    data = df.assign(y=put(c, 150, 60), hours=1.0).rename(columns={"unique_id": "shop", "y": "sold"})
    saved("shops.csv", data)
    jaxew("fit shops.csv --dist poisson --n hours --save a.jaxew")
    run = jaxew("anomalies a.jaxew --level 99.999 --plot odd.png")
    run.equals(jx.load("a.jaxew").anomalies(99.999))
    assert run.frame.y.tolist() == [60] and "1 row of 200, in 1 series, is outside" in run.err
    assert Path("odd.png").stat().st_size
    Path("odd.csv").write_text(run.out)
    run = jaxew("update a.jaxew odd.csv --as-missing --refit --save b.jaxew")
    assert_allclose(run.frame.log_likelihood[1], jx.fit(POISSON, put(c, 150, np.nan)[100:]).log_likelihood)


@pytest.mark.parametrize("name", ["odd.csv", "odd.parquet", "odd.xlsx"])
def test_a_list_of_no_anomalies_takes_nothing_out(jaxew, name):
    jaxew("fit sales.csv GIVEN --save a.jaxew")
    jaxew(f"anomalies a.jaxew --level 99.99999 -o {name}")
    assert jaxew(f"update a.jaxew {name} --as-missing --save b.jaxew").frame.nobs.tolist() == [100, 100]


def test_filter_gives_outcomes_and_intervals(jaxew):
    run = jaxew("filter sales.csv GIVEN --kind predict --outcomes --level 90")
    run.equals(jx.fit_many(GIVEN, df).predict().to_frame(outcomes=True, level=90))


def test_id_columns_are_kept_on_request(jaxew):
    data = df.assign(store="x/y", n=2.0).rename(columns={"unique_id": "item"})
    saved("early.csv", data[data.ds < "2021-05-20"])
    saved("late.csv", pd.concat([data[data.ds >= "2021-05-20"], data[-9:].assign(item="c")]))
    saved("plan.csv", data[:3].assign(item=list("abc"), ds="2021-06-09", n=[1, 2, 3]))
    fit = "fit early.csv GIVEN --id store --id item --n n"
    assert jaxew(fit).frame.unique_id.tolist() == ["x/y/a", "x/y/b"]
    jaxew(f"{fit} --keep-ids --save a.jaxew")
    assert jaxew("update a.jaxew late.csv --save b.jaxew").frame.nobs.tolist() == [100, 100, 9]
    frame = jaxew("forecast b.jaxew --horizon 1 --future plan.csv --plot a.png").frame
    assert frame.iloc[:, :2].to_dict("list") == {"store": ["x/y"] * 3, "item": list("abc")}
    assert_allclose(frame.forecast, jx.load("b.jaxew").forecast(1, n=[[1], [2], [3]]).mean[:, 0])
    assert_allclose(
        jaxew("forecast b.jaxew --horizon 1 --n 1 --by store").frame.forecast,
        jx.load("b.jaxew").forecast(1, n=1).mean.sum(),
    )
    assert set(jaxew("anomalies b.jaxew --level 80 --only x/y/b --plot a.png").frame["item"]) == {"b"}
    assert (
        jaxew(
            "backtest early.csv GIVEN --id store --id item --n n --keep-ids --scores s.csv --plot a.png"
        ).code
        == 0
    )
    assert list(pd.read_csv("s.csv"))[:3] == ["store", "item", "model"]


def test_scores_are_those_of_the_peers(jaxew):
    run = jaxew("backtest sales.csv GIVEN --horizon 10 --windows 2 --level 80 --scores scores.csv")
    frame, scores = run.frame, pd.read_csv("scores.csv", index_col=["model", "unique_id"])
    naive = [
        SeasonalNaive(7).forecast(
            df.y[(df.unique_id == id) & (df.ds <= cutoff)].to_numpy(float), 10, level=[80]
        )
        for id, cutoff in frame[["unique_id", "cutoff"]].drop_duplicates().to_numpy()
    ]
    for own, theirs in (("", "mean"), ("-lo-80", "lo-80"), ("-hi-80", "hi-80")):
        frame[f"seasonal naive{own}"] = np.concatenate([one[theirs] for one in naive])
    for name in ("forecast", "seasonal naive"):
        low, high = frame[f"{name}-lo-80"] - frame.y, frame[f"{name}-hi-80"] - frame.y
        rows = {
            "bias": frame[name] - frame.y,
            "pinball": (np.maximum(0.9 * low, -0.1 * low) + np.maximum(0.1 * high, -0.9 * high)) / 2,
            "coverage-80": (low <= 0) & (high >= 0),
        }
        expected = pd.DataFrame(rows).groupby(frame.unique_id).mean()
        expected["mase"] = losses.mase(frame, [name], 7, df).groupby("unique_id")[name].mean()
        assert_allclose(scores.loc[name][list(expected)], expected, rtol=1e-6)
        overall = expected.mean()
        assert (
            f"MASE {overall.mase:.4g}, bias {overall.bias:.4g}, pinball loss {overall.pinball:.4g}" in run.err
        )
    assert "seasonal naive, with the period 7:" in run.err


@pytest.mark.parametrize("flags", ["", "--cumulative", "--level none", "--period 400 --freq D"])
def test_the_naive_forecast_of_a_pure_season_is_exact_through_gaps(jaxew, flags):
    data = df.assign(y=df.ds.dt.day_of_week + 1.0)
    saved("week.csv", data.assign(y=data.y.mask(data.index == 80)))
    model = "--model 'ets(ANN, alpha=0.1, level0=4, scale=2)'"
    run = jaxew(f"backtest week.csv {model} {flags}")
    is_exact = "with the period 7: mean absolute error 0, bias 0" in run.err
    assert run.code == 0 and is_exact == ("400" not in flags) and "nan" not in run.err


def test_the_page_gives_the_same_orders_from_python_and_from_the_shell(jaxew):
    page, namespace = (Path(__file__).parents[2] / "docs" / "routine.md").read_text("utf-8"), {}
    python, shell = (
        "".join(re.findall(f"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("python", "sh")
    )
    exec(python, namespace)
    for line in filter(None, shell.splitlines()):
        assert (run := jaxew(line.removeprefix("jaxew "))).code == 0, run.err
    assert namespace["odd"].y.tolist() == [90] and "y is -1 at 2025-05-21" in str(
        namespace["told"][0].message
    )
    expected = namespace["fits"].forecast(7).to_frame(None, quantiles=[0.9, 0.99])
    pd.testing.assert_frame_equal(pd.read_csv("orders.csv", parse_dates=["ds"]), expected, check_dtype=False)


def test_a_week_with_no_rows_is_only_a_warning(jaxew):
    saved("quiet.csv", df[:0])
    before, run = (
        jaxew("fit sales.csv GIVEN --save a.jaxew"),
        jaxew("update a.jaxew quiet.csv --save b.jaxew"),
    )
    assert run.out == before.out and "so nothing is added" in run.err
