"""Two small tables, and the files that people would make of them."""

import io
import re

import numpy as np
import pandas as pd

import jaxew as jx

DAYS = pd.DatetimeIndex(["2020-12-30", "2020-12-31", "2021-01-01"], name="ds").as_unit("us")
WIDE = pd.DataFrame({"Café": [1200.5, np.nan, 3], "007": [-1, 2.25, 1234567]}, DAYS)
WIDE_TEXT = "day,Café,007\n2020-12-30,1200.5,-1\n2020-12-31,,2.25\n2021-01-01,3,1234567\n"
LONG = WIDE[["007", "Café"]].melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
LONG = LONG[["unique_id", "ds", "y"]]
LONG_TEXT = LONG.to_csv(index=False, lineterminator="\n")


def read(content, **options):
    return jx.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_freq=False)


def damaged(content, g):
    content, at = bytearray(content), g.integers(len(content))
    junk = (
        g.bytes(g.integers(1, 4)) if g.random() < 0.2 else g.choice(list(b'",;.-09e%\n \0')).item().to_bytes()
    )
    change = g.integers(4)
    if change == 0:
        return bytes(content[:at])
    content[at : at + g.integers(change - 1, 2 * change)] = junk if change < 3 else b""
    return bytes(content)


def _files(text):
    header, *rows = text.splitlines()
    german = text.replace(",", ";").replace(".", ",")

    def of(*lines):
        return "\n".join(lines) + "\n"

    def cells(change):
        return of(*(",".join(map(change, line.split(","))) for line in (header, *rows)))

    return {
        "clean": text,
        "tabs": text.replace(",", "\t"),
        "bars": text.replace(",", "|"),
        "semicolons and decimal commas": german,
        "German throughout": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", german).replace("1200,", "1.200,"),
        "thousands": text.replace("1200.5", '"1,200.5"')
        .replace("1234567", '"1,234,567"')
        .replace('".0', '"'),
        "a line that names the separator": "sep=;\n" + german,
        "titles with commas over semicolons": "Sales, net\nNorth, south, 2020\n\n" + german,
        "a byte-order mark": text.encode("utf-8-sig"),
        "UTF-16": text.replace(",", "\t").encode("utf-16"),
        "UTF-16 with no mark": text.encode("utf-16-be"),
        "Windows-1252": text.encode("cp1252"),
        "accents apart": text.replace("é", "e\u0301"),
        "Windows line ends": text.replace("\n", "\r\n"),
        "old Mac line ends": text.replace("\n", "\r"),
        "doubled line ends": text.replace("\n", "\r\r\n"),
        "no last line end": text.rstrip(),
        "titles": "Sales report,,\nAll shops\n,,\n" + text,
        "details": "Exported,2025-02-14\nSource,Tills\nLatitude,36.1\nLongitude,-79\n" + text,
        "details as a row of numbers": "723170,Greensboro,NC,-5.0\n" + text,
        "group names": "Details,Values,\n" + text,
        "notes": text + "\nSource: tills, and estimates\nExported,2025-02-14\nCopyright 2024\n",
        "a note with no gap": text + "Source: tills,,\n",
        "a comment among the rows": of(header, rows[0], "# the till broke", *rows[1:]),
        "empty rows": of("", header, "", rows[0], ",,", "  ", *rows[1:], ",,", ""),
        "a row of dashes": of(header, ",-,-", *rows),
        "empty columns": of(*(f",{line}," for line in (header, *rows))),
        "padding": cells(lambda cell: f" {cell}  "),
        "quotes": cells(lambda cell: f'"{cell}"'),
        "two files joined": of(header, rows[0], header, *rows[1:]),
        "newest first": of(header, *rows[::-1]),
        "columns the other way": of(*(",".join(np.roll(line.split(","), -1)) for line in (header, *rows))),
        "row numbers": of(f",{header}", *(f"{i},{row}" for i, row in enumerate(rows))),
    } | {f"{mark} for missing": re.sub("(?<=12-31,)(?=[,\n])", mark, text) for mark in ("NA", ".", "-")}


WIDE_FILES = _files(WIDE_TEXT) | {
    "an upper-case header": WIDE_TEXT.replace("day", "DAY"),
    "no name for the times": WIDE_TEXT.replace("day", ""),
    "spaces": WIDE_TEXT.replace(",,", ",NA,").replace(",", "   "),
}
LONG_FILES = _files(LONG_TEXT) | {
    "an upper-case header": LONG_TEXT.replace("unique_id,ds,y", "Unique ID , DS,Y"),
    "other names": LONG_TEXT.replace("unique_id,ds,y", "Filiale,Tag,Umsatz"),
    "ids guarded from a spreadsheet": LONG_TEXT.replace("007", '="007"'),
    "a row for each series": WIDE.T.to_csv(index_label="shop"),
}
