"""Reads a table that comes in partitions, so that each gets the columns that the whole would.

A first pass summarises each partition in a `Census`, and adds those up. The total includes a few
example rows that between them hold every category. In the second pass a `Reading` appends those
examples to each partition while it makes the columns, so that all partitions are coded alike.
"""

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.formula.columns.coding import CodedColumns
from cdemodels.formula.columns.grouping import Grouping, find_grouping
from cdemodels.formula.columns.variables import range_sums
from cdemodels.formula.design import Design
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.evaluation.reading import is_categorical, one_column
from cdemodels.formula.fitted_rows import RowCount, select_rows
from cdemodels.formula.plan import Plan
from cdemodels.formula.spec import Spec
from cdemodels.formula.syntax.expression import Expression, Product, name_of, variables_of
from cdemodels.tables.checksums import checksum, hash_rows
from cdemodels.tables.dtypes import is_number
from cdemodels.tables.gaps import CompleteRows
from cdemodels.tables.table import Table
from cdemodels.tables.tally import Rows, Tally, stacked_rows
from cdemodels.tables.whole import Merge, Unanswered, Whole

# Examples that are kept whatever they hold, as a formula may misread a table of two or three rows.
_FIRST_ROWS = 32


def _merged(first: Mapping[Any, Any], second: Mapping[Any, Any], merge: Merge) -> dict[Any, Any]:
    both = {key: merge(first[key], second[key]) for key in first if key in second}
    return {**first, **second, **both}


@dataclass(frozen=True)
class Census:
    """A summary of one partition, or of several in order.

    If it has `questions`, its later fields are empty, and the pass is repeated with the answers.

    Attributes
    ----------
    sizes, checksums
        The number of usable rows in each, and their checksum.
    questions
        The statistics of the whole table that an expression is waiting for, such as a mean: for
        each, its partial result and the function that merges two. See `tables.whole`.
    categories, levels
        The tallies of each categorical topic, and of each factor.
    ranges
        For each numeric column, its `range_sums`.
    column_checksums
        Under None, that of the response with its weights and trials. Under each column's name,
        that of the column together with those.
    """

    count: RowCount
    sizes: list[int]
    checksums: list[int]
    questions: dict[Hashable, tuple[Any, Merge]] = field(default_factory=dict)
    categories: dict[Hashable, Tally] = field(default_factory=dict)
    levels: dict[Product, Tally] = field(default_factory=dict)
    ranges: dict[str, Array] = field(default_factory=dict)
    column_checksums: dict[str | None, int] = field(default_factory=dict)

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.count + other.count,
            self.sizes + other.sizes,
            self.checksums + other.checksums,
            _merged(self.questions, other.questions, lambda a, b: (a[1](a[0], b[0]), a[1])),
            _merged(self.categories, other.categories, operator.add),
            _merged(self.levels, other.levels, operator.add),
            _merged(self.ranges, other.ranges, _wider),
            _merged(self.column_checksums, other.column_checksums, lambda a, b: (a + b) % 2**64),
        )


def _wider(one: Array, other: Array) -> Array:
    return np.array([min(one[0], other[0]), max(one[1], other[1]), *(one[2:] + other[2:])])


def census(plan: Plan, partition: Any, whole: Whole, is_ordinal: bool) -> Census:
    rows, count = select_rows(Table(partition), plan.variables, plan.weights)
    found = Census(count, [len(rows)], [])
    if not len(rows):
        return replace(found, checksums=[0])

    def attempt(work: Callable[..., Any], *given: Any) -> Any:
        try:
            return work(*given)
        except Unanswered as question:
            found.questions[question.args[0]] = question.args[1:]
            return None

    # One evaluator serves the side formulas too, so it needs the caller's values that they use.
    for side in plan.sides.values():
        plan = replace(plan, context={**plan.context, **side.context})
    if begun := attempt(plan.begin, replace(rows, whole=whole)):
        for expression in plan.expressions:
            attempt(begun[0], expression)
    if not found.questions:
        _count(found, plan, begun[0], is_ordinal)
        _add_checksums(found, plan, begun[0])
    return found


def _count(found: Census, plan: Plan, evaluate: Evaluator, is_ordinal: bool) -> None:
    rows, ones = evaluate.rows, np.ones(len(evaluate.rows))
    sums = np.array([ones, ones if rows.weights is None else rows.weights])
    examples = Rows(rows.columns, rows.index)
    for topic in _categorical(plan, evaluate, is_ordinal):
        column = one_column(evaluate(topic), topic.name)
        found.categories[topic] = Tally(topic.name, [column], sums, examples).condensed()
    first = np.arange(min(len(rows), _FIRST_ROWS))
    found.categories[None] = Tally("", [pd.Series(first)], sums[:, first], examples.at(first))
    # A family checks the response on the examples, as that zi= has some zeros to model.
    response = one_column(evaluate(plan.parsed.response[0]), plan.parsed.response[0].name)
    if is_number(response):
        at = np.array([response.argmin(), response.argmax()])
        extremes = Tally("", [response.iloc[at]], sums[:, at], examples.at(at), _FIRST_ROWS)
        found.categories["extreme responses"] = extremes.condensed()
    for factor in (part.factor for part in plan.parsed.random):
        keys = [one_column(evaluate(part), part.name) for part in factor]
        found.levels[factor] = Tally(name_of(factor), keys, ones[None], most=None).condensed()
    for name in variables_of(plan.fixed_parts):
        if is_number(rows.columns[name]):
            found.ranges[name] = range_sums(rows.columns[name].to_numpy(), rows.weights)


