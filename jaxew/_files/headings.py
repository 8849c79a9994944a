"""What a column's name says about it."""

import re

import numpy as np

from jaxew._files.date_formats import month_of
from jaxew._files.options import Options
from jaxew._options import option
from jaxew._tables.errors import DataError, listed, quoted

_TIMES = re.compile(
    "ds|t|step|(observation_|time_)?(date|period)|time|time_?stamp|date_?time|year_?month|yyyymm(dd)?"
    "|(fiscal|financial)_?year|fy|datum|zeit|fecha"
)
_PARTS = {
    "year": "yr jahr jaar année año anno ano",
    "quarter": "qtr quartal kwartaal trimestre",
    "month": "monat maand mois mes mese mês",
    "week": "wk woche semaine semana settimana",
    "day": "tag dag jour día giorno",
    "hour": "stunde uur heure hora ora",
    "minute": "",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in (part, *words.split())}
SUM = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt\w*):?", re.I)
TOTAL = re.compile(rf"({SUM.pattern}|average|avg|mean|median|min|max|count)\b", re.I)
_CODES = re.compile("(.+_)?id|sku")
_LABELS = re.compile("series|name|key|item|product|part|store|shop|symbol|ticker")
_WORDS = re.compile(r"[0-9]+(?:st|nd|rd|th)\b|[0-9]+|[^\W\d_]+")
# The third column of a forecast, a backtest or a path.
_RESULTS = re.compile(r"forecast|cutoff|component|(mean|theta|mu|cov)(\[.*)?", re.DOTALL)


def key(name: str) -> str:
    """A name normalised for case, and for spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def plain(name: str) -> str:
    """The key without a remark in brackets, as in "Date (MM/DD/YYYY)"."""
    return key(re.split(r"[(\[]", name, maxsplit=1)[0])


def stem(name: str) -> str:
    """The name with # for each number or month, as in "Sales #"."""
    return _WORDS.sub(lambda word: "#" if word[0][0].isdigit() or month_of(word[0]) else word[0], name)


def _with_stem(names: list[str], pattern: str) -> list[int]:
    return [position for position, name in enumerate(names) if key(stem(name)) == key(pattern)]


def part(name: str) -> str:
    """The part of a date that a name stands for, from "year" to "minute", if any."""
    return _PART_OF.get(plain(name), "")


def is_time(name: str) -> bool:
    return part(name) not in ("", "minute") or bool(_TIMES.fullmatch(plain(name)))


def is_code(name: str) -> bool:
    """Whether the column holds ids even if they are numbers."""
    return bool(_CODES.fullmatch(key(re.sub("(?<=[a-z])I[Dd]$", "_id", name))))


def is_label(name: str) -> bool:
    """Whether the column holds ids if it holds text."""
    return is_code(name) or bool(_LABELS.fullmatch(key(name)))


def is_result(names: list[str]) -> bool:
    """Whether this is the header of one of jaxew's own tables of steps."""
    is_own = len(names) > 2 and (bool(_RESULTS.fullmatch(names[2])) or names[-1] == "tail_probability")
    return is_own and names[:2] == ["unique_id", "ds"]


def is_estimates(names: list[str]) -> bool:
    """Whether this is the header of jaxew's own table of fits, whose columns are not steps."""
    return names[:2] == ["unique_id", "status"] and "log_likelihood" in names


def are_periods(names: list[str]) -> bool:
    """Whether whole numbers across a header count periods: 1, 2, 3, years, or months such as 202001."""
    if not names or not all(re.fullmatch("[0-9]{1,8}", name) for name in names):
        return False
    if all(re.fullmatch("(19|20)[0-9]{2}(0[1-9]|1[0-2])([0-3][0-9])?", name) for name in names):
        return True
    numbers = np.array(names, np.int64)
    steps = np.diff(numbers)
    if numbers.min() >= 1800 and numbers.max() <= 2200:
        return bool((abs(steps) <= 10).all() and ((steps > 0).all() or (steps < 0).all()))
    return len(names) >= 3 and numbers[0] in (0, 1) and bool((steps == 1).all())


def is_unused(name: str, options: Options) -> bool:
    """Whether the options name the values and the times, and this column is none of those that they name."""
    named = {key(one) for one in (*options.value, *options.time, *options.id, *options.inputs)}
    return bool(options.value and options.time) and not named & {key(name), key(stem(name))}


def positions(names: list[str], wanted: tuple[str, ...], role: str) -> list[int]:
    """Where the wanted columns are. A name need not have the case or the spaces of the header.

    A name with # stands for all that have a number or a month in its place.
    """
    if not wanted:
        return []
    by_key: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        by_key.setdefault(key(name), []).append(position)
    found = []
    for name in dict.fromkeys(wanted):
        alike = by_key.get(key(name), [])
        matches = [position for position in alike if names[position] == name] or alike
        if not matches and "#" in name and (block := _with_stem(names, name)):
            matches = block
        elif len(matches) != 1:
            problem = "is there more than once" if matches else "is not there"
            source = "" if role == "inputs" else f" of {option(role)}"
            raise DataError(f"the column {quoted(name)}{source} {problem}; the columns are {listed(names)}")
        found += matches
    return list(dict.fromkeys(found))
