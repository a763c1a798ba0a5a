"""A family whose own parameters each follow a linear predictor, as the estimators see it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.families.base import Evaluated, Family, ParameterTerms, RowTerms, SingleRunFamily
from cdemodels.families.varying.by_row import VaryingFamily

# On a log or logit scale nothing changes beyond this, and the exponential stays finite.
_FARTHEST_VALUE = 60.0


@dataclass(frozen=True, eq=False)
class Predictor:
    """How one of the family's parameters follows from the *side* array, (columns, rows).

    Attributes
    ----------
    span
        Its coefficients, among the values.
    columns, offset
        Where its orthonormal columns and its offset are in that array. No columns stand for an
        intercept alone.
    means, mean_offset
        The means of those columns and of the offset, over the rows.
    """

    span: slice
    columns: slice | None
    offset: int | None
    means: Array
    mean_offset: float

    def at(self, values: Array, side: Any) -> Any:
        """The parameter of each row, or one for them all."""
        own = values[self.span]
        value = own[0] if self.columns is None else np.dot(own, side[self.columns])
        if self.offset is not None:
            value = value + side[self.offset]
        return np.clip(value, -_FARTHEST_VALUE, _FARTHEST_VALUE)

    def total(self, by_row: Array, side: Any) -> Array:
        """The sum of something for each row, times each column."""
        return by_row.sum(keepdims=True) if self.columns is None else side[self.columns] @ by_row

    def times(self, by_row: Array, side: Any) -> Array:
        """(columns, rows): something for each row, times each column."""
        return by_row[None] if self.columns is None else side[self.columns] * by_row


@dataclass(frozen=True, eq=False)
class Regressed(SingleRunFamily):
    """``values`` are the coefficients of one `Predictor` for each of the family's parameters.

    A pass calls `on_rows` with its chunk of the side array, and then uses it as any other family.
    Without `has_formula` there is one parameter, which only precision weights make vary.
    """

    family: VaryingFamily
    predictors: tuple[Predictor, ...]
    has_formula: bool
    side: Array | None = None

    def __post_init__(self) -> None:
        family, last = self.family, self.predictors[-1]
        names = "name", "link", "kind", "dispersion_name", "is_concave"
        vars(self).update(
            {name: getattr(family, name) for name in names},
            is_coupled=self.has_formula,
            is_location_scale=family.is_location_scale and not self.has_formula,
            has_vanishing_spread=family.has_vanishing_spread and last.columns is None,
        )

    def on_rows(self, side: Array | None) -> Family:
        return replace(self, side=side)

    def by_row(self, values: Array) -> Any:
        """The family's own values, for the rows at hand."""
        return [predictor.at(values, self.side) for predictor in self.predictors]

    def typical(self, values: Array) -> Array:
        """Their means over all the rows."""
        return np.array([p.means @ values[p.span] + p.mean_offset for p in self.predictors])

    def objective(self, y: Array, eta: Array, values: Array) -> Array:
        return self.family.objective(y, eta, self.by_row(values))

    def derivatives(self, y: Array, eta: Array, values: Array) -> tuple[Array, Array]:
        return self.family.derivatives(y, eta, self.by_row(values))

    def run(self, y: Array, eta: Array, values: Array) -> Evaluated:
        return _Evaluated(self, y, eta, values)

    def value_scores(self, y: Array, eta: Array, values: Array) -> Array:
        return self.run(y, eta, values).value_scores()

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return self.family.log_constant(y, trials)

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        level, constants = self.family.start(y, weights)
        pairs = zip(self.predictors, constants, strict=True)
        return level, np.concatenate([predictor.means * value for predictor, value in pairs])

    def admits(self, values: Array) -> bool:
        return self.family.admits(self.typical(values))

    def scale(self, values: Array) -> float:
        return self.family.scale(self.typical(values))

    def escape(self, y: Array) -> Array | None:
        return self.family.escape(y)

    def mean(self, eta: Array, values: Array) -> Array:
        return self.family.mean(eta, self.by_row(values))

    def variance(self, eta: Array, values: Array) -> Array:
        return self.family.variance(eta, self.by_row(values))

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        return self.family.tails(y, eta, self.by_row(values), trials)

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        return self.family.sample(rng, eta, self.by_row(values), trials)


class _Evaluated(Evaluated):
    """Runs the family's kernel once, and takes derivatives by the coefficients from its rows."""

    def __init__(self, family: Regressed, y: Array, eta: Array, values: Array) -> None:
        super().__init__(family, y, eta, values)
        self.inner, self.predictors, self.side = family.family, family.predictors, family.side
        own = family.by_row(values)
        self.rows = self.inner.evaluate(y, eta, own)
        self.given = y, own, self.rows

    def terms(self) -> RowTerms:
        return RowTerms(self.rows[0], self.rows[1], self.rows[2])

    def parameter_terms(self, weights: Array) -> ParameterTerms:
        score, by_pair, cross = self.inner.value_rows(*self.given)
        information = np.empty((self.predictors[-1].span.stop,) * 2)
        for j, first in enumerate(self.predictors):
            for k, second in enumerate(self.predictors[: j + 1]):
                block = first.times(by_pair[j][k] * weights, self.side)
                if second.columns is None:
                    block = block.sum(axis=1, keepdims=True)
                else:
                    block = np.dot(block, self.side[second.columns].T)  # type: ignore[index]
                information[first.span, second.span] = block
                information[second.span, first.span] = block.T
        total = self._totals(score, weights)
        return ParameterTerms(total, information, self._by_coefficient(cross))

    def parameter_score(self, weights: Array) -> Array:
        return self._totals(self.inner.value_rows(*self.given).score, weights)

    def curvature_slopes(self, weights: Array) -> tuple[Array, Array]:
        return self.rows[3], self._totals(self.inner.curvature_rows(*self.given), weights)

    def value_scores(self) -> Array:
        return self._by_coefficient(self.inner.value_rows(*self.given).score)

    def _by_coefficient(self, parts: Iterable[Array]) -> Array:
        """(rows, coefficients): the chain rule, from derivatives by each parameter."""
        columns = [p.times(part, self.side) for p, part in zip(self.predictors, parts, strict=True)]
        return (columns[0] if len(columns) == 1 else np.vstack(columns)).T

    def _totals(self, parts: Sequence[Array], weights: Array) -> Array:
        pairs = zip(self.predictors, parts, strict=True)
        return np.concatenate([p.total(part * weights, self.side) for p, part in pairs])
