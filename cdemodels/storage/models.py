"""Converts a model and its rows to their stored records, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from cdemodels import covariances
from cdemodels._base.types import Array
from cdemodels._runtime.panels import flattened
from cdemodels.estimation.solve.term_space import term_space
from cdemodels.families.varying.regressed import Predictor, Regressed
from cdemodels.formula import INTERCEPT, Spec
from cdemodels.model import CDE, SupportSizes, restored_model, support_sizes_of
from cdemodels.results.nesting import GroupModel, SideModel, Structure, TermSketch
from cdemodels.results.records import AbsentRows, Outline, PreparedRows
from cdemodels.results.sketches import Span
from cdemodels.rows.arranging.arrange import by_size, run_starts
from cdemodels.rows.arranging.side_columns import SidePart
from cdemodels.rows.coded_terms import Indicators
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.layout import Factor, Layout
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units
from cdemodels.storage import stored
from cdemodels.storage.outside import Supplied, family_record, restore_family
from cdemodels.storage.schema import copied
from cdemodels.storage.specs import formula_record, restore_formula


def _term_record(effects: tuple[str, ...], factor: Factor) -> stored.Term:
    names = [term.structure.name for term in factor.terms]
    return stored.Term(
        effects=effects,
        structure="+".join(names) if len(set(names)) > 1 else names[0],
        blocks=tuple(term.positions for term in factor.terms),
        basis=factor.basis,
    )


def model_record(outline: Outline, for_pickle: bool) -> stored.Model:
    units = outline.units
    of_sides = {"side_basis": units.value_basis, "side_origin": units.value_origin}
    return copied(
        stored.Model,
        outline,
        formula=formula_record(outline.spec, for_pickle),
        family=family_record(outline.family, for_pickle),
        response=outline.endog_names,
        kept=units.kept,
        terms=tuple(map(_term_record, outline.effect_names.values(), outline.layout.factors)),
        sides=tuple(
            copied(stored.Side, part, formula=part.spec and formula_record(part.spec, for_pickle))
            for part in outline.sides
        ),
        standardisation=copied(stored.Standardisation, units, **of_sides),
        weights_column=outline.weights_argument,
    )


def _restore_layout(model: stored.Model, spec: Spec, rows: stored.Rows | None) -> Layout:
    factors, sizes, unplaced = [], {}, slice(0)
    for k, (term, grouping) in enumerate(zip(model.terms, spec.groupings, strict=True)):
        n_levels, width = len(grouping.labels), len(term.effects)
        rank = (np.arange(n_levels) if rows is None else rows.terms[k].order).astype(np.int32)
        share = (rows and rows.terms[k].extreme_share) or 0.0
        shape = n_levels, width, unplaced, covariances.consecutive_terms(grouping.structures)
        factors.append(Factor(*shape, rank, term.basis, unplaced, share))
        sizes[grouping.name] = n_levels * width
    return Layout.of(factors, by_size(sizes))


def restore_outline(
    model: stored.Model, rows: stored.Rows | None, supplied: Supplied | None
) -> Outline:
    spec = restore_formula(model.formula, supplied, model.terms)
    scaling, sides, first = model.standardisation, [], 0
    for side in model.sides:
        own = restore_formula(side.formula, supplied) if side.formula else None
        span = slice(first, first := first + len(side.kept))
        sides.append(copied(SidePart, side, spec=own, span=span))
    of_sides = scaling.side_basis, scaling.side_origin
    return copied(
        Outline,
        model,
        spec=spec,
        family=restore_family(model.family, supplied),
        units=Units(model.kept, scaling.basis, scaling.centre, scaling.scale, *of_sides),
        layout=_restore_layout(model, spec, rows),
        levels={own.name: own.labels for own in spec.groupings},
        effect_names={g.name: t.effects for g, t in zip(spec.groupings, model.terms, strict=True)},
        endog_names=model.response,
        design_names=list(spec.fixed.names),
        membership=(),
        sides=tuple(sides),
        weights_argument=model.weights_column,
    )


def _narrow(whole_numbers: Array, stop: int) -> Array:
    return whole_numbers.astype(np.min_scalar_type(stop))


def rows_record(prepared: PreparedRows) -> stored.Rows:
    rows, family = prepared.problem.rows, prepared.problem.family
    response, terms, sides = rows.y, [], []
    if prepared.exact_endog is not None:
        response = np.empty(rows.n_rows)
        response[rows.destination] = prepared.exact_endog
    for k, factor in enumerate(rows.layout.factors):
        own = stored.TermRows(
            levels=_narrow(np.argsort(factor.rank), factor.n_levels)[rows.codes(k)],
            multipliers=None if all(prepared.is_intercept[k]) else rows.multipliers_of(k),
            order=_narrow(factor.rank, factor.n_levels),
            extreme_share=factor.extreme_share,
        )
        terms.append(own)
    side: Any = rows.side
    for predictor in family.predictors if isinstance(family, Regressed) else ():
        columns, offset = (
            None if at is None else side[at] for at in (predictor.columns, predictor.offset)
        )
        sides.append(copied(stored.SideRows, predictor, columns=columns, offset=offset))
    coded = rows.indicators
    return stored.Rows(
        labels=prepared.index,
        input_labels=prepared.input_index,
        in_use=prepared.kept,
        positions=rows.destination,
        response=response,
        weights=rows.frequencies,
        trials=rows.trials,
        offset=rows.offset,
        columns=rows.x[: rows.n_rows * rows.n_dense].reshape(rows.n_rows, rows.n_dense),
        indicators=None if coded is None else _narrow(coded.hot, len(coded.mixing)),
        mixing=None if coded is None else coded.mixing,
        terms=tuple(terms),
        sides=tuple(sides),
    )


def _restore_rows(outline: Outline, record: stored.Rows) -> PreparedRows:
    layout, units, n_rows = outline.layout, outline.units, len(record.response)
    destination = record.positions.astype(np.uint32, copy=False)
    order: Any = slice(None)
    starts = run_starts(n_rows)
    if layout.factors:
        lead = layout.factors[layout.lead].rank.take(record.terms[layout.lead].levels)
        if (lead[1:] < lead[:-1]).any():
            order = np.argsort(lead, kind="stable")
            destination = np.argsort(order).astype(np.uint32)[destination]
        levels = np.arange(layout.factors[layout.lead].n_levels + 1, dtype=np.int32)
        starts = lead[order].searchsorted(levels).astype(np.int64)
        if not np.diff(starts).all():
            raise ValueError("a level has no rows")

    def in_order(by_row: Array | None) -> Any:
        return None if by_row is None else np.ascontiguousarray(by_row[..., order])

    places = layout.rest_positions()
    index = np.empty((len(places), n_rows), np.int32)
    for out, (k, by_level) in zip(index, places, strict=True):
        out[:] = by_level[layout.factors[k].rank].take(record.terms[k].levels[order])
    multipliers = None
    if any(own.multipliers is not None for own in record.terms):
        multipliers = np.ones((sum(factor.width for factor in layout.factors), n_rows))
        for factor, own in zip(layout.factors, record.terms, strict=True):
            multipliers[factor.slots] = 1.0 if own.multipliers is None else own.multipliers
    indicators, y, exact = None, in_order(record.response), None
    if record.indicators is not None and record.mixing is not None:
        hot = in_order(record.indicators).astype(np.int32)
        indicators = Indicators(record.columns.shape[1], hot, record.mixing)
    if outline.family.is_location_scale:
        y, exact = (y - units.centre) / units.scale, record.response.take(record.positions)
    family, side = _restore_sides(outline, record)
    rows = Rows(
        layout=layout,
        starts=starts,
        index=index,
        multipliers=in_order(multipliers),
        x=flattened(record.columns[order]),
        n_columns=len(outline.exog_names),
        has_intercept=len(outline.exog_names) > outline.df_model,
        destination=destination,
        y=y,
        offset=in_order(record.offset),
        frequencies=in_order(record.weights),
        trials=in_order(record.trials),
        side=in_order(side),
        indicators=indicators,
    )
    if any(own.extreme_share is None for own in record.terms):
        rows.layout = _with_extreme_shares(rows, family.escape(y))
        outline = replace(outline, layout=rows.layout)
    is_intercept = [[name == INTERCEPT for name in own] for own in outline.effect_names.values()]
    labels = record.labels, record.input_labels, record.in_use
    return PreparedRows(outline, LocalProblem(rows, family), *labels, is_intercept, exact, None)


def _restore_sides(outline: Outline, rows: stored.Rows) -> tuple[Any, Any]:
    """The family as the estimators take it, and the columns that its parameters depend on."""
    if not rows.sides:
        return outline.distribution, None
    stacked: list[Array] = []
    predictors = []
    for part, own in zip(outline.sides, rows.sides, strict=True):
        columns = offset = None
        if own.columns is not None:
            columns = slice(len(stacked), len(stacked) + len(own.columns))
            stacked += list(own.columns)
        if own.offset is not None:
            offset = len(stacked)
            stacked.append(own.offset)
        predictors.append(Predictor(part.span, columns, offset, own.means, own.mean_offset))
    distribution: Any = outline.distribution
    has_formula = any(part.spec is not None for part in outline.sides)
    family = Regressed(distribution, tuple(predictors), has_formula)
    if all(own.columns is None and own.offset is None for own in predictors):
        return family, None
    # A formula with an offset of zeros and no terms leaves an array without columns.
    return family, np.reshape(stacked, (len(stacked), len(rows.response)))


def _with_extreme_shares(rows: Rows, escape: Array | None) -> Layout:
    """Find the share of levels whose likelihood has no maximum, which steers a refit's search."""
    factors = []
    for k, factor in enumerate(rows.layout.factors):
        codes = rows.codes(k)
        is_extreme = np.bincount(codes, rows.weights) == 0
        if escape is not None:
            is_extreme |= np.abs(np.bincount(codes, escape)) == np.bincount(codes)
        factors.append(replace(factor, extreme_share=float(is_extreme.mean())))
    return replace(rows.layout, factors=tuple(factors))


