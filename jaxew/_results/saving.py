"""The saved form of a fit, as docs/file-format.md lays it out."""

import datetime
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxew._distributions.parameters import assign
from jaxew._estimation.blocks import take
from jaxew._estimation.estimator import Estimates, stand_in
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel, offsets_of
from jaxew._estimation.problem import Problem
from jaxew._estimation.selection import COLUMNS
from jaxew._estimation.status import CODE, STATUSES, Status
from jaxew._models.steps import Inputs
from jaxew._results import archive
from jaxew._results.batch import Batch
from jaxew._results.description import describe, rebuild
from jaxew._tables.clock import Clock
from jaxew._tables.dataset import Columns, Dataset, Names

FORMAT = 1
_PLAIN = ("point", "fitted_length", "log_likelihood")


def _describe_ids(ids: pd.Index) -> dict[str, Any]:
    if isinstance(ids, pd.CategoricalIndex):
        return {
            "categories": _describe_ids(ids.categories),
            "ordered": bool(ids.ordered),
            "codes": ids.codes.tolist(),
        }
    labels = ids.astype(str) if isinstance(ids, pd.PeriodIndex) else ids
    return {"dtype": str(ids.dtype), "values": describe(labels.tolist())}


def _rebuild_ids(described: dict[str, Any]) -> pd.Index:
    if "categories" in described:
        categories = _rebuild_ids(described["categories"])
        return pd.CategoricalIndex(
            pd.Categorical.from_codes(described["codes"], categories, described["ordered"])
        )
    ids = pd.Index(rebuild(described["values"], {}), dtype=object, tupleize_cols=False)
    return ids.astype(described["dtype"])


def _describe_clock(clock: Clock) -> dict[str, Any]:
    described = {
        "kind": clock.kind,
        "dates_only": clock.dates_only,
        "step": clock.step,
        "fills_gaps": clock.fills_gaps,
    }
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


def _rebuild_clock(described: dict[str, Any]) -> Clock:
    step = described["step"]
    if described["kind"] != "dates":
        return Clock(pd.api.types.pandas_dtype(described["dtype"]), False, step, described["fills_gaps"])
    unit, zone = described["unit"], described["zone"]
    zone = datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, int) else zone
    if step is not None:
        options = dict(rebuild(step["options"], {}))
        if "offset" in options:
            options["offset"] = datetime.timedelta(seconds=options["offset"])
        offsets = {name: kind for name, kind in vars(pd.offsets).items() if name in pd.offsets.__all__}
        step = offsets[step["offset"]](step["n"], **options)
    dtype = np.dtype(f"M8[{unit}]") if zone is None else pd.DatetimeTZDtype(unit, zone)
    return Clock(dtype, described["dates_only"], step, described["fills_gaps"])


def _by_path(prefix: str, tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}": leaf for path, leaf in leaves
    }


def write(path: str | os.PathLike[str], batch: Batch, single: bool) -> None:
    data, estimates, names = batch.data, batch.estimates, batch.data.names
    header = {
        "format": FORMAT,
        "single": single,
        "model": describe(batch.problem.stated),
        "method": "two_step" if batch.problem.moments else "mle",
        "statuses": [str(status) for status in STATUSES],
        "clock": _describe_clock(data.clock),
        "names": {key: describe(value) for key, value in vars(names).items() if key != "columns"},
        "columns": {key: describe(value) for key, value in vars(names.columns).items()},
        "errors": [[int(member), error] for member, error in data.errors.items()],
        "ids": _describe_ids(data.ids),
    }
    arrays = {"y": data.panel.y, "lengths": data.panel.lengths, "status": estimates.status}
    arrays |= {name: getattr(estimates, name) for name in _PLAIN} | (
        {} if data.ticks is None else {"ticks": data.ticks}
    )
    for prefix in ("values", "edges", "state", "candidates"):
        arrays |= _by_path(prefix, getattr(estimates, prefix))
    archive.write(Path(path), header, arrays | _by_path("inputs", data.panel.inputs))


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name.removeprefix(f"{prefix}/"): array
        for name, array in arrays.items()
        if name.startswith(f"{prefix}/")
    }


def _batch(header: dict[str, Any], arrays: dict[str, np.ndarray], types: dict[str, Any]) -> Batch:
    panel = Panel(arrays["y"], offsets_of(arrays["lengths"]), Inputs(**_under("inputs", arrays)))
    problem = Problem.of(rebuild(header["model"], types), header["method"], panel.inputs)
    columns = Columns(**{key: rebuild(value, {}) for key, value in header["columns"].items()})
    names = Names(**{key: rebuild(value, {}) for key, value in header["names"].items()}, columns=columns)
    data = Dataset(
        panel,
        _rebuild_ids(header["ids"]),
        arrays.get("ticks"),
        _rebuild_clock(header["clock"]),
        names,
        dict(header["errors"]),
    )
    values = _under("values", arrays)
    with float64():
        first = assign(problem.model, take(values, 0)), take(stand_in(problem, panel).inputs, 0)
        layout = eqx.filter_eval_shape(lambda model, u: model._init(u), *first)
    state = jax.tree.unflatten(
        jax.tree.structure(layout), [arrays[name] for name in _by_path("state", layout)]
    )
    codes = np.array([CODE[Status(name)] for name in header["statuses"]], np.int8)
    status, candidates = codes[arrays["status"]], None
    if problem.selector is not None:
        candidates = {name: arrays[f"candidates/{name}"] for name in COLUMNS}
        candidates["status"] = codes[candidates["status"]]
    edges = {name: arrays[f"edges/{name}"] for name in problem.estimated}
    estimates = Estimates(
        values, status, edges, state=state, candidates=candidates, **{name: arrays[name] for name in _PLAIN}
    )
    counts = {len(rows) for rows in jax.tree.leaves((estimates, panel.lengths))} | {len(data)}
    lengths = {len(rows) for rows in jax.tree.leaves((panel.y, panel.inputs, data.ticks))} | {
        panel.offsets[-1]
    }
    if (
        len(counts) > 1
        or len(lengths) > 1
        or (panel.lengths < 0).any()
        or not set(problem.estimated) <= set(values)
    ):
        raise ValueError("it is damaged: its arrays do not belong together")
    return Batch(problem, data, estimates)


def read(path: str | os.PathLike[str], types: Any) -> tuple[Batch, bool]:
    """The batch, and whether it was a single `Fit`."""
    known = {thing.__name__: thing for thing in ([types] if callable(types) else types)}
    try:
        header, arrays = archive.read(Path(path))
        if header["format"] > FORMAT:
            raise ValueError(
                f"it has format {header['format']}, and this jaxew reads up to {FORMAT}; get a newer one"
            )
        return _batch(header, arrays, known), header["single"]
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except (LookupError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(f"cannot load {path}: it is damaged, or is not a saved fit ({error!r})") from error
