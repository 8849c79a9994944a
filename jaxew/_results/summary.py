"""Fits as text tables."""

import html
import itertools
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxew._estimation.status import STATUSES, Status
from jaxew._models.abilities import description
from jaxew._results import groups, verdicts
from jaxew._results.batch import Batch, chosen, model_name

_WIDTH, _GROUPS_SHOWN = 78, 8
_HEADINGS = {"log_likelihood": "Log-likelihood", "aicc": "AICc"}


class Summary(str):
    """Text that shows as it is, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def margins(batch: Batch) -> np.ndarray:
    """By what share of the winner's loss the next candidate's is greater."""
    table = batch.estimates.candidates
    is_winner = np.arange(len(batch.parts)) == table["weight"].argmax(axis=1)[:, None]
    best, second = (
        np.fmin.reduce(np.where(own, table["loss"], np.nan), axis=1) for own in (is_winner, ~is_winner)
    )
    with np.errstate(all="ignore"):
        return np.where(best == second, 0.0, second / best - 1)


def _method(batch: Batch) -> str:
    if (pooling := batch.problem.pooling) is not None:
        return ", ".join(
            ["pooled"] * pooling.is_pooled
            + [f"with {', '.join(pooling.shared)} shared"] * bool(pooling.shared)
        )
    if batch.parts:
        return "by held-out loss"
    if not (batch.estimated or batch.is_combined):
        return "all parameters given"
    if batch.problem.moments:
        return "two-step method"
    return "maximum likelihood" if batch.problem.model._family._has_law else "least loss"


def _number(value: float, error: float = np.nan) -> str:
    """Four significant digits, or as many more as the standard error makes meaningful."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    digits = 4
    if value and error > 0:
        digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2, 4, 15))
    while 0 < value < 1 and float(f"{value:.{digits}g}") == 1:  # an estimate at its bound is just inside it
        digits += 1
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}"


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    spare = max(0, _WIDTH - sum(widths))
    widths = [width + spare // len(widths) for width in widths]
    widths[0] += spare % len(widths)
    lines = [
        (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))).rstrip() for row in rows
    ]
    return [lines[0], "-" * _WIDTH, *lines[1:]]


def _two_columns(left: dict[str, str], right: dict[str, str]) -> list[str]:
    half = _WIDTH // 2 - 2
    cells = [
        [label + value.rjust(half - len(label)) for label, value in side.items()] for side in (left, right)
    ]
    height = max(map(len, cells))
    padded = [side + [""] * (height - len(side)) for side in cells]
    return [f"{a:<{half}}    {b}".rstrip() for a, b in zip(*padded, strict=True)]


def _document(title: str, sections: list[list[str]], notes: list[str]) -> Summary:
    body = [line for section in sections if section for line in (*section, "-" * _WIDTH)][:-1]
    wrapped = [line for note in notes for line in textwrap.wrap(note, _WIDTH)]
    return Summary("\n".join([title, "=" * _WIDTH, *body, "=" * _WIDTH, *wrapped]))


def _title(batch: Batch, series: Any = None) -> str:
    return (
        f"{model_name(batch)}, {_method(batch)}"
        + ", calibrated" * (batch.calibration is not None)
        + ("" if series is None else f": {series}")
    )


def _estimate_rows(batch: Batch, errors: dict[str, np.ndarray]) -> list[list[str]]:
    rows, z = [["", "Estimate", "Std. error", "[2.5%", "97.5%]"]], special.ndtri(0.975)
    for name, values in batch.values.items():
        entries = batch.as_columns(name, values).items()
        for (label, (value,)), error in zip(
            entries, np.ravel(errors.get(name, values * np.nan)), strict=True
        ):
            spread = _number(error) if name in errors and error != 0 else "fixed"
            ends = (
                ["", ""] if not error > 0 else [_number(value + side * z * error, error) for side in (-1, 1)]
            )
            rows.append([label, _number(value, error), spread, *ends])
    return rows


def _candidate_rows(batch: Batch) -> list[list[str]]:
    """A selector's candidates, the best first."""
    selector: Any = batch.problem.selector
    table = {name: column[0] for name, column in batch.estimates.candidates.items()}
    names, criterion = selector._columns[1:], table[selector._columns[-2]]
    rows = [["Candidate", *(_HEADINGS.get(name, name.capitalize()) for name in names)]]
    for i in np.argsort(criterion, kind="stable"):
        cells = {name: f"{table[name][i]:{'d' if name == 'parameters' else ',.3f'}}" for name in names}
        lacking = [name for name in names if np.isnan(table[name][i])]
        cells |= dict.fromkeys(lacking, "-") | dict.fromkeys(lacking[:1], str(STATUSES[table["status"][i]]))
        rows.append([selector._names[i], *cells.values()])
    return rows


