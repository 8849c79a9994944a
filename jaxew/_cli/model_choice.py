"""The models that the flags ask for, with what they leave out taken from the data."""

import argparse
from typing import Any

import jaxew
from jaxew._cli import catalogue, heuristics, seasons, specs
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._cli.specs import Spec
from jaxew._files.layouts import ParsedTable


def requested(given: argparse.Namespace) -> list[Spec]:
    """The specifications in the flags. A mistake in them shows before a long read."""
    if len(given.model or ()) > 1 and given.command != "backtest":
        raise UsageError("only backtest takes several --model")
    found = [specs.parse(text, "model") for text in given.model or ()]
    parts = [(name, text) for name, text in _settings(given) if name in catalogue.PARTS]
    if not found and (dist := dict(parts).get("dist")):
        found = [specs.parse(_model_for(specs.parse(dist, "dist"), bool(given.x)), "model")]
    if parts and not found:
        raise UsageError(f"--set {parts[0][0]} needs a --model")
    # A loss may bring a distribution with it, and each part brings settings.
    specs.apply(found, sorted(parts, key=lambda part: part[0] == "dist"))
    return found


def _settings(given: argparse.Namespace) -> list[tuple[str, str]]:
    found = [(name, str(value)) for name in ("dist", "period") if (value := getattr(given, name)) is not None]
    for pair in given.set or ():
        name, has_value, text = pair.partition("=")
        if not has_value:
            raise UsageError(f"--set takes NAME=VALUE, but it is {pair!r}")
        found.append((name.strip().replace("-", "_"), text))
    return found


def _model_for(dist: Spec, has_x: bool) -> str:
    inner = dist.arguments.get("dist")
    if isinstance(inner, Spec):  # a regression
        return _model_for(inner, False)
    return "ew" if issubclass(dist.cls, jaxew.ExponentialFamily) and not has_x else "propar"


def _lacks_dist(found: list[Spec]) -> bool:
    return not found or any(part.lacks("dist") for one in found for _, part in one.walk())


def _cell(parsed: ParsedTable, row: int, column: int) -> str:
    series = parsed.values[column] if parsed.id is None else parsed.frame[parsed.id].iloc[[row]].tolist()[0]
    place = f"at {parsed.times[row]}".removesuffix(" 00:00:00") if parsed.time else f"at step {row}"
    return f"{parsed.frame[parsed.values[column]].iloc[row]:.15g} in series {series!r} {place}"


def without_strays(given: argparse.Namespace, found: list[Spec], parsed: ParsedTable) -> ParsedTable:
    """If a few cells are all that keeps a table from a model of counts, the table with them missing."""
    is_seasonal = not found and given.period is not None and given.n is None and not given.x
    if is_seasonal or not _lacks_dist(found):
        return parsed
    counts, strays = heuristics.without_strays(parsed)
    if not len(strays) or heuristics.distribution_for(counts, given.n is not None)[0].startswith("gaussian"):
        return parsed
    cells = "; ".join(_cell(parsed, *place) for place in strays[:3].tolist()) + "; ..." * (len(strays) > 3)
    warn(
        f"the values are counts but for {counted(len(strays), 'cell')}, taken as missing ({cells}); "
        "--model auto-ets takes every value as it is"
    )
    return counts


def _has_no_season(spec: Spec) -> bool:
    return str(spec.arguments.get("form", "")).endswith("N")


def models(
    given: argparse.Namespace, found: list[Spec], parsed: ParsedTable, is_partial: bool = False
) -> dict[str, Any]:
    """The models by the names of their columns. `parsed` may be just the first rows of the data.

    A season on working days or opening hours sets `given.freq`.
    """
    calendar, reasons = seasons.calendar_of(given, parsed, is_partial), []
    if _lacks_dist(found):
        dist, reason = heuristics.distribution_for(parsed, given.n is not None)
        reasons.append(reason)
        if not found:
            is_level = dist == "gaussian-mean" or given.period is not None
            is_seasonal = is_level and given.n is None and not given.x
            name = "auto-ets" if is_seasonal else _model_for(specs.parse(dist, "dist"), bool(given.x))
            found = [specs.parse(name, "model")]
            reasons = ["--period asks for a season"] if is_seasonal and given.period else reasons
            reasons += ["there are regressors"] * bool(given.x)
        for part in [part for one in found for _, part in one.walk() if part.lacks("dist")]:
            part.put("dist", dist)
    specs.apply(found, [(name, text) for name, text in _settings(given) if name not in catalogue.PARTS])
    for spec in found:
        if spec.lacks("period") and not _has_no_season(spec):
            spec.arguments["period"], reason = seasons.default_period(calendar)
            reasons.append(reason)
    built = [spec.build() for spec in found]
    seasons.settle_gaps(given, calendar, any(map(seasons.has_season, built)))
    basis = f" (in the first {len(parsed.frame):,} rows)" * is_partial
    why = f", because {' and '.join(dict.fromkeys(reasons))}{basis}" if reasons else ""
    advice = ""
    if not given.model:
        is_plain = calendar is not None and bool(calendar.periods) and not found[0].takes("period")
        advice = " It has no trend or season, as auto-ets has." * is_plain + " --model picks another."
    inform(f"Model: {'; '.join(map(str, found))}{why}.{advice}", given.quiet)
    names = ["forecast"] if len(built) == 1 else [text.strip() for text in given.model]
    if len(set(names)) < len(names):
        raise UsageError("the same --model is given twice")
    return dict(zip(names, built, strict=True))
