"""Predictions for the fitted rows with some variable changed, and contrasts of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import OptionError
from cdemodels.formula import Spec, Term
from cdemodels.formula.columns.coding import Operand
from cdemodels.formula.syntax.expression import Expression, name_of
from cdemodels.results import side_values
from cdemodels.results.contrasts.covariates import Fitted, fitted_covariates
from cdemodels.results.contrasts.formulas import (
    Formula,
    Group,
    Values,
    columns_at,
    groups_of,
    parts_of,
)
from cdemodels.results.findings import random_effects
from cdemodels.results.prediction.deviations import deviations_of, variance_gradients
from cdemodels.results.prediction.scales import ResponseScale
from cdemodels.results.prediction.seen_levels import n_coefficients, posterior_of_any_method
from cdemodels.results.prediction.targets import as_unseen, multiplier_matrix
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.tables.dtypes import as_series, is_number


@dataclass(frozen=True, eq=False)
class Block:
    """A group of columns, and where they enter the model.

    Attributes
    ----------
    predictor
        0 for eta, or one more than the position among the family's values. For a random term, its
        factor.
    span
        Their place among the columns of that formula or factor. None for an offset.
    """

    group: Group
    predictor: int
    span: slice | None
    is_random: bool = False


# The columns of the blocks. One that is listed twice has their sum.
Point = list[tuple[Block, Array]]


class Contrast(NamedTuple):
    """A weighted sum of predictions, with its derivatives.

    Attributes
    ----------
    by_effects
        By each level's effects, in the estimators' order and units.
    other_errors
        By standard normals that stand for the error in the effects' variances.
    """

    estimate: float
    gradient: Array
    by_effects: Array
    other_errors: Array
    is_estimable: bool


class FittedGrid:
    """The fitted rows, or one typical row, as values that can be changed.

    Attributes
    ----------
    values, columns
        By expression and by variable.
    held
        Values at which some columns of the main formula stay, by position.
    """

    def __init__(self, fit: Fit, prepared: PreparedRows, effects: bool, averaged: bool) -> None:
        self.fit, self._prepared, self._averaged = fit, prepared, averaged
        outline, exog, terms = fit.outline, prepared.exog, prepared.terms
        n_rows, self._own = len(exog), side_values.typical(fit)
        weights = np.ones(n_rows) if prepared.weights is None else prepared.weights
        self.weights, self._has_effects = weights / weights.sum(), effects
        self._terms = terms if effects else tuple(map(as_unseen, terms)) * averaged
        self.held: dict[int, float] = {}

        # For eta and each of the family's values that moves the mean: its formula, its columns in
        # the rows, and where its coefficients stand among all of them.
        self._formulas, kept = {0: Formula.of(outline)}, {0: exog}
        self._places = {0: (outline.exog_columns, np.arange(exog.shape[1]))}
        self._rest = {0: np.zeros(n_rows) if prepared.offset is None else prepared.offset}
        self._coefficients = np.concatenate([fit.params, fit.side_params])
        for side in side_values.moving_the_mean(outline):
            j = 1 + outline.sides.index(side)
            self._formulas[j] = Formula.of(outline, side)
            kept[j] = side_values.fitted_columns(prepared, side)
            self._places[j] = side.kept, len(fit.params) + np.r_[side.span]
            whole = side_values.fitted_values(fit, prepared)[j - 1]
            self._rest[j] = whole - kept[j] @ fit.side_params[side.span]
        if outline.family.has_thresholds:
            kept[0] = np.column_stack([np.ones(n_rows), exog])
        self._read(kept)

    def _read(self, kept: dict[int, Array]) -> None:
        """Find the blocks, and the values that make their columns."""
        outline, sums, places = self.fit.outline, [], []
        covariates = {name for own in self._formulas.values() for name in own.spec.variables}
        for j, formula in self._formulas.items():
            spec, columns = formula.spec, kept[j]
            if formula.has_dropped_columns:
                # An old fit does not know its dropped columns, which then count as zero.
                is_known, plain = formula.aliases is not None, np.eye(len(spec.fixed.names))
                columns = columns @ (formula.design_in_kept if is_known else plain[formula.kept])
            offsets = tuple(part for part in spec.all_offsets if covariates & set(part.variables))
            sums.append(Fitted(spec, spec.fixed, columns, offsets))
            places.append((j, 0, False))
        for k, term in enumerate(self._terms):
            z = multiplier_matrix(term)
            for coding, own in zip(outline.spec.groupings[k].codings, term.blocks, strict=True):
                sums.append(Fitted(outline.spec, coding, z[:, list(own)]))
                places.append((k, own[0], True))
        self.values, self.columns = fitted_covariates(self._prepared, sums)
        self.specs: dict[Expression, Spec] = {e: own.spec for own in sums for e in own.parts}
        self.categories = {e: known for own in sums for e, known in own.coding.categories.items()}
        self.blocks: list[Block] = []
        for fitted, (j, first, is_random) in zip(sums, places, strict=True):
            for group, span in groups_of(fitted.coding):
                if not self.values.keys() >= set(parts := parts_of([group])):
                    # Its columns stand for themselves, as in a model given as arrays.
                    whole = Expression(name_of(parts), "")
                    group = (Operand(whole, fitted.coding.names[span]),)
                    self.values[whole] = fitted.columns[:, span]
                place = slice(first + span.start, first + span.stop)
                self.blocks.append(Block(group, j, place, is_random))
            for part in (part for part in fitted.offsets if part in self.values):
                self.blocks.append(Block((Operand(part, (part.name,)),), j, None))
                self._rest[j] = self._rest[j] - self.values[part][:, 0]

    def _zeros_by_column(self) -> dict[int, Array]:
        return {j: np.zeros(len(own.spec.fixed.names)) for j, own in self._formulas.items()}

    def has_coefficient(self, block: Block) -> Array:
        """Whether each column of a fixed block has one."""
        return np.isin(np.r_[block.span], self._places[block.predictor][0])

    def column(self, name: str) -> Any:
        return as_series(self.columns[name], name)

    def collapse(self) -> None:
        """Become one row, with the means of the numbers and the shares of the categories."""
        self.values = {part: (self.weights @ own)[None] for part, own in self.values.items()}
        self._rest = {j: np.array([self.weights @ own]) for j, own in self._rest.items()}
        for name, own in {name: self.column(name) for name in self.columns}.items():
            self.columns[name] = [self.weights @ own] if is_number(own) else own.mode().array[:1]
        self._terms = tuple(replace(term, codes=term.codes[:1]) for term in self._terms)
        self.weights = np.ones(1)

    def with_variable(self, name: str, column: Any, parts: Iterable[Expression]) -> Values:
        """The values that some expressions have if a variable is changed."""
        found: Values = {}
        for part in parts:
            given = {v: column if v == name else self.columns[v] for v in part.variables}
            found |= self.specs[part].values_at((part,), given)
        return found

    def blocks_at(self, changed: Mapping[Expression, Array] | None = None) -> dict[Block, Array]:
        """The columns of the blocks that some values change, or by default of all the blocks."""
        values = {**self.values, **(changed or {})}
        found: dict[Block, Array] = {}
        for block in self.blocks:
            if changed is None or not changed.keys().isdisjoint(parts_of([block.group])):
                found[block] = columns_at(block.group, values)
                if block.predictor == 0 and block.span is not None and not block.is_random:
                    for at in self.held.keys() & np.r_[block.span].tolist():
                        found[block][:, at - block.span.start] = self.held[at]
        return found

    def contrast(self, points: Iterable[tuple[Array | float, Point]], in_logs: bool) -> Contrast:
        """The mean over the rows of a sum of predictions, each with its multiplier and point."""
        fit, outline, estimate = self.fit, self.fit.outline, 0.0
        gradient, by_effects = np.zeros(n_coefficients(fit)), np.zeros(outline.layout.size)
        moments = [np.zeros((1, f.width, f.width)) for f in outline.layout.factors]
        changes = self._zeros_by_column()
        for multiplier, point in points:
            eta, values, terms = self._predictors(point)
            deviations = None
            if self._averaged and fit.family.link != "identity":
                deviations = deviations_of(fit, self._prepared, len(eta), terms)
            own = side_values.OwnValues(values, [np.ones(1)] * len(values))
            slopes = ResponseScale(fit, deviations).slopes(eta, own)
            weights = plain = multiplier * self.weights
            if in_logs and (slopes.mean <= 0).any():
                raise OptionError('An elasticity needs means above zero. Use "dydx" or "dyex".')
            estimate += weights @ (np.log(slopes.mean) if in_logs else slopes.mean)
            weights = weights / slopes.mean if in_logs else weights
            by_predictor = weights * np.vstack([slopes.by_eta, slopes.by_values.T])
            gradient += self._gradient(point, by_predictor)
            for block, columns in point:
                if block.span is not None and not block.is_random:
                    changes[block.predictor][block.span] += _total(plain, columns)
            for k, term in enumerate(terms):
                z, factor = multiplier_matrix(term), outline.layout.factors[k]
                if not self._has_effects:
                    moments[k] += (z.T * weights * slopes.by_variance) @ z
                    continue
                for a, column in enumerate((z @ outline.outward(k)).T * by_predictor[0]):
                    levels = factor.rank[term.codes]
                    factor.of(by_effects)[:, a] += np.bincount(levels, column, factor.n_levels)
        other_errors = np.empty((1, 0))
        if self._terms and not self._has_effects:
            by_coefficient, other_errors = variance_gradients(fit, self._prepared, moments)
            gradient += by_coefficient[0]
        is_estimable = self._is_estimable(changes)
        return Contrast(estimate, gradient, by_effects, other_errors[0], is_estimable)

    def _predictors(self, point: Point) -> tuple[Array, Array, list[Term]]:
        """eta, the family's values, and the random terms."""
        n_rows, sums = len(self.weights), dict(self._rest)
        multipliers = [np.zeros((n_rows, len(term.columns))) for term in self._terms]
        coefficients = self._zeros_by_column()
        for j, (columns, places) in self._places.items():
            coefficients[j][columns] = self._coefficients[places]
        for block, columns in point:
            if block.is_random:
                multipliers[block.predictor][:, block.span] += columns
            else:
                j = block.predictor
                own = np.ones(1) if block.span is None else coefficients[j][block.span]
                sums[j] = sums[j] + columns @ own
        eta, values, terms = sums.pop(0), self._own.values, []
        for term, z in zip(self._terms, multipliers, strict=True):
            terms.append(replace(term, multipliers=tuple(z.T)))
            if self._has_effects:
                effects = random_effects(self.fit, self._prepared)[term.factor].to_numpy()
                eta = eta + np.einsum("na,na->n", z, effects[term.codes])
        if sums:
            values = np.array([sums.get(1 + j, np.full(n_rows, v)) for j, v in enumerate(values)])
        return eta, values, terms

    def _gradient(self, point: Point, by_predictor: Array) -> Array:
        """From each row's derivatives by eta and by the family's values, to the coefficients'."""
        by_column = self._zeros_by_column()
        for block, columns in point:
            if block.span is not None and not block.is_random:
                j = block.predictor
                by_column[j][block.span] += _total(by_predictor[j], columns)
        parts = [by_column[0][self._places[0][0]]]
        for j in range(1, len(by_predictor)):
            constant = by_predictor[j].sum() * self._own.designs[j - 1]
            parts.append(by_column[j][self._places[j][0]] if j in by_column else constant)
        gradient = np.concatenate(parts)
        return np.pad(gradient, (0, n_coefficients(self.fit) - len(gradient)))

    def _is_estimable(self, changes: dict[int, Array]) -> bool:
        """Terms that were dropped whole are no part of the model, and so ask for no estimate."""
        for j, formula in self._formulas.items():
            if formula.aliases is None:
                continue
            is_kept = np.isin(np.arange(len(changes[j])), formula.kept)
            groups = list(groups_of(formula.spec.fixed))
            in_model = parts_of(group for group, span in groups if is_kept[span].any())
            implied = changes[j][formula.kept] @ formula.design_in_kept
            for group, span in groups:
                if not set(parts_of([group])) <= set(in_model):
                    changes[j][span] = implied[span]
            if not formula.are_estimable(changes[j][None])[0]:
                return False
        return True

    def covariance(self, contrasts: list[Contrast]) -> tuple[Array, Array]:
        """The contrasts' covariance, and their gradients by the coefficients, effects included."""
        fit, layout = self.fit, self.fit.outline.layout
        gradients, by_effects, others = (np.array([own[j] for own in contrasts]) for j in (1, 2, 3))
        covariance = others @ others.T
        # The discrete and smoothed estimators' covariances take the effects as known.
        if by_effects.any() and fit.estimate.is_marginal:
            posterior = posterior_of_any_method(fit, self._prepared)
            jacobian = fit.outline.jacobian(gradients.shape[1])
            gradients = gradients + by_effects @ posterior.slopes @ np.linalg.inv(jacobian)
            shared = by_effects @ posterior.shared
            covariance += shared @ shared.T
            for factor, stack in zip(layout.factors, posterior.stacks, strict=True):
                own = factor.of(by_effects.T)
                covariance += np.tensordot(own, stack @ own, ([0, 1], [0, 1]))
        return covariance + gradients @ fit.covariance.covering(gradients) @ gradients.T, gradients


def _total(weights: Array, columns: Array) -> Array:
    return weights @ columns if len(columns) == len(weights) else weights.sum() * columns[0]
