"""The error for bad data, and the limits on its size."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar

#: How to warn of series that failed. A Dask task sets one that reaches its client.
WARN: ContextVar[Callable[..., None]] = ContextVar("warn", default=warnings.warn)


class DataError(ValueError):
    """The data cannot be fitted. The message names the cause, the value and its position."""

    __module__ = "jaxew"


MAX_STEPS = 10**8
MAX_SERIES = 10**7
MAX_OBSERVATIONS = 10**9
MAX_DIMENSIONS = 1000
MAX_HORIZON = 100_000
MAX_FILE_BYTES = 10**10


def check_size(series: int, longest: int, total: int, dimensions: int = 1) -> None:
    """Refuse data past a limit. Call it before allocating."""
    for size, limit, what, way_out in (
        (longest, MAX_STEPS, "steps in a series", "aggregate it to a coarser step, or fit its latest part"),
        (series, MAX_SERIES, "series", "use jaxew.dask, or fit them in several calls"),
        (total, MAX_OBSERVATIONS, "observations in one call", "use jaxew.dask, or fit the series in parts"),
        (dimensions, MAX_DIMENSIONS, "dimensions or regressors", "select or combine columns"),
    ):
        if size > limit:
            raise DataError(f"there are {size:,} {what}, and the limit is {limit:,}: {way_out}")
