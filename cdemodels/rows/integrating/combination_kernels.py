"""Loops over *combinations*: a row, with one support point for each of its levels.

An *option* is a point that a level may have. Options are numbered through all the factors.
Widths are taken at run time, so these compile once for all models.
"""

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import WIDTH, accumulate, add_at, at, fma, leading_ones, load, zero
from cdemodels._types import Array


@kernel
def combine(
    levels: Array,
    multipliers: Array,
    options: tuple[Array, Array, Array, Array],
    fixed: Array,
    weights: Array,
    out: tuple[Array, Array, Array, Array],
) -> None:
    """List the combinations of some rows.

    `levels` is (factors, rows), and `multipliers` (factors, widest, rows) or empty. `options` has
    each level's first option, and each option's cell, mass and effects. `out` gets each
    combination's row, its cell in each factor, its eta, and its weighted mass.
    """
    firsts, option_cells, option_masses, effects = options
    owners, cells, eta, masses = out
    n_rows, total, widest, begin = len(fixed), len(eta), effects.shape[1], np.uintp(0)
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
                mass, cell = at(option_masses, option), at(option_cells, option)
                away = np.uintp(option - first) * size
                for source in range(begin, begin + size):
                    eta[source + away] = at(eta, source) + shift
                    masses[source + away] = at(masses, source) * mass
                    owners[source + away] = row
                    for j in range(k):
                        cells[np.uintp(j), source + away] = at(cells, j * total + np.intp(source))
                    cells[np.uintp(k), source + away] = cell
            size *= np.uintp(last - first)
        begin += size


@kernel
def add_by_row(owners: Array, masses: Array, values: Array, out: Array) -> None:
    """Add each combination's `values`, times its mass, to its row."""
    width = values.shape[1]
    for c in range(len(owners)):
        for j in range(width):
            add_at(out, at(owners, c) * width + j, at(masses, c) * at(values, c * width + j))


@kernel
def add_by_cell(
    combinations: tuple[Array, Array, Array],
    terms: tuple[Array, Array, Array],
    by_value: tuple[Array, Array],
    x: Array,
    n_columns: int,
    multipliers: Array,
    out: Array,
) -> None:
    """Add the combinations' terms, times their masses, to one factor's cells.

    `out` is (cells, 1 + width, columns). A cell's first line has M's derivatives by the
    coefficients, then M. Each other line is for one effect: minus the second derivatives by it and
    the coefficients, its score, and its row of the curvature.
    """
    (owners, cells, masses), (objective, score, curvature) = combinations, terms
    value_scores, value_cross = by_value
    width, stride, d = out.shape[1] - 1, out.shape[2], value_scores.shape[1]
    n, n_rows = n_columns + d, multipliers.shape[1]
    for column in range(0, n_columns, WIDTH):
        mask = leading_ones(n_columns - column)
        for c in range(len(owners)):
            row, line = at(owners, c), at(cells, c) * (1 + width) * stride + column
            columns = fma(
                at(masses, c), fma(load(x, row * n_columns + column), mask, zero()), zero()
            )
            accumulate(out, line, at(score, c), columns)
            for a in range(width):
                z = at(multipliers, a * n_rows + row) if n_rows else 1.0
                accumulate(out, line + (1 + a) * stride, z * at(curvature, c), columns)
    for c in range(len(owners)):
        row, line, mass = at(owners, c), at(cells, c) * (1 + width) * stride, at(masses, c)
        add_at(out, line + n, mass * at(objective, c))
        for j in range(d):
            add_at(out, line + n_columns + j, mass * at(value_scores, c * d + j))
        for a in range(width):
            line += stride
            weight = mass * at(multipliers, a * n_rows + row) if n_rows else mass
            for j in range(d):
                add_at(out, line + n_columns + j, weight * at(value_cross, c * d + j))
            add_at(out, line + n, weight * at(score, c))
            for b in range(width):
                z = at(multipliers, b * n_rows + row) if n_rows else 1.0
                add_at(out, line + n + 1 + b, weight * z * at(curvature, c))
