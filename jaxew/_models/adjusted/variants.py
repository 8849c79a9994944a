"""The abilities that `Adjusted` has only if its inner model has them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.moves import Move
from jaxew._distributions.parameters import Values
from jaxew._models.abilities import (
    AffineRecursion,
    Diagnosed,
    Effect,
    ForecastFormulas,
    GapUncertainty,
    GaussianErrors,
    Moments,
    OneStep,
    OwnGapRule,
    Rows,
    Sampler,
    Seasonal,
    Smoother,
)
from jaxew._models.adjusted.around import AS_ERRORS, Around
from jaxew._models.nested import inward
from jaxew._models.steps import Inputs, State, Steps


class AroundSums(Around, AffineRecursion, OwnGapRule, Smoother):
    def _without_gaps(self, state: State) -> State:
        return self.model._without_gaps(state)

    def _restored(self, state: State) -> State:
        return self.model._restored(state)

    def _smoothed_states(self, steps: Steps) -> State:
        return self.model._smoothed_states(self._inner_steps(steps))


class AroundChecked(Around, Diagnosed):
    def _faults(self, steps: Steps) -> Any:
        return self.model._faults(self._inner_steps(steps))

    def _fault_message(self, faults: Any) -> str | None:
        return self.model._fault_message(faults)


class AroundErrors(Around, GaussianErrors, ForecastFormulas, GapUncertainty, Seasonal):
    @property
    def _scale_name(self) -> str:  # type: ignore[override]
        return self._names[self.model._scale_name]

    @property
    def _season_name(self) -> str:  # type: ignore[override]
        return self._names[self.model._season_name]

    @property
    def _uncertainty_name(self) -> str:  # type: ignore[override]
        return self.model._uncertainty_name

    @property
    def _is_relative(self) -> Any:
        return self.model._is_relative

    @property
    def _period(self) -> int:
        return self.model._period

    @property
    def _phases(self) -> Any:
        return self.model._phases

    @property
    def _path_size(self) -> int:
        return self.model._path_size

    def _move_of(self, effect: Array) -> Move:
        """For a search, which sees closed steps as missing."""
        return self._move(Inputs(effect=Effect(effect, None)))

    def _moved(self, step: OneStep, move: Move) -> OneStep:
        mean = move.forward(step.mean)
        if self.mode == AS_ERRORS:
            return OneStep(mean, step.log_spread)
        if self._multiplies:
            change = jnp.where(self._is_relative, 0.0, move.log_factor)
        else:
            change = jnp.log(abs(jnp.where(self._is_relative, step.mean, 1.0)))
            change -= jnp.log(abs(jnp.where(self._is_relative, mean, 1.0)))
        return OneStep(mean, change if step.log_spread is None else change + step.log_spread)

    def _one_step(self, rows: Rows) -> OneStep:
        move = self._move_of(self._total(rows.inputs))
        return self._moved(self.model._one_step(rows._replace(y=move.back(rows.y))), move)

    def _one_step_slopes(self, rows: Rows, directions: Values, of_y: Any = None) -> tuple[OneStep, OneStep]:
        """The first directions are those of the searched coefficients themselves, one by one."""
        columns, count = self._columns(rows.inputs), len(next(iter(directions.values())))
        own = [jnp.moveaxis(columns[name], -1, 1) for name in columns if name in directions]
        rest = jnp.zeros((len(rows.y), count - sum(part.shape[1] for part in own), rows.y.shape[1]))
        of_effect, effect = jnp.concatenate([*own, rest], axis=1), self._total(rows.inputs)
        y, by_effect = jax.jvp(
            lambda effect: self._move_of(effect).back(rows.y), (effect,), (jnp.ones_like(effect),)
        )
        step, slopes = self.model._one_step_slopes(
            rows._replace(y=y), inward(directions, self._names), by_effect[:, None] * of_effect
        )

        def along(*change: Any) -> tuple[OneStep, OneStep]:
            return jax.jvp(
                lambda step, effect: self._moved(step, self._move_of(effect)), (step, effect), change
            )

        return jax.vmap(along, 1, (None, 1))(slopes, of_effect)

    def _forecast_moments(self, state: State, inputs: Inputs, horizon: int, summed_from: Any) -> Moments:
        found, move = self.model._forecast_moments(state, Inputs(), horizon, summed_from), self._move(inputs)
        if summed_from is None:
            return Moments(move.forward(found.mean), move.variance(found.variance), found.is_gaussian)
        # A sum's variance has a formula only if every step counts alike.
        is_even = jnp.all(move.variance(jnp.ones(horizon)) == 1)
        variance = jnp.where(is_even, found.variance, jnp.nan)
        return Moments(move.forward(found.mean), variance, found.is_gaussian & is_even)

    def _sampler(self, state: State, noise: Array) -> Sampler:
        return self.model._sampler(state, noise)


def variant_for(inner: Any) -> type[Around]:
    """The class with all the abilities of the implementation `inner` that carry over."""
    for variant in (AroundSums, AroundErrors, AroundChecked):
        if all(isinstance(inner, ability) for ability in variant.__bases__[1:]):
            return variant
    return Around
