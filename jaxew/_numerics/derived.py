"""Univariate distributions that are known only by a density, a cdf or draws. Arguments are scalars."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxew._numerics import quadrature, roots
from jaxew._numerics.discrete import just_under
from jaxew._numerics.formulas import gamma_quantile
from jaxew._numerics.incomplete import gamma_tails
from jaxew._numerics.precision import floats
from jaxew._numerics.quadrature import Line, Table
from jaxew._numerics.sets import Integers, Interval


def _without_gradient(function: Partial) -> Partial:
    """The function with no derivative in its bound arguments, for laying out panels."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf, function)


def _weighted(
    log_density: Partial, support: Line, table: Table, upper: Array | None = None
) -> tuple[Array, Array]:
    """Values of y and their masses, in units of exp(table.top). The masses have the right derivatives."""
    y, weights = quadrature.points(_without_gradient(log_density), support, table, upper)
    # The weights hold dy/dz. Taking it out again at the mode keeps both factors near 1.
    jacobian = quadrature.log_jacobian(support, table.mode)
    return y, weights * jnp.exp(-jacobian) * jnp.exp(jax.vmap(log_density)(y) + jacobian - table.top)


def _table(log_density: Partial, support: Line, *options: Any) -> Table:
    return jax.tree.map(
        lax.stop_gradient, quadrature.tabulate(_without_gradient(log_density), support, *options)
    )


def log_integral(log_density: Partial, support: Line) -> Array:
    """The log of the integral or sum, with derivatives of any order in the function's bound arguments."""
    table = _table(log_density, support)
    return table.top + jnp.log(_weighted(log_density, support, table)[1].sum())


class Density(NamedTuple):
    """Everything is NaN unless the density is seen to integrate to 1, so a missed mode cannot mislead."""

    log_density: Partial
    support: Line
    #: The edges of panels and a mode, from a family that knows where its mass is.
    layout: tuple[Array, Array] | None = None

    def _table(self, moment: Callable[[Array], Array] | None = None, q: Any = 0.5) -> tuple[Table, Array]:
        if self.layout is None:
            table = _table(self.log_density, self.support, moment, jnp.minimum(q, 1 - q))
        else:
            table = quadrature.on_edges(_without_gradient(self.log_density), self.support, *self.layout)
        total = table.masses.sum()
        whole = jnp.abs(table.top + jnp.log(total)) < max(1e-4, 1e4 * float(floats().eps))
        return table, jnp.where(whole, total, jnp.nan)

    def mean(self) -> Array:
        table, total = self._table(jnp.abs)
        y, masses = _weighted(self.log_density, self.support, table)
        origin = quadrature.to_support(self.support, table.mode)
        return origin + jnp.sum(masses * (y - origin)) / total

    def variance(self) -> Array:
        table, total = self._table(jnp.square)
        y, masses = _weighted(self.log_density, self.support, table)
        distance = jnp.where(masses > 0, y - quadrature.to_support(self.support, table.mode), 0.0)
        return jnp.sum(masses * (distance - jnp.sum(masses * distance) / total) ** 2) / total

    def expectation(self, function: Callable[[Array], Array]) -> Array:
        """The mean of a function that grows no faster than a low power of y."""
        table, total = self._table()
        y, masses = _weighted(self.log_density, self.support, table)
        values = jax.vmap(function)(jnp.where(masses > 0, y, y[jnp.argmax(masses)]))
        return jnp.tensordot(masses, values, 1) / total

    def cdf(self, y: Array) -> Array:
        table, total = self._table()
        return jnp.clip(_weighted(self.log_density, self.support, table, y)[1].sum() / total, 0.0, 1.0)

    def _invert(self, table: Table, total: Array, q: Array) -> Array:
        support, discrete = self.support, self.support.discrete
        # Mass is counted from the nearer end, so that rounding cannot hide a far upper tail.
        upper, level = q > 0.5, just_under(q) if discrete else q
        target, masses = total * jnp.where(upper, 1 - level, level), table.masses
        index = jnp.arange(len(masses))
        outside = jnp.where(upper, index > index[:, None], index < index[:, None])
        beyond = jnp.where(outside, masses, 0.0).sum(axis=1)
        panel = jnp.argmax(jnp.where(upper, beyond <= target, beyond + masses >= target))
        left, right, wanted = table.edges[panel], table.edges[panel + 1], target - beyond[panel]
        share = jnp.clip(wanted / masses[panel], 0.0, 1.0)
        start = left + (right - left) * jnp.where(upper, 1 - share, share)

        def gap(cut: Array) -> tuple[Array, Array]:
            z, weights = quadrature.panel_rule(
                jnp.where(upper, cut, left), jnp.where(upper, right, cut), discrete
            )
            densities = jnp.nan_to_num(
                jnp.exp(quadrature.free_log_density(self.log_density, support, z) - table.top)
            )
            excess = (jnp.sum(weights * densities) - wanted) / target
            return jnp.where(upper, -excess, excess), jnp.where(upper, densities[0], densities[-1]) / target

        if discrete:
            last = jnp.where(jnp.isnan(target), jnp.nan, right - 1)
            return roots.least_count(lambda count: gap(count + 1)[0], 0.0, start, right - left, left, last)
        return support.forward(roots.find_root(gap, start, right - left, left, right))

    def quantile(self, q: Array) -> Array:
        return self._invert(*self._table(q=q), q)

    def shortfall(self, q: Array, quantile: Array | None = None) -> Array:
        table, total = self._table(lambda distance: jnp.maximum(-distance, 0.0), q)
        quantile = self._invert(table, total, q) if quantile is None else quantile
        y, masses = _weighted(self.log_density, self.support, table, quantile)
        # Measured from the mode where that is lower, or a far quantile would swamp the sum.
        origin = jnp.minimum(quantile, quadrature.to_support(self.support, table.mode))
        surplus = (masses.sum() / total - q) * (quantile - origin) if self.support.discrete else 0.0
        return origin + (jnp.sum(masses * (y - origin)) / total - surplus) / q


