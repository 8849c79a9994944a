"""A column of text as times: dates, or else whole numbers."""

import datetime
import re
from collections import defaultdict

import numpy as np
import pandas as pd

from jaxew._files.date_forms import form_of, month_of
from jaxew._files.shapes import shapes_of
from jaxew._files.wording import Fault, quoted

#: The parts of each date by their letter in `date_forms`, with −1 where a date lacks one.
Parts = defaultdict[str, np.ndarray]

_NUMERIC_PARTS = ("y", "m", "d", "a", "b", "q", "w", "H", "M", "S", "zH", "zM")
_WHOLE = re.compile(r"[-+]?9{1,18}(\.9+)?")
# Digits alone are taken for dates only in these years, so that a count of steps or seconds is not.
_LIKELY_YEARS = (1600, 2200)
_LAST_SHORT_YEAR = 2049
_SERIAL_DAYS = (20_000, 60_000)
_FISCAL_YEAR = re.compile(r"(FY ?)?([0-9]{4})(?:[-/–]([0-9]{2}|[0-9]{4}))?", re.IGNORECASE)
_DAY, _SECOND = np.timedelta64(1, "D"), np.timedelta64(10**6, "us")


def _parts(texts: np.ndarray, which: np.ndarray, shapes: np.ndarray) -> Parts:
    parts: Parts = defaultdict(lambda: np.full(len(texts), -1, np.int32))
    groups = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
    for shape, rows in zip(shapes, groups, strict=True):
        if not (form := form_of(shape)):
            continue
        found = {name: text for name, text in form.groupdict().items() if text}
        digits = texts[rows].astype(f"U{len(shape)}").view(np.int32).reshape(len(rows), -1) - ord("0")
        for name in found.keys() & _NUMERIC_PARTS:
            parts[name][rows] = digits[:, slice(*form.span(name))] @ 10 ** np.arange(len(found[name]))[::-1]
        if "f" in found:
            fraction = digits[:, slice(*form.span("f"))][:, :6]
            parts["f"][rows] = fraction @ 10 ** (5 - np.arange(fraction.shape[1]))
        if "name" in found:
            parts["m"][rows] = month_of(found["name"])
        if "half" in found:
            hours = parts["H"][rows]
            parts["H"][rows] = np.where(hours > 12, 99, hours % 12 + 12 * (found["half"].lower() == "pm"))
        if "zone" in found:
            parts["east"][rows] = found.get("sign") != "-"
        parts["short"][rows], parts["dotted"][rows] = len(found["y"]) == 2, found.get("mark") == "."
    return parts


def _composed(parts: Parts) -> np.ndarray:
    """The wall times, with NaT for what is not on the calendar."""
    year, week = parts["y"], parts["w"]
    month = np.where(parts["q"] >= 0, 3 * parts["q"] - 2, np.where(week >= 0, 1, parts["m"]))
    day = np.where(parts["d"] >= 0, parts["d"], 1)
    hour, minute, second, micro = (np.maximum(parts[name], 0).astype(np.int64) for name in "HMSf")
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1) * _DAY
    right = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    if (week >= 0).any():  # ISO weeks start on a Monday, and belong to the year of their Thursday
        thursdays = np.busday_offset(days, np.maximum(week, 1) - 1, "forward", weekmask="Thu")
        right &= (week < 0) | ((week > 0) & (thursdays.astype("M8[Y]") == days.astype("M8[Y]")))
        days = np.where(week >= 0, thursdays - 3 * _DAY, days)
    seconds = (hour * 60 + minute) * 60 + second
    right &= (minute < 60) & (second < 60) & (seconds <= 86_400) & (parts["zH"] < 24) & (parts["zM"] < 60)
    return np.where(right, days + seconds * _SECOND + micro.astype("m8[us]"), np.datetime64("NaT", "us"))


def _full_years(short: np.ndarray) -> np.ndarray:
    """Two-digit years, in the centuries that keep them closest together."""
    seen = np.unique(short)
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100 - (last - short) % 100


def _in_order(parts: Parts, order: str) -> Parts:
    """The parts with `a` and `b` given their meaning, and with years in full."""
    parts, is_open, is_short = parts.copy(), parts["a"] >= 0, parts["short"] > 0
    written = dict(zip(order, (parts["a"], parts["b"], parts["y"]), strict=True))
    for name in "dmy":
        parts[name] = np.where(is_open, written[name], parts[name])
    if is_short.any():
        parts["y"][is_short] = _full_years(parts["y"][is_short])
    return parts


