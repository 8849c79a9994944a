"""Ids of any type come back from a saved fit, or it is not written (D4)."""

import datetime
import fractions
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import jaxew as jx
from tests.samples import GIVEN

DAYS = [datetime.datetime(2020, 1, 1), datetime.datetime(2020, 7, 1)]
ARROW = {
    "dictionary": pa.array(["b", "a"]).dictionary_encode(),
    "decimal": pa.array([Decimal("1.50"), Decimal("2.25")], pa.decimal128(9, 2)),
    "binary": pa.array([b"\xff", b"a"], pa.binary(1)),
    "dictionary of numbers": pa.array([5, 3]).dictionary_encode(),
    "wide decimal": pa.array([Decimal(10**45), Decimal(10**45 + 1)], pa.decimal256(50, 0)),
    "bytes": pa.array([b"\xff", b"ab"]),
    "text": pa.array(["007", "7"]),
    "dates": pa.array([day.date() for day in DAYS]),
    "zoned times": pa.array(DAYS, pa.timestamp("s", "Europe/Paris")),
}


def fitted(ids):
    ids = pd.Series(ids).iloc[[0, 0, 1, 1]].array
    return jx.fit_many(GIVEN, pd.DataFrame({"unique_id": ids, "ds": [1, 2, 1, 2], "y": [1, 2, 3, 4]}))


@pytest.mark.parametrize("name", ARROW)
def test_arrow_ids_keep_their_type(name, tmp_path):
    ids = pd.arrays.ArrowExtensionArray(ARROW[name])
    (fits := fitted(ids)).save(tmp_path / "fit")
    loaded = jx.load(tmp_path / "fit")
    assert loaded.to_frame()["unique_id"].dtype == ids.dtype
    assert [loaded[id].log_likelihood for id in ids] == [fits[id].log_likelihood for id in ids]


@pytest.mark.parametrize("name", ["dictionary", "decimal", "binary"])
def test_arrow_ids_of_format_one(name):
    loaded = jx.load(Path(__file__).parent / "format_1" / "arrow_ids" / f"{name}.jaxew")
    assert loaded.to_frame()["unique_id"].dtype == pd.ArrowDtype(ARROW[name].type)
    found = [loaded[id].log_likelihood for id in ARROW[name].to_pylist()]
    assert found == pytest.approx([jx.fit(GIVEN, y).log_likelihood for y in ([1, 2], [3, 4])])


@pytest.mark.parametrize(
    "ids",
    [
        [len, abs],
        pd.cut([1, 5], 2),
        pd.to_timedelta([1, 2], "D"),
        [fractions.Fraction(1, 3), fractions.Fraction(1, 2)],
    ],
    ids=["functions", "intervals", "durations", "fractions"],
)
def test_ids_that_would_not_come_back_are_refused_before_writing(ids, tmp_path):
    with pytest.raises(ValueError, match=r"ids such as .* cannot be saved: fit with numbers or text"):
        jx.fit_many(GIVEN, pd.DataFrame([[1, 3], [2, 4]], columns=ids)).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
