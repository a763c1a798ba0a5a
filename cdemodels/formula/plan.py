"""The steps from a formula and a table to a `Design`."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from cdemodels.errors import check_choice, warn
from cdemodels.families.response import Response
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.columns.grouping import Grouping, fit_grouping
from cdemodels.formula.design import Design
from cdemodels.formula.evaluation import reading
from cdemodels.formula.evaluation.evaluate import Evaluator, Learnt
from cdemodels.formula.evaluation.scope import Scope
from cdemodels.formula.extras import (
    NO_EXTRAS,
    Extras,
    SideFormula,
    fit_fixed_part,
    is_proportion,
    parse_sides,
    total_offset,
    with_trials,
)
from cdemodels.formula.fitted_rows import read_precisions, select_rows
from cdemodels.formula.spec import OFFSET_KEY, PRECISIONS_KEY, TRIALS_KEY
from cdemodels.formula.syntax.expression import Expression, Product, variables_of
from cdemodels.formula.syntax.parser import ParsedFormula, parse
from cdemodels.tables.gaps import CompleteRows
from cdemodels.tables.table import Table


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    force_intercept: bool = False,
    extras: Extras = NO_EXTRAS,
    is_binomial: bool = False,
) -> Design:
    """Read a formula and its data into plain arrays.

    Parameters
    ----------
    formula
        In lme4's syntax. It is code: take it only from a source that you trust.
    data
        A pandas or Polars DataFrame, a PyArrow table or a dict of arrays. It is never changed.
    weights, offset
        A column name, an array, or a Series on the data's index. Weights count repeats of a
        row, and rows of weight zero are left out.
    missing : {"drop", "raise"}
        What to do about rows with a gap in a column that the model uses.
    context
        The caller's functions and variables; see `capture_context`.
    force_intercept
        Add the intercept even under ``0 +``, as an ordinal model's thresholds stand in for it.
    extras
        Side formulas, precision weights and trials. Their columns too must be complete.
    is_binomial
        Whether the weights of a proportion are its trials, as in R.

    Returns
    -------
    Design

    Examples
    --------
    >>> data = {"y": [1, 0, 1, 1], "arm": ["a", "b", "b", None], "site": [7, 9, 7, 8]}
    >>> design = build_design("y ~ arm + (1|site)", data)
    >>> design.names, design.n_missing
    (('Intercept', 'arm[T.b]'), 1)
    >>> design.terms[0].labels.tolist()
    [7, 9]
    """
    table = Table(data)
    given = weights, offset, missing, context, force_intercept, extras, is_binomial
    return plan_of(formula, table, *given).read_table(table)


def plan_of(
    formula: str,
    table: Table,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    force_intercept: bool = False,
    extras: Extras = NO_EXTRAS,
    is_binomial: bool = False,
) -> "Plan":
    """Parse a formula. The arguments are as in `build_design`, and arrays join the table."""
    scope = Scope(table, context)
    arguments = [name for name in (weights, offset, *extras[2:]) if isinstance(name, str)]
    columns = [name for name in table.names if name not in arguments]
    parsed = parse(formula, scope.read, columns, scope.is_taken)
    if force_intercept and () not in parsed.fixed:
        parsed = replace(parsed, fixed=((), *parsed.fixed))
    plan = Plan.of(parsed, table, weights, offset, missing, extras, is_binomial, context)
    return replace(plan, formula=formula, context=scope.used)


@dataclass(frozen=True)
class Plan:
    """A model's parts, before any row is read. Its arguments name columns of the table.

    `context` has the caller's values that the formula uses. `learnt` has any knots, centres and the
    like that are to be taken from an earlier fit.
    """

    parsed: ParsedFormula
    sides: dict[str, SideFormula]
    weights: str | None
    offset: str | None
    trials: str | None
    precisions: str | None
    missing: str
    is_binomial: bool
    formula: str | None = None
    context: Mapping[str, Any] = field(default_factory=dict)
    layout: ArrayLayout | None = None
    learnt: Mapping[Expression, Learnt] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        parsed: ParsedFormula,
        table: Table,
        weights: Any,
        offset: Any,
        missing: str,
        extras: Extras,
        is_binomial: bool,
        caller: Mapping[str, Any] | None = None,
    ) -> "Plan":
        """`caller` has all the caller's values."""
        check_choice("missing", missing, ("drop", "raise"))

        def column(key: str, given: Any) -> str | None:
            return None if given is None else table.argument(key, given)

        weights, offset = column("weights=", weights), column(OFFSET_KEY, offset)
        trials = column(TRIALS_KEY, extras.trials)
        precisions = column(PRECISIONS_KEY, extras.var_weights)
        sides = parse_sides(extras, table, caller, parsed)
        return cls(parsed, sides, weights, offset, trials, precisions, missing, is_binomial)

    @property
    def _offsets(self) -> Product:
        argument = () if self.offset is None else (Expression.of_column(self.offset),)
        return self.parsed.offsets + argument

    @property
    def fixed_parts(self) -> list[Product]:
        """The terms of the formula and of the side formulas."""
        return [*self.parsed.fixed, *(p for side in self.sides.values() for p in side.parsed.fixed)]

    @property
    def expressions(self) -> Product:
        products = [self.parsed.response, *self.parsed.fixed, self._offsets]
        for part in self.parsed.random:
            products += [part.factor, *part.effects]
        for side in self.sides.values():
            products += [*side.parsed.fixed, side.parsed.offsets]
        return tuple(dict.fromkeys(part for product in products for part in product))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that must be complete, apart from the weights."""
        named = (name for name in (self.trials, self.precisions) if name is not None)
        return (*variables_of([self.expressions]), *named)

    def read_table(self, table: Table) -> Design:
        rows, count = select_rows(table, self.variables, self.weights)
        design = self.read(rows, count.check(self.missing, self.weights))
        return replace(design, input_index=table.index, n_missing=count.n_missing)

    def begin(self, rows: CompleteRows) -> tuple[Evaluator, str | None]:
        """An evaluator, and the column of trials. For a proportion that may be the weights."""
        evaluate, (first, *others) = (
            Evaluator(rows, self.context, {**self.learnt}),
            self.parsed.response,
        )
        if self.is_binomial and self.weights and self.trials is None and not others:
            value = evaluate(first)
            is_share = not reading.is_categorical(value) and is_proportion(
                reading.read_numbers(value, first.name)
            )
            if rows.asker(TRIALS_KEY)(is_share, operator.or_):
                evaluate.rows = replace(rows, weights=None)
                return evaluate, self.weights
        return evaluate, self.trials

    def read(self, rows: CompleteRows, notes: list[str], levels: Sequence[Grouping] = ()) -> Design:
        """Evaluate the parts on usable rows. Without `levels`, those are found there too."""
        evaluate, trials = self.begin(rows)
        rows, response = evaluate.rows, _response(self.parsed.response, evaluate, notes)
        if trials is not None:
            response = with_trials(response, rows, trials)
        spec, columns, coded = fit_fixed_part(
            self.formula, self.parsed, evaluate, self.layout, notes
        )
        parts = zip_longest(self.parsed.random, levels)
        random = [fit_grouping(part, evaluate, notes, known) for part, known in parts]
        offset = total_offset(self._offsets, evaluate)
        spec = replace(
            spec,
            groupings=tuple(grouping for grouping, _ in random),
            context=spec.context.frozen(),
            offset_argument=self.offset,
            trials_argument=trials,
            precisions_argument=self.precisions,
        )
        sides = {name: side.read(rows, self.layout, notes) for name, side in self.sides.items()}
        notes = list(dict.fromkeys([*notes, *evaluate.notes]))
        for note in notes:
            warn(note)
        return Design(
            response=response,
            columns=columns,
            names=spec.fixed.names,
            terms=tuple(term for _, term in random),
            weights=rows.weights,
            offset=offset,
            index=rows.index,
            input_index=rows.index,
            kept=rows.kept,
            n_missing=0,
            spec=spec,
            notes=tuple(notes),
            sides=sides,
            coded=coded,
            var_weights=None if self.precisions is None else read_precisions(rows, self.precisions),
        )


def _response(parts: tuple[Expression, ...], evaluate: Evaluator, notes: list[str]) -> Response:
    name = ", ".join(part.name for part in parts)
    if len(parts) == 2:
        successes, failures = (reading.read_numbers(evaluate(part), part.name) for part in parts)
        return Response(f"cbind({name})", successes, trials=successes + failures)
    value = evaluate(parts[0])
    if reading.is_categorical(value):
        coded = evaluate.categories(parts[0])
        notes += coded.notes
        return Response(name, coded.codes.astype(np.float64), coded.categories, coded.ordered)
    values = reading.read_numbers(value, name)
    if reading.one_column(value, name).dtype.kind != "b":
        return Response(name, values)
    if values.min() == values.max():
        return Response(name, np.zeros(len(values)), (bool(values[0]),))
    return Response(name, values, (False, True))
