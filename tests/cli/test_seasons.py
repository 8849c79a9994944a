"""The command line goes by the calendar of the times, and is not thrown by a stray cell."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dask.distributed import LocalCluster
from numpy.testing import assert_allclose

from tests.cli.test_models import chosen
from tests.tables.test_calendars import MON_SAT, days, hours, shop

NOISE = np.random.default_rng(0).normal(size=400)


def sales(times):
    """100, and 300 on Saturdays."""
    y = 100 + 200 * (times.day_of_week == 5) + NOISE[: len(times)]
    return pd.DataFrame({"date": times, "sales": y}).to_csv(index=False).encode()


@pytest.mark.parametrize("flags", ["", "--period 6"])
@pytest.mark.parametrize("holidays", [[], [40, 104]])
def test_saturdays_peak_lands_on_saturday(jaxew, flags, holidays):
    """B1."""
    times = days(MON_SAT)
    run = jaxew(f"forecast - --horizon 6 --model ets(ANA) {flags}", sales(times[:120].delete(holidays)))
    assert run.frame.ds.tolist() == times[120:126].tolist() and "warning" not in run.err
    assert_allclose(run.frame.forecast, [100] * 5 + [300], atol=2)
    assert ("2 gaps, such as holidays" in run.err) == bool(holidays)


def test_a_holiday_in_an_update_keeps_the_season_and_a_sunday_is_told_of(jaxew):
    times = days(MON_SAT)
    jaxew("fit - --model ets(ANA) --save old", sales(times[:114]))
    assert "warning" not in jaxew("update old - --save new", sales(times[115:120])).err
    assert_allclose(jaxew("forecast new --horizon 6").frame.forecast, [100] * 5 + [300], atol=2)
    sunday = times[119:120] + pd.Timedelta("1D")
    assert "1 of the new ones are at other times" in jaxew("update new - --save newer", sales(sunday)).err
    run = jaxew("fit - --model ets(ANA)", sales(times[:120].append(sunday)))
    assert "1 row at other times, which the season will not fit" in run.err and "--freq D" in run.err


def test_nights_are_not_gaps(jaxew):
    """B2."""
    times = hours(shop)
    run = jaxew("forecast - --horizon 12 GIVEN", pd.DataFrame({"y": 3}, times[:120]).to_csv().encode())
    assert run.frame.ds.tolist() == times[120:132].tolist() and "warning" not in run.err
    # Two days are too few to show the opening hours, and the advice does not fill the night.
    two_days = pd.DataFrame({"y": 3}, times[:20]).to_csv().encode()
    assert "--freq auto would" in jaxew("fit - GIVEN", two_days).err
    assert len(jaxew("filter - GIVEN --freq auto", two_days).frame) == 20
    assert (
        "1 gap that will shift the season"
        in jaxew("fit - --period 6 --model ets(ANA) --freq auto", two_days).err
    )


@pytest.mark.parametrize(
    ("times", "flags", "period"),
    [
        (hours(shop)[:120], "", 10),
        (hours(shop)[:120], "--freq h", 24),
        (days(MON_SAT), "--freq D", 7),
        (days("1111100").delete(9), "--freq B", 5),
        (days("1111111").delete(9), "--freq auto", 7),
        (hours(shop)[:20], "--freq auto", 1),
        (pd.date_range("2024-01-01", periods=400, freq="5min"), "", 1),
    ],
)
def test_the_default_period_is_that_of_the_steps(times, flags, period):
    assert chosen(flags, pd.DataFrame({"y": 100 + NOISE[: len(times)]}, times)).period == period


def test_weeks_that_a_spreadsheet_numbers(jaxew):
    rows = [f"{year},{week},3" for year in (2021, 2022) for week in range(1, 54)]
    Path("weeks.csv").write_text("\n".join(["year,week,units", *rows[:-3]]))
    run = jaxew("forecast weeks.csv GIVEN --horizon 4")
    assert run.frame.ds.tolist() == [202251, 202252, 202253, 202301] and "gap" not in run.err
    jaxew("fit weeks.csv GIVEN --save old")
    assert jaxew("update old - --save new", b"year,week,units\n2022,51,3\n2022,52,4").code == 0
    assert jaxew("forecast new --horizon 2").frame.ds.tolist() == [202253, 202301]


COUNTS = pd.DataFrame(
    np.random.default_rng(0).poisson(0.5, (60, 3)).astype(float),
    pd.date_range("2019-01-01", periods=60, freq="MS", name="month"),
    ["p0", "p1", "p2"],
)


@pytest.mark.parametrize("stray", [-1, 2.5])
@pytest.mark.parametrize("layout", [lambda wide: wide, lambda wide: wide[["p1"]], lambda wide: wide.stack()])
def test_a_stray_cell_leaves_the_model_for_counts(jaxew, stray, layout):
    """C8."""
    runs = []
    for value in (stray, np.nan):
        table = layout(COUNTS.rename_axis(columns="sku").copy())
        table.loc[("2019-11-01", "p1")] = value
        runs.append(
            jaxew("forecast - --horizon 1", table.to_csv(header=table.ndim > 1 or ["units"]).encode())
        )
    assert f"{stray} in series 'p1' at 2019-11-01" in runs[0].err and "negative-binomial" in runs[0].err
    assert runs[0].out == runs[1].out and (runs[0].frame["forecast-lo-95"] == 0).all()


def test_a_series_of_amounts_is_not_a_stray(jaxew):
    wide = pd.concat([COUNTS] * 50, axis=1, ignore_index=True).add_prefix("p").assign(kg=0.25)
    run = jaxew("fit - --model ew", wide.to_csv().encode())
    assert "gaussian-mean" in run.err and "taken as missing" not in run.err


def test_a_scheduler_leaves_out_the_same_stray_cell(jaxew):
    table = COUNTS.rename_axis(columns="sku").stack().rename("units").reset_index()
    table.assign(units=table.units.mask(table.index == 7, -1).astype(int)).to_parquet("sales.parquet")
    local = jaxew("forecast sales.parquet --horizon 1").frame
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        found = jaxew(f"forecast sales.parquet --horizon 1 --scheduler {cluster.scheduler_address}").frame
    pd.testing.assert_frame_equal(found.sort_values("unique_id", ignore_index=True), local)
