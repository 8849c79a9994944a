"""The exponentially weighted model of Donker van Heel and Shephard (2025)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import average, units
from jaxew._distributions.exponential_family import ExponentialFamily, Means
from jaxew._distributions.frames import Regression
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import (
    Param,
    assign,
    check_range,
    note,
    param,
    replace,
    require_values,
    slots,
    unset,
)
from jaxew._models import general_frames, scan, static_fit, windows
from jaxew._models.base import Model
from jaxew._models.contract import Values
from jaxew._models.half_life import half_life
from jaxew._models.steps import Inputs, Steps, along_time, select
from jaxew._numerics.precision import floats
from jaxew._numerics.special import ratio, reciprocal
from jaxew.constraints import Constraint

# Starting values, as (the data's share of a prediction, lam). Short and long memory can each hold a peak.
_STARTS = ((0.3, 0.05), (0.95, 0.25), (0.5, 0.6), (0.75, 0.82), (0.7, 0.94), (0.7, 0.99))
# The search keeps lam above this, or alpha would round to 1 as the data's share nears 1.
_LEAST_LAM = 1e-6
# With fewer than this many e-foldings of a shock in the sample, the centre's interval is too narrow.
_ENOUGH_MEMORIES = 30


class Sums(NamedTuple):
    """Discounted sums. The data have a weight of their own, because the anchor goes on through a gap."""

    anchor_weight: Array
    #: None while the anchor is the constant centre.
    anchor_sum: Array | None
    data_weight: Array
    data_sum: Array


@partial(jax.jit, static_argnums=(1, 2, 3))
def _some_statistic(arrays: Any, rest: Any, event: tuple[int, ...], row: tuple[int, ...] | None) -> Array:
    y = jnp.zeros(event)
    dist = eqx.combine(arrays, rest)._started(y[None], jnp.ones(1, bool), None)
    return jnp.asarray(dist._at(y, None if row is None else jnp.zeros(row))[0].h(y))


class EW(Model):
    """Maximises, at each step, a discounted blend of the log-likelihood and its expectation at the centre.

    For an exponential family, E[h(Y)] is then a weighted average of the centre and of the past h(y).

    Args:
        dist: An exponential family, a `Regression` on one, or a family whose `h` and `psi` take `x`.
        alpha: The weight on the data, in [0, 1]. At 0 nothing moves; at 1 there is no pull to the centre.
        lam: The discount on the past, in [0, 1].
        center: The long-run E[h(Y)], per unit of n. Where the law depends on `x`, the theta that gives it.
        start: "exact" sums from the first observation. "steady" gives the centre the weight of an endless
            past, so that the steady-state recursion (GARCH's, for a variance) holds from the first step.
        prior: A smooth, concave log density of theta, which is added to what each step maximises.
    """

    dist: Any
    alpha: Param = param(constraints.unit_interval)
    lam: Param = param(constraints.unit_interval)
    center: Param = param(constraints.real)
    start: str = eqx.field(static=True, default="exact")
    prior: Callable[[Array], Array] | None = eqx.field(static=True, default=None)
    _window: int = note(0)  # type: ignore[misc]

    _moment_names = ("center",)
    _traded_names = ("alpha", "lam")
    _advice = (
        "with alpha at 1 the first laws may have no spread, which start='steady' mends; otherwise check the "
        "data for outliers, and for columns that are constant or repeat others"
    )

    def __check_init__(self) -> None:
        if not isinstance(
            self.dist.dist if isinstance(self.dist, Regression) else self.dist, ExponentialFamily
        ):
            raise TypeError(f"EW needs an exponential family, such as Poisson(), but dist is {self.dist!r}")
        if self.start not in ("exact", "steady"):
            raise ValueError(f"start must be 'exact' or 'steady', but it is {self.start!r}")
        if self.prior is not None and (isinstance(self.prior, type) or not callable(self.prior)):
            raise TypeError(
                f"prior must be a function that gives a log density of theta, but it is {self.prior!r}"
            )
        if self.dist._needs_x:
            return
        means = self.dist._means
        if self.center is not None and not (unset(self.dist) and isinstance(means, Means)):
            if not self.dist.support.event_ndim:
                self._check_shapes((), Inputs())
            check_range("center", self.center, means)

    @property
    def _takes(self) -> tuple[str, ...]:
        return ("n", "anchor", "x") if self.dist._needs_x else ("n", "anchor")

    def _anchor(self, u: Inputs) -> Array:
        return self.center if u.anchor is None else u.anchor

    def _init(self, u: Inputs) -> Any:
        if self.dist._needs_x:
            return general_frames.init(self, u)
        weight = jnp.zeros(())
        total = jnp.zeros(jnp.shape(self._anchor(u)))
        if self.start == "steady":
            weight = units(u.n) / jnp.maximum(1 - self.lam, floats().eps ** 2)
            total = weight * self._anchor(u)
        return Sums(weight, None if u.anchor is None else total, weight, total)

    def _advance(self, state: Any, u: Inputs) -> Any:
        if self.dist._needs_x:
            return general_frames.advance(self, state, u)
        # A negligible weight stops shrinking. Were it to underflow, its sum's ratio to it would be lost,
        # and that ratio is the whole answer when alpha is 1 or the exposure stays 0.
        negligible = floats().tiny ** 0.25
        decay = self.lam
        if u.n is not None:
            decay = jnp.where((u.n == 0) & (state.anchor_weight < negligible), 1.0, decay)
        faded = (state.data_weight > 0) & (state.data_weight < negligible * state.anchor_weight)
        # Without gaps the two weights are one array, and nothing fades.
        data_decay = decay if state.data_weight is state.anchor_weight else jnp.where(faded, 1.0, decay)
        return Sums(
            decay * state.anchor_weight + units(u.n),
            None if u.anchor is None else decay * state.anchor_sum + units(u.n) * u.anchor,
            data_decay * state.data_weight,
            data_decay * state.data_sum,
        )

    def _add(self, state: Sums, statistic: Array, u: Inputs) -> Sums:
        return state._replace(data_weight=state.data_weight + units(u.n), data_sum=state.data_sum + statistic)

    def _absorb(self, state: Any, y: Array, u: Inputs) -> Any:
        if self.dist._needs_x:
            return general_frames.absorb(self, state, y, u)
        return self._add(state, self.dist.h(y), u)

    def _expect(self, state: Sums, u: Inputs) -> Sums | None:
        is_linear = self.prior is None and not self.dist._needs_x
        return self._add(state, self._law(state, u).mu(), u) if is_linear else None

    @property
    def _is_affine(self) -> bool:
        return not self.dist._needs_x

    def _thinned(self, state: Any) -> Sums:
        return state._replace(data_weight=None)

    def _restored(self, state: Sums) -> Sums:
        return state._replace(data_weight=state.anchor_weight)

    @property
    def _is_linear_gaussian(self) -> bool:
        return type(self.dist) is GaussianMean and self.prior is None

    def _law(self, state: Any, u: Inputs) -> Law:
        if self.dist._needs_x:
            return general_frames.law(self, state, u)
        pull = (1 - self.alpha) * state.anchor_weight
        weight = pull + self.alpha * state.data_weight
        # With no weight at all (alpha = 1 before any data) the limit is the anchor.
        empty = weight == 0
        anchor = self._anchor(u)
        if state.anchor_sum is not None:
            anchor = jnp.where(empty, anchor, state.anchor_sum / jnp.where(empty, 1.0, state.anchor_weight))
        whole = jnp.where(empty, 1.0, weight)
        # At alpha = 0 the ratio is exactly 1, so that mu is exactly the anchor.
        mu = ratio(pull, whole) * anchor + self.alpha * state.data_sum * reciprocal(whole)
        mu = jnp.where(empty, anchor, mu)
        if self.prior is not None:
            return Law(self.dist, self._most_probable(mu, jnp.where(empty, floats().eps, weight)), u.n)
        return Law(self.dist, self.dist.theta(mu), u.n, mu)

    def _most_probable(self, mu: Array, weight: Array) -> Array:
        dist, prior = self.dist, cast(Callable[[Array], Array], self.prior)

        def objective(theta: Array) -> Array:
            return (weight * (dist.psi(theta) - jnp.sum(theta * mu)) - jnp.sum(prior(theta))) / (1 + weight)

        return ExponentialFamily._minimize(dist, objective, mu)

    def _sized(self, length: int, event: tuple[int, ...], values: Values | None) -> Self:
        return (
            replace(self, _window=general_frames.window(self, length, values)) if self.dist._needs_x else self
        )

    def _rewindowed(self, states: Any) -> Any:
        if not self.dist._needs_x:
            return states
        return states._replace(rows=windows.resized(states.rows, self._window, ("statistic", "weight")))

    def _visible(self, state: Any) -> Any:
        return state._replace(unsolved=None, rows=None) if self.dist._needs_x else state

    def _unsolved(self, state: Any) -> Any:
        return state.unsolved if self.dist._needs_x else 0

    def _unscored(self, state: Any) -> Any:
        # With any pull to the centre, a step's own row settles its law.
        return (self._unsolved(state) > 0) & (self.alpha == 1)

    def _own_states(self, steps: Steps, kind: str | int) -> Any:
        return general_frames.states(self, steps, kind) if self.dist._needs_x else None

    def _smoothed_states(self, steps: Steps) -> Sums:
        backward = jax.tree.map(lambda rows: rows[::-1], steps._replace(live=jnp.ones_like(steps.live)))
        later = scan.filtered_states(replace(self, start="exact"), backward)
        # Row t of `later` is to sum the steps after t.
        later = jax.tree.map(
            lambda rows: jnp.concatenate([rows[-2::-1][: len(rows) - 1], 0 * rows[:1]]), later
        )
        filtered = scan.filtered_states(self, steps)
        return select(steps.live, jax.tree.map(lambda a, b: a + self.lam * b, filtered, later), filtered)

    def _statistic_shape(self, event: tuple[int, ...], x: Any = None) -> tuple[int, ...]:
        """The shape of the centre, and of theta."""
        if isinstance(self.dist, Regression):
            return x.shape[1:]
        row = None if x is None else x.shape[1:]
        return _some_statistic.eval_shape(*eqx.partition(self.dist, eqx.is_array), event, row).shape

    def _shape(self, name: str, event: tuple[int, ...]) -> tuple[int, ...] | None:
        if name != "center":
            return super()._shape(name, event)
        return None if self.dist._needs_x else self._statistic_shape(event)

    def _check_shapes(self, event: tuple[int, ...], inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        if inputs.anchor is None and inputs.x is None:
            return
        shape = self._statistic_shape(event, inputs.x)
        is_lone = isinstance(self.dist, Regression) and shape == (1,)
        if self.center is not None and np.shape(self.center) not in (shape, () if is_lone else shape):
            raise ValueError(f"center must have the shape {shape}, but it has {np.shape(self.center)}")
        if inputs.anchor is not None and inputs.anchor.shape[1:] != shape:
            raise ValueError(f"each row of anchor must have the shape {shape}, not {inputs.anchor.shape[1:]}")

    def _require_values(self, inputs: Inputs) -> None:
        require_values(self if inputs.anchor is None else replace(self, center=0.0))

    def _range(self, name: str) -> Constraint:
        if name != "center" or isinstance(self.dist, Regression):
            return super()._range(name)
        return self.dist.domain if self.dist._needs_x else self.dist._means

    def _in_range(self, inputs: Inputs) -> Array:
        anchored = inputs.anchor is None or jnp.all(self._range("center").closure().check(inputs.anchor))
        return super()._in_range(inputs) & anchored

    def _moments(self, steps: Steps) -> Values:
        if self.dist._needs_x:
            return {"center": general_frames.static_center(self.dist, steps)}
        return {"center": average(jax.vmap(self.dist.h)(steps.y), steps.observed, steps.inputs.n)}

    def _moment_errors(self, predicted: Any, steps: Steps) -> Values:
        # A surprise in h(y) echoes through later steps, so it moves the sample mean (1 − λ)/(1 − ρ) times
        # its own share. Gaps thin the echo in proportion.
        span = len(steps.y) - jnp.argmax(steps.observed) - jnp.argmax(steps.observed[::-1])
        echo = 1 + steps.observed.sum() / span * self.alpha * self.lam / (1 - self.alpha)
        if self.dist._needs_x:
            return {"center": echo * general_frames.center_errors(self, predicted, steps)}
        expected = jax.vmap(lambda state, u: self._law(state, u).mu())(predicted, steps.inputs)
        surprises = jax.vmap(self.dist.h)(steps.y) - expected
        exposure = jnp.where(steps.observed, units(steps.inputs.n), 0.0).sum()
        return {"center": jnp.where(along_time(steps.observed, surprises), surprises, 0.0) * echo / exposure}

    def _static(self, steps: Steps) -> Self:
        """The model with a starting value for the centre and for the distribution's parameters."""
        if self.dist._needs_x:
            dist, _, state = static_fit.started(self.dist, self.center, steps)
            return replace(self, dist=dist, center=dist.link(state) if self.center is None else self.center)
        dist = self.dist._started(steps.y, steps.observed, steps.inputs.n, in_range=self.center is not None)
        model = replace(self, dist=dist)
        if self.center is None:
            model = replace(model, dist=model.dist._with_origin(steps.y, steps.observed))
            model = assign(model, model._moments(steps))
        return model

    def _guess(self, steps: Steps) -> list[Self]:
        model = self._static(steps)
        free = [name for name in ("alpha", "lam") if slots(self)[name].value is None]
        static = {"alpha": 0.0, "lam": 0.5 if self.alpha is None else 0.0}
        starts = [self._from_search({"alpha": share, "lam": lam}) for share, lam in _STARTS if free]
        guesses = [
            assign(model, {name: jnp.array(s[name], float) for name in free}) for s in [static, *starts]
        ]
        if self.center is None and self.alpha is None and not self.dist._needs_x:
            # With no pull the centre only predicts the first observation, which makes a peak of its own.
            first = jnp.argmax(steps.observed)
            early = model.dist.h(steps.y[first]) / units(steps.first_inputs.n)
            adrift = self._from_search({"alpha": jnp.array(0.995), "lam": jnp.array(0.65)})
            center = model.center + 0.9 * (early - model.center)
            guesses.append(assign(model, {name: adrift[name] for name in free} | {"center": center}))
        return guesses

    # In place of alpha, the search moves the data's share of a steady-state prediction, αλ/(1 − α + αλ).
    # Pure ARCH is then the plain edge lam = 0, instead of a ridge that runs into the corner alpha = 1.
    def _to_search(self, values: Values) -> Values:
        if "alpha" not in values or "lam" not in values:
            return values
        alpha, lam = values["alpha"], values["lam"]
        share = alpha * lam / (1 - alpha + alpha * lam)
        return values | {"alpha": share, "lam": (lam - _LEAST_LAM) / (1 - _LEAST_LAM)}

    def _from_search(self, values: Values) -> Values:
        if "alpha" not in values or "lam" not in values:
            return values
        share, lam = values["alpha"], _LEAST_LAM + (1 - _LEAST_LAM) * values["lam"]
        return values | {"alpha": share / (share + lam * (1 - share)), "lam": lam}

    def _unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        return {"lam": low["alpha"], "alpha": low["lam"], "center": high["alpha"]}

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        alpha, lam = float(self.alpha), float(self.lam)
        gap = (1 - alpha) * (1 - lam) / (1 - alpha + alpha * lam) if lam else float(alpha < 1)
        figures = {
            "Half-life of lam": half_life(1 - lam),
            "AR root rho": f"{1 - gap:.4f}",
            "Half-life of rho": half_life(gap),
        }
        if "center" not in estimated or alpha * lam < 1e-8 * (1 - alpha) or nobs * gap >= _ENOUGH_MEMORIES:
            return figures, []
        return figures, [
            f"T(1 - rho) is {nobs * gap:.2g}, below {_ENOUGH_MEMORIES}: the sample is short for so "
            "persistent a series, so do not trust the interval for center. It is likely to be too narrow."
        ]
