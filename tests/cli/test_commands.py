"""Each command gives what the library gives."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from dask.distributed import LocalCluster

import jaxew as jx
from tests.samples import GIVEN, df

WIDE = df.pivot(index="ds", columns="unique_id", values="y").rename_axis(index="day", columns=None)
EARLY, LATE = df[df.ds < "2021-06-01"], df[df.ds >= "2021-06-01"]


def test_help_needs_neither_jax_nor_pandas():
    script = """
import sys
from jaxew._cli.main import main
for command in ("", "fit", "forecast", "update", "backtest", "filter", "demo"):
    assert main([*command.split(), "--help"]) == 0
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    assert done.stdout.count("examples:") == 6


def test_a_bad_file_is_refused_without_jax(tmp_path):
    (tmp_path / "bad.csv").write_text("t,y\n1,5\n2,five\n3,6\n")
    command = [sys.executable, "-X", "importtime", "-m", "jaxew", "fit", tmp_path / "bad.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "row 3, column 'y'" in done.stderr and "Traceback" not in done.stderr
    assert " jax\n" not in done.stderr and " pandas\n" in done.stderr


def test_fit(jaxew):
    run = jaxew("fit sales.csv GIVEN")
    run.equals(jx.fit_many(GIVEN, df).to_frame())
    assert "2 series by 'unique_id'" in run.err and "Fitted 2 series: 2 converged" in run.err
    assert jaxew("fit sales.csv GIVEN --quiet").err == ""
    assert jaxew("fit sales.csv GIVEN --summary").out.strip() == jx.fit_many(GIVEN, df).summary()


def test_forecast_from_a_table_a_pipe_and_a_saved_fit(jaxew):
    options = "--horizon 3 --level 50,90 --cumulative --seed 4"
    expected = jx.fit_many(GIVEN, df).forecast(3, cumulative=True, seed=4).to_frame((50, 90))
    jaxew(f"forecast sales.csv GIVEN {options}").equals(expected)
    jaxew(f"forecast - GIVEN {options}", WIDE.to_csv(sep=";").encode("utf-16")).equals(expected)
    jaxew("fit sales.csv GIVEN --save fit")
    jaxew(f"forecast fit {options}").equals(expected)
    jaxew(f"forecast - {options}", Path("fit").read_bytes()).equals(expected)


@pytest.mark.parametrize("first", ["long", "wide", "library"])
@pytest.mark.parametrize("second", ["long", "wide"])
def test_update(jaxew, first, second):
    def text(frame, layout):
        if layout == "wide":
            return WIDE.loc[frame.ds.unique()].to_csv().encode()
        return frame.set_axis(["shop", "day", "sold"], axis=1).to_csv(index=False).encode()

    if first == "library":
        jx.fit_many(GIVEN, EARLY).save("old")
    else:
        jaxew("fit - GIVEN --save old", text(EARLY, first))
    expected = jx.fit_many(GIVEN, df)
    jaxew("update old - --save new", text(LATE, second).replace(b"day,a,b", b"DAY,A,B")).equals(
        expected.to_frame()
    )
    jaxew("forecast new --horizon 2").equals(expected.forecast(2).to_frame())
    assert "already runs to 2021-06-08" in jaxew("update new - --save newer", text(LATE, second)).err


def test_an_update_is_read_as_its_fit_was(jaxew):
    named = df.assign(unique_id=np.repeat([7, 8], 100), cost=1.5).set_axis(
        ["lot", "day", "sold", "cost"], axis=1
    )
    named[named.day < "2021-06-08"].to_parquet("old.parquet")
    jaxew("fit old.parquet GIVEN --id lot --value sold --save old")
    run = jaxew("update old - --save new", named[-1:].to_csv(index=False).encode())
    assert run.frame["nobs"].tolist() == [99, 100] and jx.load("new").ids.tolist() == [7, 8]
    run = jaxew("update new - --save newer", b"lot,day,sold\n9,2021-06-08,1")
    assert "1 series, such as 9, had no fit" in run.err
    assert "the fit is of 'sold'" in jaxew("update new - --save x", b"lot,day,cost\n7,2021-06-09,1").err


def test_a_single_fit_from_the_library(jaxew):
    jx.fit(GIVEN, WIDE["a"][:-5]).save("old")
    assert jaxew("update old - --save new", WIDE["a"][-5:].to_csv().encode()).code == 0
    jaxew("forecast new --horizon 2").equals(jx.fit(GIVEN, WIDE["a"]).forecast(2).to_frame())


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_exposures_now_and_to_come(jaxew, layout):
    days = pd.date_range("2021-06-09", periods=2)
    future = pd.DataFrame({"unique_id": [*"aabb"], "ds": [*days, *days], "HOURS": [1, 3, 1, 3]})
    data = df.assign(hours=2.0) if layout == "long" else WIDE.assign(hours=2.0).reset_index()
    data.to_csv("data.csv", index=False)
    (future if layout == "long" else future[["ds", "HOURS"]][:2])[::-1].to_csv("future.csv", index=False)
    fits = jx.fit_many(GIVEN, df, n=2.0)
    expected = fits.forecast(2, n=[1, 3]).to_frame(None)
    jaxew("forecast data.csv GIVEN --n Hours --future future.csv --horizon 2 --level none").equals(expected)
    jaxew("fit data.csv GIVEN --n hours --save fit")
    jaxew("forecast fit --future future.csv --horizon 2 --level none").equals(expected)
    assert "must cover the 3 steps" in jaxew("forecast fit --future future.csv --horizon 3").err
    assert "needs hours for the steps to come" in jaxew("forecast fit --horizon 2").err
    jaxew("forecast sales.csv GIVEN --n 2 --horizon 2 --level none").equals(
        fits.forecast(2, n=2).to_frame(None)
    )


def test_backtest(jaxew):
    models = {"ew(poisson,0.8,0.7,5)": GIVEN, "ew(poisson,0,0,5)": jx.EW(jx.Poisson(), 0.0, 0.0, 5.0)}
    flags = " ".join(f"--model {name}" for name in models)
    run = jaxew(f"backtest sales.csv {flags} --horizon 3 --windows 2 --step 1 --refit 0 --plot windows.png")
    expected = jx.backtest(models, df, horizon=3, windows=2, step=1, refit=False)
    run.equals(expected)
    assert f"ew(poisson,0,0,5): mean absolute error {(expected.y - 5).abs().mean():.4g}," in run.err
    assert Path("windows.png").read_bytes().startswith(b"\x89PNG")


def test_filter(jaxew):
    fits = jx.fit_many(GIVEN, df)
    jaxew("filter sales.csv GIVEN").equals(fits.filter().to_frame())
    fits.save("fit")
    jaxew("filter fit --kind predict --what rate --plot path.svg").equals(fits.predict().to_frame("rate"))
    assert b"<svg" in Path("path.svg").read_bytes()


def test_gaps_are_told_of_and_can_be_filled(jaxew):
    gappy = df.drop(index=[5, 6])
    text = gappy.to_csv(index=False).encode()
    assert (
        "daily but for 1 gap; each row is taken as one step, and --freq D" in jaxew("fit - GIVEN", text).err
    )
    jaxew("fit - GIVEN --freq D", text).equals(jx.fit_many(GIVEN, gappy, freq="D").to_frame())


def test_gaps_in_years_and_between_files_are_told_of(jaxew):
    assert "1 apart but for 1 gap" in jaxew("fit - GIVEN", b"year,y\n2001,1\n2002,2\n2004,3").err
    jaxew("fit sales.csv GIVEN --save old")
    for day, is_told in ((9, False), (10, True)):
        run = jaxew("update old - --save new", f"unique_id,ds,y\na,2021-06-{day},3".encode())
        assert run.code == 0 and ("the new ones leave 1 gap" in run.err) == is_told


def test_rows_that_are_yet_to_be_filled_are_told_of(jaxew):
    for last, is_told in (("2021-06-09,,", True), ("2021-06-09,,1", False)):
        run = jaxew("forecast - GIVEN --horizon 1 --level none", (WIDE.to_csv() + last).encode())
        assert (run.frame["ds"] == "2021-06-10").all() and ("yet to be filled" in run.err) == is_told


@pytest.mark.parametrize("command", ["fit", "forecast --horizon 3", "backtest --horizon 3"])
def test_an_id_is_not_drawn_as_mathematics(jaxew, command):
    run = jaxew(f"{command} - GIVEN --plot a.png", WIDE.rename(columns={"a": "$5_$10"}).to_csv().encode())
    assert run.code == 0 and Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_output_is_plain_and_safe_in_a_spreadsheet(jaxew):
    ids = ["+1", "007", "=1+2", "@x", "Café, 北"]
    text = "unique_id;ds;y\n" + "".join(f"{id};{day}.12.2020 06:30;3\n" for id in ids for day in (30, 31))
    Path("odd.csv").write_text(text, "utf-16")
    command = "forecast odd.csv GIVEN --horizon 1 --level none"
    lines = jaxew(command).out.splitlines()
    assert lines[0] == "unique_id,ds,forecast"
    assert [line.partition(",2021-01-01T06:30:00,3.")[0] for line in lines[1:]] == [
        *("+1", "007", "'=1+2", "'@x", '"Café, 北"')
    ]
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        assert jaxew(f"{command} --output {name}").out == ""
        back = jx.read_table(name)
        assert back["unique_id"].tolist() == ids and (back["ds"] == "2021-01-01 06:30").all()
    assert Path("out.csv").read_text("utf-8").splitlines() == lines
    assert {cell.data_type for cell in openpyxl.load_workbook("out.xlsx").active["A"]} == {"s"}


def test_dates_past_the_year_9999(jaxew):
    run = jaxew("forecast - GIVEN --horizon 1 --level none", b"ds,y\n9999-11-01,3\n9999-12-01,4")
    assert run.out.splitlines()[1].startswith("y,10000-01-01,")


def test_messages_name_flags_and_quote_cells_as_they_are(jaxew):
    text = "t,y\n1,5\n2,see n=3\n3,6\n"
    assert (
        "'see n=3' is not a number; if it means no value, name it with --missing\n"
        in jaxew("fit -", text.encode()).err
    )
    with pytest.raises(jx.DataError, match=r"name it with missing=$"):
        jx.read_table(io.StringIO(text))


def test_one_bad_series_is_a_warning_and_all_are_an_error(jaxew):
    run = jaxew("forecast - GIVEN --horizon 1", WIDE.assign(b=-1).to_csv().encode())
    assert run.frame["forecast"].isna().tolist() == [False, True]
    assert "jaxew: warning: 1 of 2 series are invalid_data" in run.err
    run = jaxew("forecast - GIVEN --horizon 1", (-1 - WIDE).to_csv().encode())
    assert (run.code, run.out) == (1, "") and "no series has valid data (series 'a': y is -" in run.err


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("", 2, "usage:"),
        ("forecast sales.csv", 2, "--horizon"),
        ("forecast sales.csv --horizon 100001", 2, "the limit is 100,000"),
        ("forecast sales.csv --horizon 1 --level 0.95", 2, "percentages"),
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit -", 1, "standard input: it is empty"),
        ("fit .", 1, "not a Parquet file"),
        ("fit sales.csv --value sold", 1, "'sold' of --value is not there"),
        ("fit sales.csv --encoding klingon", 2, "--encoding must be"),
        ("fit dates.csv", 1, "say which with --date-order 'dmy' or --date-order 'mdy'"),
        (
            "fit dates.csv --date-order dmy",
            2,
            "'p', 'q' could each be the observations; name one with --value",
        ),
        ("fit sales.csv --dist poison", 2, "did you mean poisson"),
        ("fit sales.csv --model poisson", 2, "give it as --dist"),
        ("fit sales.csv --model ew(", 2, "cannot read 'ew('"),
        ("fit sales.csv --model 'ew(poisson, lam=__import__(1))'", 2, "lam must be a number"),
        ("fit sales.csv --model ew --model gas", 2, "only backtest"),
        ("fit sales.csv --model ew --set alpha=1.5", 2, "alpha must be"),
        ("fit sales.csv --model ew --set gamma=1", 2, "gamma is not a setting"),
        ("fit sales.csv --model ew --set alpha", 2, "NAME=VALUE"),
        ("fit sales.csv --model ew --dist student-t-scale", 2, "EW needs an exponential family"),
        ("fit sales.csv --model ets", 2, "ets needs --set form="),
        ("fit sales.csv --model auto-ets --dist poisson", 2, "dist is not a setting for auto-ets"),
        ("fit sales.csv --model auto-ets --period 10001", 2, "10,000"),
        ("fit sales.csv GIVEN --freq often", 1, "freq must be"),
        ("forecast sales.csv --horizon 1 --dist 'quantiles(0.9)'", 2, "has no predictive distribution"),
        ("forecast sales.csv --horizon 1 --future dates.csv", 2, "--future has no use"),
        ("forecast fit --horizon 1 --model ew", 2, "--model has no use with a saved fit"),
        ("backtest sales.csv --model ewmm(square,5)", 1, "no predictive distribution"),
        ("forecast cut --horizon 1", 1, "cut short"),
        ("fit fit", 1, "it is a saved fit"),
        ("update sales.csv sales.csv --save new", 2, "not a saved fit"),
        ("fit sales.csv --output sales.csv", 2, "would write over the input"),
        ("fit sales.csv --output link.csv", 2, "would write over the input"),
        ("update fit sales.csv --save ./fit", 2, "would write over the input"),
        ("fit sales.csv --output a --save a", 2, "two results"),
        ("fit sales.csv --output no/a.csv", 2, "the folder no does not exist"),
        ("fit sales.csv --output a.xls", 2, "--output takes"),
        ("fit sales.csv --plot a.csv", 2, "--plot takes"),
        ("fit sales.csv --scheduler local --save a", 2, "--save has no use with --scheduler"),
    ],
)
def test_mistakes(jaxew, command, code, message):
    Path("dates.csv").write_text("unique_id,ds,p,q\na,01/02/2020,1,2\n")
    os.link("sales.csv", "link.csv")
    jx.fit_many(GIVEN, df).save("fit")
    Path("cut").write_bytes(Path("fit").read_bytes()[:-20])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = jaxew(command)
    assert (run.code, run.out) == (code, "") and message in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("failure", "code"), [(OSError(28, "No space left"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_write_leaves_the_old_file(jaxew, monkeypatch, failure, code):
    def half_written(frame, file, **_):
        file.write(b"unique_id")
        raise failure

    Path("out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", half_written)
    assert jaxew("fit sales.csv GIVEN --output out.csv").code == code
    assert Path("out.csv").read_text() == "old" and len(list(Path().iterdir())) == 2


@pytest.mark.parametrize(
    ("flag", "module", "extra"),
    [("--plot a.png", "matplotlib", "plot"), ("--scheduler local", "dask.distributed", "dask")],
)
def test_a_missing_extra_is_named(jaxew, monkeypatch, flag, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    run = jaxew(f"fit sales.csv GIVEN {flag}")
    assert run.code == 1 and f'pip install ".[{extra}]"' in run.err


def test_on_a_scheduler(jaxew):
    WIDE[["b", "a"]].assign(bad=-1).to_csv("wide.csv")
    df.sample(frac=1, random_state=0).to_parquet("long.parquet")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=False, protocol="tcp", **options) as cluster:
        for command in ("fit wide.csv", "forecast wide.csv --horizon 2", "backtest long.parquet --horizon 3"):
            run = jaxew(f"{command} GIVEN --scheduler {cluster.scheduler_address}")
            assert run.out == jaxew(f"{command} GIVEN").out and "Working on 1 worker." in run.err
            for told in ("1 of 3 series have invalid data", "invalid_data (series 'bad': y is -1"):
                assert (told in run.err) == ("wide" in command)
