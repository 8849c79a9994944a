"""The models that the flags ask for, with what they leave out taken from the data."""

import argparse
import warnings
from typing import Any

import jaxew
from jaxew._cli import catalogue, looks, recipes
from jaxew._cli.messages import UsageError, counted, tell
from jaxew._cli.recipes import Recipe
from jaxew._files.arranging import Reading


def asked(given: argparse.Namespace) -> list[Recipe]:
    """The recipes that need no data to begin. A mistake in them shows before a long read."""
    if len(given.model or ()) > 1 and given.command != "backtest":
        raise UsageError("only backtest takes several --model")
    found = [recipes.parsed(text, "model") for text in given.model or ()]
    parts = [(name, text) for name, text in _settings(given) if name in catalogue.PARTS]
    if not found and (dist := dict(parts).get("dist")):
        found = [recipes.parsed(_model_for(recipes.parsed(dist, "dist"), bool(given.x)), "model")]
    if parts and not found:
        raise UsageError(f"--set {parts[0][0]} needs a --model")
    # A loss may bring a distribution with it, and each part brings settings.
    recipes.apply(found, sorted(parts, key=lambda part: part[0] == "dist"))
    return found


def _settings(given: argparse.Namespace) -> list[tuple[str, str]]:
    found = [(name, str(value)) for name in ("dist", "period") if (value := getattr(given, name)) is not None]
    for pair in given.set or ():
        name, has_value, text = pair.partition("=")
        if not has_value:
            raise UsageError(f"--set takes NAME=VALUE, but it is {pair!r}")
        found.append((name.strip().replace("-", "_"), text))
    return found


def _model_for(dist: Recipe, has_x: bool) -> str:
    inner = dist.arguments.get("dist")
    if isinstance(inner, Recipe):  # a regression
        return _model_for(inner, False)
    return "ew" if issubclass(dist.cls, jaxew.ExponentialFamily) and not has_x else "propar"


def _period(given: argparse.Namespace, pace: looks.Pace | None, gaps: int) -> tuple[int, str]:
    if pace is None or not pace.period:
        return 1, "the times show no season (--period gives one)"
    if gaps and given.freq is None:
        return 1, "the gaps in the dates would shift a season"
    return pace.period, f"the rows are {pace.adjective}"


def _has_no_season(recipe: Recipe) -> bool:
    return str(recipe.arguments.get("form", "")).endswith("N")


def models(
    given: argparse.Namespace, found: list[Recipe], reading: Reading, is_partial: bool = False
) -> dict[str, Any]:
    """The models by the names of their columns. `reading` may be just the first rows of the data."""
    times = looks.times_of(reading)
    if is_partial:  # some of the rows can show no gaps
        pace, gaps = looks.pace_of(times.unique().sort_values())[0], 0
    else:
        pace, gaps = looks.pace_of(times, None if reading.id is None else reading.frame[reading.id])
    if pace is not None and gaps and given.freq is None:
        mend = f"--freq {pace.freq}" if pace.freq else "--freq"
        warnings.warn(
            f"the rows are {pace.adjective} but for {counted(gaps, 'gap')}; each row is taken as one step, "
            f"and {mend} would make absent periods missing values",
            stacklevel=1,
        )
    reasons = []
    if not found or any(part.lacks("dist") for one in found for _, part in one.walk()):
        dist, reason = looks.distribution_for(reading, given.n is not None)
        reasons.append(reason)
        if not found:
            is_level = dist == "gaussian-mean" or given.period is not None
            is_seasonal = is_level and given.n is None and not given.x
            name = "auto-ets" if is_seasonal else _model_for(recipes.parsed(dist, "dist"), bool(given.x))
            found = [recipes.parsed(name, "model")]
            reasons = ["--period asks for a season"] if is_seasonal and given.period else reasons
            reasons += ["there are regressors"] * bool(given.x)
        for part in [part for one in found for _, part in one.walk() if part.lacks("dist")]:
            part.put("dist", dist)
    recipes.apply(found, [(name, text) for name, text in _settings(given) if name not in catalogue.PARTS])
    for recipe in found:
        if recipe.lacks("period") and not _has_no_season(recipe):
            recipe.arguments["period"], reason = _period(given, pace, gaps)
            reasons.append(reason)
    built = [recipe.built() for recipe in found]
    basis = f" (in the first {len(reading.frame):,} rows)" * is_partial
    why = f", because {' and '.join(dict.fromkeys(reasons))}{basis}" if reasons else ""
    advice = ""
    if not given.model:
        is_plain = pace is not None and pace.period > 1 and not found[0].takes("period")
        advice = " It has no trend or season, as auto-ets has." * is_plain + " --model picks another."
    tell(f"Model: {'; '.join(map(str, found))}{why}.{advice}", given.quiet)
    names = ["forecast"] if len(built) == 1 else [text.strip() for text in given.model]
    if len(set(names)) < len(names):
        raise UsageError("the same --model is given twice")
    return dict(zip(names, built, strict=True))
