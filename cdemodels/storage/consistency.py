"""Checks that the arrays in a file have shapes and ranges that agree with each other.

A checksum stops accidents but not forgery, and the kernels do not check their indices.
"""

import math
from typing import Any

import numpy as np

from cdemodels.results.records import Outline
from cdemodels.storage import stored

_MOST_NODES = 2**12


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} do not agree with the rest")


def _numbers(what: str, array: Any, *shape: int) -> None:
    """None stands for an array that the fit lacks."""
    _require(array is None or (array.dtype == np.float64 and array.shape == shape), what)


def _positions(what: str, array: Any, stop: int, *shape: int) -> None:
    _require(array.dtype.kind in "iu" and array.shape == shape, what)
    _require(array.size == 0 or 0 <= array.min() <= array.max() < stop, what)


def _permutation(what: str, array: Any, size: int) -> None:
    _positions(what, array, size, size)
    is_taken = np.zeros(size, bool)
    is_taken[array] = True
    _require(is_taken.all(), what)


def _shapes(model: stored.Model) -> list[tuple[int, int]]:
    """Each term's numbers of levels and of effects."""
    pairs = zip(model.formula.groupings, model.terms, strict=True)
    return [(len(grouping.levels), len(term.effects)) for grouping, term in pairs]


def _width(design: stored.Design) -> int:
    return sum(math.prod(len(own.columns) for own in product) for product in design.products)


def check_data(data: stored.Data, sample: stored.Sample) -> None:
    """Raise a ValueError unless every array has the shape and the range that the others imply."""
    model, shapes = data.model, _shapes(data.model)
    _require(len({own.name for own in model.formula.groupings}) == len(shapes), "factors")
    for term, grouping in zip(model.terms, model.formula.groupings, strict=True):
        widths = list(map(_width, grouping.blocks))
        _require(all(widths) and sum(widths) == len(term.effects), "effects")
        _require(widths == list(map(len, term.blocks)), "effects")
    for term, (n_levels, width), size in zip(model.terms, shapes, sample.n_support, strict=True):
        _require(width > 0, "effects")
        _require(0 < size <= n_levels, "support sizes")
        _numbers("effects", term.basis, width, width)
    size, n_side = len(model.kept), sum(len(side.kept) for side in model.sides)
    _positions("columns", model.kept, _width(model.formula.fixed), size)
    _numbers("columns", model.standardisation.basis, size, size)
    _numbers("side formulas", model.standardisation.side_basis, n_side, n_side)
    _require((data.rows is None) != (data.summary is None), "rows")
    if data.rows is not None:
        _check_rows(model, data.rows, sample.n_rows)


def _check_rows(model: stored.Model, rows: stored.Rows, n: int) -> None:
    _require(n > 0, "rows")
    for column in (rows.response, rows.offset, rows.weights, rows.trials):
        _numbers("rows", column, n)
    _permutation("rows", rows.positions, n)
    _numbers("columns", rows.columns, n, rows.columns.shape[-1])
    if rows.indicators is not None and rows.mixing is not None:
        size = max(len(rows.mixing), rows.columns.shape[1])
        _numbers("columns", rows.mixing, size, rows.mixing.shape[-1])
        _positions("categories", rows.indicators, size, len(rows.indicators), n)
    for term, (n_levels, width) in zip(rows.terms, _shapes(model), strict=True):
        _positions("levels", term.levels, n_levels, n)
        _permutation("levels", term.order, n_levels)
        _numbers("slopes", term.multipliers, width, n)
        _require(term.multipliers is not None or width == 1, "slopes")
    for side, own in zip(model.sides, rows.sides, strict=True):
        _numbers("side formulas", own.columns, len(side.kept), n)
        _numbers("side formulas", own.offset, n)
    in_use = np.ones(n, bool) if rows.in_use is None else rows.in_use
    _require(in_use.dtype == bool and in_use.shape == (len(rows.input_labels),), "row labels")
    _require(len(rows.labels) == np.count_nonzero(in_use) == n, "row labels")


