"""A column of text as times: dates, or else whole numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxew._files.date_formats import format_of, month_of
from jaxew._files.masks import masks_of
from jaxew._files.options import NO_TIME
from jaxew._options import option
from jaxew._tables.errors import quoted
from jaxew._tables.zones import in_local_time

#: The text of each field of some dates, by its directive in `date_formats`.
Fields = dict[str, np.ndarray]

_WHOLE = re.compile(r"[-+]?9{1,19}(\.9+)?")
# Digits alone are taken for dates only in these years, so that a count of steps or seconds is not.
_LIKELY_YEARS = (1600, 2200)
_LAST_SHORT_YEAR = 2049
_SERIAL_DAYS = (20_000, 60_000)
_FISCAL_YEAR = re.compile(r"(FY ?)?([0-9]{4})(?:[-/–]([0-9]{2}|[0-9]{4}))?", re.IGNORECASE)
# pandas 2 parses only the years 1677 to 2262, so dates are moved there by whole cycles of the calendar.
_CYCLE, _CYCLE_YEARS = np.timedelta64(146_097, "D"), np.arange(1800, 2200).astype("U4")
_NUMERALS = np.array([f"{number:02}" for number in range(100)])
_CHUNK = 2**14
_ISO_DATE = {"m": "-", "d": "-", "H": "T", "M": ":", "S": ":", "f": "."}


class BadDate(Exception):
    """The text at a position is not a clear date. The caller knows its row and column."""

    def __init__(self, position: Any, cause: str) -> None:
        self.position, self.cause = int(position), cause

    def about(self, texts: Any) -> str:
        return (
            f"{quoted(texts[self.position])} {self.cause}. To do without times, and take the steps in the "
            f"file's order, give {option('time', NO_TIME)}"
        )


def _integers(digits: np.ndarray) -> np.ndarray:
    """Texts of one length as numbers, far faster than by `astype`."""
    codes = digits[:, None].view(np.int32) - ord("0")
    return codes @ 10 ** np.arange(codes.shape[1])[::-1]


def _to_datetime(fields: Fields, years: np.ndarray) -> np.ndarray:
    """The local times, with NaT for those that are not on the calendar."""
    cycles, texts = (years - 1800) // 400, _CYCLE_YEARS[(years - 1800) % 400]
    if "V" in fields:
        times = pd.to_datetime(texts + "-W" + fields["V"] + "-1", format="%G-W%V-%u", errors="coerce")
        # A 53rd week of a year that has 52 would run into the next.
        times = times.where(times.isocalendar()["week"].fillna(0).to_numpy() == _integers(fields["V"]))
    else:
        for directive, separator in _ISO_DATE.items():
            texts = texts + separator + fields[directive] if directive in fields else texts
        times = pd.to_datetime(texts.tolist(), format="ISO8601", errors="coerce", cache=False)
    return np.where(years > 0, times.to_numpy("M8[us]") + cycles * _CYCLE, np.datetime64("NaT", "us"))


def _fields(texts: np.ndarray, format: re.Match[str]) -> Fields:
    """The fields of texts that share a format, with the month as a number and the hour from 0 to 24."""
    letters = texts.astype(f"U{format.end()}").view("U1").reshape(len(texts), -1)
    found = {name: text for name, text in format.groupdict().items() if text}
    fields = {
        name: letters[:, slice(*format.span(name))].view(f"U{len(found[name])}")[:, 0] for name in found
    }
    if "B" in found:
        fields["m"] = np.full(len(texts), _NUMERALS[month_of(found["B"])])
    if "q" in found:
        fields["m"] = _NUMERALS[3 * _integers(fields["q"]) - 2]
    if "f" in found:
        fields["ns"] = np.strings.ljust(fields["f"], 9, "0").astype("U9")[:, None].view("U3")[:, 2]
        fields["f"] = fields["f"].astype("U6")
    if "p" in found:
        hours, is_late = _integers(fields["H"]), found["p"].lower() == "pm"
        fields["H"] = _NUMERALS[np.where(hours > 12, 99, hours % 12 + 12 * is_late)]
    return fields


class _Column:
    """A column's distinct texts, grouped by format."""

    def __init__(self, texts: np.ndarray, which: np.ndarray, masks: np.ndarray) -> None:
        # In chunks, as text takes far more memory than the dates that it makes.
        cuts = np.union1d(np.bincount(which).cumsum()[:-1], np.arange(_CHUNK, len(texts), _CHUNK))
        groups = np.split(np.argsort(which, kind="stable"), cuts)
        self.texts, formats = texts, ((rows, format_of(masks[which[rows[0]]])) for rows in groups)
        self._groups = [(rows, _fields(texts[rows], format)) for rows, format in formats if format]
        #: The two numbers that may be the day or the month, and the year as written.
        self.first, self.second, self.years = map(self.numbers, "ijy")
        self.is_short = np.strings.str_len(self.field("y")) == 2

    def field(self, directive: str) -> np.ndarray:
        """A field of each text, or "" where it has none."""
        result = np.zeros(len(self.texts), "U6")
        for rows, fields in self._groups:
            result[rows] = fields.get(directive, "")
        return result

    def numbers(self, directive: str) -> np.ndarray:
        """A field of each text, or −1 where it has none."""
        result = np.full(len(self.texts), -1, np.int32)
        for rows, fields in self._groups:
            result[rows] = _integers(fields[directive]) if directive in fields else -1
        return result

    def read(self, order: str) -> tuple[np.ndarray, np.ndarray]:
        """The local times and their years in full, if three numbers come in this order."""
        years = np.where((self.first >= 0) & (order == "ymd"), self.first, self.years)
        if self.is_short.any():
            years[self.is_short] = _full_years(years[self.is_short])
        times = np.full(len(years), np.datetime64("NaT", "us"))
        for rows, fields in self._groups:
            if "i" in fields:
                fields = fields | dict(zip(order, (fields["i"], fields["j"], fields["y"]), strict=True))
            # pandas refuses 24:00, the end of a day.
            is_end = fields.get("H", "") == "24"
            if np.any(is_end):
                is_end &= (fields.get("M", "00") == "00") & (fields.get("S", "00") == "00")
                fields = fields | {"H": np.where(is_end, "00", fields["H"])}
            times[rows] = _to_datetime(fields, years[rows]) + is_end * np.timedelta64(1, "D")
        return times, years


