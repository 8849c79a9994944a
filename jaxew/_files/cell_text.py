"""Text in a cell: how the reader tidies it, and how a writer guards it from that and from a spreadsheet."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxew._files import number_formats
from jaxew._files.masks import mask_of

_SPACES = str.maketrans("\xa0\u2007\u2009\u202f", "    ", "\ufeff\u200b\u200e\u200f")
_ASCII_NUMERALS = str.maketrans("０１２３４５６７８９．，－＋−–", "0123456789.,-+--")
# How exports keep a spreadsheet from reading text as a number or a formula.
_GUARDED = re.compile(r"""="(.*)"|'('*[-+=@－＋＝＠].*)""", re.DOTALL)
_SIGNED_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?")
# As if a stray quote had swallowed a row.
_LIKE_A_ROW = re.compile(r"[\r\n].*,")


def _normalised(text: str) -> str:
    """Without padding, and with one spelling for characters that look the same."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text).translate(_SPACES).strip().strip("\0\x1a")
        text = text.replace("\0", "\ufffd").replace("\r\n", "\n")
        numeral = text.translate(_ASCII_NUMERALS)
        text = numeral if number_formats.classify(mask_of(numeral.strip())) else text
    return text.strip()


def _is_fragile(text: str) -> bool:
    """Whether reading could change or refuse it. Apostrophes at its ends do not count, as guards add them."""
    core = text.strip("'")
    return _normalised(core) != core or bool(_LIKE_A_ROW.search(core))


def is_verbatim(cell: str) -> bool:
    """Whether the cell is text that `guarded` has put between apostrophes."""
    return cell[:1] == cell[-1:] == "'" and _is_fragile(cell)


def tidy(cell: str) -> str:
    """The text that a cell stands for."""
    if "'" in cell and is_verbatim(cell.strip()):
        return cell.strip()[1:-1]
    text = _normalised(cell)
    if text.startswith(("=", "'")) and (found := _GUARDED.fullmatch(text)):
        return found[2] or found[1].strip()
    return text


def guarded(text: str) -> str:
    """A cell that no spreadsheet runs, and that `tidy` turns back into the text. Most text is its own."""
    if _is_fragile(text):
        return f"'{text}'"
    return f"'{text}" if _GUARDED.fullmatch(f"'{text}") and not _SIGNED_NUMBER.fullmatch(text) else text


def factorized(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`pandas.factorize` for objects. With a None among them it reads each text past a NUL."""
    codes, distinct = pd.factorize(np.append(values, np.array([None])))
    return codes[:-1], distinct