def check_fit(fit: stored.Fit, data: stored.Data, outline: Outline) -> None:
    """The same for a fit, beside a model that has been checked and restored."""
    n_params, n_columns = len(outline.param_names), len(outline.exog_names)
    shapes = _shapes(data.model)
    _require(list(fit.names) == outline.param_names, "names")
    _numbers("coefficients", fit.coefficients, n_params)
    _numbers("covariances", fit.covariance.matrix, n_params, n_params)
    # A built-in family's kernels read this many parameters. A user's own family has no kernels.
    least = len(outline.threshold_names) + bool(outline.family.dispersion_name)
    least = sum(len(part.kept) for part in outline.sides) if outline.sides else least
    n_values = max(len(fit.family_parameters), least)
    _numbers("coefficients", fit.family_parameters, n_values)
    for term, shape, n_points in zip(fit.terms, shapes, fit.options.n_support, strict=True):
        _require(0 < n_points <= shape[0] and term.effects is not None, "supports")
        _check_term(term, *shape)
    _require((fit.solution is None) == (data.rows is None), "rows")
    if data.rows is None or fit.solution is None:
        return
    matrix = data.rows.columns if data.rows.indicators is None else data.rows.mixing
    _require(matrix is not None and matrix.shape[1] == n_columns, "columns")
    for point in filter(None, (fit.solution.estimate, fit.solution.start)):
        _numbers("coefficients", point.coefficients, n_columns + n_values)
        for effects, cov, shape in zip(point.effects, point.covariances, shapes, strict=True):
            _numbers("effects", effects, *shape)
            _numbers("covariances", cov, shape[1], shape[1])
    for effects, shape in zip(fit.solution.reported_effects, shapes, strict=False):
        _numbers("effects", effects, *shape)
    if (quadrature := fit.solution.quadrature) is not None:
        n_levels, width = shapes[outline.layout.lead]
        _numbers("nodes", quadrature.root, width, width)
        _positions("nodes", quadrature.nodes, _MOST_NODES, n_levels, width)


def _check_term(term: stored.TermFit, n_levels: int, width: int) -> None:
    for covariance in (term.covariance, term.standardised_covariance):
        _numbers("covariances", covariance, width, width)
    _numbers("effects", term.effects, n_levels, width)
    _numbers("effects' errors", term.errors, n_levels, width)
    _numbers("levels", term.sizes, n_levels)
    _numbers("effects' errors", term.moments, n_levels, width, 1 + width)
    if (posterior := term.posterior) is not None:
        _numbers("effects' errors", posterior.covariances, n_levels, width, width)
        for part in (posterior.loadings, posterior.by_coefficient):
            _numbers("effects' errors", part, n_levels, width, part.shape[-1])
    for support in filter(None, (term.support, term.first_support)):
        _numbers("supports", support.points, len(support.points), width)
        _positions("supports", support.members, len(support.points), n_levels)
    if (prior := term.prior) is not None:
        rank = prior.root.shape[-1]
        _numbers("priors", prior.root, width, rank)
        _numbers("priors", prior.centres, len(prior.shares), rank)
        _numbers("priors", prior.means, n_levels, rank)
        _numbers("priors", prior.covariances, n_levels, rank, rank)
    n_columns = 1 if term.membership is None else len(term.membership.kept)
    if term.membership is not None:
        _numbers("groups", term.membership.covariates, n_levels, n_columns)
    if (groups := term.groups) is not None:
        _numbers("groups", groups.points, len(groups.points), width)
        _numbers("groups", groups.log_odds, len(groups.points), n_columns)
        _numbers("groups", groups.probabilities, n_levels, len(groups.points))
        if (within := groups.within) is not None:
            _numbers("groups", within.root, width, width)
            _numbers("groups", within.means, n_levels, width)
            _numbers("groups", within.covariances, n_levels, width, width)
            _numbers("groups", within.by_parameter, n_levels, width, within.by_parameter.shape[-1])
