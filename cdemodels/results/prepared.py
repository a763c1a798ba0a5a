"""The prepared rows: a model's own copy of its data, and the way back to the caller's order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.formula import Term
from cdemodels.results.record import Fit, Outline
from cdemodels.rows.problem import LocalProblem

Finding = TypeVar("Finding")


@dataclass(frozen=True, eq=False)
class PreparedRows:
    """Everything of a model that grows with its rows. Names shared with `CDE` mean the same.

    Attributes
    ----------
    is_intercept
        For each factor, which of its effects have no multiplier.
    exact_endog
        The response, if standardising has rounded the copy in `problem`.
    source
        The caller's table, in which to look up clusters.
    """

    outline: Outline
    problem: LocalProblem
    index: pd.Index
    input_index: pd.Index
    kept: Array | None
    is_intercept: list[list[bool]]
    exact_endog: Array | None
    source: Any

    def __getstate__(self) -> dict[str, Any]:
        # The caller's whole table, unused columns and all, has no place in a pickle.
        return self.__dict__ | {"source": None}

    def in_input_order(self, values: Array | None) -> Any:
        return None if values is None else values[self.problem.rows.destination]

    @property
    def endog(self) -> Array:
        exact = self.exact_endog
        return self.in_input_order(self.problem.rows.y) if exact is None else exact.copy()

    @property
    def exog(self) -> Array:
        inverse, stored = np.linalg.inv(self.outline.units.basis), self.problem.rows.matrix
        if self.outline.family.has_thresholds:
            return self.in_input_order(stored) @ inverse[1:, 1:] + inverse[0, 1:]
        return self.in_input_order(stored) @ inverse

    @property
    def trials(self) -> Array | None:
        return self.in_input_order(self.problem.rows.trials)

    @property
    def weights(self) -> Array | None:
        return self.in_input_order(self.problem.rows.frequencies)

    @property
    def offset(self) -> Array | None:
        offset = self.in_input_order(self.problem.rows.offset)
        return None if offset is None else offset * self.outline.units.spread

    @property
    def terms(self) -> tuple[Term, ...]:
        rows, terms = self.problem.rows, []
        for k, (name, labels) in enumerate(self.outline.levels.items()):
            factor = rows.layout.factors[k]
            codes = np.argsort(factor.rank).astype(np.int32)[self.in_input_order(rows.codes(k))]
            multipliers: list[Array | None] = [None] * factor.width
            for a in np.flatnonzero(np.logical_not(self.is_intercept[k])):
                own = np.linalg.inv(factor.basis)[:, a] @ rows.multipliers[factor.slots]  # type: ignore[index]
                multipliers[a] = self.in_input_order(own)
            columns = self.outline.effect_names[name]
            terms.append(Term(name, codes, labels, columns, tuple(multipliers), factor.blocks))
        return tuple(terms)

    @cached_property
    def fingerprint(self) -> int:
        ones = np.ones(len(self.index))
        extras = [ones if values is None else values for values in (self.weights, self.trials)]
        table = pd.DataFrame(np.column_stack([self.endog + 0.0, *extras]), self.index)
        return int(pd.util.hash_pandas_object(table).to_numpy().sum())


def kept_in_fit(
    find: Callable[[Fit, PreparedRows], Finding],
) -> Callable[[Fit, PreparedRows], Finding]:
    """Compute a result on first use, and keep it in `Fit.findings`. It then needs no rows."""

    @wraps(find)
    def found(fit: Fit, prepared: PreparedRows) -> Finding:
        if find.__name__ not in fit.findings:
            with using_threads(fit.n_jobs):
                fit.findings[find.__name__] = find(fit, prepared)
        return fit.findings[find.__name__]

    return found
