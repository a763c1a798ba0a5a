"""The loops over nodes.

A kernel takes a batch of the lead's levels, whose rows begin at `starts`. Arrays have a row for
each data row, level, or level and axis, and a column for each node, in half panels. Also:

shape
    As long as the lead has effects. See `rows.kernels`.
loads
    (rows, axes): how far a unit of each whitened effect moves the row's eta.
counts
    The rows' weights.
points, masses
    The whitened effects at the nodes, and their posterior probabilities.
"""

import math

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.compiler import allocating_kernel, inlined, kernel
from cdemodels._runtime.elementary import exp
from cdemodels._runtime.panels import HALF, accumulate, at, fma, half_of, load_half, store, total
from cdemodels.rows.kernels import Shape

# A quadratic model says nothing about a longer move on a log or logit scale.
_LONGEST_STEP = 4.0
# A step counts as no loss within this share of a level's objective.
_ROUNDING = 1e-11
# Stands in for both sides of a ratio when a level has no information, or its factor no variance.
_NO_INFORMATION = 1e-20
# The share of its mean curvature that a level keeps whatever the nodes say.
_LEAST_SHARE = 0.02
# Rows that are not concave can leave a level flatter than its prior, whose precision is one. Its
# steps and nodes then use this precision.
_LEAST_PRECISION = 0.5


@inlined
def _dot(left: Array, i: int, right: Array, j: int) -> float:
    size, sums = left.shape[1], half_of(-0.0)
    for k in range(0, size, HALF):
        sums = fma(load_half(left, i * size + k), load_half(right, j * size + k), sums)
    return total(sums)


@inlined
def _fill(out: Array, i: int, value: float) -> None:
    for k in range(0, out.shape[1], HALF):
        store(out, i * out.shape[1] + k, half_of(value))


@inlined
def _add(out: Array, i: int, factor: float, source: Array, j: int) -> None:
    size = out.shape[1]
    for k in range(0, size, HALF):
        accumulate(out, i * size + k, factor, load_half(source, j * size + k))


@inlined
def _multiply(out: Array, i: int, left: Array, j: int, right: Array, m: int) -> None:
    size = out.shape[1]
    for k in range(0, size, HALF):
        product = fma(load_half(left, j * size + k), load_half(right, m * size + k), half_of(-0.0))
        store(out, i * size + k, product)


@inlined
def _exponentiate(values: Array) -> None:
    flat = values.flat
    for position in range(values.size):
        flat[position] = exp(at(values, position))


@inlined
def _inverse_root(width: int, matrix: Array, out: Array, level: int) -> None:
    """The triangular R with R'(matrix)R = I, by Gram-Schmidt. `matrix` ends as matrix @ R."""
    for c in range(width):
        for a in range(width):
            out[level, a, c] = 1.0 if a == c else 0.0
        for earlier in range(c):
            overlap = matrix[c, earlier]
            for a in range(width):
                out[level, a, c] -= overlap * out[level, a, earlier]
                matrix[a, c] -= overlap * matrix[a, earlier]
        scale = 1 / math.sqrt(max(matrix[c, c], _LEAST_PRECISION))
        for a in range(width):
            out[level, a, c] *= scale
            matrix[a, c] *= scale


