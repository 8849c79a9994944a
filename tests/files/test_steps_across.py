"""Numbered columns as steps (C5, C6), and doing without times that cannot be read (C7)."""

import re

import pytest

import jaxew as jx
from tests.files.variants import read

pytestmark = pytest.mark.filterwarnings("ignore:.*each id has one row")


def series(text, **options):
    """By id, the value at each time."""
    frame = read(text, **options)
    return {id: dict(zip(rows.ds, rows.y, strict=True)) for id, rows in frame.groupby("unique_id")}


@pytest.mark.parametrize(
    "text",
    [
        "id,item_id,store_id,d_9,d_10,d_11\na,A,CA,1,2,3\nb,B,CA,4,5,6",
        "id,d_10,d_11,d_9\nb,5,6,4\na,2,3,1",
        "sku,V9,V10,V11\na,1,2,3\nb,4,5,6",
    ],
)
def test_numbered_columns_are_steps_with_those_numbers(text):
    assert series(text) == {"a": {9: 1, 10: 2, 11: 3}, "b": {9: 4, 10: 5, 11: 6}}


def test_ids_may_be_numbers_or_take_several_columns():
    assert series("id,d_1,d_2\n7,1,2\n8,3,4") == {"7": {1: 1, 2: 2}, "8": {1: 3, 2: 4}}
    text = "item_id,store_id,d_1,d_2\nA,CA,1,2\nA,TX,3,4\nB,CA,5,6"
    with pytest.raises(jx.DataError, match="name one or several with id="):
        read(text)
    assert series(text, id=["item_id", "store_id"])["A/TX"] == {1: 3, 2: 4}


@pytest.mark.parametrize(
    "names", ["W51,W52,W1", "W51,W52,W2", "M-3,M-2,M-1", "P11,P12,P2", "Week 11,Week 10,Week 9"]
)
def test_numbers_that_do_not_rise_keep_the_files_order(names):
    with pytest.warns(UserWarning, match="the leftmost is taken as the oldest"):
        assert series(f"sku,{names}\na,1,2,3") == {"a": {0: 1, 1: 2, 2: 3}}


def test_a_column_beside_the_steps_is_not_one():
    with pytest.warns(UserWarning, match="left out, as they are not periods: 'price'|each id has one row"):
        assert series("sku,price,W1,W2,W3\na,9.5,1,2,3", id="sku") == {"a": {1: 1, 2: 2, 3: 3}}


def test_steps_with_odd_names_are_one_block():
    assert series("sku,apr,maj,jun\na,1,2,3") == {"a": {0: 1, 1: 2, 2: 3}}
    assert [*series("sku,19th,20th,21st,22nd,31st\na,1,2,3,4,5")["a"]] == [19, 20, 21, 22, 31]
    both = series("sku,a1,b1,a2,b2\na,1,2,3,4", value=["b#", "a#"])
    assert both == {"a": {0: 1, 1: 2, 2: 3, 3: 4}}


def test_numbered_series_stay_series():
    assert read("s1,s2\n1,5\n7,2").to_dict("list") == {"s1": [1, 7], "s2": [5, 2]}
    assert read("t,d1,d2\n1,5,6\n2,7,8").to_dict("list") == {"d1": [5, 7], "d2": [6, 8]}
    assert read("name,d1,d2\na,5,6\nb,7,8", value="d1")["d1"].tolist() == [5, 7]


@pytest.mark.parametrize("id", ["sku", None])
@pytest.mark.parametrize(
    "text",
    [
        "sku,W0,W1,Scaled 0,Scaled 1\na,1,2,0.5,1",
        "sku,units_0,price_0,units_1,price_1\na,1,0.5,2,1",
        "sku,Sold Jan,Sold Feb,Price Jan,Price Feb\na,1,2,0.5,1",
    ],
)
def test_two_blocks_are_refused_with_a_way_to_pick_each(text, id):
    with pytest.raises(jx.DataError, match="2 blocks of steps") as refusal:
        read(text, id=id)
    assert all(repr(name) in str(refusal.value) for name in text.split("\n")[0].split(",")[1:])
    ways = re.findall("value='(.*?)'", str(refusal.value))
    assert [series(text, id=id, value=way) for way in ways] == [{"a": {0: 1, 1: 2}}, {"a": {0: 0.5, 1: 1}}]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Month,Sales\n1-11,5\n1-12,6\n2-01,4", ["Sales"]),
        ("year,week,units\n2021,52,5\n2022,0,6\n2022,1,4", ["units"]),
        ("year,month,units\n2021,12,5\n2021,13,6\n2022,1,4", ["units"]),
        ("month,units\n11,5\n12,6\n1,4", ["units"]),
        ("date,a\n2021-02-29,5\n2021-02-30,6\n2021-03-01,4", ["a"]),
        (
            "sku,year,month,units\na,2021,12,5\na,2021,13,6\na,2022,1,4",
            ["unique_id", "ds", "year", "month", "y"],
        ),
        ("sku,2021-02-29,2021-02-30,2021-03-01\na,5,6,4", ["unique_id", "ds", "y"]),
    ],
)
def test_times_that_cannot_be_read_can_be_done_without(text, names):
    with pytest.raises(jx.DataError, match="time='none'"):
        read(text)
    found = read(text, time="none")
    assert set(found) == set(names) and found[names[-1]].tolist() == [5, 6, 4]


def test_a_column_may_be_named_none():
    assert read("none,y\n8,1\n5,2", time="none")["y"].to_dict() == {5: 2, 8: 1}
