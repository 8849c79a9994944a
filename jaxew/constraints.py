"""One vocabulary for where observations lie, where theta lies, and the range of a static parameter.

Each constraint has `check(x)`, which tells whether the values in `x` belong to it.
"""

import math
from typing import Any

from jaxew._numerics import sets
from jaxew._numerics.sets import Constraint

__all__ = [
    "Constraint",
    "at_least",
    "binary",
    "circle",
    "counts",
    "greater_than",
    "integers",
    "interval",
    "less_than",
    "negative",
    "nonnegative",
    "positive",
    "positive_definite",
    "real",
    "simplex",
    "unit_interval",
    "vector",
]


def interval(low: Any, high: Any, *, closed: bool = True) -> Constraint:
    """The numbers from `low` to `high`, with both ends unless `closed` is false."""
    if isinstance(low, int | float) and isinstance(high, int | float) and not low < high:
        raise ValueError(f"low must be less than high, but they are {low} and {high}")
    return sets.Interval(low, high, closed)


def greater_than(low: Any) -> Constraint:
    """The numbers above `low`."""
    return sets.Interval(low=low)


def at_least(low: Any) -> Constraint:
    """The numbers from `low` up."""
    return sets.Interval(low=low, closed=True)


def less_than(high: Any) -> Constraint:
    """The numbers below `high`."""
    return sets.Interval(high=high)


def integers(low: Any, high: Any = math.inf) -> Constraint:
    """The whole numbers from `low` to `high`, both included."""
    return sets.Integers(low, high)


def vector(*entries: Constraint) -> Constraint:
    """Vectors: `vector(real)` has any length, and `vector(real, negative)` has two entries."""
    return sets.Vector(*entries)


real: Constraint = sets.Interval()
positive = greater_than(0.0)
negative = less_than(0.0)
nonnegative = at_least(0.0)
unit_interval = interval(0.0, 1.0)
counts = integers(0.0)
binary = integers(0.0, 1.0)
circle: Constraint = sets.Circle()
simplex: Constraint = sets.Simplex()
positive_definite: Constraint = sets.PositiveDefinite()
