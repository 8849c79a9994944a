"""Opening and decompressing a source, and detecting its format from its first bytes."""

import contextlib
import gzip
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxew._tables.errors import MAX_FILE_BYTES, DataError, use_a_cluster

BLOCK_BYTES = 2**22
_MAGIC_BYTES = {b"PAR1": "parquet", b"PK\x03\x04": "zip", b"\xd0\xcf\x11\xe0": "xls", b"\x1f\x8b": "gzip"}
_OTHERS = {
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"SQLite format": "a database",
    b"ARROW1": "a Feather file",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"\x80\x04\x95": "a pickle",
}
FORMATS = "save it as CSV, TSV, Parquet or Excel"


def check_bytes(size: int, verb: str = "has") -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"it {verb} {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}: split it, or {use_a_cluster()}"
        )


def name_of(source: Any) -> str:
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return name if isinstance(name, str) else "the table"


def copy(stream: Any, file: IO[bytes]) -> None:
    while block := stream.read(BLOCK_BYTES):
        file.write(block.encode() if isinstance(block, str) else block)
        check_bytes(file.tell(), "has at least")


def _copied(stream: Any, stack: contextlib.ExitStack) -> IO[bytes]:
    """A stream as a file that can be read twice."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    copy(stream, file)
    file.seek(0)
    return file


def is_parquet(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return _format(file) == "parquet"


def _format(file: IO[bytes]) -> str:
    head = file.read(16)
    file.seek(0)
    for sign, what in _OTHERS.items():
        if head.startswith(sign):
            raise DataError(f"it is {what}; {FORMATS}")
    found = next((name for sign, name in _MAGIC_BYTES.items() if head.startswith(sign)), "text")
    # A column may be named PAR1, but Parquet goes on in bytes that text does not have.
    return "text" if found == "parquet" and head[4:5].decode("latin-1") in ",;\t\r\n" else found


def _unpacked(file: IO[bytes], stack: contextlib.ExitStack) -> tuple[IO[bytes], str]:
    kind = _format(file)
    if kind == "gzip":
        file = _copied(gzip.GzipFile(fileobj=file), stack)
        kind = _format(file)
    if kind not in ("zip", "gzip"):
        return file, kind
    archive = zipfile.ZipFile(file)
    check_bytes(sum(member.file_size for member in archive.infolist()), "unpacks to")
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if "xl/workbook.xml" in names:
        return file, "xlsx"
    if "header.json" in names:
        raise DataError("it is a saved fit, and not a table")
    if len(names) != 1:
        raise DataError(f"it is a zip file of {len(names)} files, and not an Excel workbook; {FORMATS}")
    file = _copied(archive.open(names[0]), stack)
    return file, {"zip": "xlsx"}.get(kind := _format(file), kind)


@contextlib.contextmanager
def opened(source: Any) -> Iterator[tuple[Any, str]]:
    """A file that can seek, or a folder of Parquet files; and "text", "parquet", "xlsx" or "xls"."""
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            if path.is_dir():
                yield path, "parquet"
                return
            check_bytes(path.stat().st_size)
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            file = file if path.is_file() else _copied(file, stack)
        elif hasattr(source, "read"):
            file = _copied(source, stack)
        else:
            raise TypeError(f"source must be a path or an open file, but it is a {type(source).__name__}")
        try:
            found = _unpacked(file, stack)
        except (
            zipfile.BadZipFile,
            gzip.BadGzipFile,
            zlib.error,
            EOFError,
            RuntimeError,
            UnicodeError,
        ) as error:
            raise DataError(f"it is packed, but is cut short, damaged or locked ({error})") from None
        yield found
