"""`EW` for a family whose ψ is the same at every step: discounted sums stand for the past (Example 1)."""

from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.averages import average
from jaxew._distributions.base import units
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Values, assign, replace
from jaxew._models import scan, static_fit
from jaxew._models.abilities import AffineRecursion, LinearMean, Smoother
from jaxew._models.ew.base import Weighted
from jaxew._models.steps import Inputs, Steps, along_time, discounted, select
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import is_unbounded_count
from jaxew._numerics.special import ratio, reciprocal


class Sums(NamedTuple):
    """The data have a weight of their own, because the anchor goes on through a gap."""

    #: The paper's n_{λ,t} and x_{λ,t}. The second is None while the anchor is the constant centre.
    anchor_weight: Array
    anchor_sum: Array | None
    #: n_{λ,t} over the observed steps alone, and h_{λ,t}.
    data_weight: Array
    data_sum: Array


def _exposure(u: Inputs) -> Array:
    """A step's weight in the sums. An offset weighs it as n does, but leaves the dispersion as it is."""
    return units(u.n) if u.offset is None else units(u.n) * jnp.exp(u.offset)


class DiscountedSums(Weighted, AffineRecursion, LinearMean, Smoother):
    def _anchor(self, u: Inputs) -> Array:
        return self.center if u.anchor is None else u.anchor

    def _check_inputs(self, inputs: Inputs) -> None:
        super()._check_inputs(inputs)
        if inputs.offset is not None and not (
            is_unbounded_count(self.support) and self.dist._with_placeholders()._is_natural(())
        ):
            way_out = (
                "a family such as NegativeBinomial" if is_unbounded_count(self.support) else "GAS or ProPar"
            )
            raise ValueError(f"{self._title} takes no offset, which multiplies a count's mean: use {way_out}")

    def init(self, u: Inputs) -> Sums:
        self._check_inputs(Inputs(offset=u.offset))
        weight = jnp.zeros(())
        total = jnp.zeros(jnp.shape(self._anchor(u)))
        if self.start == "steady":
            weight = _exposure(u) / jnp.maximum(1 - self.lam, floats().eps ** 2)
            total = weight * self._anchor(u)
        return Sums(weight, None if u.anchor is None else total, weight, total)

    def advance(self, state: Sums, u: Inputs) -> Sums:
        # A negligible weight stops shrinking. Were it to underflow, its sum's ratio to it would be lost,
        # and that ratio is the whole answer when alpha is 1 or the exposure stays 0.
        negligible = floats().tiny ** 0.25
        decay = discounted(self.lam, u.dt)
        added = _exposure(u) if u.dt is None else _exposure(u) * self._anchor_gain(u.dt)
        if u.n is not None:
            decay = jnp.where((u.n == 0) & (state.anchor_weight < negligible), 1.0, decay)
        faded = (state.data_weight > 0) & (state.data_weight < negligible * state.anchor_weight)
        # Without gaps the two weights are one array, and nothing fades.
        data_decay = decay if state.data_weight is state.anchor_weight else jnp.where(faded, 1.0, decay)
        return Sums(
            decay * state.anchor_weight + added,
            None if u.anchor is None else decay * state.anchor_sum + added * u.anchor,
            data_decay * state.data_weight,
            data_decay * state.data_sum,
        )

    def _add(self, state: Sums, statistic: Array, u: Inputs) -> Sums:
        return state._replace(
            data_weight=state.data_weight + _exposure(u), data_sum=state.data_sum + statistic
        )

    def absorb(self, state: Sums, y: Array, u: Inputs) -> Sums:
        return self._add(state, self.dist.h(y), u)

    def law(self, state: Sums, u: Inputs) -> Law:
        """θ = ψ′⁻¹(m_{λ,t}/n_{λ,t}) of Example 1."""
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
            theta = self._most_probable(mu, jnp.where(empty, floats().eps, weight))
            if u.offset is None:
                return Law(self.dist, theta, u.n)
            mu = self.dist.mu(theta)
        if u.offset is not None:
            mu *= jnp.exp(u.offset)
        return replace(Law(self.dist, self.dist.theta(mu), u.n), _unit_mu=mu)

    def _most_probable(self, mu: Array, weight: Array) -> Array:
        dist, prior = self.dist, cast(Callable[[Array], Array], self.prior)

        def objective(theta: Array) -> Array:
            return (weight * (dist.psi(theta) - jnp.sum(theta * mu)) - jnp.sum(prior(theta))) / (1 + weight)

        return ExponentialFamily._minimize(dist, objective, mu)

    def _expected(self, state: Sums, u: Inputs) -> Sums | None:
        return self._add(state, self.law(state, u).mu(), u) if self.prior is None else None

    @property
    def _is_linear_gaussian(self) -> bool:
        return type(self.dist) is GaussianMean and self.prior is None

    def _without_gaps(self, state: Sums) -> Sums:
        return state._replace(data_weight=None)  # type: ignore[arg-type]

    def _restored(self, state: Sums) -> Sums:
        return state._replace(data_weight=state.anchor_weight)

    def _smoothed_states(self, steps: Steps) -> Sums:
        """The backward recursion of Remark 2."""
        backward = jax.tree.map(lambda rows: rows[::-1], steps._replace(live=jnp.ones_like(steps.live)))
        if steps.inputs.dt is not None:
            return self._smoothed_over_gaps(steps, backward)
        later = scan.filtered_states(replace(self, start="exact"), backward)
        # Row t of `later` is to sum the steps after t.
        later = jax.tree.map(
            lambda rows: jnp.concatenate([rows[-2::-1][: len(rows) - 1], 0 * rows[:1]]), later
        )
        filtered = scan.filtered_states(self, steps)
        return select(steps.live, jax.tree.map(lambda a, b: a + self.lam * b, filtered, later), filtered)

    def _smoothed_over_gaps(self, steps: Steps, backward: Steps) -> Sums:
        """The sums up to each step and those from it on, which both hold the step itself."""
        plain, one = replace(self, start="exact"), jnp.ones(1)
        inputs = backward.inputs._replace(dt=jnp.concatenate([one, backward.inputs.dt[:-1]]))
        later = scan.filtered_states(plain, backward._replace(inputs=inputs))

        def alone(step: Steps) -> Sums:
            return scan.after(
                plain, plain.advance(plain.init(step.inputs), step.inputs._replace(dt=None)), step
            )

        filtered = scan.filtered_states(self, steps)
        both = jax.tree.map(lambda a, b, own: a + (b[::-1] - own), filtered, later, jax.vmap(alone)(steps))
        return select(steps.live, both, filtered)

    def _moments(self, steps: Steps) -> Values:
        return {"center": average(jax.vmap(self.dist.h)(steps.y), steps.observed, _exposure(steps.inputs))}

    def _center_errors(self, predicted: Sums, steps: Steps) -> Array:
        expected = jax.vmap(lambda state, u: self.law(state, u).mu())(predicted, steps.inputs)
        innovations = jax.vmap(self.dist.h)(steps.y) - expected
        exposure = jnp.where(steps.observed, units(steps.inputs.n), 0.0).sum()
        return jnp.where(along_time(steps.observed, innovations), innovations, 0.0) / exposure

    def _static(self, steps: Steps) -> Self:
        has_center = self.center is not None or steps.inputs.anchor is not None
        dist = self.dist._started(*static_fit.rows_to_guess_from(self.dist, steps), in_range=has_center)
        if has_center:
            return replace(self, dist=dist)
        model = replace(self, dist=dist._with_origin(steps.y, steps.observed))
        return assign(model, model._moments(steps))

    def _starts(self, steps: Steps) -> list[Self]:
        static, *others = super()._starts(steps)
        if self.center is self.alpha is steps.inputs.anchor is None:
            # With no pull the centre only predicts the first observation, which makes a local maximum.
            early = static.dist.h(steps.y[jnp.argmax(steps.observed)]) / _exposure(steps.first_inputs)
            center = static.center + 0.9 * (early - static.center)
            others.append(replace(self._with_weights(static, 0.995, 0.65), center=center))
        return [static, *others]
