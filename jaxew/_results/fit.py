"""`Fit`, `Fits` and `load`."""

import html
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxew._estimation.status import STATUS_NAMES, STATUSES, has_converged
from jaxew._models.abilities import description
from jaxew._models.arguments import percentage
from jaxew._results import (
    bootstrap,
    groups,
    plots,
    saving,
    summary,
    verdicts,
)
from jaxew._results.batch import Batch, chosen, model_name
from jaxew._results.result import Result
from jaxew._tables import frequency, writing
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns
from jaxew._tables.frames import ID


class Fit(Result):
    """A model fitted to one series. It never changes: `update` returns a new one."""

    _single = True

    def summary(self) -> str:
        """The estimates as a table."""
        return summary.of_one(self._batch, self._batch.errors, self._criteria())

    def _criteria(self) -> dict[str, Any]:
        return {"Log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}

    def update(
        self,
        y_new: Any,
        n: Any = None,
        x: Any = None,
        *,
        refit: bool | str = False,
        revise: bool = False,
        dt: Any = None,
        anchor: Any = None,
    ) -> Self:
        """The fit with more rows and the same estimates. A bad row is an error.

        A static fit is made afresh, and from then on whenever the data have doubled. `refit` and `revise` are
        as for `Fits.update`.
        """
        return self._updated(y_new, Given(n, x, dt=dt, anchor=anchor), Columns(), None, refit, revise)

    def bootstrap(self, replicates: int = 200, seed: int = 0) -> "Fits":
        """Refits to the model's own simulations, which have the inputs and the gaps of the fitted rows."""
        batch = self._batch
        count, seed = bootstrap.checked(batch, replicates, seed)
        if not has_converged(batch.estimates.status).all():
            raise ValueError(f"a fit that is {self.status} cannot be simulated from")
        refits = bootstrap.refits(batch, batch.estimates.values, count, seed)
        verdicts.warn(refits)
        return Fits(refits)

    def plot_components(self) -> Any:
        """For `ETS` and `Adjusted`: a matplotlib figure of the level, the other parts and the errors."""
        names = description(self._batch.model_of(0))._components
        if not names:
            raise ValueError(f"{model_name(self._batch)} has no components: use filter().plot('params')")
        filtered = self.filter().params
        parts = {name: self._batch.as_columns(name, filtered[name]) for name in names}
        return plots.components(self._batch, parts, self.predict().mean)

    def plot_likelihood(self, level: float = 95) -> Any:
        """A matplotlib figure of the profile likelihood over alpha and lam, with its confidence region."""
        self._require_own_likelihood()
        return plots.likelihood(self._batch, percentage(level))

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=8):
            shown = ", ".join(f"{name}={np.array2string(np.asarray(v))}" for name, v in self.params.items())
        return f"<Fit of {model_name(self._batch)}, {self.status}: {shown}>"

    def _repr_html_(self) -> str:
        return summary.html_of_one(self._batch, self._batch.errors, self._criteria())


