"""Samplers that JAX lacks, or has too slowly or too roughly.

Each draws a fixed amount of randomness whatever its parameters. Under `vmap` with one key the random
numbers are then made once and shared by the whole batch.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxew._numerics.polynomial import polynomial
from jaxew._numerics.precision import floats

# From this rate on, draws from the expansion of the Poisson quantile have a cdf that is right to 1e-5.
_LARGE_RATE = 30.0
# Below that rate, this many groups of this many counts hold all but 1e-14 of the probability.
_GROUP = 9
# Giles (2016), "Algorithm 955": at the normal quantile z, the Poisson quantile is λ + Σ p_k(z) λ^(1 − k/2).
_POISSON_QUANTILE = (1.0,), (1 / 3, 1 / 6), (-1 / 36, -1 / 72), (-8 / 405, 7 / 810, 1 / 270)
# Gamma draws are made at a shape this much larger, where the expansion's cdf is right to 3e-6.
_BOOST = 6
# log(Gamma(a)/a) at the normal quantile z is x = Σ p_k(z) a^(−k/2), which solves x″ + z x′ = a (eˣ − 1) x′².
_LOG_GAMMA_QUANTILE = (
    (1.0,),
    (-1 / 3, -1 / 6),
    (5 / 36, 1 / 36),
    (-29 / 810, -59 / 1620, -1 / 270),
    (599 / 38880, 29 / 4860, 1 / 4320),
    (37 / 25515, -817 / 408240, -1 / 9072, 1 / 17010),
    (-418583 / 146966400, -149683 / 146966400, -14951 / 48988800, -139 / 5443200),
)


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, minval=floats().eps / 2)


def representable(draws: Array) -> Array:
    """Positive draws, kept from rounding to 0 or infinity, where h would not be finite."""
    return jnp.clip(draws, floats().tiny, floats().max)


def _terms(rows: tuple[tuple[float, ...], ...], z: Array) -> list[Array]:
    """Each p_k(z). Row k has the coefficients of p_k, whose powers are odd or even as k is."""
    return [z ** (k % 2) * polynomial(row, z**2) for k, row in enumerate(rows, 1)]


def _stored(*shared: Array) -> Array:
    """The same arrays, as a matrix product. XLA would otherwise work them out again for each series."""
    return jnp.tensordot(jnp.eye(len(shared)), jnp.stack(shared), 1, precision="highest")


def _first_accepted(key: Array, attempts: int, propose: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Rejection sampling with so many attempts that all of them fail less than once in 1e10."""
    keys = jax.random.split(key, attempts)

    def attempt(kept: Array, key: Array) -> tuple[Array, None]:
        draw, accepted = propose(key)
        return jnp.where(accepted, draw, kept), None

    return lax.scan(attempt, propose(keys[0])[0], keys)[0]


def _small_poisson_quantile(level: Array, rate: Array) -> Array:
    """The group of counts that holds the level, and then the count. No loop waits for the largest."""
    mass, power, count = jnp.exp(-rate), rate**_GROUP, jnp.zeros_like(rate)
    # The margin keeps rounding in the running sum from carrying a level near 1 past the whole tail.
    left = level * (1 - 32 * floats().eps)
    own_left, own_mass = left, mass
    for first in range(0, _GROUP * (_GROUP - 1), _GROUP):
        left -= mass * polynomial([1 / math.perm(first + k, k) for k in range(_GROUP)], rate)
        mass *= power * (1 / math.perm(first + _GROUP, _GROUP))
        own_left, own_mass = jnp.where(left > 0, left, own_left), jnp.where(left > 0, mass, own_mass)
        count = jnp.where(left > 0, first + _GROUP, count)
    found = count
    for k in range(1, _GROUP):  # both sides are multiplied by the next count, which spares a division
        found = jnp.where(own_left > own_mass, count + k, found)
        own_left, own_mass = (own_left - own_mass) * (count + k), own_mass * rate
    return found


