"""The ways that a date is written, as patterns over shapes."""

import functools
import re
import unicodedata

_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)

# The groups: y, m, d; a and b for a day and a month in either order; a month's name; quarter; week.
_NAME, _YEAR = r"(?P<name>[^\W\d_]{3,10})\.?", "(?P<y>9999|99)"
_DAY = r"(?P<d>99?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?P<H>99?):(?P<M>99)(?::(?P<S>99)(?:[.,](?P<f>9+))?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|(?P<sign>[+-])(?P<zH>99)(?::?(?P<zM>99))?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAYS = (
    r"(?P<y>9999)[-/.年] ?(?P<m>99?)[-/.月] ?(?P<d>99?)[.日]?",
    rf"(?P<a>99?)(?P<mark>[-/.]) ?(?P<b>99?)(?P=mark) ?{_YEAR}",
    rf"{_DAY}[-/ ]?{_NAME}[-/ ,]*{_YEAR}",
    rf"{_NAME}[-/ ]?{_DAY}(?:, ?|[-/ ]){_YEAR}",
    rf"(?P<y>9999)[-/ ]{_NAME}[-/ ](?P<d>99?)",
    r"(?P<y>9999)(?P<m>99)(?P<d>99)",
)
_OTHERS = (
    r"(?P<y>9999)(?:[-/.年]|[- ]?m)(?P<m>99)月?",
    r"(?P<y>9999)(?:[-/年]|[- ]?m)(?P<m>9)月?",
    r"(?P<m>99?)[-/.](?P<y>9999)",
    rf"(?P<y>9999)[-/ ]?{_NAME}",
    rf"{_NAME}[-/ ,']*{_YEAR}",
    r"(?P<y>9999)[-/: ]?q(?:tr)? ?(?P<q>9)",
    r"q(?P<q>9)[-/ ']*(?P<y>9999)",
    r"q(?P<q>9)[-/ ']+(?P<y>99)",
    rf"(?P<q>9)q[-/ ]?{_YEAR}",
    r"(?P<y>9999)[- ]?w(?P<w>99?)",
    r"(?P<y>9999)(?P<m>99)",
    r"(?P<y>9999)(?P<m>99)(?P<d>99)t?(?P<H>99)(?:(?P<M>99)(?P<S>99)?)?(?P<zone>z)?",
)
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (*(rf"{_WEEKDAY}{day}(?:(?:t|,? +|_){_CLOCK})?" for day in _DAYS), *_OTHERS)
]
CLOCK_FORM = re.compile(_CLOCK, re.IGNORECASE)


@functools.lru_cache(maxsize=1024)
def month_of(word: str) -> int | None:
    """The month that a word names or begins, in English or a west European language."""
    plain = unicodedata.normalize("NFD", word.lower()).encode("ascii", "ignore").decode()
    found = [i for i, names in enumerate(_MONTHS, 1) if f" {plain}" in f" {names}"]
    return found[0] if len(found) == 1 and len(plain) >= 3 else None


def form_of(shape: str) -> re.Match[str] | None:
    """Where the parts of a date lie in every text of this shape."""
    if len(shape) > 64 or "99" not in shape:
        return None
    for form in _FORMS:
        if (match := form.fullmatch(shape)) and ("name" not in form.groupindex or month_of(match["name"])):
            return match
    return None
