"""Compiling a kernel that is called thousands of times, each for a millisecond."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxew._estimation.hardware import stop_if_abandoned
from jaxew._estimation.optimiser import Optimiser
from jaxew._models.abilities import ForecastFormulas, Sampler, window_of

F = TypeVar("F", bound=Callable[..., Any])
_ARRAYS = np.ndarray, np.generic, jax.Array
# XLA's older code generator compiles faster, and for a small block, or a model with its own passes,
# its code is as fast. JAX 0.10 is the last to have it.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
_OPTIONS = {
    "usual": None,
    "quick": _QUICK,
    "small": _QUICK | {"xla_backend_optimization_level": 1},
    "least": _QUICK | {"xla_backend_optimization_level": 0},
}
# With no array larger than this, a kernel takes far longer to compile than to run.
SMALL = 2**11


def _effort(shared: Any, arrays: list[Any]) -> str:
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return "usual"  # only the outermost program may have options
    first = shared[0] if isinstance(shared, tuple) else shared
    model = getattr(first, "model", first)
    is_small = all(array.size <= SMALL for array in arrays)
    if isinstance(first, Optimiser):  # a step has no loop over time
        return "least" if is_small else "quick"
    if is_small and not window_of(model):
        return "small"
    return "quick" if isinstance(model, ForecastFormulas | Sampler) else "usual"


def _launch(program: Any, *arguments: Any) -> Any:
    stop_if_abandoned()
    return program(*arguments)


def kernel(function: F) -> F:
    """`eqx.filter_jit` with less to do at each call, for a function whose results are all arrays.

    Its first argument is a model, what has one, or an optimiser, or a tuple that starts with one.
    """

    def traced(structure: Any, fixed: tuple[Any, ...], *arrays: Any) -> Any:
        rest = iter(arrays)
        return function(*structure.unflatten(next(rest) if leaf is None else leaf[1] for leaf in fixed))

    traced.__name__ = function.__name__
    programs = {
        effort: jax.jit(traced, static_argnums=(0, 1), compiler_options=own)
        for effort, own in _OPTIONS.items()
    }

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        fixed = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
        arrays = [leaf for leaf, known in zip(leaves, fixed, strict=True) if known is None]
        return _launch(programs[_effort(arguments[0], arrays)], structure, fixed, *arrays)

    return cast(F, call)
