"""Converts a formula's `Spec` to its stored record, and back."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap, zip_longest

from cdemodels import covariances
from cdemodels.errors import CannotOpen
from cdemodels.formula import Spec
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.columns.coding import Coding, Operand
from cdemodels.formula.columns.grouping import Grouping
from cdemodels.formula.columns.variables import Variable
from cdemodels.formula.evaluation.evaluate import Learnt
from cdemodels.formula.evaluation.functions import built_in_names
from cdemodels.formula.evaluation.safety import check_safe
from cdemodels.formula.syntax.expression import Expression
from cdemodels.formula.syntax.translate import REVISION
from cdemodels.storage import stored
from cdemodels.storage.outside import Supplied, context_record, restore_context
from cdemodels.storage.schema import copied
from cdemodels.storage.values import is_storable, needs_upgrade, not_supplied


def _replayed(spec: Spec) -> Iterator[Expression]:
    """Every expression that a prediction may evaluate. The response is not among them."""
    yield from spec.offsets
    for grouping in spec.groupings:
        yield from grouping.parts
    for coding in spec.codings:
        yield from (part for product in coding.products for part in product)
        yield from (operand.expression for group in coding.groups for operand in group)
        yield from coding.categories


def _expression_record(own: Expression, learnt: Learnt | None) -> stored.Expression:
    return copied(stored.Expression, own, learnt=learnt and copied(stored.Learnt, learnt))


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
        return copied(stored.Operand, own, expression=position[own.expression], columns=own.names)

    def design(coding: Coding) -> stored.Design:
        return stored.Design(
            terms=tuple(map(positions, coding.products)),
            term_columns=coding.term_columns,
            products=tuple(tuple(map(operand, group)) for group in coding.groups),
            categories=tuple((position[own], labels) for own, labels in coding.categories.items()),
        )

    def grouping(own: Grouping) -> stored.Grouping:
        levels = {"levels": own.labels, "part_levels": own.part_labels}
        blocks = tuple(map(design, own.codings))
        return copied(stored.Grouping, own, blocks=blocks, parts=positions(own.parts), **levels)

    return stored.Formula(
        text=spec.formula,
        expressions=tuple(_expression_record(own, spec.learnt.get(own)) for own in expressions),
        fixed=design(spec.fixed),
        groupings=tuple(map(grouping, spec.groupings)),
        offsets=positions(spec.offsets),
        offset_column=spec.offset_argument,
        trials_column=spec.trials_argument,
        precision_column=spec.precisions_argument,
        covariates={name: copied(stored.Covariate, own) for name, own in spec.described.items()},
        context=context_record(spec.context, for_pickle),
        arrays=copied(stored.ArrayNames, spec.layout) if spec.layout else None,
    )


def _restore_expression(own: stored.Expression) -> Expression:
    if own.revision > REVISION:
        raise needs_upgrade(f"newer rules for calculating {own.name}")
    return copied(Expression, own)


def _restore_structures(joined: str, codings: Sequence[Coding]) -> Iterator[covariances.Structure]:
    names = joined.split("+") if "+" in joined else [joined] * len(codings)
    for name, coding in zip(names, codings, strict=True):
        if (kind := covariances.find(name)) is None:
            upgrade = needs_upgrade(f"the covariance structure {name!r}")
            raise CannotOpen(f"{upgrade} If the structure is your own, register it first.")
        yield kind(coding.names)


def restore_formula(
    record: stored.Formula, supplied: Supplied | None, terms: Sequence[stored.Term] = ()
) -> Spec:
    """Without the model's `terms` all are unstructured. That does not affect new rows."""
    expressions = dict(enumerate(map(_restore_expression, record.expressions)))

    def at(positions: Iterable[int]) -> tuple[Expression, ...]:
        return tuple(expressions[position] for position in positions)

    def operand(own: stored.Operand) -> Operand:
        return Operand(expressions[own.expression], own.columns, own.indicated, own.contrasts)

    def coding(own: stored.Design) -> Coding:
        groups = tuple(tuple(map(operand, product)) for product in own.products)
        categories = {expressions[position]: labels for position, labels in own.categories}
        return Coding(groups, categories, own.term_columns, tuple(map(at, own.terms)))

    def grouping(own: stored.Grouping, term: stored.Term | None) -> Grouping:
        codings = tuple(map(coding, own.blocks))
        structures = tuple(_restore_structures(term.structure if term else "us", codings))
        levels = own.name, at(own.parts), own.part_levels, own.pairs, own.levels
        return Grouping(*levels, codings, structures)

    return Spec(
        formula=record.text,
        fixed=coding(record.fixed),
        groupings=tuple(starmap(grouping, zip_longest(record.groupings, terms))),
        offsets=at(record.offsets),
        offset_argument=record.offset_column,
        described={name: copied(Variable, own) for name, own in record.covariates.items()},
        learnt={
            expressions[j]: copied(Learnt, own.learnt)
            for j, own in enumerate(record.expressions)
            if own.learnt
        },
        context=restore_context(record.context, supplied),
        layout=copied(ArrayLayout, record.arrays) if record.arrays else None,
        trials_argument=record.trials_column,
        precisions_argument=record.precision_column,
    )


def check_formulas(specs: list[Spec], trusted: bool) -> None:
    """Raise on loading any error about unsafe or missing code that a prediction would raise."""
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