class Reciprocal(NamedTuple):
    """`scale` over a Gamma(shape, 1) variable. Its shortfall has no formula that holds for every shape."""

    shape: Array
    scale: Array
    density: Density

    def variance(self) -> Array:
        return jnp.where(self.shape <= 2, jnp.inf, (self.scale / (self.shape - 1)) ** 2 / (self.shape - 2))

    def cdf(self, y: Array) -> Array:
        return gamma_tails(self.shape, jnp.where(y > 0, self.scale / y, jnp.inf)).upper

    def quantile(self, q: Array) -> Array:
        return self.scale / gamma_quantile(self.shape, 1 - q, q)

    def shortfall(self, q: Array) -> Array:
        return self.density.shortfall(q, self.quantile(q))


class Cumulative(NamedTuple):
    """A given cdf. The density guides the search, and need not be right unless `normalized`."""

    function: Callable[[Array], Array]
    density: Density
    normalized: bool

    def quantile(self, q: Array) -> Array:
        log_density, support, _ = self.density
        start, width = quadrature.find_mode(log_density, support)
        start, width = jnp.nan_to_num(start), jnp.where(jnp.isnan(start), 1.0, width)
        if isinstance(support, Integers):
            return roots.least_count(self.function, just_under(q), start, width, support.low, support.high)

        def gap(z: Array) -> tuple[Array, Array]:
            slope = (
                jnp.exp(quadrature.free_log_density(log_density, support, z)) if self.normalized else jnp.nan
            )
            scale = jnp.minimum(q, 1 - q)
            return (self.function(support.forward(z)) - q) / scale, slope / scale

        return support.forward(roots.find_root(gap, start, width))

    def shortfall(self, q: Array, quantile: Array) -> Array:
        support = self.density.support
        if self.normalized:
            return self.density.shortfall(q, quantile)
        # The mean distance below the quantile is the area under the cdf.
        below: Any = Integers(support.low, quantile) if support.discrete else Interval(support.low, quantile)
        area = jnp.exp(log_integral(Partial(lambda y: jnp.log(self.function(y))), below))
        return quantile - (area - support.discrete * self.function(quantile)) / q


def cdf_from_quantile(quantile: Callable[[Array], Array], y: Array) -> Array:
    """The highest level whose quantile is at most y, by bisection on the logit."""

    def halve(step: Any, logit: Array) -> Array:
        higher = logit + (top - bottom) * 0.5 ** (step + 1)
        return jnp.where(quantile(jax.nn.sigmoid(higher)) <= y, higher, logit)

    bottom, top = jnp.log(floats().tiny) / 2, -jnp.log(floats().eps)
    logit = lax.fori_loop(0, 60, halve, bottom)
    return jnp.where(jnp.isnan(quantile(jnp.array(0.5))), jnp.nan, (logit > bottom) * jax.nn.sigmoid(logit))


class Draws(NamedTuple):
    """The empirical distribution of a sample."""

    values: Array

    def _unless_nan(self, result: Array) -> Array:
        return jnp.where(jnp.isnan(self.values).any(), jnp.nan, result)

    def cdf(self, y: Array) -> Array:
        return self._unless_nan(jnp.mean(self.values <= y, dtype=float))

    def quantile(self, q: Array) -> Array:
        rank = jnp.ceil(just_under(q) * len(self.values)).astype(int) - 1
        return self._unless_nan(jnp.sort(self.values)[rank])

    def shortfall(self, q: Array) -> Array:
        quantile = self.quantile(q)
        return quantile - jnp.maximum(quantile - self.values, 0.0).mean() / q
