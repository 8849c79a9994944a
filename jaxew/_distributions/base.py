"""The base of every distribution."""

import abc
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.parameters import assign, check_ranges, require_values, slots, unset
from jaxew._numerics import sampling
from jaxew._numerics.derived_laws import Cumulative, Density, Draws
from jaxew._numerics.laws import ScalarLaw
from jaxew._numerics.sets import Vector
from jaxew.constraints import Constraint

# How many draws stand in for the law of a family that has a sampler, but neither a cdf nor a full density.
_DRAWS = 4096


def as_float(value: ArrayLike) -> Array:
    """An array in the caller's JAX precision."""
    return jnp.asarray(value, dtype=float)


def units(n: ArrayLike | None) -> Array:
    """The number of units, which is 1 unless it is given."""
    return as_float(1.0 if n is None else n)


def with_n(n: ArrayLike | None) -> dict[str, Any]:
    """The keyword `n`, for methods that only have it in distributions that allow it."""
    return {} if n is None else {"n": n}


def over_leading(function: Callable[..., Any], *arguments: tuple[Array, int]) -> Any:
    """Apply a function of single events over broadcast leading axes. Each array comes with its event ndim."""
    splits = [
        (array.shape[: array.ndim - ndim], array.shape[array.ndim - ndim :]) for array, ndim in arguments
    ]
    batch = jnp.broadcast_shapes(*(leading for leading, _ in splits))
    if not batch:
        return function(*(array for array, _ in arguments))
    flat = [
        jnp.broadcast_to(array, batch + event).reshape(math.prod(batch), *event)
        for (array, _), (_, event) in zip(arguments, splits, strict=True)
    ]
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), jax.vmap(function)(*flat))


