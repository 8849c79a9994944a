import io
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from jaxew._cli.main import main
from tests.samples import df


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def frame(self):
        assert self.code == 0, self.err
        frame = pd.read_csv(io.StringIO(self.out), dtype={"unique_id": str})
        dated = [name for name in ("ds", "cutoff") if name in frame and frame[name].dtype.kind != "i"]
        return frame.assign(**{name: pd.to_datetime(frame[name]) for name in dated})

    def equals(self, expected):
        expected = expected.astype({"unique_id": str}).reset_index(drop=True)
        pd.testing.assert_frame_equal(self.frame, expected, check_dtype=False, rtol=1e-12, atol=0)


@pytest.fixture
def jaxew(capsysbinary, monkeypatch, tmp_path):
    """Runs a command in this process, beside sales.csv. GIVEN stands for that model of `samples`."""
    monkeypatch.chdir(tmp_path)
    Path("sales.csv").write_text(df.to_csv(index=False))

    def run(command, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        code = main(shlex.split(command.replace("GIVEN", "--model 'ew(poisson, 0.8, 0.7, 5)'")))
        return Run(code, *(text.decode() for text in capsysbinary.readouterr()))

    return run
