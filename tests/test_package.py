import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxew as jx

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import sys, warnings, jax, equinox, chex, pandas, scipy.special
from jax._src import xla_bridge
before = dict(jax.config.values), list(warnings.filters)
from jaxew import *
assert {name: jax.config.values[name] for name in before[0]} == before[0] and warnings.filters == before[1]
assert not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "polars", "optax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_names_load_on_first_use():
    script = """
import sys, jaxew
assert "jax" not in sys.modules and not hasattr(jaxew, "__wrapped__") and "jax" not in sys.modules
assert {"fit", "EW", "constraints", "datasets"} <= set(jaxew.__all__) <= set(dir(jaxew))
assert all(hasattr(jaxew, name) for name in jaxew.__all__) and not hasattr(jaxew, "fitt")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_data_sets_load():
    assert jx.datasets.nile().loc[1871] == 1120 and len(jx.datasets.nile()) == 100
    assert jx.datasets.seattle_weather().loc["2012-01-02", "precipitation"] == 10.9
    # The sectors add up to the published total of jobs.
    assert jx.datasets.us_employment().loc["2006-01-01"].sum() == pytest.approx(135450, abs=1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:utilsforecast", "ignore::FutureWarning:utilsforecast")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, str(page), "exec", dont_inherit=True), namespace)
    plt.close("all")
