"""The loops over rows.

Rows are sorted by the *lead* factor, the one with most effects, and a kernel takes a run of its
levels. The other factors are the *rest*. Its `Structure` holds:

lead_shape, rest_shape
    As long as the lead's and the rest's effects per row. A tuple's length is a compile-time
    constant, so the inner loops unroll. An array's is not, so one kernel serves all models.
starts
    The first row of each lead level, and one past the last.
index
    (rest effects per row, rows): positions among the rest's effects.
multipliers
    (all effects per row, rows), the lead's first. When every term is an intercept it is None
    beside tuples, and empty beside arrays.
first, last
    The run of lead levels.

Arrays named ``chunk_*`` begin at the run's first row. Level matrices are in whole panels.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import INLINED, inlined, kernel
from cdemodels._runtime.panels import (
    WIDTH,
    accumulate,
    add_at,
    at,
    fma,
    keep_loops,
    leading_ones,
    load,
    on_stack,
    prefetch,
    store,
    total,
    zero,
)

Shape = tuple[int, ...] | Array
Structure = tuple[Shape, Shape, Array, Array, Array | None, int, int]
_GRAM_ROWS = 64
# How many rows ahead to prefetch, for level matrices with more entries than a core's cache holds.
_AHEAD = 24
_CACHED_ENTRIES = 50_000


def multiplier(multipliers: Array | None, slot: int, row: int) -> float:
    return 1.0 if multipliers is None else multipliers[slot, row]


@overload(multiplier, jit_options=INLINED)
def _compiled_multiplier(multipliers: Any, slot: Any, row: Any) -> Any:
    def one(multipliers: Any, slot: Any, row: Any) -> Any:
        return 1.0

    def stored(multipliers: Any, slot: Any, row: Any) -> Any:
        return at(multipliers, slot * multipliers.shape[1] + row) if multipliers.shape[1] else 1.0

    return one if isinstance(multipliers, types.NoneType) else stored


@inlined
def position(index: Array, slot: int, row: int) -> int:
    return at(index, slot * index.shape[1] + row)


@inlined
def _fetch_ahead(rest_shape: Shape, index: Array, row: int, matrix: Array, column: int) -> None:
    later = min(row + _AHEAD, index.shape[1] - 1)
    for j in range(len(rest_shape)):
        prefetch(matrix, position(index, j, later) * matrix.shape[1] + column)


@kernel
def gram(
    x: Array, n_columns: int, first_row: int, chunk_score: Array, chunk_weight: Array, out: Array
) -> None:
    """Add the lower panels of X'WX to `out`, and X's to its last row. Ignore the padding."""
    width = out.shape[1]
    for begin in range(0, len(chunk_weight), _GRAM_ROWS):
        end = min(begin + _GRAM_ROWS, len(chunk_weight))
        for down in range(0, n_columns, WIDTH):
            for across in range(0, down + 1, WIDTH):
                g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = scores = zero()
                for row in range(begin, end):
                    origin = (first_row + row) * n_columns
                    plain = load(x, origin + across)
                    scores = fma(at(chunk_score, row), plain, scores)
                    weighted = fma(at(chunk_weight, row), plain, zero())
                    g0 = fma(at(x, origin + down), weighted, g0)
                    g1 = fma(at(x, origin + down + 1), weighted, g1)
                    g2 = fma(at(x, origin + down + 2), weighted, g2)
                    g3 = fma(at(x, origin + down + 3), weighted, g3)
                    g4 = fma(at(x, origin + down + 4), weighted, g4)
                    g5 = fma(at(x, origin + down + 5), weighted, g5)
                    g6 = fma(at(x, origin + down + 6), weighted, g6)
                    g7 = fma(at(x, origin + down + 7), weighted, g7)
                corner = down * width + across
                accumulate(out, corner, 1.0, g0)
                accumulate(out, corner + width, 1.0, g1)
                accumulate(out, corner + 2 * width, 1.0, g2)
                accumulate(out, corner + 3 * width, 1.0, g3)
                accumulate(out, corner + 4 * width, 1.0, g4)
                accumulate(out, corner + 5 * width, 1.0, g5)
                accumulate(out, corner + 6 * width, 1.0, g6)
                accumulate(out, corner + 7 * width, 1.0, g7)
                if across == down:
                    accumulate(out, width * width + across, 1.0, scores)


@kernel
def linear_predictor(
    structure: Structure,
    x: Array,
    n_columns: int,
    beta: Array,
    lead: Array,
    rest: Array,
    chunk_eta: Array,
) -> None:
    """X beta + Z u. The zeros that pad `beta` cancel what a panel reads past a row's end."""
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, origin = len(lead_shape), at(starts, first)
    for level in range(first, last):
        for row in range(at(starts, level), at(starts, level + 1)):
            prefetch(x, (row + 2 * _AHEAD) * n_columns)
            sums = fma(load(x, row * n_columns), load(beta, 0), zero())
            if n_columns > WIDTH:
                for column in range(WIDTH, n_columns, WIDTH):
                    sums = fma(load(x, row * n_columns + column), load(beta, column), sums)
            effect = total(sums)
            for a in range(n_lead):
                effect += multiplier(multipliers, a, row) * at(lead, level * n_lead + a)
            for j in range(len(rest_shape)):
                effect += multiplier(multipliers, n_lead + j, row) * at(
                    rest, position(index, j, row)
                )
            chunk_eta[np.uintp(row - origin)] = effect


