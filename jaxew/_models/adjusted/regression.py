"""The static regression that a search starts from, and the part that each of its columns plays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._models.adjusted.seasons import Seasons
from jaxew._numerics.precision import floats

#: A column's role in one series. Only the first is searched.
FREE = 0
#: It makes its season sum to 0.
BALANCING = 1
#: It has no coefficient, as it never varies or its season is longer than the series.
IDLE = 2
#: It has none, as it follows from the columns before it.
COLLINEAR = 3
#: It has none, as the series is too short or constant.
WAITING = 4
#: Prior standard deviations for sparse counts: of a seasonal coefficient, and of a regressor's whole effect.
SPREADS = {"season": 0.7, "coef": 2.0}

# A column is collinear if those before it leave less than this share of its variance.
_LEAST_LEFT = 1e-10
# Where most phases are closed, nearly collinear Fourier terms would get huge coefficients.
_LEAST_LEFT_OF_WAVE = 0.02
# IRLS steps. Under separation, each lowers the linear predictor of the separated rows by about 1.
_REWEIGHTINGS = 10
# A fitted mean or probability this far, in logs, from the overall one is running away.
_RUNAWAY = 6.0


def standardised(columns: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The observed rows with mean 0 and length 1; the lengths; and which columns vary."""
    seen = observed[:, None]
    differences = jnp.where(seen, columns - columns[jnp.argmax(observed)], 0.0)
    centred = jnp.where(seen, differences - differences.sum(axis=0) / observed.sum(), 0.0)
    size = jnp.where(seen, abs(columns), 0.0).max(axis=0)
    varies = abs(differences).max(axis=0) > 8 * floats().eps * size
    lengths = jnp.where(varies, jnp.sqrt((centred**2).sum(axis=0)), 1.0)
    return jnp.where(varies, centred / lengths, 0.0), lengths, varies


def roles_of(gram: Array, is_wanted: Array, seasons: Seasons) -> Array:
    """From the products of `standardised` columns, of which the first are those of the seasons."""

    least = jnp.full(len(gram), max(_LEAST_LEFT, 100 * floats().eps))
    for season, own in zip(seasons.each, seasons.column_slices, strict=True):
        least = least if season.harmonics is None else least.at[own].set(_LEAST_LEFT_OF_WAVE)

    def eliminate(left: Array, column: Array) -> tuple[Array, Array]:
        is_free = is_wanted[column] & (left[column, column] > least[column])
        weight = jnp.where(is_free, 1 / left[column, column], 0.0)
        return left - weight * jnp.outer(left[column], left[column]), is_free

    is_free = lax.scan(eliminate, gram, jnp.arange(len(gram)))[1]
    roles = jnp.where(is_free, FREE, jnp.where(is_wanted, COLLINEAR, IDLE))
    for own in seasons.by_phase:
        is_last = is_wanted[own] & (jnp.cumsum(is_wanted[own]) == is_wanted[own].sum())
        roles = roles.at[own].set(jnp.where(is_last, BALANCING, roles[own]))
    return roles


def slopes(
    rows: Array, y: Array, weights: Array, offset: Array, link: Any, ridge: Any = 0.0
) -> tuple[Array, Array]:
    """By iteratively reweighted least squares, with an intercept; and whether it runs away.

    A column of zeros gets 0. `ridge` is the precision of a prior on each slope.
    `link` is "logit", or a flag that is true for the log and false for none.
    """
    rows = jnp.concatenate([rows, jnp.ones((len(y), 1))], axis=1)
    mean, is_logit = jnp.sum(weights * y) / weights.sum(), isinstance(link, str)
    # Without its mean, a level of 1e9 costs no digits.
    y = y if is_logit else jnp.where(link, y / mean, y - mean)
    ridge = jnp.append(jnp.broadcast_to(ridge / (1.0 if is_logit else mean), rows.shape[1] - 1), 0.0)
    ridge = jnp.where(jnp.isfinite(ridge), ridge, 0.0)

    def reweighted(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        predictor = carry[0]
        if is_logit:
            mu = 1 / (1 + jnp.exp(-predictor))
            variance = mu * (1 - mu)
        else:
            mu = jnp.where(link, jnp.exp(predictor), predictor)
            variance = jnp.where(link, mu, 1.0)
        gram = rows.T @ (rows * (weights * variance)[:, None])
        gram += jnp.diag(ridge)
        gram += jnp.diag(jnp.where(jnp.diagonal(gram) > 0, 10 * floats().eps * jnp.diagonal(gram), 1.0))
        found = jnp.linalg.solve(gram, rows.T @ (weights * (variance * (predictor - offset) + y - mu)))
        return (jnp.where(weights > 0, offset + rows @ found, 0.0), found), None

    first = jnp.log((y + 0.5) / (1.5 - y)) if is_logit else jnp.where(link, jnp.log((abs(y) + 1) / 2), y)
    rounds = 1 if link is False else _REWEIGHTINGS
    predictor, found = lax.scan(reweighted, (first, jnp.zeros(rows.shape[1])), length=rounds)[0]
    gone, is_finite = (
        predictor - offset - (jnp.log(mean / (1 - mean)) if is_logit else 0),
        jnp.isfinite(found).all(),
    )
    is_far = ((gone < -_RUNAWAY) & (y == 0)) | (is_logit & (gone > _RUNAWAY) & (y == 1))
    return jnp.where(is_finite, found[:-1], 0.0), jnp.any(is_far & (weights > 0)) | ~is_finite


def centred(season: Array, roles: Array, seasons: Seasons) -> Array:
    """With each season that has a value for each phase moved to a sum of 0."""
    for own in seasons.by_phase:
        counts = roles[own] <= BALANCING
        season = season.at[own].add(-(season[own].sum() / jnp.maximum(counts.sum(), 1)) * counts)
    return season


def balanced(season: Array, roles: Array, seasons: Seasons) -> Array:
    """With each balancing entry set from the others."""
    is_balancing, totals = roles == BALANCING, jnp.zeros_like(season)
    for own in seasons.by_phase:
        is_own = np.isin(np.arange(len(season)), np.arange(own.start, own.stop))
        totals += is_own * jnp.where(is_balancing[own], 0.0, season[own]).sum()
    return jnp.where(is_balancing, -totals, season)


def mirrored(roles: Array, seasons: Seasons) -> Array:
    """The roles with which each season's first free entry balances it, and not its last."""
    for own in seasons.by_phase:
        counts = roles[own] <= BALANCING
        roles = roles.at[own].set(jnp.where(counts, BALANCING * (jnp.cumsum(counts) == 1), roles[own]))
    return roles
