"""Forecasts of data that were never negative stop at 0."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dask.distributed import LocalCluster

from tests.samples import r

MODEL = "--model 'ets(AAN, alpha=0.1, beta=0.01)'"


@pytest.fixture
def phase_out(jaxew):
    falling = np.maximum(900 - 15 * np.arange(60) + 5 * r[:60], 0).round(1)
    frame = pd.DataFrame({"ds": range(60), "sales": falling, "profit": falling - 100})
    Path("out.csv").write_text(frame.melt("ds", var_name="unique_id", value_name="y").to_csv(index=False))


def check(run):
    ends = run.frame.groupby("unique_id").last().filter(like="forecast")
    assert (ends.loc["sales"] == 0).all() and (ends.loc["profit"] < -200).all()


def test_a_forecast_is_floored_and_says_so(jaxew, phase_out):
    run = jaxew(f"forecast out.csv --horizon 12 {MODEL} --quiet")
    check(run)
    assert "(first 'sales') is floored at 0, as the data were never negative" in run.err


def test_so_is_one_on_a_scheduler(jaxew, phase_out):
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        run = jaxew(f"forecast out.csv --horizon 12 {MODEL} --scheduler {cluster.scheduler_address}")
    check(run)
    assert "is floored at 0" in run.err
