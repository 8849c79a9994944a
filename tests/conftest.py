import gc
import os
import time
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import Phase, settings

os.environ["MPLBACKEND"] = "agg"
if jax.__version__.startswith("0.10."):
    # The older code generator compiles much faster. Later versions of JAX do not have it.
    # test_default_compiler.py runs the main job without this.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# Shrinking would refit for minutes.
settings.register_profile(
    "quick", derandomize=True, max_examples=10, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("quick")
NEXT_LOOK = pytest.StashKey[float]()


def pytest_configure(config):
    """Most of the suite's time is compilation, so its processes and its runs share programs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # JAX runs whatever is in this folder, so nobody else may write to it.
        (folder := config.rootpath / ".jax_cache").mkdir(mode=0o700, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Most programs run for far less time than it takes to optimise their machine code.
    if os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1":
        jax.config.update("jax_disable_most_optimizations", True)
    # Tracing makes millions of objects, and at Python's default a tenth of the time goes on collecting them.
    gc.set_threshold(200_000, 50, 1000)


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """Each compiled program holds some memory maps, and Linux ends a process that has 65,530."""
    yield
    maps, now = Path("/proc/self/maps"), time.monotonic()
    if maps.exists() and now > request.config.stash.get(NEXT_LOOK, 0):
        request.config.stash[NEXT_LOOK] = now + 10
        if maps.read_bytes().count(b"\n") > 35_000:
            jax.clear_caches()
            gc.collect()


@pytest.fixture
def optimised():
    """For a test whose programs take longer to run than to compile."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def x64():
    """Float64 for tests of the core. Tests of the front leave JAX in float32, as a user would."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def paper_folder():
    """The folder of real data that cannot be shipped, which JAXEW_PAPER_DATA names."""
    folder = os.environ.get("JAXEW_PAPER_DATA")
    if not folder:
        pytest.skip(
            "set JAXEW_PAPER_DATA to a folder with the papers' data; docs/development.md says where to get it"
        )
    return Path(__file__).parent.parent / folder


@pytest.fixture(scope="session")
def paper_data(paper_folder):
    return lambda name: pd.read_csv(paper_folder / name, index_col=0, parse_dates=True)
