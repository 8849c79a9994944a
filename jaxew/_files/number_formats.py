"""Numbers as people write them: with either decimal mark, grouped digits, a currency or a percent sign."""

import re

# What a text can be read as, in bits. `AMBIGUOUS` is for 1,234, which each mark makes another number.
WITH_POINT, WITH_COMMA, AMBIGUOUS, FORMATTED = 1, 2, 4, 8
NUMBER = WITH_POINT | WITH_COMMA
READS_WITH = {".": WITH_POINT, ",": WITH_COMMA}

_UNITS = "%$€£¥₹₩₽₺₪"
_PARTS = re.compile(rf"([-+( {_UNITS}]*)([0-9.,](?:.*[0-9])?\.?)([-) {_UNITS}]*)")
_BARE = re.compile(r"[-+]?(9+\.?9*|\.9+)([eE][-+]?9+)?")
_GROUPED = r"9+|9{1,3}([%s '’])999(?:\1(?:999))*"
_DIGITS = {
    # India groups by twos above the thousands.
    WITH_POINT: re.compile(rf"(?:(?:{_GROUPED % ','}|99?(?:,99)+,999)(?:\.9*)?|\.9+)(?:[eE][-+]?9+)?"),
    WITH_COMMA: re.compile(rf"(?:(?:{_GROUPED % '.'})(?:,9+)?|,9+)(?:[eE][-+]?9+)?"),
}
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
# A spreadsheet's accounting format shows 0 as a dash beside the currency.
_ZERO = re.compile(rf"[{_UNITS[1:]}] *-|- *[{_UNITS[1:]}]")
_WITHOUT_UNITS = str.maketrans("", "", f"{_UNITS} ")
_WITHOUT_SIGNS = str.maketrans("", "", "+-() ")
_TO_BARE = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def classify(mask: str) -> int:
    """The bits for a mask, or 0 if it is not that of a number."""
    if mask.lower() in _WORDS or _ZERO.fullmatch(mask):
        return NUMBER | FORMATTED
    if not (parts := _PARTS.fullmatch(mask)):
        return 0
    before, digits, after = parts.groups()
    symbols = before + after
    if symbols.translate(_WITHOUT_UNITS) not in ("", "+", "-", "()"):
        return 0
    if len(symbols.translate(_WITHOUT_SIGNS)) > 1:
        return 0
    bits = sum(bit for bit, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    if bits == NUMBER and ("." in digits or "," in digits):
        bits |= AMBIGUOUS
    return bits | FORMATTED if bits and not _BARE.fullmatch(mask) else bits


def without_grouping(text: str, bits: int) -> int:
    """The bits of a text whose mask is `AMBIGUOUS`. No group of thousands is 0, so 0,123 is clear."""
    if not text.lstrip(f"-+( {_UNITS}").startswith("0"):
        return bits
    return bits & FORMATTED | (WITH_POINT if "." in text else WITH_COMMA)


def parse(text: str, mark: str) -> tuple[float, str]:
    """The value and the unit of a number that reads with this decimal mark. 5% is 0.05."""
    if not (parts := _PARTS.fullmatch(text)):
        return _WORDS.get(text.lower(), 0.0), ""
    before, digits, after = parts.groups()
    digits, symbols = digits.translate(_TO_BARE[mark]), before + after
    if not symbols:
        return float(digits), ""
    unit = symbols.translate(_WITHOUT_SIGNS)
    if unit == "%":  # by the exponent, since dividing would round twice
        mantissa, _, exponent = digits.lower().partition("e")
        digits = f"{mantissa}e{int(exponent[:20] or 0) - 2}"
    return (-1 if "-" in symbols or "(" in symbols else 1) * float(digits), unit
