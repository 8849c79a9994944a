"""Pooling, totals, calibration and the choice among models give what the library does."""

import numpy as np
import pytest
from dask.distributed import LocalCluster
from numpy.testing import assert_allclose

import jaxew as jx
from tests.samples import long

BRANDS, PRICES = dict(enumerate([7, 7, 7, 9, 9, 9])), dict(enumerate([1.5, 2, 1, 3, 1, 2]))
SALES = long(np.random.default_rng(0).poisson(np.c_[2:8], (6, 40)), brand=BRANDS, price=PRICES)
STATIC, FLAGS = jx.EW(jx.Poisson(), 0.0, 0.5), "--model 'ew(poisson, 0, 0.5)'"


@pytest.fixture(autouse=True)
def files(jaxew):
    SALES.to_csv("sales.csv", index=False)
    SALES.to_parquet("sales.parquet")


@pytest.mark.parametrize(
    ("flags", "options"), [("--pool", {"pool": True}), ("--shared center", {"shared": "center"})]
)
def test_groups(jaxew, flags, options):
    fits = jx.fit_many(STATIC, SALES, group="brand", **options)
    jaxew(f"fit sales.csv {FLAGS} {flags} --group brand --save old").equals(fits.to_frame())
    long([[0, 0]], first=6, brand={6: 9}).to_csv("new.csv", index=False)
    found = jaxew("update old new.csv --save new").frame
    assert found.group[6] == 9 and found.center[6] > 1
    jaxew("forecast old --horizon 2 --by brand").equals(fits.forecast(2).total("brand").to_frame())
    expected = jx.backtest(STATIC, SALES, 2, 1, group="brand", **options)
    jaxew(f"backtest sales.csv {FLAGS} {flags} --group brand --horizon 2 --windows 1").equals(expected)


def test_a_group_may_be_part_of_the_id(jaxew):
    found = jaxew(f"fit sales.csv {FLAGS} --id brand --id unique_id --group brand --shared center").frame
    assert_allclose(found.center, SALES.groupby("brand").y.mean().repeat(3), rtol=1e-6)


def test_totals_and_calibration_here_and_on_a_cluster(jaxew):
    fits = jx.fit_many(STATIC, SALES, pool=True).calibrate(1, 8)
    flags = f"{FLAGS} --pool --horizon 2 --calibrate 1 --calibrate-windows 8"
    jaxew(f"forecast sales.csv {flags} --total").equals(fits.forecast(2).total().to_frame())
    expected = fits.forecast(2).total(BRANDS, PRICES).to_frame()
    jaxew(f"forecast sales.csv {flags} --by brand --weights price").equals(expected)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        where = f"--scheduler {cluster.scheduler_address}"
        run = jaxew(f"forecast sales.parquet {flags} --by brand --weights price {where}")
    assert run.frame.unique_id.tolist() == [*"7799"]
    assert_allclose(run.frame.filter(like="forecast"), expected.filter(like="forecast"), rtol=1e-6)


def test_best(jaxew):
    models = {"ew(poisson, 0, 0.5)": STATIC, "ets(ANN, alpha=1)": jx.ETS("ANN", alpha=1.0)}
    expected = jx.fit_many(jx.Best(models), SALES).to_frame()
    found = jaxew(f"fit sales.csv {FLAGS} --model 'ets(ANN, alpha=1)' --best").frame
    assert found.model.tolist() == expected.model.tolist()
    assert_allclose(found.margin, expected.margin)


@pytest.mark.parametrize("flags", ["--best", "--group brand", "--weights price", "--calibrate-windows 2"])
def test_a_flag_with_no_use_is_refused(jaxew, flags):
    run = jaxew(f"forecast sales.csv {FLAGS} --horizon 1 {flags}")
    assert run.code and flags.split()[0] in run.err
