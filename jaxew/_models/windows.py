"""States that keep their latest rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def room_for(rows: float) -> int:
    """The next of 64, 96, 128, 192, 256, ...: a few sizes, as each compiles anew."""
    power = 2 ** int(np.ceil(np.log2(max(rows, 64))))
    return 3 * power // 4 if power > 64 and 4 * rows <= 3 * power else power


def pushed(rows: Any, newest: Any) -> Any:
    """The rows without the oldest, and with one more."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), rows, newest)


def resized(rows: Any, size: int, blank: tuple[str, ...]) -> Any:
    """NumPy rows [series, row, ...], cut or padded at the old end. Padding has 0 in the `blank` fields."""

    def resize(name: str, array: np.ndarray) -> np.ndarray:
        padding = [(0, 0), (max(size - array.shape[1], 0), 0), *[(0, 0)] * (array.ndim - 2)]
        return np.pad(array[:, -size:], padding, "constant" if name in blank else "edge")

    return rows._replace(**{name: resize(name, a) for name, a in rows._asdict().items() if a is not None})
