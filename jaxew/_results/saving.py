"""The saved form of a fit, as docs/file-format.md lays it out."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation.blocks import put, take
from jaxew._estimation.estimator import Estimates, last_states, stand_in
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel, offsets_of
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, STATUSES, Status
from jaxew._models.abilities import GapUncertainty, RowWindow, sized
from jaxew._models.steps import Inputs, State
from jaxew._results import archive, format_1, saved_groups
from jaxew._results.batch import Batch
from jaxew._results.calibration import Calibration
from jaxew._results.choice import Choice
from jaxew._results.description import describe, rebuild
from jaxew._results.saved_labels import describe_clock, describe_ids, rebuild_clock, rebuild_ids
from jaxew._tables.dataset import Columns, Dataset, Names

FORMAT = 2
_PLAIN = ("point", "fitted_length", "log_likelihood")
# Left out where they follow from the rest.
_HISTORY = ("fitted_nobs", "is_provisional")


def _by_path(prefix: str, tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}".removesuffix("/"): leaf
        for path, leaf in leaves
    }


def _idle(problem: Problem) -> set[str]:
    """The parameters that are searched only so that programs can be shared. They are not saved."""
    return {name for name, idle in problem.parametrisation.idle.items() if np.all(idle)} & set(
        problem.estimated
    )


def _optional(problem: Problem, state: State) -> set[str]:
    """The arrays of a state that are left out if they are all 0, as they are for series without gaps."""
    if not isinstance(problem.model, GapUncertainty):
        return set()
    return {name for name in _by_path("state", state) if problem.model._uncertainty_name in name.split("/")}


def _contents(batch: Batch) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    data, estimates, names = batch.data, batch.estimates, batch.data.names
    header: dict[str, Any] = {
        "model": describe(batch.problem.stated),
        "method": "two_step" if batch.problem.moments else "mle",
        "statuses": [str(status) for status in STATUSES],
        "clock": describe_clock(data.clock),
        "names": {key: describe(value) for key, value in vars(names).items() if key != "columns"},
        "columns": {key: describe(value) for key, value in vars(names.columns).items()},
        "errors": [[int(member), error] for member, error in data.errors.items()],
        "ids": describe_ids(data.ids),
    }
    for name in ("dt", "anchor"):
        if header["columns"][name] is None:
            del header["columns"][name]
    if not names.categories:
        del header["names"]["categories"]
    arrays = {"y": data.panel.y, "lengths": data.panel.lengths, "status": estimates.status}
    arrays |= {name: getattr(estimates, name) for name in _PLAIN}
    if estimates.is_provisional.any() or (estimates.fitted_nobs != batch.sample.nobs).any():
        arrays |= {name: getattr(estimates, name) for name in _HISTORY}
    if (held := data.withheld) is not None:
        arrays |= _by_path("withheld", {"y": held.y, "lengths": held.lengths})
    arrays |= _by_path("unknown", data.unknown)
    arrays |= _by_path("ticks", data.ticks) | _by_path("closed_zeros", data.closed_zeros)
    for prefix in ("values", "edges", "state", "candidates"):
        arrays |= _by_path(prefix, getattr(estimates, prefix))
    arrays |= _by_path("inputs", data.panel.inputs)
    for name in _idle(batch.problem):
        del arrays[f"values/{name}"], arrays[f"edges/{name}"]
    arrays = {name.replace("values/_", "findings/"): array for name, array in arrays.items()}
    optional = _optional(batch.problem, estimates.state)
    if not any(np.nan_to_num(arrays[name]).any() for name in optional):
        arrays = {name: array for name, array in arrays.items() if name not in optional}
    arrays |= _by_path("calibration", batch.calibration)
    if (pooling := batch.problem.pooling) is not None:
        header["pooling"], learnt = saved_groups.described(pooling, data)
        arrays |= _by_path("groups", learnt)
    for i, part in enumerate(batch.parts):
        own, more = _contents(part)
        header["parts"], arrays = [*header.get("parts", ()), own], arrays | _by_path(f"parts/{i}", more)
    return header | {"arrays": sorted(arrays)}, arrays


def write(path: str | os.PathLike[str], batch: Batch, single: bool) -> None:
    header, arrays = _contents(batch)
    archive.write(Path(path), {"format": FORMAT, "single": single} | header, arrays)


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name.removeprefix(f"{prefix}/"): array
        for name, array in arrays.items()
        if name.startswith(f"{prefix}/")
    }


def _state(problem: Problem, panel: Panel, values: Values, arrays: dict[str, np.ndarray]) -> State:
    model = problem.model
    with float64():
        first = assign(model, take(values, 0)), take(stand_in(problem, panel).inputs, 0)
        layout = eqx.filter_eval_shape(lambda model, u: model.init(u), *first)
    expected = _by_path("state", layout)
    saved = {name for name in arrays if name.partition("/")[0] == "state"}
    if (absent := expected.keys() - saved) == _optional(problem, layout):
        arrays = arrays | {name: np.zeros((len(panel), *expected[name].shape)) for name in absent}
        saved |= absent
    if saved == expected.keys():
        state = jax.tree.unflatten(jax.tree.structure(layout), [arrays[name] for name in expected])
        state = model._resized(state) if isinstance(model, RowWindow) else state
        if [leaf.shape[1:] for leaf in jax.tree.leaves(state)] == [leaf.shape for leaf in expected.values()]:
            return state
    raise ValueError(
        f"its state is not that of {model._title}: it is damaged, or the model's `init` has changed"
    )


def _panel(arrays: dict[str, np.ndarray]) -> Panel:
    return Panel(arrays["y"], offsets_of(arrays["lengths"]), Inputs(**_under("inputs", arrays)))


def _history(panel: Panel, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if arrays.keys() >= set(_HISTORY):
        return {name: arrays[name] for name in _HISTORY}
    sample = panel.take(np.arange(len(panel)), 0, arrays["fitted_length"])
    return dict(zip(_HISTORY, (sample.nobs, np.zeros(len(panel), bool)), strict=True))


def _batch(header: dict[str, Any], arrays: dict[str, np.ndarray], types: dict[str, Any]) -> Batch:
    if odd := sorted(arrays.keys() ^ set(header["arrays"])):
        raise ValueError(
            f"it is damaged: its array {odd[0]!r} is {'unknown' if odd[0] in arrays else 'missing'}"
        )
    panel = _panel(arrays)
    problem = Problem.of(rebuild(header["model"], types), header["method"], panel.inputs)
    problem.model._check_inputs(panel.inputs)
    columns = Columns(**{key: rebuild(value, {}) for key, value in header["columns"].items()})
    names = Names(**{key: rebuild(value, {}) for key, value in header["names"].items()}, columns=columns)
    data = Dataset(
        panel,
        rebuild_ids(header["ids"]),
        arrays.get("ticks"),
        rebuild_clock(header["clock"]),
        names,
        dict(header["errors"]),
        arrays.get("closed_zeros"),
        withheld=_panel(held) if (held := _under("withheld", arrays)) else None,
        unknown=_under("unknown", arrays),
    )
    if "pooling" in header:
        pooling, groups = saved_groups.rebuilt(header["pooling"], _under("groups", arrays))
        problem, data = replace(problem, pooling=pooling), replace(data, groups=groups)
    values, edges = _under("values", arrays), _under("edges", arrays)
    values |= {f"_{name}": array for name, array in _under("findings", arrays).items()}
    for name in _idle(problem):
        shape = problem.parametrisation.allowed_shapes(name, panel.y.shape[1:], panel.inputs)[0]
        values[name], edges[name] = np.zeros((len(panel), *shape)), np.zeros(len(panel), np.int8)
    edges = {name: edges[name] for name in problem.estimated}
    problem = problem.with_model(sized(problem.model, panel.lengths.max(), panel.y.shape[1:], values))
    codes = np.array([CODE[Status(name)] for name in header["statuses"]], np.int8)
    status, candidates = codes[arrays["status"]], None
    if problem.selector is not None:
        candidates = {name: arrays[f"candidates/{name}"] for name in problem.selector._columns}
        candidates["status"] = codes[candidates["status"]]
    estimates = Estimates(
        values,
        status,
        edges,
        state=_state(problem, panel, values, arrays),
        candidates=candidates,
        **{name: arrays[name] for name in _PLAIN},
        **_history(panel, arrays),
    )
    counts = {len(rows) for rows in jax.tree.leaves((estimates, panel.lengths))} | {len(data)}
    lengths = {
        len(rows)
        for rows in jax.tree.leaves((panel.y, panel.inputs, data.ticks, data.closed_zeros, data.unknown))
    } | {panel.offsets[-1]}
    if (
        len(counts) > 1
        or len(lengths) > 1
        or (panel.lengths < 0).any()
        or not set(problem.estimated) <= set(values)
    ):
        raise ValueError("it is damaged: its arrays do not belong together")
    # After a gap they are not 0, so a file that lacks them then is older than they are.
    if _optional(problem, estimates.state) - arrays.keys() and len(gappy := np.flatnonzero(panel.has_gap)):
        estimates = estimates._replace(state=jax.tree.map(np.array, estimates.state))
        put(estimates.state, gappy, last_states(problem.model, take(values, gappy), panel.take(gappy)))
    calibration = Calibration(**found) if (found := _under("calibration", arrays)) else None
    if not problem.parts:
        return Batch(problem, data, estimates, calibration=calibration)
    parts = tuple(_batch(own, _under(f"parts/{i}", arrays), types) for i, own in enumerate(header["parts"]))
    problem = replace(problem, parts=tuple(part.problem for part in parts))
    return Choice(problem, data, estimates, calibration=calibration, parts=parts)


def read(path: str | os.PathLike[str], types: Any) -> tuple[Batch, bool]:
    """The batch, and whether it was a single `Fit`."""
    known = {thing.__name__: thing for thing in ([types] if callable(types) else types)}
    try:
        header, arrays = archive.read(Path(path))
        if header["format"] > FORMAT:
            raise ValueError(
                f"it has format {header['format']}, and this jaxew reads up to {FORMAT}; get a newer one"
            )
        if header["format"] == 1:
            header, arrays = format_1.upgraded(header, arrays)
        return _batch(header, arrays, known), header["single"]
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except (LookupError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(f"cannot load {path}: it is damaged, or is not a saved fit ({error!r})") from error
