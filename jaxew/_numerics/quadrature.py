"""Adaptive integration or summation of a density over a scalar set, whatever its place and scale.

A search finds a mode and its width, in the set's free coordinate z. Panels are laid about the mode, and the
worst is halved until the error is small. Where it never is, every result is NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre
from scipy.special import bernoulli, roots_jacobi

from jaxew._numerics.family_sets import Positive
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import Integers, Interval

#: A log density, up to a constant, of one y.
LogDensity = Callable[[Array], Array]
Line = Interval | Integers

ORDER = 17
_PANELS = 40
# The first panels' edges, in widths from the mode.
_REACHES = np.array([3.0, 10.0, 40.0, 1e3, 1e8, 1e24])
_PROBES = np.array([1.0, 4.0, 16.0, 64.0, 256.0])


def _lobatto() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [−1, 1], and maps from values there to the last two Legendre terms and to a sum's terms."""
    nodes = np.r_[-1.0, roots_jacobi(ORDER - 2, 1, 1)[0], 1.0]
    to_series = np.linalg.inv(legendre.legvander(nodes, ORDER - 1))
    terms, numbers = [2 * to_series[0]], bernoulli(ORDER)
    for k in range(2, ORDER, 2):  # Euler and Maclaurin's corrections, which end for a polynomial
        ends = legendre.legval(np.array([-1.0, 1.0]), legendre.legder(to_series, k - 1))
        terms.append(numbers[k] / math.factorial(k) * (ends[:, 1] - ends[:, 0]))
    return nodes, to_series[-2:], np.array(terms)


_NODES, _LAST_TERMS, _SUM_TERMS = _lobatto()


def panel_rule(left: Array, right: Array, discrete: bool) -> tuple[Array, Array]:
    """Nodes and weights, on a new last axis, for z from `left` to `right`.

    A sum leaves out `right`. It is exact for up to `ORDER` terms, and beyond that sums a polynomial through
    values between the whole numbers.
    """
    left, right = left[..., None], right[..., None]
    half = (right - left - discrete) / 2
    # Each node is measured from the nearer end, as the other may be so large that it rounds this one away.
    is_early = _NODES < 0
    offsets = np.where(is_early, 1 + _NODES, _NODES - 1)
    if not discrete:
        nodes = jnp.where(is_early, left, right) + half * offsets.astype(half.dtype)
        return nodes, half * _SUM_TERMS[0].astype(half.dtype)
    # A sum of few terms looks up its nodes and weights by their count.
    index, counts = np.arange(ORDER), np.arange(ORDER + 1)[:, None]
    few, has_count = right - left <= ORDER, jnp.maximum(jnp.ceil(right - left), 0) == counts[:, 0]
    last, shrink = jnp.where(few, left, right - 1), 1 / jnp.where(few, ORDER, half) ** 2
    half, exact = jnp.where(few, 0.0, half), np.minimum(index, np.maximum(counts - 1, 0))
    powers = [half * shrink**k for k in range(len(_SUM_TERMS))]
    return (
        _combined([has_count, left, last, half], [exact, is_early, ~is_early, offsets]),
        _combined([has_count, ~few, *powers], [index < counts, (np.abs(_NODES) == 1) / 2, _SUM_TERMS]),
    )


def _combined(factors: list[Array], rows: list[np.ndarray]) -> Array:
    """Σ factor·row as a product of matrices, as XLA is several times slower along so short an axis."""
    stacked = jnp.concatenate(factors, axis=-1)
    return jnp.matmul(stacked, np.vstack(rows).astype(stacked.dtype), precision="highest")


def to_support(support: Line, z: Array) -> Array:
    return z if isinstance(support, Integers) else support.forward(z)


def to_free(support: Line, y: Array) -> Array:
    """The z at which the part of the support up to and including y ends."""
    if isinstance(support, Integers):
        return jnp.floor(y) + 1
    inside = (y > support.low) & (y < support.high)
    z = support.inverse(jnp.where(inside, y, support.example(())))
    return jnp.where(inside, z, jnp.where(y > support.low, jnp.inf, -jnp.inf))


