"""Compiling a kernel that is called thousands of times, each for a millisecond."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxew._models.outlook import Outlook, Sampler

F = TypeVar("F", bound=Callable[..., Any])
_ARRAYS = np.ndarray, np.generic, jax.Array
# For ETS, XLA's older code generator takes half the time and its code is as fast. Later versions lack it.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def _suits_quick(shared: Any) -> bool:
    first = shared[0] if isinstance(shared, tuple) else shared
    return isinstance(getattr(first, "model", first), Outlook | Sampler)


def kernel(function: F) -> F:
    """`eqx.filter_jit` with less to do at each call, for a function whose results are all arrays.

    Its first argument is a model or a problem, or a tuple that starts with one.
    """

    def traced(structure: Any, fixed: tuple[Any, ...], *arrays: Any) -> Any:
        rest = iter(arrays)
        return function(*structure.unflatten(next(rest) if leaf is None else leaf[1] for leaf in fixed))

    traced.__name__ = function.__name__
    usual, quick = (jax.jit(traced, static_argnums=(0, 1), compiler_options=own) for own in (None, _QUICK))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        fixed = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
        arrays = [leaf for leaf, known in zip(leaves, fixed, strict=True) if known is None]
        # Only the outermost program may have options.
        is_inner = any(isinstance(array, jax.core.Tracer) for array in arrays)
        return (quick if _suits_quick(arguments[0]) and not is_inner else usual)(structure, fixed, *arrays)

    return cast(F, call)
