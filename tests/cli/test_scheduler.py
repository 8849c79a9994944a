"""What the workers of `--scheduler` read, and how `--scheduler local` starts them."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from dask.distributed import LocalCluster

from jaxew._cli import cluster
from jaxew._files.options import Options
from tests.samples import df

EARLY, LATE = df[df.ds < "2021-05"], df[df.ds >= "2021-05"]


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as started:
        yield started.scheduler_address


def odd_names():
    EARLY.to_parquet("in/a.parquet")
    LATE.to_parquet("in/b.parquet.gzip", compression="gzip")
    Path("in/_temporary").mkdir()
    Path("in/_SUCCESS").touch()
    LATE.assign(ds=LATE.ds + pd.Timedelta(days=365)).to_parquet("in/_temporary/0.parquet")
    return df


def other_types():
    EARLY.assign(ds=EARLY.ds.dt.date).astype({"unique_id": "category", "y": "Int8"}).to_parquet("in/a")
    late = LATE.assign(y=(LATE.y + 200.0).mask(LATE.index == 99))
    late.to_parquet("in/b")
    return pd.concat([EARLY, late])


def ids_in_the_names_of_folders():
    frame = df.assign(unique_id=df.unique_id.map({"a": "007", "b": "7"}))
    frame.to_parquet("in", partition_cols=["unique_id"])
    return frame


def categories_of_their_own():
    for id, rows in df.groupby("unique_id"):
        rows.astype({"unique_id": "category"}).to_parquet(f"in/{id}")
    return df


def one_arrow_backed_file():
    df.set_index(["unique_id", "ds"]).to_parquet("plain")
    Path("in").rmdir()
    pd.read_parquet("plain", dtype_backend="pyarrow").to_parquet("in", row_group_size=30)
    return df


@pytest.mark.parametrize(
    "write",
    [odd_names, other_types, ids_in_the_names_of_folders, categories_of_their_own, one_arrow_backed_file],
)
def test_workers_read_the_rows_that_a_local_run_does(jaxew, scheduler, write, monkeypatch):
    monkeypatch.setattr(cluster, "_PARTITION_ROWS", 70)
    monkeypatch.setattr(cluster, "_FEWEST_ROWS", 50)
    Path("in").mkdir()
    write().to_csv("expected.csv", index=False)
    expected, local = (jaxew(f"forecast {name} GIVEN --horizon 2") for name in ("expected.csv", "in"))
    run = jaxew(f"forecast in GIVEN --horizon 2 --scheduler {scheduler}")
    assert run.code == 0 and "Read in" not in run.err, run.err
    assert sorted(run.out.splitlines()) == sorted(expected.out.splitlines()) and local.out == expected.out


def test_small_files_share_a_partition_and_a_large_one_is_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PARTITION_ROWS", 100)
    monkeypatch.setattr(cluster, "_FEWEST_ROWS", 50)
    df.to_parquet(tmp_path / "a", row_group_size=20)
    for start in range(0, 100, 10):
        df[start:][:10].assign(unique_id="c").to_parquet(tmp_path / f"b{start}")
    _, frame = cluster.lazy_parquet(str(tmp_path), Options())
    assert frame.map_partitions(len).compute(scheduler="sync").tolist() == [100, 100, 50, 50]


def test_differences_between_files_are_told_on_a_scheduler_too(jaxew, scheduler):
    Path("in").mkdir()
    EARLY.to_parquet("in/a")
    LATE.drop(columns="y").to_parquet("in/b")
    assert "in: b lacks 'y'" in jaxew(f"fit in GIVEN --scheduler {scheduler}").err
    LATE.rename(columns={"y": "Y"}).to_parquet("in/b")
    run = jaxew(f"fit in GIVEN --scheduler {scheduler}")
    assert run.code == 1 and "a has 'y' where b has 'Y'" in run.err


WATCHED = """
import contextlib, os, signal, sys
from jax._src import xla_bridge
from jaxew._cli import cluster, main

def reserves():
    return os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false"

def leak():
    import multiprocessing
    sys.kept = multiprocessing.RLock()
    return os.getpid()

@contextlib.contextmanager
def watched(address, connected=cluster.connected):
    is_too_late = xla_bridge.backends_are_initialized() and reserves()
    with connected(address) as client:
        print("reserving:", is_too_late or reserves(), any(client.run(reserves).values()), file=sys.stderr)
        yield client
        # As Dask does to a worker that is slow to stop.
        os.kill(min(client.run(leak).values()), signal.SIGKILL)

cluster.connected = watched
sys.exit(main.main(sys.argv[1:]))
"""


def test_local_workers_share_a_gpu_and_leave_quietly(tmp_path):
    df.to_parquet(tmp_path / "in")
    command = ["fit", tmp_path / "in", "--model", "ew(poisson, 0.8, 0.7, 5)", "--scheduler", "local"]
    unset = ("XLA_PYTHON_CLIENT_PREALLOCATE", "PYTHONWARNINGS")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    run = subprocess.run([sys.executable, "-c", WATCHED, *command], env=env, capture_output=True, text=True)
    assert run.returncode == 0 and len(run.stdout.splitlines()) == 3, run.stderr
    assert "reserving: False False" in run.stderr
    assert "leaked" not in run.stderr


@pytest.mark.parametrize(
    "command", ["anomalies --level 90", "forecast --horizon 1 --after 2021-07-01 --quantiles 0.9"]
)
def test_the_flags_of_the_routine_work_on_a_scheduler(jaxew, scheduler, command):
    df.assign(store="x")[df.y > 2].to_csv("log.csv", index=False)
    command += " log.csv GIVEN --id store --id unique_id --keep-ids --absent zero"
    run = jaxew(f"{command} --scheduler {scheduler}")
    assert run.code == 0 and run.out.startswith("store,unique_id,ds") and run.out == jaxew(command).out, (
        run.err
    )
