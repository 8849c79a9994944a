"""On one core: one series beside arch, warm and from a cold start, and a plain filter beside polars."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from arch import arch_model

import jaxew as jx
from benchmarks.tools import header, in_turns, pin_to_one_core, ratio, row, variance_panel

STARTS = (
    "import jaxew as jx; jx.fit(jx.EW(jx.GaussianVariance()), y)",
    "from arch import arch_model; arch_model(y, mean='Zero', rescale=False).fit(disp='off')",
)


def show(name: str, seconds: np.ndarray) -> None:
    row(name, *(f"{1000 * np.median(own):,.1f}" for own in seconds), ratio(*seconds))


def main() -> None:
    pin_to_one_core()
    y = variance_panel(4096, 1000)
    header("Milliseconds", "jaxew", "Peer", "jaxew's time over the peer's")

    def ours() -> list[float]:
        return [jx.fit(jx.EW(jx.GaussianVariance()), series).log_likelihood for series in y[:50]]

    def arch() -> list[float]:
        return [arch_model(s, mean="Zero", rescale=False).fit(disp="off").loglikelihood for s in y[:50]]

    assert np.median(np.abs(np.subtract(ours(), arch()))) < 1
    show("`fit` of one series, beside arch", in_turns(5, ours, arch) / 50)

    compileall.compile_dir(Path(jx.__file__).parent, quiet=1)  # as pip does for the peer
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "y.npy", y[0])
        commands = (
            [sys.executable, "-c", f"import numpy; y = numpy.load({str(file)!r}); {s}"] for s in STARTS
        )
        starts = [partial(subprocess.run, command, check=True) for command in commands]
        show("The same in a new process, with imports", in_turns(5, *starts))

    frame = pl.DataFrame(y.T)

    def filtered() -> np.ndarray:
        return jx.fit_many(jx.EW(jx.GaussianMean(1.0), 1.0, 0.9, 0.0), y).filter().mu

    def polars() -> pl.DataFrame:
        return frame.select(pl.all().ewm_mean(alpha=0.1))

    np.testing.assert_allclose(filtered(), polars().to_numpy().T, atol=1e-12)
    show("`fit_many(...).filter().mu` of 4,096 series, beside polars", in_turns(15, filtered, polars))


if __name__ == "__main__":
    main()