@allocating_kernel
def step_to_modes(
    shape: Shape,
    starts: Array,
    loads: Array,
    counts: Array,
    terms: tuple[Array, Array, Array],
    centres: tuple[Array, Array, Array],
    trials: Array,
) -> float:
    """Judge each level's trial point by the rows' `terms` there, and propose the next.

    A point that is no worse goes into `centres`. Returns the largest squared step, in SDs.
    """
    objective, score, curvature = terms
    modes, scales, peaks = centres
    width, largest = len(shape), 0.0
    slope, step, precision = np.empty(width), np.empty(width), np.empty((width, width))
    for level in range(len(modes)):
        begin, end, height = at(starts, level), at(starts, level + 1), 0.0
        for row in range(begin, end):
            height += at(counts, row) * at(objective, row)
        for a in range(width):
            height -= trials[level, a] ** 2 / 2
        if not height >= peaks[level] - _ROUNDING * (1 + abs(height)):
            for a in range(width):
                trials[level, a] = (trials[level, a] + modes[level, a]) / 2
            largest = np.inf
            continue
        peaks[level] = height
        for a in range(width):
            modes[level, a], step[a] = trials[level, a], 0.0
            for c in range(width):
                first, second = -trials[level, a], 1.0 if a == c else 0.0
                for row in range(begin, end):
                    loading = at(counts, row) * at(loads, row * width + a)
                    first += loading * at(score, row)
                    second += loading * at(loads, row * width + c) * at(curvature, row)
                slope[a], precision[a, c] = first, second
        _inverse_root(width, precision, scales, level)
        squares, reach = 0.0, _LONGEST_STEP
        for c in range(width):
            standard = 0.0
            for a in range(width):
                standard += scales[level, a, c] * slope[a]
            for a in range(width):
                step[a] += scales[level, a, c] * standard
            squares += standard * standard
        for row in range(begin, end):
            move = 0.0
            for a in range(width):
                move += at(loads, row * width + a) * step[a]
            reach = max(reach, abs(move))
        for a in range(width):
            trials[level, a] += step[a] * _LONGEST_STEP / reach
        largest = max(largest, squares)
    return largest


@kernel
def eta_at(
    shape: Shape, starts: Array, loads: Array, fixed: Array, effects: Array, eta: Array
) -> None:
    """eta with one value of each level's whitened effects."""
    width = len(shape)
    for level in range(len(effects)):
        for row in range(at(starts, level), at(starts, level + 1)):
            value = at(fixed, row)
            for a in range(width):
                value += at(loads, row * width + a) * at(effects, level * width + a)
            eta[np.uintp(row)] = value


@kernel
def place(
    shape: Shape,
    starts: Array,
    loads: Array,
    fixed: Array,
    centres: tuple[Array, Array, Array],
    nodes: Array,
    points: Array,
    eta: Array,
) -> None:
    """Move the standard nodes to each level's posterior, and find each row's eta at them."""
    modes, scales, _ = centres
    width = len(shape)
    for level in range(len(modes)):
        for a in range(level * width, (level + 1) * width):
            _fill(points, a, at(modes, a))
            for c in range(width):
                _add(points, a, at(scales, a * width + c), nodes, c)
        for row in range(at(starts, level), at(starts, level + 1)):
            _fill(eta, row, at(fixed, row))
            for a in range(width):
                _add(eta, row, at(loads, row * width + a), points, level * width + a)


@kernel
def repeat_by_node(values: Array, addend: Array, out: Array) -> None:
    """Give every node its row's value, plus `addend` unless that is empty."""
    for row in range(len(values)):
        _fill(out, row, at(values, row))
        if len(addend):
            _add(out, row, 1.0, addend, row)


@allocating_kernel
def weigh(
    shape: Shape,
    starts: Array,
    counts: Array,
    objective: Array,
    points: Array,
    peaks: Array,
    log_weights: Array,
    masses: Array,
    totals: Array,
) -> None:
    """Find the `masses`, and the `totals` that they had relative to each level's peak."""
    width, square = len(shape), np.empty((1, masses.shape[1]))
    for level in range(len(peaks)):
        _fill(masses, level, -at(peaks, level))
        _add(masses, level, 1.0, log_weights, 0)
        for a in range(level * width, (level + 1) * width):
            _multiply(square, 0, points, a, points, a)
            _add(masses, level, -0.5, square, 0)
        for row in range(at(starts, level), at(starts, level + 1)):
            _add(masses, level, at(counts, row), objective, row)
    _exponentiate(masses)
    ones = np.ones_like(square)
    for level in range(len(peaks)):
        totals[level] = _dot(masses, level, ones, 0)
        _fill(square, 0, 1 / totals[level])
        _multiply(masses, level, masses, level, square, 0)


