"""Telling a text file's encoding."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from jaxew._files.source import BLOCK_BYTES, FORMATS
from jaxew._files.wording import quoted
from jaxew._tables.errors import DataError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What Western text in Windows-1252 lacks: its unused bytes, a word of accented letters alone, and UTF-8.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\x9f\xa1-\xff]{4}|[\xc2\xc3][\x80-\xbf]")
_ADVICE = "name its encoding with encoding=, such as 'cp1252', 'cp1251' or 'shift_jis'"


def declared(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the NULs of UTF-16 without one."""
    for mark, name in _BOMS:
        if head.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes) and 4 * head.count(0) < 3 * len(head):
            return name
    if 10 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head):
        raise DataError(f"it is not text; {FORMATS}")
    return None


def _blocks(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each block, after the number of the line that it starts in."""
    file.seek(0)
    line = 1
    while block := file.read(BLOCK_BYTES):
        yield line, block
        line += block.count(b"\n") or block.count(b"\r")


def _line_at(line: int, block: bytes, position: int) -> int:
    return line + (block.count(b"\n", 0, position) or block.count(b"\r", 0, position))


def check_western(file: IO[bytes]) -> None:
    """Any bytes decode as Windows-1252, so make sure that they do not come out as nonsense."""
    for line, block in _blocks(file):
        if odd := _NOT_WESTERN.search(block):
            shown = block[max(odd.start() - 8, 0) : odd.end() + 8].decode("cp1252", "replace")
            raise DataError(
                f"it is not all UTF-8, and in Windows-1252 line {_line_at(line, block, odd.start())} would "
                f"have {quoted(shown)}; {_ADVICE}"
            )


def undecodable(file: IO[bytes], encoding: str) -> DataError:
    decoder, where = codecs.getincrementaldecoder(encoding)(), "its end"
    for line, block in _blocks(file):
        try:
            decoder.decode(block)
        except UnicodeError as error:
            where = f"line {_line_at(line, block, getattr(error, 'start', 0))}"
            break
    return DataError(f"{where} is not valid {encoding}; if the file is not damaged, {_ADVICE}")
