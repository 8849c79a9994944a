"""How the time of a fit goes with the cores, the series and their length; and a million series' memory."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np

import jaxew as jx
from benchmarks.tools import header, in_turns, peak_gigabytes, ratio, row, timed, variance_panel

MODEL, TURNS = jx.EW(jx.GaussianVariance()), 7
panel = cache(variance_panel)


def fit(count: int, length: int) -> float:
    return jx.fit_many(MODEL, panel(count, length)).log_likelihood.sum()


def million() -> tuple[float, float]:
    y = np.tile(variance_panel(10_000, 100), (100, 1))
    fits, seconds = timed(lambda: jx.fit_many(MODEL, y))
    assert np.isin(fits.status, ["converged", "boundary"]).mean() > 0.99
    return seconds, peak_gigabytes()


def process(cores: list[int]) -> ProcessPoolExecutor:
    """One that has only those cores when JAX makes its threads."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.sched_setaffinity, (0, cores))


def compare(name: str, *runs: tuple[ProcessPoolExecutor, int, int]) -> list[float]:
    def call(pool: ProcessPoolExecutor, *shape: int) -> float:
        return pool.submit(fit, *shape).result()

    calls = [partial(call, *run) for run in runs]
    answers, seconds = [call() for call in calls], in_turns(TURNS, *calls)
    row(name, *(f"{np.median(own):.2f}" for own in seconds), ratio(*seconds))
    return answers


def main() -> None:
    cores = sorted(os.sched_getaffinity(0))
    header("Seconds", "First", "Second", "Ratio")
    with process(cores[:1]) as one, process(cores[:2]) as two:
        for count in (4096, 16384) if len(cores) > 1 else ():
            answers = compare(
                f"One core, two cores: {count:,} × 1,000", (one, count, 1000), (two, count, 1000)
            )
            np.testing.assert_allclose(*answers, rtol=1e-10)
        compare("10,240 series, 1,024 series", (one, 10240, 1000), (one, 1024, 1000))
        compare("10,000 steps, 1,000 steps", (one, 1024, 10000), (one, 1024, 1000))
    with process(cores) as every:
        seconds, peak = every.submit(million).result()
    print(f"\nA million series of 100 steps take {seconds:.0f} s on {len(cores)} cores,", end=" ")
    print(f"in **{peak:.1f} GB** with the data.")


if __name__ == "__main__":
    main()
