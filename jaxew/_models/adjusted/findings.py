"""What a fit of `Adjusted` finds besides its estimates: closed phases, and columns with no coefficient."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._models.adjusted import closures, in_groups
from jaxew._models.adjusted.regression import COLLINEAR, FREE, IDLE, WAITING
from jaxew._models.adjusted.seasons import CLOSED
from jaxew._models.steps import Inputs

_LISTED = 7
# Sandwich errors are biased down for a coefficient that rests on fewer rows than this.
_FEW = 5
# The count of rows is an effective one, and need not be whole.
_RARE_BELOW = _FEW - 0.3


def _listed(labels: Any) -> str:
    rest = len(labels) - _LISTED
    return ", ".join(map(str, labels[:_LISTED])) + f" and {rest:,} more" * (rest > 0)


def _within_cycle(time: np.ndarray, periods: tuple[float, ...]) -> np.ndarray:
    """Less the whole cycles of all the seasons, so that float32 can hold it."""
    fractions = [Fraction(period).limit_denominator(1000) for period in periods]
    is_cyclic = all(math.isclose(a, b, rel_tol=1e-15) for a, b in zip(fractions, periods, strict=True))
    return time % float(math.lcm(*(one.numerator for one in fractions))) if is_cyclic else time


@dataclass(frozen=True)
class EffectFindings:
    """See `abilities.Findings`."""

    model: Any

    @property
    def start_time(self) -> Any:
        return 0.0 if self.model._first_time is None else self.model._first_time

    def presets(self, y: Any, inputs: Inputs, members: Any, count: int, first_time: Any) -> Values:
        rows, found, span = closures.Rows(y, np.ones(len(y), bool), inputs, members, count), {}, None
        if first_time is not None:
            found, last_time = (
                {"_first_time": _within_cycle(first_time, self.model.periods)},
                first_time.copy(),
            )
            np.maximum.at(last_time, members, inputs.time)
            span = last_time - first_time + 1
        return found | closures.survey(self.model, rows, span, self.model._phase_kinds)

    def tally(self, y: Any, inputs: Inputs, members: Any, groups: Any, count: int) -> Values:
        return in_groups.tally(
            self.model, closures.Rows(y, np.ones(len(y), bool), inputs, members, len(groups)), groups, count
        )

    def of_groups(self, sums: Values, learnt: tuple[str, ...]) -> Values:
        return in_groups.presets(self.model, sums, learnt)

    def closures(self, members: Any, inputs: Inputs) -> tuple[Any, Any]:
        known = {name: getattr(self.model, name) for name in ("_phase_kinds", "_closing_x")}
        return closures.flags(known, self.model._seasons, members, inputs)

    @property
    def is_waiting(self) -> Any:
        roles = (self.model._coef_roles, self.model._season_roles)
        return np.any([(own == WAITING).any(axis=-1) for own in roles if own is not None], axis=0)

    def _note(self, labels: list[str], *found: Any) -> str:
        coef, is_moved, closes, is_rare, season, is_closed, is_sparse = found
        names, seasons, parts = np.array(labels, object), self.model._seasons, []
        if WAITING in (*coef, *season):
            parts.append("the series is too short or too even for effects, so they are left out")
        if is_sparse.any():
            parts.append("the counts are too sparse for finite effects, so these are drawn toward 0")
        if len(closing := names[np.flatnonzero(closes)]):
            parts.append(f"y is always 0 at one value of {_listed(closing)}, and is forecast so")
        if len(idle := names[np.setdiff1d(np.flatnonzero(coef == IDLE), np.flatnonzero(closes))]):
            parts.append(f"there is no coefficient for what never varies: {_listed(idle)}")
        if len(rare := names[np.flatnonzero(is_rare & (coef == FREE))]):
            parts.append(
                f"standard errors are too small for what rests on under {_FEW} rows: {_listed(rare)}"
            )
        if len(twins := names[np.flatnonzero(is_rare & (coef == COLLINEAR))]):
            parts.append(
                f"there is no coefficient for what is too rare to tell from others: {_listed(twins)}"
            )
        if len(bases := names[np.flatnonzero(~is_rare.astype(bool) & (coef == COLLINEAR))]):
            parts.append(f"the base category does not occur, so {_listed(bases)} stands for it")
        if len(moved := names[np.flatnonzero(is_moved)]):
            parts.append(f"what lies far from 0 is measured from its mean: {_listed(moved)}")
        for one, columns, phases in zip(
            seasons.each, seasons.column_slices, seasons.phase_slices, strict=True
        ):
            if len(closed := np.flatnonzero(is_closed[phases])):
                parts.append(f"season {one.period:g} is always 0 in phase {_listed(closed)}")
            if one.harmonics and len(season) and (season[columns] == IDLE).all():
                parts.append(f"season {one.period:g} is left out, as it is longer than the series")
        return "".join(f"; {part}" for part in parts)

    def notes(self, labels: list[str], count: int) -> Any:
        model = self.model
        every = model._coef_roles, model._x_origin, model._closing_x, model._coef_rows, model._season_roles
        sparse = None if model._is_sparse is None else np.reshape(model._is_sparse, (-1, 1))
        coef, origin, closing, rows, season, kinds, sparse = (
            np.zeros((count, 0)) if own is None else np.broadcast_to(own, (count, own.shape[-1]))
            for own in (*every, model._phase_kinds, sparse)
        )
        parts = (
            coef,
            abs(origin) > 0,
            closing >= 0,
            rows < _RARE_BELOW if rows.size else coef < 0,
            season,
            kinds == CLOSED,
            sparse > 0,
        )
        table = np.nan_to_num(np.c_[np.zeros(count), *parts]).astype(np.int8)
        _, examples, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return np.array([self._note(labels, *(p[i] for p in parts)) for i in examples], object)[which.ravel()]

    @property
    def _is_rare(self) -> Any:
        """By column of x. Two such flags may well coincide by chance, which is no mistake."""
        return np.False_ if self.model._coef_rows is None else self.model._coef_rows < _RARE_BELOW

    @property
    def has_collinear(self) -> Any:
        roles = self.model._coef_roles
        return roles is not None and roles.ndim > 1 and ((roles == COLLINEAR) & ~self._is_rare).any(axis=1)

    def collinear(self, inputs: Inputs, labels: list[str]) -> list[list[str]]:
        model, seasons = self.model, self.model._seasons
        columns, roles, names = inputs.x, model._coef_roles, labels
        if model._season_roles is not None:
            columns, roles = np.c_[seasons.columns(inputs.time), columns], np.r_[model._season_roles, roles]
            names = [f"the season of {s.period:g}" for s in seasons.each for _ in s.labels] + labels
        columns = columns - columns.mean(axis=0)
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        free, bound = np.flatnonzero(roles == FREE), np.flatnonzero(roles == COLLINEAR)
        is_wrong = np.r_[
            np.zeros(len(names) - len(labels), bool), ~np.broadcast_to(self._is_rare, len(labels))
        ]
        bound = bound[is_wrong[bound]]
        weights = np.linalg.lstsq(columns[:, free], columns[:, bound], rcond=None)[0]
        return [
            [names[column], *dict.fromkeys(names[i] for i in free[abs(own) > 1e-4])]
            for column, own in zip(bound, weights.T, strict=True)
        ]
