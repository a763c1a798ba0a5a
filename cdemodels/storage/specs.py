"""A formula's record, and the way back."""

from collections.abc import Iterable, Iterator, Sequence

from cdemodels.covariances import Structure
from cdemodels.formula import Spec
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.columns.coding import Coding, Operand
from cdemodels.formula.columns.grouping import Grouping
from cdemodels.formula.columns.variables import Variable
from cdemodels.formula.evaluation.evaluate import Learnt
from cdemodels.formula.evaluation.functions import built_in_names
from cdemodels.formula.evaluation.safety import check_safe
from cdemodels.formula.syntax.expression import Expression
from cdemodels.storage import stored
from cdemodels.storage.outside import Supplied, context_record, restore_context
from cdemodels.storage.values import is_storable, needs_upgrade, not_supplied

_LATEST_REVISION = 2


def _replayed(spec: Spec) -> Iterator[Expression]:
    """All that a prediction may run, which leaves out the response."""
    yield from spec.offsets
    for grouping in spec.groupings:
        yield from grouping.parts
    for coding in (spec.fixed, *(own for grouping in spec.groupings for own in grouping.codings)):
        yield from (part for product in coding.products for part in product)
        yield from (operand.expression for group in coding.groups for operand in group)
        yield from coding.categories


def _expression_record(own: Expression, learnt: Learnt | None) -> stored.Expression:
    record = stored.Expression(
        name=own.name,
        variables=own.variables,
        source=own.source,
        names=own.names,
        labelled=own.labelled,
        is_rowwise=own.is_rowwise,
        revision=own.revision,
    )
    if learnt is not None:
        record.learnt = stored.Learnt(
            states=learnt.states,
            summaries=learnt.summaries,
            dtypes=learnt.dtypes,
            is_rowwise=learnt.is_rowwise,
        )
    return record


def formula_record(spec: Spec, for_pickle: bool) -> stored.Formula:
    expressions = dict.fromkeys(_replayed(spec))
    for own, learnt in spec.learnt.items():
        # The response is no reason to refuse a file, as predictions can do without it.
        if own not in expressions and (for_pickle or is_storable(vars(learnt))):
            expressions[own] = None
    position = {own: j for j, own in enumerate(expressions)}

    def positions(parts: Iterable[Expression]) -> tuple[int, ...]:
        return tuple(position[part] for part in parts)

    def operand(own: Operand) -> stored.Operand:
        return stored.Operand(
            expression=position[own.expression],
            columns=own.names,
            indicated=own.indicated,
            contrasts=own.contrasts,
        )

    def design(coding: Coding) -> stored.Design:
        return stored.Design(
            terms=tuple(map(positions, coding.products)),
            term_columns=coding.term_columns,
            products=tuple(tuple(map(operand, group)) for group in coding.groups),
            categories=tuple((position[own], labels) for own, labels in coding.categories.items()),
        )

    def grouping(own: Grouping) -> stored.Grouping:
        return stored.Grouping(
            name=own.name,
            levels=own.labels,
            blocks=tuple(map(design, own.codings)),
            parts=positions(own.parts),
            part_levels=own.part_labels,
            pairs=own.pairs,
        )

    arrays = None
    if (names := spec.layout) is not None:
        arrays = stored.ArrayNames(exog=names.exog, groups=names.groups, constant=names.constant)
    return stored.Formula(
        text=spec.formula,
        expressions=tuple(_expression_record(own, spec.learnt.get(own)) for own in expressions),
        fixed=design(spec.fixed),
        groupings=tuple(map(grouping, spec.groupings)),
        offsets=positions(spec.offsets),
        offset_column=spec.offset_argument,
        trials_column=spec.trials_argument,
        precision_column=spec.precisions_argument,
        covariates={
            name: stored.Covariate(typical=v.typical, low=v.low, high=v.high, values=v.values)
            for name, v in spec.described.items()
        },
        context=context_record(spec.context, for_pickle),
        arrays=arrays,
    )


def _restore_expression(own: stored.Expression) -> Expression:
    if own.revision > _LATEST_REVISION:
        raise needs_upgrade(f"newer rules for calculating {own.name}")
    return Expression(
        own.name, own.source, own.names, own.variables, own.labelled, own.is_rowwise, own.revision
    )


def restore_formula(
    record: stored.Formula,
    supplied: Supplied | None,
    structures: Sequence[tuple[Structure, ...]] = (),
) -> Spec:
    """`structures` has the covariance structures of each grouping."""
    expressions = dict(enumerate(map(_restore_expression, record.expressions)))

    def at(positions: Iterable[int]) -> tuple[Expression, ...]:
        return tuple(expressions[position] for position in positions)

    def operand(own: stored.Operand) -> Operand:
        return Operand(expressions[own.expression], own.columns, own.indicated, own.contrasts)

    def coding(own: stored.Design) -> Coding:
        groups = tuple(tuple(map(operand, product)) for product in own.products)
        categories = {expressions[position]: labels for position, labels in own.categories}
        return Coding(groups, categories, own.term_columns, tuple(map(at, own.terms)))

    def grouping(own: stored.Grouping, forms: tuple[Structure, ...]) -> Grouping:
        levels = own.name, at(own.parts), own.part_levels, own.pairs, own.levels
        return Grouping(*levels, tuple(map(coding, own.blocks)), forms)

    arrays = record.arrays
    return Spec(
        formula=record.text,
        fixed=coding(record.fixed),
        groupings=tuple(map(grouping, record.groupings, structures)),
        offsets=at(record.offsets),
        offset_argument=record.offset_column,
        described={
            name: Variable(own.typical, own.low, own.high, own.values)
            for name, own in record.covariates.items()
        },
        learnt={
            expressions[j]: Learnt(
                learnt.states, learnt.summaries, learnt.dtypes, learnt.is_rowwise
            )
            for j, own in enumerate(record.expressions)
            if (learnt := own.learnt)
        },
        context=restore_context(record.context, supplied),
        layout=ArrayLayout(arrays.exog, arrays.groups, arrays.constant) if arrays else None,
        trials_argument=record.trials_column,
        precisions_argument=record.precision_column,
    )


def check_formulas(specs: list[Spec], trusted: bool) -> None:
    """Raise at once what a prediction would raise later."""
    lacking: dict[str, None] = {}
    for spec in specs:
        context = spec.context.restore()
        # By identity, as two that are equal may still differ in the names that they declare.
        for expression in {id(own): own for own in _replayed(spec)}.values():
            if not trusted:
                check_safe(expression, context)
            for identifier, name in expression.names:
                is_column = name in expression.variables and identifier != name
                is_known = name in context or name in built_in_names()
                if not is_column and (name in spec.context.absent or not is_known):
                    lacking[name] = None
    if lacking:
        raise not_supplied(list(lacking))
