"""What goes to standard error."""

import sys
import warnings
from typing import Any


class UsageError(ValueError):
    """The command is at fault, rather than the data."""


def print_problem(kind: str, message: object) -> None:
    print(f"jaxew: {kind}: {message}", file=sys.stderr, flush=True)


def warn(message: Any) -> None:
    warnings.warn(message, stacklevel=2)


def inform(message: str, quiet: bool) -> None:
    if not quiet:
        print(message, file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
