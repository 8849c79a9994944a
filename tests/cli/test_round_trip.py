"""What the command line writes, `read_table` reads back to the same ids, times and values (D1 to D3)."""

import csv
import datetime
import io
import uuid
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import jaxew as jx
from jaxew._cli.outputs import write_frames
from tests.samples import GIVEN

PIECES = [
    *"=+-@'\"\r\n\t,;| #\\a1\0\x01\x1a\x1f\x7f\x85\xa0\u200b\u2028\ufeff\uffff北😀＝−",
    *(
        "=1+1",
        "'=1",
        '="a"',
        "\r\n",
        "\n1,2,3,4,5,6,7,8,9",
        "007",
        "7",
        "1.0",
        "1,5",
        "1e5",
        "-1",
        "5%",
        "１２",
    ),
    *(
        "1234567890123456781",
        "1234567890123456782",
        str(uuid.UUID(int=5)),
        "é",
        "e\u0301",
        "_x0041_",
        "x005F_",
    ),
    *("NA", "nan", "NULL", "#N/A", "TRUE", "inf", "2020-01-31", "1/2/20", "Jan", "Q1", "10:30", "202001"),
    *("Total", "mean", "# note", "sep=;", "unique_id", "ds", "status", "Missing data are -99"),
]
TIMES = [
    pd.date_range("2021-03-01", periods=6, freq="MS"),
    pd.date_range("2021-03-27 23:00", periods=6, freq="h"),
    pd.date_range("2021-03-25", periods=6, tz="Europe/Paris"),
    pd.date_range("1890-03-25", periods=6, tz="Europe/Paris"),
    pd.date_range("1899-12-28", periods=6),
    pd.date_range("2021-03-01", periods=6, freq="1001ms"),
    pd.date_range("2021-03-01", periods=6, freq="1001ns"),
    *(pd.Index(np.arange(6) + first) for first in (-3, 2019, 43831, 202001, 20200101, 16 * 10**17)),
]
SUFFIXES, ROUNDS = ["csv", "xlsx", "parquet"], 40


def hostile(g, count):
    texts = (
        "".join(PIECES[i] for i in g.integers(len(PIECES), size=g.choice([1, 1, 2, 4]))) for _ in range(count)
    )
    return sorted(set(texts))


def read_back(source):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*look alike")
        return jx.read_table(source)


def check_same(found, expected):
    """A lone column of numbers is called y, and a table with no times has its steps numbered."""
    found = found if "ds" in expected else found.drop(columns="ds")
    found = found.rename(columns={} if "y" in expected else {"y": expected.columns[-1]})
    assert {name: list(map(comparable, column)) for name, column in found.items()} == {
        name: list(map(comparable, column)) for name, column in expected.items()
    }


def comparable(value):
    return None if value != value else value


