"""What `check_family` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

NORMALISED = "The density integrates to 1"


class NotChecked(Exception):
    """Raised with the reason why a check cannot be made."""


def show(value: Any) -> str:
    """A number or an array, to a few digits on one line."""
    numbers = [f"{number:.5g}" for number in np.ravel(value)]
    return numbers[0] if len(numbers) == 1 else f"[{', '.join(numbers)}]"


class Finding(NamedTuple):
    claim: str
    problem: str | None = None
    #: Why the claim was not checked.
    skipped: str | None = None

    @classmethod
    def of(cls, claim: str, check: Callable[[], str | None]) -> "Finding":
        try:
            return cls(claim, check())
        except NotChecked as reason:
            return cls(claim, skipped=str(reason))
        except Exception as error:  # the author's own code may raise anything, and that is a finding too
            first_line = str(error).partition("\n")[0]
            return cls(claim, f'checking "{claim}" raised {type(error).__name__}: {first_line}')

    def __str__(self) -> str:
        if self.problem:
            return f"  WRONG    {self.problem}"
        return f"  skipped  {self.claim}: {self.skipped}" if self.skipped else f"  ok       {self.claim}"


@dataclass(frozen=True, repr=False)
class Report:
    """Prints as a line for each check."""

    _name: str
    #: What was chosen because the distribution left it open.
    _setting: dict[str, str]
    _findings: list[Finding]

    @property
    def ok(self) -> bool:
        """Whether no check found anything wrong."""
        return not any(finding.problem for finding in self._findings)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = sum(bool(finding.problem) for finding in self._findings)
        verdict = f"{count} problem{'s' * (count > 1)}" if count else "no problem found"
        if not count and any(finding.claim == NORMALISED and finding.skipped for finding in self._findings):
            verdict = "the normalisation was not checked, and the rest passed"
        setting = ", ".join(f"{name} = {value}" for name, value in self._setting.items())
        heading = f"{self._name}{f' (tried with {setting})' if setting else ''}: {verdict}"
        return "\n".join([heading, *map(str, self._findings)])