@allocating_kernel
def average(
    shape: Shape,
    starts: Array,
    loads: Array,
    counts: Array,
    terms: tuple[Array, Array],
    points: Array,
    masses: Array,
    by_level: tuple[Array, Array, Array],
    by_row: tuple[Array, Array, Array],
) -> None:
    """Each level's posterior moments, and the gaussian rows that would have given the same.

    A row gets its mean score; its mean curvature times the level's share, which makes the level's
    variance come out right; and its `mean_shifts`, which are the fall in its score as a variance of
    the lead grows.
    """
    score, curvature = terms
    means, covariances, shares = by_level
    mean_score, weight, mean_shifts = by_row
    width, size = len(shape), masses.shape[1]
    gaps, weighted = np.empty((width, size)), np.empty((width, size))
    products, skews = np.empty((width * width, size)), np.empty((width * width, width))
    for level in range(len(masses)):
        begin, end = at(starts, level), at(starts, level + 1)
        for a in range(width):
            means[level, a] = _dot(masses, level, points, level * width + a)
            _fill(gaps, a, -means[level, a])
            _add(gaps, a, 1.0, points, level * width + a)
            _multiply(weighted, a, masses, level, gaps, a)
        for a in range(width):
            for c in range(width):
                covariances[level, a, c] = _dot(weighted, a, gaps, c)
                _multiply(products, a * width + c, weighted, a, gaps, c)
                for e in range(width):
                    skews[a * width + c, e] = _dot(products, a * width + c, gaps, e)
        seen = expected = _NO_INFORMATION
        for row in range(begin, end):
            mean_score[np.uintp(row)] = _dot(masses, level, score, row)
            weight[np.uintp(row)] = _dot(masses, level, curvature, row)
            for a in range(width):
                loading = at(counts, row) * at(loads, row * width + a)
                seen -= loading * _dot(weighted, a, score, row)
                loading *= at(weight, row)
                for c in range(width):
                    expected += loading * at(loads, row * width + c) * covariances[level, a, c]
        shares[level] = max(seen / expected, _LEAST_SHARE) if expected > 0.0 else 1.0
        for row in range(begin, end):
            weight[np.uintp(row)] *= shares[level]
            for pair in range(width * width):
                rise = _dot(products, pair, score, row)
                rise -= at(mean_score, row) * at(covariances, level * width * width + pair)
                for e in range(width):
                    rise += at(weight, row) * at(loads, row * width + e) * skews[pair, e]
                mean_shifts[np.uintp(row), pair] = -rise / 2


@allocating_kernel
def find_cells(
    shape: Shape,
    starts: Array,
    origin: int,
    codes: Array,
    weights: Array,
    loads: Array,
    scales: Array,
    covered: Array,
    last_seen: Array,
    cells: tuple[Array, Array, Array, Array],
) -> None:
    """Find each row's *owner*, the first row with its lead level and its level among `codes`.

    When a cell's rows move by their `reach`, the lead's posterior shifts. If the cell is the
    whole level, its nodes `follow`, which changes the reach. Otherwise they must stay, and `drifts`
    gets how far it goes, in units of the SDs that are `covered`. `last_seen` holds a row for each
    code, counted from `origin`, and lasts between batches.
    """
    reach, owners, follow, drifts = cells
    width, couplings = len(shape), np.zeros(loads.shape)
    for level in range(len(scales)):
        begin, end, is_whole = at(starts, level), at(starts, level + 1), True
        for row in range(begin, end):
            code = np.uintp(at(codes, row))
            if not origin + begin <= last_seen[code] < origin + end:
                last_seen[code] = origin + row
            owner = owners[np.uintp(row)] = last_seen[code] - origin
            is_whole &= owner == begin
            for a in range(width):
                change = at(weights, row) * at(reach, row)
                couplings[np.uintp(owner), a] += change * at(loads, row * width + a)
        for row in range(begin, end):
            squares = 0.0
            for c in range(width):
                drift = 0.0
                for a in range(width):
                    drift += scales[level, a, c] * at(couplings, at(owners, row) * width + a)
                squares += (drift / covered[c]) ** 2
                for a in range(width * (is_whole and row == begin)):
                    follow[level, a] -= scales[level, a, c] * drift
            drifts[np.uintp(row)] = 0.0 if is_whole else math.sqrt(squares)
            for a in range(width * is_whole):
                reach[np.uintp(row)] += at(loads, row * width + a) * follow[level, a]


