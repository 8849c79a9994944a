"""What goes to standard error."""

import re
import sys

from jaxew._cli.arguments import READING

# The library's messages name keywords and functions, where a user of the command has flags.
_KEYWORD = re.compile(rf"(?<![\w'\"=-])({'|'.join((*READING, 'freq', 'method', 'n', 'x'))})=(?=(['\d])?)")
_PHRASES = {
    "use jaxew.dask": "use --scheduler with a Parquet file",
    "; see .status and .message": "; `jaxew fit` lists each status",
    "its estimates are in filter().theta and predict().theta": "`jaxew filter` gives its path",
    "has no use for x": "has no use for --x",
    "has no use for n": "has no use for --n",
    "'two_step'": "two-step",
}


class UsageError(ValueError):
    """The command is at fault, rather than the data."""


def in_flags(message: str) -> str:
    for old, new in _PHRASES.items():
        message = message.replace(old, new)
    return _KEYWORD.sub(lambda found: f"--{found[1].replace('_', '-')}" + " " * bool(found[2]), message)


def complain(kind: str, message: object) -> None:
    print(f"jaxew: {kind}: {in_flags(str(message))}", file=sys.stderr, flush=True)


def tell(message: str, quiet: bool) -> None:
    if not quiet:
        print(message, file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
