"""The two records: everything that a fit estimated (`Fit`), and a model's rows (`PreparedRows`).

A `Fit` holds no rows: it is what is sent, kept and predicted from.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import symmetric
from cdemodels.errors import CDEError, DataError
from cdemodels.estimation.estimators import ESTIMATORS, Estimator
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.start import State
from cdemodels.families.base import Family
from cdemodels.families.options import distribution_of
from cdemodels.families.ordinal import threshold_names
from cdemodels.formula import Spec, Term
from cdemodels.inference.predictor_variance import quadratic_form
from cdemodels.inference.small_sample.freedom import Freedom
from cdemodels.report.by_factor import ByFactor
from cdemodels.rows.arranging.side_columns import SidePart
from cdemodels.rows.layout import Layout
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units
from cdemodels.tables.labels import hashable


@dataclass(frozen=True, eq=False)
class Membership:
    """The formula by which a factor's own covariates inform its groups.

    `names` and `kept` are of the columns that are not collinear. `basis` takes coefficients on the
    estimator's orthonormal columns to theirs.
    """

    factor: str
    spec: Spec
    names: list[str]
    kept: Array
    basis: Array
    notes: tuple[str, ...]

    def columns(self, data: Any) -> Array:
        """The estimator's columns for new rows, as (columns, rows), with NaN for a gap."""
        try:
            exog = self.spec.replay(data, effects=False).exog
        except DataError as error:
            raise DataError(
                f"A new level of {self.factor!r} is placed by {self.spec.formula!r}. {error}"
            ) from None
        return (exog[:, self.kept] @ self.basis).T

    def by_level(self, by_row: Array, codes: Array, n_levels: int) -> Array:
        """From the `columns` of rows that have these levels to (columns, levels)."""
        columns = np.zeros((len(by_row), n_levels))
        columns[:, codes] = by_row
        if not np.allclose(columns[:, codes], by_row):
            raise DataError(
                f"The columns of {self.spec.formula!r} must be constant within each level of "
                f"{self.factor!r}, with no gap, and in the new rows they are not. Correct those."
            )
        return columns


@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of a model before it is fitted, apart from its rows.

    `units` and `layout` lead from the estimators' coordinates to the caller's, and `effect_names`
    has each factor's intercept and slopes. `aliases` has each dropped column as a combination of
    the kept ones. `sides` has the family's parameters, if a formula or weights make any vary.
    `weights_argument` names the column of frequency weights. The rest is as in `CDE`.
    """

    spec: Spec
    family: Family
    units: Units
    layout: Layout
    levels: dict[str, pd.Index]
    effect_names: dict[str, tuple[str, ...]]
    endog_names: str
    categories: tuple[Any, ...] | None
    design_names: list[str]
    nobs: float
    df_model: int
    notes: tuple[str, ...]
    aliases: Array | None = None
    membership: tuple[Membership, ...] = ()
    sides: tuple[SidePart, ...] = ()
    weights_argument: str | None = None
    missing: str = "drop"

    def formula_of(self, name: str) -> SidePart | None:
        """The part for ``zi=`` or ``dispersion=``, if that was given."""
        return next((p for p in self.sides if p.name == name and p.spec is not None), None)

    @property
    def specs(self) -> list[Spec]:
        """All the model's formulas."""
        others = [part.spec for part in self.sides] + [own.spec for own in self.membership]
        return [self.spec, *(spec for spec in others if spec is not None)]

    @property
    def has_zi(self) -> bool:
        return self.formula_of("zi") is not None

    @property
    def has_dispersion_covariates(self) -> bool:
        return any(part.varies for part in self.sides if part.name == "dispersion")

    @property
    def distribution(self) -> Family:
        """The family, with any extra zeros."""
        return distribution_of(self.family, self.has_zi)

    @cached_property
    def exog_columns(self) -> Array:
        """Which of `design_names` have a coefficient. Thresholds replace the intercept."""
        return self.units.kept[self.family.has_thresholds :]

    @cached_property
    def exog_names(self) -> list[str]:
        return [self.design_names[position] for position in self.exog_columns]

    @cached_property
    def threshold_names(self) -> list[str]:
        return threshold_names(self.categories or ()) * self.family.has_thresholds

    @cached_property
    def param_names(self) -> list[str]:
        return self.exog_names + self.threshold_names

    @property
    def term_positions(self) -> dict[str, list[int]]:
        """Where each fixed term's coefficients stand in ``params``, if it has any."""
        position = {name: i for i, name in enumerate(self.exog_names)}
        terms = {
            term: [position[name] for name in columns if name in position]
            for term, columns in self.spec.term_columns.items()
        }
        return {term: positions for term, positions in terms.items() if positions}

    @property
    def category_labels(self) -> pd.Index:
        """The categories of a binary or ordinal response, in order."""
        return pd.Index([0, 1] if self.categories is None else list(self.categories))

    @property
    def category_scores(self) -> Array:
        """An ordinal response's labels if they are numbers, and otherwise 1 to K."""
        labels = self.categories or ()
        if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
            return np.array(labels, dtype=float)
        return np.arange(1.0, len(labels) + 1)

    def scores(self, endog: Array) -> Array:
        """A response on the scale of its mean. An ordinal one is given as category positions."""
        return self.category_scores[endog.astype(int)] if self.family.kind == "ordinal" else endog

    def labels_at(self, positions: Array) -> Any:
        """The category at each position, with a missing value at -1."""
        labels = self.category_labels
        if pd.api.types.is_numeric_dtype(labels) or pd.api.types.is_bool_dtype(labels):
            return pd.Series(labels).reindex(positions).to_numpy()
        return pd.Categorical.from_codes(positions, labels, ordered=self.family.kind == "ordinal")

    def membership_of(self, factor: str) -> Membership | None:
        return next((own for own in self.membership if own.factor == factor), None)

    def outward(self, k: int) -> Array:
        """The matrix that takes one level's effects of factor k to the caller's units."""
        return self.layout.factors[k].basis * self.units.scale

    def jacobian(self, n_coefficients: int) -> Array:
        """The derivatives of the first so many reported coefficients by the estimators' own."""
        return self.units.joint_jacobian(self.family, n_coefficients)