@jax.jit
def poisson(key: Array, rate: Array) -> Array:
    """Poisson draws, as floats, by inversion. JAX's sampler has the wrong variance from a rate of 1e7."""
    rate, level = lax.optimization_barrier(lax.stop_gradient(rate)), open_uniform(key, rate.shape)
    (level, z), root = _stored(level, special.ndtri(level)), jnp.sqrt(rate)
    terms = _terms(_POISSON_QUANTILE, z)
    large = jnp.floor(rate + root * terms[0] + terms[1] + (root * terms[2] + terms[3]) / rate)
    return jnp.where(
        (rate >= 0) & (rate < _LARGE_RATE), _small_poisson_quantile(level, rate), jnp.maximum(large, 0)
    )


@jax.jit
def log_gamma_variate(key: Array, shape: Array) -> Array:
    """Logs of Gamma(shape, 1) draws, with no rejection. Small shapes do not underflow.

    Gamma(a) is Gamma(a + 1) times a uniform's a-th root. Each term is a shared random number times a function
    of the shape, so for a batch the sum is one matrix product.
    """
    first, *levels = open_uniform(key, (_BOOST + 1, *shape.shape))
    z = special.ndtri(first)
    terms = _terms(_LOG_GAMMA_QUANTILE, z)
    spread = lax.rsqrt(shape + _BOOST)
    weights = [spread**k for k in range(1, len(terms) + 1)] + [1 / (shape + k) for k in range(_BOOST)]
    both = jnp.stack([*terms, *map(jnp.log, levels)]), jnp.stack(weights)
    return jnp.log(shape + _BOOST) + jnp.einsum("k...,k...->...", *both, precision="highest")


@jax.jit
def von_mises(key: Array, concentration: Array) -> Array:
    """Angles about 0, by rejection from Best and Fisher's wrapped Cauchy envelope."""
    root = jnp.hypot(1.0, 2 * concentration)
    # tan(angle/2) is `width` times a Cauchy draw. Written so, neither end of the range cancels.
    width = lax.rsqrt(root + 2 * concentration)
    least = (1 + 1 / (root + 2 * concentration)) / 2

    def propose(key: Array) -> tuple[Array, Array]:
        cauchy, level = open_uniform(key, (2, *concentration.shape))
        tangent = width * jnp.tan(jnp.pi * (cauchy - 0.5))
        excess = least + 2 * concentration * tangent**2 / (1 + tangent**2)
        return 2 * jnp.arctan(tangent), level < excess * jnp.exp(1 - excess)

    return _first_accepted(key, 22, propose)


@jax.jit
def von_mises_fisher(key: Array, theta: Array) -> Array:
    """Unit vectors about the direction of theta, whose length is the concentration, by Wood's method."""
    key, side_key = jax.random.split(key)
    length, sides = jnp.linalg.norm(theta, axis=-1), theta.shape[-1] - 1
    # All is written in terms of 1 − cos(angle), which does not round to 0 when the angle is small.
    width = sides / (2 * length + jnp.hypot(2 * length, sides))
    best = 2 * width / (1 + width)

    def propose(key: Array) -> tuple[Array, Array]:
        normal_key, uniform_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, theta.shape)
        share = (1 + normal[..., 0] / jnp.linalg.norm(normal, axis=-1)) / 2
        drop = 2 * width * share / (1 - share + width * share)
        bound = length * (best - drop) + sides * jnp.log((best + (1 - best) * drop) / (best * (2 - best)))
        return drop, jnp.log(open_uniform(uniform_key, length.shape)) < bound

    drop = _first_accepted(key, 22, propose)[..., None]
    axis = jnp.where(length[..., None] == 0, jnp.eye(sides + 1)[0], theta / length[..., None])
    side = jax.random.normal(side_key, theta.shape)
    side -= axis * (axis * side).sum(axis=-1, keepdims=True)
    side /= jnp.linalg.norm(side, axis=-1, keepdims=True)
    return (1 - drop) * axis + jnp.sqrt(drop * (2 - drop)) * side
