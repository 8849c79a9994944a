"""What the series of a group have in common: what was asked for, and what has been learnt."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._models.parametrisation import Prior


class Learnt(NamedTuple):
    """Arrays with a row for each group."""

    prior: Prior
    #: For each shared parameter: −1 at the low end of its range, 1 at the high end, and otherwise 0.
    edges: Values
    converged: np.ndarray
    has_data: np.ndarray
    #: That of the shared coordinates, with 0 for the others.
    covariance: np.ndarray
    #: What all its series take as known, and a selector's table of candidates.
    presets: Values
    candidates: Any = None


@dataclass(frozen=True)
class Pooling:
    shared: tuple[str, ...]
    is_pooled: bool
    #: The column of groups; or, from a mapping, the groups of ids that have yet to come.
    column: Any = None
    expected: dict[Any, Any] | None = None
    #: The groups that have been learnt.
    labels: tuple[Any, ...] = ()
    learnt: Any = field(default=None, repr=False)

    def with_groups(self, labels: list[Any], learnt: Learnt) -> Self:
        if self.learnt is not None:
            learnt = jax.tree.map(lambda *rows: np.concatenate(rows), self.learnt, learnt)
        return replace(self, labels=(*self.labels, *labels), learnt=learnt)

    @property
    def known(self) -> tuple[Any, ...]:
        """The groups that had valid series. Another is learnt again, and its last row then counts."""
        return () if self.learnt is None else tuple(itertools.compress(self.labels, self.learnt.has_data))
