"""Every member of a finite support."""

import itertools
import math

import numpy as np

from jaxew._numerics.sets import Constraint, Integers, Vector

MOST_STATES = 2**16


def is_finite(support: Constraint) -> bool:
    entries = support.entries if isinstance(support, Vector) else [support]
    return all(
        isinstance(entry, Integers)
        and all(isinstance(end, int | float) and math.isfinite(end) for end in (entry.low, entry.high))
        for entry in entries
    )


def states(support: Vector, length: int) -> np.ndarray | None:
    """[state, entry] of a finite support, or None if there are too many."""
    entries = support.entries * (length // len(support.entries))
    values = [range(math.ceil(entry.low), math.floor(entry.high) + 1) for entry in entries]  # type: ignore[attr-defined]
    return (
        None if math.prod(map(len, values)) > MOST_STATES else np.array([*itertools.product(*values)], float)
    )
