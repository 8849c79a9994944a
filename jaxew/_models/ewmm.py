"""The exponentially weighted moving model of Luxenberg and Boyd (2024)."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, Values, check_range, constant, note, rare_option, replace
from jaxew._models import windows
from jaxew._models.abilities import Described, RowWindow
from jaxew._models.arguments import whole_number
from jaxew._models.built_in import BuiltIn
from jaxew._models.parametrisation import Parametrisation, Shape
from jaxew._models.steps import Inputs, Steps, select
from jaxew._numerics.convex import Solution
from jaxew._numerics.linalg import Layout
from jaxew._objectives import solving
from jaxew._objectives.loss import Loss, LossAt, as_loss
from jaxew._objectives.penalty import Penalty, UserPenalty, as_penalty
from jaxew._objectives.window import Rows, Tail, Windowed
from jaxew.losses import Pinball

# A fitted tail covers this many half-lives, which leaves out 0.4% of the weight.
_HALFLIVES = 8


class Memory(NamedTuple):
    #: The last minimiser that was found, as `Layout` packs it.
    point: Array
    #: 1 if that is the latest step's one answer, ½ if it is one of several, and 0 if the search failed.
    standing: Array
    #: How many observed steps have had no answer.
    unsolved: Array | None = None
    #: The sum of the observations' weights.
    weight: Array | None = None
    #: For an exact loss, the weighted means of its statistics. For any other, the window and a Taylor tail.
    means: tuple[Array, ...] | None = None
    rows: Rows | None = None
    tail: Tail | None = None
    #: For a tail that is fitted to random points, how many steps have been observed.
    draws: Array | None = None


def _whole_steps(halflife: Any) -> int:
    return math.ceil(min(np.max(1 if halflife is None else halflife), 2.0**50))


class _Given(Parametrisation):
    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        # A penalty checks its own against theta's.
        return [] if name in ("weight", "matrix") else super().allowed_shapes(name, event, inputs)


class EWMM(BuiltIn, RowWindow, Described):
    """Minimises, at each step, an exponentially weighted mean of a convex loss, plus a penalty.

    The minimiser is a path's `.theta`. It is NaN at a step that has no unique one, or whose search failed.
    There is no predictive distribution, and so no forecast. This is (5) of Luxenberg and Boyd (2024), and
    (11) for a loss that needs a finite memory.

    Args:
        loss: One of `jaxew.losses`, or a function `loss(theta, y)` or `loss(theta, y, x)`.
        halflife: After how many steps an observation's weight has halved.
        penalty: One of `jaxew.penalties`, a function `penalty(theta)`, or a proximal step
            `prox(theta, step)`, which minimises the penalty plus the squared distance over 2·step.
        memory: For a loss that sums cannot stand for, how many earlier observations are used exactly. A
            quadratic stands for older ones. By default, the half-life.
        tail_length: How many observations before those the quadratic is fitted to. By default the two reach
            back eight half-lives. With this or either of the next two, a smooth loss has a fitted tail too.
        tail_samples: Fit it by least squares to the loss at this many normal draws about the last estimate.
            By default it is fitted to the loss's slopes.
        tail_spread: How far from that estimate the points lie: a number, or a function of the estimate. By
            default, the spread of the data.
    """

    loss: Loss = eqx.field(converter=as_loss)
    halflife: Param = constant(constraints.positive, dataclasses.MISSING)
    penalty: Penalty | None = eqx.field(default=None, converter=as_penalty)
    memory: int | None = eqx.field(static=True, default=None)
    tail_length: int | None = rare_option(None)
    tail_samples: int | None = rare_option(None)
    tail_spread: Any = rare_option(None)
    _window: int = note(1)  # type: ignore[misc]
    #: How many rows a fitted tail reaches back over, the memory included. A loaded model has 0.
    _depth: int = note(0)
    _event: tuple[int, ...] = note(())

    def __post_init__(self) -> None:
        memory = None if self.memory is None else whole_number("memory", self.memory)
        halflife = memory
        if not isinstance(self.halflife, jax.core.Tracer):
            check_range("halflife", self.halflife, constraints.positive)
            halflife = _whole_steps(self.halflife)
        if not as_loss(self.loss)._is_exact:
            if halflife is None:
                raise ValueError("memory sets the size of the state, so give it where halflife is traced")
            self.memory = memory or halflife
            if self.tail_length is not None:
                self.tail_length = whole_number("tail_length", self.tail_length, 0)
            if self.tail_samples is not None:
                self.tail_samples = whole_number("tail_samples", self.tail_samples)
            if not (self.tail_spread is None or callable(self.tail_spread)):
                check_range("tail_spread", self.tail_spread, constraints.positive)
                if np.ndim(self.tail_spread):
                    raise ValueError(f"tail_spread must be a number or a function, not {self.tail_spread!r}")
                self.tail_spread = float(self.tail_spread)
            self._window = self._depth = self._depth_for(halflife)
        elif self._asks_for_fitted_tail:
            raise ValueError(f"{self.loss._title} keeps the whole past exactly, so it has no tail to fit")

    def __check_init__(self) -> None:
        if self.halflife is None:
            raise ValueError("halflife must be given: EWMM has no likelihood to estimate it by")

    @property
    def _asks_for_fitted_tail(self) -> bool:
        return any(option is not None for option in (self.tail_length, self.tail_samples, self.tail_spread))

    def _depth_for(self, halflife: int) -> int:
        near = (self.memory or 0) + 1
        return max(near, _HALFLIVES * halflife + 1) if self.tail_length is None else near + self.tail_length

    @property
    def dist(self) -> Loss:
        """The loss, which says where y lies."""
        return self.loss

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("n", "x", "dt") if self.loss._allows_x else ("n", "dt")

    def _check_shapes(self, event: tuple[int, ...], inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        if self.penalty is None and self.tail_samples is None:
            return
        shape = self.loss._layout(event, None if inputs.x is None else np.zeros(inputs.x.shape[1:])).shape
        if self.penalty is not None:
            self.penalty._check_shape(shape)
        if (self.tail_samples or math.inf) < (terms := math.comb(math.prod(shape) + 2, 2)):
            raise ValueError(f"tail_samples must be at least {terms}, the number of terms in the quadratic")

    @property
    def _parametrisation(self) -> Parametrisation:
        return _Given(self)

    def _layout(self, u: Inputs) -> Layout:
        return self.loss._layout(self._event, u.x)

    def _sized(self, length: int, event: tuple[int, ...], values: Values | None) -> Self:
        if self.loss._is_exact:
            return replace(self, _event=event)
        depth = self._depth or self._depth_for(_whole_steps(self.halflife))
        return replace(self, _window=min(depth, windows.room_for(length)), _event=event)

    def _resized(self, states: Memory) -> Memory:
        if states.rows is None:
            return states
        size = self._window if states.tail is None else self._near
        return states._replace(rows=windows.resized(states.rows, size, ("weight",)))

    @property
    def _near(self) -> int:
        return min((self.memory or 0) + 1, self._window)

    def init(self, u: Inputs) -> Memory:
        layout, zero = self._layout(u), jnp.zeros(())
        y = self.loss._support_given(u.n).example(self._event)
        state = Memory(layout.pack(0.0), zero, zero, zero)
        if self.loss._is_exact:
            means = tuple(map(jnp.zeros_like, self.loss._statistics(y, u.n, u.x)))
            return state._replace(means=means, point=layout.pack(self.loss._task(means, layout, True)[1]))
        is_smooth, size = self.loss._is_smooth(jnp.zeros(layout.shape), u.x), len(state.point)
        is_smooth &= not self._asks_for_fitted_tail
        count = self._near if is_smooth else self._window
        rows = jax.tree.map(lambda a: jnp.zeros((count, *jnp.shape(a))), Rows(zero, y, u.n, u.x))
        return state._replace(
            rows=rows,
            tail=Tail(jnp.zeros(size), jnp.zeros((size, size))) if is_smooth else None,
            draws=None if self.tail_samples is None else zero,
        )

    def _visible(self, state: Memory) -> Memory:
        return Memory(state.point, state.standing)

    def _unsolved(self, state: Memory) -> Any:
        return state.unsolved

    def advance(self, state: Memory, u: Inputs) -> Memory:
        # All else is kept as a share of this weight, which a gap can take to 0 without harm.
        return (
            state
            if state.weight is None
            else state._replace(weight=state.weight * 0.5 ** ((1 if u.dt is None else u.dt) / self.halflife))
        )

    def absorb(self, state: Memory, y: Array, u: Inputs) -> Memory:
        return self._absorb_step(state, Steps(y, jnp.array(True), jnp.array(True), u))

    def _absorb_step(self, state: Any, step: Steps) -> Memory:
        weight = state.weight + 1
        absorb = self._summed if self.loss._is_exact else self._windowed
        following, (point, found, is_definite) = absorb(state, step, state.weight / weight, 1 / weight)
        point, unique = jnp.where(found, point, state.point), found & is_definite
        if following.tail is not None:
            slope, curvature = following.tail
            following = following._replace(tail=Tail(slope + curvature @ (point - state.point), curvature))
        standing = jnp.where(unique, 1.0, jnp.where(found, 0.5, 0.0))
        return following._replace(
            point=point, standing=standing, unsolved=state.unsolved + ~unique, weight=weight
        )

    def _summed(self, state: Any, step: Steps, kept: Array, share: Array) -> tuple[Memory, Solution]:
        y, u = step.y, step.inputs
        loss, penalty, layout = self.loss, self.penalty, self._layout(u)
        means = tuple(
            kept * old + share * new
            for old, new in zip(state.means, loss._statistics(y, u.n, u.x), strict=True)
        )
        if penalty is None and (formula := loss._formula(means)) is not None:
            return state._replace(means=means), Solution(layout.pack(formula[0]), formula[1], formula[1])
        task, cold = loss._task(means, layout, penalty is None or penalty._ignores_level)
        start = jnp.where(state.standing == 1, state.point, layout.pack(cold))
        task = solving.penalized(task, penalty, layout)
        return state._replace(means=means), solving.solve(
            task, start, step.observed, may_have_kinks=isinstance(penalty, UserPenalty)
        )

    def _windowed(self, state: Any, step: Steps, kept: Array, share: Array) -> tuple[Memory, Solution]:
        y, u = step.y, step.inputs
        old, origin, newest = (
            state.rows._replace(weight=kept * state.rows.weight),
            state.point,
            Rows(share, y, u.n, u.x),
        )
        rows = windows.pushed(old, newest)

        def problem(rows: Rows) -> Windowed:
            # An empty row borrows the newest's data, as the loss may not be finite at just any.
            filled = select(rows.weight > 0, rows, newest._replace(weight=jnp.zeros(())))
            return Windowed(self.loss, self.penalty, self._layout(u), filled, self._near)

        now, size = problem(rows), len(origin)
        tail = Tail(jnp.zeros(size), jnp.zeros((size, size)))
        if state.tail is not None:
            leaving = problem(jax.tree.map(lambda a: a[:1], old)).taylor(origin)
            is_sound = jnp.isfinite(leaving.curvature).all() | (old.weight[0] > 0)
            tail = jax.tree.map(lambda a, b: kept * a + jnp.where(is_sound, b, 0.0), state.tail, leaving)
        elif self._window > self._near:
            tail = select(rows.weight[-self._near - 1] > 0, self._fitted_tail(now, state), tail)
        start = lax.stop_gradient(lax.cond(state.standing == 1, lambda last: last, now.first_guess, origin))
        solution = now.solve(
            tail,
            origin,
            start,
            step.observed,
            as_float(self.loss.q) if isinstance(self.loss, Pinball) else None,
        )
        if u.x is None and self.penalty is None:
            # A tail that was expanded about no answer would make a minimum where there is none.
            is_false = (state.standing < 1) & self.loss._lacks_minimum(now.rows.y)
            solution = solution._replace(found=solution.found & ~is_false)
        draws = None if state.draws is None else state.draws + 1
        return state._replace(rows=rows, tail=None if state.tail is None else tail, draws=draws), solution

    def _fitted_tail(self, problem: Windowed, state: Any) -> Tail:
        spread, noise = self.tail_spread, None
        if callable(spread):
            spread = lax.stop_gradient(as_float(spread(problem.layout.unpack(state.point))))
            if spread.shape not in ((), state.point.shape):
                raise ValueError(f"tail_spread must return a number or theta's shape, not {spread.shape}")
        if self.tail_samples is not None:
            # The draws follow from the step alone, so that an update in pieces equals one pass.
            key = jax.random.fold_in(jax.random.key(0), state.draws.astype(int))
            noise = jax.random.normal(key, (self.tail_samples, len(state.point)))
        return problem.fitted_tail(state.point, spread, noise)

    def law(self, state: Memory, u: Inputs) -> Law:
        law = Law(LossAt(self.loss, u.x), self._layout(u).unpack(state.point), u.n)
        return replace(law, _known=state.standing == 1)

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        is_exact = self.loss._is_exact or nobs <= self._near
        return {"Memory": "exact" if is_exact else f"{self.memory:,} steps"}, []