@kernel
def reweigh(
    shape: Shape,
    starts: Array,
    owners: Array,
    counts: Array,
    objectives: tuple[Array, Array],
    posterior: tuple[Array, Array],
    moved: tuple[Array, Array, Array],
) -> None:
    """For each cell alone, the masses and the level's likelihood ratio once its rows have moved.

    Both go in the owner's row, and the masses add up to the ratio. Other rows get a ratio of one.
    """
    (before, after), (points, masses), (follow, cell_masses, ratios) = objectives, posterior, moved
    width = len(shape)
    for level in range(len(masses)):
        begin, squares = at(starts, level), 0.0
        for a in range(level * width, (level + 1) * width):
            squares += at(follow, a) ** 2
        for row in range(begin, at(starts, level + 1)):
            _fill(cell_masses, row, -squares / 2 if row == begin else 0.0)
            _add(cell_masses, at(owners, row), at(counts, row), after, row)
            _add(cell_masses, at(owners, row), -at(counts, row), before, row)
        for a in range(level * width, (level + 1) * width):
            _add(cell_masses, begin, -at(follow, a), points, a)
    _exponentiate(cell_masses)
    for level in range(len(masses)):
        for row in range(at(starts, level), at(starts, level + 1)):
            ratios[np.uintp(row)] = _dot(cell_masses, row, masses, level) + TINY
            _multiply(cell_masses, row, cell_masses, row, masses, level)


@kernel
def add_cell_slopes(
    shape: Shape,
    starts: Array,
    owners: Array,
    importance: Array,
    scores: tuple[Array, Array],
    posterior: tuple[Array, Array],
    moved: tuple[Array, Array, Array],
    out: tuple[Array, Array, Array],
) -> None:
    """Add the derivative of the sum of `importance` times each cell's log ratio.

    A row's own change of score goes to `slopes`. The change in the level's posterior goes to
    `extra_masses`, which weight the scores of all its rows. What nodes that follow add to the sum
    of E bb' goes to `squares`, once that is made symmetric.
    """
    (before, after), (points, masses), (follow, cell_masses, ratios) = scores, posterior, moved
    slopes, extra_masses, squares = out
    width = len(shape)
    for level in range(len(masses)):
        begin = at(starts, level)
        for row in range(begin, at(starts, level + 1)):
            owner = at(owners, row)
            factor = at(importance, row) / at(ratios, owner)
            change = _dot(cell_masses, owner, after, row) - _dot(cell_masses, owner, before, row)
            slopes[np.uintp(row)] += factor * change
            if owner == row:
                _add(extra_masses, level, factor, cell_masses, row)
                _add(extra_masses, level, -at(importance, row), masses, level)
        for a in range(width):
            mean = _dot(cell_masses, begin, points, level * width + a) / at(ratios, begin)
            for c in range(width):
                squares[a, c] += (
                    importance[begin] * (2 * mean + follow[level, a]) * follow[level, c]
                )


@kernel
def level_totals(starts: Array, counts: Array, values: Array, out: Array) -> None:
    """For each level and node, the weighted sum of its rows' values."""
    for level in range(len(out)):
        _fill(out, level, 0.0)
        for row in range(at(starts, level), at(starts, level + 1)):
            _add(out, level, at(counts, row), values, row)


@kernel
def row_means(starts: Array, masses: Array, values: Array, out: Array) -> None:
    """For each row, the sum over the nodes of its values times its level's masses."""
    for level in range(len(masses)):
        for row in range(at(starts, level), at(starts, level + 1)):
            out[np.uintp(row)] = _dot(masses, level, values, row)


@kernel
def add_by_level(codes: Array, values: Array, out: Array) -> None:
    for row in range(len(codes)):
        out[np.uintp(at(codes, row))] += at(values, row)
