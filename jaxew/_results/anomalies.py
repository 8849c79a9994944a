"""The rows that their one-step distributions did not expect."""

from typing import Any

import numpy as np

from jaxew._distributions.law import Law
from jaxew._models.arguments import interval_ends
from jaxew._models.path import quantiles_of
from jaxew._results.batch import Batch
from jaxew._results.paths import FittedPath
from jaxew._tables import writing
from jaxew._tables.frames import VALUE

COLUMNS = (VALUE, "expected", "lower", "upper", "tail_probability")


def frame(batch: Batch, level: float) -> Any:
    data, tails = batch.data, FittedPath(batch, 1, False)._tail_probabilities()
    rows = np.flatnonzero(tails < 1 - level / 100)
    owners = data.owners()[rows]
    # Quantiles are slow, so they are found only for the series that need them.
    members, places = np.unique(owners, return_inverse=True)
    expected, ends = np.zeros(0), np.zeros((0, 2))
    if len(rows):
        part = batch.take(members)
        own, path = (
            part.data.panel.offsets[places] + rows - data.panel.offsets[owners],
            FittedPath(part, 1, False),
        )
        expected = path._rows(Law.mean)[own]
        ends = path._rows(quantiles_of, interval_ends(level))[own]
    columns = dict(zip(COLUMNS, (data.panel.y[rows], expected, *ends.T, tails[rows]), strict=True))
    return writing.frame(data, writing.keys(data, owners, data.all_ticks()[rows]) | columns)
