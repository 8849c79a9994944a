"""The calendars of some series: their next times, the times absent between rows, and their seasons."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxew._tables import rules
from jaxew._tables.clock import Clock, Usual
from jaxew._tables.rules import DAY, DAYS, OPENING_HOURS, RULES, TICKS, YEAR, Rule

#: A series with fewer times than this takes its panel's usual calendar, if they agree with it.
MIN_TIMES = 6


def check_overflow(clock: Clock, is_past_the_end: Any) -> None:
    if np.any(is_past_the_end):
        raise ValueError(f"the forecast runs past the last time that {clock.dtype} can hold")


def add_steps(clock: Clock, ticks: np.ndarray, steps: Any, ahead: np.ndarray) -> np.ndarray:
    check_overflow(clock, ticks + steps * ahead[..., -1:].astype(float) >= 2.0**63)
    return ticks + steps * ahead


@dataclass(frozen=True)
class Calendars:
    """A calendar for each series. In the methods, `who` says which series each tick belongs to."""

    clock: Clock
    #: A position in `RULES`, and the step in that rule's periods. A step of 0 is unknown.
    rule: np.ndarray
    step: np.ndarray
    detail: np.ndarray
    #: For a rule of days: the local ticks since midnight.
    time_of_day: np.ndarray
    #: The latest tick that is on the calendar, from which it goes on.
    origin: np.ndarray
    #: Whether the times keep to the step, which is otherwise just their median gap.
    is_regular: np.ndarray
    #: The count of distinct recent times.
    count: np.ndarray
    #: The weeks that the details of `OPENING_HOURS` pick from.
    weeks: list[bytes] = field(default_factory=list)

    def _groups(self, who: np.ndarray) -> Iterator[tuple[int, Rule, np.ndarray]]:
        for index in np.flatnonzero(np.bincount(self.rule)).tolist():
            rule = rules.opening_hours(self.weeks) if index == OPENING_HOURS else RULES[index]
            yield index, rule, self.rule[who] == index

    def _numbers(self, index: int, rule: Rule, who: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        values = ticks if index >= TICKS else self.clock.local(ticks)
        if index <= DAYS:
            day = DAY * self.clock.per_second
            values = (values - self.time_of_day[who] + day // 2) // day
        elif index == OPENING_HOURS:
            values = values // self.clock.per_second
        return rule.number(values, self.detail[who])

    def numbers(self, who: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """Those of the rules' periods that hold the ticks."""
        result = np.zeros(len(who), np.int64)
        for index, rule, rows in self._groups(who):
            result[rows] = self._numbers(index, rule, who[rows], ticks[rows])
        return result

    def steps_between(self, who: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """To the nearest whole step, so that a row that is a day early or late leaves no gap."""
        periods, step = self.numbers(who, later) - self.numbers(who, earlier), np.maximum(self.step[who], 1)
        whole, rest = np.divmod(periods, step)
        return whole + (rest > step // 2)

    def after(self, who: np.ndarray, ticks: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """For each tick, the times that lie its row of `ahead` steps on. The steps must increase."""
        result, clock = np.empty(ahead.shape, np.int64), self.clock
        for index, rule, rows in self._groups(who):
            own = who[rows, None]
            numbers = self._numbers(index, rule, own, ticks[rows, None])
            values = rule.value(add_steps(clock, numbers, self.step[own], ahead[rows]), self.detail[own])
            if index < TICKS:
                size = clock.per_second * (DAY if index <= DAYS else 1)
                rest = self.time_of_day[own] * (index <= DAYS)
                values = clock.from_local(add_steps(clock, rest, size, values))
            result[rows] = values
        return result

    def following(self, last: np.ndarray, count: int) -> np.ndarray:
        """The `count` times that follow each series' last."""
        who = np.arange(len(last))
        # An hour that the clocks skip becomes the next, which may be open too. So spares are needed.
        spares = count + 61 if self.weeks and self.clock.zone is not None else 0
        ahead = self.steps_between(who, self.origin, last)[:, None] + np.arange(1, count + spares + 1)
        times = self.after(who, self.origin, ahead)
        if spares:
            is_repeat = np.diff(times, prepend=last[:, None]) <= 0
            times = np.take_along_axis(times, np.argsort(is_repeat, axis=1, kind="stable")[:, :count], axis=1)
        return times

    def kind(self, member: int) -> Usual:
        """What a series' calendar can share with others."""
        index, detail = int(self.rule[member]), int(self.detail[member])
        shared = self.weeks[detail] if index == OPENING_HOURS else detail * (RULES[index].detail is None)
        return bool(self.count[member] >= MIN_TIMES), index, int(self.step[member]), shared

    def sorts(self) -> tuple[np.ndarray, np.ndarray]:
        """An example of each `kind`, and which of them each series has."""
        is_shared = np.array([rule.detail is None for rule in RULES])[self.rule]
        table = np.c_[np.digitize(self.count, (2, MIN_TIMES)), self.rule, self.step, self.detail * is_shared]
        _, examples, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return examples, which.ravel()

    def tally(self, weights: np.ndarray) -> Counter[Usual]:
        """How many series show each kind, if each of these stands for `weights` of them."""
        examples, which = self.sorts()
        totals = zip(examples.tolist(), np.bincount(which, weights).astype(int).tolist(), strict=True)
        return Counter({self.kind(i): total for i, total in totals if self.count[i] > 1})

    def given(self, kind: Usual, members: np.ndarray, recent: np.ndarray) -> "Calendars":
        """With the calendar of some series, whose rows of `recent` ticks these are, replaced by one kind."""
        _, index, step, detail = kind
        found = replace(self, rule=self.rule.copy(), step=self.step.copy(), detail=self.detail.copy())
        if isinstance(detail, bytes):
            weeks = self.weeks if detail in self.weeks else [*self.weeks, detail]
            found, detail = replace(found, weeks=weeks), weeks.index(detail)
        found.rule[members], found.step[members], found.detail[members] = index, step, detail
        if (own_detail := RULES[index].detail) is not None:
            local = self.clock.local(recent) - self.time_of_day[members, None]
            found.detail[members] = own_detail((local // self.clock.per_second + DAY // 2) // DAY)
        return found


def modal_kind(tally: Counter[Usual]) -> Usual | None:
    """The commonest kind among the series that have enough times or, if none has, among all."""
    return max(sorted(tally), key=lambda kind: (kind[0], tally[kind]), default=None)


def seconds_in_step(clock: Clock, kind: Usual) -> float:
    """The usual length of a step, leaving out closed times, or 0 for plain integers."""
    _, index, step, detail = kind
    if isinstance(detail, bytes):
        slots = np.frombuffer(detail, np.int64)
        gaps, counts = np.unique(np.diff(slots, append=slots[0] + rules.WEEK), return_counts=True)
        return float(gaps[counts.argmax()])
    if index == TICKS:
        return step / clock.per_second if clock.kind == "dates" else 0
    per_year = RULES[index].per_year
    return DAY * step * (YEAR / per_year if per_year else 7 if index == rules.YEAR_WEEK else 1)


def natural_periods(clock: Clock, kind: Usual) -> tuple[float, ...]:
    """The steps in a day, a week and a year, where they make a season. Below a day, the year is left out."""
    _, index, step, detail = kind
    days, found = seconds_in_step(clock, kind) / DAY, tuple[float, ...]()
    if isinstance(detail, bytes):
        counts = np.bincount(np.frombuffer(detail, np.int64) // DAY)
        found = (int(counts.max()),) * (len(set(counts) - {0}) == 1) + (int(counts.sum()),)
    elif index == rules.WORKING_DAYS:
        found = (detail.bit_count(), detail.bit_count() * YEAR / 7)
    elif index == rules.YEAR_WEEK:
        found = ((YEAR / 7, 52, 53)[detail] / step,)
    elif RULES[index].per_year:
        found = (RULES[index].per_year / step,) * (RULES[index].per_year % step == 0)
    elif abs(days - 1) < 0.05:
        found = (7, YEAR)
    elif 0 < days < 1 and (DAY * clock.per_second) % step == 0:
        found = (DAY * clock.per_second // step, rules.WEEK * clock.per_second // step)
    elif days > 6 and abs(days - 7 * round(days / 7)) < 0.05:
        found = (YEAR / round(days),)
    elif days:  # months and quarters whose day varies
        found = tuple(count for count in (12, 4) if abs(count * days / YEAR - 1) < 0.06)
    return tuple(int(p) if p == int(p) else p for p in dict.fromkeys(found) if p > 1.5)
