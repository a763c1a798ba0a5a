"""The passes in which each lead level's effect is solved for, given the rest's.

`covariances` holds each lead level's covariance given the rest, and `weights` is w.
"""

from functools import partial
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.panels import panel_zeros
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.scratch import large_zeros, put_away
from cdemodels.rows import kernels
from cdemodels.rows.protocol import Leverages, Point
from cdemodels.rows.sorted_rows import Run, SortedRows
from cdemodels.rows.tilting import tilt_of

_SAMPLED_LEVELS = 256
# Sparse products take several times the memory of their rows.
_SPARSE_ROWS = 2**20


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


def eliminated_matrix(rows: SortedRows, weights: Array, covariances: Array, budget: float) -> Any:
    # It links all the effects that meet in a lead level. The largest levels matter most.
    edges = np.unique(np.geomspace(1, len(rows.starts), _SAMPLED_LEVELS).round().astype(int)) - 1
    levels = np.argsort(-np.diff(rows.starts), kind="stable")[edges[:-1]]
    met = [len(np.unique(rows.index[:, rows.starts[k] : rows.starts[k + 1]])) for k in levels]
    if workers.total("cost of elimination", np.diff(edges) @ np.square(met, dtype=float)) > budget:
        return None
    runs = rows.chunks(rows.run(0, len(covariances)), _SPARSE_ROWS)
    return sum(
        workers.gathered(
            "eliminated matrix",
            sum(map(partial(_eliminated_run, rows, weights, covariances), runs)),
        )
    )


def _eliminated_run(rows: SortedRows, weights: Array, covariances: Array, run: Run) -> Any:
    from scipy import sparse

    designs, lead, n_rows = [], rows.layout.lead, len(run.ones)
    for k, factor in enumerate(rows.layout.factors):
        z = (rows.multipliers_of(k, run.rows) * run.ones).T[:, None]
        first, last = (run.first, run.last) if k == lead else (0, factor.n_levels)
        entries = z, rows.codes(k, run.rows) - first, np.arange(n_rows + 1)
        designs.append(sparse.bsr_matrix(entries, (n_rows, (last - first) * factor.width)).tocsr())
    rest = sparse.hstack([designs[k] for k in rows.layout.rest], "csr")
    weighted = sparse.diags(weights[run.rows]) @ rest
    cross, levels = designs[lead].T @ weighted, np.arange(run.last - run.first + 1)
    own = sparse.bsr_matrix((covariances[run.first : run.last], levels[:-1], levels)).tocsr()
    return rest.T @ weighted - cross.T @ (own @ cross)


def leverages(
    rows: SortedRows,
    weights: Array,
    covariances: Array,
    pairs: Array,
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
        for chunk in rows.chunks(row_block):
            structure, w = rows.structure(chunk), weights[chunk.rows]
            h = np.zeros(len(w)) if at else kept[chunk.rows]
            kernels.leverages(structure, weights, covariances, pairs, coupling_covariances, h, True)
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
