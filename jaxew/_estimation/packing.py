"""A pytree of arrays as the columns of one. Each array of a call costs more than a step's arithmetic."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax

from jaxew._estimation.blocks import joined
from jaxew._numerics.record import Record


@dataclass(frozen=True)
class Layout:
    structure: Any
    #: For each leaf, its shape without the leading axis, and whether it holds flags.
    leaves: tuple[tuple[tuple[int, ...], bool], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape[1:], leaf.dtype == bool) for leaf in leaves))

    def unpacked(self, table: Any, *, transposed: bool = False) -> Any:
        """From a table [row, number]. If it is `transposed`, then the leaves too end in the axis of rows."""
        leaves, end = [], 0
        for shape, is_flag in self.leaves:
            own = slice(end, end := end + math.prod(shape))
            leaf = (
                table[own].reshape(*shape, table.shape[1])
                if transposed
                else table[:, own].reshape(len(table), *shape)
            )
            leaves.append(leaf > 0 if is_flag else leaf)
        return self.structure.unflatten(leaves)


def table_of(tree: Any) -> Any:
    """The leaves side by side, [row, number], in NumPy or JAX."""
    return joined(jax.tree.leaves(tree), 1)


class Packed(Record):
    table: Any
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        return cls(table_of(tree), Layout.of(tree))

    @property
    def tree(self) -> Any:
        return self.layout.unpacked(self.table)
