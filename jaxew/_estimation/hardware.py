"""The cores and devices that work is spread over, and the sizes that suit them."""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
# Past this many, threads mostly wait for Python's lock.
_MOST_THREADS = 16
_FEW_SERIES = 32
# What an accelerator that does not report its memory is taken to have.
_ASSUMED_BYTES = 2**31
_WORKER = threading.local()


class Sizes(NamedTuple):
    #: How many series a kernel takes at once, from the fewest to the most.
    widths: tuple[int, ...]
    #: How many numbers a kernel holds, a chunk of its time holds, and the optimiser works on at once.
    block_cells: int
    chunk_cells: int
    slab_cells: int
    slab_series: int
    #: From this length, a lone series is scanned as a tree rather than a step at a time.
    tree_length: int
    #: Whether the data stay on the device between calls.
    is_accelerator: bool


# Each turn of a compiled loop has a fixed cost, which 256 series pay off. A chunk fits the cache.
# A tree is slower than a loop at any length.
_CPU = Sizes((1, 32, 256), 2**20, 2**13, 2**22, 2**14, sys.maxsize, is_accelerator=False)


def accelerator_sizes(memory: int) -> Sizes:
    """A step costs a launch whatever its width, so a block is a whole slab, in 1/64 of the memory."""
    cells = 1 << max((memory // (8 * 64)).bit_length() - 1, 20)
    widths = 1, 32, 256, 2048, 4096, 8192, 16384
    return Sizes(widths, cells, cells // 4, cells, 2**14, 2**15, is_accelerator=True)


def _devices() -> list[Any]:
    """Those of JAX's default backend, unless the caller has chosen."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def sizes() -> Sizes:
    device = _devices()[0]
    if device.platform == "cpu":
        return _CPU
    return accelerator_sizes((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES))


def step_width(count: int, width: int, size: int) -> int:
    """How many of `count` searches, of `size` numbers each, to step at once, where a pass takes `width`."""
    most = 1 << max((2**18 // size).bit_length() - 1, 0)
    return min(4 if width == 1 or count <= 16 else 64 if width <= 64 else max(width, 256), most)


def cores() -> int:
    """How many are worth using, of those that the process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(count, _MOST_THREADS)


def _threads() -> int:
    if hasattr(_WORKER, "abandoned"):  # threads of a worker's own would not hear of an interrupt
        return 1
    if given := os.environ.get("JAXEW_THREADS"):
        if not given.isdecimal() or not int(given):
            raise ValueError(f"JAXEW_THREADS must be a whole number of at least 1, but it is {given!r}")
        return int(given)
    # A caller in a thread of its own, as on a Dask worker, is already sharing out the cores.
    if threading.current_thread() is not threading.main_thread():
        return 1
    return cores()


def workers() -> list[Any]:
    """A device for each thread that is to work."""
    devices = _devices()
    count = max(len(devices), _threads()) if devices[0].platform == "cpu" else len(devices)
    return [devices[i % len(devices)] for i in range(count)]


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The front's precision, for this thread alone. NaN is data here, so NumPy does not warn of it."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def _pool(count: int) -> Iterator[ThreadPoolExecutor]:
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(count, "jaxew", setattr, (_WORKER, "abandoned", abandoned))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in order. The work is done in float64, by all the workers at once."""
    items, chosen = list(items), jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = workers()[: len(items)]
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        # Naming the device that is the default anyway would compile everything again.
        idle.put(chosen if device == devices[0] else device)

    def one(item: Item) -> tuple[Item, Result]:
        device = idle.get()
        try:
            with float64(), jax.default_device(device):
                return item, work(item)
        finally:
            idle.put(device)

    if len(devices) < 2:
        yield from map(one, items)
        return
    with _pool(len(devices)) as pool:
        yield from pool.map(one, items)


def side_by_side(jobs: Sequence[Callable[[], Result]], series: int) -> list[Result]:
    """Each job's result. For a few series they mostly compile, so other threads take all but the first."""
    if series > _FEW_SERIES or min(len(jobs), _threads()) < 2 or len(_devices()) > 1:
        return [job() for job in jobs]
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]

    def aside(job: Callable[[], Result]) -> Result:
        with float64(), jax.default_device(chosen):
            return job()

    with _pool(_threads() - 1) as pool:
        others = pool.map(aside, jobs[1:])
        return [jobs[0](), *others]


def stop_if_abandoned() -> None:
    """End a worker's task once its caller has been interrupted, or another task has failed."""
    if hasattr(_WORKER, "abandoned") and _WORKER.abandoned.is_set():
        raise CancelledError


def resident(tree: Any) -> Any:
    """Data that many calls will read, where they are quickest to read."""
    return jax.device_put(tree) if sizes().is_accelerator else tree


def workable(array: jax.Array) -> Any:
    """A large result, where it is quickest to reduce: on a CPU, that is in NumPy."""
    return array if sizes().is_accelerator else np.asarray(array)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that XLA can read on the CPU without copying it."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = aligned(array.shape, array.dtype)
    if array.ndim < 2 or array.strides[1] < 2**12:
        copy[...] = array
    else:  # NumPy transposes long rows three times as fast a few at a time
        for first in range(0, array.shape[1], 16):
            copy[:, first : first + 16] = array[:, first : first + 16]
    return copy
