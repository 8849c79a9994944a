"""The usual bounds of the estimates: beta ≤ alpha ≤ 1 − gamma, and 0.8 ≤ phi ≤ 0.98."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxew._models.contract import Values

WEIGHTS = ("alpha", "beta", "gamma", "phi")


def ends(name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
    """The range of one weight, given those that are known. `_beta_cap` is the most that beta/alpha may be."""
    cap: float = known.get("_beta_cap", 1.0)
    least_alpha, most_alpha = known.get("beta", 0.0) / cap, 1 - known.get("gamma", 0.0)
    return {
        "alpha": (least_alpha, most_alpha),
        "beta": (0.0, cap * known.get("alpha", most_alpha)),
        "gamma": (0.0, 1 - known.get("alpha", least_alpha)),
        "phi": (0.8, 0.98),
    }[name]


def traded(values: Values, given: Values, first: str, *, to_shares: bool) -> Values:
    """Weights as shares of their ranges, or back. Each range follows from the weights before it."""
    result, known = dict(values), dict(given)
    for name in filter(values.__contains__, dict.fromkeys((first, *WEIGHTS))):
        low, high = ends(name, known)
        if to_shares:
            result[name] = jnp.clip((values[name] - low) / jnp.where(high > low, high - low, 1.0), 0, 1)
        else:
            result[name] = low + (high - low) * values[name]
        known[name] = (values if to_shares else result)[name]
    return result
