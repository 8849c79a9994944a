"""The arguments that `ProPar` and `GAS` refuse."""

from typing import Any

import jax
import numpy as np

from jaxew import constraints
from jaxew._distributions.parameters import Param, Partly, check_range, slots
from jaxew._distributions.quantiles import Quantiles
from jaxew._models.arguments import flag
from jaxew._models.score_driven.rates import STATES
from jaxew._models.score_driven.region import Bounds

#: By the argument `full`, the parameters that are matrices.
MATRICES: dict[Any, tuple[str, ...]] = {False: (), "rate": ("rate",), "phi": ("phi",), True: ("rate", "phi")}


def known(value: Param) -> np.ndarray:
    """NaN for what is traced or left to be estimated."""
    return np.asarray(np.nan if isinstance(value, jax.core.Tracer | None) else value)


def spectral_radius(phi: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(phi) if phi.ndim == 2 else phi).max())


def check_arguments(model: Any) -> None:
    is_matrix = np.ndim(model.rate) >= 2
    check_range("rate", model.rate, constraints.positive_definite if is_matrix else constraints.nonnegative)
    has_leverage = not isinstance(model.leverage, jax.core.Tracer) and np.any(model.leverage != 0)
    if has_leverage and not model._takes_leverage:
        raise ValueError(f"leverage is for a scale that moves about a loc, unlike {model.dist._title}")
    if model.dist._needs_x and model.coef is not None:
        raise ValueError(f"x goes to {model.dist._title}, so coef has no use")
    _check_matrices(model)
    _check_state0(model)
    _check_region(model)


def _check_matrices(model: Any) -> None:
    if not isinstance(model.full, bool | str) or model.full not in MATRICES:
        raise ValueError(f"full must be True, False, 'rate' or 'phi', but it is {model.full!r}")
    for name in ("rate", "phi"):
        value = getattr(model, name)
        if isinstance(value, Partly) and (np.ndim(value) == 2 or name in model._matrices):
            raise ValueError(f"a matrix is estimated whole: leave {name} None, and give full={name!r}")
    if model.full and isinstance(model.dist, Quantiles):
        raise ValueError("quantiles share one rate and one phi, so full has no use")
    if model.full is True and (model.rate is None) != (model.phi is None):
        free = "rate" if model.rate is None else "phi"
        raise ValueError(f"only {free} is left to be estimated, so give full={free!r}")
    if model.full == "phi" and model.phi is None and (known(model.rate) == 0).any():
        raise ValueError(f"a full phi needs every rate above 0, but rate is {model.rate.tolist()}")
    phi = known(model.phi)
    if model.full == "rate" and model.rate is None and phi.ndim == 2 and spectral_radius(phi) >= 1:
        raise ValueError("no rate meets Theorem 1, as the matrix phi has an eigenvalue of size 1 or more")


def _check_state0(model: Any) -> None:
    if not flag("estimate_state0", model.estimate_state0) and isinstance(model.state0, Partly):
        raise ValueError("state0 has None among its entries, so give estimate_state0=True too")
    if "state0" in slots(model) and model.center is None and (known(model.phi) == 1).all():
        raise ValueError("with phi=1, center acts only as the initial state, so use it in place of state0")


def _check_region(model: Any) -> None:
    if isinstance(box := model._region, Bounds):
        for name in STATES:
            value = known(getattr(model, name))
            if box.suits(value.shape) and ((value < box.low) | (value > box.high)).any():
                raise ValueError(f"{name} must lie within {model.within}, but it is {value.tolist()}")
    elif box is not None:
        if isinstance(model.dist, Quantiles):
            raise ValueError("for quantiles, within must be a pair (low, high)")
        if (rate := known(model.rate)).ndim == 1 and (rate == 0).any():
            raise ValueError(f"a projection needs every rate above 0, but rate is {model.rate.tolist()}")


def check_takes_dt(model: Any) -> None:
    if np.ndim(model.phi) == 2 or "phi" in model._matrices or (known(model.phi) < 0).any():
        raise ValueError("with dt, phi must be a number or a vector, and at least 0")
