"""A signal that asks the command to stop leaves no file behind (D6)."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxew._cli.main import main

# The signal comes twice, as from `timeout`: once the file is written, and as it is being removed.
SCRIPT = """
import os, pathlib, signal, sys
from jaxew._cli.main import main

number, unlink = int(sys.argv[1]), pathlib.Path.unlink
signal.signal(number, getattr(signal, sys.argv[2]))
os.fsync = lambda _: signal.raise_signal(number)
pathlib.Path.unlink = lambda *given, **options: (signal.raise_signal(number), unlink(*given, **options))
sys.exit(main(["fit", "-", "--model", "ew(poisson, 0.8, 0.7, 5)", "--quiet", sys.argv[3], "result"]))
"""


def signalled(folder, number, action, flag):
    (folder / "result").write_text("old")
    command = [sys.executable, "-c", SCRIPT, str(number.value), action, flag]
    environment = os.environ | {"TMPDIR": str(folder), "PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.run(command, input=b"t,y\n1,5\n2,6\n", cwd=folder, env=environment, capture_output=True)


@pytest.mark.parametrize(
    ("number", "flag", "code"), [(signal.SIGTERM, "--output", 143), (signal.SIGHUP, "--save", 129)]
)
def test_a_signal_while_writing_leaves_only_the_old_file(number, flag, code, tmp_path):
    done = signalled(tmp_path, number, "SIG_DFL", flag)
    assert (done.returncode, done.stderr) == (code, b"")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"result": "old"}


def test_under_nohup_the_command_goes_on(tmp_path):
    assert signalled(tmp_path, signal.SIGHUP, "SIG_IGN", "--output").returncode == 0
    assert (tmp_path / "result").read_text().startswith("unique_id,status")


def test_a_caller_keeps_its_handlers_and_may_use_a_thread(jaxew):
    before = signal.getsignal(signal.SIGTERM)
    assert jaxew("fit sales.csv GIVEN --save fit").code == 0 and signal.getsignal(signal.SIGTERM) == before
    with ThreadPoolExecutor() as pool:
        assert pool.submit(main, ["models"]).result() == 0
