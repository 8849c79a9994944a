"""How a message spells an option: the command line has flags where the library has keywords."""

from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def option(keyword: str, value: object = None) -> str:
    """An option as the caller would write it: `date_order='dmy'`, or `--date-order 'dmy'`."""
    name = f"--{keyword.replace('_', '-')} " if ON_COMMAND_LINE.get() else f"{keyword}="
    return name.strip() if value is None or (value is True and ON_COMMAND_LINE.get()) else f"{name}{value!r}"
