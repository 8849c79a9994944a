"""100,000 count series from a long frame to a forecast frame: memory, updates and files."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks.tools import peak_gigabytes, simulate, timed

STEPS, HORIZON = 100, 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100_000)
    count = parser.parse_args().series
    g, model = np.random.default_rng(0), jx.EW(jx.Poisson())
    y = simulate(model.dist, g.uniform(0.6, 0.95, count), g.uniform(0.5, 0.9, count), 3.0, count, STEPS + 1)
    ids, months = (
        pd.Index([f"item-{i}" for i in range(count)]),
        pd.date_range("2015-01", periods=STEPS + 1, freq="MS"),
    )

    def frame(steps: slice) -> pd.DataFrame:
        columns = {"unique_id": ids.repeat(len(months[steps])), "ds": np.tile(months[steps], count)}
        return pd.DataFrame(columns | {"y": y[:, steps].ravel()})

    history, row = frame(slice(STEPS)), frame(slice(STEPS, None))
    fits, seconds = timed(lambda: jx.fit_many(model, history))
    print(f"fit: {seconds:.1f} s; {fits!r}", flush=True)
    forecast, seconds = timed(lambda: fits.forecast(HORIZON).to_frame())
    assert len(forecast) == count * HORIZON and forecast.notna().all(axis=None)
    print(
        f"forecast frame with intervals: {seconds:.1f} s; peak memory so far {peak_gigabytes():.2f} GB",
        flush=True,
    )

    def update() -> pd.DataFrame:
        return fits.update(row).forecast(HORIZON).to_frame(level=None)

    cold, warm, joined = timed(update)[1], timed(update)[1], frame(slice(None))
    refit = timed(lambda: jx.fit_many(model, joined).forecast(HORIZON).to_frame(level=None))[1]
    print(f"one more row and a frame of means: {warm:.2f} s ({cold:.2f} s with compilation)")
    print(f"by refitting: {refit:.1f} s, or {refit / warm:.0f} ({refit / cold:.0f}) times as long")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "fits.jaxew"
        saving, loading = timed(lambda: fits.save(file))[1], timed(lambda: jx.load(file))[1]
        print(f"save: {saving:.1f} s; load: {loading:.1f} s; {file.stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
