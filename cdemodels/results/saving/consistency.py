"""Whether the parts of a file fit together.

A checksum stops accidents but not forgery, and the kernels do not check their indices.
"""

from typing import Any

import numpy as np

from cdemodels._runtime.panels import WIDTH
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.start import State
from cdemodels.results.records import Outline
from cdemodels.results.saving.contents import Saved, WithRows
from cdemodels.rows.layout import Layout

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
    _require(np.bincount(array.astype(np.intp), minlength=size).all(), what)


def check(saved: Saved) -> None:
    """Raise a ValueError unless every array has the shape and the range that the others imply."""
    outline, found = saved.outline, saved.findings
    _check_outline(outline)
    for estimate in (saved.estimate, found.reported_estimate):
        _check_estimate(outline, estimate)
    n_params, factors = len(outline.param_names), outline.layout.factors
    _numbers("covariances", saved.covariance.matrix, n_params, n_params)
    _numbers("means", found.column_means, len(outline.exog_names))
    for factor, errors in zip(factors, found.effect_errors, strict=True):
        _numbers("effects' errors", errors, factor.n_levels, factor.width)
    _require((saved.with_rows is None) != (saved.without_rows is None), "rows")
    if saved.with_rows is not None:
        _check_rows(outline, saved.with_rows, saved.n_rows)
    elif saved.without_rows is not None and (posterior := saved.without_rows.posterior):
        _require(len(posterior.slopes) == len(posterior.shared) == outline.layout.size, "effects")
        for factor, stack in zip(factors, posterior.stacks, strict=True):
            _numbers("effects' errors", stack, factor.n_levels, factor.width, factor.width)


def _check_outline(outline: Outline) -> None:
    layout, units, groupings = outline.layout, outline.units, outline.spec.groupings
    names = [grouping.name for grouping in groupings]
    _require(list(outline.levels) == list(outline.effect_names) == names, "factors")
    placed = Layout.of(layout.factors, layout.order[::-1])
    _require(placed.lead == layout.lead, "factors")
    for grouping, factor, own in zip(groupings, layout.factors, placed.factors, strict=True):
        _require((factor.span, factor.slots) == (own.span, own.slots), "factors")
        _require(factor.width == len(outline.effect_names[grouping.name]) > 0, "effects")
        _require(sorted(sum(factor.blocks, ())) == list(range(factor.width)), "effects")
        sizes = {len(outline.levels[grouping.name]), len(grouping.labels)}
        _require(sizes == {factor.n_levels} and factor.n_levels > 0, "levels")
        _permutation("levels", factor.rank, factor.n_levels)
        _numbers("effects", factor.basis, factor.width, factor.width)
    size = len(units.kept)
    _require(list(outline.spec.fixed.names) == outline.design_names, "columns")
    _positions("columns", units.kept, len(outline.design_names), size)
    _numbers("columns", units.basis, size, size)


def _n_values(outline: Outline) -> int:
    """Those of a built-in family. One of the caller's own has no kernels."""
    if outline.sides:
        return sum(len(part.kept) for part in outline.sides)
    return len(outline.threshold_names) + bool(outline.family.dispersion_name)


def _check_state(outline: Outline, state: State) -> None:
    least = len(outline.exog_names) + _n_values(outline)
    _numbers("coefficients", state.coefficients, max(len(state.coefficients), least))
    _numbers("effects", state.effects, outline.layout.size)
    for factor, covariance in zip(outline.layout.factors, state.covariances, strict=True):
        _numbers("covariances", covariance, factor.width, factor.width)


def _check_estimate(outline: Outline, estimate: Estimate) -> None:
    factors, discrete, latent = outline.layout.factors, estimate.discrete, estimate.latent
    _check_state(outline, estimate.state)
    _check_state(outline, estimate.restart)
    size = len(estimate.state.coefficients)
    for other in (estimate.restart, discrete, latent):
        _numbers("coefficients", other and other.coefficients, size)
    for factor, n_points in zip(factors, estimate.settings.sizes, strict=True):
        _require(0 < n_points <= factor.n_levels, "support sizes")
    for supports in (estimate.supports, discrete and discrete.supports):
        for factor, own in zip(factors, supports or (), strict=bool(supports)):
            _numbers("supports", own.points, len(own.points), factor.width)
            _positions("supports", own.members, len(own.points), factor.n_levels)
    for factor, prior in zip(factors, estimate.mixtures, strict=bool(estimate.mixtures)):
        rank = prior.root.shape[-1]
        _numbers("priors", prior.root, factor.width, rank)
        _numbers("priors", prior.centres, len(prior.shares), rank)
        _numbers("priors", prior.means, factor.n_levels, rank)
        _numbers("priors", prior.variances, factor.n_levels, rank, rank)
    for factor, groups in zip(factors, latent.groups if latent else (), strict=bool(latent)):
        _numbers("groups", groups.table, len(groups.table), factor.width + len(groups.columns))
        _numbers("groups", groups.masses, len(groups.table), factor.n_levels)
    if estimate.grid is not None:
        lead = factors[outline.layout.lead]
        _numbers("nodes", estimate.grid.root, lead.width, lead.width)
        _positions("nodes", estimate.grid.sizes, _MOST_NODES, lead.n_levels, lead.width)


def _check_rows(outline: Outline, saved: WithRows, n: int) -> None:
    rows, layout = saved.rows, outline.layout
    n_slots = sum(factor.width for factor in layout.factors)
    _require(rows.n_columns == len(outline.exog_names), "columns")
    _require(rows.tilt is None and rows.grid is None and n > 0, "rows")
    for column in (rows.y, rows.offset, rows.frequencies, rows.trials, saved.exact_endog):
        _numbers("rows", column, n)
    _permutation("rows", rows.destination, n)
    _require(rows.n_dense >= 0, "columns")
    _numbers("columns", rows.x, n * rows.n_dense + WIDTH)
    _numbers("slopes", rows.multipliers, n_slots, n)
    _require(rows.multipliers is not None or n_slots == len(layout.factors), "slopes")
    n_runs = layout.factors[layout.lead].n_levels if layout.factors else len(rows.starts) - 1
    _positions("levels", rows.starts, n + 1, n_runs + 1)
    steps = np.diff(rows.starts.astype(np.int64))
    _require(rows.starts[0] == 0 and rows.starts[-1] == n and (steps > 0).all(), "levels")
    _positions("levels", rows.index, layout.rest_size, n_slots - layout.lead_width, n)
    for own, (_, places) in zip(rows.index, layout.rest_positions(), strict=True):
        _require(np.isin(own, places).all(), "levels")
    if (coded := rows.indicators) is not None:
        _numbers("columns", coded.mixing, max(len(coded.mixing), rows.n_dense), rows.n_columns)
        _positions("categories", coded.hot, len(coded.mixing), len(coded.hot), n)
    _numbers("side formulas", rows.side, 0 if rows.side is None else len(rows.side), n)
    _require(len(saved.predictors) == len(outline.sides), "side formulas")
    kept = np.ones(n, bool) if saved.kept is None else saved.kept
    _require(kept.dtype == bool and kept.shape == (len(saved.input_index),), "row labels")
    _require(len(saved.index) == kept.sum() == n, "row labels")