def _full_years(short: np.ndarray) -> np.ndarray:
    """Two-digit years, in the centuries that keep them closest together."""
    seen = np.unique(short)
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100 - (last - short) % 100


def _is_sorted(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def _either_order() -> str:
    return f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}"


def _order(column: _Column, heading: str, notes: list[str]) -> str:
    """Whether the day or the month is first, from the heading or from a day past the 12th."""
    first, second = column.first, column.second
    if stated := re.search(r"\b(dd?\W?mm?|mm?\W?dd?)\W?yy", heading, re.IGNORECASE):
        return "dmy" if stated[1][0] in "dD" else "mdy"
    if (first > 12).any() or (second > 12).any():
        # Where the dates disagree, the fewer are then reported as not being dates.
        return "dmy" if (first > 12).sum() >= (second > 12).sum() else "mdy"
    if (first == second).all():
        return "dmy"
    unclear = (first != second).argmax()
    if (column.field("mark")[first >= 0] == ".").all():
        notes.append(
            f"dates such as {quoted(column.texts[unclear])} are read with the day first, as is usual with "
            f"dots; {_either_order()} settles it"
        )
        return "dmy"
    raise BadDate(unclear, f"could have the day or the month first; say which with {_either_order()}")


def _check_order(column: _Column, times: np.ndarray) -> None:
    """Refuse dates that are out of order, where another reading of their numbers would explain it."""
    is_open = column.first >= 0
    if _is_sorted(times) or not (is_open.any() or column.is_short.all()):
        return
    days, months = column.numbers("d"), column.numbers("m")
    # A spreadsheet with the other order of day and month converts only the dates that it can, wrongly.
    is_past = np.maximum(column.first, column.second) > 12
    if is_open.any() and is_past[is_open].all() and days.max() <= 12 and (days != months).any():
        raise BadDate(
            (days != months).argmax(),
            "may have had its day and month swapped by a spreadsheet, as only dates past the 12th are in "
            f"another form; export the dates again or, if they are right, give {option('date_order')}",
        )
    if not column.is_short.all():
        return
    if is_open.all() and _is_sorted(column.read("ymd")[0]):
        orders = f"{option('date_order', 'ymd')}, 'dmy' or 'mdy'"
        raise BadDate(0, f"could have the year first or last; say which with {orders}")
    may_be_day = days.max() < 0 and column.numbers("q").max() < 0 and column.years.max() <= 31
    if may_be_day and _is_sorted(32 * months + column.years):
        raise BadDate(
            0, f"could end in a day or in a year; if it is a year, give {option('date_order', 'dmy')}"
        )


