"""What a fit of `Adjusted` finds besides its estimates: closed phases, and columns with no coefficient."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._models.adjusted.regression import COLLINEAR, FREE, IDLE, SEPARATING
from jaxew._models.adjusted.seasons import CLOSED, UNSEEN
from jaxew._models.steps import Inputs

_LISTED = 7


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

    def presets(self, y: Any, time: Any, members: Any, first_time: Any) -> Values:
        model, seasons, count = self.model, self.model._seasons, len(first_time)
        found = {"_first_time": _within_cycle(first_time, model.periods)}
        if model.season is not None:
            return found
        size, last_time = seasons.phase_slices[-1].stop, first_time.copy()
        np.maximum.at(last_time, members, time)
        seen, nonzero = np.zeros((2, count, size))
        for places in seasons.places(time):
            for counts, cells in (
                (seen, members * size + places),
                (nonzero, (members * size + places)[y != 0]),
            ):
                counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)
        return found | {"_phase_kinds": seasons.kinds(seen, nonzero, last_time - first_time + 1)}

    def phase_flags(self, members: Any, time: Any) -> tuple[Any, Any]:
        is_closed, is_unseen = np.zeros((2, *np.shape(time)), bool)
        if (kinds := self.model._phase_kinds) is not None:
            for places in self.model._seasons.places(time):
                own = kinds[places] if kinds.ndim == 1 else kinds[members, places]
                is_closed, is_unseen = is_closed | (own == CLOSED), is_unseen | (own == UNSEEN)
        return is_closed, is_unseen & ~is_closed

    def _note(self, labels: list[str], coef: Any, is_moved: Any, season: Any, is_closed: Any) -> str:
        names, seasons, parts = np.array(labels, object), self.model._seasons, []
        if len(idle := names[np.flatnonzero(coef == IDLE)]):
            parts.append(f"there is no coefficient for what never varies: {_listed(idle)}")
        if len(separating := names[np.flatnonzero(coef == SEPARATING)]):
            parts.append(f"there is no finite coefficient for what makes y certain: {_listed(separating)}")
        if len(bases := names[np.flatnonzero(coef == COLLINEAR)]):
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
        coef, origin, season, kinds = (
            np.zeros((count, 0)) if rows is None else np.broadcast_to(rows, (count, rows.shape[-1]))
            for rows in (model._coef_roles, model._x_origin, model._season_roles, model._phase_kinds)
        )
        parts = coef, abs(origin) > 0, season, kinds == CLOSED
        table = np.nan_to_num(np.c_[np.zeros(count), *parts]).astype(np.int8)
        _, examples, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return np.array([self._note(labels, *(p[i] for p in parts)) for i in examples], object)[which.ravel()]

    @property
    def has_collinear(self) -> Any:
        roles = self.model._coef_roles
        return roles is not None and roles.ndim > 1 and (roles == COLLINEAR).any(axis=1)

    def collinear(self, inputs: Inputs, labels: list[str]) -> list[list[str]]:
        model, seasons = self.model, self.model._seasons
        columns, roles, names = inputs.x, model._coef_roles, labels
        if model._season_roles is not None:
            columns, roles = np.c_[seasons.columns(inputs.time), columns], np.r_[model._season_roles, roles]
            names = [f"the season of {s.period:g}" for s in seasons.each for _ in s.labels] + labels
        columns = columns - columns.mean(axis=0)
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        free, bound = np.flatnonzero(roles == FREE), np.flatnonzero(roles == COLLINEAR)
        bound = bound[bound >= len(names) - len(labels)]
        weights = np.linalg.lstsq(columns[:, free], columns[:, bound], rcond=None)[0]
        return [
            [names[column], *dict.fromkeys(names[i] for i in free[abs(own) > 1e-4])]
            for column, own in zip(bound, weights.T, strict=True)
        ]