def result(g, kind):
    """A table as the command of this kind makes them, with hostile text wherever a user's can be."""
    ids, times = hostile(g, g.choice([1, 2, 12])), TIMES[g.integers(len(TIMES))]
    keys = {"unique_id": ids, "ds": times[1 : g.choice([2, 6])]}
    keys |= {"component": hostile(g, 3)} if kind != "filter" and g.random() < 0.3 else {}
    keys = {"unique_id": ids, "status": ["converged"]} if kind == "fit" else keys
    places = np.indices([len(labels) for labels in keys.values()]).reshape(len(keys), -1)
    frame = pd.DataFrame({name: pd.Index(keys[name])[at] for name, at in zip(keys, places, strict=True)})
    # The reader joins a name's words with single spaces.
    labels = sorted({" ".join(text.split()) for text in hostile(g, 3)} - {"", *keys})
    names = {
        "forecast": ["forecast", "forecast-lo-80", "forecast-hi-80"][: g.choice([1, 3])],
        "backtest": ["y", *labels],
        "filter": ["mean", *(f"mean[{label}]" for label in labels)],
        "fit": [*(f"coef[{label}]" for label in labels), "nobs", "log_likelihood"],
    }[kind]
    values = g.normal(size=(len(frame), len(names))) * 10.0 ** g.choice([-300, -3, 0, 3, 17, 300], len(names))
    odd = g.choice([np.nan, np.inf, 0, 1.234, -99], values.shape)
    values = np.where(g.random(values.shape) < 0.2, odd, values)
    values[np.repeat(g.random(len(ids)) < 0.2, len(frame) // len(ids))] = np.nan
    frame = frame.assign(cutoff=times[0]) if kind == "backtest" else frame
    return frame.join(pd.DataFrame(values, columns=names))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", ["forecast", "backtest", "filter", "fit"])
def test_hostile_results_are_read_back(kind, suffix, tmp_path):
    path = tmp_path / f"out.{suffix}"
    for seed in range(ROUNDS):
        frame = result(np.random.default_rng(seed), kind)
        cut = len(frame) // 2
        write_frames([frame[:cut], frame[cut:]] if cut and seed % 2 else [frame], str(path))
        check_same(read_back(path), frame)
        if suffix == "csv":
            rows = list(csv.reader(io.StringIO(path.read_bytes().decode(), newline="")))
            assert len(rows) == 1 + len(frame)
            for cell in (cell.lstrip() for row in rows for cell in row):
                assert not cell.startswith(("=", "@", "+", "-")) or float(cell) == float(cell)


@pytest.mark.parametrize("output", ["-", *(f"out.{suffix}" for suffix in SUFFIXES)])
@pytest.mark.parametrize(
    "command", ["forecast --horizon 2", "filter", "fit", "backtest --horizon 2 --step 1"]
)
def test_each_command_with_hostile_ids(jaxew, command, output):
    g = np.random.default_rng(0)
    ids = sorted({*PIECES, *hostile(g, 40)})
    data = pd.DataFrame({"unique_id": np.repeat(np.array(ids, object), 6), "ds": np.tile(TIMES[0], len(ids))})
    data.assign(y=g.poisson(5, len(data))).to_parquet("in.parquet")
    data = pd.read_parquet("in.parquet")
    fits = jx.fit_many(GIVEN, data)
    expected = {
        "forecast": lambda: fits.forecast(2).to_frame(),
        "filter": lambda: fits.filter().to_frame(),
        "fit": fits.to_frame,
        "backtest": lambda: jx.backtest(GIVEN, data, horizon=2, windows=3, step=1),
    }[command.split()[0]]()
    run = jaxew(f"{command} in.parquet GIVEN --output {output}")
    assert run.code == 0, run.err
    found = read_back(io.BytesIO(run.out.encode()) if output == "-" else output)
    keys = [key for key in ("unique_id", "ds", "cutoff") if key in expected]
    check_same(found, expected.sort_values(keys))


def written(ids, path):
    write_frames([pd.DataFrame({"unique_id": pd.Series(ids), "ds": 1, "forecast": 2.5})], str(path))
    return path


@pytest.mark.parametrize("id", ["b\r=1+1", "a;=1+1;", "a\t=1+1", "a\n=1+1", "a,=1+1"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_separator_starts_a_formula(id, separator, tmp_path):
    with open(written([id], tmp_path / "out.csv"), newline="") as file:
        _, row = csv.reader(file, delimiter=separator)
    assert len(row) == (3 if separator == "," else 1) and row[0].startswith(id)


def test_guards_are_few_and_keep_ids_apart(tmp_path):
    cells = {
        "=1": "'=1",
        "'=1": "''=1",
        "a ": "'a '",
        "'a'": "'a'",
        "-1": "-1",
        "'s-Hertogenbosch": "'s-Hertogenbosch",
    }
    assert pd.read_csv(written(list(cells), tmp_path / "out.csv"))["unique_id"].tolist() == list(
        cells.values()
    )


@pytest.mark.parametrize(
    "ids",
    [
        [1234567890123456781, 1234567890123456782],
        pd.Categorical([2**53, 2**53 + 1]),
        [2**70, 2**70 + 1],
        [uuid.UUID(int=1), uuid.UUID(int=2)],
        [Decimal("0.1000000000000000001"), Decimal("0.1000000000000000002")],
        [b"a", b"\xff"],
        [("a", 1), ("a", 2)],
        pd.arrays.ArrowExtensionArray(pa.array(["=a", "b"]).dictionary_encode()),
    ],
    ids=lambda ids: str(ids[0]),
)
def test_ids_that_a_sheet_has_no_type_for_are_text(ids, tmp_path):
    texts = list(map(str, ids))
    cells = openpyxl.load_workbook(written(ids, tmp_path / "out.xlsx")).active["A"][1:]
    assert [(cell.data_type, cell.value) for cell in cells] == [("s", text) for text in texts]
    for suffix in ("csv", "xlsx"):
        assert set(read_back(written(ids, tmp_path / f"out.{suffix}"))["unique_id"]) == set(texts)


@pytest.mark.parametrize(
    "ids",
    [[2**62, 2**62 + 1], pd.Categorical([3, 20]), [Decimal("1.5"), Decimal("22.5")], [b"a", b"\xff"]],
    ids=lambda ids: str(ids[0]),
)
def test_parquet_keeps_the_type_of_ids(ids, tmp_path):
    frame = pd.DataFrame({"unique_id": ids, "ds": datetime.datetime(2020, 1, 1), "forecast": 2.5})
    write_frames([frame[:1], frame[1:]], str(tmp_path / "out.parquet"))
    assert read_back(tmp_path / "out.parquet")["unique_id"].tolist() == list(ids)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_ids_that_would_merge_are_refused(jaxew, suffix):
    jx.fit_many(GIVEN, pd.DataFrame({1: [1, 2], "1": [3, 4]})).save("fit")
    run = jaxew(f"forecast fit --horizon 1 --output out.{suffix}")
    assert run.code == 1 and "both be written as '1'" in run.err and not Path(f"out.{suffix}").exists()


def test_an_id_is_not_cut_to_fit_a_cell(tmp_path):
    with pytest.raises(ValueError, match=r"too long for a cell of a sheet: use \.csv"):
        written(["a" * 40_000], tmp_path / "out.xlsx")
    assert read_back(written(["a" * 40_000], tmp_path / "out.csv"))["unique_id"][0] == "a" * 40_000
