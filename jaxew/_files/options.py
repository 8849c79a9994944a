"""The reader's options."""

import codecs
import operator
from dataclasses import dataclass
from typing import Any

import pandas as pd

DATE_ORDERS = ("dmy", "mdy", "ymd")
#: As `time`, it takes the steps in the file's order.
NO_TIME = "none"


def as_names(given: Any) -> tuple[str, ...]:
    """None, one name or a list of them, as text."""
    if given is None:
        return ()
    return tuple(map(str, given)) if pd.api.types.is_list_like(given) else (str(given),)


def _is_whole(value: Any, least: int) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and operator.index(value) >= least


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, and three that only the command line has a use for."""

    id: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    value: tuple[str, ...] = ()
    table: int | str | None = None
    header: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    #: Columns that must hold numbers, but are not series: exposures and regressors.
    inputs: tuple[str, ...] = ()
    #: Those of the `inputs` that may hold text instead, as categories.
    categorical: tuple[str, ...] = ()
    #: The `id`, `time` and `value` of an earlier file, to be used where this one has them.
    earlier: "Options | None" = None

    def __post_init__(self) -> None:
        table, header = self.table, self.header
        for name, is_right, wanted in (
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("date_order", self.date_order in DATE_ORDERS, "'dmy', 'mdy' or 'ymd'"),
            ("table", isinstance(table, str) or _is_whole(table, 1), "a title, or a number from 1"),
            ("header", _is_whole(header, 0), "a row's number from 1, or 0 for none"),
        ):
            if getattr(self, name) is not None and not is_right:
                raise ValueError(f"{name} must be {wanted}, but it is {getattr(self, name)!r}")
        try:
            if self.encoding is not None:
                "".encode(codecs.lookup(self.encoding).name)
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding must be the name of one, such as 'cp1251', but it is {self.encoding!r}"
            ) from None
