"""The passes in which each lead level's effect is solved for, given the rest's.

`covariances` holds each lead level's covariance given the rest, and `weights` is w.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.panels import panel_zeros
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.scratch import large_zeros, put_away
from cdemodels._runtime.threads import spans
from cdemodels.rows import kernels, schur_kernels
from cdemodels.rows.layout import Layout
from cdemodels.rows.protocol import Leverages, Pattern, Point, RestCovariance, SelectedEntries
from cdemodels.rows.sorted_rows import Run, SortedRows
from cdemodels.rows.tilting import tilt_of

# Sparse products take several times the memory of their rows.
_SPARSE_ROWS = 2**20
_FIRST_LOOK = 4096


def eliminate(
    rows: SortedRows,
    weights: Array,
    covariances: Array,
    vectors: Array,
    *,
    given: Array = NOTHING,
    couplings: Array = NOTHING,
    product: bool = True,
) -> Array:
    def work(row_block: Run) -> list[Array]:
        out = panel_zeros(*vectors.shape) if product else NOTHING
        kernels.eliminate(
            rows.structure(row_block), weights, covariances, vectors, given, couplings, out
        )
        return [out]

    return rows.add_up("elimination", work)[0]


def eliminated_blocks(rows: SortedRows, weights: Array, covariances: Array) -> dict[int, Array]:
    layout = rows.layout
    if not layout.rest_size:
        return {}

    def work(row_block: Run) -> list[Array]:
        cells = np.zeros(layout.rest_size * layout.lead_width)
        out = np.zeros((layout.rest_size, len(rows.index)))
        kernels.eliminated_blocks(rows.structure(row_block), weights, covariances, cells, out)
        return [out]

    parts = layout.split_sums(covariances, rows.add_up("eliminated blocks", work)[0], 0)
    return {k: parts[k][1] for k in layout.rest}


def _effects_by_level(rows: SortedRows, share: float) -> Iterator[tuple[Array, Array]]:
    """For runs of the lead's levels: their distinct effects, and where each level's list ends."""
    last_seen, n_levels = np.full(rows.layout.rest_size, -1), len(rows.starts) - 1
    # The levels are in the order of a hash, so the first ones are a random sample.
    for run in rows.chunks(rows.run(0, math.ceil(share * n_levels)), _SPARSE_ROWS):
        starts = rows.starts[run.first : run.last + 1]
        effects = np.empty(len(rows.index) * (starts[-1] - starts[0]), np.int32)
        ends = np.zeros(len(starts), np.intp)
        schur_kernels.list_effects(starts, rows.index, last_seen, ends, effects)
        yield effects[: ends[-1]], ends


def n_linked_pairs(rows: SortedRows) -> float:
    counts = (np.diff(ends).astype(float) for _, ends in _effects_by_level(rows, 1.0))
    own = sum(count @ (count + 1) / 2 for count in counts)
    return float(workers.total("number of linked pairs", own))


def linked_pairs(rows: SortedRows, share: float) -> Any:
    from scipy import sparse

    size = rows.layout.rest_size
    pattern = sparse.identity(size, bool, "csr")
    for effects, ends in _effects_by_level(rows, share):
        has = sparse.csr_matrix((np.ones(len(effects), bool), effects, ends), (len(ends) - 1, size))
        pattern += has.T @ has
    return reduce(operator.add, workers.gathered("linked pairs", pattern)).sorted_indices()


def parents(rows: SortedRows, inner: int, outer: int) -> Array | None:
    found = np.full(rows.layout.factors[inner].n_levels, -1)
    # A short first span spares a crossed pair of factors the whole pass.
    for span in [slice(_FIRST_LOOK), *rows.spans]:
        own, other = rows.codes(inner, span), rows.codes(outer, span)
        is_new = found[own] < 0
        found[own[is_new]] = other[is_new]
        if not (is_nested := np.array_equal(found[own], other)):
            break
    every: list[Any] = workers.gathered("parents of levels", found if is_nested else None)
    if any(own is None for own in every):
        return None
    found = np.max(every, axis=0)
    return found if all(((own == found) | (own < 0)).all() for own in every) else None


def _scratch(layout: Layout) -> tuple[schur_kernels.Scratch, Array]:
    """With room for one level's couplings."""
    size, n_couplings = layout.rest_size, layout.rest_size * layout.lead_width
    lists = np.full(size, -1), np.empty(size + 1, np.intp)
    return (*lists, np.zeros(n_couplings)), np.empty(n_couplings)


