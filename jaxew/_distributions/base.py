"""The base of every distribution."""

import abc
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.methods import KNOWN_BY, arguments, lookup
from jaxew._distributions.parameters import assign, check_ranges, require_values, slots, unset
from jaxew._numerics import sampling
from jaxew._numerics.derived import Cumulative, Density, Draws, cdf_from_quantile
from jaxew._numerics.programs import filter_jit
from jaxew._numerics.record import Module
from jaxew._numerics.sets import Interval, Vector
from jaxew._options import ON_COMMAND_LINE, option
from jaxew.constraints import Constraint

# The size of the empirical distribution for a family that has a sampler and nothing better.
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


def forwarded(path: str) -> Any:
    """A property that reads a member of a wrapped distribution, such as "dist.support"."""
    return property(attrgetter(path))


def over_leading(function: Callable[..., Any], *events: tuple[Array, int]) -> Any:
    """Apply a function of single events over broadcast leading axes. Each array comes with its event ndim."""
    splits = [(array.shape[: array.ndim - ndim], array.shape[array.ndim - ndim :]) for array, ndim in events]
    batch = jnp.broadcast_shapes(*(leading for leading, _ in splits))
    if not batch:
        return function(*(array for array, _ in events))
    flat = [
        jnp.broadcast_to(array, batch + event).reshape(math.prod(batch), *event)
        for (array, _), (_, event) in zip(events, splits, strict=True)
    ]
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), jax.vmap(function)(*flat))


