"""A fit's paths, in NumPy and with the data's labels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from narwhals.dependencies import is_polars_series

from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Values, assign
from jaxew._estimation import hardware, sweep
from jaxew._estimation.blocks import Slab, blank, block_of, slabs, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.estimator import has_point, stand_in
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Block
from jaxew._estimation.status import CODE, Status
from jaxew._models import scan
from jaxew._models.abilities import RowWindow
from jaxew._models.arguments import flag, interval_ends, percentage, percentages
from jaxew._models.model import Model
from jaxew._models.path import Path, of_each_law, of_law, quantiles_of, shortfalls_of, theta_of
from jaxew._models.steps import along_time
from jaxew._numerics.sets import Circle
from jaxew._results import bootstrap, plots
from jaxew._results.batch import Batch
from jaxew._tables import matching, writing
from jaxew._tables.errors import DataError
from jaxew._tables.frames import TIME, VALUE
from jaxew._tables.numbers import to_floats

_QUANTITIES: dict[str, Callable[..., Any]] = {
    "mean": Law.mean,
    "theta": theta_of,
    "mu": Law.mu,
    "cov": Law.cov,
    "params": Law.params,
}
_HALVINGS = 32


@kernel
def _kernel(shared: tuple[Model, Any, Any, Any], values: Values, y: Any, block: Block) -> Any:
    model, kind, quantity, arguments = shared
    if kind in ("filter", 1) and y is None and not isinstance(model, RowWindow):
        read = partial(of_law, quantity=quantity, shared=arguments)
        return sweep.path(model, values, block, read, filtered=kind == "filter")

    def one(values: Values, y: Any, row: Block) -> Any:
        bound = assign(model, values)
        steps = row.steps(bound)
        return of_each_law(bound, scan.path_states(bound, steps, kind), steps.inputs, quantity, arguments, y)

    return jax.vmap(one)(values, y, block)


def unknown_spread(batch: Batch) -> np.ndarray:
    """The series whose fitted spread is 0 only because they are too short to show one."""
    too_short = batch.outline.status == CODE[Status.too_short]
    return has_point(batch.outline) & too_short & (not batch.problem.model.support.discrete)


def central_intervals(level: Any, quantiles: Callable[[np.ndarray], np.ndarray]) -> plots.Bands:
    """The low and high ends for each level, from one call of `quantiles`."""
    levels = percentages(level)
    ends = quantiles(np.ravel([interval_ends(p) for p in levels])) if levels else np.empty(0)
    return {percent: (ends[..., 2 * i], ends[..., 2 * i + 1]) for i, percent in enumerate(levels)}


def _law_rows(
    batch: Batch, kind: str | int, quantity: Callable[..., Any], *arguments: Any, y: Any = None
) -> Any:
    """A quantity of every step's distribution, as flat rows like the panel's."""
    panel, values, result = batch.data.panel, batch.outline.values, None
    shared = batch.problem.model, kind, quantity, arguments
    if not len(batch.valid):
        with float64():
            block = stand_in(batch.problem, panel).block(np.array([0]), 1)
            example = _kernel(shared, take(values, [0]), None if y is None else block.y, block)
            return blank(take(example, 0), len(panel.y))

    def padded(slab: Slab) -> Any:
        own = None if y is None else panel.padded(y, slab.members, slab.length)
        block = block_of(batch.problem.model, panel, slab)
        return slab.map(_kernel, shared, take(values, slab.members), own, block, read_only=True)

    # A slab of one block is still in the cache when its rows are put in place.
    every = slabs(panel, batch.valid, cost=4 * batch.problem.model._breadth, kept=hardware.sizes().slab_cells)
    for slab, part in hardware.each(padded, every):
        if result is None:
            result = jax.tree.map(lambda a: np.empty((len(panel.y), *a.shape[2:]), a.dtype), part)
        jax.tree.map(lambda rows, own, slab=slab: panel.put_padded(rows, slab.members, own), result, part)
    invalid = panel.rows_of(np.delete(np.arange(len(batch)), batch.valid))[0]
    jax.tree.map(lambda rows: rows.__setitem__(invalid, np.nan), result)
    return result


def marks(batch: Batch, level: Any) -> plots.Marks:
    """The rows that are anomalies at this level, if there is one. True stands for the usual."""
    if level is None or level is False:
        return None
    level = 99.0 if level is True else percentage(level)
    return level, FittedPath(batch, 1, False)._tail_probabilities() < 1 - level / 100


class FittedPath(Path):
    """The fitted distribution at every step. Where series differ in length, each array is a list of arrays.

    `cdf` and `log_prob` match a frame or a pandas Series by its ids and times.
    """

    def __init__(self, batch: Batch, kind: str | int, single: bool) -> None:
        self._batch, self._kind, self._single = batch, kind, single

    def __repr__(self) -> str:
        return f"<{self._title} of {len(self._batch):,} series: see .mean, .theta, .params and .to_frame()>"

    @property
    def _title(self) -> str:
        return f"{self._kind}-step prediction" if isinstance(self._kind, int) else f"{self._kind}ed path"

    def to_frame(self, what: str | None = None, *, outcomes: bool = False, level: Any = None) -> Any:
        """One series with its times as the index, or many in a long frame.

        Args:
            what: "mean", "theta", "mu", "cov", "params", or a name in `params`. By default the mean, or
                theta for a model that has no predictive distribution.
            outcomes: Add the observations, as `y`.
            level: Add the central intervals with these percentages, as `mean-lo-80`, `mean-hi-80` and so on.
        """
        data, is_wider = self._batch.data, flag("outcomes", outcomes) or bool(percentages(level))
        columns = self._columns(self._or_default(what), keeps_names=not is_wider)
        if outcomes:
            columns = writing.as_columns(VALUE, data.y_as_read.copy(), data.names.components) | columns
        if percentages(level) and data.panel.y.ndim > 1:
            raise ValueError("intervals along a path need a scalar y")
        for percent, (low, high) in central_intervals(level, partial(self._rows, quantiles_of)).items():
            columns |= {f"mean-lo-{percent:g}": low, f"mean-hi-{percent:g}": high}
        return self._frame(columns)

    def conf_int(
        self, level: float = 95, what: str | None = None, *, replicates: int = 200, seed: int = 0
    ) -> Any:
        """The frame of `to_frame(what)`, with a band for the error in the estimates: `mean-lo-95`, ...

        The band is the spread of the path over the parameters of a bootstrap, as in `Fit.conf_int`.
        """
        what, level = self._or_default(what), percentage(level)
        columns, ends = self._columns(what, False), self._band(what, level, replicates, seed)
        for i, name in enumerate(list(columns)):
            columns |= {
                f"{name}-{side}-{level:g}": own[:, i] for side, own in zip(("lo", "hi"), ends, strict=True)
            }
        return self._frame(columns)

    def _band(self, what: str, level: float, replicates: int = 200, seed: int = 0) -> np.ndarray:
        """[end, row, column]"""

        def rows_of(batch: Batch) -> np.ndarray:
            return np.stack([*FittedPath(batch, self._kind, False)._columns(what).values()], axis=1)

        return np.moveaxis(bootstrap.bands(self._batch, rows_of, level, replicates, seed), -1, 0)

    def _frame(self, columns: dict[Any, np.ndarray]) -> Any:
        data = self._batch.data
        keys = writing.keys(data, data.owners(), data.all_ticks())
        if not self._single:
            return writing.frame(data, keys | columns)
        if data.names.polars:
            return writing.frame(
                data, {TIME if data.names.time is None else data.names.time: keys[TIME]} | columns
            )
        return writing.frame(data, columns).set_axis(keys[TIME].rename(data.names.time))

    def plot(
        self,
        what: str | None = None,
        *,
        level: Any = 95,
        ids: Any = None,
        anomalies: Any = None,
        bootstrap: bool = False,
    ) -> Any:
        """A matplotlib figure with a panel for each component. The mean is drawn over the data.

        Args:
            what: As for `to_frame`.
            level: The percentage of a scalar distribution that is shaded about the mean, or None.
            ids: The series to draw. By default, the first few.
            anomalies: Ring the data that are anomalies at this level.
            bootstrap: Shade the band of `conf_int` instead, about whatever is drawn.
        """
        chosen = FittedPath(self._batch.take(plots.members_of(self._batch, ids)), self._kind, self._single)
        what = self._or_default(what)
        band: plots.Bands = {}
        if anomalies and what != "mean":
            raise ValueError("anomalies are marked on the data, which are drawn only with the mean")
        if flag("bootstrap", bootstrap):
            band = {percent: tuple(chosen._band(what, percent)) for percent in percentages(level)}
        elif what == "mean" and not chosen._batch.problem.model.support.event_ndim:
            band = central_intervals(level, lambda q: chosen._rows(quantiles_of, q))
        return plots.path(
            chosen._batch,
            chosen._columns(what),
            band,
            self._title,
            marks(chosen._batch, anomalies),
            over_data=what == "mean",
            single=self._single,
        )

    def _jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """The cdf just below each observation, and at it. Both are NaN where nothing can be tested."""
        batch, panel = self._batch, self._batch.data.panel
        if panel.y.ndim > 1:
            raise ValueError(f"this needs a cdf, and so a scalar y, but y has the shape {panel.y.shape[1:]}")
        is_used = panel.observed & ~has_point(batch.estimates)[batch.data.owners()]
        upper = np.where(is_used, self._rows(Law.cdf, y=panel.y), np.nan)
        # The cdf jumps at every count, and may at 0, as a hurdle's does.
        is_discrete = batch.ranges[batch.data.owners(), 0] > 0
        if not is_discrete.any() and not (panel.y == 0).any():
            return upper, upper
        below = panel.y - np.where(is_discrete, 1, 1e-300)
        return np.where(is_used, self._rows(Law.cdf, y=below), np.nan), upper

    def _tail_probabilities(self) -> np.ndarray:
        """Twice the chance of a value at least as far out as each observation, on its side."""
        self._batch.problem.model._family._require_law("an anomaly")
        if isinstance(self._batch.problem.model.support, Circle):
            raise ValueError("anomalies lie in the tails of a distribution, and angles have none")
        below, at = self._jumps()
        return np.clip(2 * np.minimum(at, 1 - below), 0, 1)

    def _or_default(self, what: str | None) -> str:
        return ("mean" if self._batch.problem.model._family._has_law else "theta") if what is None else what

    def _columns(self, what: str, keeps_names: bool = True) -> dict[Any, np.ndarray]:
        data = self._batch.data
        quantity = _QUANTITIES.get(what, Law.params)
        named = self._rows(quantity) if quantity is Law.params else {what: self._rows(quantity)}
        if what != "params" and what not in named:
            raise ValueError(
                f"what must be one of {[*dict.fromkeys([*_QUANTITIES, *named])]}, but it is {what!r}"
            )
        columns: dict[Any, np.ndarray] = {}
        for name in named if what == "params" else [what]:
            columns |= self._batch.as_columns(name, named[name])
        own = data.names.components or (data.names.series if self._single else None,)
        keeps_names &= what != "params" and len(own) == len(columns) and None not in own
        return (
            dict(zip(own, columns.values(), strict=True))
            if keeps_names and (data.names.components or what == "mean")
            else columns
        )

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of series whose distribution is a point mass, and that point."""
        panel, estimates = self._batch.data.panel, self._batch.outline
        members = np.flatnonzero(has_point(estimates))
        rows, lengths = panel.rows_of(members)
        points = estimates.point[members].repeat(lengths, axis=0)
        is_closed = self._batch.closures(members.repeat(lengths), take(panel.inputs, rows))[0]
        points = np.where(is_closed, 0.0, points)
        return rows, points if panel.inputs.n is None else points * along_time(panel.inputs.n[rows], points)

    def _each(self, quantity: Callable[..., Any], *shared: Any, y: Any = None) -> Any:
        rows = self._rows(quantity, *shared, y=y)
        return {k: self._shaped(v) for k, v in rows.items()} if isinstance(rows, dict) else self._shaped(rows)

    def _rows(self, quantity: Callable[..., Any], *shared: Any, y: Any = None) -> Any:
        """Flat rows like the panel's. A point mass has no usable theta, so it is filled in."""
        batch = self._batch
        if batch.parts:
            return self._of_parts(quantity, shared, y)
        values, (rows, points) = _law_rows(batch, self._kind, quantity, *shared, y=y), self._points()
        if quantity in (Law.mean, Law.quantile, quantiles_of, shortfalls_of):
            values[rows] = along_time(points, values)
        elif quantity is Law.cdf:
            values[rows] = np.where(np.isnan(y[rows]), np.nan, y[rows] >= points)
        elif quantity is Law.log_prob and not batch.problem.model.support.discrete:
            values[rows] = np.nan
        if quantity in (Law.cdf, Law.quantile, quantiles_of, shortfalls_of):
            values[batch.data.panel.rows_of(np.flatnonzero(unknown_spread(batch)))[0]] = np.nan
        return values

    def _of_parts(self, quantity: Callable[..., Any], shared: Any, y: Any) -> Any:
        batch, result = self._batch, None
        weights = batch.estimates.candidates["weight"]
        if len(whole := np.flatnonzero((weights == 1).all(axis=0))):
            return FittedPath(batch.parts[whole[0]], self._kind, self._single)._rows(quantity, *shared, y=y)
        if batch.is_combined and quantity is quantiles_of:
            return self._quantiles_of_mixture(*shared)
        allowed = (Law.mean, Law.cdf) + (Law.quantile, quantiles_of, shortfalls_of, Law.log_prob) * (
            not batch.is_combined
        )
        if quantity not in allowed:
            raise ValueError("paths of several models have only a mean, a cdf and quantiles")
        for part, own in zip(batch.parts, weights.T, strict=True):
            members = np.flatnonzero(own > 0) if own.any() else np.zeros(1, int)
            rows, lengths = batch.data.panel.rows_of(members)
            found = FittedPath(part.take(members), self._kind, False)._rows(
                quantity, *shared, y=take(y, rows)
            )
            if result is None:
                result = np.zeros((len(batch.data.panel.y), *found.shape[1:]))
                result[(weights.sum(axis=1) == 0).repeat(batch.data.panel.lengths)] = np.nan
            result[rows] += along_time(own[members].repeat(lengths), found) * found if own.any() else 0
        return result

    def _quantiles_of_mixture(self, q: np.ndarray) -> np.ndarray:
        """By bisection between those of its parts."""
        batch, owners = self._batch, self._batch.data.owners()
        each = np.array([FittedPath(part, self._kind, False)._rows(quantiles_of, q) for part in batch.parts])
        each[batch.estimates.candidates["weight"][owners].T == 0] = np.nan
        low, high = (end.reduce(each).reshape(len(owners), -1) for end in (np.fmin, np.fmax))
        for i, level in enumerate(np.ravel(q)):
            for _ in range(_HALVINGS):
                middle = (low[:, i] + high[:, i]) / 2
                is_enough = self._rows(Law.cdf, y=middle) >= level
                high[is_enough, i], low[~is_enough, i] = middle[is_enough], middle[~is_enough]
        # The search ends just above a jump of the cdf, and those of counts are at whole numbers.
        return np.where(np.floor(high) >= low, np.floor(high), high).reshape(each.shape[1:])

    def _shaped(self, rows: np.ndarray) -> Any:
        panel = self._batch.data.panel
        if self._single:
            return rows
        if panel.is_even:
            return rows.reshape(len(panel), panel.lengths[0], *rows.shape[1:])
        return np.split(rows, panel.offsets[1:-1])

    def _aligned(self, y: Any) -> np.ndarray:
        data, panel = self._batch.data, self._batch.data.panel
        event, lengths = panel.y.shape[1:], panel.lengths
        if is_polars_series(y) and data.names.reordered:
            y = y.to_frame()
        if matching.is_labelled(y):
            column = list(data.names.components or ()) or data.names.columns.value or VALUE
            return matching.matched(data, y, "y", column, lengths, data.all_ticks, single=self._single)
        if (
            not self._single
            and isinstance(y, list | tuple)
            and [np.shape(s)[:1] for s in y] == [(k,) for k in lengths]
        ):
            if any(map(matching.is_labelled, y)) and data.names.reordered:
                raise DataError("the fit's rows were put in time order: sort each series, and pass arrays")
            return np.concatenate([to_floats(series, "y") for series in y])
        y = to_floats(y, "y")
        if y.shape == event:
            return np.broadcast_to(y, panel.y.shape)
        if y.shape != (*(() if self._single else [len(panel)]), *np.unique(lengths).tolist(), *event):
            raise DataError(f"y must be one value or have a row for each step, but its shape is {y.shape}")
        return y.reshape(panel.y.shape)
