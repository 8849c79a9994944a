"""Work on a cluster's partitions, and the small answers that come back from it."""

import contextvars
from typing import Any

import jax

from jaxew._estimation.group_search import Parts
from jaxew._estimation.hardware import float64
from jaxew._options import ON_COMMAND_LINE
from jaxew._results import fit as local
from jaxew._tables.errors import WARN, import_extra

_dask = import_extra("dask", "jaxew.dask", "dask")
_distributed = import_extra("dask.distributed", "jaxew.dask", "dask")
_sizes = import_extra("dask.sizeof", "jaxew.dask", "dask")


@_sizes.sizeof.register(local.Fits)
def _size(fits: local.Fits) -> int:
    """So that a worker knows when to spill fits to its disk."""
    data = fits._batch.data
    return sum(
        a.nbytes
        for a in jax.tree.leaves((data.panel.y, data.panel.inputs, data.ticks, fits._batch.estimates))
    )


def _as_the_client(on_command_line: bool, function: Any, *arguments: Any) -> Any:
    """Run as the client would, and send it the warnings, which would otherwise stay in a worker's log."""
    context = contextvars.copy_context()
    context.run(ON_COMMAND_LINE.set, on_command_line)
    context.run(WARN.set, warn)
    return context.run(function, *arguments)


def task(function: Any, *arguments: Any) -> Any:
    on_command_line = ON_COMMAND_LINE.get()

    # Dask would take a model apart, as it does any dataclass, unless it is bound to the function.
    def bound(*later: Any) -> Any:
        return _as_the_client(on_command_line, function, *arguments, *later)

    bound.__name__ = function.__name__
    return _dask.delayed(bound, pure=False)


def warn(message: str, stacklevel: int = 1) -> None:
    _distributed.warn(f"in a partition, {message.removesuffix('; see .status and .message')}")


class Held:
    """Dask would look inside a tuple or a dataclass."""

    def __init__(self, part: Any, answer: Any = None) -> None:
        self.part, self.answer = part, answer


def _next_step(step: Any, arguments: tuple[Any, ...], held: Held | None) -> Held | None:
    with float64():
        return held and Held(*step(held.part, *arguments))


def _answer(held: Held | None) -> Held | None:
    return held and Held(None, held.answer)


class OnWorkers(Parts):
    """The parts stay there, and only their answers come here."""

    def each(self, step: Any, *arguments: Any) -> list[Any]:
        self.parts = list(_dask.persist(*map(task(_next_step, step, arguments), self.parts)))
        return [held.answer for held in _dask.compute(*map(task(_answer), self.parts)) if held]


def _asked(function: Any, arguments: tuple[Any, ...], fits: local.Fits | None, *more: Any) -> Held | None:
    return None if fits is None else Held(None, function(fits._batch, *arguments, *more))


def answers(function: Any, arguments: tuple[Any, ...], *each: list[Any]) -> list[Any]:
    """`function(batch, *arguments)` for each part of some fits, with that part's other inputs."""
    return [held.answer for held in _dask.compute(*map(task(_asked, function, arguments), *each)) if held]