class Distribution(Module):
    """The distribution of one observation y, given a parameter theta that a model moves.

    A subclass gives `log_prob`, a `support` (where y lies) and a `domain` (where theta lies). The last two
    are members of `jaxew.constraints`, as class attributes or properties. Static parameters are fields
    declared with `jaxew.param`. For scalar y, `mean`, `cdf`, `quantile` and `sample` follow from the density
    by quadrature or summation, and are NaN where that fails. A subclass may replace them with formulas.
    """

    support: ClassVar[Any]
    domain: ClassVar[Any]
    #: Where `n` lies, in a distribution that takes it.
    _n_range: ClassVar[Constraint] = constraints.nonnegative
    #: A value that has a probability of its own, in a distribution that otherwise has a density.
    _atom: ClassVar[float | None] = None
    #: A static parameter, and a value below which an estimate has made a spike for any values that are tied.
    _spike: ClassVar[Any] = None
    #: The field that `_with_origin` sets, and whether 0 there stands for none, which `params` leaves out.
    _origin_field: ClassVar[str | None] = None
    _may_lack_origin: ClassVar[bool] = False
    #: False for a loss, whose `log_prob` is no density.
    _has_law: ClassVar[bool] = True
    #: Whether the distribution at a step depends on that step's regressors.
    _needs_x: ClassVar[Any] = False
    #: Whether the log density may be non-smooth in a parameter that is to be estimated.
    _has_kinks: ClassVar[Any] = False
    #: For a location, the static factor that the information is inversely proportional to.
    _state_variance: ClassVar[Any] = 1.0
    #: About how many numbers the log density holds for each number of y.
    _breadth: ClassVar[int] = 1

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A field with the name of a method would otherwise take that method as its default.
        for name in (inspect.get_annotations(cls).keys() & KNOWN_BY) - vars(cls).keys():
            if callable(getattr(cls, name)):
                setattr(cls, name, eqx.field())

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
        if self.support.event_ndim or not (self._is_normalized or self._defines("cdf", "quantile")):
            raise self._lacks("sampler", "sample(key, theta)")
        theta = as_float(theta)
        shape = jnp.broadcast_shapes(theta.shape[: theta.ndim - self._theta_ndim(theta)], units(n).shape)
        return quantile_of(self, sampling.open_uniform(key, shape), theta, n)

    def cdf(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The probability of y or less, for scalar y."""
        return evaluate(Distribution._derived, self, "cdf", y, theta, n)

    def quantile(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The least y whose cdf is at least q, for scalar y. It is NaN unless 0 < q < 1."""
        return evaluate(Distribution._derived, self, "quantile", q, theta, n)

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

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        """Starting values for static parameters, by name. `y` is one series, with NaN in its missing rows."""
        return {}

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        """`_log_kernel` as a function of the state. A family replaces it where `link` would lose digits."""
        return self._log_kernel(y, self.link(state), n)

    def _state_shape(self, event: tuple[int, ...], x: Any) -> tuple[int, ...]:
        """The shape of the state, for observations of the shape `event` and a row `x` of regressors."""
        domain = self.domain
        if isinstance(domain, Vector) and len(domain.entries) > 1:
            return (len(domain.entries),)
        size = event[-1] if event else 1
        return (domain.free_count((size,) * domain.event_ndim),) if domain.event_ndim else ()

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

    def _variance(self, theta: Array, n: Array | None) -> Array:
        """That of each number in y, at one theta. It is NaN where it cannot be worked out."""
        if self.support.event_ndim or not self._is_normalized:
            return jnp.array(jnp.nan)
        return self._density(theta, n).variance()

    def _normal_spread(self, theta: Array, weights: Array) -> Array:
        """The standard deviation of a weighted sum of y's entries if that is Gaussian, and otherwise NaN."""
        return jnp.array(jnp.nan)

    def _shortfall(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The average of the quantiles at the levels below q."""
        return evaluate(Distribution._derived, self, "shortfall", q, theta, n)

    def _derived(self, what: str, at: Array, theta: Array, n: Array | None) -> Array:
        """The cdf, quantile or shortfall at one theta, from the best that the class gives."""
        density = self._density(theta, n)
        by_cdf = Cumulative(Partial(self.cdf, theta=theta, **with_n(n)), density, self._is_normalized)
        if what == "shortfall" and self._defines("cdf", "quantile"):
            return by_cdf.shortfall(at, quantile_of(self, at, theta, n))
        if what == "quantile" and self._defines("cdf"):
            return by_cdf.quantile(at)
        if self._is_normalized:
            return getattr(density, what)(at)
        if what == "cdf" and self._defines("quantile"):
            return cdf_from_quantile(lambda q: quantile_of(self, q, theta, n), at)
        if not self._defines("sample"):
            raise self._lacks("cdf", "cdf(y, theta)")
        keys = jax.random.split(jax.random.key(0), _DRAWS)
        draws = jax.vmap(lambda key: self.sample(key, theta, **with_n(n)))(keys)
        return getattr(Draws(as_float(draws)), what)(at)

    def _density(self, theta: Array, n: Array | None) -> Density:
        support: Any = self._support_given(n)
        return Density(Partial(_log_density_of, self, theta, n), support)

    def _defines(self, *names: str) -> bool:
        """Whether the class has its own version of any of these optional members."""
        return any(lookup(type(self), name) is not getattr(Distribution, name) for name in names)

    def _lacks(self, what: str, method: str) -> NotImplementedError:
        other = "" if self.support.event_ndim else ", or `log_base(y)`, from which that is derived"
        return NotImplementedError(f"{type(self).__name__} has no {what}: give it `{method}`{other}")

    def _check_call(self, n: ArrayLike | None) -> None:
        require_values(self)
        if n is not None and not self._takes_n:
            self._check_takes_n()

    def _require_law(self, wanted: str) -> None:
        if not self._has_law:
            where = "`jaxew filter`" if ON_COMMAND_LINE.get() else "filter().theta and predict().theta"
            raise ValueError(
                f"{self._title} has no predictive distribution, which {wanted} needs; its estimates are in "
                f"{where}"
            )

    def _at(self, theta: Array, x: Array | None) -> tuple["Distribution", Array]:
        """The distribution and the theta of one step, whose regressors are `x`."""
        return self, theta

    @property
    def _title(self) -> str:
        return type(self).__name__

    def _labels(self, components: Any, regressors: Any) -> Any:
        """Names for the entries of theta, given those of the entries of y and of x."""
        return regressors if self._needs_x else components

    def _theta_ndim(self, theta: Array) -> int:
        """How many trailing axes of `theta` are one parameter."""
        return self.domain.event_ndim

    @property
    def _is_scale(self) -> bool:
        """Whether what moves is the spread of values that have either sign."""
        if "loc" in slots(self):
            return True
        support, domain = self.support, getattr(type(self), "domain", None)
        is_signed = isinstance(support, Interval) and not (support.has_low or support.has_high)
        return is_signed and isinstance(domain, Interval) and domain.has_low != domain.has_high

    @property
    def _takes_n(self) -> bool:
        return "n" in arguments(type(self).log_prob)

    @property
    def _is_normalized(self) -> bool:
        """Whether `log_prob` has its constant, so that log-likelihoods can be compared."""
        return self._has_law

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
            raise ValueError(
                f"{type(self).__name__} has no use for {option('n').rstrip('=')}: its y is not a sum of units"
            )
        for method in ("sample", "cdf", "log_prob"):
            if "n" not in arguments(getattr(type(self), method)):
                raise ValueError(
                    f"{type(self).__name__} cannot take n until its `{method}` has the argument n too"
                )

    def _log_density(self, y: Array, theta: Array, n: Array | None) -> Array:
        """`log_prob` of one observation that is known to be in the support."""
        return self.log_prob(y, theta, **with_n(n))

    def _log_kernel(self, y: Array, theta: Array, n: Array | None) -> Array:
        """`_log_density`, less any terms without theta."""
        return self._log_density(y, theta, n)

    def _with_placeholders(self, event: tuple[int, ...] = ()) -> Self:
        """This distribution with some value for every parameter, which is enough to work out shapes."""
        declared = slots(self)

        def value(constraint: Constraint, start: Any, *_: Any) -> Any:
            return np.ones(event[-1:] * constraint.event_ndim) if start is None else start

        return assign(self, {name: value(*declared[name].declaration) for name in unset(self)})

    def _started(self, y: Array, observed: Array, n: Array | None, *, in_range: bool = False) -> Self:
        """This distribution with a starting value for each parameter that is to be estimated.

        A guess out of range gives way to the declared start. One on the edge, such as the scale of 0 that
        constant data give, does so only if `in_range` is set.
        """
        declared, free = slots(self), unset(self)
        guesses = _guesses(self, jnp.where(observed, y.T, jnp.nan).T, n) if free else {}

        def start(name: str) -> Array:
            constraint, given, *_ = declared[name].declaration
            default = as_float(constraint.example(()) if given is None else given)
            guess = as_float(guesses.get(name, default))
            if guess.ndim > default.ndim:
                raise ValueError(f"{self._title}.guess gives {name} too many axes: {guess.shape}")
            in_closure = jnp.all(constraint.closure().check(guess) | jnp.isinf(guess))
            return jnp.where(constraint.check(guess) if in_range else in_closure, guess, default)

        return assign(self, {name: start(name) for name in free})


def _guesses(dist: Distribution, y: Array, n: Array | None) -> Mapping[str, Any]:
    guess = lookup(type(dist), "guess", dist)
    found = guess(y, **with_n(n if "n" in arguments(lookup(type(dist), "guess")) else None))
    if not isinstance(found, Mapping):
        warnings.warn(f"{dist._title}.guess is not used, as it does not return a dict", stacklevel=2)
        return {}
    if unknown := found.keys() - slots(dist).keys():
        raise ValueError(
            f"{dist._title}.guess gives {unknown.pop()!r}, but the parameters are {', '.join(slots(dist))}"
        )
    return found


def _log_density_of(dist: Distribution, theta: Array, n: Array | None, y: Array) -> Array:
    return dist._log_density(y, theta, n)


@filter_jit
def _mean(dist: Distribution, theta: Array) -> Array:
    return over_leading(lambda one: dist._density(one, None).mean(), (theta, dist._theta_ndim(theta)))


def quantile_of(dist: Distribution, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
    """`dist.quantile`, with the broadcasting and the edge cases that a user's own need not have."""
    return evaluate(_own_quantile, dist, "quantile", q, theta, n)


def _own_quantile(dist: Distribution, what: str, q: Array, theta: Array, n: Array | None) -> Array:
    if n is not None and "n" not in arguments(lookup(type(dist), what)):
        return dist._derived(what, q, theta, n)
    return lookup(type(dist), what, dist)(q, theta, **with_n(n))


def evaluate(
    function: Callable[..., Array], dist: Distribution, what: str, at: ArrayLike, theta: ArrayLike, n: Any
) -> Array:
    """The cdf, quantile or shortfall, from a `function` that gives it for one ordinary case."""
    dist._require_law(f"a {what}")
    dist._check_call(n)
    if dist.support.event_ndim:
        kind = "vector" if dist.support.event_ndim == 1 else "matrix"
        raise ValueError(f"{type(dist).__name__} has no {what}: its y is a {kind}, not one number")
    return _evaluate(function, dist, what, as_float(at), as_float(theta), None if n is None else as_float(n))


@filter_jit
def _evaluate(function: Any, dist: Distribution, what: str, at: Array, theta: Array, n: Any) -> Array:
    def one(at: Array, theta: Array, count: Array) -> Array:
        given = None if n is None else jnp.where(count > 0, count, 1.0)
        usable = ~jnp.isnan(at) if what == "cdf" else (at > 0) & (at < 1)
        value = function(dist, what, jnp.where(usable, at, 0.5), theta, given)
        value = jnp.where(count == 0, at >= 0 if what == "cdf" else 0.0, value)
        return jnp.where(usable & dist._n_range.check(count) & ~jnp.isnan(theta).any(), value, jnp.nan)

    return over_leading(one, (at, 0), (theta, dist._theta_ndim(theta)), (units(n), 0))
