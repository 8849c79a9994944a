"""For the bootstrap: series simulated like a panel's, and estimates in the search's coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.parameters import Values, assign, replace
from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, block_of, collected, joined, slabs, slabs_of_length, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.covariance import base_of
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Problem
from jaxew._models import scan
from jaxew._models.model import Model
from jaxew._models.parametrisation import Base, Parametrisation
from jaxew._models.steps import State, Steps, along_time, select


@kernel
def _simulated(shared: tuple[Model, Any], values: Values, numbers: Array, block: Block) -> Array:
    model, seed = shared

    def one(values: Values, number: Array, row: Block) -> Array:
        bound, key = (
            assign(model, values),
            jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number),
        )

        def step(state: State, now: tuple[Array, Steps]) -> tuple[State, Array]:
            after, y = scan.draw(bound, state, jax.random.fold_in(key, now[0]), now[1].inputs)
            # A missing step is drawn too, but the filter that a refit runs never sees it.
            after = select(now[1].observed, after, bound.advance(state, now[1].inputs))
            return select(now[1].live, after, state), y

        steps = row.steps(bound)
        return lax.scan(step, bound.init(steps.first_inputs), (jnp.cumsum(steps.live), steps))[1]

    return jax.vmap(one)(values, numbers, block.by_series())


def simulated(model: Model, values: Values, panel: Panel, numbers: np.ndarray, seed: int) -> np.ndarray:
    """Rows like the panel's, with a draw in place of each observation. A series' number picks its noise."""
    drawn = np.empty_like(panel.y)

    def draw(slab: Slab) -> np.ndarray:
        rows = take((values, numbers), slab.members)
        return slab.map(_simulated, (model, np.int64(seed)), *rows, block_of(model, panel, slab))

    for slab, part in hardware.each(draw, slabs(panel, np.arange(len(panel)), model._breadth)):
        panel.put_padded(drawn, slab.members, part)
    return np.where(along_time(panel.observed, drawn), drawn, panel.y)


@kernel
def _encoded(own: Parametrisation, base: Base, values: Values) -> tuple[Values, Any]:
    z = jax.vmap(own.encode)(values, base.scales)
    return z, jax.vmap(own.box)(base.values, jax.vmap(own.encode)(base.values, base.scales))


@kernel
def _decoded(own: Parametrisation, base: Base, z: Array) -> Values:
    return jax.vmap(own.decode)(z, base)


def _by_row(function: Any, own: Parametrisation, *rows: Any) -> Any:
    members = np.arange(len(jax.tree.leaves(rows)[0]))

    def run(slab: Slab) -> Any:
        return slab.map(function, own, *take(rows, slab.members))

    return collected(hardware.each(run, slabs_of_length(members, 1, 64)), len(members))


class Chart(NamedTuple):
    """The coordinates around each series' estimates. Sample moments have them too."""

    own: Parametrisation
    base: Base

    @classmethod
    def of(cls, problem: Problem, panel: Panel, values: Values) -> "Chart":
        def base(slab: Slab) -> Base:
            return base_of(
                problem, slab, block_of(problem.model, panel, slab), take(values, slab.members), None
            )

        found = collected(hardware.each(base, slabs(panel, np.arange(len(panel)))), len(panel))
        own = replace(problem.parametrisation, searched=problem.estimated, moments=())
        z = _by_row(_encoded, own, found, values)[0]
        return cls(replace(own, shapes=tuple(z[name].shape[1:] for name in own.searched)), found)

    def encoded(self, members: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[row, coordinate] of values that belong to these series, and their least and greatest."""
        z, box = _by_row(_encoded, self.own, take(self.base, members), values)
        z, low, high = (
            joined(parts, 1) for parts in zip(*((z[n], *box[n][:2]) for n in self.own.searched), strict=True)
        )
        return np.clip(z, low, high), low, high

    def decoded(self, members: np.ndarray, z: np.ndarray) -> Values:
        return _by_row(_decoded, self.own, take(self.base, members), z)