@dataclass(frozen=True)
class Covariance:
    """The covariance of the reported coefficients, and what a summary says about it.

    Without `freedom`, tests use the normal distribution. If the family's own parameters are
    correlated with the coefficients, `joint` is the covariance of both.
    """

    kind: str
    matrix: Array
    description: str
    notes: tuple[str, ...]
    freedom: Freedom | None = None
    joint: Array | None = None

    def covering(self, gradients: Array) -> Array:
        """`matrix`, or `joint` if these gradients include the family's own parameters."""
        is_wider = self.joint is not None and gradients.shape[-1] > len(self.matrix)
        return np.asarray(self.joint) if is_wider else self.matrix

    def variances(self, gradients: Array) -> Array:
        """The variance of each row's combination of the coefficients. It warns of rounding."""
        return quadratic_form(gradients, self.covering(gradients))

    def ddf(self, contrasts: Array | None = None) -> Array:
        """The degrees of freedom of each row's combination of the coefficients, or of each one."""
        if self.freedom is None:
            return np.full(len(self.matrix if contrasts is None else contrasts), np.inf)
        return self.freedom.of_each(np.eye(len(self.matrix)) if contrasts is None else contrasts)


class Findings(dict[str, Any]):
    """Results by name. After `update`, some are `waiting`: a function gives each on first use.

    `depth` counts the updates that those functions may have to go back through.
    """

    def __init__(self) -> None:
        self.waiting: dict[str, Callable[[], Any]] = {}
        self.depth = 0

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.waiting

    def __missing__(self, name: str) -> Any:
        self[name] = value = self.waiting[name]()
        self.waiting.pop(name, None)
        return value

    def settle(self) -> None:
        """Compute all that is waiting, and so let go of the earlier fits."""
        for name in list(self.waiting):
            self.__missing__(name)
        self.depth = 0


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, with all that it takes to label it.

    Attributes
    ----------
    scale_correction
        What a least-squares fit's residual variance is multiplied by, to make it unbiased.
    progress
        "auto", or False if the fit was to show none. It is for whatever is computed later.
    findings
        Results that cost further passes over the rows, by name. See `results.findings`.
    """

    outline: Outline
    estimate: Estimate
    covariance: Covariance
    scale_correction: float
    notes: tuple[str, ...]
    n_jobs: int | None
    progress: bool | str = "auto"
    findings: Findings = field(default_factory=Findings, init=False)

    @property
    def family(self) -> Family:
        return self.outline.family

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.estimate.settings.method]

    @cached_property
    def params(self) -> Array:
        return self.outline.units.params(self.family, self.estimate.state.coefficients)

    @cached_property
    def side_params(self) -> Array:
        """The family's parameters, or if there are `sides` their coefficients."""
        values = self.outline.units.values(self.family, self.estimate.state.coefficients)
        return values + math.log(self.scale_correction)

    @cached_property
    def typical_values(self) -> Array:
        """The distribution's parameters for the average row, with a precision weight of one."""
        own, sides = self.side_params, self.outline.sides
        return np.array([p.means @ own[p.span] + p.mean_offset for p in sides]) if sides else own

    @cached_property
    def family_values(self) -> Array:
        return self.typical_values[self.outline.has_zi :]

    @cached_property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        tables = ByFactor()
        for k, (name, columns) in enumerate(self.outline.effect_names.items()):
            outward = self.outline.outward(k)
            matrix = symmetric(outward @ self.estimate.state.covariances[k] @ outward.T)
            tables[name] = pd.DataFrame(matrix, list(columns), list(columns))
        return tables

    @property
    def n_params(self) -> int:
        return self.estimate.n_params(self.outline.layout)

    @property
    def df_resid(self) -> float:
        return self.outline.nobs - len(self.params)

    def corrected(self, state: State) -> State:
        """With the residual variance that the fit reports. Its log is the last coefficient."""
        coefficients = state.coefficients.copy()
        coefficients[-1:] += np.log(self.scale_correction)
        return replace(state, coefficients=coefficients)

    def probabilities(self, eta: Array) -> Array:
        return self.family.probabilities(eta, self.family_values)

    def response_mean(self, eta: Array, values: Array) -> Array:
        """The expected response, which for an ordinal one is the expected score."""
        if self.family.kind == "ordinal":
            return self.family.probabilities(eta, values) @ self.outline.category_scores
        return self.outline.distribution.mean(eta, values)

    def response_variance(self, eta: Array, values: Array) -> Array:
        """The variance of one observation, or of one trial, about `response_mean`."""
        if self.family.kind == "ordinal":
            probabilities, scores = self.probabilities(eta), self.outline.category_scores
            return (probabilities * (scores - (probabilities @ scores)[:, None]) ** 2).sum(axis=1)
        return self.outline.distribution.variance(eta, values)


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

    def __deepcopy__(self, memo: dict[int, Any]) -> "PreparedRows":
        # The rows never change, so a copy shares them. It has no use for the caller's whole table.
        return replace(self, source=None)

    @property
    def n_input_rows(self) -> int:
        return len(self.input_index)

    @property
    def is_kept(self) -> Array:
        """For each input row, whether it is in use."""
        return np.ones(self.n_input_rows, bool) if self.kept is None else self.kept

    @property
    def has_trials(self) -> bool:
        return self.problem.rows.trials is not None

    def in_input_order(self, values: Array | None) -> Any:
        return None if values is None else values[self.problem.rows.destination]

    @property
    def endog(self) -> Array:
        return self.endog_at(slice(None))

    def endog_at(self, rows: slice) -> Array:
        """The response of a slice of the rows, in the caller's order."""
        exact, own = self.exact_endog, self.problem.rows
        return own.y[own.destination[rows]] if exact is None else exact[rows].copy()

    @property
    def exog(self) -> Array:
        return self.in_input_order(self.exog_at(slice(None), slice(None)))

    def exog_at(self, positions: list[int] | slice, rows: slice) -> Array:
        """Some columns of `exog`, for a slice of the rows in the estimators' order."""
        inverse, times = np.linalg.inv(self.outline.units.basis), self.problem.rows.columns_times
        if self.outline.family.has_thresholds:
            inverse = inverse[:, 1:][:, positions]
            return times(inverse[1:], rows) + inverse[0]
        return times(inverse[:, positions], rows)

    @property
    def distinct_labels(self) -> pd.Index:
        """What each row is known by: its label, or its place if labels repeat."""
        index = hashable(self.index)
        return index if index.is_unique else pd.RangeIndex(len(index))

    @property
    def trials(self) -> Array | None:
        return self.in_input_order(self.problem.rows.trials)

    @property
    def weights(self) -> Array | None:
        return self.in_input_order(self.problem.rows.frequencies)

    @property
    def offset(self) -> Array | None:
        offset = self.in_input_order(self.problem.rows.offset)
        return None if offset is None else offset * self.outline.units.scale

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
            blocks = tuple(term.positions for term in factor.terms)
            given = name, codes, labels, columns, tuple(multipliers), blocks
            terms.append(Term(*given, structures=tuple(t.structure for t in factor.terms)))
        return tuple(terms)

    @cached_property
    def fingerprint(self) -> int:
        return int(row_hashes(self.index, self.endog, self.weights, self.trials).sum())


