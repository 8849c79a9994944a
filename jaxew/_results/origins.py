"""Where forecasts start: at a series' last observation, so that missing steps after it add their spread."""

from typing import NamedTuple

import jax
import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._estimation import estimator
from jaxew._estimation.blocks import take
from jaxew._models.abilities import OwnGapRule
from jaxew._models.steps import Inputs, State
from jaxew._results.batch import Batch


class Origin(NamedTuple):
    """Each series' parameters and state, and its inputs with a row for each step that follows."""

    values: Values
    state: State
    inputs: Inputs


class Group(NamedTuple):
    """Series whose forecasts pass through as many missing steps."""

    members: np.ndarray
    gap: int
    origin: Origin


def _gaps(batch: Batch) -> np.ndarray:
    panel = batch.data.panel
    if isinstance(batch.problem.model, OwnGapRule):
        return 0 * panel.lengths
    gaps = np.where(panel.nobs > 0, panel.trailing_gaps, 0)
    if panel.inputs.n is not None and gaps.any():  # nothing is unknown about a step with no exposure
        tails = panel.take(np.arange(len(panel)), panel.lengths - gaps)
        gaps *= tails.reduce(np.logical_or, tails.inputs.n > 0, False)
    return gaps


def groups(batch: Batch, future: Inputs) -> list[Group]:
    """`future` is [series, step]."""
    panel, gaps = batch.data.panel, _gaps(batch)
    now = Origin(batch.estimates.values, batch.estimates.state, future)
    if not gaps.any():
        return [Group(np.arange(len(batch)), 0, now)]
    ended = np.flatnonzero(gaps)
    seen = panel.take(ended, 0, (panel.lengths - gaps)[ended])
    states = estimator.last_states(batch.problem.model, take(now.values, ended), seen)

    def group(gap: int) -> Group:
        members = np.flatnonzero(gaps == gap)
        if not gap:
            return Group(members, 0, take(now, members))
        rows = panel.offsets[members + 1, None] - gap + np.arange(gap)
        inputs = jax.tree.map(
            lambda past, ahead: np.concatenate([past[rows], ahead[members]], axis=1), panel.inputs, future
        )
        state = take(states, np.searchsorted(ended, members))
        return Group(members, gap, Origin(take(now.values, members), state, inputs))

    return [group(gap) for gap in np.unique(gaps).tolist()]