def log_jacobian(support: Line, z: Array) -> Array:
    """log dy/dz."""
    if isinstance(support, Integers) or not (support.has_low or support.has_high):
        return jnp.zeros_like(z)
    if support.has_low and support.has_high:
        return jnp.log(support.high - support.low) - jax.nn.softplus(z) - jax.nn.softplus(-z)
    if isinstance(support, Positive):
        return support.power * z + jnp.log(support.size * support.power)
    return z if support.has_low else -z


def free_log_density(log_density: LogDensity, support: Line, z: Array) -> Array:
    """The log density of z. It is NaN where floats cannot tell: y has overflowed, or met an open bound."""
    y = to_support(support, z)
    values = jax.vmap(log_density)(y.ravel()).reshape(z.shape) + log_jacobian(support, z)
    if isinstance(support, Integers):
        return jnp.where((y >= support.low) & (y <= support.high), values, -jnp.inf)
    return jnp.where(support.check(y) & (values < jnp.inf), values, jnp.nan)


def find_mode(log_density: LogDensity, support: Line) -> tuple[Array, Array]:
    """A z near a mode, and about how far from it the log density has fallen by a half."""
    offsets = np.r_[0.0, _PROBES, -_PROBES]

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        center, unit, _, count = carry
        values = free_log_density(log_density, support, center + unit * offsets)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        move = unit * jnp.asarray(offsets, float)[jnp.argmax(values)]
        rises = values.max() > values[0] + 0.1
        # With nothing finite in sight, every probe counts as level, and the search looks farther.
        level = ~(values[1:].reshape(2, -1).min(axis=0) < values[0] - 0.5)
        finest = unit <= 1 if support.discrete else False
        done = ~rises & ~level[-1] & (level[0] | finest)
        rescaled = jnp.where(done, 4.0 ** (level.sum() - 1), jnp.where(level[-1], 64.0, 1 / 64))
        unit = jnp.where(rises, jnp.abs(move) / 16, unit * rescaled)
        unit = jnp.ceil(unit) if support.discrete else unit
        return center + jnp.where(rises, move, 0.0), unit, done, count + 1

    start = support.example(()) if support.discrete else jnp.zeros(())
    first: Any = start, jnp.array(1.0 if support.discrete else 1 / 16, float), jnp.array(False), jnp.array(0)
    center, width, done, _ = lax.while_loop(lambda carry: ~carry[2] & (carry[3] < 150), step, first)
    return jnp.where(done, center, jnp.nan), width


class Table(NamedTuple):
    """Panels in order. Those that were not needed are empty, at the end."""

    edges: Array
    #: Each panel's integral, in units of exp(`top`).
    masses: Array
    #: The log density of the mode, or NaN if the integral did not converge.
    top: Array
    mode: Array