@kernel
def level_sums(
    structure: Structure,
    chunk_objective: Array,
    chunk_score: Array,
    chunk_weight: Array,
    lead: Array,
    rest: Array,
    weights: Array,
) -> None:
    """For each effect, add up M, z s, and z w times each multiplier on its own side.

    `weights`, unless it is empty, keeps w.
    """
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, n_rest, origin = len(lead_shape), len(rest_shape), at(starts, first)
    for level in range(first, last):
        begin, end = at(starts, level), at(starts, level + 1)
        for a in range(n_lead):
            target = (level * n_lead + a) * (2 + n_lead)
            for b in range(n_lead):
                objective = score = weight = 0.0
                for row in range(begin, end):
                    z = multiplier(multipliers, a, row)
                    objective += at(chunk_objective, row - origin)
                    score += z * at(chunk_score, row - origin)
                    weight += z * multiplier(multipliers, b, row) * at(chunk_weight, row - origin)
                add_at(lead, target + 2 + b, weight)
                if b == 0:
                    add_at(lead, target, objective)
                    add_at(lead, target + 1, score)
    for row in range(origin, at(starts, last)):
        if len(weights):
            weights[np.uintp(row)] = at(chunk_weight, row - origin)
        for j in range(n_rest):
            z = multiplier(multipliers, n_lead + j, row)
            target = position(index, j, row) * (2 + n_rest)
            add_at(rest, target, at(chunk_objective, row - origin))
            add_at(rest, target + 1, z * at(chunk_score, row - origin))
            weight = z * at(chunk_weight, row - origin)
            for k in range(n_rest):
                add_at(rest, target + 2 + k, weight * multiplier(multipliers, n_lead + k, row))


@kernel
def level_products(
    structure: Structure,
    x: Array,
    n_columns: int,
    first_row: int,
    chunk_weight: Array,
    lead: Array,
    rest: Array,
) -> None:
    """Add Z'WX, where the run's rows of X begin at `first_row`."""
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, origin, width = len(lead_shape), at(starts, first), lead.shape[1]
    for level in range(first, last):
        for column in range(0, n_columns, WIDTH):
            mask = leading_ones(n_columns - column)
            for a in range(n_lead):
                sums = zero()
                for row in range(at(starts, level), at(starts, level + 1)):
                    place = (first_row + row - origin) * n_columns + column
                    values = fma(load(x, place), mask, zero())
                    weight = at(chunk_weight, row - origin)
                    sums = fma(weight * multiplier(multipliers, a, row), values, sums)
                    if a == 0:
                        if rest.size > _CACHED_ENTRIES:
                            _fetch_ahead(rest_shape, index, row, rest, column)
                        for j in range(len(rest_shape)):
                            factor = weight * multiplier(multipliers, n_lead + j, row)
                            target = position(index, j, row) * width + column
                            accumulate(rest, target, factor, values)
                store(lead, (level * n_lead + a) * width + column, sums)


