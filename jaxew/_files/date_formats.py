"""The table of date formats."""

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

# A format is a regular expression over a digit mask, with strptime's directives. To those it adds %q for a
# quarter, and %i and %j for a day and a month in either order. Here %y is a year of two digits or four.
_DIRECTIVES = {"Y": "9999", "y": "9999|99", "M": "99", "S": "99", "f": "9+", "q": "9", "p": "[ap]m"}
_DIRECTIVES |= {"B": r"[^\W\d_]{3,10}", "z": "z|utc|gmt|[+-]99(?::?99)?"} | dict.fromkeys("mdijVH", "99?")
_WEEKDAY, _ORDINAL = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?", r"(st|nd|rd|th|\.)?"
_TIME = "%H:%M(:%S([.,]%f)?)? ?%p? ?%z?"
_DAYS = (
    "%Y[-/.年] ?%m[-/.月] ?%d[.日]?",
    "%i(?P<mark>[-/.]) ?%j(?P=mark) ?%y",
    rf"%d{_ORDINAL}[-/ ]?%B\.?[-/ ,]*%y",
    rf"%B\.?[-/ ]?%d{_ORDINAL}(, ?|[-/ ])%y",
    r"%Y[-/ ]%B\.?[-/ ]%d",
    "(?=9{8}(?!9))%Y%m%d",
)
_FORMATS = (
    *(f"{_WEEKDAY}{day}((t|,? +|_){_TIME})?" for day in _DAYS),
    "%Y([-/年]|[- ]?m|[.](?=99))%m月?",
    "%m[-/.]%Y",
    r"%Y[-/ ]?%B\.?",
    r"%B\.?[-/ ,']*%y",
    "%Y[-/: ]?q(tr)? ?%q",
    "q%q([-/ ']+|(?=9999))%y",
    "%qq[-/ ]?%y",
    "%Y[- ]?w%V",
    "(?=9{6})%Y%m",
    "(?=9{8}t?(99)+z?$)%Y%m%dt?%H(%M%S?)?%z?",
)


def _compiled(format: str) -> re.Pattern[str]:
    pattern = re.sub("%(.)", lambda found: f"(?P<{found[1]}>{_DIRECTIVES[found[1]]})", format)
    return re.compile(pattern.replace("<Y>", "<y>"), re.IGNORECASE)


_PATTERNS, TIME_FORMAT = list(map(_compiled, _FORMATS)), _compiled(_TIME)


@functools.lru_cache(maxsize=1024)
def month_of(word: str) -> int | None:
    """The month that a word names or begins, in English or a west European language."""
    plain = unicodedata.normalize("NFD", word.lower()).encode("ascii", "ignore").decode()
    found = [i for i, names in enumerate(_MONTHS, 1) if f" {plain}" in f" {names}"]
    return found[0] if len(found) == 1 and len(plain) >= 3 else None


def format_of(mask: str) -> re.Match[str] | None:
    """The first format that fits, which shows where the fields lie in every text of this mask."""
    if len(mask) > 64 or "99" not in mask:
        return None
    for pattern in _PATTERNS:
        if (match := pattern.fullmatch(mask)) and ("B" not in pattern.groupindex or month_of(match["B"])):
            return match
    return None
