"""For families of positive values whose spread is a gap between two means, which rounding can close.

From an origin, one statistic is y's distance from it, and the other is what is left of a curve once its
tangent there is taken away. That is the same family, in other natural coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew import constraints
from jaxew._distributions.averages import average
from jaxew._distributions.base import as_float
from jaxew._distributions.builtin import ClosedForm
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, constant, replace
from jaxew._numerics.precision import exact_for
from jaxew.constraints import Constraint

# Data whose standard deviation is below this share of their mean get an origin.
_NARROW = 1e-4


def _is_absent(origin: Any) -> bool:
    return origin is None or (not isinstance(origin, jax.core.Tracer) and not np.any(origin))


def _either(origin: Any, plain: Callable[[Array], Any], about: Callable[[Array, Array], Any], x: Any) -> Any:
    if _is_absent(origin):
        return plain(as_float(x))
    return lax.cond(origin > 0, about, lambda x, _: plain(x), as_float(x), as_float(origin))


@dataclass(frozen=True, eq=False, repr=False)
class _Pairs(Constraint):
    """`plain` at an origin of 0, and otherwise the image of the plane under `there`."""

    origin: Any
    plain: Constraint
    there: Callable[[Array, Array], Array]
    back: Callable[[Array, Array], Array]
    event_ndim = 1

    def __repr__(self) -> str:
        return "a pair that the family can have, measured from its origin"

    def check(self, x: Any) -> Any:
        with exact_for(x):
            is_pair = jnp.isfinite(self.back(as_float(x), as_float(self.origin))).all(axis=-1)
            return jnp.where(self.origin > 0, is_pair & (x.shape[-1] == 2), self.plain.check(x))

    def forward(self, z: Array) -> Array:
        return _either(self.origin, self.plain.forward, self.there, z)

    def inverse(self, x: Array) -> Array:
        return _either(self.origin, self.plain.inverse, self.back, x)


class FromOrigin(ClosedForm, ExponentialFamily):
    origin: Param = constant(constraints.nonnegative, None, kw_only=True)
    support = constraints.positive
    _origin_field, _may_lack_origin = "origin", True

    def _either(self, plain: Callable[[Array], Any], about: Callable[[Array, Array], Any], x: Any) -> Any:
        """`plain(x)` without an origin, and `about(x, origin)` with one."""
        return _either(self.origin, plain, about, x)

    def _pairs(
        self, plain: Constraint, there: Callable[..., Array], back: Callable[..., Array]
    ) -> Constraint:
        return plain if _is_absent(self.origin) else _Pairs(self.origin, plain, there, back)

    def _with_origin(self, y: Array, observed: Array) -> Self:
        if self.origin is not None:
            return self
        mean = average(y, observed)
        square = average((y / mean - 1) ** 2, observed)
        return replace(self, origin=jnp.where((square > 0) & (square < _NARROW**2), mean, 0.0))
