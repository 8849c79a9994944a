import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=10, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    """Float64 for tests of the core. Tests of the front leave JAX in float32, as a user would."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def paper_data():
    """Reads a file of real data that cannot be shipped, from the folder that JAXEW_PAPER_DATA names."""
    folder = os.environ.get("JAXEW_PAPER_DATA")
    if not folder:
        pytest.skip(
            "set JAXEW_PAPER_DATA to a folder with the papers' data; docs/testing.md says where to get it"
        )
    return lambda name: pd.read_csv(Path(folder) / name, index_col=0, parse_dates=True)
