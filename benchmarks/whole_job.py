"""On one core, from data to intervals: the car parts beside statsforecast, and a first result beside arch."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsforecast.models import AutoETS

import jaxew as jx
from benchmarks.tools import header, in_turns, paper_data, pin_to_one_core, ratio, row, simulate

HORIZON, LEVELS, PEER_EVERY = 12, [80, 95], 20
FIRST_RESULTS = (
    "import jaxew as jx; fit = jx.fit(jx.EW(jx.NegativeBinomial()), y); fit.summary();"
    "fit.forecast(12).to_frame()",
    "from arch import arch_model; fit = arch_model(y, rescale=False).fit(disp='off'); str(fit.summary());"
    "fit.forecast(horizon=12).variance",
)


def main() -> None:
    pin_to_one_core()
    sales = pd.read_csv(paper_data("carparts_monthly.csv"), index_col=0, parse_dates=True).dropna(axis=1)
    some = sales.to_numpy(float).T[::PEER_EVERY]

    def ours() -> pd.DataFrame:
        return jx.fit_many(jx.EW(jx.NegativeBinomial()), sales).forecast(HORIZON).to_frame(LEVELS)

    def theirs() -> list[dict[str, np.ndarray]]:
        return [AutoETS(season_length=12).forecast(y, HORIZON, level=LEVELS) for y in some]

    means = ours()["forecast"].to_numpy().reshape(-1, HORIZON)[::PEER_EVERY, 0]
    assert np.corrcoef(means, [peer["mean"][0] for peer in theirs()])[0, 1] > 0.7
    own, peer = in_turns(5, ours, theirs) / [[sales.shape[1]], [len(some)]]
    header("", "jaxew", "Peer", "The slower's time over the faster's")
    row(
        "Car parts, ms a series",
        f"{1000 * np.median(own):.2f}",
        f"{1000 * np.median(peer):.1f}",
        ratio(peer, own),
    )

    compileall.compile_dir(Path(jx.__file__).parent, quiet=1)  # as pip does for the peer
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "y.npy", simulate(jx.NegativeBinomial(0.3), 0.7, 0.8, 5.0, 1, 300)[0])
        scripts = (f"import numpy; y = numpy.load({str(file)!r}); {script}" for script in FIRST_RESULTS)
        seconds = in_turns(
            3, *(partial(subprocess.run, [sys.executable, "-c", s], check=True) for s in scripts)
        )
    row("A first result, s", *(f"{np.median(side):.1f}" for side in seconds), ratio(*seconds))


if __name__ == "__main__":
    main()
