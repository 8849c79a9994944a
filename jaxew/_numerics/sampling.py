"""Samplers that JAX lacks, or has too slowly or too roughly.

Each draws a fixed amount of randomness whatever its parameters. Under `vmap` with one key the random
numbers are then made once and shared by the whole batch.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxew._numerics.precision import floats
from jaxew._numerics.special import polynomial

# From this rate on, draws from the expansion of the Poisson quantile have a cdf that is right to 1e-5.
_LARGE_RATE = 30.0


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, minval=floats().eps / 2)


def representable(draws: Array) -> Array:
    """Positive draws, kept from rounding to 0 or infinity, where h would not be finite."""
    return jnp.clip(draws, floats().tiny, floats().max)


def _first_accepted(key: Array, attempts: int, propose: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Rejection sampling with so many attempts that all of them fail less than once in 1e10."""
    keys = jax.random.split(key, attempts)

    def attempt(kept: Array, key: Array) -> tuple[Array, None]:
        draw, accepted = propose(key)
        return jnp.where(accepted, draw, kept), None

    return lax.scan(attempt, propose(keys[0])[0], keys)[0]


@jax.jit
def poisson(key: Array, rate: Array) -> Array:
    """Poisson draws, as floats, by inversion. JAX's sampler has the wrong variance from a rate of 1e7."""
    rate = lax.stop_gradient(rate)
    level = open_uniform(key, rate.shape)
    small = jnp.where(rate < _LARGE_RATE, rate, 0.0)

    def add_terms(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = carry
        for _ in range(4):  # several counts per loop, as each turn of a loop costs a pass through memory
            more = (left > mass) & (mass > 0)
            count = count + more
            left, mass = left - mass, jnp.where(more, mass * small / jnp.maximum(count, 1), 0.0)
        return count, mass, left

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, mass, left = carry
        return jnp.any((left > mass) & (mass > 0))

    # The margin keeps rounding in the running sum from carrying a level near 1 past the whole tail.
    start = (jnp.zeros_like(rate), jnp.exp(-small), level * (1 - 32 * floats().eps))
    counted = lax.while_loop(unfinished, add_terms, start)[0]

    # Giles (2016), "Algorithm 955": the normal expansion of the Poisson quantile.
    z, root = special.ndtri(level), jnp.sqrt(rate)
    correction = polynomial([1 / 3, 1 / 6], z**2) - z * polynomial([1 / 36, 1 / 72], z**2) / root
    correction += polynomial([-8 / 405, 7 / 810, 1 / 270], z**2) / rate
    return jnp.where(rate < _LARGE_RATE, counted, jnp.maximum(jnp.floor(rate + root * z + correction), 0))


@jax.jit
def log_gamma_variate(key: Array, shape: Array) -> Array:
    """Logs of Gamma(shape, 1) draws, by Marsaglia and Tsang's method. Small shapes do not underflow."""
    boost_key, key = jax.random.split(key)
    offset = shape + 2 / 3  # draws are made at shape + 1, and scaled down by a uniform's root
    slope = lax.rsqrt(9 * offset)

    def propose(key: Array) -> tuple[Array, Array]:
        normal_key, uniform_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, shape.shape)
        shift = slope * normal
        log_cube = 3 * jnp.log1p(jnp.where(shift > -1, shift, 0.0))
        bound = normal**2 / 2 + offset * (log_cube - shift * (3 + shift * (3 + shift)))
        return log_cube, (shift > -1) & (jnp.log(open_uniform(uniform_key, shape.shape)) < bound)

    boost = jnp.log(open_uniform(boost_key, shape.shape)) / shape
    return jnp.log(offset) + _first_accepted(key, 8, propose) + boost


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
