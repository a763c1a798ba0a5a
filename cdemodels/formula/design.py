"""The plain arrays that a formula and a table come down to, and the steps that make them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import check_choice, warn
from cdemodels.families.response import Response
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.columns.coding import CodedColumns, fit_coding
from cdemodels.formula.columns.grouping import Term, fit_grouping
from cdemodels.formula.columns.variables import describe_variables
from cdemodels.formula.evaluation import reading
from cdemodels.formula.evaluation.context import Snapshot
from cdemodels.formula.evaluation.evaluate import Evaluator, Learnt
from cdemodels.formula.evaluation.scope import Scope
from cdemodels.formula.extras import (
    NO_EXTRAS,
    Extras,
    Side,
    is_proportion,
    parse_sides,
    with_trials,
)
from cdemodels.formula.fitted_rows import read_precisions, usable_rows
from cdemodels.formula.spec import OFFSET_KEY, PRECISIONS_KEY, TRIALS_KEY, Spec
from cdemodels.formula.syntax.expression import Expression, variables_of
from cdemodels.formula.syntax.parser import ParsedFormula, parse
from cdemodels.tables.table import Table


@dataclass(frozen=True)
class Design:
    """The complete rows of a data set. Arrays may be views of the user's data: never write.

    Attributes
    ----------
    columns
        The fixed part, one finite numeric 1-D array per column, so that no matrix is built
        only to be copied. The intercept, if any, comes first, as a broadcast 1.
    names
        The name of each column.
    weights
        Positive frequency weights. Rows of weight zero are left out.
    offset
        The sum of the ``offset`` argument and the formula's ``offset()`` terms.
    index, input_index
        The input's row labels, for the rows in use and for all rows.
    kept
        Which input rows are in use; None when all are.
    n_missing
        How many rows were dropped for a missing value.
    notes
        The warnings given while reading the data, for the summary.
    sides
        The formulas of "zi" and "dispersion", where given.
    coded
        The runs of `columns` that follow from categories alone.
    """

    response: Response
    columns: tuple[Array, ...]
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    weights: Array | None
    offset: Array | None
    index: pd.Index
    input_index: pd.Index
    kept: Array | None
    n_missing: int
    spec: Spec
    notes: tuple[str, ...] = ()
    sides: dict[str, Side] = field(default_factory=dict, kw_only=True)
    var_weights: Array | None = field(default=None, kw_only=True)
    coded: tuple[CodedColumns, ...] = field(default=(), kw_only=True)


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
    scope = Scope(table, context)
    arguments = [name for name in (weights, offset, *extras[2:]) if isinstance(name, str)]
    parsed = parse(formula, scope.read, [name for name in table.names if name not in arguments])
    if force_intercept and () not in parsed.fixed:
        parsed = replace(parsed, fixed=((), *parsed.fixed))
    how: dict[str, Any] = {"formula": formula, "context": scope.used, "caller": context}
    return assemble(parsed, table, weights, offset, missing, extras, is_binomial, **how)


def assemble(
    parsed: ParsedFormula,
    table: Table,
    weights: Any,
    offset: Any,
    missing: str,
    extras: Extras,
    is_binomial: bool,
    *,
    formula: str | None = None,
    context: Mapping[str, Any] | None = None,
    caller: Mapping[str, Any] | None = None,
    layout: ArrayLayout | None = None,
) -> Design:
    """Evaluate the parts of a model on the usable rows of a table.

    `context` has the caller's values that the formula uses, and `caller` all of them.
    """
    check_choice("missing", missing, ("drop", "raise"))
    context = {} if context is None else context
    weights_column = None if weights is None else table.argument("weights=", weights)
    offset_column = None if offset is None else table.argument(OFFSET_KEY, offset)
    offsets = parsed.offsets
    if offset_column is not None:
        offsets += (Expression.of_column(offset_column),)
    products = [parsed.response, *parsed.fixed, offsets]
    for part in parsed.random:
        products += [part.factor, *(product for block in part.blocks for product in block)]
    sides = parse_sides(extras, table, caller, parsed)
    trials, precisions = (
        None if given is None else table.argument(key, given)
        for key, given in {TRIALS_KEY: extras.trials, PRECISIONS_KEY: extras.var_weights}.items()
    )
    names = [*variables_of(products), *(name for side in sides.values() for name in side.variables)]
    names += [name for name in (trials, precisions) if name is not None]
    notes: list[str] = []
    rows, n_missing = usable_rows(table, tuple(names), weights_column, missing, notes)

    learnt: dict[Expression, Learnt] = {}
    evaluate = Evaluator(rows, context, learnt)
    response = _response(parsed.response, evaluate, notes)
    if is_binomial and weights_column and trials is None and is_proportion(response):
        trials, rows = weights_column, replace(rows, weights=None)
        evaluate = Evaluator(rows, context, learnt)
    if trials is not None:
        response = with_trials(response, rows, trials)
    fixed, coded = fit_coding(parsed.fixed, evaluate, notes, None)
    columns = fixed.columns(evaluate, coded)
    random = [fit_grouping(part, evaluate, notes) for part in parsed.random]
    offset_parts = [reading.read_numbers(evaluate(part), part.name) for part in offsets]
    spec = Spec(
        formula=formula,
        fixed=fixed,
        groupings=tuple(grouping for grouping, _ in random),
        offsets=parsed.offsets,
        offset_argument=offset_column,
        described=describe_variables(fixed, coded, rows),
        learnt=learnt,
        context=Snapshot(context),
        layout=layout,
        trials_argument=trials,
        precisions_argument=precisions,
    )
    read_sides = {name: side.read(rows, layout, notes) for name, side in sides.items()}
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(note)
    return Design(
        response=response,
        columns=tuple(columns),
        names=fixed.names,
        terms=tuple(term for _, term in random),
        weights=rows.weights,
        offset=reduce(np.add, offset_parts) if offset_parts else None,
        index=rows.index,
        input_index=table.index,
        kept=rows.kept,
        n_missing=n_missing,
        spec=spec,
        notes=tuple(notes),
        sides=read_sides,
        coded=fixed.coded_columns(coded),
        var_weights=None if precisions is None else read_precisions(rows, precisions),
    )


def _response(parts: tuple[Expression, ...], evaluate: Evaluator, notes: list[str]) -> Response:
    name = ", ".join(part.name for part in parts)
    if len(parts) == 2:
        successes, failures = (reading.read_numbers(evaluate(part), part.name) for part in parts)
        return Response(f"cbind({name})", successes, trials=successes + failures)
    value = evaluate(parts[0])
    if reading.is_categorical(value):
        coded = reading.read_categories(value, name)
        notes += coded.notes
        return Response(name, coded.codes.astype(np.float64), coded.categories, coded.ordered)
    values = reading.read_numbers(value, name)
    if reading.one_column(value, name).dtype.kind != "b":
        return Response(name, values)
    if values.min() == values.max():
        return Response(name, np.zeros(len(values)), (bool(values[0]),))
    return Response(name, values, (False, True))
