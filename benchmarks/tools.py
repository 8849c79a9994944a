"""What the benchmarks share."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxew as jx


def pin_to_one_core() -> None:
    """Start the benchmark again on one core, so that every thread pool is made for one."""
    if len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {min(cores)})
        os.execv(sys.executable, sys.orig_argv)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def in_turns(turns: int, *calls: Callable[[], Any]) -> np.ndarray:
    """Seconds [call, turn]. Taking turns lets a slow spell of the machine fall on all."""
    return np.array([[timed(call)[1] for call in calls] for _ in range(turns)]).T


def ratio(slow: np.ndarray, fast: np.ndarray) -> str:
    """The median over the turns, and the range."""
    low, middle, high = np.quantile(slow / fast, [0, 0.5, 1])
    digits = 0 if middle >= 30 else 1 if middle >= 3 else 2
    return f"**{middle:.{digits}f}** ({low:.{digits}f} to {high:.{digits}f})"


def header(*names: str) -> None:
    """Start a Markdown table."""
    print("\n| " + " | ".join(names) + " |\n|---|" + "--:|" * (len(names) - 1))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def variance_panel(count: int, length: int) -> np.ndarray:
    g = np.random.default_rng(0)
    return simulate(
        jx.GaussianVariance(), g.uniform(0.6, 0.95, count), g.uniform(0.7, 0.95, count), 1.0, count, length
    )


def peak_gigabytes() -> float:
    # Not ru_maxrss, which starts from the peak of the parent process.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def simulate(dist: Any, alpha: Any, lam: Any, center: float, count: int, length: int) -> np.ndarray:
    """`count` series from `EW`. The weights are numbers, or have an entry for each series."""

    def one(key: jax.Array, alpha: jax.Array, lam: jax.Array) -> jax.Array:
        return jx.EW(dist, alpha, lam, center).simulate(key, length)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), count)
        return np.asarray(jax.vmap(one)(keys, np.broadcast_to(alpha, count), np.broadcast_to(lam, count)))


def paper_data(name: str) -> Path:
    if "JAXEW_PAPER_DATA" not in os.environ:
        sys.exit(f"set JAXEW_PAPER_DATA to the folder with {name}; docs/development.md says where to get it")
    return Path(os.environ["JAXEW_PAPER_DATA"]) / name