def tabulate(
    log_density: LogDensity, support: Line, moment: Callable[[Array], Array] | None = None, tail: Any = 1.0
) -> Table:
    """Panels that resolve the density, and also its product with `moment(y − the mode's y)` if given.

    `tail` is the least probability that has to be told from 0.
    """
    discrete, eps = support.discrete, float(floats().eps)
    center, width = find_mode(log_density, support)
    width = jnp.maximum(width, 4.0) if discrete else width
    ends = center + width * np.r_[-_REACHES[::-1], 0.0, _REACHES]
    edges = jnp.clip(ends, support.low, support.high + 1) if discrete else ends
    top = free_log_density(log_density, support, center)

    def measure(left: Array, right: Array) -> Array:
        """[mass or error, integrand, panel]"""
        z, weights = panel_rule(left, right, discrete)
        densities = jnp.exp(free_log_density(log_density, support, z) - top)[None]
        if moment is not None:
            size = moment(to_support(support, z) - to_support(support, center))
            densities = jnp.concatenate([densities, jnp.where(densities == 0, 0.0, densities * size)])
        unknown = jnp.isnan(densities)
        densities = jnp.where(unknown, 0.0, densities)
        error = sum(jnp.abs((densities * row).sum(axis=-1)) for row in _LAST_TERMS) * (right - left) / 2
        error = jnp.where(discrete & (right - left <= ORDER), 0.0, error)
        # What lies past the last node, or past the last usable one, has to be negligible.
        cut = unknown.any(axis=-1) | (left <= ends[0]) | (right >= ends[-1])
        beyond = (densities * (jnp.abs(z - center) + width)).max(axis=-1)
        return jnp.stack([(densities * weights).sum(axis=-1), error + jnp.where(cut, beyond, 0.0)])

    def errors(measures: Array) -> Array:
        masses, error = measures
        return jnp.where(error == 0, 0.0, error / jnp.abs(masses.sum(axis=-1, keepdims=True))).sum(axis=0)

    def split(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        edges, measures, count = carry
        worst, index = jnp.argmax(errors(measures)), np.arange(_PANELS + 1)
        left, right = edges[worst], edges[worst + 1]
        # Halves by ratio far from the mode, where a tail may fall as a power.
        near, far = jnp.abs(left - center) + width, jnp.abs(right - center) + width
        middle = left + (right - left) / (1 + jnp.sqrt(far / near))
        middle = jnp.clip(jnp.round(middle), left + 1, right - 1) if discrete else middle
        halves = measure(jnp.stack([left, middle]), jnp.stack([middle, right]))
        edges = jnp.where(index <= worst, edges, jnp.where(index == worst + 1, middle, jnp.roll(edges, 1)))
        measures = jnp.where(index[:-1] < worst, measures, jnp.roll(measures, 1, axis=-1))
        for side in (0, 1):
            measures = jnp.where(index[:-1] == worst + side, halves[..., side, None], measures)
        return edges, measures, count + 1

    tolerance = jnp.maximum(jnp.minimum(1e-7, tail / 10), 100 * eps)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (errors(carry[1]).sum() > tolerance) & (carry[2] < _PANELS)

    spare: Any = (0, _PANELS + 1 - len(edges))
    measures = jnp.pad(measure(edges[:-1], edges[1:]), ((0, 0), (0, 0), spare))
    first = jnp.pad(edges, spare, mode="edge"), measures, jnp.array(len(edges) - 1)
    edges, measures, _ = lax.while_loop(unfinished, split, first)
    # The estimate is cautious, and noise in the density itself keeps it from falling for ever.
    converged = (errors(measures).sum() < max(2e-5, 1e4 * eps)) & jnp.isfinite(measures[0].sum())
    return Table(edges, measures[0, 0], jnp.where(converged, top, jnp.nan), center)


def on_edges(log_density: LogDensity, support: Line, edges: Array, mode: Array) -> Table:
    """The table for panels that are known to resolve the density."""
    z, weights = panel_rule(edges[:-1], edges[1:], support.discrete)
    densities = free_log_density(log_density, support, z)
    return Table(edges, (weights * jnp.exp(densities - densities.max())).sum(axis=-1), densities.max(), mode)


def points(log_density: LogDensity, support: Line, table: Table, upper: Any = None) -> tuple[Array, Array]:
    """Values of y and weights, for ∫g as Σ weight·g(y), over the support or its part up to `upper`.

    A point without mass is moved to the mode, so that a derivative of the density is finite at all of them.
    """
    edges = table.edges if upper is None else jnp.minimum(table.edges, to_free(support, upper))
    edges = jnp.maximum(edges, table.edges[0])
    z, weights = (part.ravel() for part in panel_rule(edges[:-1], edges[1:], support.discrete))
    densities = free_log_density(log_density, support, lax.stop_gradient(z)) - table.top
    matters = (densities > jnp.log(floats().tiny) / 2) & (weights != 0)
    z = jnp.where(matters, z, table.mode)
    return to_support(support, z), jnp.where(matters, weights, 0.0) * jnp.exp(log_jacobian(support, z))
