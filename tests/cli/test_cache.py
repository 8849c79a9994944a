import os
import subprocess
import sys

import pytest

from jaxew._cli import cache

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    monkeypatch.setattr(os, "environ", own | {"XDG_CACHE_HOME": str(tmp_path / "cache")})
    return tmp_path / "cache" / "jaxew"


def test_a_second_run_compiles_nothing(folder):
    def run():
        command = [
            sys.executable,
            "-m",
            "jaxew",
            "fit",
            "-",
            "--model",
            "ew(poisson, 0.8, 0.7, 5)",
            "--quiet",
        ]
        env = os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "1"}
        return subprocess.run(command, input="y\n3\n4\n", env=env, capture_output=True, text=True, check=True)

    first, second = run(), run()
    assert folder.stat().st_mode & 0o777 == 0o700 and first.stdout == second.stdout
    assert ["PERSISTENT COMPILATION CACHE MISS" in done.stderr for done in (first, second)] == [True, False]


@pytest.mark.parametrize("level", [None, 0, 1], ids=["private", "open folder", "open parent"])
def test_only_a_private_folder_is_used(folder, level):
    folder.parent.mkdir(0o700)
    folder.mkdir(0o700)
    if level is not None:
        [folder, folder.parent][level].chmod(0o777)
    cache.enable()
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == (str(folder.resolve()) if level is None else None)


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.parent.write_text("a file")
    cache.enable()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
