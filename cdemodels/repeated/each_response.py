"""How `fit_many` reads each of the caller's responses, and fits one by itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, OptionError
from cdemodels.estimation.settings import Settings
from cdemodels.formula.evaluation.reading import read_numbers
from cdemodels.model import CDE, checked_settings
from cdemodels.repeated.response_columns import Columns
from cdemodels.repeated.template import Template
from cdemodels.results.core import CDEResults
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.refits.engine import Refitter, Responses
from cdemodels.results.refits.other_response import family_values, with_response


@dataclass(frozen=True)
class SingleFits:
    """Fits one response by itself. It holds no responses, and is sent to every process."""

    template: Template
    model: CDE
    options: Mapping[str, Any]

    def refitter(self, hypotheses: list[Array]) -> Refitter:
        model, options = self.model, self.options
        if options.get("start") is not None:
            raise OptionError("fit_many finds each response's own start. Leave out start=.")
        settings: Settings = checked_settings(model, options)
        is_plain = options.get("cov_type") in (None, "marginal") and self._shares_rows
        takes_gaps = not any(own.depends_on_rows for own in model.spec.learnt.values())
        return Refitter(model.prepared, settings, self, hypotheses, is_plain, takes_gaps)

    @property
    def _shares_rows(self) -> bool:
        """A hurdle's columns and thresholds that are held follow from the response."""
        return "zi" not in self.template.plan.sides and self.model.family == self.template.family

    def __call__(self, values: Array, precisions: Array | None) -> tuple[Fit, PreparedRows]:
        model, prepared = self.model, self.model.prepared
        labels = model.categories if model.family.kind == "ordinal" else None
        is_complete = not np.isnan(values).any() and (not labels or len(set(values)) == len(labels))
        if is_complete and precisions is None and self._shares_rows:
            model = model.with_rows(with_response(prepared, values))
        else:
            response = self._among_input_rows(values)
            if labels:
                response = prepared.outline.labels_at(np.nan_to_num(response, nan=-1).astype(int))
            if precisions is not None:
                precisions = self._among_input_rows(precisions * self.placeholder_precisions)
            model = self.template.model("y", response, precisions)
        return model.fit(progress=False, **self.options).record, model.prepared

    @property
    def placeholder_precisions(self) -> Array:
        column = self.template.columns[self.template.plan.precisions]
        return column.to_numpy()[self.model.prepared.is_kept]

    def _among_input_rows(self, values: Array) -> Array:
        whole = np.full(self.model.prepared.n_input_rows, np.nan)
        whole[self.model.prepared.is_kept] = values
        return whole


@dataclass(frozen=True)
class Reader:
    """Checks the caller's responses, a few at a time."""

    single: SingleFits
    columns: Columns
    precisions: Columns | None

    def __call__(self, numbers: Array) -> Responses:
        prepared, errors = self.single.model.prepared, dict[int, str]()
        values = self._all_at_once(numbers)
        if values is None:
            values = np.full((len(numbers), len(prepared.index)), np.nan)
            for position, number in enumerate(numbers):
                column = self.columns.column(number)[prepared.is_kept]
                rows, name = column.notna().to_numpy(), str(self.columns.names[number])
                try:
                    if rows.any():
                        values[position, rows] = family_values(prepared, column[rows], name, rows)
                except DataError as error:
                    errors[position] = str(error)
        precisions = None if self.precisions is None else self._precisions(numbers, values, errors)
        if self.single.template.plan.missing == "raise":
            for position in np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
                errors.setdefault(
                    position, "Values are missing. Pass missing='drop' to fit the rest."
                )
        return Responses(values, precisions, errors)

    def _all_at_once(self, numbers: Array) -> Array | None:
        """None if any of these responses needs a closer look."""
        prepared, values = self.single.model.prepared, self.columns.numbers(numbers)
        if values is None:
            return None
        values = values[:, prepared.is_kept]
        seen = np.nonzero(~np.isnan(values))
        try:
            values[seen] = family_values(prepared, pd.Series(values[seen]), "y", seen[1])
        except DataError:
            return None
        return values

    def _precisions(self, numbers: Array, values: Array, errors: dict[int, str]) -> Array:
        """Relative to the placeholder's. A row without a weight becomes a gap in `values`."""
        assert self.precisions is not None
        weights = self.precisions.numbers(numbers)
        if weights is None:
            columns = map(self.precisions.column, numbers)
            weights = np.array([read_numbers(column, "var_weights") for column in columns])
        weights = weights[:, self.single.model.prepared.is_kept]
        values[np.isnan(weights)] = np.nan
        is_invalid = ~np.isnan(values) & ~((weights > 0) & np.isfinite(weights))
        for position in np.flatnonzero(is_invalid.any(axis=1)).tolist():
            errors[position] = "Precision weights must be finite and above zero, or else NaN."
        return weights / self.single.placeholder_precisions

    def result(self, number: int) -> CDEResults:
        precisions = self.precisions and self.precisions.column(number).array
        response, single = self.columns.column(number).array, self.single
        model = single.template.model(self.columns.names[number], response, precisions)
        return model.fit(**single.options)
