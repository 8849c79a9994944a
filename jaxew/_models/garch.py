"""GARCH(1,1). It uses nothing but the public contract, and the manual shows it whole."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import Distribution
from jaxew._distributions.gaussian import GaussianVariance
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, param
from jaxew._models.model import Model

#: The step's variance, and what the step adds to the next one's.
State = tuple[Any, Any]


class GARCH(Model):
    """variance = omega + (alpha + gamma·[e < 0])·e² + beta·variance + coef·x, with the last step's error e.

    Args:
        dist: A distribution whose scale moves. It is rescaled to have that variance; its `loc` is the mean.
        omega: The constant.
        alpha: The weight on the last squared error.
        beta: The weight on the last variance.
        gamma: What a negative error adds to alpha, as in the GJR model. None estimates it.
        coef: One coefficient for each column of `x`.
        backcast: The variance and the squared error before the first step. None takes the sample variance.
    """

    dist: Distribution = GaussianVariance()
    omega: Param = param(constraints.positive)
    alpha: Param = param(constraints.unit_interval, start=0.06)
    beta: Param = param(constraints.unit_interval, start=0.88)
    gamma: Param = param(constraints.real, start=0.05, default=0.0)
    coef: Param = param(constraints.vector(constraints.real), needs="x")
    backcast: Param = param(constraints.nonnegative, searched=False, kw_only=True)
    inputs = ("x",)

    def __check_init__(self) -> None:
        sets, signs = (self.dist.support, self.dist.domain), np.array([-1.0, 1.0])
        if any(s.event_ndim for s in sets) or [s.check(signs).sum() for s in sets] != [2, 1]:
            raise TypeError(f"GARCH needs a scale family, such as StudentTScale(), but dist is {self.dist!r}")
        if self.alpha is None and isinstance(self.gamma, float) and self.gamma < 0:
            raise ValueError("a negative gamma bounds alpha, so give alpha too, or leave gamma None")

    def param_ranges(self) -> dict[str, Any]:
        return {} if self.alpha is None else {"gamma": constraints.interval(-self.alpha, 2.0)}

    def _law(self, variance: Any) -> Law:
        # The log of the variance is linear in what `link` takes.
        low, high = (jnp.log(Law(self.dist, self.dist.link(a)).variance()) for a in (0.0, 1.0))
        return Law(self.dist, self.dist.link((jnp.log(variance) - low) / (high - low)))

    def _carried(self, variance: Any, share_below: Any = 0.5) -> State:
        return variance, (self.alpha + self.gamma * share_below + self.beta) * variance

    def init(self, u: Any) -> State:
        return self._carried(self.backcast)

    def advance(self, state: State, u: Any) -> State:
        return self._carried(self.omega + state[1] + (0.0 if u.x is None else u.x @ self.coef))

    def law(self, state: State, u: Any) -> Law:
        return self._law(state[0])

    def absorb(self, state: State, y: Array, u: Any) -> State:
        error = y - self._law(1.0).mean()
        return state[0], (self.alpha + self.gamma * (error < 0)) * error**2 + self.beta * state[0]

    def expected_state(self, state: State, u: Any) -> State:
        # Under a skew, the negative errors hold other than half of the variance.
        law, logs = self._law(1.0), jnp.linspace(-12, 20, 1024)
        below, above = (
            jnp.exp(3 * logs + law.log_prob(law.mean() + s * jnp.exp(logs))).sum() for s in (-1, 1)
        )
        return self._carried(state[0], below / (below + above))

    def guess(self, y: Array, u: Any = None) -> dict[str, Any]:
        start = {
            "backcast": jnp.nanvar(y),
            "omega": 0.04 * jnp.where(jnp.nanvar(y) > 0, jnp.nanvar(y), y[0] ** 2),
        }
        start |= {"loc": jnp.nanmean(y)} if hasattr(self.dist, "loc") else {}
        return start if u is None or u.x is None else start | {"coef": jnp.zeros(u.x.shape[1])}
