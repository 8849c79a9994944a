"""The error for bad data, the pieces of its messages, and the limits on size."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from jaxew._options import ON_COMMAND_LINE

#: How to warn of series that failed. A Dask task sets one that reaches its client.
WARN: ContextVar[Callable[..., None]] = ContextVar("warn", default=warnings.warn)


class DataError(ValueError):
    """The data cannot be fitted. The message names the cause, the value and its position."""

    __module__ = "jaxew"


class NoRows(DataError):
    """A file has at most a header."""


def quoted(text: Any, limit: int = 60) -> str:
    text = str(text)
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def listed(names: Sequence[Any], limit: int = 12) -> str:
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest


def import_extra(module: str, purpose: str, extra: str) -> Any:
    """A module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: install it, or jaxew's `{extra}` extra, with "
            f'pip install ".[{extra}]" in the clone'
        ) from error


MAX_STEPS = 10**8
MAX_SERIES = 10**7
MAX_OBSERVATIONS = 10**9
MAX_DIMENSIONS = 1000
MAX_HORIZON = 100_000
MAX_FILE_BYTES = 10**10


def use_a_cluster() -> str:
    return "use --scheduler with a Parquet file" if ON_COMMAND_LINE.get() else "use jaxew.dask"


def check_size(series: int, longest: int, total: int, dimensions: int = 1) -> None:
    """Refuse data past a limit. Call it before allocating."""
    for size, limit, what, advice in (
        (longest, MAX_STEPS, "steps in a series", "aggregate it to a coarser step, or fit its latest part"),
        (series, MAX_SERIES, "series", f"{use_a_cluster()}, or fit them in several calls"),
        (total, MAX_OBSERVATIONS, "observations in one call", f"{use_a_cluster()}, or fit them in parts"),
        (dimensions, MAX_DIMENSIONS, "dimensions or regressors", "select or combine columns"),
    ):
        if size > limit:
            raise DataError(f"there are {size:,} {what}, and the limit is {limit:,}: {advice}")
