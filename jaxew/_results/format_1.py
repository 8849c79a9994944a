"""Reading format 1, which stored the models' private fields and did not list its arrays."""

import re
from typing import Any

import numpy as np

_ARRAY = re.compile(
    r"lengths|y|ticks|status|log_likelihood|fitted_length|point|inputs/[nx]|(values|edges|state|candidates)/.+"
)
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


def upgraded(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays as format 2 has them."""
    if unknown := [name for name in arrays if not _ARRAY.fullmatch(name)]:
        raise ValueError(f"it is damaged: its array {unknown[0]!r} is unknown")
    arrays = {_RENAMED.get(name, name): array for name, array in arrays.items() if name not in _DROPPED}
    return header | {"model": _model(header["model"]), "arrays": sorted(arrays)}, arrays
