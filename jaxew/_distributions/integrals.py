"""Quadrature and importance sampling from a density alone, for `check_family`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxew._distributions.base import Distribution
from jaxew._numerics import enumeration, quadrature
from jaxew._numerics.family_sets import CategoryCounts, Sphere
from jaxew._numerics.sets import PositiveDefinite, Simplex, Vector

_DRAWS, _ROUNDS = 10_000, 6


class Points(NamedTuple):
    """Arrays [case, point, ...]. A case's masses sum to its density's integral, or are NaN if that failed."""

    y: np.ndarray
    masses: np.ndarray
    #: Whether the points are random draws, so that sums over them have a sampling error.
    random: bool = False
    #: For scalar y: some values in order, the cdf at each, and the mean where its integral converges.
    marks: Any = None
    below: Any = None
    mean: Any = None


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Compiler options. The older code generator takes half the time, where JAX still has it."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=older).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, giving NumPy arrays, and compiled with the least effort, as it has little work to do."""
    compiled = jax.jit(function, compiler_options=_quick_options())
    return lambda *arguments, **named: jax.tree.map(np.asarray, compiled(*arguments, **named))


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function over a leading axis."""
    return quick_jit(jax.vmap(function))


def points_of(dist: Distribution, theta: np.ndarray, n: Any, event: tuple[int, ...]) -> Points | None:
    """Points for each row of theta, or None for a support that cannot be integrated over."""
    support = dist.support
    if not event:
        return _by_quadrature(dist, theta, n)
    if isinstance(support, CategoryCounts | Sphere):
        return _on_fixed_points(dist, theta, np.eye(event[0]))
    if isinstance(support, Vector) and enumeration.is_finite(support):
        states = enumeration.states(support, event[0])
        return None if states is None else _on_fixed_points(dist, theta, states)
    if isinstance(support, Vector | Simplex | PositiveDefinite) and not support.discrete:
        return _by_importance(dist, theta, event)
    return None


def _by_quadrature(dist: Distribution, theta: np.ndarray, n: Any) -> Points:
    def one(theta: Array, n: Array | None, with_mean: Array) -> tuple[Array, ...]:
        log_density, support, _ = dist._density(theta, n)
        table = quadrature.tabulate(log_density, support, lambda distance: with_mean * jnp.abs(distance))
        y, weights = quadrature.points(log_density, support, table)
        if dist._atom is not None:
            y, weights = jnp.append(y, dist._atom), jnp.append(weights, 1.0)
        masses = weights * jnp.exp(jax.vmap(log_density)(y)) + 0 * table.top
        marks = quadrature.to_support(support, table.edges[1:] - support.discrete)
        below = jnp.cumsum(table.masses) * jnp.exp(table.top) + (dist._atom is not None) * masses[-1]
        return y, masses, marks, below

    count = len(theta)
    twice = jax.tree.map(lambda rows: np.concatenate([rows, rows]), (theta, n))
    y, masses, marks, below = each(one)(*twice, np.repeat([0.0, 1.0], count))
    mean = (masses * y).sum(axis=1)[count:]
    return Points(y[:count], masses[:count], False, marks[:count], (below / below[:, -1:])[:count], mean)


def _on_fixed_points(dist: Distribution, theta: np.ndarray, y: np.ndarray) -> Points:
    size, weight = y.shape[1], 1.0
    if random := isinstance(dist.support, Sphere):
        y = np.random.default_rng(0).normal(size=(_DRAWS, size))
        y /= np.linalg.norm(y, axis=1, keepdims=True)
        weight = 2 * math.pi ** (size / 2) / math.gamma(size / 2) / _DRAWS
    logs = each(lambda theta: jax.vmap(lambda row: dist._log_density(row, theta, None))(y))(theta)
    return Points(np.broadcast_to(y, (len(theta), *y.shape)), weight * np.exp(logs), random)


def _by_importance(dist: Distribution, theta: np.ndarray, event: tuple[int, ...]) -> Points:
    """Adaptive importance sampling from a Student's t in the support's free coordinates."""
    from scipy import stats  # too slow to import with the package

    support = dist.support
    size = support.free_count(event)
    free = np.tril_indices(event[0]) if len(event) == 2 else slice(size)

    def free_log_density(z: Array, theta: Array) -> tuple[Array, Array]:
        jacobian = jnp.linalg.slogdet(jax.jacfwd(lambda z: support.forward(z)[free])(z))[1]
        return support.forward(z), dist._log_density(support.forward(z), theta, None) + jacobian

    densities = each(jax.vmap(free_log_density, (0, None)))
    standard = stats.multivariate_t(np.zeros(size), df=4)
    noise = standard.rvs(_DRAWS, random_state=0).reshape(_DRAWS, size)
    center, root = np.zeros((len(theta), 1, size)), np.tile(np.eye(size), (len(theta), 1, 1))
    for _ in range(_ROUNDS):
        z = center + noise @ root.mT
        y, logs = densities(z, theta)
        logs = np.where(np.isfinite(logs), logs, -np.inf) - standard.logpdf(noise)
        logs += np.linalg.slogdet(root)[1][:, None]
        # Weights are capped, so that the next round cannot collapse onto a few draws.
        weights = special.softmax(np.minimum(logs, np.sort(logs)[:, -100, None]), axis=1)[..., None]
        weights = np.nan_to_num(weights, nan=1 / _DRAWS)
        center = (weights * z).sum(axis=1, keepdims=True)
        root = np.linalg.cholesky((weights * (z - center)).mT @ (z - center))
    masses = np.exp(logs) / _DRAWS
    effective = masses.sum(axis=1) ** 2 / (masses**2).sum(axis=1)
    y = np.where((masses > 0).reshape(masses.shape + (1,) * len(event)), y, support.example(event))
    return Points(y, np.where(effective[:, None] > _DRAWS / 50, masses, np.nan), random=True)
