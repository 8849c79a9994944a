"""The entry point: a user's mistake becomes a message and an exit code."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from jaxew._cli import arguments, cache
from jaxew._cli.messages import UsageError, print_problem
from jaxew._options import ON_COMMAND_LINE

FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


class _Stopped(KeyboardInterrupt):
    """A signal, by its number. Whatever cleans up after Ctrl-C does so after this too."""


def _stop(number: int, _: object) -> None:
    if not isinstance(sys.exception(), _Stopped):  # a second signal must not cut the cleaning up short
        raise _Stopped(number)


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """By default these signals end Python at once, which would leave temporary files."""
    with contextlib.ExitStack() as stack:
        for number in signal.Signals if threading.current_thread() is threading.main_thread() else ():
            # One that is ignored, as under nohup, stays so.
            if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, _stop))
        yield


def _described(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory; use fewer series at a time, or --scheduler with a Parquet file"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror if error.filename is None else f"{error.filename}: {error.strerror}"
    return str(error)


def main(argv: Sequence[str] | None = None) -> int:
    parser, argv = arguments.parser(), sys.argv[1:] if argv is None else argv
    if not argv:
        parser.print_help(sys.stderr)
        return MISUSED
    try:
        given = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    token = ON_COMMAND_LINE.set(True)
    try:
        with _stopping_on_signals(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print_problem("warning", message)
            cache.enable()
            from jaxew._cli import commands

            commands.run(given)
            sys.stdout.flush()
    except _Stopped as stop:
        return 128 + stop.args[0]
    except KeyboardInterrupt:
        print_problem("error", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # As after `| head`. Python would fail again when it flushes on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (ValueError, OSError, ImportError, NotImplementedError, MemoryError) as error:
        print_problem("error", _described(error))
        return MISUSED if isinstance(error, UsageError) else FAILED
    finally:
        ON_COMMAND_LINE.reset(token)
    return 0
