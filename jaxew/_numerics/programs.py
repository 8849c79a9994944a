"""Compiled programs, of which only the most recently used are kept.

A program holds about a hundred memory maps and 10 MB, and Linux ends a process that has 65,530 maps. JAX
keeps a function's programs for as long as the function lives. So each program here has a function of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxew._numerics.record import Record

F = TypeVar("F", bound=Callable[..., Any])
KEPT = 192
_ARRAYS = np.ndarray, np.generic, jax.Array


@functools.lru_cache(KEPT)
def kept(build: Callable[..., Any], *arguments: Any) -> Any:
    """`build(*arguments)`. The shapes that the program is called with must be among them."""
    return build(*arguments)


def split(arguments: Any) -> tuple[list[Any], tuple[Any, ...], Any]:
    """A pytree's arrays, their shapes, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(arguments)
    fixed = tuple([None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves])
    arrays = [leaf for leaf, known in zip(leaves, fixed, strict=True) if known is None]
    return arrays, tuple([array.shape for array in arrays]), (structure, fixed)


def joined(arrays: Any, rest: Any) -> Any:
    """The inverse of `split`."""
    (structure, fixed), each = rest, iter(arrays)
    return structure.unflatten(next(each) if leaf is None else leaf[1] for leaf in fixed)


def _holds_foreign_class(structure: Any) -> bool:
    kind = (structure.node_data() or [type])[0]
    is_foreign = issubclass(kind, eqx.Module) and kind.__module__.partition(".")[0] not in (
        "jaxew",
        "equinox",
    )
    return is_foreign or any(map(_holds_foreign_class, structure.children()))


def with_own_constants(function: F, rest: Any) -> F:
    """For a user's classes, the function of arrays with copies of the NumPy arrays that it reads.

    JAX converts each of those once, whatever the precision, for as long as any program holds the result. A
    module's array would so stay int64 after a fit, or float32 in one.
    """
    if not _holds_foreign_class(rest[0]):
        return function

    @functools.wraps(function)
    def copying(*arrays: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*arrays), return_shape=True)()
        constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, constants))

    return cast(F, copying)


class _Result(Record):
    arrays: list[Any]
    rest: Any = eqx.field(static=True)


def _filtered(function: Callable[..., Any], _: tuple[Any, ...], rest: Any) -> Any:
    def traced(*arrays: Any) -> _Result:
        given, named = joined(arrays, rest)
        return _Result(*split(function(*given, **named))[::2])

    traced.__name__ = function.__name__
    return jax.jit(with_own_constants(traced, rest))


def filter_jit(function: F) -> F:
    """Like equinox's, which keeps its programs for ever."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        arrays, shapes, rest = split((given, named))
        result = kept(_filtered, function, shapes, rest)(*arrays)
        return joined(result.arrays, result.rest)

    return cast(F, call)