@inlined
def _rest_part(
    lead_shape: Shape,
    rest_shape: Shape,
    index: Array,
    multipliers: Array | None,
    row: int,
    vectors: Array,
    column: int,
) -> Any:
    """One row and panel of Z_rest V."""
    sums = zero()
    for j in range(len(rest_shape)):
        values = load(vectors, position(index, j, row) * vectors.shape[1] + column)
        sums = fma(multiplier(multipliers, len(lead_shape) + j, row), values, sums)
    return sums


@kernel
def eliminate(
    structure: Structure,
    weights: Array,
    covariances: Array,
    vectors: Array,
    given: Array,
    couplings: Array,
    out: Array,
) -> None:
    """Multiply by the rest's Schur complement without forming it.

    A lead level's coupling term is c = Z_lead'W Z_rest V. Let t = given - covariance c.
    Then Z_rest'W (Z_rest V + Z_lead t) is added to `out`. `given` and `couplings` may have fewer
    panels than V, or none, and may be one array. Without `out`, only the couplings are computed.
    """
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, width = len(lead_shape), vectors.shape[1]
    n_columns = width if len(out) else couplings.shape[1]
    answers = on_stack(n_lead * WIDTH)
    for level in range(first, last):
        begin, end = at(starts, level), at(starts, level + 1)
        slot = level * n_lead
        for column in range(0, n_columns, WIDTH):
            for a in range(n_lead):
                known = column < given.shape[1]
                origin = (slot + a) * given.shape[1] + column
                store(answers, a * WIDTH, load(given, origin) if known else zero())
            # Two effects at a time, which share the gather.
            for a in range(0, n_lead, 2):
                first_coupling = second_coupling = zero()
                for row in range(begin, end):
                    if a == 0 and vectors.size > _CACHED_ENTRIES:
                        _fetch_ahead(rest_shape, index, row, vectors, column)
                    part = _rest_part(
                        lead_shape, rest_shape, index, multipliers, row, vectors, column
                    )
                    weight = at(weights, row)
                    first_coupling = fma(
                        weight * multiplier(multipliers, a, row), part, first_coupling
                    )
                    if a + 1 < n_lead:
                        weight *= multiplier(multipliers, a + 1, row)
                        second_coupling = fma(weight, part, second_coupling)
                for own in range(slot + a, slot + min(a + 2, n_lead)):
                    coupling = first_coupling if own == slot + a else second_coupling
                    if column < couplings.shape[1]:
                        store(couplings, own * couplings.shape[1] + column, coupling)
                    for b in range(n_lead):
                        accumulate(answers, b * WIDTH, -at(covariances, own * n_lead + b), coupling)
            if len(out) == 0:
                continue
            for row in range(begin, end):
                if out.size > _CACHED_ENTRIES:
                    _fetch_ahead(rest_shape, index, row, out, column)
                part = _rest_part(lead_shape, rest_shape, index, multipliers, row, vectors, column)
                for a in range(n_lead):
                    part = fma(multiplier(multipliers, a, row), load(answers, a * WIDTH), part)
                for j in range(len(rest_shape)):
                    factor = at(weights, row) * multiplier(multipliers, n_lead + j, row)
                    accumulate(out, position(index, j, row) * width + column, factor, part)


