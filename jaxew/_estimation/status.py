"""How a fit went."""

import enum
from typing import Any

import numpy as np


class Status(enum.StrEnum):
    """The first four are usable."""

    converged = "converged"
    #: An estimate is on a bound of its range. It has no standard error.
    boundary = "boundary"
    #: All observations are equal, so the fit is static.
    degenerate = "degenerate"
    #: There are fewer observations than estimated parameters plus two, so the fit is static.
    too_short = "too_short"
    not_converged = "not_converged"
    invalid_data = "invalid_data"

    def __repr__(self) -> str:
        return repr(self.value)


#: Arrays hold a status as its position here.
STATUSES = tuple(Status)
STATUS_NAMES = np.array([str(status) for status in STATUSES], object)
CODE = {status: code for code, status in enumerate(STATUSES)}


def has_converged(codes: Any) -> Any:
    """Whether a search was made, and found its maximum."""
    return (codes == CODE[Status.converged]) | (codes == CODE[Status.boundary])