def schur_complement(
    rows: SortedRows, weights: Array, covariances: Array, pattern: Pattern, root: Array
) -> Array:
    def work(row_block: Run) -> list[Array]:
        given = weights, covariances, tuple(pattern), root, *_scratch(rows.layout)
        out = np.zeros(pattern.n_entries + 1)
        schur_kernels.schur_complement(rows.structure(row_block), *given, out)
        return [out]

    # Each block of rows has a matrix of its own, so a large matrix needs fewer blocks.
    own = rows.row_blocks
    step = math.ceil(len(own) * pattern.n_entries / max(rows.n_rows, 1))
    merged = [rows.run(own[part][0].first, own[part][-1].last) for part in spans(len(own), step)]
    return rows.add_up("Schur complement", work, merged)[0][:-1]


def row_variances(
    rows: SortedRows, weights: Array, covariances: Array, rest_covariance: RestCovariance
) -> Callable[[Run, Array, Array, bool], None]:
    """`kernels.leverages` as a function of a run and its last three arguments, for one thread."""
    kernel = kernels.leverages
    given: list[Any] = [weights, covariances, rest_covariance]
    if isinstance(rest_covariance, SelectedEntries):
        (pattern, root, values), scratch = rest_covariance, _scratch(rows.layout)
        kernel = schur_kernels.leverages
        given[2:] = tuple(pattern), root, *scratch, values, np.empty_like(scratch[1])
    return lambda run, *out: kernel(rows.structure(run), *given, *out)


def leverages(
    rows: SortedRows,
    weights: Array,
    covariances: Array,
    rest_covariance: RestCovariance,
    at: Point | None = None,
    keep: bool = False,
) -> Leverages:
    layout, p, coupling_covariances = rows.layout, rows.n_columns, large_zeros(covariances.shape)
    predict = at and rows.predictor(*at[1:])
    kept = large_zeros(rows.n_rows * keep)
    lead_sums = large_zeros((layout.lead_size, 2 + layout.lead_width))

    def work(row_block: Run) -> list[Array]:
        gradient, moments = np.zeros(len(at[1]) if at else 0), np.zeros(2)
        rest_sums = np.zeros((layout.rest_size, 2 + len(rows.index)))
        add_variances = row_variances(rows, weights, covariances, rest_covariance)
        for chunk in rows.chunks(row_block):
            structure, w = rows.structure(chunk), weights[chunk.rows]
            h = np.zeros(len(w)) if at else kept[chunk.rows]
            add_variances(chunk, coupling_covariances, h, True)
            if not (at and predict):
                continue
            moments += w.sum(), np.dot(w * h, h)
            if rows.weights is not None:
                h *= rows.weights[chunk.rows]
            family, y, values = rows.family_for(at[0], chunk.rows), rows.y[chunk.rows], at[1][p:]
            by_eta, by_values = family.curvature_slopes(y, predict(chunk), values, h)
            h *= by_eta
            gradient += np.concatenate([rows.column_totals(h, chunk.rows), by_values])
            kernels.level_sums(structure, h, h, h, lead_sums, rest_sums, np.empty(0))
        return [gradient, rest_sums, moments]

    gradient, rest_sums, moments = rows.add_up("leverages", work)
    return Leverages(
        coupling_covariances,
        -0.5 * gradient,
        put_away(-0.5 * np.concatenate([lead_sums[:, 1], rest_sums[:, 1]])),
        float(np.sqrt(abs(moments[1] / (moments[0] + TINY)))),
        tilt_of(kept, weights, rows.weights) if keep else None,
    )
