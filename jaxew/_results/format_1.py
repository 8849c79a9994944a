"""Reading format 1, which stored the models' private fields and did not list its arrays."""

import re
from typing import Any

import numpy as np

from jaxew._results.description import rebuild

_ARRAY = re.compile(
    "lengths|y|ticks|status|log_likelihood|fitted_length|point|inputs/[nx]|(values|edges|state)/.+"
    "|candidates/(aicc|log_likelihood|parameters|status|weight)"
)
_AUTO_ETS = "_beta_cap _form alpha beta level0 phi scale trend0 widening"
# The private fields of each model, known by some of its public ones, as a user's subclass has them too.
_PRIVATE = {
    ("lam", "prior"): ("_window",),
    ("loss", "halflife"): ("_window", "_depth", "_event"),
    ("rate", "leverage"): ("_rate_unit", "_x_unit"),
    ("level0", "season0"): ("_form", "_beta_cap", "_lead", "_may_grow"),
}
_RENAMED = {"values/_form": "values/form", "values/_beta_cap": "values/beta_cap"}
_DROPPED = ("values/_rate_unit", "values/_x_unit")


def _model(described: dict[str, Any]) -> dict[str, Any]:
    fields = dict(described["fields"])
    if "_members" in fields:  # a combination, whose candidates were a model inside it
        members = fields.pop("_members")["fields"]
        fields = members | {"form": members["_form"], "beta_cap": members["_beta_cap"]} | fields
    for public, private in _PRIVATE.items():
        if fields.keys() >= set(public):
            fields = {name: field for name, field in fields.items() if name not in private}
    for name, field in fields.items():
        if isinstance(field, dict) and field.get("class") in ("UserLoss", "UserPenalty"):
            fields[name] = field["fields"]["function"]
    return described | {"fields": fields}


def _needed(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> set[str]:
    """The arrays that the rest of the file implies, of those whose lack would not stop it loading."""
    fields, names, columns = header["model"]["fields"], header["names"], header["columns"]
    is_ets = {"state/level", "state/season"} <= arrays.keys()
    implied = {
        "ticks": header["clock"]["kind"] != "integers" or names["layout"] == "long",
        "inputs/n": columns["n"] is not None or _has_weights_of_n(fields, arrays),
        "inputs/x": "values/_x_unit" in arrays or "values/coef" in arrays,
        "values/widening": is_ets and fields.get("scale", 1) is fields.get("widening", 1) is None,
    }
    needed = {name for name, is_implied in implied.items() if is_implied}
    needed |= {name.replace("edges/", "values/") for name in arrays if name.startswith("edges/")}
    if is_ets and "candidates/status" in arrays:
        values = _AUTO_ETS + " gamma season0" * (fields["period"] > 1) + " weight" * fields["combine"]
        needed |= {f"values/{name}" for name in values.split()}
    return needed


def _has_weights_of_n(fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> bool:
    """Whether `EW`'s discounted sum of n is one that n = 1 cannot give."""
    if "state/anchor_weight" not in arrays:
        return False
    weight = arrays["state/anchor_weight"]
    lam = arrays["values/lam"] if fields["lam"] is None else rebuild(fields["lam"], {})
    # It is 0 before any step, and grows from 1 to 1 / (1 − λ). At least the observed steps count.
    is_observed = ~np.isnan(arrays["y"]).any(axis=tuple(range(1, arrays["y"].ndim)))
    owners = np.arange(len(weight)).repeat(arrays["lengths"])
    share, least = weight * (1 - lam), 1 - lam ** np.bincount(owners, is_observed, len(weight))
    return bool(((share > 1 + 1e-6) | (share < least - 1e-6)).any())


def upgraded(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays as format 2 has them."""
    listed = {name for name in arrays if _ARRAY.fullmatch(name)} | _needed(header, arrays)
    listed = {_RENAMED.get(name, name) for name in listed if name not in _DROPPED}
    arrays = {_RENAMED.get(name, name): array for name, array in arrays.items() if name not in _DROPPED}
    return header | {"model": _model(header["model"]), "arrays": sorted(listed)}, arrays
