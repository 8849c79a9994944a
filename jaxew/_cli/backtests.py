"""A backtest's frame, as a figure."""

import math
from typing import Any

import pandas as pd

_SERIES_SHOWN = 6


def figure(frame: pd.DataFrame, names: list[str], levels: list[float]) -> Any:
    from matplotlib import dates, pyplot

    if isinstance(frame["ds"].dtype, pd.PeriodDtype):
        frame = frame.assign(ds=frame["ds"].dt.to_timestamp())
    keys = [*frame.columns[: frame.columns.get_loc("ds")], *["component"] * ("component" in frame)]
    groups = frame.groupby(keys, sort=False, observed=True)
    shown = list(frame[groups.ngroup() < _SERIES_SHOWN].groupby(keys, sort=False, observed=True))
    columns = 1 if len(shown) <= 3 else 2
    rows = math.ceil(len(shown) / columns)
    result = pyplot.figure(figsize=(7 + 2 * columns, 1.3 + 2.3 * rows), layout="constrained")
    for number, (key, series) in enumerate(shown, 1):
        panel = result.add_subplot(rows, columns, number)
        panel.plot(series["ds"], series["y"], ".", color="0.3", label="outcome", zorder=3)
        for _, window in series.groupby("cutoff"):
            for i, name in enumerate(names):
                times, color = window["ds"], f"C{i}"
                panel.plot(
                    times, window[name], marker="_" if len(window) == 1 else "", label=name, color=color
                )
                for level in sorted(levels)[-1:]:
                    ends = (window[f"{name}-{side}-{level:g}"] for side in ("lo", "hi"))
                    panel.fill_between(times, *ends, alpha=0.15, color=color, linewidth=0)
        panel.set_title(": ".join(map(str, key)), loc="left", fontsize="medium", parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        if series["ds"].dtype.kind == "M":
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)
            panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    handles, labels = result.axes[0].get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    result.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4, frameon=False)
    result.suptitle("Backtest" + "".join(f", with {level:g}% intervals" for level in sorted(levels)[-1:]))
    return result
