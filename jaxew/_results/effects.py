"""What is said of a fit's static effects: the columns that are collinear, and those without a coefficient."""

from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation.blocks import take
from jaxew._models.abilities import StaticEffects
from jaxew._models.model import Model
from jaxew._tables.categories import column_label
from jaxew._tables.dataset import Dataset


def _labels(data: Dataset) -> list[str]:
    x, names = data.panel.inputs.x, data.names.regressors
    return (
        []
        if x is None
        else [repr(str(name)) for name in names or ()] or [f"x[{i}]" for i in range(x.shape[1])]
    )


def collinear(model: Model, values: Values, data: Dataset) -> dict[int, str]:
    """By position, why a series' coefficients cannot be told apart."""
    if not isinstance(model, StaticEffects):
        return {}
    panel, labels, errors = data.panel, _labels(data), dict[int, str]()
    # In a series that lacks the base category, the others add up to 1, and the last becomes its base.
    siblings = [{repr(column_label(name, one)) for one in own} for name, _, own in data.names.categories]
    for member in np.flatnonzero(assign(model, values)._findings.has_collinear).tolist():
        rows = panel.rows_of(np.array([member]))[0]
        inputs = take(panel.inputs, rows[panel.observed[rows]])
        for column, *others in assign(model, take(values, member))._findings.collinear(inputs, labels):
            if not any({column, *others} <= own for own in siblings):
                errors.setdefault(
                    member,
                    f"{column} is collinear with {' and '.join(others)}, so their effects cannot be told "
                    "apart: leave one out",
                )
    return errors


def notes(model: Model, data: Dataset) -> Any:
    """For each series of a model that has its estimates, the end of its message."""
    return model._findings.notes(_labels(data), len(data)) if isinstance(model, StaticEffects) else ""
