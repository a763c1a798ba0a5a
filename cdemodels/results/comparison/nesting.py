"""Whether one model is a special case of another, judged from their columns and factors."""

import numpy as np

from cdemodels._types import Array
from cdemodels.results import side_values
from cdemodels.results.prediction.targets import multiplier_matrix
from cdemodels.results.records import Fit, PreparedRows

_SPAN_TOLERANCE = 1e-7


class Structure:
    """A fit's linear predictor, with its rows in an order that other fits share.

    Attributes
    ----------
    family
        Equal for fits with the same distribution and link.
    fixed
        The fixed columns, with a constant where thresholds stand in for the intercept.
    blocks
        The level codes and the multipliers of each set of correlated effects.
    groups
        Of a mixture, by factor: its size, and its levels' membership columns in its labels' order.
    sides
        For "zi" and "dispersion", the columns and the fitted values, which include any offset.
    """

    def __init__(self, fit: Fit, prepared: PreparedRows, order: Array | slice) -> None:
        family, fixed, offset = fit.family, prepared.exog, prepared.offset
        if family.has_thresholds:
            fixed = np.column_stack([np.ones(len(fixed)), fixed])
        has_fixed_thresholds = family.kind == "ordinal" and not family.has_thresholds
        constants = list(family.describe(fit.family_values).values()) * has_fixed_thresholds
        self.family, self.fixed = (type(family), family.link, constants), fixed[order]
        self.offset = np.zeros(len(fixed)) if offset is None else offset[order]
        self.blocks = [
            (term.codes[order], multiplier_matrix(term)[order][:, list(block)])
            for term in prepared.terms
            for block in term.blocks
        ]
        self.groups = {}
        for k, own in enumerate(fit.estimate.latent.groups if fit.estimate.latent else ()):
            rank = fit.outline.layout.factors[k].rank
            columns = np.broadcast_to(own.columns.T, (len(rank), len(own.columns)))[rank]
            self.groups[list(fit.outline.levels)[k]] = own.points.shape, columns
        self.sides = _sides(fit, prepared, order)

    def contains(self, small: "Structure") -> bool:
        """Whether some value of this model's parameters gives each distribution of `small`."""
        same_offset = np.allclose(small.offset, self.offset, rtol=1e-12, atol=0)
        extra = [] if same_offset else [small.offset - self.offset]
        return (
            self.family == small.family
            and self._has_groups(small.groups)
            and all(self._has_block(*block) for block in small.blocks)
            and _spans(self.fixed, np.column_stack([small.fixed, *extra]))
            and self._has_sides(small)
        )

    def _has_sides(self, small: "Structure") -> bool:
        if "zi" in self.sides and "zi" not in small.sides:
            # No zero inflation is the limit of a constant one. Slopes would then have no meaning.
            columns = self.sides["zi"][0]
            if columns.shape[1] != 1 or np.ptp(columns) > 0:
                return False
        return all(
            name in self.sides and _spans_values(*self.sides[name], *own)
            for name, own in small.sides.items()
        )

    def _has_groups(self, groups: dict[str, tuple[tuple[int, ...], Array]]) -> bool:
        """Fewer groups are a special case too, but not one for which a test holds."""
        return self.groups.keys() == groups.keys() and all(
            shape == groups[name][0]
            and len(columns) == len(groups[name][1])
            and _spans(columns, groups[name][1])
            for name, (shape, columns) in self.groups.items()
        )

    def _has_block(self, codes: Array, multipliers: Array) -> bool:
        return any(
            _same_partition(codes, own_codes) and _spans(own_multipliers, multipliers)
            for own_codes, own_multipliers in self.blocks
        )


def _sides(
    fit: Fit, prepared: PreparedRows, order: Array | slice
) -> dict[str, tuple[Array, Array]]:
    own, n_rows = side_values.fitted(fit, prepared), len(prepared.index)
    names = [part.name for part in fit.outline.sides]
    if not names and fit.family.dispersion_name:
        names = ["dispersion"]
    return {
        name: (
            np.broadcast_to(design, (n_rows, design.shape[-1]))[order],
            np.broadcast_to(values, n_rows)[order],
        )
        for name, values, design in zip(names, own.values, own.designs, strict=False)
    }


def _spans_values(columns: Array, values: Array, small_columns: Array, small_values: Array) -> bool:
    """The two differ by a combination of the columns only if their offsets do."""
    gap = small_values - values
    basis = np.linalg.qr(columns)[0]
    is_left = np.abs(gap - basis @ (basis.T @ gap)).max() > _SPAN_TOLERANCE
    return not is_left and _spans(columns, small_columns)


def row_order(rows: PreparedRows, reference: PreparedRows) -> Array | slice | None:
    """Return the indexer that puts a model's rows in the reference's order, if one is known."""
    orders: list[Array | slice] = []
    if rows.index.is_unique and not rows.index.equals(reference.index):
        positions = rows.index.get_indexer(reference.index)
        if (positions >= 0).all():
            orders.append(positions)
    for order in (*orders, slice(None)):
        if np.array_equal(rows.endog[order], reference.endog):
            return order
    return None


def _same_partition(first: Array, second: Array) -> bool:
    if first.max() != second.max():
        return False
    translation = np.zeros(first.max() + 1, dtype=second.dtype)
    translation[first] = second
    return bool((translation[first] == second).all())


def _spans(basis: Array, columns: Array) -> bool:
    """Whether every column is a linear combination of the basis."""
    constant = np.ones((len(basis), 1))
    # Centring keeps a column such as 1e8 + x from passing for a constant.
    if (np.ptp(basis, axis=0) == 0).any() or _fits_exactly(basis, constant, 1e-11):
        basis, columns = _centred(basis), _centred(columns)
    return _fits_exactly(basis, columns, _SPAN_TOLERANCE)


def _centred(matrix: Array) -> Array:
    """Centre the columns, and drop those that are constant but for rounding."""
    varying = matrix[:, np.ptp(matrix, axis=0) > 1e-14 * np.abs(matrix).max(axis=0)]
    return varying - varying.mean(axis=0)


def _fits_exactly(basis: Array, columns: Array, tolerance: float) -> bool:
    residuals = columns
    if basis.size and columns.size:
        basis = basis / np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        residuals = columns - basis @ np.linalg.lstsq(basis, columns, rcond=None)[0]
    limits = tolerance * np.linalg.norm(columns, axis=0)
    return bool((np.linalg.norm(residuals, axis=0) <= limits).all())