def _tables(batch: Batch, errors: dict[str, np.ndarray]) -> list[list[list[str]]]:
    has_candidates = batch.problem.selector is not None and len(batch.valid)
    tables = [] if batch.is_combined else [_estimate_rows(batch, errors)]
    return [*tables, _candidate_rows(batch)] if has_candidates else tables


def _remarks(batch: Batch, errors: dict[str, np.ndarray]) -> tuple[dict[str, str], list[str]]:
    """Derived figures, and the notes under the table."""
    status = STATUSES[batch.estimates.status[0]]
    message = verdicts.messages(batch)[0]
    notes = [] if message in (verdicts.CONVERGED, verdicts.NOT_SEARCHED) else [f"Status {status}: {message}."]
    derived: dict[str, str] = {}
    if status in (Status.converged, Status.boundary):
        with_intervals = tuple(name for name in errors if np.isfinite(errors[name]).any())
        derived, warnings = description(batch.model_of(0))._remarks(int(batch.sample.nobs[0]), with_intervals)
        notes += [f"Warning: {warning}" for warning in warnings]
        notes += ["Standard errors are sandwich (robust) estimates."] * bool(with_intervals)
    if not batch.problem.model._family._has_law:
        notes.append(
            "There is no predictive distribution: the log-likelihood is minus the summed one-step loss."
        )
    elif not batch.problem.model._family._is_normalized:
        notes.append("The family has no log_base, so the log-likelihood lacks its constant.")
    return derived, notes


def _fitted_rows(batch: Batch) -> dict[str, str]:
    """How many observations the estimates rest on, once that is not all of them."""
    count = batch.fitted_nobs.sum()
    is_all = count == batch.data.panel.nobs.sum() or not batch.problem.has_estimates
    return {} if is_all else {"Estimated from": f"{count:,}"}


def _facts(batch: Batch, criteria: dict[str, Any]) -> tuple[dict[str, str], dict[str, str]]:
    data = batch.data
    facts = {"Status": str(STATUSES[batch.estimates.status[0]]), "Observations": f"{data.panel.nobs[0]:,}"}
    facts |= _fitted_rows(batch)
    if data.ticks is not None and len(data.ticks):
        facts |= {"First": data.clock.show(data.ticks[0]), "Last": data.clock.show(data.ticks[-1])}
    return facts, {label: "-" if np.isnan(value) else f"{value:,.3f}" for label, value in criteria.items()}


def of_one(batch: Batch, errors: dict[str, np.ndarray], criteria: dict[str, Any]) -> Summary:
    derived, notes = _remarks(batch, errors)
    sections = [
        _two_columns(*_facts(batch, criteria)),
        *map(_table, _tables(batch, errors)),
        _two_columns(derived, {}),
    ]
    return _document(_title(batch, batch.data.names.series), sections, notes)


def html_of_one(batch: Batch, errors: dict[str, np.ndarray], criteria: dict[str, Any]) -> str:
    derived, notes = _remarks(batch, errors)
    facts, figures = _facts(batch, criteria)
    lines = ["; ".join(f"{k} {v}" for k, v in part.items()) for part in (facts | figures, derived)] + notes
    table = "".join(
        pd.DataFrame(rows, columns=header).to_html(index=False, border=0)
        for header, *rows in _tables(batch, errors)
    )
    title = html.escape(_title(batch, batch.data.names.series))
    return f"<p><b>{title}</b></p>{table}<p>{'<br>'.join(html.escape(line) for line in lines if line)}</p>"


def of_many(batch: Batch) -> Summary:
    counts = np.bincount(batch.estimates.status, minlength=len(STATUSES))
    facts = {"Series": f"{len(batch):,}", "Observations": f"{batch.data.panel.nobs.sum():,}"}
    facts |= _fitted_rows(batch)
    statuses = {str(status): f"{count:,}" for status, count in zip(STATUSES, counts, strict=True) if count}
    rows = [["Across series", "5%", "25%", "Median", "75%", "95%"]]
    for name, values in batch.values.items() if len(batch.valid) else ():
        for label, column in batch.as_columns(name, values[batch.valid]).items():
            column = column[np.isfinite(column)]
            spread = np.percentile(column, [5, 25, 50, 75, 95]) if len(column) else [np.nan] * 5
            rows.append([label, *map(_number, spread)])
    sections = [_two_columns(facts, statuses), _table(rows)]
    if batch.problem.selector is not None:
        tally = pd.Series(chosen(batch)).value_counts()
        sections.append(_table([["Best candidate", "Series"], *([k, f"{n:,}"] for k, n in tally.items())]))
    by_group = [list(own) for _, own in itertools.groupby(groups.rows(batch), lambda row: row[0])]
    for own in by_group[:_GROUPS_SHOWN]:
        cells = ([entry, *map(_number, figures)] for _, entry, *figures in own)
        sections.append(_table([[f"Group {own[0][0]}", "Mean", "Spread", "Std. error"], *cells]))
    return _document(
        _title(batch), sections, ["`groups` has the other groups."] * (len(by_group) > _GROUPS_SHOWN)
    )
