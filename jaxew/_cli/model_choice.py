"""The models that the flags ask for, with what they leave out taken from the data."""

import argparse
from typing import Any

import jaxew
from jaxew._cli import catalogue, heuristics, seasons, specs
from jaxew._cli.inputs import regressors_of
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._cli.specs import Spec
from jaxew._files.layouts import ParsedTable


def requested(given: argparse.Namespace) -> list[Spec]:
    """The specifications in the flags. A mistake in them shows before a long read."""
    count, is_choice = len(given.model or ()), given.best or given.combine
    if count > 1 and given.command != "backtest" and not is_choice:
        raise UsageError("only backtest takes several --model, unless --best or --combine chooses among them")
    if is_choice and count < 2:
        raise UsageError("--best and --combine need several --model")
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
    found = [("dist", given.dist)] * (given.dist is not None)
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


def _is_automatic(given: argparse.Namespace) -> bool:
    """Whether the flags leave room for `Adjusted`."""
    return not (given.model or given.dist or given.set or given.method == "two-step" or _asks_for_ets(given))


def _asks_for_ets(given: argparse.Namespace) -> bool:
    if not given.period or given.n is not None or given.x:
        return False
    return bool(given.set) or (len(given.period) == 1 and isinstance(given.period[0], int))


def takes_categories(given: argparse.Namespace, found: list[Spec]) -> bool:
    return _is_automatic(given) or any(spec.takes("periods") for spec in found)


def without_strays(given: argparse.Namespace, found: list[Spec], parsed: ParsedTable) -> ParsedTable:
    """If a few cells are all that keeps a table from a model of counts, the table with them missing."""
    if (not found and _asks_for_ets(given)) or not _lacks_dist(found):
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


def _shown(periods: tuple[float, ...]) -> Any:
    return periods[0] if len(periods) == 1 else periods


def _adjusted(
    given: argparse.Namespace, dist: str, parsed: ParsedTable, calendar: Any
) -> tuple[Spec, list[str]] | None:
    """The automatic choice and its reasons, if it has static effects."""
    has_level = dist == "gaussian-mean" and given.n is None
    x = parsed.frame[regressors_of(given, parsed)].iloc[heuristics.sample_rows(parsed, 1)[0][0]]
    # A full set of dummies has no static effects, but may push a state.
    if given.x and not given.period and not {*x} & {*parsed.texts} and heuristics.is_collinear(x):
        return None
    if given.period:
        periods, reason = tuple(p for p in given.period if p != 1), "--period asks for a season"
    elif dist in ("gaussian-mean", "negative-binomial"):
        periods = seasons.static_periods(calendar, parsed, regressors_of(given, parsed))
        reason = calendar and f"the rows are {calendar.adjective}, with a season"
        # ETS follows one season of its own, and lets it change.
        if has_level and not given.x and periods and not calendar.is_within_day:
            periods = periods if periods[-1] > seasons.LONGEST_PERIOD else ()
    else:
        periods, reason = (), ""
    if not (periods or given.x):
        return None
    inner = "auto-ets" if has_level else f"{'propar' if dist == 'bernoulli' else 'ew'}({dist})"
    spec = specs.parse(f"adjusted({inner})", "model")
    spec.arguments |= {"periods": _shown(periods)} if periods else {}
    return spec, [reason] * bool(periods) + ["there are regressors"] * bool(given.x)


def _default(
    given: argparse.Namespace, dist: str, reason: str, parsed: ParsedTable, calendar: Any
) -> tuple[Spec, list[str]]:
    if _is_automatic(given) and (found := _adjusted(given, dist, parsed, calendar)):
        return found[0], [reason, *found[1]]
    if _asks_for_ets(given):
        return specs.parse("auto-ets", "model"), ["--period asks for a season"]
    has_level = dist == "gaussian-mean" and given.n is None and not given.x
    name = "auto-ets" if has_level else _model_for(specs.parse(dist, "dist"), bool(given.x))
    return specs.parse(name, "model"), [reason] + ["there are regressors"] * bool(given.x)


def _give_periods(given: argparse.Namespace, found: list[Spec]) -> None:
    """`Adjusted` takes every --period, and any other model the last."""
    static = [spec for spec in found if spec.takes("periods")]
    others = [spec for spec in found if not spec.takes("periods")]
    specs.apply(static, [("periods", ",".join(map(str, given.period)))] * bool(static))
    if others and (not static or any(spec.takes("period") for spec in others)):
        specs.apply(others, [("period", str(given.period[-1]))])
        if len(given.period) > 1:
            warn(f"{others[0].name} has one season, and takes the last --period; adjusted takes several")


def models(
    given: argparse.Namespace, found: list[Spec], parsed: ParsedTable, is_partial: bool = False
) -> dict[str, Any]:
    """The models by the names of their columns. `parsed` may be just the first rows of the data.

    A season on working days or opening hours sets `given.freq`.
    """
    calendar, reasons, is_chosen = seasons.calendar_of(given, parsed, is_partial), list[str](), not found
    if _lacks_dist(found):
        dist, reason = heuristics.distribution_for(parsed, given.n is not None)
        spec, reasons = (found[0], [reason]) if found else _default(given, dist, reason, parsed, calendar)
        found = found or [spec]
        for part in [part for one in found for _, part in one.walk() if part.lacks("dist")]:
            part.put("dist", dist)
    is_settled = is_chosen and _is_automatic(given) and (given.period or found[0].takes("periods"))
    if given.period and not is_settled:
        _give_periods(given, found)
    specs.apply(found, [(name, text) for name, text in _settings(given) if name not in catalogue.PARTS])
    for spec in found:
        if spec.lacks("period") and not _has_no_season(spec):
            spec.arguments["period"], reason = seasons.default_period(calendar)
            reasons.append(reason)
        elif (
            spec.lacks("periods")
            and not is_settled
            and (periods := seasons.static_periods(calendar, parsed, regressors_of(given, parsed)))
        ):
            spec.arguments["periods"] = _shown(periods)
            reasons.append("the values show those seasons")
    built = [spec.build() for spec in found]
    seasons.settle_gaps(given, calendar, any(map(seasons.has_season, built)))
    basis = f" (in the first {len(parsed.frame):,} rows)" * is_partial
    why = f", because {' and '.join(dict.fromkeys(reasons))}{basis}" if reasons else ""
    advice = ""
    if not given.model:
        is_plain = calendar is not None and bool(calendar.periods)
        is_plain &= not (found[0].takes("period") or found[0].takes("periods"))
        advice = " It has no trend or season, as auto-ets has." * is_plain + " --model picks another."
    inform(f"Model: {'; '.join(map(str, found))}{why}.{advice}", given.quiet)
    names = ["forecast"] if len(built) == 1 else [text.strip() for text in given.model]
    if len(set(names)) < len(names):
        raise UsageError("the same --model is given twice")
    named = dict(zip(names, built, strict=True))
    best: Any = jaxew.Best
    return {"forecast": best(named, combine=given.combine)} if given.best or given.combine else named
