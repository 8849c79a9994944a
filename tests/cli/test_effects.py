"""The automatic choice of static seasons and regressors."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dask.distributed import LocalCluster
from numpy.testing import assert_allclose

import jaxew as jx
from tests.samples import SPREAD_COUNTS, c, shop, w

SHOP, X = shop(), "--x promo --x event"


def model_in(run):
    return re.search("Model: (.*?)(, because|\\.\\s)", run.err)[1]


@pytest.fixture
def files(jaxew):
    SHOP[:186].to_csv("past.csv", index=False)
    SHOP[186:].drop(columns="y").to_csv("plan.csv", index=False)


@pytest.mark.parametrize(
    ("name", "steps", "expected", "error"),
    [
        ("weekdays", range(5), [300, 120, 100, 100, 60], 3),
        ("closed_weekends", range(5), 22, 1.5),
        ("closed_weekends", [5, 6], 0, 0),
        ("mon_sat", [5], 300, 3),
        ("five_minutes", [0, 144], [40, 10], 0.3),
    ],
)
def test_the_horizon_is_the_only_flag(jaxew, paper_folder, name, steps, expected, error):
    if not (path := paper_folder.parent / "cases" / f"{name}.csv").exists():
        pytest.skip("there is no folder `cases` beside the data")
    run = jaxew(f"forecast {path} --horizon {max(steps) + 1}")
    assert_allclose(run.frame.forecast[steps], expected, atol=error)
    assert "warning" not in run.err


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_regressors_are_static_and_may_be_text(jaxew, suffix):
    SHOP[:186].to_excel("past.xlsx", index=False)
    SHOP[:186].to_parquet("past.parquet")
    run = jaxew(f"forecast past.{suffix} {X} --future plan.csv --horizon 14")
    assert model_in(run) == "adjusted(ew(negative-binomial), periods=7)"
    fit = jx.fit(jx.Adjusted(SPREAD_COUNTS, 7), SHOP[:186], x=["promo", "event"])
    assert_allclose(run.frame.forecast, fit.forecast(14, x=SHOP[186:]).mean, rtol=1e-6)


@pytest.mark.usefixtures("files")
def test_a_saved_fit_keeps_its_categories(jaxew):
    SHOP[186:190].to_csv("more.csv", index=False)
    assert "coef[event=fair]" in jaxew(f"fit past.csv {X} --save old").frame
    assert jaxew("update old more.csv --save new").code == 0
    for event in (None, "strike"):
        SHOP[190:].drop(columns="y").assign(event=event).to_csv("plan.csv", index=False)
        run = jaxew("forecast new --future plan.csv --horizon 10")
        assert (run.code == 1 and "category 'strike'" in run.err) if event else len(run.frame) == 10


def test_a_bad_cell_does_not_make_numbers_categories(jaxew):
    table = SHOP.assign(price=[*w[:150].round(1), "ask", *w[151:].round(1)]).to_csv(index=False)
    run = jaxew("fit - --x price", table.encode())
    assert run.code == 1 and "row 152, column 'price'" in run.err


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--period 7 --period 30.5", "adjusted(ew(negative-binomial), periods=(7, 30.5))"),
        ("--model adjusted(ew)", "adjusted(ew(negative-binomial), periods=7)"),
        ("--model adjusted(ew) --period 7", "adjusted(ew(negative-binomial), periods=7)"),
        ("--period 7", "auto-ets(period=7)"),
        ("--model auto-ets --period 5 --period 7", "auto-ets(period=7)"),
        ("--dist negative-binomial", "ew(negative-binomial)"),
        ("--set lam=0.9", "ew(negative-binomial, lam=0.9)"),
        ("--method two-step", "ew(negative-binomial)"),
        ("--dist poisson --x promo", "propar(poisson)"),
    ],
)
@pytest.mark.usefixtures("files")
def test_only_the_automatic_choice_is_adjusted(jaxew, flags, model):
    run = jaxew(f"fit past.csv --value y {flags}")
    assert run.code == 0 and model_in(run) == model


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--x saturday", "adjusted(ew(negative-binomial))"),
        ("--x promo --x none", "propar(negative-binomial)"),
    ],
)
def test_hand_made_dummies_still_work(jaxew, flags, model):
    table = SHOP.assign(saturday=1 * (SHOP.ds.dt.day_of_week == 5), none=1 - SHOP.promo)
    run = jaxew(f"fit - --value y {flags}", table.to_csv(index=False).encode())
    assert run.code == 0 and model_in(run) == model


def test_counts_without_a_season_get_none(jaxew):
    sparse = np.random.default_rng(0).poisson(0.4, (48, 30))
    table = pd.DataFrame(sparse, pd.date_range("2020", periods=48, freq="MS", name="month")).add_prefix(
        "part "
    )
    assert model_in(jaxew("fit -", table.to_csv().encode())) == "ew(negative-binomial)"
    assert (
        model_in(jaxew("fit -", SHOP[["ds"]].assign(y=c).to_csv(index=False).encode()))
        == "ew(negative-binomial)"
    )


def test_counts_on_working_days_with_holidays(jaxew):
    ds = pd.bdate_range("2024-01-01", periods=120).delete([17, 60])
    y = np.random.default_rng(0).poisson(np.array([25, 8, 8, 8, 4])[ds.day_of_week])
    run = jaxew("forecast - --horizon 6", pd.DataFrame({"ds": ds, "y": y}).to_csv(index=False).encode())
    assert_allclose(run.frame.forecast, [25, 8, 8, 8, 4, 25], rtol=0.25)
    assert "warning" not in run.err


@pytest.mark.parametrize("hours", [range(24), range(8, 18)])
def test_hours_have_a_day_and_a_week(jaxew, hours):
    ds = pd.date_range("2024-01-01", periods=6 * 168, freq="h")
    ds = ds[ds.hour.isin(hours)]
    truth = 100 + 20 * np.sin(ds.hour / 4) - 15 * np.cos(2 * np.pi * (ds.day_of_week + ds.hour / 24) / 7)
    table, count = (
        pd.DataFrame({"ds": ds, "y": truth + np.random.default_rng(0).normal(size=len(ds))}),
        len(hours),
    )
    run = jaxew(f"forecast - --horizon {7 * count}", table[: -7 * count].to_csv(index=False).encode())
    assert model_in(run) == "adjusted(auto-ets, periods=(24, 168))"
    assert_allclose(run.frame.forecast, truth[-7 * count :], atol=2.5)


def test_days_with_a_plain_year(jaxew):
    run = jaxew("forecast - --horizon 366", jx.datasets.seattle_weather().temp_max.to_csv().encode())
    assert model_in(run) == "adjusted(auto-ets, periods=365.25)"
    assert 2 < run.frame.forecast[365] < 12 and 20 < run.frame.forecast[210] < 30


def test_text_regressors_on_a_cluster(jaxew):
    shops = pd.concat(shop(i).assign(unique_id=f"shop {i}") for i in range(3))
    shops[shops.ds < "2024-07-07"].to_parquet("past.parquet", index=False)
    Path("plan.csv").write_text(shops[shops.ds >= "2024-07-07"].drop(columns="y").to_csv(index=False))
    command = f"forecast past.parquet {X} --future plan.csv --horizon 14"
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        found = jaxew(f"{command} --scheduler {cluster.scheduler_address}").frame
    expected = jaxew(command).frame
    assert_allclose(found.sort_values(["unique_id", "ds"]).forecast, expected.forecast, rtol=1e-6)