class Fits(Result):
    """A model fitted to many series: `Fit`'s attributes with a leading axis, in the order of `ids`."""

    _single = False

    @property
    def ids(self) -> np.ndarray:
        """The series' ids. Those of an array or a list are 0 to N − 1."""
        return np.array(self._batch.data.ids)

    def __len__(self) -> int:
        return len(self._batch)

    def __iter__(self) -> Iterator[Fit]:
        return (Fit(self._apart(np.array([position]))) for position in range(len(self)))

    def __contains__(self, id: object) -> bool:
        return bool(self._batch.data.positions([id])[0] >= 0)

    def __getitem__(self, id: Any) -> Any:
        """One series' `Fit`, by its id and never by its position. A list of ids gives their `Fits`."""
        if pd.api.types.is_hashable(id):
            return Fit(self._apart(self._batch.data.members([id])))
        if not pd.api.types.is_list_like(id):
            raise TypeError(f"Fits takes an id or a list of them, but it was given a {type(id).__name__}")
        if pd.api.types.infer_dtype(id := list(id)) == "boolean":
            raise TypeError("Fits goes by ids, and not by a mask: write fits[fits.ids[mask]]")
        members = self._batch.data.members(id)
        if not len(members) or len(set(members.tolist())) < len(members):
            raise ValueError("the list must have at least one id, and none twice")
        return type(self)(self._apart(members, named=False))

    def _apart(self, members: np.ndarray, named: bool = True) -> Batch:
        """Short series keep the step that they had in the panel."""
        batch, data = self._batch.take(members), self._batch.data
        clock = frequency.clock_apart(data, members[0]) if named else frequency.clock_of_part(data)
        series = data.label(members[0]) if named else data.names.series

        def apart(own: Batch, parts: Any = ()) -> Batch:
            names = replace(own.data.names, series=series)
            return replace(own, data=replace(own.data, names=names, clock=clock), parts=parts)

        return apart(batch, tuple(map(apart, batch.parts)))

    @property
    def groups(self) -> Any:
        """A frame of the `mean` and `spread` of what each group pools, and the `stderr` of what it shares."""
        if self._batch.problem.pooling is None:
            raise AttributeError("only fits with shared= or pool=True have groups")
        found = pd.DataFrame(groups.rows(self._batch), columns=groups.COLUMNS)
        return writing.frame(
            self._batch.data, {name: pd.Index(found[name]) for name in found}, groups.COLUMNS[:2]
        )

    def summary(self) -> str:
        """The counts of each status, and how the estimates are spread."""
        return summary.of_many(self._batch)

    def to_frame(self) -> Any:
        """A row for each series: its id, status, parameters, `nobs`, `log_likelihood`, `aic` and `bic`.

        If anything is estimated, `nobs_fitted` is how many observations the estimates rest on.
        """
        return writing.frame(self._batch.data, self._columns())

    def _columns(self) -> dict[str, Any]:
        batch = self._batch
        columns = {
            ID: batch.data.ids,
            "status": STATUS_NAMES[batch.estimates.status],
        }
        if batch.problem.selector is not None:
            columns[batch.problem.selector._label] = chosen(batch)
        if batch.parts:
            columns["margin"] = summary.margins(batch)
        if (pooling := batch.problem.pooling) and (
            pooling.column is not None or pooling.expected is not None
        ):
            columns["group"] = pd.Index(batch.data.groups.tolist(), tupleize_cols=False)
        for name, rows in batch.values.items():
            columns |= batch.as_columns(name, rows)
        return columns | {
            "nobs": self.nobs,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "bic": self.bic,
            **({"nobs_fitted": batch.fitted_nobs.copy()} if batch.problem.has_estimates else {}),
        }

    def update(
        self,
        data: Any,
        n: Any = None,
        x: Any = None,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        group: Any = None,
        refit: bool | str = False,
        revise: bool = False,
        dt: Any = None,
        anchor: Any = None,
    ) -> Self:
        """The fits with more rows and the same estimates. A bad value is a missing step, with a warning.

        Series are matched by id; an array or list with a row for each goes in the order of `ids`. New ids
        are fitted, as are series whose fit was static, and both again whenever their data have doubled.
        Column names, `freq` and `absent` are those of the fit.

        Args:
            group: As for `fit_many`, for new ids.
            refit: True estimates every series again, and "auto" those whose data have doubled.
            revise: Take rows at times that a series has reached, which are otherwise an error. One that is
                the same is skipped, and any other replaces the past value or fills a gap.
        """
        return self._updated(
            data, Given(n, x, dt=dt, anchor=anchor), Columns(id, time, value), group, refit, revise
        )

    def __repr__(self) -> str:
        counts = np.bincount(self._batch.estimates.status)
        shown = ", ".join(
            f"{count:,} {status}" for status, count in zip(STATUSES, counts, strict=False) if count
        )
        return f"<Fits of {model_name(self._batch)} to {len(self):,} series: {shown}>"

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self._columns() | {ID: self._batch.data.ids.to_flat_index()}).to_html(
            index=False, max_rows=10, max_cols=16, border=0
        )
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{table}"


def load(path: str | os.PathLike[str], types: Any = ()) -> Any:
    """The `Fit` or `Fits` that `save` wrote. Loading never imports or runs code from the file.

    Args:
        path: The file.
        types: Your own classes and functions that the model uses.
    """
    batch, single = saving.read(path, types)
    return Fit(batch) if single else Fits(batch)
