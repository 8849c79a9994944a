"""From a series' starts to its estimates and status. It is written once, in NumPy or JAX as the driver is."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxew._distributions.parameters import Values, assign, unset
from jaxew._estimation import evolution, scoring
from jaxew._estimation.compiling import kernel
from jaxew._estimation.drivers import Driver
from jaxew._estimation.evolution import Evolution
from jaxew._estimation.optimiser import Optimum
from jaxew._estimation.panel import Block
from jaxew._estimation.starts import Starts
from jaxew._estimation.status import CODE, Status
from jaxew._models.abilities import AffineRecursion, StaticEffects, TwoStep, is_multimodal
from jaxew._models.coordinates import Box
from jaxew._models.steps import select
from jaxew._numerics.sets import namespace

# Another start is searched too if its log-likelihood is already this close to the first maximum's.
# A fragile fit must beat the static one by as much.
_CLOSE = 6.0
# In an affine recursion, a start is dropped if this many times its predicted gain would not make it best.
# Other filters can be nearly explosive at a start, and there the information understates the gain.
_GAIN_FACTOR = np.float64(20.0)
# With static effects each search is costly, and on daily sales more starts than this gain nothing.
_RIVALS_WITH_EFFECTS = 2
# Maxima this close in value are a tie.
_TIE = 1e-6
# The populations of a global search, and of one that only finishes a local one.
_GLOBAL_SIZE, _LOCAL_SIZE = 128, 32
#: For a search that has not converged. Its long memory makes it a quasi-Newton method.
PATIENT = scoring.Scoring(tolerance=1e-7, last_step=1e-2, memory=20, fade=0.3, max_rounds=250, rounding=1e-13)


class Found(NamedTuple):
    values: Values
    status: Any
    #: For each estimated parameter: −1 at the low end of its range, 1 at the high end, and otherwise 0.
    edges: dict[str, Any]
    #: Whether the fitted distribution has no spread.
    collapsed: Any


@kernel
def _moments(model: Any, values: Values, data: Block) -> Values:
    def one(values: Values, row: Block) -> Values:
        bound = assign(model, values)
        return bound._moments(row.steps(bound))

    return jax.vmap(one)(values, data.by_series())


def _for_each_start(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda a: namespace(a).broadcast_to(a[:, None], (len(a), count, *a.shape[1:])), tree)


def _chosen(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[np.arange(len(a)), index], tree)


@dataclass(frozen=True)
class Search:
    driver: Driver
    #: [series, start, coordinate]
    starts: Any
    box: Box

    @property
    def _dynamic(self) -> np.ndarray:
        """The coordinates that make the model move."""
        parametrisation = self.driver.objective.parametrisation
        return np.isin(parametrisation.owners, parametrisation.dynamics)

    @property
    def _has_static(self) -> bool:
        """Whether the first start is the static fit."""
        parametrisation = self.driver.objective.parametrisation
        return bool(parametrisation.dynamics) and not parametrisation.is_pooled

    def from_point(self, z: Any, box: Box, active: Any, optimiser: scoring.Scoring | None = None) -> Optimum:
        start = scoring.Start(z, box, Optimum.unseen(z))
        return self.driver.maximise(optimiser or self.driver.objective.optimiser, start, active)

    def _best_start(self, values: Any) -> Any:
        skipped = int(self._has_static and values.shape[1] > 1)
        return skipped + values[:, skipped:].argmax(axis=1)

    def _promising(self, values: Any, first: Any, best: Optimum) -> Any:
        """The other starts that may lead to a higher maximum. Without a static fit to go by, any may."""
        xp, box, limit = namespace(values), self.box, self.driver.objective.rivals
        if isinstance(self.driver.objective.model, StaticEffects):
            limit = _RIVALS_WITH_EFFECTS
        top = xp.where(best.converged & self._has_static, best.value, -np.inf)[:, None] - _CLOSE
        on_bound = ((best.z <= box.low) ^ (best.z >= box.high)).any(axis=1, keepdims=True)
        # The starts were made before the shared values were known, so their order says little.
        is_shared = bool(self.driver.objective.parametrisation.shared)
        worth = (values > top) | (values[:, :1] > top) | on_bound | is_shared
        worth |= (np.arange(values.shape[1]) == 0) & self._is_fragile(best)[:, None]
        worth &= xp.isfinite(values) & (np.arange(values.shape[1]) != first[:, None])
        if limit is None or is_shared:
            return worth
        ranks = xp.argsort(xp.argsort(xp.where(worth, -values, np.inf)[:, 1:], axis=1, stable=True), axis=1)
        return worth & xp.concatenate([values[:, :1] > top, ranks < limit], axis=1)

    def _with_rivals(self, best: Optimum, values: Any, worth: Any) -> Optimum:
        xp, count = namespace(worth), worth.shape[1]
        is_static = (np.arange(count) == 0) & self._has_static
        box, known = _for_each_start((self.box, best), count)
        # The static fit is held static, so that what it leaves unidentified is not left to chance.
        box = box.holding(is_static[:, None] & self._dynamic, self.starts)
        start = scoring.Start(self.starts, box, known._replace(converged=known.converged & ~is_static))
        optimiser = self.driver.objective.first_optimiser
        if isinstance(self.driver.objective.model, AffineRecursion):
            optimiser = replace(optimiser, gain_factor=_GAIN_FACTOR)
        rivals = self.driver.maximise(optimiser, start, worth)
        heights = xp.where(worth & ~is_static, rivals.value + 2 * _TIE * rivals.converged, -np.inf)
        # Of those that reach the top, the best start has had the shortest way, and so the least rounding.
        top = xp.where(heights >= heights.max(axis=1, keepdims=True) - _TIE, values, -np.inf).argmax(axis=1)
        for index, static in [(top, False)] + [(0 * top, True)] * self._has_static:
            rival, ran = _chosen((rivals, worth & (is_static == static)), index)
            # A tie goes to the static fit, and to a search that has converged over one that has not.
            favoured = rival.converged & (static | ~best.converged)
            margin = xp.where(self._is_fragile(best), _CLOSE, _TIE) if static else _TIE
            best = select(ran & (rival.value - best.value > xp.where(favoured, -margin, _TIE)), rival, best)
        return best

    def _is_fragile(self, best: Optimum) -> Any:
        parametrisation, none = self.driver.objective.parametrisation, np.zeros(len(best.z), bool)
        if parametrisation.is_fragile is None:
            return none
        return none | parametrisation.is_fragile(self.driver.evaluated(best.z).values)

    def highest(
        self, active: Any, static: Any = False, held: Any = False, *, thorough: bool = True
    ) -> Optimum:
        """The highest maximum that the starts lead to. A `static` series has the first start alone.

        It keeps that start's `held` coordinates. Unless it is `thorough`, only the best start is searched.
        """
        xp, driver, z = namespace(active), self.driver, self.starts[:, 0]
        values = driver.values_at(self.starts, active)
        first = xp.where(static, 0, self._best_start(values))
        optimiser = driver.objective.first_optimiser if thorough else driver.objective.rough_optimiser
        best = self.from_point(
            _chosen(self.starts, first), self.box.holding(held, z), active | static, optimiser
        )
        if thorough and values.shape[1] > 1:
            worth = self._promising(values, first, best) & active[:, None]
            best = self._with_rivals(best, values, worth) if driver.any(worth) else best
        return best

    def finished(self, best: Optimum, active: Any) -> Optimum:
        """Go on where scoring has not converged: without derivatives at a kink, and else for longer."""
        xp, driver = namespace(active), self.driver
        active = active & ~best.converged & xp.isfinite(best.value + best.information.sum(axis=(1, 2)))
        if not driver.any(active):
            return best
        if not driver.objective.has_kinks:
            few = replace(self, driver=driver.narrowed())
            return select(active, few.from_point(best.z, self.box, active, PATIENT), best)
        start = evolution.Start(evolution.around(best, self.box, _LOCAL_SIZE), self.box, 0 * best.value + 100)
        return select(
            active, driver.maximise(Evolution.of(_LOCAL_SIZE, best.z.shape[1], 0.2), start, active), best
        )

    def explored(self, active: Any) -> Optimum:
        """The best point of a global search. Nothing can show that it is the highest there is."""
        xp, static = namespace(active), self.driver.values_at(self.starts[:, :1], active)[:, 0]
        # A loss has the data's units.
        unit = xp.where(static != 0, xp.abs(static), 1.0) / 100
        start = evolution.Start(evolution.spanning(self.starts, self.box, _GLOBAL_SIZE), self.box, unit)
        best = self.driver.maximise(Evolution.of(_GLOBAL_SIZE, self.starts.shape[2], 0.5), start, active)
        z = select(best.value > static + _TIE * unit, best.z, self.starts[:, 0])
        return best._replace(z=z, converged=xp.isfinite(best.value))

    def optimum(self, starts: Starts, *, thorough: bool = True) -> tuple[Optimum, Any]:
        """Each series' maximum, and whether it was searched at all."""
        objective, active = self.driver.objective, starts.status == CODE[Status.converged]
        if is_multimodal(objective.model):
            return self.explored(active), active
        # Where the first start is a static fit, it is exact but for the distribution's parameters.
        wanted = objective.parametrisation.frees_distribution if self._has_static else starts.is_constant
        static = ~active & starts.in_range & wanted
        # A constant series starts at its exact level, where the scores are only rounding.
        owners, model = objective.parametrisation.owners, objective.model
        is_level = model.support.discrete & ~np.isin(owners, unset(model._family))
        held = self._dynamic | ((self.box.linear | is_level) & starts.is_constant[:, None] & self._has_static)
        best = self.highest(active, static, held & static[:, None], thorough=thorough)
        if objective.first_optimiser is not objective.optimiser and self.driver.any(static):
            box = self.box.holding(held, self.starts[:, 0])
            best = select(static, self.from_point(best.z, box, static), best)
        return self.finished(best, active) if thorough else best, active | static

    def sides(self, best: Optimum) -> tuple[Any, Any]:
        """By coordinate: −1 on its lower bound, 1 on its upper, or 0; and whether it has gone very far."""
        xp, gone = namespace(best.z), best.z - self.starts[:, 0]
        sides = 1.0 * (best.z >= self.box.high) - (best.z <= self.box.low)
        # A logarithmic coordinate that is far out and still moving has its supremum at infinity.
        far = ~self.box.linear & (xp.abs(gone) > 10)
        return xp.where(far & (best.step * xp.sign(gone) > 0.05), xp.sign(gone), sides), far

    def found(self, starts: Starts, best: Optimum, searched: Any) -> Found:
        driver, (sides, far), first = self.driver, self.sides(best), self.starts[:, 0]
        xp, parametrisation = namespace(best.z), driver.objective.parametrisation
        base, owners = starts.base.values, parametrisation.owners
        active = starts.status == CODE[Status.converged]
        static, moved = searched & ~active, searched & xp.isfinite(best.value)
        _, values, at_bound = driver.evaluated(select(moved, best.z, first))
        values, edges = select(moved, values, base), {name: -1.0 * own for name, own in at_bound.items()}
        for name in parametrisation.searched:
            own = sides[:, owners == name]
            edges[name] = _chosen(own, xp.abs(own).argmax(axis=1))
            # Coordinates round. Where a static fit has not moved a parameter, its value is to be exact.
            is_still = static & (best.z == first)[:, owners == name].all(axis=1)
            values[name] = select(is_still, base[name], values[name])
        if (
            parametrisation.frees_distribution
            and isinstance(parametrisation.model, TwoStep)
            and driver.any(static)
        ):
            exact = driver.map(_moments, parametrisation.model, values)
            values |= {name: select(static, exact[name], values[name]) for name in exact if name in values}
        on_bound = xp.stack([*edges.values()]).any(axis=0)
        status = xp.where(on_bound, CODE[Status.boundary], CODE[Status.converged])
        is_exact = xp.stack([xp.zeros_like(active), *at_bound.values()]).any(axis=0)
        status = xp.where(best.converged | is_exact, status, CODE[Status.not_converged])
        # A static parameter that runs off is shrinking the distribution to a point.
        collapsed = xp.where(static, far.any(axis=1), ~starts.in_range)
        edges = {name: xp.where(active, own, 0) for name, own in edges.items()}
        return Found(values, xp.where(active, status, starts.status), edges, collapsed)
