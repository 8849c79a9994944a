"""Running compiled kernels over a panel. Every new shape compiles, so only a few standard ones are used."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxew._estimation import hardware
from jaxew._estimation.panel import Block, Panel, as_slice
from jaxew._models.abilities import AffineRecursion, GaussianErrors
from jaxew._numerics.sets import namespace

# With fewer numbers than this, a second thread costs more than it saves.
_WORTH_SHARING = 2**18


def standard_length(lengths: Any) -> np.ndarray:
    """The next of 64, 128, 256, 384, 512, 768, 1024, 1536, ..."""
    power = 2 ** np.ceil(np.log2(np.maximum(lengths, 64))).astype(np.int64)
    return np.where((power > 256) & (4 * lengths <= 3 * power), 3 * power // 4, power)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    jax.tree.map(lambda array, rows: array.__setitem__(index, rows), tree, values)


def joined(parts: Sequence[Any], leading: int) -> Any:
    """Arrays flattened after their first `leading` axes, side by side."""
    return namespace(*parts).concatenate(
        [p.reshape(*p.shape[:leading], math.prod(p.shape[leading:])) for p in parts], axis=-1
    )


def blank(tree: Any, count: int) -> Any:
    """Arrays like those of `tree` with `count` rows, of NaN or False."""
    return jax.tree.map(
        lambda a: np.full((count, *a.shape[1:]), np.nan if a.dtype.kind == "f" else 0, a.dtype), tree
    )


def gathered(data: Any, series: Any) -> Any:
    """Some series' data, in memory that XLA can read without copying it again."""

    def one(array: Any) -> Any:
        axis = int(isinstance(data, Block) and data.is_time_major and array.ndim > 1)
        if isinstance(series, slice) or isinstance(array, jax.Array):
            part = array[:, series] if axis else array[series]
            return (
                part
                if isinstance(part, jax.Array) or part.flags.c_contiguous
                else hardware.aligned_copy(part)
            )
        if len(series) * array.size < 2**14 * array.shape[axis]:
            return array.take(series, axis)
        shape = (*array.shape[:axis], len(series), *array.shape[axis + 1 :])
        return np.take(array, series, axis, hardware.aligned(shape, array.dtype), "clip")

    return jax.tree.map(one, data)


@dataclass(frozen=True)
class Slab:
    """Series of one standard length, and how many of them a kernel takes at once."""

    members: np.ndarray
    length: int
    width: int
    #: For the last few series, where there is enough work to repay a second compilation.
    tail_width: int
    #: How many times as many a kernel takes if it works out no derivatives.
    spare: int = 1

    @property
    def light(self) -> "Slab":
        return Slab(self.members, self.length, self.spare * self.width, self.spare * self.tail_width)

    def map(
        self,
        kernel: Callable[..., Any],
        shared: Any,
        *rows: Any,
        lanes: np.ndarray | None = None,
        read_only: bool = False,
        gather: Callable[[Any, Any], Any] = gathered,
    ) -> Any:
        """`kernel(shared, *rows)` in blocks, joined as NumPy arrays.

        With `lanes`, row i of the others goes with the series `lanes[i]` of the last, which is the data.
        """
        *others, data = rows
        lanes = np.arange(len(self.members)) if lanes is None else lanes
        results, done, is_host = [], 0, not hardware.sizes().is_accelerator
        # A narrow block costs more for each series, so use them only where they total less than a wide one.
        tail = min(3 * self.tail_width, self.width - self.tail_width)
        while done < len(lanes):
            width = self.tail_width if len(lanes) - done <= tail else self.width
            index: Any = slice(done, done + width)
            if done + width > len(lanes):
                index = np.minimum(np.arange(done, done + width), len(lanes) - 1)
            own = (
                *(others if width == len(lanes) else take(others, index)),
                gather(data, as_slice(lanes[index])),
            )
            leaves, shape = jax.tree.flatten(kernel(shared, *own))
            results.append(leaves)
            # One block runs while the next is gathered, and no more are held.
            if is_host and len(results) > 1:
                results[-2] = [np.asarray(leaf) for leaf in results[-2]]
            done += width
        join = (lambda each: np.asarray(*each)) if read_only and len(results) == 1 else np.concatenate
        return jax.tree.unflatten(shape, [join(each)[: len(lanes)] for each in zip(*results, strict=True)])


def collected(parts: Iterable[tuple[Slab, Any]], count: int) -> Any:
    """Each slab's rows in their places among `count`, the others being blank. Without a slab it is None."""
    result = None
    for slab, part in parts:
        result = blank(part, count) if result is None else result
        put(result, slab.members, part)
    return result


def slabs_of_length(
    members: np.ndarray,
    length: int,
    cells: int,
    budget: int | None = None,
    *,
    kept: int | None = None,
    width: int | None = None,
) -> Iterator[Slab]:
    """Split series of one length, for which a kernel holds `cells` numbers each, and its caller `kept`.

    A `width` is used however many series there are, as far as the budget allows, so that it compiles once.
    """
    sizes, count = hardware.sizes(), len(members)
    budget = sizes.block_cells if budget is None or sizes.is_accelerator else budget
    width = None if sizes.is_accelerator else width
    has_tail, spare = width is None and count * cells >= budget, 1 if width is None else 4
    # The narrowest that takes them in a few calls. On an accelerator a call costs the same at any width.
    calls = 1 if sizes.is_accelerator else 6
    width = width or next((w for w in sizes.widths if count <= (calls * w if w > 1 else 4)), sizes.widths[-1])
    while width * cells > budget and width > 1:
        width //= 2
    blocks, workers = math.ceil(count / width), len(hardware.workers())
    parts = math.ceil(blocks / max(1, min(sizes.slab_cells // (kept or cells), sizes.slab_series) // width))
    if count * cells >= _WORTH_SHARING:
        parts = min(blocks, workers * math.ceil(parts / workers))
    tail_width = min(width, sizes.widths[1]) if has_tail and not sizes.is_accelerator else width
    for part in range(parts):
        start, stop = (width * (blocks * end // parts) for end in (part, part + 1))
        yield Slab(members[start:stop], length, width, tail_width, spare)


def slabs(
    panel: Panel,
    members: np.ndarray,
    cost: int = 1,
    *,
    kept: int | None = None,
    width: int | None = None,
    least_length: int = 0,
) -> Iterator[Slab]:
    """Split series into slabs. `cost` is how many numbers a kernel holds for each number of y.

    `kept` is how many the caller holds for each series between calls, if that is not as many.
    """
    lengths = standard_length(np.maximum(panel.lengths[members], least_length))
    for length in np.unique(lengths).tolist():
        size, own = length * math.prod(panel.y.shape[1:]), members[lengths == length]
        yield from slabs_of_length(own, length, size * cost, kept=kept and max(kept, size), width=width)


def block_of(model: Any, panel: Panel, slab: Slab) -> Block:
    """A slab's whole series, marked as having no gaps where that repays a program of its own."""
    repays = isinstance(model, GaussianErrors) or (isinstance(model, AffineRecursion) and slab.width >= 128)
    is_gapless = repays and panel.is_gapless
    return hardware.resident(replace(panel.block(slab.members, slab.length), is_gapless=is_gapless))
