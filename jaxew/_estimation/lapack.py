"""Keeping programs that call LAPACK from hanging each other, as they can on a CPU before JAX 0.12.

A batched call there hands its matrices to XLA's threads, and waits in one of those threads. Once all of them
are waiting, nothing moves.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxew._estimation.hardware import cores

_CAN_HANG = jax.__version_info__ < (0, 12)
_PRIMITIVES = {"cholesky", "triangular_solve", "lu", "eigh", "eig", "qr", "geqrf", "svd"}
# A program may make a few calls at once.
_TURNS = threading.Semaphore(max(1, cores() // 4))


def _calls_lapack(part: Any, seen: set[int]) -> bool:
    """Of a jaxpr, or of a parameter of one of its equations."""
    if isinstance(part, tuple):
        return any(_calls_lapack(item, seen) for item in part)
    equations = getattr(part, "eqns", None)
    if equations is None or id(equations) in seen:
        return False
    seen.add(id(equations))
    return any(
        equation.primitive.name in _PRIMITIVES or _calls_lapack(tuple(equation.params.values()), seen)
        for equation in equations
    )


def in_turns(program: Any) -> Callable[..., Any]:
    """The jitted `program`, which waits for its turn and for its result if it could otherwise hang."""
    if not _CAN_HANG or jax.default_backend() != "cpu":
        return program
    needs_turn: list[bool] = []

    @functools.wraps(program.__wrapped__)
    def call(*arrays: Any) -> Any:
        if not needs_turn:
            needs_turn.append(_calls_lapack(program.trace(*arrays).jaxpr, set()))
        if not needs_turn[0]:
            return program(*arrays)
        with _TURNS:
            return jax.block_until_ready(program(*arrays))

    return call
