"""A rate of decay in words."""

import math


def half_life(decay: float) -> str:
    """How long something that loses the share `decay` each step takes to halve."""
    steps = 0.0 if decay >= 1 else math.inf if decay <= 0 else math.log(0.5) / math.log1p(-decay)
    return "over 100,000 steps" if steps > 1e5 else f"{steps:,.{2 if steps < 10 else 1}f} steps"
