"""Loops over *combinations*: a row, with one support point for each of its levels.

An *option* is a point that a level may have. Options are numbered through all the factors, and
`firsts` has each level's first. A row's combinations count through its options like the digits of
a number, the first factor's fastest. Widths are taken at run time, so these compile only once.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import inlined, kernel
from cdemodels._runtime.panels import WIDTH, accumulate, add_at, at, load


@kernel
def combine(
    levels: Array,
    multipliers: Array,
    options: tuple[Array, Array, Array],
    by_row: tuple[Array, Array, Array],
    out: tuple[Array, Array, Array],
) -> None:
    """From the rows' y, fixed eta and weight, write each combination's y, eta and weighted mass.

    `levels` is (factors, rows), and `multipliers` (factors, widest, rows) or empty. `options` has
    `firsts`, and each option's mass and effects.
    """
    (firsts, option_masses, effects), (row_y, fixed, weights), (y, eta, masses) = (
        options,
        by_row,
        out,
    )
    n_rows, widest, begin = len(fixed), effects.shape[1], np.uintp(0)
    for row in range(n_rows):
        eta[begin], masses[begin], size = at(fixed, row), at(weights, row), np.uintp(1)
        for k in range(len(levels)):
            level = at(levels, k * n_rows + row)
            first, last = at(firsts, level), at(firsts, level + 1)
            # Backwards, as the first option overwrites what the others copy.
            for option in range(last - 1, first - 1, -1):
                shift = at(effects, option * widest)
                if len(multipliers):
                    shift = 0.0
                    for a in range(widest):
                        z = at(multipliers, (k * widest + a) * n_rows + row)
                        shift += z * at(effects, option * widest + a)
                source, target = begin, begin + np.uintp(option - first) * size
                while source < begin + size:
                    y[target], eta[target] = at(row_y, row), at(eta, source) + shift
                    masses[target] = at(masses, source) * at(option_masses, option)
                    source, target = source + np.uintp(1), target + np.uintp(1)
            size *= np.uintp(last - first)
        begin += size


@inlined
def _following(c: int, left: int, stride: int, skip: int) -> tuple[int, int]:
    """The next combination with the same option. They come in runs of `stride`, `skip` apart."""
    return (c + 1, left - 1) if left > 1 else (c + 1 + skip, stride)


@kernel
def add_by_cell(
    walk: tuple[Array, Array, Array],
    options: tuple[Array, Array],
    terms: tuple[Array, Array, Array, Array],
    by_value: tuple[Array, Array],
    design: tuple[Array, int, Array],
    out: tuple[Array, Array, Array],
) -> None:
    """Add the combinations' terms, times their masses, to the cells of one factor's options.

    `walk` has each row's first combination, its level, and the combinations of its earlier factors.
    `options` has `firsts` and each option's cell. The first two of `out` are (cells, 1 + width, .):

    ==========  ====================  ==========================================
    part        the first gets        the second gets
    0           s x                   dM/dvalues, M
    1 + effect  z w x (and rubbish)   z times: the values' `cross`, s, and w z
    ==========  ====================  ==========================================

    The third, unless it is empty, gets each row's sum of the values' `cross`, and of w.
    """
    (begins, levels, strides), (firsts, cells) = walk, options
    (masses, objective, score, curvature), (value_scores, value_cross) = terms, by_value
    (x, n_columns, multipliers), (by_column, others, by_row) = design, out
    n_rows, d, width = len(levels), value_scores.shape[1], others.shape[1] - 1
    wide, narrow, has_slopes = by_column.shape[2], others.shape[2], len(multipliers) > 0
    for row in range(n_rows):
        first, last = at(firsts, at(levels, row)), at(firsts, at(levels, row) + 1)
        stride, end = at(strides, row), at(begins, row + 1)
        skip = stride * (last - first - 1)
        for option in range(first, last):
            start, part = (
                at(begins, row) + (option - first) * stride,
                at(cells, option) * (1 + width),
            )
            c, left, m, s, w = start, stride, 0.0, 0.0, 0.0
            while c < end:
                m += at(masses, c) * at(objective, c)
                s += at(masses, c) * at(score, c)
                w += at(masses, c) * at(curvature, c)
                c, left = _following(c, left, stride, skip)
            add_at(others, part * narrow + d, m)
            if len(by_row):
                add_at(by_row, row * (d + 1) + d, w)
            for column in range(0, wide, WIDTH):
                columns = load(x, row * n_columns + column)
                accumulate(by_column, part * wide + column, s, columns)
                for a in range(width):
                    z = at(multipliers, a * n_rows + row) if has_slopes else 1.0
                    accumulate(by_column, (part + 1 + a) * wide + column, z * w, columns)
            for a in range(width):
                z = at(multipliers, a * n_rows + row) if has_slopes else 1.0
                add_at(others, (part + 1 + a) * narrow + d, z * s)
                for b in range(width):
                    product = z * at(multipliers, b * n_rows + row) if has_slopes else 1.0
                    add_at(others, (part + 1 + a) * narrow + d + 1 + b, product * w)
            for j in range(d):
                c, left, slope, cross = start, stride, 0.0, 0.0
                while c < end:
                    slope += at(masses, c) * at(value_scores, c * d + j)
                    cross += at(masses, c) * at(value_cross, c * d + j)
                    c, left = _following(c, left, stride, skip)
                add_at(others, part * narrow + j, slope)
                if len(by_row):
                    add_at(by_row, row * (d + 1) + j, cross)
                for a in range(width):
                    z = at(multipliers, a * n_rows + row) if has_slopes else 1.0
                    add_at(others, (part + 1 + a) * narrow + j, z * cross)