def _sketches_record(structure: Structure) -> stored.Sketches:
    def span(own: Span) -> stored.Span:
        return stored.Span(columns=own.basis, combination=own.combination)

    return copied(
        stored.Sketches,
        structure,
        fixed=span(structure.fixed),
        blocks=tuple((own.partition, span(own.multipliers)) for own in structure.blocks),
        groups={name: (own.shape, span(own.columns)) for name, own in structure.groups.items()},
        sides={name: (span(own.columns), own.values) for name, own in structure.sides.items()},
    )


def summary_record(prepared: Any, structure: Structure | None) -> stored.RowSummary:
    sketches, n_added = structure and _sketches_record(structure), getattr(prepared, "n_added", 0)
    return copied(stored.RowSummary, prepared, sketches=sketches, n_added=n_added)


def _restore_sketches(record: stored.Sketches, layout: Layout) -> Structure:
    def span(own: stored.Span) -> Span:
        return Span(own.columns, own.combination)

    spaces = [term_space(k, f, term) for k, f in enumerate(layout.factors) for term in f.terms]
    blocks = zip(record.blocks, spaces, strict=True)
    return copied(
        Structure,
        record,
        fixed=span(record.fixed),
        blocks=[TermSketch(partition, span(own), space) for (partition, own), space in blocks],
        groups={name: GroupModel(size, span(own)) for name, (size, own) in record.groups.items()},
        sides={name: SideModel(span(own), values) for name, (own, values) in record.sides.items()},
    )


def restore_data(record: stored.Data, supplied: Supplied | None) -> Any:
    """The model's `prepared`."""
    outline, summary = restore_outline(record.model, record.rows, supplied), record.summary
    if record.rows is not None:
        return _restore_rows(outline, record.rows)
    assert summary is not None
    structure = _restore_sketches(summary.sketches, outline.layout) if summary.sketches else None
    return copied(AbsentRows, summary, outline=outline, structure=structure)


def sample_record(model: CDE) -> stored.Sample:
    given, counts = support_sizes_of(model), {"n_rows": model.n_rows, "n_missing": model.n_missing}
    return copied(stored.Sample, given, n_support=given.sizes, **counts)


def restore_model(prepared: Any, sample: stored.Sample) -> CDE:
    sizes = SupportSizes(sample.n_support, sample.open_sizes, sample.by_bic, sample.notes)
    return restored_model(prepared, sample.n_rows, sample.n_missing, sizes)
