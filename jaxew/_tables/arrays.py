"""Reading arrays and lists of series, and the inputs that go with them."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._estimation.panel import Panel, offsets_of
from jaxew._models.steps import Inputs
from jaxew._tables import regressors
from jaxew._tables.dataset import Categories, Dataset
from jaxew._tables.errors import DataError, check_size
from jaxew._tables.numbers import to_floats


class Given(NamedTuple):
    """The inputs as the caller passed them."""

    n: Any = None
    x: Any = None
    #: How many regressors there are, if a fit has settled that.
    width: int | None = None
    #: Those of x's text columns, if they are settled.
    categories: Categories | None = None
    dt: Any = None
    anchor: Any = None

    @property
    def inputs(self) -> Inputs:
        """For what asks only which of them there are."""
        return Inputs(self.n, self.x, self.anchor, dt=self.dt)

    def rows(self, lengths: np.ndarray, *, single: bool = False) -> Inputs:
        x = regressors.per_step(self.x, lengths, single=single, width=self.width)
        n, dt = (per_step(getattr(self, name), name, lengths, single=single) for name in ("n", "dt"))
        return Inputs(n, x, anchors(self.anchor, lengths, single=single), dt=dt)


def _shape_of(values: Any) -> tuple[int, ...]:
    """As much of the shape as is known without copying anything."""
    return tuple(getattr(values, "shape", (len(values),) if hasattr(values, "__len__") else ()))


def check_stack(shape: tuple[int, ...]) -> None:
    """Refuse [N, T, ...] past the limits."""
    check_size(shape[0], math.prod(shape[1:2]), math.prod(shape[:2]), max(shape[2:], default=1))


def one_series(values: Any, ndim: int) -> np.ndarray:
    """`values` as [T] followed by `ndim` axes."""
    check_stack((1, *_shape_of(values)))
    y = to_floats(values, "y")
    if not ndim and y.shape[1:] == (1,):
        return y[:, 0]
    if y.ndim != 1 + ndim and y.shape != (0,):
        hint = (
            "; for several series use fit_many"
            if y.ndim > 1 + ndim
            else "; categories need one-hot rows" * (ndim == 1)
        )
        raise DataError(
            f"y must have the shape [{', '.join(['T', *'d' * ndim])}], but it has {y.shape}{hint}"
        )
    return y


def per_step(values: Any, name: str, lengths: np.ndarray, *, single: bool = False) -> np.ndarray | None:
    """An input as flat rows. It may be a number, a row a step for all the series, or that for each series."""
    if values is None:
        return None
    if isinstance(values, str):
        raise ValueError(
            f"{name}={values!r} names a column, but the data are not a frame that has columns for it"
        )
    if not single and isinstance(values, list | tuple) and len(values) and np.ndim(values[0]):
        parts = [to_floats(part, name) for part in values]
        if [part.shape for part in parts] != [(length,) for length in lengths.tolist()]:
            raise DataError(f"{name} must have a row for each step of each series, but their lengths differ")
        return np.concatenate(parts)
    rows = to_floats(values, name)
    if not rows.ndim:
        return np.full(lengths.sum(), rows)
    if (lengths == lengths[0]).all():
        shape = len(lengths), int(lengths[0])
        if rows.shape in (shape, shape[1:]) or (single and rows.shape == shape[::-1]):
            return np.broadcast_to(rows.ravel() if single else rows, shape).flatten()
    steps = f"{lengths[0]} steps" if (lengths == lengths[0]).all() else "series of different lengths"
    raise DataError(
        f"{name} must have a row for each step, but its shape is {rows.shape} and there are {steps}"
    )


def anchors(values: Any, lengths: np.ndarray, *, single: bool = False) -> np.ndarray | None:
    """`per_step`, for rows that may be vectors or matrices."""
    is_listed = not single and isinstance(values, list | tuple) and len(values) == len(lengths)
    if is_listed and np.ndim(values[0]) > 1 and [len(part) for part in values] == lengths.tolist():
        return np.concatenate([to_floats(part, "anchor") for part in values])
    shape: tuple[int, ...] = () if is_listed else np.shape(values)
    both = len(lengths), lengths[0]
    if len(shape) > 1 and (lengths == lengths[0]).all() and (single or shape != both):
        rows = to_floats(values, "anchor")
        event = (
            shape[2:] if shape[:2] == both and not single else shape[1:] if shape[0] == lengths[0] else None
        )
        if event is not None:
            return np.broadcast_to(rows, both + event).reshape(-1, *event).copy()
    return per_step(values, "anchor", lengths, single=single)


def from_stack(y: np.ndarray, given: Given, *, single: bool = False) -> Dataset:
    """From [N, T, ...]."""
    lengths = np.full(len(y), y.shape[1])
    inputs = given.rows(lengths, single=single)
    rows = y.reshape(lengths.sum(), *y.shape[2:])
    return Dataset(Panel(rows, offsets_of(lengths), inputs), pd.RangeIndex(len(y)))


def from_array(data: Any, ndim: int, given: Given) -> Dataset:
    shape = _shape_of(data)
    if not ndim and shape[2:] == (1,):
        data, shape = data[..., 0], shape[:2]
    if len(shape) != 2 + ndim:
        hint = "; for one series use fit" if len(shape) == 1 + ndim else ""
        raise DataError(
            f"data must have the shape [{', '.join(['N', 'T', *'d' * ndim])}], but it has {shape}{hint}"
        )
    check_stack(shape)
    if not shape[0]:
        raise DataError("there are no series")
    return from_stack(to_floats(data, "data"), given)


def from_list(data: Any, ndim: int, given: Given) -> Dataset:
    """From series of any lengths. One that cannot be read is invalid, and the rest go on."""
    check_size(len(data), 0, 0)
    if not len(data):
        raise DataError("there are no series")
    sizes = np.array([(*_shape_of(series), -1)[0] for series in data])
    if (sizes < 0).any():
        position = int(sizes.argmin())
        raise DataError(
            f"data must be a list of series, but entry {position} is {data[position]!r}; "
            "for one series use fit"
        )
    check_size(len(data), sizes.max(), sizes.sum())
    parts, errors = {}, {}
    for i, series in enumerate(data):
        try:
            parts[i] = one_series(series, ndim)
        except DataError as error:
            errors[i] = str(error)
    events = [part.shape[1:] for part in parts.values() if len(part)] or [()]
    if len(events[0]) < ndim:
        raise DataError(next(iter(errors.values()), "there are no observed values"))
    if len(set(events)) > 1:
        raise DataError(f"observations must all have one shape, but there are {sorted(set(events))}")
    rows = [
        parts[i] if size and i in parts else np.full((size, *events[0]), np.nan)
        for i, size in enumerate(sizes)
    ]
    panel = Panel(np.concatenate(rows), offsets_of(sizes), given.rows(sizes))
    return Dataset(panel, pd.RangeIndex(len(data)), errors=errors)
