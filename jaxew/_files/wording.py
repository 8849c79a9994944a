"""Pieces of the reader's messages."""

import importlib
from collections.abc import Sequence
from typing import Any


class Fault(Exception):
    """One of a list of texts cannot be read. Whoever made the list knows its row and column."""

    def __init__(self, position: Any, cause: str) -> None:
        self.position, self.cause = int(position), cause


def quoted(text: Any, limit: int = 60) -> str:
    text = str(text)
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def listed(names: Sequence[Any], limit: int = 12) -> str:
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest


def optional(module: str, purpose: str, extra: str) -> Any:
    """A module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: install it, or jaxew's `{extra}` extra, with "
            f'pip install ".[{extra}]" in the clone'
        ) from error