def _zoned(times: np.ndarray, zones: np.ndarray) -> pd.DatetimeIndex:
    """The times in a zone that has their offsets from UTC."""
    if (zones == "").all():
        return pd.DatetimeIndex(times)
    if (zones == "").any():
        raise BadDate((zones == "").argmax(), "has no time zone, but other times have one")
    which, distinct = pd.factorize(zones)
    epochs = [f"1970-01-01T00:00{'Z' if zone.isalpha() else zone}" for zone in distinct]
    shifts = pd.to_datetime(epochs, format="ISO8601", utc=True, errors="coerce")
    if shifts.hasnans:
        raise BadDate(shifts.isna()[which].argmax(), "is not a date")
    instants = pd.DatetimeIndex(times + shifts.as_unit("us").asi8[which].astype("m8[us]"), tz="UTC")
    return in_local_time(instants, -shifts.as_unit("s").asi8[which])


def _whole_numbers(texts: np.ndarray, is_whole: np.ndarray, heading: str, notes: list[str]) -> pd.Index:
    if not is_whole.all():
        raise BadDate(is_whole.argmin(), "is not a date or a whole number")
    exact = [int(text.partition(".")[0]) for text in texts]
    if abs(largest := max(exact, key=abs)) >= 2**63:
        raise BadDate(exact.index(largest), "is too large for a time")
    numbers = np.array(exact, np.int64)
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


def parse(texts: np.ndarray, heading: str, order: str | None, notes: list[str]) -> pd.Index:
    """The time of each of a column's distinct texts, which are in the order that they first appear."""
    if (fiscal := _fiscal_years(texts, notes)) is not None:
        return fiscal
    which, masks = masks_of(texts)
    if re.search("week", heading, re.IGNORECASE) and list(masks) == ["999999"]:  # a year and its week
        texts, masks = np.array([f"{text[:4]}W{text[4:]}" for text in texts], object), np.array(["9999W99"])
    column = _Column(texts, which, masks)
    is_numeral = np.array([bool(_WHOLE.fullmatch(mask)) for mask in masks])[which]
    chosen = order or _order(column, heading, notes)
    times, years = column.read(chosen)
    wrong = np.isnat(times) | (is_numeral & ((years < _LIKELY_YEARS[0]) | (years > _LIKELY_YEARS[1])))
    if 2 * ((wrong | (heading.lower() in ("step", "t"))) & is_numeral).sum() > len(texts):
        has_fraction = np.array([bool(text.partition(".")[2].strip("0")) for text in texts])
        return _whole_numbers(texts, is_numeral & ~has_fraction, heading, notes)
    weeks = column.numbers("V")
    if wrong.any() and len(texts) > 1 and (weeks > 0).all() and np.isin(weeks[wrong], (53, 54)).all():
        notes.append(
            f"{quoted(texts[wrong.argmax()])} is not an ISO week, so the weeks have no dates, and are "
            f"numbered as {100 * years[0] + weeks[0]} is"
        )
        return pd.Index(100 * years.astype(np.int64) + weeks)
    if wrong.any():
        advice = f" in the order {chosen!r}; {option('date_order')} gives another"
        raise BadDate(wrong.argmax(), f"is not a date{advice if column.first[wrong.argmax()] >= 0 else ''}")
    has_day = (column.field("d") != "") | (column.first >= 0)
    if has_day.any() and not has_day.all():
        odd = (has_day != (2 * has_day.sum() >= len(texts))).argmax()
        raise BadDate(odd, f"has {'a' if has_day[odd] else 'no'} day, unlike the other dates")
    if order is None:
        _check_order(column, times)
    if (is_short := column.is_short).any():
        notes.append(
            f"the two-digit years of dates such as {quoted(texts[is_short.argmax()])} are read as "
            + " to ".join(map(str, np.unique([years[is_short].min(), years[is_short].max()])))
        )
    nanoseconds = column.numbers("ns").clip(0)
    if nanoseconds.any() and years.min() > pd.Timestamp.min.year and years.max() < pd.Timestamp.max.year:
        times = times + nanoseconds.astype("m8[ns]")
    return _zoned(times, column.field("z"))
