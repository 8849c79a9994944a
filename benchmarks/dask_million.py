"""A million series of 100 steps, from Parquet to a forecast in Parquet, on two workers of 3 GB each."""

import argparse
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster
from scipy import signal

import jaxew as jx
import jaxew.dask
from benchmarks.tools import header, peak_gigabytes, row, timed

STEPS, HORIZON, FILES, CHECKED = 100, 12, 50, 200


def write_sales(folder: Path, count: int) -> pd.DataFrame:
    """Each file has two months of every series, so all rows must be shuffled. Returns a few whole series."""
    g, ids = np.random.default_rng(0), pd.array([f"item-{i}" for i in range(count)], "string[pyarrow]")
    means, state, checked = g.uniform(10, 100, (count, 1)), np.zeros((count, 1)), []
    for number, months in enumerate(
        np.split(pd.date_range("2015-01", periods=STEPS, freq="MS").values, FILES)
    ):
        shape = count, len(months)
        level, state = signal.lfilter([1], [1, -0.8], g.normal(size=shape), zi=state)
        columns = {"unique_id": ids.repeat(len(months)), "ds": np.tile(months, count)}
        frame = pd.DataFrame(columns | {"y": (means + level + g.normal(size=shape)).ravel()})
        frame.to_parquet(folder / f"{number:02}.parquet")
        checked.append(frame[: CHECKED * len(months)].copy())
    return pd.concat(checked)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1_000_000)
    count, model = parser.parse_args().series, jx.EW(jx.GaussianMean())
    with tempfile.TemporaryDirectory() as name:
        sales, forecasts = Path(name) / "sales", Path(name) / "forecasts"
        sales.mkdir()
        checked = write_sales(sales, count)
        size = sum(file.stat().st_size for file in sales.iterdir())
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=2, memory_limit="3GB", **options) as cluster, Client(cluster) as client:
            workers = set(client.nthreads())
            fits = jaxew.dask.fit_many(model, dd.read_parquet(sales))
            seconds = timed(lambda: fits.forecast(HORIZON).to_frame().to_parquet(forecasts))[1]
            peaks = ", ".join(f"{peak:.2f}" for peak in client.run(peak_gigabytes).values())
            restarts = len(workers - set(client.nthreads()))

        result = pd.read_parquet(forecasts).set_index(["unique_id", "ds"])
        assert len(result) == count * HORIZON and result.notna().all(axis=None)
        local = jx.fit_many(model, checked).forecast(HORIZON).to_frame().set_index(["unique_id", "ds"])
        difference = np.abs(result.loc[local.index].to_numpy() / local.to_numpy() - 1).max()
    assert difference < 1e-5
    header(f"{count:,} series in {size / 1e6:,.0f} MB of Parquet", "")
    row("Seconds to a forecast with intervals", f"{seconds:.0f}")
    row("The workers' peak memory, GB", peaks)
    row("Workers restarted", restarts)
    row(f"Largest relative difference from local fits of {CHECKED} series", f"{difference:.0e}")


if __name__ == "__main__":
    main()
