"""Reading a batch of new rows, response and all, as the fitted rows were read."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, OptionError, warn
from cdemodels.families.response import Response
from cdemodels.formula import UNSEEN, Term
from cdemodels.formula.columns.grouping import Grouping, find_grouping
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.evaluation.reading import one_column, read_numbers
from cdemodels.formula.fitted_rows import read_precisions, select_rows
from cdemodels.formula.syntax.expression import variables_of
from cdemodels.results.prediction.responses import read_response, response_parts
from cdemodels.results.records import Outline
from cdemodels.rows.arranging.arrange import by_size
from cdemodels.rows.layout import Layout
from cdemodels.tables.labels import encode
from cdemodels.tables.lazy import collected, is_dask, is_mentioned
from cdemodels.tables.matching import check_labels, match
from cdemodels.tables.table import Table


class Batch(NamedTuple):
    """The complete rows, and the model's outline with their new levels.

    The new levels come after the others in the estimators' order. `frame` has the rows' columns,
    for the side formulas and ``membership=`` to read.
    """

    outline: Outline
    response: Response
    exog: Array
    offset: Array | float
    terms: list[Term]
    weights: Array | None
    precisions: Array | None
    frame: pd.DataFrame


def read_batch(outline: Outline, n_rows: int, data: Any, given: Mapping[str, Any]) -> Batch:
    """`given` has the arguments of `update` that stand for columns. The fit had `n_rows`."""
    if is_dask(data):
        raise OptionError("update is not offered for a Dask frame. Pass it data.compute().")
    spec = outline.spec
    bare = (replace(own, offset_argument=None, precisions_argument=None) for own in outline.specs)
    read = {name for own in bare for name in own.columns_read(True)}
    named = [spec.formula, outline.endog_names, outline.weights_argument, spec.trials_argument]
    named += [spec.offset_argument, spec.precisions_argument, *given.values()]
    table = Table(collected(data, lambda name: name in read or is_mentioned(name, named)))
    columns = _argument_columns(outline, n_rows, table, given)
    parts = response_parts(outline, table)
    others = [name for key, name in columns.items() if key != "weights"]
    names = dict.fromkeys([*variables_of([parts]), *sorted(read), *others])
    rows, count = select_rows(table, tuple(names), columns.get("weights"))
    for note in count.check(outline.missing, columns.get("weights")):
        warn(note)
    evaluate = Evaluator(rows, spec.context.restore(), dict(spec.learnt))
    response = read_response(outline, parts, evaluate, rows, columns.get("trials"))
    offsets = [evaluate(part) for part in spec.offsets]
    offsets += [rows.columns[columns["offset"]]] if "offset" in columns else []
    offset = sum(read_numbers(own, "the offset") for own in offsets)
    fixed = spec.fixed.columns(evaluate, {})
    exog = np.array([fixed[j] for j in outline.exog_columns], float).reshape(-1, len(rows)).T
    precisions = read_precisions(rows, columns["var_weights"]) if "var_weights" in columns else None
    read_later = rows.columns if outline.sides or outline.membership else {}
    frame = pd.DataFrame(read_later, range(len(rows))).set_axis(rows.index)
    outline, terms = _with_new_levels(outline, evaluate)
    return Batch(outline, response, exog, offset, terms, rows.weights, precisions, frame)


def _argument_columns(
    outline: Outline, n_rows: int, table: Table, given: Mapping[str, Any]
) -> dict[str, str]:
    """The column of each argument: the one that is given now, or else the fit's."""
    spec, columns = outline.spec, {}
    fitted = {
        # A fit that was stored by an earlier version shows only by its counts that it had weights.
        "weights": outline.weights_argument or ("weights=" if outline.nobs != n_rows else None),
        "offset": spec.offset_argument,
        "trials": spec.trials_argument,
        "var_weights": spec.precisions_argument,
    }
    for name, column in fitted.items():
        if given[name] is not None:
            if column is None and name != "weights":
                raise OptionError(f"The fit had no {name}=, so update takes none. Leave it out.")
            columns[name] = table.argument(f"{name}=", given[name])
        elif column is not None and column.endswith("="):
            raise DataError(
                f"The fit had {name} whose column it does not know, so the new rows need their "
                f"own: pass {name}= to update."
            )
        elif column is not None:
            columns[name] = column
    return columns


def _appended(fitted: pd.Index, added: pd.Index, name: str) -> pd.Index:
    """Append labels, in the fitted ones' type if that keeps their meaning, as 7.0 does for 7."""
    if added.dtype != fitted.dtype:
        with suppress(TypeError, ValueError, OverflowError):
            cast = added.astype(fitted.dtype)
            if cast.is_unique and (match(cast, added, name) == np.arange(len(added))).all():
                added = cast
    return fitted.append(added)


def _part_codes(grouping: Grouping) -> list[Array]:
    """For each part of a factor such as ``a:b``, the label of each fitted level."""
    levels, codes = np.arange(len(grouping.labels)), []
    for pairs, labels in zip(grouping.pairs[::-1], grouping.part_labels[:0:-1], strict=True):
        levels, own = np.divmod(pairs[levels], len(labels))
        codes.append(own)
    return [levels, *codes[::-1]]


def _extended(grouping: Grouping, evaluate: Evaluator) -> tuple[Grouping, Array, Array]:
    """The factor with the rows' new levels, and the codes there of its fitted levels and rows."""
    columns, n_fitted = [], len(grouping.labels)
    parts = zip(grouping.parts, grouping.part_labels, _part_codes(grouping), strict=True)
    for part, fitted, old in parts:
        codes, labels = encode(one_column(evaluate(part), part.name), part.name, keep_order=False)
        positions = match(fitted, labels, part.name)
        is_new = positions == UNSEEN
        if len(grouping.parts) == 1 and not is_new.any():
            return grouping, old, positions[codes]
        for note in check_labels(labels[is_new], part.name):
            warn(note)
        positions[is_new] = len(fitted) + np.arange(is_new.sum())
        joined = _appended(fitted, labels[is_new], part.name) if is_new.any() else fitted
        column = pd.Categorical.from_codes(np.append(old, positions[codes]), joined)
        # Labels that were in a stated order stay so, and any others are sorted as in a fit.
        columns.append(pd.Series(column if fitted.is_monotonic_increasing else column.as_ordered()))
    found, levels = find_grouping(grouping.parts, columns, [])
    found = replace(found, codings=grouping.codings, structures=grouping.structures)
    return found, levels[:n_fitted], levels[n_fitted:]


def _with_new_levels(outline: Outline, evaluate: Evaluator) -> tuple[Outline, list[Term]]:
    groupings, factors, terms = [], [], []
    for fitted, factor in zip(outline.spec.groupings, outline.layout.factors, strict=True):
        grouping, places, codes = _extended(fitted, evaluate)
        rank = np.full(len(grouping.labels), -1, np.int32)
        rank[places] = factor.rank
        rank[rank < 0] = np.arange(factor.n_levels, len(rank))
        groupings.append(grouping)
        factors.append(replace(factor, n_levels=len(rank), rank=rank))
        columns = [own for block in grouping.codings for own in block.columns(evaluate, {})]
        terms.append(grouping.term(codes, columns))
    sizes = {g.name: f.n_levels * f.width for g, f in zip(groupings, factors, strict=True)}
    spec = replace(outline.spec, groupings=tuple(groupings))
    levels, layout = {t.factor: t.labels for t in terms}, Layout.of(factors, by_size(sizes))
    return replace(outline, spec=spec, levels=levels, layout=layout), terms
