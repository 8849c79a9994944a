"""Figures. matplotlib is an extra, so it is imported only when one is drawn."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxew._estimation import profile
from jaxew._estimation.status import STATUSES, Status
from jaxew._numerics.sets import Circle
from jaxew._results.batch import Batch, model_name
from jaxew._tables import writing

#: The low and high ends of central intervals, by their percentage.
Bands = dict[float, tuple[np.ndarray, np.ndarray]]
#: The level of the anomalies that are to be marked, and whether each row is one.
Marks = tuple[float, np.ndarray] | None

_SERIES_SHOWN = 6
_MAX_PANELS = 120
_LINE, _DATA = "C0", "0.45"


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install it, or jaxew's `plot` extra") from None
    return pyplot


def members_of(batch: Batch, ids: Any) -> np.ndarray:
    """The positions of the series to draw."""
    if ids is None:
        return (batch.valid if len(batch.valid) else np.arange(len(batch)))[:_SERIES_SHOWN]
    return batch.data.members(list(ids) if pd.api.types.is_list_like(ids) else [ids])


def _panels(count: int, title: str) -> tuple[Any, list[Any]]:
    if not 0 < count <= _MAX_PANELS:
        raise ValueError(
            f"that would be {count:,} panels, and a figure takes 1 to {_MAX_PANELS}; use to_frame()"
        )
    columns = 1 if count <= 3 else 2 if count <= 12 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (9 if columns == 1 else 5.5 * columns if columns == 2 else 3.2 * columns, 1.3 + 2.3 * rows)
    figure, axes = _pyplot().subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for unused in axes.flat[count:]:
        unused.remove()
    figure.suptitle(title)
    return figure, list(axes.flat[:count])


def _finish(figure: Any, axes: list[Any], batch: Batch) -> Any:
    from matplotlib import dates

    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        # An estimate just inside a bound leaves a constant path with ripples, which must not fill the panel.
        low, high = panel.get_ylim()
        if len(panel.lines) == 1 and high - low < 1e-7 * abs(high):
            panel.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
        if batch.data.clock.kind != "integers":
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)
            panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _times(batch: Batch, ticks: np.ndarray) -> np.ndarray:
    clock = batch.data.clock
    if clock.kind == "periods":
        return clock.index(ticks).to_timestamp().to_numpy()
    return clock.wall(ticks) if clock.kind == "dates" else ticks


def _label(batch: Batch, member: int, component: Any, single: bool) -> str:
    id = batch.data.names.series if single else batch.data.ids[member]
    parts = (", ".join(map(str, id)) if isinstance(id, tuple) else id, component)
    label = ": ".join(dict.fromkeys(str(part) for part in parts if part is not None))
    return label.replace("$", r"\$")  # a pair of them would be read as mathematics


def _shade(panel: Any, times: np.ndarray, bands: Bands, index: Any) -> None:
    for rank, (percent, (low, high)) in enumerate(sorted(bands.items(), reverse=True)):
        shade = {"color": _LINE, "alpha": 0.16 + 0.1 * rank, "label": f"{percent:g}% interval"}
        if len(times) == 1:
            panel.vlines(times, low[index], high[index], linewidth=8, **shade)
        else:
            panel.fill_between(times, low[index], high[index], linewidth=0, **shade)


def _ring(panel: Any, times: np.ndarray, y: np.ndarray, marks: Marks, rows: slice) -> None:
    if marks is not None:
        level, flags = marks[0], marks[1][rows]
        style = {"color": "C3", "fillstyle": "none", "markersize": 8, "zorder": 4}
        panel.plot(times[rows][flags], y[rows][flags], "o", label=f"anomaly at {level:g}%", **style)


def path(
    batch: Batch,
    columns: dict[Any, np.ndarray],
    bands: Bands,
    title: str,
    marks: Marks,
    *,
    over_data: bool,
    single: bool,
) -> Any:
    data, panel_data = batch.data, batch.data.panel
    figure, axes = _panels(len(batch) * len(columns), f"{model_name(batch)}: {title}")
    times, observed = _times(batch, data.all_ticks()), data.y_as_read.reshape(len(panel_data.y), -1)
    # A line would run across the panel each time an angle wraps.
    is_angle = isinstance(batch.problem.model.support, Circle) and over_data
    style = {"linestyle": "", "marker": ".", "markersize": 2} if is_angle else {"linewidth": 1.2}
    for i, panel in enumerate(axes):
        member, entry = divmod(i, len(columns))
        rows, (name, values) = slice(*panel_data.offsets[member : member + 2]), list(columns.items())[entry]
        if over_data:
            size = 4 if len(times[rows]) < 300 else 1.5
            panel.plot(times[rows], observed[rows, entry], ".", color=_DATA, markersize=size, label="data")
            _ring(panel, times, observed[:, entry], marks, rows)
        is_by_column = any(low.ndim > 1 for low, _ in bands.values())
        _shade(panel, times[rows], {} if is_angle else bands, (rows, entry) if is_by_column else rows)
        panel.plot(times[rows], values[rows], color=_LINE, label="mean" if over_data else title, **style)
        panel.set_title(
            _label(batch, member, None if name == "mean" else name, single), loc="left", fontsize="medium"
        )
    return _finish(figure, axes, batch)


def components(batch: Batch, named: dict[str, dict[str, np.ndarray]], predicted: np.ndarray) -> Any:
    """Each name has a panel, with a line for each of its columns."""
    y, times, label = (
        batch.data.y_as_read,
        _times(batch, batch.data.all_ticks()),
        _label(batch, 0, None, True),
    )
    columns = named | {"one-step error": {"": y - predicted}}
    figure, grid = _pyplot().subplots(
        len(columns), sharex=True, figsize=(9, 1.3 + 1.7 * len(columns)), layout="constrained"
    )
    figure.suptitle(f"{model_name(batch)}: components" + f" of {label}" * bool(label))
    grid[0].plot(times, y, ".", color=_DATA, markersize=4 if len(y) < 300 else 1.5, label="data")
    grid[-1].axhline(0, color=_DATA, linewidth=0.7)
    for panel, (name, lines) in zip(grid, columns.items(), strict=True):
        if len(lines) == 1 and not (own := next(iter(lines))).endswith("]"):
            panel.plot(times, lines[own], color=_LINE, linewidth=1.2, label="filtered")
        else:
            drawn = [panel.plot(times, values, linewidth=1.2)[0] for values in lines.values()]
            entries = [own[len(name) + 1 : -1].replace("$", r"\$") for own in lines]
            panel.legend(
                drawn,
                entries,
                loc="upper left",
                bbox_to_anchor=(1, 1),
                frameon=False,
                fontsize="small",
                ncols=1 + len(lines) // 9,
            )
        panel.set_title(name, loc="left", fontsize="medium")
    return _finish(figure, list(grid), batch)


def fan(
    batch: Batch,
    ticks: np.ndarray,
    mean: np.ndarray,
    bands: Bands,
    marks: Marks,
    *,
    cumulative: bool,
    single: bool,
) -> Any:
    data, (count, horizon, *event) = batch.data, mean.shape
    components = writing.entry_labels(tuple(event), data.names.components) if event else [None]
    title = f"{model_name(batch)}: forecast" + " of the running sum" * cumulative
    figure, axes = _panels(count * len(components), title)
    past, future = _times(batch, data.all_ticks()), _times(batch, ticks.ravel())
    for i, panel in enumerate(axes):
        member, entry = divmod(i, len(components))
        index: Any = (member, slice(None), *np.unravel_index(entry, event))
        times, (start, stop) = future[member * horizon :][:horizon], data.panel.offsets[member : member + 2]
        if not cumulative:  # a sum is on another scale than the data
            rows = slice(max(start, stop - max(60, 4 * horizon)), stop)
            panel.plot(
                past[rows],
                data.y_as_read[(rows, *index[2:])],
                ".-",
                color=_DATA,
                markersize=3,
                linewidth=0.7,
                label="data",
            )
            _ring(panel, past, data.y_as_read, marks, rows)
        _shade(panel, times, bands, index)
        panel.plot(times, mean[index], color=_LINE, marker="o" if horizon == 1 else "", label="mean")
        panel.set_title(_label(batch, member, components[entry], single), loc="left", fontsize="medium")
    return _finish(figure, axes, batch)


def diagnostics(pit: np.ndarray, correlations: np.ndarray) -> Any:
    if not len(pit):
        raise ValueError("there are no PIT values to draw: no fitted law has a spread")
    figure, (left, right) = _pyplot().subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    bins, z = 10 if len(pit) < 1000 else 20, special.ndtri(0.975)
    chance = {
        "color": "0.3",
        "alpha": 0.2,
        "linewidth": 0,
        "zorder": 3,
        "label": "95% range if the model is right",
    }
    left.hist(pit, bins, range=(0, 1), density=True, color=_LINE, alpha=0.7, edgecolor="white")
    noise = z * math.sqrt((bins - 1) / len(pit))
    left.axhspan(1 - noise, 1 + noise, **chance)
    left.set(title="PIT values", xlabel="one-step cdf at the observation", ylabel="density", xlim=(0, 1))
    right.bar(np.arange(1, len(correlations) + 1), correlations, width=0.5, color=_LINE, alpha=0.7)
    right.axhspan(-z / math.sqrt(len(pit)), z / math.sqrt(len(pit)), **chance)
    right.axhline(0, color="0.3", linewidth=0.7)
    right.set(title="Their autocorrelation", xlabel="lag")
    right.use_sticky_edges = False
    right.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def likelihood(batch: Batch, level: float) -> Any:
    names, status = batch.problem.parametrisation.traded, STATUSES[batch.estimates.status[0]]
    if len(names) != 2:
        raise ValueError(
            f"the likelihood is drawn over a pair of weights, which {model_name(batch)} does not have; "
            "use conf_int(method='profile')"
        )
    if not set(names) <= set(batch.problem.searched):
        raise ValueError(f"the likelihood is drawn over {' and '.join(names)}, so both must be estimated")
    if status not in (Status.converged, Status.boundary):
        raise ValueError(f"there is no likelihood surface for a fit that is {status}")
    pyplot, drop = _pyplot(), special.chdtri(2, 1 - level / 100) / 2
    best, depth = [batch.values[name][0] for name in names], max(4 * drop, 10.0)

    def heights(ranges: list[tuple[float, float]], points: int) -> tuple[list[np.ndarray], np.ndarray]:
        # Denser toward the ends, where the surface changes fastest, and through the estimate itself.
        spacing = (1 - np.cos(np.linspace(0, np.pi, points))) / 2
        axes = [
            np.union1d(low + (high - low) * spacing, at) for (low, high), at in zip(ranges, best, strict=True)
        ]
        grid = dict(zip(names, (g.ravel() for g in np.meshgrid(*axes, indexing="ij")), strict=True))
        values = profile.surface(batch.problem, batch.sample, batch.estimates.values, grid)
        return axes, np.nan_to_num(values - np.nanmax(values), nan=-np.inf).reshape(len(axes[0]), -1)

    # A coarse look finds the part of the square that is worth a fine one.
    axes, coarse = heights([(1e-3, 1 - 1e-5)] * 2, 20)
    near = [np.flatnonzero((coarse > -depth).any(axis=1 - i)) for i in range(2)]
    axes, fine = heights(
        [(a[max(k[0] - 1, 0)], a[min(k[-1] + 1, len(a) - 1)]) for a, k in zip(axes, near, strict=True)], 40
    )
    figure, panel = pyplot.subplots(figsize=(6.4, 5), layout="constrained")
    surface = np.maximum(fine.T, -2 * depth)
    filled = panel.contourf(*axes, surface, np.linspace(-depth, 0, 13), extend="min", cmap="Blues")
    figure.colorbar(filled, label="profile log-likelihood, less its maximum", format="%.0f")
    if surface.min() < -drop:
        panel.contour(*axes, surface, [-drop], colors="C3", linestyles="solid")
    panel.plot([], [], color="C3", label=f"{level:g}% confidence region")
    panel.plot(
        *best, "*", color="C3", markersize=12, markeredgecolor="white", clip_on=False, label="estimate"
    )
    panel.set(xlabel=names[0], ylabel=names[1], title=model_name(batch))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