def _is_sorted(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def _order(texts: np.ndarray, parts: Parts, heading: str, notes: list[str]) -> str:
    """Whether the day or the month is first, from the heading or from a day past the 12th."""
    first, second = parts["a"], parts["b"]
    if stated := re.search(r"\b(dd?\W?mm?|mm?\W?dd?)\W?yy", heading, re.IGNORECASE):
        return "dmy" if stated[1][0] in "dD" else "mdy"
    if (first > 12).any() or (second > 12).any():
        # Where the dates disagree, the fewer are then reported as not being dates.
        return "dmy" if (first > 12).sum() >= (second > 12).sum() else "mdy"
    if (first == second).all():
        return "dmy"
    unclear = (first != second).argmax()
    if (parts["dotted"][first >= 0] > 0).all():
        notes.append(
            f"dates such as {quoted(texts[unclear])} are read with the day first, as is usual with dots; "
            "date_order='dmy' or date_order='mdy' settles it"
        )
        return "dmy"
    raise Fault(
        unclear, "could have the day or the month first; say which with date_order='dmy' or date_order='mdy'"
    )


def _check_short_years(parts: Parts, times: np.ndarray) -> None:
    """Refuse two digits that are in order as days, and out of order as years."""
    is_short = parts["short"] > 0
    if not is_short.all() or _is_sorted(times):
        return
    if (parts["a"] >= 0).all() and _is_sorted(_composed(_in_order(parts, "ymd"))):
        raise Fault(0, "could have the year first or last; say which with date_order='ymd', 'dmy' or 'mdy'")
    if (parts["d"] < 0).all() and parts["y"].max() <= 31 and _is_sorted(32 * parts["m"] + parts["y"]):
        raise Fault(0, "could end in a day or in a year; if it is a year, give date_order='dmy'")


def _zoned(times: np.ndarray, parts: Parts) -> pd.DatetimeIndex:
    has_zone = parts["east"] >= 0
    if not has_zone.any():
        return pd.DatetimeIndex(times)
    if not has_zone.all():
        raise Fault(has_zone.argmin(), "has no time zone, but other times have one")
    minutes = (2 * parts["east"] - 1) * (60 * np.maximum(parts["zH"], 0) + np.maximum(parts["zM"], 0))
    instants = pd.DatetimeIndex(times - minutes * 60 * _SECOND).tz_localize("UTC")
    if minutes.min() != minutes.max() or not minutes[0]:
        return instants
    return instants.tz_convert(datetime.timezone(datetime.timedelta(minutes=int(minutes[0]))))


def _whole_numbers(texts: np.ndarray, is_whole: np.ndarray, heading: str, notes: list[str]) -> pd.Index:
    if not is_whole.all():
        raise Fault(is_whole.argmin(), "is not a date or a whole number")
    numbers = np.array([int(text.partition(".")[0]) for text in texts], np.int64)
    is_dated = re.search("^ds$|dat|day|week|month|quarter", heading, re.IGNORECASE)
    if is_dated and _SERIAL_DAYS[0] < numbers.min() and numbers.max() < _SERIAL_DAYS[1]:
        notes.append(
            f"times such as {numbers[0]} are read as whole numbers; if they are a spreadsheet's serial "
            "dates, format the column as dates and save it again"
        )
    return pd.Index(numbers)


def _fiscal_years(texts: np.ndarray, notes: list[str]) -> pd.Index | None:
    """FY2020 and 2020/21 as 2020. Were they months, 2009/10 and 2010/11 would be 13 apart."""
    years = []
    for text in texts:
        found = _FISCAL_YEAR.fullmatch(text)
        if not found or not (str(int(found[2]) + 1).endswith(found[3]) if found[3] else found[1]):
            return None
        years.append(int(found[2]))
    if len(years) < 2:
        return None
    notes.append(f"{quoted(texts[0])} is read as the year {years[0]}, and so on")
    return pd.Index(years)


def _check_half_converted(parts: Parts, times: np.ndarray) -> None:
    """A spreadsheet with the other order of day and month converts only the dates that it can, wrongly."""
    is_open = parts["a"] >= 0
    if is_open.all() or not is_open.any() or _is_sorted(times):
        return
    is_past = np.maximum(parts["a"], parts["b"]) > 12
    if is_past[is_open].all() and parts["d"].max() <= 12 and (parts["d"] != parts["m"]).any():
        raise Fault(
            (parts["d"] != parts["m"]).argmax(),
            "may have had its day and month swapped by a spreadsheet, as only dates past the 12th are in "
            "another form; export the dates again or, if they are right, give date_order=",
        )


def parse(texts: np.ndarray, heading: str, order: str | None, notes: list[str]) -> pd.Index:
    """The time of each of a column's distinct texts, which are in the order that they first appear."""
    if (fiscal := _fiscal_years(texts, notes)) is not None:
        return fiscal
    which, shapes = shapes_of(texts)
    if re.search("week", heading, re.IGNORECASE) and list(shapes) == ["999999"]:  # a year and its week
        texts, shapes = np.array([f"{text[:4]}W{text[4:]}" for text in texts], object), np.array(["9999W99"])
    written = _parts(texts, which, shapes)
    is_numeral = np.array([bool(_WHOLE.fullmatch(shape)) for shape in shapes])[which]
    chosen = order or _order(texts, written, heading, notes)
    parts = _in_order(written, chosen)
    times = _composed(parts)
    is_unlikely = is_numeral & ((parts["y"] < _LIKELY_YEARS[0]) | (parts["y"] > _LIKELY_YEARS[1]))
    wrong = np.isnat(times) | is_unlikely
    if 2 * ((wrong | (heading.lower() in ("step", "t"))) & is_numeral).sum() > len(texts):
        has_fraction = np.array([bool(text.partition(".")[2].strip("0")) for text in texts])
        return _whole_numbers(texts, is_numeral & ~has_fraction, heading, notes)
    if wrong.any():
        in_order = (
            f" in the order {chosen!r}; date_order= gives another"
            * (written["a"][wrong.argmax()] >= 0).item()
        )
        raise Fault(wrong.argmax(), f"is not a date{in_order}")
    has_day = parts["d"] >= 0
    if has_day.any() and not has_day.all():
        odd = (has_day != (2 * has_day.sum() >= len(texts))).argmax()
        raise Fault(odd, f"has {'a' if has_day[odd] else 'no'} day, unlike the other dates")
    if order is None:
        _check_half_converted(written, times)
    if (is_short := written["short"] > 0).any():
        if order is None:
            _check_short_years(written, times)
        years = parts["y"][is_short]
        notes.append(
            f"the two-digit years of dates such as {quoted(texts[is_short.argmax()])} are read as "
            + " to ".join(map(str, np.unique([years.min(), years.max()])))
        )
    return _zoned(times, parts)
