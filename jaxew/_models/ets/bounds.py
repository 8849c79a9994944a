"""The usual bounds of the estimates: beta ≤ alpha ≤ 1 − gamma, and 0.8 ≤ phi ≤ 0.98.

The search moves the share of its range that each weight takes, so that these bounds are a box.
"""

from collections.abc import Mapping
from typing import Any

import jax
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


def searched(values: Values, given: Values, *, to_shares: bool) -> Values:
    """The values as the search sees them, or back. Beta goes first, unless `_lead` is another's position."""

    def led_by(first: str) -> Values:
        result = traded(values, given, first, to_shares=to_shares)
        if first == "gamma" and "season0" in values:
            # Turned about, the season has another entry that makes up its total.
            result["season0"] = values["season0"][::-1]
        return result

    if "_lead" not in given:
        return led_by("beta")
    return jax.tree.map(lambda *each: jnp.stack(each)[given["_lead"].astype(int)], *map(led_by, WEIGHTS[:3]))


def charts(period: int) -> tuple[dict[str, dict[int, int]], ...]:
    """For each `_lead`, the entries that one coordinate alone decides, which a profile can hold still."""
    last, usual = period - 1, {name: {0: 0} for name in ("alpha", "phi", "level0", "trend0", "scale")}
    return (
        usual | {"season0": {i: i for i in range(last)}},
        {"beta": {0: 0}},
        {"gamma": {0: 0}, "season0": {0: last}},
    )
