"""Running compiled kernels over a panel. Every new shape compiles, so only a few standard ones are used."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxew._distributions.base import Distribution
from jaxew._estimation.panel import Block, Panel
from jaxew._models.steps import Steps, masked

# Each turn of a compiled loop has a fixed cost, which this many series side by side pay off.
_WIDE, _NARROW = 256, 32
_BLOCK_CELLS = 2**20
# The optimiser works on this many numbers at a time, which bounds its memory.
_SLAB_CELLS, _SLAB_SERIES = 2**22, 2**14


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The front's precision, for this thread alone. NaN is data here, so NumPy does not warn of it."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def standard_length(lengths: Any) -> np.ndarray:
    """The next of 64, 128, 256, 384, 512, 768, 1024, 1536, ..."""
    power = 2 ** np.ceil(np.log2(np.maximum(lengths, 64))).astype(np.int64)
    return np.where((power > 256) & (4 * lengths <= 3 * power), 3 * power // 4, power)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    jax.tree.map(lambda array, rows: array.__setitem__(index, rows), tree, values)


def joined(parts: Sequence[np.ndarray], leading: int) -> np.ndarray:
    """Arrays flattened after their first `leading` axes, side by side."""
    return np.concatenate(
        [p.reshape(*p.shape[:leading], math.prod(p.shape[leading:])) for p in parts], axis=-1
    )


def blank(tree: Any, count: int) -> Any:
    """Arrays like those of `tree` with `count` rows, of NaN or False."""
    return jax.tree.map(
        lambda a: np.full((count, *a.shape[1:]), np.nan if a.dtype.kind == "f" else 0, a.dtype), tree
    )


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
        self, kernel: Callable[..., Any], shared: Any, *rows: Any, lanes: np.ndarray | None = None
    ) -> Any:
        """`kernel(shared, *rows)` in blocks, joined as NumPy arrays.

        With `lanes`, row i of the others goes with the row `lanes[i]` of the last, which is the data.
        """
        *others, block = rows
        lanes = np.arange(len(self.members)) if lanes is None else lanes
        # Trees are taken apart once, as doing so for each block would cost a tenth of a fast kernel.
        (own, own_shape), (data, data_shape) = jax.tree.flatten(others), jax.tree.flatten(block)
        results, done = [], 0
        while done < len(lanes):
            width = self.tail_width if len(lanes) - done <= 3 * self.tail_width else self.width
            index = np.minimum(np.arange(done, done + width), len(lanes) - 1)
            part = data_shape.unflatten(leaf[lanes[index]] for leaf in data)
            leaves, shape = jax.tree.flatten(
                kernel(shared, *own_shape.unflatten(a[index] for a in own), part)
            )
            results.append(leaves)
            if len(results) > 1:  # one block runs while the next is gathered, and no more are held
                results[-2] = [np.asarray(leaf) for leaf in results[-2]]
            done += width
        return shape.unflatten(np.concatenate(parts)[: len(lanes)] for parts in zip(*results, strict=True))


def slabs_of_length(
    members: np.ndarray,
    length: int,
    cells: int,
    budget: int = _BLOCK_CELLS,
    *,
    kept: int | None = None,
    width: int | None = None,
) -> Iterator[Slab]:
    """Split series of one length, for which a kernel holds `cells` numbers each, and its caller `kept`.

    A `width` is used however many series there are, as far as the budget allows, so that it compiles once.
    """
    has_tail, spare = width is None and len(members) * cells >= budget, 1 if width is None else 4
    width = width or (1 if len(members) <= 4 else _NARROW if len(members) <= 6 * _NARROW else _WIDE)
    while width * cells > budget and width > 1:
        width //= 2
    size = width * max(1, min(_SLAB_CELLS // (kept or cells), _SLAB_SERIES) // width)
    for start in range(0, len(members), size):
        yield Slab(
            members[start : start + size], length, width, min(width, _NARROW) if has_tail else width, spare
        )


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


def steps_of(dist: Distribution, row: Block) -> Steps:
    """The steps of one row of a block, inside a kernel."""
    return masked(dist, row.y, row.inputs, jnp.arange(len(row.y)) >= row.start)
