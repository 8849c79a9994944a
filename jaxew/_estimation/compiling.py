"""Compiling kernels, each with as much effort as its running time repays."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxew._estimation import lapack
from jaxew._estimation.hardware import cores, stop_if_abandoned
from jaxew._estimation.optimiser import Optimiser
from jaxew._models.abilities import ForecastFormulas, Sampler, window_of
from jaxew._numerics import programs

F = TypeVar("F", bound=Callable[..., Any])
# XLA's older code generator compiles faster, and for a small block, or a model with its own passes,
# its code is as fast. JAX 0.10 is the last to have it.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
# Where the processor has AVX-512, XLA uses half of its width unless it is asked.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_OPTIONS = {
    "usual": _WIDE,
    "quick": _QUICK | _WIDE,
    "small": _QUICK | {"xla_backend_optimization_level": 1},
    "least": _QUICK | {"xla_backend_optimization_level": 0},
}
# With no array larger than this, a kernel takes far longer to compile than to run.
SMALL = 2**11


def _effort(shared: Any, shapes: tuple[Any, ...], is_repeated: bool) -> str:
    first = shared[0] if isinstance(shared, tuple) else shared
    model = getattr(first, "model", first)
    is_small = all(math.prod(shape) <= SMALL for shape in shapes)
    if isinstance(first, Optimiser):  # a step has no loop over time
        return "least" if is_small else "quick"
    if is_small and not window_of(model):
        return "small" if is_repeated else "least"
    if all(math.prod(shape) <= SMALL or shape[0] == 1 for shape in shapes) and not window_of(model):
        return "quick"  # one long series
    return "quick" if isinstance(model, ForecastFormulas | Sampler) else "usual"


def _launch(program: Any, *arguments: Any) -> Any:
    stop_if_abandoned()
    return program(*arguments)


def _program(
    function: Callable[..., Any], shared: Any, own: Any, is_repeated: bool, is_outermost: bool
) -> Any:
    """`shared` and `own` have the shapes and the rest of the first argument, and of the others."""
    count = len(shared[0])

    def traced(*arrays: Any) -> Any:
        return function(programs.joined(arrays[:count], shared[1]), *programs.joined(arrays[count:], own[1]))

    traced.__name__ = function.__name__
    program = programs.with_own_constants(traced, shared[1])
    effort = _effort(programs.joined(map(np.empty, shared[0]), shared[1]), shared[0] + own[0], is_repeated)
    # XLA compiles a program in 32 parts, which only costs time where there are not the cores for them.
    options = _OPTIONS[effort] | {"xla_cpu_parallel_codegen_split_count": cores()}
    return lapack.in_turns(jax.jit(program, compiler_options=options)) if is_outermost else jax.jit(program)


def kernel(function: F, *, is_repeated: bool = False) -> F:
    """`filter_jit` with less to do at each call, for a function whose results are all arrays.

    Its first argument is a model, what has one, or an optimiser, or a tuple that starts with one.
    """
    latest = threading.local()

    @functools.wraps(function)
    def call(shared: Any, *arguments: Any) -> Any:
        # A model is slow to take apart, and a loop gives the same one at every call.
        known = getattr(latest, "known", None)
        first = known[1] if known and known[0] is shared else programs.split(shared)
        # JAX's arrays may be traced, or large.
        latest.known = None if any(isinstance(array, jax.Array) for array in first[0]) else (shared, first)
        own = programs.split(arguments)
        arrays = first[0] + own[0]
        is_outermost = not any(isinstance(array, jax.core.Tracer) for array in arrays)
        return _launch(
            programs.kept(_program, function, first[1:], own[1:], is_repeated, is_outermost), *arrays
        )

    return cast(F, call)


def repeated_kernel(function: F) -> F:
    """A kernel that is called round after round, so that even a small one is worth optimising."""
    return kernel(function, is_repeated=True)
