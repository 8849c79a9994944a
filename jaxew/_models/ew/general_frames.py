"""`EW` where ψ changes with x (Theorem 1 and Algorithm 2).

Sums can then no longer stand for the past. Each step maximises Σ_j [θ_j·statistic_j − weight_j·ψ_j(θ_j)] over
a window of rows, where θ_j is what theta gives at x_j. That is Definition 2 for any link.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.base import as_float, units
from jaxew._distributions.frames import Regression
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Values, note, replace
from jaxew._models import static_fit, windows
from jaxew._models.abilities import DirectPaths, RowWindow
from jaxew._models.ew.base import Shares, Weighted
from jaxew._models.steps import Inputs, Steps, along_time, discounted, select
from jaxew._numerics import convex
from jaxew._objectives.solving import with_smooth

# Weights below e to the minus this are lost in float64's rounding.
_DEPTH = 36
# A search for lam starts with no more rows than this, and is run again if its answer needs more.
_FIRST_WINDOW = 1536


class Rows(NamedTuple):
    """Steps, oldest first. The first two are blends of the anchor and the data, and are discounted."""

    statistic: Array
    weight: Array
    x: Array


class Frames(NamedTuple):
    #: The last maximiser that was found.
    theta: Array
    #: As flags of 0 or 1: whether it is this step's, is the only one, and determines the step's distribution.
    found: Array
    unique: Array
    known: Array
    #: How many predictions have had no unique answer.
    unsolved: Array | None = None
    rows: Rows | None = None


def _weighted(rows: Rows, weights: Any) -> Rows:
    weights = jnp.asarray(weights)
    return Rows(rows.statistic * along_time(weights, rows.statistic), rows.weight * weights, rows.x)


def _through_predictors(task: convex.Task, total: Callable[[Array], Array], x: Array) -> convex.Task:
    """The task for `total(x @ point)`, a sum with a term for each row, whose derivatives are products."""
    columns = x.T

    def expand(point: Array) -> tuple[Array, Array, Array]:
        at = point @ columns
        (value, slopes), (_, curvatures) = jax.jvp(jax.value_and_grad(total), (at,), (jnp.ones_like(at),))
        return value, columns @ slopes, (columns * curvatures) @ x

    return task._replace(smooth=lambda point: total(x @ point), expand=expand)


class _Coefficients(Shares):
    def is_fragile(self, values: Values) -> Any:
        """A memory of fewer rows than coefficients fits them exactly, and the likelihood is nearly flat."""
        if not {"alpha", "lam"} <= set(self.searched):
            return False
        count = np.size(self.model.center) if "center" not in values else values["center"][0].size
        return (1 - values["lam"]) * count > 1


class GeneralFrames(Weighted, RowWindow, DirectPaths):
    _window: int = note(_FIRST_WINDOW)  # type: ignore[misc]
    _least_dt = 1.0

    @property
    def _parametrisation(self) -> Shares:
        return _Coefficients(self)

    @property
    def _idle_lam(self) -> float:
        """One that remembers enough rows to tell the coefficients apart."""
        return 1 - 0.5 / np.size(self.center)

    def _center(self, u: Inputs) -> Array:
        center = as_float(self.center if u.anchor is None else u.anchor)
        return jnp.atleast_1d(center) if isinstance(self.dist, Regression) else center

    def _anchor_row(self, u: Inputs, share: Any) -> Rows:
        family, theta = self.dist._at(self._center(u), u.x)
        return Rows(share * units(u.n) * family.mu(theta), share * units(u.n), u.x)

    def _data_row(self, y: Array, u: Inputs) -> tuple[Array, Array]:
        return self.alpha * self.dist._at(self._center(u), u.x)[0].h(y), self.alpha * units(u.n)

    def _endless_past(self) -> Any:
        """The weight of a past at the centre, relative to the first step's n."""
        return 1 / jnp.maximum(1 - self.lam, 1e-15) if self.start == "steady" else 0.0

    def _maximized(self, rows: Rows, start: Array, is_pinned: Array) -> Frames:
        """`is_pinned`: the step's own row has weight, so every maximiser gives it one distribution."""
        dist, total = self.dist, rows.weight.sum()

        def loss(at: tuple[Any, Array], row: Rows) -> Array:
            family, theta = at
            return row.weight * family.psi(theta) - jnp.sum(theta * row.statistic)

        def smooth(point: Array) -> Array:
            return jax.vmap(lambda row: loss(dist._at(point.reshape(start.shape), row.x), row))(rows).sum()

        task = convex.Task(smooth, unit=lax.stop_gradient(jnp.where(total > 0, total, 1.0)), is_convex=False)
        if isinstance(dist, Regression):
            each = jax.vmap(lambda a, row: loss((dist.dist, dist.dist.link(dist.intercept + a)), row))
            task = _through_predictors(task, lambda predictors: each(predictors, rows).sum(), rows.x)
        if self.prior is not None:
            task = with_smooth(task, lambda point: -jnp.sum(self.prior(point.reshape(start.shape))))
        point, found, is_definite = convex.minimize(task, start.ravel())
        unique = found & is_definite
        known = unique | (self.alpha < 1) | (found & (is_pinned | (total == 0)))
        return Frames(point.reshape(start.shape), as_float(found), as_float(unique), as_float(known))

    def init(self, u: Inputs) -> Frames:
        zero, past = jnp.zeros(()), self._anchor_row(u, self._endless_past())
        empty = past._replace(statistic=0 * past.statistic, weight=zero)
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (self._window, *a.shape)), empty)
        return Frames(self._center(u), zero, zero, zero, zero, windows.pushed(rows, past))

    def advance(self, state: Any, u: Inputs) -> Frames:
        share = (1 - self.alpha) * (1.0 if u.dt is None else self._anchor_gain(u.dt))
        rows = windows.pushed(_weighted(state.rows, discounted(self.lam, u.dt)), self._anchor_row(u, share))
        solved = self._maximized(rows, state.theta, jnp.array(False))
        return solved._replace(unsolved=state.unsolved + 1 - solved.unique, rows=rows)

    def absorb(self, state: Any, y: Array, u: Inputs) -> Frames:
        statistic, weight = self._data_row(y, u)
        rows = state.rows
        return state._replace(
            rows=Rows(rows.statistic.at[-1].add(statistic), rows.weight.at[-1].add(weight), rows.x)
        )

    def law(self, state: Frames, u: Inputs) -> Law:
        failed = (state.found == 0) & (state.known > 0)
        inner = Law._given_x(self.dist, state.theta + jnp.where(failed, jnp.nan, 0.0), u.n, u.x)
        shown = jnp.where(state.unique > 0, state.theta, jnp.nan)
        return replace(inner, _shown=shown, _named={"coefficients": shown}, _known=state.known > 0)

    def _decay_over_gaps(self, dt: Array) -> tuple[Array, Array]:
        """The factors of the data and of the anchor in a step's rows, from their `dt` and one more.

        The anchor's weight in a gap goes to the row at its far end, as seen from the step.
        """
        ahead, times = np.arange(len(dt) - 1) - self._window + 1, jnp.cumsum(dt[:-1])
        decay = discounted(self.lam, jnp.abs(times - times[self._window - 1]))
        gain = self._anchor_gain(dt) - 1
        is_smooth = ahead[-1] > 0
        return decay, decay * (1 + (ahead <= 0) * gain[:-1] + (is_smooth & (ahead >= 0)) * gain[1:])

    def _path_states(self, steps: Steps, kind: str | int) -> Frames:
        """A whole path. With the series at hand, each step's rows are a slice of it."""
        size, length = self._window, len(steps.y)
        ages = np.arange(size - 1, -size if kind == "smooth" else -1, -1)
        decay = jnp.where(ages == 0, 1.0, as_float(self.lam) ** np.maximum(np.abs(ages), 1).astype(float))
        is_seen = ages >= kind if isinstance(kind, int) else np.ones(len(ages), bool)
        is_first = steps.live & (steps.live.cumsum() == 1)
        own = jax.vmap(lambda u: self._anchor_row(u, 1.0))(steps.inputs)
        first_share = 1 - self.alpha + self.lam * self._endless_past()
        anchors = _weighted(own, jnp.where(is_first, first_share, steps.live * (1 - self.alpha)))
        data = jax.vmap(lambda y, u: self._data_row(y, u))(steps.y, steps.inputs)
        data = select(steps.observed, data, jax.tree.map(jnp.zeros_like, data))
        index = np.clip(np.arange(-size + 1, length + size - 1), 0, length - 1)
        is_real = (np.arange(-size + 1, length + size - 1) == index).astype(decay.dtype)
        padded = [
            _weighted(jax.tree.map(lambda a: a[index], rows), is_real)
            for rows in (anchors, Rows(data[0], data[1], own.x))
        ]

        if (dt := steps.inputs.dt) is not None:
            dt = jnp.pad(jnp.where(steps.live & ~is_first, dt, 1.0), (size - 1, size), constant_values=1.0)

        def one_step(theta: Array, now: tuple[Array, Steps, Rows]) -> tuple[Array, Frames]:
            time, step, alone = now
            anchor, seen = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, time, len(ages)), padded)
            of_data = of_anchor = decay
            if dt is not None:
                of_data, of_anchor = self._decay_over_gaps(lax.dynamic_slice_in_dim(dt, time, len(ages) + 1))
            anchor, seen = _weighted(anchor, of_anchor), _weighted(seen, of_data * is_seen)
            rows = Rows(anchor.statistic + seen.statistic, anchor.weight + seen.weight, anchor.x)
            # Before the series starts, each step is a first prediction.
            alone = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(ages), *a.shape)), alone)
            rows = select(step.live, rows, _weighted(alone, (ages == 0) * first_share))
            start = jnp.where(step.live, theta, self._center(step.inputs))
            solved = self._maximized(rows, start, step.observed & (not isinstance(kind, int)))
            return jnp.where(step.live, solved.theta, theta), solved

        return lax.scan(one_step, self._center(steps.first_inputs), (jnp.arange(length), steps, own))[1]

    def _moments(self, steps: Steps) -> Values:
        return {"center": self.dist.link(static_fit.static_state(self.dist, steps))}

    def _static(self, steps: Steps) -> Self:
        dist, state = static_fit.started(self.dist, self.center, steps)
        return replace(self, dist=dist, center=dist.link(state) if self.center is None else self.center)

    def _center_errors(self, predicted: Frames, steps: Steps) -> Array:
        def innovation(state: Frames, y: Array, u: Inputs) -> Array:
            def loss(theta: Array) -> Array:
                family, inner = self.dist._at(theta, u.x)
                return jnp.sum(inner * (family.h(y) - self.law(state, u).mu()))

            return jax.grad(loss)(self._center(u))

        def divergence(theta: Array, u: Inputs) -> Array:
            family, inner = self.dist._at(theta, u.x)
            expected = self._anchor_row(u, 1.0)
            return expected.weight * family.psi(inner) - jnp.sum(inner * expected.statistic)

        center, counted = self._center(steps.first_inputs), steps.observed
        scores = jax.vmap(innovation)(predicted, steps.y, steps.inputs).reshape(len(counted), -1)
        hessian = jax.hessian(
            lambda theta: jnp.sum(counted * jax.vmap(divergence, (None, 0))(theta, steps.inputs))
        )(center)
        errors = jnp.linalg.solve(
            hessian.reshape(center.size, -1), jnp.where(counted[:, None], scores, 0.0).T
        )
        return errors.T.reshape(-1, *center.shape)

    def _sized(self, length: int, event: tuple[int, ...], values: Values | None) -> Self:
        """It keeps the rows whose weight is above rounding error. Where lam is unknown, those are all."""
        rows = length + (self.start == "steady")
        if self.lam is None and values is None:
            rows = min(rows, _FIRST_WINDOW)
        elif not isinstance(self.lam, jax.core.Tracer):
            longest = np.nan_to_num((values or {}).get("lam", 1.0) if self.lam is None else self.lam).max()
            rows = min(rows, _DEPTH / -np.log(np.clip(longest, 1e-9, 1 - 1e-15)) + 2)
        return replace(self, _window=windows.room_for(rows))

    def _resized(self, states: Frames) -> Frames:
        return states._replace(rows=windows.resized(states.rows, self._window, ("statistic", "weight")))

    def _visible(self, state: Frames) -> Frames:
        return state._replace(unsolved=None, rows=None)

    def _absorb_step(self, state: Frames, step: Steps) -> Frames:
        return self.absorb(state, step.y, step.inputs)

    def _unsolved(self, state: Frames) -> Any:
        return state.unsolved

    def _unscored(self, state: Frames) -> Any:
        # With any pull to the centre, a step's own row determines its distribution.
        return (self._unsolved(state) > 0) & (self.alpha == 1)
