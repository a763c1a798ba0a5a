"""An order for levels and rows that depends on the data, but not on their order or labels.

Random numbers (Hutchinson's probes, and starting values) go to the levels in this order, which is
why shuffling rows, renaming levels or changing units leaves a fit as it was.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import at
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.threads import map_threads

_MIX = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_MAX_ROUNDS = 3
# Outcomes and weights are hashed in coarse steps, at an offset that rounding hardly ever crosses.
_OUTCOME_STEPS, _WEIGHT_STEPS, _ODD_OFFSET = 61.3, 1024.0, 0.377


@kernel
def _refine(
    own: Array, other: Array, marks: Array, y: Array, centre: float, scale: float,
    weights: Array, out: Array,
) -> None:  # fmt: skip
    """Add a hash of each row's outcome and of its other level to the hash of its own level.

    This is a round of Weisfeiler-Leman refinement. Integer sums do not depend on the rows' order.
    """
    for row in range(len(own)):
        mark = np.uint64(np.int64(abs(y[row] - centre) / scale * _OUTCOME_STEPS + _ODD_OFFSET))
        mark = (mark * _MIX + at(marks, at(other, row)) + _HALF) * _MIX
        mark = (mark ^ (mark >> _HALF)) * _MIX
        weight = np.uint64(np.int64((weights[row] if len(weights) else 1.0) * _WEIGHT_STEPS + 0.5))
        out[np.uintp(at(own, row))] += (mark ^ (mark >> _HALF)) * weight


def level_ranks(
    codes: Sequence[Array],
    sizes: Sequence[Array],
    lead: int,
    y: Array,
    weights: Array,
    tie_breaker: Callable[[Array], Array],
    runs: Array | None = None,
) -> list[Array]:
    """Each level's position: by falling size, then by a hash of its outcomes and neighbours.

    `weights` may be empty. `tie_breaker` maps row numbers to a unit-free summary of covariates.
    With `runs`, the lead's levels change places only between these codes.
    """
    given = weights if len(weights) else None
    centre = float(workers.row_mean("centre of the hashed response", y.__getitem__, len(y), given))
    low, high = workers.extent("range of the hashed response", y)
    scale = max(high - centre, centre - low) or 1.0
    marks = [np.zeros(len(size), np.uint64) for size in sizes]

    def refined(k: int) -> Array:
        out = np.zeros_like(marks[k])
        for other in [j for j in range(len(codes)) if j != k] or [k]:
            _refine(codes[k], codes[other], marks[other], y, centre, scale, weights, out)
        return out

    for _ in range(_MAX_ROUNDS):
        added = map_threads(refined, range(len(codes)))
        workers.add_in_place("hashes of the levels", added[:lead] + added[lead + 1 :])
        marks = [mark * _MIX + own for mark, own in zip(marks, added, strict=True)]
        # Stop once no factor but the lead has ties.
        if all(np.diff(np.sort(own)).all() for k, own in enumerate(marks) if k != lead):
            break

    def rank(k: int) -> Array:
        order = np.argsort(marks[k])
        same = np.diff(marks[k][order]) == 0
        # The lead's ties are left, as it has many, and no probes are drawn for its levels.
        if k != lead and same.any():
            tied = np.zeros(len(order), bool)
            tied[order[1:][same]] = tied[order[:-1][same]] = True
            rows = np.flatnonzero(tied[codes[k]])
            summary = tie_breaker(rows) * (weights[rows] if len(weights) else 1)
            totals = np.bincount(codes[k][rows], summary, len(order)).astype(float)
            order = np.lexsort((workers.total("covariates of tied levels", totals), marks[k]))
        coarse_size = np.minimum(sizes[k][order] + _ODD_OFFSET, 2**15 - 1).astype(np.int16)
        order = order[np.argsort(-coarse_size, kind="stable")]
        if k == lead and runs is not None:
            order = order[np.argsort(runs.searchsorted(order, "right"), kind="stable")]
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order), dtype=np.int32)
        return ranks

    each = range(len(codes))
    return map_threads(rank, each) if workers.is_alone() else list(map(rank, each))


@kernel
def destinations(codes: Array, cursors: Array, out: Array) -> None:
    """A counting sort: `cursors` begins as the first sorted row of each code."""
    for row in range(len(codes)):
        code = np.uintp(codes[row])
        out[row] = cursors[code]
        cursors[code] += 1


@kernel
def place_rows(source: Array, destination: Array, out: Array) -> None:
    """Copy each row of `source` to its place in a flat, row-major matrix."""
    width = source.shape[1]
    for row in range(len(source)):
        origin = np.uintp(destination[row] * width)
        for column in range(width):
            out[origin + np.uintp(column)] = source[row, column]


@kernel
def place_codes(codes: Array, positions: Array, destination: Array, out: Array) -> None:
    for row in range(len(codes)):
        out[np.uintp(destination[row])] = at(positions, codes[row])


@kernel
def level_totals(codes: Array, escape: Array, weights: Array, out: Array) -> None:
    """For each level: its rows, their weight, and the sum of `escape`. Inputs may be empty."""
    for row in range(len(codes)):
        code = np.uintp(codes[row])
        out[code, 0] += 1.0
        out[code, 1] += weights[row] if len(weights) else 1.0
        if len(escape):
            out[code, 2] += escape[row]
