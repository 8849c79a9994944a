"""The processor, and the versions of JAX and the peers."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

PACKAGES = "jax", "arch", "statsforecast", "statsmodels", "polars", "cvxpy", "scikit-learn"

if __name__ == "__main__":
    info = Path("/proc/cpuinfo").read_text()
    named, vectors = re.search(r"model name\s*: (.*)", info), re.findall(r"avx512f|avx2", info)
    print(
        f"Processor: {named[1] if named else platform.machine()}, {os.cpu_count()} cores, "
        f"{max(vectors, default='no avx')}. JAX's devices: {jax.local_device_count()} "
        f"{jax.devices()[0].device_kind}. Python {platform.python_version()},\n"
        + ", ".join(f"{name} {version(name)}" for name in PACKAGES)
        + "."
    )
