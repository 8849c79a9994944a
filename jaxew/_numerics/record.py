"""A pytree that is cheap to make and to flatten, for objects that the host handles at every call."""

from dataclasses import dataclass
from typing import dataclass_transform

import jax


@dataclass_transform()
class Record:
    """A frozen dataclass. `eqx.field(static=True)` marks a static field, as in a module."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
