"""`read_table`: how its time grows with the file, and how soon it refuses one that is past a limit."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxew as jx
from benchmarks.tools import header, row, timed

STEPS, CAP = 100, 2 * 10**9


def write_tables(folder: Path, series: int) -> dict[str, Path]:
    g, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=STEPS, name="ds")
    wide = pd.DataFrame(g.normal(1000, 300, (STEPS, series)).round(6), days).add_prefix("item-")
    long = wide.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
    paths = {name: folder / f"{name} {series}" for name in ("long CSV", "wide CSV", "German CSV", "Parquet")}
    long.to_csv(paths["long CSV"], index=False)
    wide.to_csv(paths["wide CSV"])
    german = long.assign(ds=np.tile(days.strftime("%d.%m.%Y"), series))
    german.to_csv(paths["German CSV"], sep=";", decimal=",", encoding="utf-16", index=False)
    long.to_parquet(paths["Parquet"])
    return paths


def growth(folder: Path, series: int) -> None:
    small, large = write_tables(folder, series // 10), write_tables(folder, series)
    header(f"{series * STEPS:,} values", "MB", "Seconds", "Over the time for a tenth of them")
    for name in small:
        short, long = (
            min(timed(lambda: jx.read_table(paths[name]))[1] for _ in range(3))  # noqa: B023
            for paths in (small, large)
        )
        size = large[name].stat().st_size / 1e6
        row(name, f"{size:,.0f}", f"{long:.2f}", f"{long / short:.1f}")


def numbered(form: str, count: int) -> Iterator[bytes]:
    for start in range(0, count, 10**6):
        yield "".join(map(form.format, range(start, min(start + 10**6, count)))).encode()


def oversized() -> dict[str, Iterable[bytes]]:
    names = ",".join(f"s{i}" for i in range(10_000)).encode() + b"\n"
    return {
        "10^8 + 1 steps": [b"y\n1\n", *[b"1\n" * 10**6] * 100],
        "10^8 + 1 steps under one id": [b"unique_id,y\na,1\n", *[b"a,1\n" * 10**6] * 100],
        "10^7 + 1 ids": [b"unique_id,ds,y\n", *numbered("{},1,1\n", 10**7 + 1)],
        "10^7 + 10^4 columns": [*numbered("s{},", 10**7 + 10**4), b"\n1\n"],
        "10^9 + 10^4 observations": [names, *[b"1," * 9_999 + b"1\n"] * 100_001],
    }


def refuse(label: str, path: Path, *options: str) -> None:
    capped = f"import resource, runpy; resource.setrlimit(resource.RLIMIT_AS, ({CAP}, {CAP})); "
    capped += "runpy.run_module('jaxew', run_name='__main__')"
    command = [sys.executable, "-c", capped, "forecast", str(path), *(options or ("--horizon", "1"))]
    done, seconds = timed(lambda: subprocess.run(command, capture_output=True, text=True, check=False))
    assert done.returncode and "limit" in done.stderr, done.stderr
    row(label, f"{seconds:.1f}")


def refusals(folder: Path) -> None:
    path = folder / "large.csv"
    header("Input past a limit", "Seconds to refuse it, in 2 GB")
    for label, blocks in oversized().items():
        with open(path, "wb") as file:
            file.writelines(blocks)
        refuse(label, path)
    with open(path, "wb") as file:
        file.truncate(10**10 + 1)
    refuse("10 GB + 1 byte", path)
    path.write_text(
        "\n".join(",".join([f"c{i}" if not row else "1" for i in range(1001)]) for row in range(3))
    )
    refuse("1,001 dimensions", path, "--horizon", "1", "--model", "ew", "--dist", "multivariate-gaussian")
    refuse("a period of 10,001", path, "--horizon", "1", "--model", "auto-ets", "--period", "10001")
    refuse("a horizon of 100,001", path, "--horizon", "100001")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=30_000, help="in the larger file, of 100 steps each")
    parser.add_argument("--only", choices=["growth", "refusals"], help="refusals write files of up to 2 GB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "growth":
            refusals(Path(folder))
        if arguments.only != "refusals":
            growth(Path(folder), arguments.series)


if __name__ == "__main__":
    main()
