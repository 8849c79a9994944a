"""Finite memory (Luxenberg and Boyd, section 4): the latest rows exactly, and a quadratic for the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._numerics import convex, quadratic
from jaxew._numerics.convex import Solution, Task
from jaxew._numerics.linalg import Layout
from jaxew._numerics.precision import floats
from jaxew._numerics.special import winsorized_mean
from jaxew._objectives import pinball, solving
from jaxew._objectives.loss import Loss, UserLoss, predicted
from jaxew._objectives.penalty import Penalty, UserPenalty


class Rows(NamedTuple):
    """Observed steps, oldest first. One that is not there yet has the weight 0."""

    weight: Array
    y: Array
    n: Array | None
    x: Array | None


class Tail(NamedTuple):
    """A quadratic for the tail loss (10), about the last estimate so that nothing cancels."""

    slope: Array
    curvature: Array


def _curvature_of_slopes(total: Callable[[Array], Array], origin: Array, moves: Array) -> Array:
    """In units of the `moves`, from the slopes at each side of `origin`."""
    # The spread of clustered data is far too long, and too little curvature makes the estimates swing.
    # So shorter moves are tried too, and the most curvature is kept.
    lengths = jnp.array([1.0, 1 / 4, 1 / 16])[:, None, None]
    points = origin + jnp.stack([lengths * moves, -lengths * moves])
    above, below = jax.vmap(jax.grad(total))(points.reshape(-1, len(origin))).reshape(points.shape)
    hessians = (above - below) @ moves.T / (2 * lengths)
    hessian = hessians[
        jnp.argmax(jnp.nan_to_num(jnp.trace(hessians, axis1=1, axis2=2), nan=-1.0, posinf=-1.0))
    ]
    return (hessian + hessian.T) / 2


def _least_squares(points: Array, values: Array) -> tuple[Array, Array]:
    """The slope at 0 and the curvature of the quadratic that best fits the finite values."""
    size, inside = points.shape[1], jnp.isfinite(values)
    i, j = np.triu_indices(size)
    design = jnp.hstack([jnp.ones((len(points), 1)), points, points[:, i] * points[:, j]]) * inside[:, None]
    terms = jnp.linalg.pinv(design) @ jnp.where(inside, values, 0.0)
    upper = jnp.zeros((size, size)).at[i, j].set(terms[1 + size :])
    return terms[1 : 1 + size], upper + upper.T


@dataclass(frozen=True)
class Windowed:
    """One step's problem, (11). The weights are shares of the total, and the last `near` rows are exact."""

    loss: Loss
    penalty: Penalty | None
    layout: Layout
    rows: Rows
    near: int

    def _total(self, rows: Rows, value: Callable[..., Array] | None = None) -> Callable[[Array], Array]:
        def total(point: Array) -> Array:
            each = jax.vmap(value or self.loss._value, (0, None, 0, 0))
            return jnp.sum(rows.weight * each(rows.y, self.layout.unpack(point), rows.n, rows.x))

        return total

    def _part(self, index: slice) -> Rows:
        return jax.tree.map(lambda rows: rows[index], self.rows)

    @property
    def _design(self) -> Array:
        return jnp.ones((len(self.rows.y), 1)) if self.rows.x is None else self.rows.x

    @property
    def _shares(self) -> Array:
        return self.rows.weight / self.rows.weight.sum()

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self._shares * values)

    @property
    def _gram(self) -> Array:
        return jnp.ones((1, 1)) if self.rows.x is None else (self._design.T * self._shares) @ self._design

    @property
    def _rounding(self) -> Array:
        """A residual that is well above rounding error."""
        return lax.stop_gradient(100 * floats().eps * self._mean(jnp.abs(self.rows.y)))

    def _typical_change(self, point: Array) -> Array:
        """A typical change in x·theta. It follows the data's spread, never their distance from 0."""
        fitted, y = (self._design * point).sum(axis=1), self.rows.y
        spread = winsorized_mean(jnp.abs(y - fitted), self._mean)
        if self.rows.x is not None:  # the first few rows can be fitted exactly
            variation = winsorized_mean(jnp.abs(y - y[-1]), self._mean)
            spread = jnp.maximum(spread, 1e-2 * jnp.where(variation > 0, variation, jnp.abs(y[-1])))
        spread = jnp.maximum(spread, self._rounding)
        return lax.stop_gradient(
            self.loss._typical_change(jnp.where(spread > 0, spread, 1.0), self._shares @ fitted)
        )

    def taylor(self, point: Array) -> Tail:
        """The expansion of all the rows about `point` (section 4.2)."""
        return Tail(*convex.expanded(Task(self._total(self.rows)), point)[1:])

    def _trial_moves(self, origin: Array, spread: Any) -> tuple[Array, Array]:
        """A row for each direction, and that matrix's inverse.

        By default they are one spread of the data long in x·theta, and at right angles in that sense.
        """
        (scaled, factors), size = quadratic.unit_diagonal(lax.stop_gradient(self._gram)), len(origin)
        lengths = self._typical_change(origin) * factors
        if spread is not None:
            lengths = jnp.where(spread > 0, spread, lengths)
        if size == 1 or spread is not None:
            return jnp.diag(lengths), jnp.diag(1 / lengths)
        back = jnp.linalg.cholesky(scaled + floats().eps ** 0.5 * jnp.eye(size)) / lengths[:, None]
        return jnp.linalg.inv(back), back

    def fitted_tail(self, origin: Array, spread: Any = None, noise: Array | None = None) -> Tail:
        """Section 4.3: a quadratic for the older rows, from their slopes or their values at random points."""
        total = self._total(self._part(slice(None, -self.near)))
        moves, back = self._trial_moves(origin, spread)
        value, slope = jax.value_and_grad(total)(origin)
        if noise is None:
            hessian = _curvature_of_slopes(total, origin, moves)
        else:
            along, hessian = _least_squares(noise, jax.vmap(total)(origin + noise @ moves) - value)
            slope = back @ along
        if len(origin) > 1:
            sizes, axes = jnp.linalg.eigh(lax.stop_gradient(hessian))
            hessian -= (axes * jnp.minimum(sizes, 0.0)) @ axes.T
        elif noise is not None:
            hessian = jnp.maximum(hessian, 0.0)
        # After a jump all the old rows may lie to one side, out of reach. This keeps their pull finite.
        floor = jnp.outer(slope, slope) / jnp.where(value > 0, value, jnp.inf)
        return Tail(slope, back @ hessian @ back.T + floor)

    def first_guess(self, last: Array) -> Array:
        """Where a search starts if the last one failed."""
        cross = (self._design.T * self._shares) @ self.rows.y
        least_squares = (
            quadratic.descent_step(-cross / (size := jnp.abs(self.rows.y).max() + floats().tiny), self._gram)
            * size
        )
        trials = jnp.stack([last, least_squares, 0 * last, 0 * last + 1])
        values = jax.vmap(self._total(self.rows))(trials)
        return trials[jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))]

    def solve(self, tail: Tail, origin: Array, start: Array, wanted: Array, q: Any = None) -> Solution:
        """The minimiser. `q` is given for the pinball loss."""
        near = self._part(slice(-self.near, None))
        if q is not None and near.x is None and self.penalty is None:
            return pinball.location(near.y, near.weight, q, origin[0], tail.slope[0], tail.curvature[0, 0])
        reach, gram = self._typical_change(start), lax.stop_gradient(self._gram)
        scale, exact = reach * quadratic.unit_diagonal(gram)[1], self._total(near)
        values = jax.vmap(self._total(self.rows))(
            start + scale / len(scale) ** 0.5 * jnp.array([[-1], [0], [1]])
        )
        unit = lax.stop_gradient(values[0] + values[2] - 2 * values[1])
        unit = reach if q is not None else jnp.where(jnp.isfinite(unit) & (unit > 0), unit, reach)

        def task(total: Callable[[Array], Array], **options: Any) -> Task:
            def smooth(point: Array) -> Array:
                move = point - origin
                return total(point) + jnp.sum(move * (tail.slope + (tail.curvature * move).sum(axis=1) / 2))

            plain = Task(smooth, unit=unit, scale=scale, metric=gram * unit / reach**2)._replace(**options)
            return solving.penalized(plain, self.penalty, self.layout)

        is_users = isinstance(self.loss, UserLoss) or isinstance(self.penalty, UserPenalty)
        if q is None or (is_users and self.penalty._step is None):  # type: ignore[union-attr]
            return solving.solve(task(exact), start, wanted, may_have_kinks=is_users)

        def solve_smoothed(start: Array, width: Array) -> Solution:
            width = jnp.maximum(width, self._rounding)

            def value(y: Array, theta: Array, n: None, x: Array | None) -> Array:
                return pinball.smoothed(y - predicted(theta, x), q, width)

            precision = {"unit": width / self.near, "scale": scale * width / reach / floats().eps ** 0.4}
            return solving.solve(task(self._total(near, value), **precision), start, wanted)

        return pinball.by_continuation(solve_smoothed, start, reach)
