"""Checks of plain arguments, with errors that name the argument and its range."""

import operator
from typing import Any

import numpy as np

MAX_PERIOD = 10_000


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, or a ValueError that names the argument."""
    try:
        if not isinstance(value, bool) and least <= operator.index(value) < 2**63:
            return operator.index(value)
    except TypeError:
        pass
    too_large = ", which is past 64 bits" if isinstance(value, int) and value >= 2**63 else ""
    raise ValueError(f"{name} must be a whole number of at least {least}, but it is {value!r}{too_large}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but it is {value!r}")
    return bool(value)


def truth(name: str, value: Any) -> bool:
    """A flag that may be any true or false value but text, since "false" is true."""
    return flag(name, value) if isinstance(value, str) and value else bool(value)


def _between(name: str, values: Any, high: int) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not ((array > 0) & (array < high)).all():
        raise ValueError(f"{name} must be strictly between 0 and {high}, but it is {values!r}")
    return array.astype(np.float64)


def probabilities(q: Any) -> np.ndarray:
    """One level, or a list of them."""
    return _between("q", q, 1)


def percentages(level: Any) -> list[float]:
    """The distinct levels of central intervals, in increasing order. None gives no level."""
    levels = np.unique(_between("level", () if level is None else level, 100)).tolist()
    if levels and levels[0] < 1:
        raise ValueError(f"level is a percentage, from 1 to below 100, but it is {level!r}: write 95 for 95%")
    return levels


def percentage(level: Any) -> float:
    if np.ndim(level) or level is None:
        raise ValueError(f"level must be one number strictly between 0 and 100, but it is {level!r}")
    return percentages(level)[0]


def interval_ends(level: float) -> np.ndarray:
    """The probabilities at the ends of a central interval."""
    return np.array([100 - level, 100 + level]) / 200
