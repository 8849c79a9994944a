"""Finding the method of a model that has made a series' log-likelihood NaN."""

from typing import Any

import jax
import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation.blocks import slabs, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._models.abilities import Diagnosed


@kernel
def _faults(model: Any, values: Values, block: Block) -> Any:
    def one(values: Values, row: Block) -> Any:
        bound = assign(model, values)
        return bound._faults(row.steps(bound))

    return jax.vmap(one)(values, block)


def find(problem: Problem, panel: Panel, estimates: Estimates) -> dict[int, str]:
    """A message by the series' position."""
    model, found = problem.model, {}
    if not isinstance(model, Diagnosed):
        return {}
    failed = (estimates.status == CODE[Status.not_converged]) & ~np.isfinite(estimates.log_likelihood)
    with float64():
        for slab in slabs(panel, np.flatnonzero(failed)):
            values = take(estimates.values, slab.members)
            faults = slab.map(_faults, model, values, panel.block(slab.members, slab.length))
            for i, member in enumerate(slab.members.tolist()):
                if message := assign(model, take(values, i))._fault_message(take(faults, i)):
                    found[member] = message
    return found
