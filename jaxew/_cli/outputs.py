"""Results in files and on standard output."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxew._cli.messages import UsageError
from jaxew._files import writers
from jaxew._files.atomic import replacing
from jaxew._tables.errors import import_extra

_IMAGES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_NOT_WRITTEN = (".xls", ".ods", ".tsv", ".json", ".gz", ".zip", ".feather", ".jaxew", *_IMAGES)


def _suffix(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _is_within(target: Path, source: str) -> bool:
    """Whether writing the target would change the source, under any of its names."""
    try:
        if source == "-":
            return target.is_file() and os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()))
        if Path(source).is_dir():
            return target.resolve().is_relative_to(Path(source).resolve())
        return target.is_file() and target.samefile(source)
    except (OSError, AttributeError):
        return False


def check(given: argparse.Namespace) -> None:
    """Refuse, before any work, results that could not be written or that would destroy an input."""
    if given.output == "-":
        given.output = None
    named = {f"--{flag}": getattr(given, flag) for flag in ("output", "plot", "save", "scores")}
    targets = {flag: Path(name) for flag, name in named.items() if name is not None}
    for flag, target in targets.items():
        folder = target.resolve().parent
        if any(_is_within(target, source) for source in (given.fit, given.data, given.future) if source):
            raise UsageError(f"{flag} {target} would write over the input; name another file")
        if sum(target.resolve() == other.resolve() for other in targets.values()) > 1:
            raise UsageError(f"{target} is named for two results")
        if target.is_dir() or str(target) == "-":
            raise UsageError(f"{flag} needs the name of a file, but it is {named[flag]!r}")
        if not folder.is_dir():
            raise UsageError(f"{flag} {target}: the folder {target.parent} does not exist")
        if not os.access(target if target.exists() else folder, os.W_OK):
            raise UsageError(f"{flag} {target}: there is no permission to write it")
    for flag in ("output", "scores"):
        suffix, is_text = _suffix(getattr(given, flag)), bool(given.summary)
        if suffix in _NOT_WRITTEN + (".parquet", ".xlsx") * is_text:
            raise UsageError(f"--{flag} takes {'a text file here' if is_text else '.csv, .parquet or .xlsx'}")
        if suffix == ".parquet":
            import_extra("pyarrow", "a Parquet file", "parquet")
        if suffix == ".xlsx":
            import_extra("openpyxl", "an Excel file", "excel")
    if given.plot is not None:
        if _suffix(given.plot) not in _IMAGES:
            raise UsageError(f"--plot takes a .png, .svg or .pdf file, but it is {given.plot!r}")
        import_extra("matplotlib", "--plot", "plot").use("agg")


@contextlib.contextmanager
def _opened(path: str | None) -> Iterator[IO[bytes]]:
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
    elif Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
        with open(path, "wb") as file:
            yield file
    else:
        with replacing(Path(path)) as file:
            yield file


def write_frames(frames: Iterable[pd.DataFrame], path: str | None) -> None:
    """One table, which may come in pieces."""
    writer = {".parquet": writers.parquet, ".xlsx": writers.xlsx}.get(_suffix(path), writers.delimited)
    with _opened(path) as file:
        writer(frames, file)


def write_text(text: str, path: str | None = None) -> None:
    with _opened(path) as file:
        file.write(text.encode())


def write_figure(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    try:
        with _opened(path) as file:
            figure.savefig(file, format=_suffix(path)[1:], dpi=120)
    finally:
        pyplot.close(figure)
