"""A text file's encoding, from charset-normalizer."""

import math
import re
from typing import IO

import charset_normalizer

from jaxew._files.source import FORMATS
from jaxew._options import option
from jaxew._tables.errors import DataError, quoted

# Likeliest first. The library's own ranking is for prose, and misjudges one short table in ten.
_LIKELY = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_SAMPLE_BYTES = 2**16
# Four bytes at a time, up to two of ASCII, so that no character of any encoding is cut in half.
_TO_A_BOUNDARY = re.compile(rb"(?:....)*?..[\0-\x7f]{2}|.*", re.DOTALL)
# Read a byte at a time, UTF-16 is full of NULs; and read in the wrong order, it has no rows or cells.
_TABULAR = re.compile(r"[\r\n\t,;]|\A[\ufeff -~]*\Z")
# What Western text lacks: a word of accented letters alone, and UTF-8 read as Windows-1252.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xef\xbb\xbf")


def _advice() -> str:
    return f"name its encoding with {option('encoding')}, such as 'cp1252', 'cp1251' or 'shift_jis'"


def _sample(file: IO[bytes]) -> bytes:
    """The first block and the first that is not all ASCII, which may be far down the file."""
    first = block = file.read(_SAMPLE_BYTES)
    while block and block.isascii():
        block = file.read(_SAMPLE_BYTES)
    return first + (b"" if block is first else block) + _TO_A_BOUNDARY.findall(file.read(_SAMPLE_BYTES))[0]


def detect(file: IO[bytes]) -> str:
    """The likeliest of the encodings that fit the bytes."""
    sample = _sample(file)
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=_LIKELY, threshold=math.inf, preemptive_behaviour=False
    )
    fitting = [name for match in matches for name in match.could_be_from_charset]
    for name in sorted(fitting, key=_LIKELY.index):
        text = sample.decode(name)
        if _TABULAR.search(text) and 4 * text.count("\0") <= len(text):
            return name
    raise DataError(f"it is not valid utf-16, utf-32, utf-8 or cp1252; {_advice()}, or {FORMATS}")


def check_western(text: IO[str]) -> None:
    """Almost any bytes pass for Windows-1252, so refuse those that are nonsense in it."""
    for number, line in enumerate(text, 1):
        if not line.isascii() and ("\ufffd" in line or _NOT_WESTERN.search(line.encode("cp1252"))):
            raise DataError(
                f"it is not all UTF-8, and in Windows-1252 line {number} would be "
                f"{quoted(line.strip())}; {_advice()}"
            )


def undecodable(text: IO[str], encoding: str) -> DataError:
    where = next((f"line {number}" for number, line in enumerate(text, 1) if "\ufffd" in line), "it")
    return DataError(f"{where} is not valid {encoding}; if the file is not damaged, {_advice()}")
