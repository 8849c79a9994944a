"""The thirty forms, by name and as numbers. As numbers they are data, so one program serves them all."""

from typing import Any, NamedTuple

import numpy as np

_KINDS = "NAM"
_NONE, _MULTIPLICATIVE = 0, 2
_TRENDS = ("N", "A", "Ad", "M", "Md")

FORMS = tuple(error + trend + season for season in _KINDS for error in "AM" for trend in _TRENDS)
#: The others can have an infinite forecast variance, or grow without limit.
STABLE_FORMS = tuple(form for form in FORMS if form[1] != "M" and (form[0], form[-1]) != ("A", "M"))


class Switches(NamedTuple):
    """What a form has. Each is one flag, or a flag for each series."""

    relative_error: Any
    has_trend: Any
    growth: Any
    damped: Any
    has_season: Any
    seasonal_factor: Any

    @classmethod
    def of(cls, code: Any) -> "Switches":
        """From codes whose last axis is that of `code_of`."""
        error, trend, damped, season = (code[..., i] for i in range(4))
        return cls(
            error == _MULTIPLICATIVE,
            trend > _NONE,
            trend == _MULTIPLICATIVE,
            damped > 0,
            season > _NONE,
            season == _MULTIPLICATIVE,
        )

    @property
    def multiplies(self) -> Any:
        return self.relative_error | self.growth | self.seasonal_factor

    @property
    def idle(self) -> dict[str, Any]:
        """Whether the form has no use for each parameter that not all forms have."""
        return {
            "beta": ~self.has_trend,
            "gamma": ~self.has_season,
            "phi": ~self.damped,
            "trend0": ~self.has_trend,
            "season0": ~self.has_season,
        }


def code_of(form: str) -> np.ndarray:
    """The kinds of error and trend, whether that is damped, and the kind of season."""
    return np.array(
        [_KINDS.index(form[0]), _KINDS.index(form[1]), "d" in form, _KINDS.index(form[-1])], float
    )


def names_of(codes: np.ndarray) -> np.ndarray:
    """The form of each code, or "" for the NaN of a series that was not fitted."""
    names = np.full(codes.shape[:-1], "", object)
    for form in FORMS:
        names[(codes == code_of(form)).all(axis=-1)] = form
    return names


def title_of(form: Any) -> str:
    return f"ETS({form[0]},{form[1:-1]},{form[-1]})" if form and isinstance(form, str) else "ETS"