class Distribution(eqx.Module):
    """The law of one observation y, given a parameter theta that a model moves.

    A subclass gives `log_prob`, a `support` (where y lies) and a `domain` (where theta lies). The last two
    are members of `jaxew.constraints`, as class attributes or properties. Static parameters are fields
    declared with `jaxew.param`. For scalar y, `mean`, `cdf` and `sample` follow from the density by
    quadrature or summation, and are NaN where that fails. A subclass may replace them with formulas.
    """

    support: ClassVar[Any]
    domain: ClassVar[Any]
    #: Where `n` lies, in a distribution that takes it.
    _n_range: ClassVar[Constraint] = constraints.nonnegative
    #: A value that has a probability of its own, in a law that otherwise has a density.
    _atom: ClassVar[float | None] = None
    #: False for a loss, whose `log_prob` is no density.
    _has_law: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name, meaning in (("support", "y"), ("domain", "theta")):
            if not isinstance(getattr(type(self), name, None), Constraint | property):
                raise TypeError(
                    f"{type(self).__name__} must say where {meaning} lies: set `{name}` to a member of "
                    "jaxew.constraints"
                )
        check_ranges(self)

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """The log density of y."""

    def sample(self, key: Array, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """One draw for each theta: the sum of `n` units, if that is given."""
        self._require_law("a draw")
        self._check_call(n)
        return self._draw(key, as_float(theta), None if n is None else as_float(n))

    def cdf(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The probability of y or less, for scalar y."""
        return self._ask("cdf", y, theta, n)

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]."""
        self._require_law("a mean")
        self._check_call(None)
        if self.support.event_ndim or not self._is_normalized:
            raise self._lacks("mean", "mean(theta)")
        return _mean(self, as_float(theta))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        """Theta under its familiar names."""
        return {"theta": as_float(theta)}

    def link(self, state: ArrayLike) -> Array:
        """The theta that an unconstrained state stands for."""
        return self.domain.forward(as_float(state))

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        """`_log_kernel` as a function of the state. A family replaces it where `link` would lose digits."""
        return self._log_kernel(y, self.link(state), n)

    def _state_shape(self, event: tuple[int, ...], x: Any) -> tuple[int, ...]:
        """The shape of the state, for observations of the shape `event` and a row `x` of regressors."""
        domain = self.domain
        if isinstance(domain, Vector) and len(domain.entries) > 1:
            return (len(domain.entries),)
        return (
            (domain.free_count((event[-1] if event else 1,) * domain.event_ndim),)
            if domain.event_ndim
            else ()
        )

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array | None:
        """An estimate of the state that ignores time, if there is a formula for one."""
        return None

    def _information(self, state: Array, n: Array | None) -> Array:
        """The variance of the score with respect to the state."""
        if self.support.event_ndim or not self._is_normalized:
            raise ValueError(f"the information of {self._title} is not known, so scaling must be 0")

        def square(y: Array) -> Array:
            score = jax.grad(self._state_kernel, 1)(y, state, n)
            return jnp.tensordot(score, score, 0)

        return self._density(self.link(state), n).expectation(square)

    @property
    def _state_variance(self) -> Any:
        """For a location, the static factor that the information is inversely proportional to."""
        return 1.0

    def _quantile(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The least y whose cdf is at least q, for 0 < q < 1."""
        return self._ask("quantile", q, theta, n)

    def _shortfall(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The average of the quantiles at the levels below q."""
        return self._ask("shortfall", q, theta, n)

    def _ask(self, what: str, at: ArrayLike, theta: ArrayLike, n: ArrayLike | None) -> Array:
        self._require_law(f"a {what}")
        self._check_call(n)
        if self.support.event_ndim:
            kind = "vector" if self.support.event_ndim == 1 else "matrix"
            raise ValueError(f"{type(self).__name__} has no {what}: its y is a {kind}, not one number")
        return _answer(self, what, as_float(at), as_float(theta), None if n is None else as_float(n))

    def _scalar_law(self, theta: Array, n: Array | None) -> ScalarLaw:
        """The cdf, quantiles and shortfall at one theta. A family with formulas for them says so here."""
        if self._is_normalized:
            return self._density(theta, n)
        if not self._overrides("sample"):
            raise self._lacks("cdf", "cdf(y, theta)")
        keys = jax.random.split(jax.random.key(0), _DRAWS)
        return Draws(as_float(jax.vmap(lambda key: self.sample(key, theta, **with_n(n)))(keys)))

    def _density(self, theta: Array, n: Array | None) -> Density:
        support: Any = self._support_given(n)
        return Density(Partial(_log_density_of, self, theta, n), support)

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        """`sample`, for arguments that have been checked."""
        if self.support.event_ndim or not (self._is_normalized or self._overrides("cdf")):
            raise self._lacks("sampler", "sample(key, theta)")
        shape = jnp.broadcast_shapes(theta.shape[: theta.ndim - self._theta_ndim(theta)], units(n).shape)
        return self._quantile(sampling.open_uniform(key, shape), theta, n)

    def _overrides(self, method: str, base: type | None = None) -> bool:
        """Whether a subclass of `base`, which is this class by default, writes the method."""
        return next(cls for cls in type(self).__mro__ if method in vars(cls)) is not (base or Distribution)

    def _is_written_with(self, method: str, *others: str) -> bool:
        """Whether no subclass has replaced any of the `others` since a class wrote `method` to suit them."""
        order = type(self).__mro__
        own, *rest = (
            next(i for i, cls in enumerate(order) if name in vars(cls)) for name in (method, *others)
        )
        return own <= min(rest)

    def _lacks(self, what: str, method: str) -> NotImplementedError:
        other = "" if self.support.event_ndim else ", or `log_base(y)`, from which that is derived"
        return NotImplementedError(f"{type(self).__name__} has no {what}: give it `{method}`{other}")

    def _check_call(self, n: ArrayLike | None) -> None:
        require_values(self)
        if n is not None and not self._takes_n:
            self._check_takes_n()

    def _require_law(self, wanted: str) -> None:
        if not self._has_law:
            raise ValueError(
                f"{self._title} has no law, which {wanted} needs; its estimates are in filter().theta and "
                "predict().theta"
            )

    def _at(self, theta: Array, x: Array | None) -> tuple["Distribution", Array]:
        """The distribution and the theta of one step, whose regressors are `x`."""
        return self, theta

    @property
    def _title(self) -> str:
        return type(self).__name__

    @property
    def _needs_x(self) -> bool:
        """Whether the law at a step depends on that step's regressors."""
        return False

    @property
    def _has_kinks(self) -> bool:
        """Whether the log density may have a kink in a parameter that is to be estimated."""
        return False

    def _labels(self, components: Any, regressors: Any) -> Any:
        """Names for the entries of theta, given those of the entries of y and of x."""
        return regressors if self._needs_x else components

    def _theta_ndim(self, theta: Array) -> int:
        """How many trailing axes of `theta` are one parameter."""
        return self.domain.event_ndim

    @property
    def _takes_n(self) -> bool:
        return "n" in inspect.signature(type(self).log_prob).parameters

    @property
    def _is_normalized(self) -> bool:
        """Whether `log_prob` has its constant, so that log-likelihoods can be compared."""
        return True

    def _check_estimable(self) -> None:
        """Refuse to estimate static parameters where that would give a wrong answer."""

    def _check_event(self, event: tuple[int, ...]) -> None:
        """Refuse static parameters that do not suit observations of this shape."""

    def _support_given(self, n: Any) -> Constraint:
        """Where the sum of n units lies."""
        return self.support if n is None else self.support.summed(n)

    def _n_range_for(self, event: tuple[int, ...]) -> Constraint:
        """Where an n other than 0 lies, for observations of this shape."""
        return self._n_range

    def _check_takes_n(self) -> None:
        if not self._takes_n:
            raise ValueError(f"{type(self).__name__} has no use for n: its y is not a sum of units")
        for method in ("sample", "cdf", "log_prob"):
            if "n" not in inspect.signature(getattr(type(self), method)).parameters:
                raise ValueError(
                    f"{type(self).__name__} cannot take n until its `{method}` has the argument n too"
                )

    def _log_density(self, y: Array, theta: Array, n: Array | None) -> Array:
        """`log_prob` of one observation that is known to be in the support."""
        return self.log_prob(y, theta, **with_n(n))

    def _log_kernel(self, y: Array, theta: Array, n: Array | None) -> Array:
        """`_log_density`, less any terms without theta."""
        return self._log_density(y, theta, n)

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        """Estimates of static parameters that ignore time. Rows of `y` that are not observed are harmless."""
        return {}

    def _shapely(self, event: tuple[int, ...] = ()) -> Self:
        """This distribution with some value for every parameter, which is enough to work out shapes."""
        declared = slots(self)

        def value(constraint: Constraint, start: Any, _: bool) -> Any:
            return np.ones(event[-1:] * constraint.event_ndim) if start is None else start

        return assign(self, {name: value(*declared[name].declaration) for name in unset(self)})

    def _started(self, y: Array, observed: Array, n: Array | None, *, in_range: bool = False) -> Self:
        """This distribution with a starting value for each parameter that is to be estimated.

        Constant data can put an estimate out of range, such as a scale of 0, unless `in_range` is set.
        """
        declared, estimates = slots(self), self._estimates(y, observed, n)

        def start(name: str) -> Array:
            constraint, given, _ = declared[name].declaration
            default = as_float(constraint.example(()) if given is None else given)
            estimate = estimates.get(name, default)
            return jnp.where(constraint.check(estimate), estimate, default) if in_range else estimate

        return assign(self, {name: start(name) for name in unset(self)})


def _log_density_of(dist: Distribution, theta: Array, n: Array | None, y: Array) -> Array:
    return dist._log_density(y, theta, n)


@eqx.filter_jit
def _mean(dist: Distribution, theta: Array) -> Array:
    return over_leading(lambda one: dist._density(one, None).mean(), (theta, dist._theta_ndim(theta)))


@eqx.filter_jit
def _answer(dist: Distribution, what: str, at: Array, theta: Array, n: Array | None) -> Array:
    """The cdf, quantile or shortfall, with the cases that are the same for every law."""

    def one(at: Array, theta: Array, count: Array) -> Array:
        given = None if n is None else jnp.where(count > 0, count, 1.0)
        if what != "cdf" and dist._overrides("cdf"):
            cdf = Partial(dist.cdf, theta=theta, **with_n(given))
            law: ScalarLaw = Cumulative(cdf, dist._density(theta, given), dist._is_normalized)
        else:
            law = dist._scalar_law(theta, given)
        usable = ~jnp.isnan(at) if what == "cdf" else (at > 0) & (at < 1)
        value = getattr(law, what)(jnp.where(usable, at, 0.5))
        value = jnp.where(count == 0, at >= 0 if what == "cdf" else 0.0, value)
        return jnp.where(usable & dist._n_range.check(count) & ~jnp.isnan(theta).any(), value, jnp.nan)

    return over_leading(one, (at, 0), (theta, dist._theta_ndim(theta)), (units(n), 0))


def average(values: Array, observed: Array, n: Array | None = None) -> Array:
    """The sum of the observed rows per unit of n. Equal rows give exactly their value."""
    shape = (-1,) + (1,) * (values.ndim - 1)
    weights = jnp.where(observed, units(n), 0.0).reshape(shape)
    first = jnp.argmax(observed)
    origin = values[first] / weights[first]
    deviations = jnp.where(observed.reshape(shape), values - weights * origin, 0.0)
    return origin + deviations.sum(axis=0) / weights.sum()


def local_variance(y: Array, observed: Array) -> Array:
    """The variance of scalar y about a moving mean, most of which neighbours' differences leave out."""
    both = observed[1:] & observed[:-1]
    local = jnp.where(both, jnp.diff(y) ** 2, 0.0).sum() / (2 * both.sum())
    return jnp.fmin(local, average((y - average(y, observed)) ** 2, observed))