@kernel
def eliminated_blocks(
    structure: Structure, weights: Array, covariances: Array, cells: Array, out: Array
) -> None:
    """Add what eliminating the lead takes from each of the rest's diagonal blocks.

    `cells` is zeroed scratch space for one lead level's sums by cell, which may repeat.
    """
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, n_rest = len(lead_shape), len(rest_shape)
    for level in range(first, last):
        begin, end = at(starts, level), at(starts, level + 1)
        for row in range(begin, end):
            for j in range(n_rest):
                weight = at(weights, row) * multiplier(multipliers, n_lead + j, row)
                for a in range(n_lead):
                    cell = position(index, j, row) * n_lead + a
                    add_at(cells, cell, weight * multiplier(multipliers, a, row))
        for row in range(begin, end):
            for k in range(n_rest):
                shared = 0.0
                for a in range(n_lead):
                    for b in range(n_lead):
                        shared += (
                            multiplier(multipliers, a, row)
                            * at(covariances, (level * n_lead + a) * n_lead + b)
                            * at(cells, position(index, k, row) * n_lead + b)
                        )
                for j in range(n_rest):
                    weight = at(weights, row) * multiplier(multipliers, n_lead + j, row)
                    add_at(out, position(index, j, row) * n_rest + k, weight * shared)
        for row in range(begin, end):
            for j in range(n_rest):
                for a in range(n_lead):
                    cells[np.uintp(position(index, j, row) * n_lead + a)] = 0.0


@kernel
def leverages(
    structure: Structure,
    weights: Array,
    covariances: Array,
    pairs: Array,
    coupling_covariances: Array,
    chunk_variance: Array,
    with_lead: bool,
) -> None:
    """The posterior variance of each row's eta, and of each lead level's coupling term.

    The rest's posterior covariance is taken to be L R', and the panels of `pairs` alternate
    between L and R. An empty `chunk_variance` asks for the `coupling_covariances` alone. Without
    `with_lead`, the variances leave out what the lead would add if the rest were known.
    """
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, origin = len(lead_shape), at(starts, first)
    couplings, answers = on_stack(2 * n_lead * WIDTH), on_stack(2 * n_lead * WIDTH)
    for level in range(first, last):
        begin, end = at(starts, level), at(starts, level + 1)
        block = level * n_lead * n_lead
        for column in range(0, pairs.shape[1], 2 * WIDTH):
            for a in range(n_lead):
                left = right = zero()
                for row in range(begin, end):
                    if a == 0 and pairs.size > _CACHED_ENTRIES:
                        _fetch_ahead(rest_shape, index, row, pairs, column)
                        _fetch_ahead(rest_shape, index, row, pairs, column + WIDTH)
                    weight = at(weights, row) * multiplier(multipliers, a, row)
                    part = _rest_part(
                        lead_shape, rest_shape, index, multipliers, row, pairs, column
                    )
                    left = fma(weight, part, left)
                    part = _rest_part(
                        lead_shape, rest_shape, index, multipliers, row, pairs, column + WIDTH
                    )
                    right = fma(weight, part, right)
                store(couplings, 2 * a * WIDTH, left)
                store(couplings, (2 * a + 1) * WIDTH, right)
            for a in range(n_lead):
                left = right = zero()
                for b in range(n_lead):
                    product = fma(
                        load(couplings, 2 * a * WIDTH), load(couplings, (2 * b + 1) * WIDTH), zero()
                    )
                    add_at(coupling_covariances, block + a * n_lead + b, total(product))
                    factor = -at(covariances, block + a * n_lead + b)
                    left = fma(factor, load(couplings, 2 * b * WIDTH), left)
                    right = fma(factor, load(couplings, (2 * b + 1) * WIDTH), right)
                store(answers, 2 * a * WIDTH, left)
                store(answers, (2 * a + 1) * WIDTH, right)
            if len(chunk_variance) == 0:
                continue
            for row in range(begin, end):
                left = _rest_part(lead_shape, rest_shape, index, multipliers, row, pairs, column)
                right = _rest_part(
                    lead_shape, rest_shape, index, multipliers, row, pairs, column + WIDTH
                )
                for a in range(n_lead):
                    z = multiplier(multipliers, a, row)
                    left = fma(z, load(answers, 2 * a * WIDTH), left)
                    right = fma(z, load(answers, (2 * a + 1) * WIDTH), right)
                add_at(chunk_variance, row - origin, total(fma(left, right, zero())))
        if len(chunk_variance) == 0 or not with_lead:
            continue
        for row in range(begin, end):
            own = 0.0
            for a in range(n_lead):
                for b in range(n_lead):
                    z = multiplier(multipliers, a, row) * multiplier(multipliers, b, row)
                    own += z * at(covariances, block + a * n_lead + b)
            add_at(chunk_variance, row - origin, own)
