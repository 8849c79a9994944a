"""The main jobs on JAX's default device, beside the CPU. With no accelerator, its path is run on the CPU."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxew as jx
from benchmarks.tools import header, row, simulate, timed, variance_panel
from jaxew._estimation import compiling, hardware

VARIANCE, COUNTS = jx.EW(jx.GaussianVariance()), jx.EW(jx.NegativeBinomial())


def jobs(long: np.ndarray, short: np.ndarray, counts: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    fits = jx.fit_many(COUNTS, counts)
    return {
        "Variance, 4,096 × 1,000": lambda: jx.fit_many(VARIANCE, long).log_likelihood,
        "Variance, 8,192 × 100": lambda: jx.fit_many(VARIANCE, short).log_likelihood,
        "The first, with errors": lambda: jx.fit_many(VARIANCE, long).stderr["center"],
        "Counts, 2,048 × 100: 12-step quantiles": lambda: fits.forecast(12).quantile([0.1, 0.9]),
    }


def measure(folder: Path, side: str) -> None:
    """Each job's result, its warm seconds, and how many of them compiled programs took."""
    if side == "device" and jax.default_backend() == "cpu":
        hardware.sizes = partial(hardware.accelerator_sizes, 2**34)
    launch, inside, found = compiling._launch, [], {}

    def waited(*arguments: Any) -> Any:
        result, seconds = timed(lambda: jax.block_until_ready(launch(*arguments)))
        inside.append(seconds)
        return result

    for name, job in jobs(*np.load(folder / "data.npz").values()).items():
        job()
        result, seconds = timed(job)
        inside.clear()
        compiling._launch = waited
        found[name] = result, seconds, timed(job)[1], sum(inside)
        compiling._launch = launch
    (folder / side).write_bytes(pickle.dumps(found))


def main() -> None:
    counts = simulate(jx.NegativeBinomial(0.5), 0.7, 0.8, 3.0, 2048, 100)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", variance_panel(4096, 1000), variance_panel(8192, 100), counts)
        # One thread drives a device. The CPU has all its cores.
        for side, own in {"device": {"JAXEW_THREADS": "1"}, "cpu": {"JAX_PLATFORMS": "cpu"}}.items():
            subprocess.run(
                [sys.executable, "-m", __spec__.name, folder, side], check=True, env=os.environ | own
            )
        device, cpu = (pickle.loads(Path(folder, side).read_bytes()) for side in ("device", "cpu"))
    kind = jax.devices()[0].device_kind
    header(f"Device: {kind}", "The accelerator's path, s", "The CPU's, s", "Outside compiled code", "Agree")
    for name, (result, seconds, waiting, inside) in device.items():
        agree = np.isclose(result, cpu[name][0], rtol=1e-5, equal_nan=True).mean()
        assert agree > 0.999, name
        # A forecast's sorting runs on the device too, but not through `_launch`.
        outside = "" if "quantiles" in name else f"{1 - inside / waiting:.1%}, {waiting - inside:.2f} s"
        row(name, f"{seconds:.2f}", f"{cpu[name][1]:.2f}", outside, f"{agree:.2%}")


if __name__ == "__main__":
    measure(Path(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
