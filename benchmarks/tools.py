"""What the benchmarks share."""

import os
import resource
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


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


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