def row_hashes(index: pd.Index, endog: Array, weights: Array | None, trials: Array | None) -> Array:
    """A hash of each row. Their sum, modulo 2**64, is the model's fingerprint."""
    extras = [np.ones(len(index)) if values is None else values for values in (weights, trials)]
    table = pd.DataFrame(np.column_stack([endog + 0.0, *extras]), hashable(index))
    return pd.util.hash_pandas_object(table).to_numpy()


class NotAfterUpdate(CDEError):
    """Its argument is what was asked for. A method that catches it can give its own name."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is not offered after update(), whose result keeps no rows and "
            "maximises no likelihood. Take likelihoods, comparisons and residuals from the "
            "original fit, or refit to all the rows. To predict or simulate, pass data."
        )


@dataclass(frozen=True, eq=False)
class AbsentRows:
    """Stands in for the `PreparedRows` of a fit that was saved without them, or updated.

    An updated fit has no `structure`, and `n_added` counts the rows of all its updates.
    """

    outline: Outline
    n_input_rows: int
    has_trials: bool
    fingerprint: int
    structure: Any
    n_added: int = 0

    def __deepcopy__(self, memo: dict[int, Any]) -> "AbsentRows":
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in {*dir(PreparedRows), *PreparedRows.__annotations__}:
            raise AttributeError(name)
        if self.n_added:
            raise NotAfterUpdate(f"model.{name}")
        raise CDEError(
            "This needs the fitted rows, and the fit was saved without them. Save it with "
            "res.save(path, rows=True), or fit it again. To predict or simulate, pass data."
        )


def refuse_if_updated(prepared: Any, name: str) -> None:
    if isinstance(prepared, AbsentRows) and prepared.n_added:
        raise NotAfterUpdate(name)
