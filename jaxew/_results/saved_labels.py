"""A fit's ids and clock as JSON, and back."""

import datetime
import json
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxew._results.description import describe, rebuild
from jaxew._tables.clock import Clock
from jaxew._tables.errors import import_extra


def describe_ids(ids: pd.Index) -> dict[str, Any]:
    """Ids that would not come back as they are cannot be saved."""
    try:
        described = _described_ids(ids)
        is_plain = ids.inferred_type in ("string", "integer") and isinstance(ids.dtype, np.dtype)
        if is_plain or rebuild_ids(json.loads(json.dumps(described))).tolist() == ids.tolist():
            return described
    except (ValueError, TypeError, AttributeError, NotImplementedError):
        pass
    odd = next((one for one in ids if not isinstance(one, str | int | float)), ids[0])
    raise ValueError(f"ids such as {odd!r} cannot be saved: fit with numbers or text in their place")


def _described_ids(ids: pd.Index) -> dict[str, Any]:
    if isinstance(ids, pd.MultiIndex):
        levels = [_described_ids(ids.get_level_values(i)) for i in range(ids.nlevels)]
        return {"columns": describe(list(ids.names)), "levels": levels}
    if isinstance(ids, pd.CategoricalIndex):
        return {
            "categories": _described_ids(ids.categories),
            "ordered": bool(ids.ordered),
            "codes": ids.codes.tolist(),
        }
    labels = ids.astype(str) if isinstance(ids, pd.PeriodIndex) else ids
    return {"dtype": str(ids.dtype), "values": describe(labels.tolist())}


def rebuild_ids(described: dict[str, Any]) -> pd.Index:
    if "levels" in described:
        levels = list(map(rebuild_ids, described["levels"]))
        return pd.MultiIndex.from_arrays(levels, names=rebuild(described["columns"], {}))
    if "categories" in described:
        categories = rebuild_ids(described["categories"])
        return pd.CategoricalIndex(
            pd.Categorical.from_codes(described["codes"], categories, described["ordered"])
        )
    values, dtype = rebuild(described["values"], {}), described["dtype"]
    if dtype.endswith("[pyarrow]"):
        arrow = import_extra("pyarrow", "a fit whose ids have an Arrow type", "parquet")
        typed = _arrow_array(arrow, values, dtype.removesuffix("[pyarrow]"))
        return pd.Index(pd.arrays.ArrowExtensionArray(typed))
    return pd.Index(values, dtype=object, tupleize_cols=False).astype(dtype)


def _arrow_array(arrow: Any, values: list[Any], name: str) -> Any:
    """The values in the type of this name. Arrow prints types that have arguments, but does not read them."""
    if found := re.fullmatch(r"dictionary<values=(.+), indices=(\w+), ordered=([01])>", name):
        places = arrow.array(range(len(values)), found[2])
        labels = _arrow_array(arrow, values, found[1])
        return arrow.DictionaryArray.from_arrays(places, labels, ordered=found[3] == "1")
    if found := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)", name):
        return arrow.array(values, getattr(arrow, found[1])(int(found[2]), int(found[3])))
    if found := re.fullmatch(r"fixed_size_binary\[(\d+)]", name):
        return arrow.array(values, arrow.binary(int(found[1])))
    if found := re.fullmatch(r"timestamp\[(\w+), tz=(.+)]", name):
        return arrow.array(values, arrow.timestamp(found[1], found[2]))
    return arrow.array(values, arrow.type_for_alias(name))


def describe_clock(clock: Clock) -> dict[str, Any]:
    described = {
        "kind": clock.kind,
        "dates_only": clock.dates_only,
        "step": clock.step,
        "fills_gaps": clock.fills_gaps,
    }
    described |= {key: value for key in ("fills_zeros", "dt_ticks") if (value := getattr(clock, key))}
    if clock.kind != "dates":
        return described | {"dtype": str(clock.dtype)}
    return described | {
        "unit": clock.unit,
        "zone": _describe_zone(clock.zone),
        "step": _describe_step(clock.step),
    }


def _describe_zone(zone: Any) -> str | int | None:
    """A zone's name, or the seconds east of UTC for a fixed one."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"the time zone {zone!r} has no name to save: use one such as 'Europe/Paris'")
    return int(offset.total_seconds())


def _describe_step(step: Any) -> Any:
    """An offset as its class and arguments. Its short name would lose holidays, and changes with pandas."""
    if step is None:
        return None
    options = {name: value for name, value in step.kwds.items() if name != "calendar"}
    if getattr(step, "calendar", None) is not None:  # it may have been given in place of these two
        options["weekmask"] = "".join(map(str, step.calendar.weekmask.astype(int)))
        options["holidays"] = step.calendar.holidays
    for name, value in options.items():
        if name == "holidays":
            options[name] = [str(day) for day in value]
        elif name in ("start", "end"):
            options[name] = [time.strftime("%H:%M") for time in value]
        elif name == "offset":
            options[name] = value.total_seconds()
    return {
        "offset": type(step).__name__,
        "n": step.n,
        "options": describe(sorted(map(list, options.items()))),
    }


def rebuild_clock(described: dict[str, Any]) -> Clock:
    step, fills = described["step"], {key: described.get(key, False) for key in ("fills_gaps", "fills_zeros")}
    fills["dt_ticks"] = described.get("dt_ticks")
    if described["kind"] != "dates":
        return Clock(pd.api.types.pandas_dtype(described["dtype"]), False, step, **fills)
    unit, zone = described["unit"], described["zone"]
    zone = datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, int) else zone
    if step is not None:
        options = dict(rebuild(step["options"], {}))
        if "offset" in options:
            options["offset"] = datetime.timedelta(seconds=options["offset"])
        offsets = {name: kind for name, kind in vars(pd.offsets).items() if name in pd.offsets.__all__}
        step = offsets[step["offset"]](step["n"], **options)
    dtype = np.dtype(f"M8[{unit}]") if zone is None else pd.DatetimeTZDtype(unit, zone)
    return Clock(dtype, described["dates_only"], step, **fills)