def _add_checksums(found: Census, plan: Plan, evaluate: Evaluator) -> None:
    columns = evaluate.rows.columns
    outcome = [one_column(evaluate(part), part.name) for part in plan.parsed.response]
    outcome += [columns[name] for name in (plan.weights, plan.trials) if name is not None]
    outcomes = pd.Series(hash_rows(outcome))
    found.checksums.append(checksum(columns.values()))
    found.column_checksums[None] = checksum([outcomes])
    for name, column in columns.items():
        found.column_checksums[name] = checksum([outcomes, column])


def _categorical(plan: Plan, evaluate: Evaluator, is_ordinal: bool) -> set[Expression]:
    """The expressions that are read as categories, and the columns that may be described so."""
    response, columns = plan.parsed.response, evaluate.rows.columns
    slopes = [own for part in plan.parsed.random for own in part.effects]
    parts = [part for product in (*plan.fixed_parts, *slopes, response) for part in product]
    found = {part for part in parts if is_categorical(evaluate(part))}
    if len(response) == 1:
        is_binary = one_column(evaluate(response[0]), response[0].name).dtype.kind == "b"
        found |= set(response) if is_ordinal or is_binary else set()
    labels = {*variables_of([tuple(found)]), *(part.labelled for part in parts)}
    for name in variables_of(plan.fixed_parts):
        if name in labels or not is_number(columns[name]) or columns[name].dtype.kind == "b":
            found.add(Expression.of_column(name))
    return found


@dataclass(frozen=True)
class Reading:
    """All that is needed to read any partition. `levels` has each factor's levels alone."""

    plan: Plan
    whole: Whole
    examples: Rows
    levels: list[Grouping]

    def design(self, rows: CompleteRows | None = None, notes: list[str] | None = None) -> Design:
        """The design of these rows followed by the examples."""
        joined = self.examples
        weights = None if self.plan.weights is None else np.ones(len(joined.index))
        if rows is not None:
            joined = stacked_rows([Rows(rows.columns, rows.index), joined])
            weights = None if weights is None else np.append(np.asarray(rows.weights), weights)
        both = CompleteRows(*joined, weights=weights, whole=self.whole)
        return self.plan.read(both, notes or [], self.levels)


def conclude(plan: Plan, found: Census, whole: Whole) -> tuple[Reading, list[Array], list[str]]:
    """From the total census: the reading, each level's number of rows, and any notes."""
    notes = found.count.check(plan.missing, plan.weights)
    tallies = dict(sorted(found.categories.items(), key=lambda item: repr(item[0])))
    examples = stacked_rows([own.examples for own in tallies.values() if own.examples])
    counts, before = {}, 0
    for topic, tally in tallies.items():
        after = len(examples.index) - before - tally.sums.shape[1]
        counts[topic] = np.pad(tally.sums, ((0, 0), (before, after)))
        before = len(examples.index) - after
    levels, sizes = [], []
    for factor, tally in found.levels.items():
        grouping, codes = find_grouping(factor, tally.keys, notes)
        levels.append(grouping)
        sizes.append(np.bincount(codes, tally.sums[0]).astype(np.int64))
    return Reading(plan, Whole(whole.answers, counts, found.ranges), examples, levels), sizes, notes


def with_arrays(design: Design, change: Callable[[Array], Array]) -> Design:
    """Replace, in a fixed order, every array that has an entry for each row."""

    def changed(values: Array | None) -> Any:
        return None if values is None else change(values)

    def columns(own: tuple[Array, ...], spec: Spec) -> tuple[Array, ...]:
        intercept = [np.broadcast_to(1.0, len(y))] * (() in spec.fixed.products)
        return (*intercept, *map(change, own[len(intercept) :]))

    y = change(design.response.values)
    return replace(
        design,
        response=replace(design.response, values=y, trials=changed(design.response.trials)),
        columns=columns(design.columns, design.spec),
        coded=tuple(CodedColumns(own.span, change(own.codes)) for own in design.coded),
        terms=tuple(
            replace(t, codes=change(t.codes), multipliers=tuple(map(changed, t.multipliers)))
            for t in design.terms
        ),
        weights=changed(design.weights),
        offset=changed(design.offset),
        var_weights=changed(design.var_weights),
        sides={
            name: replace(
                side, columns=columns(side.columns, side.spec), offset=changed(side.offset)
            )
            for name, side in design.sides.items()
        },
    )


def arrays_of(design: Design) -> list[Array]:
    found: list[Array] = []

    def keep(values: Array) -> Array:
        found.append(values)
        return values

    with_arrays(design, keep)
    return found
