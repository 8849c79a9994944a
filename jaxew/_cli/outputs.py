"""Results in files and on standard output."""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxew._cli.messages import UsageError
from jaxew._files.atomic import replacing
from jaxew._tables.errors import import_extra

_IMAGES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_NOT_WRITTEN = (".xls", ".ods", ".tsv", ".json", ".gz", ".zip", ".feather", ".jaxew", *_IMAGES)
_SHEET_ROWS = 2**20
# What a spreadsheet would take for a formula. A signed number is harmless.
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?\Z)\s*[-+=@]")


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
    named = {f"--{flag}": getattr(given, flag) for flag in ("output", "plot", "save")}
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
    if _suffix(given.output) in _NOT_WRITTEN + (".parquet", ".xlsx") * bool(given.summary):
        raise UsageError(
            f"--output takes {'a text file here' if given.summary else '.csv, .parquet or .xlsx'}"
        )
    if _suffix(given.output) == ".parquet":
        import_extra("pyarrow", "a Parquet file", "parquet")
    if _suffix(given.output) == ".xlsx":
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


def _as_dates(column: pd.Series) -> pd.Series:
    return column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column


def _iso(column: pd.Series) -> np.ndarray:
    codes, times = pd.factorize(column)
    if times.tz is None and times.is_normalized:
        texts = np.datetime_as_string(times.to_numpy(), "D").tolist()
    else:
        texts = [time.isoformat() for time in times]
    return np.array([*texts, None], object)[codes]


def _escaped(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _for_csv(column: pd.Series) -> Any:
    column = _as_dates(column)
    if column.dtype.kind == "M":
        return _iso(column)
    if column.dtype.kind in "biuf":
        return column
    codes, distinct = pd.factorize(column)
    return np.array([*map(_escaped, distinct), None], object)[codes]


def _write_csv(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    for number, frame in enumerate(frames):
        plain = pd.DataFrame({_escaped(name): _for_csv(column) for name, column in frame.items()})
        plain.to_csv(file, index=False, header=not number, encoding="utf-8", lineterminator="\n", mode="wb")


def _write_parquet(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with contextlib.ExitStack() as stack:
        writer = None
        for frame in frames:
            # Ids may be of two types, and each partition has categories of its own.
            loose = [name for name, dtype in frame.dtypes.items() if dtype in (object, "category")]
            frame = frame.assign(**{name: frame[name].astype("string") for name in loose})
            table = pa.Table.from_pandas(frame, preserve_index=False)
            writer = writer or stack.enter_context(parquet.ParquetWriter(file, table.schema))
            writer.write_table(table.cast(writer.schema))


def _write_xlsx(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    frame = pd.concat(frames)
    if len(frame) >= _SHEET_ROWS:
        raise ValueError(
            f"the result has {len(frame):,} rows, and a sheet holds {_SHEET_ROWS - 1:,}: use .csv"
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxew")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if not isinstance(value, str) and value not in (np.inf, -np.inf):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", bool(_FORMULA.match(str(value)))
        return text

    def cells(column: pd.Series) -> Any:
        if (column := _as_dates(column)).dtype.kind != "M":
            return column.tolist()
        if column.dt.tz is not None or column.min().year <= 1900:  # a sheet has no such times
            return _iso(column)
        return column.dt.date if (column == column.dt.normalize()).all() else column

    for letter in "ABC":
        sheet.column_dimensions[letter].width = 20
    for row in (frame.columns, *zip(*(cells(column) for _, column in frame.items()), strict=True)):
        sheet.append(list(map(cell, row)))
    book.save(file)


def write_frames(frames: Iterable[pd.DataFrame], path: str | None) -> None:
    """One table, which may come in pieces."""
    writer = {".parquet": _write_parquet, ".xlsx": _write_xlsx}.get(_suffix(path), _write_csv)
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
