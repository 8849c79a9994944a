"""100,000 count series from a long frame to a forecast frame: memory, updates and files."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks.tools import header, peak_gigabytes, row, simulate, timed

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

    history, latest = frame(slice(STEPS)), frame(slice(STEPS, None))
    fits, seconds = timed(lambda: jx.fit_many(model, history))
    header("Step", "Seconds")
    row("`fit_many`, with compilation", f"{seconds:.0f}")
    forecast, seconds = timed(lambda: fits.forecast(HORIZON).to_frame())
    assert len(forecast) == count * HORIZON and forecast.notna().all(axis=None)
    row(f"A {HORIZON}-step forecast frame with intervals, from 2,000 paths a series", f"{seconds:.0f}")
    peak = peak_gigabytes()

    def update() -> pd.DataFrame:
        return fits.update(latest).forecast(HORIZON).to_frame(level=None)

    cold, warm, joined = timed(update)[1], timed(update)[1], frame(slice(None))
    refit = timed(lambda: jx.fit_many(model, joined).forecast(HORIZON).to_frame(level=None))[1]
    row(
        "One more row for each by `update`, and a frame of means", f"{warm:.2f} ({cold:.2f} with compilation)"
    )
    row("The same by refitting", f"{refit:.0f}")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "fits.jaxew"
        saving, loading = timed(lambda: fits.save(file))[1], timed(lambda: jx.load(file))[1]
    row("`save`, `load`", f"{saving:.1f}, {loading:.1f}")
    print(f"\nPeak memory from the frame to the forecast frame is **{peak:.1f} GB**.")


if __name__ == "__main__":
    main()
