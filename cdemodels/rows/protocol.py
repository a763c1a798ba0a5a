"""All that the estimators may ask of the rows.

Every pass takes parameters and returns sums, by level and by coefficient. Given the other factors
the lead's levels are independent, so workers can share them out. A worker then gets the sums of its
own levels of the lead, and the sums over all rows for the other factors and the coefficients.
Row-sized arrays come back only as handles for later passes.
s is dM/deta and w is -d2M/deta2, both weighted; docs/derivation.md has the other symbols.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING, invert, over_levels
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels.families.base import Family, RowTerms
from cdemodels.rows.layout import Layout
from cdemodels.rows.levels import ByLevel

# Stands for an array with an entry for each row. Only the rows that made it can read it.
Handle = Any
# A family, the coefficients and the effects.
Point = tuple[Family, Array, Array]
# This share of the mean curvature is added to a level's, in case its multipliers are collinear.
_RIDGE = 1e-12


class Grid(NamedTuple):
    """How the lead's effects are integrated out.

    Attributes
    ----------
    root
        L, a root of their covariance.
    sizes
        (levels, width): the nodes along each axis.
    error
        About how far the sum of the levels' log integrals is off.
    rest_sizes
        For each of the rest's factors, the nodes of a `Nodes1D`, with its centre.
    """

    root: Array
    sizes: ByLevel
    error: float
    rest_sizes: dict[int, int]


class Centres(NamedTuple):
    """For each lead level: its whitened mode, a root of its covariance there, and its height."""

    modes: Array
    scales: Array
    peaks: Array

    @classmethod
    def empty(cls, n_levels: int, width: int) -> Centres:
        return cls(*(large_zeros((n_levels, width, width)[:rank]) for rank in (2, 3, 1)))

    def of(self, levels: slice) -> Centres:
        return Centres(self.modes[levels], self.scales[levels], self.peaks[levels])


class LeadPosterior(NamedTuple):
    """What quadrature says of each lead level's whitened effects, given the rest's.

    Attributes
    ----------
    shares
        The share of its rows' mean curvature that they keep as w.
    """

    grid: Grid
    centres: Centres
    means: Array
    covariances: Array
    shares: Array

    @classmethod
    def empty(cls, grid: Grid) -> LeadPosterior:
        shape = grid.sizes.shape
        return cls(grid, Centres.empty(*shape), *Centres.empty(*shape))


class Nodes1D(NamedTuple):
    """Each of a factor's levels has its effects moved by `nodes` times its row of `directions`.

    The nodes are symmetric about zero, and leave it out.
    """

    factor: int
    directions: Array
    nodes: Array


class IntegralSlopes(NamedTuple):
    """A derivative by the coefficients and the rest's effects, and what the lead's variance needs.

    Attributes
    ----------
    lead_squares
        What is added to the sum of the lead's posterior E bb'.
    coupling_covariances
        As in `Leverages`.
    """

    by_coefficient: Array
    by_effect: Array
    lead_squares: Array
    coupling_covariances: Array


@dataclass
class Sums:
    """The objective and its derivatives at one point.

    Attributes
    ----------
    objective
        The sum of M.
    gradient, information
        Its first and negative second derivatives by the coefficients, given the effects.
    level_objective, curvature
        For each factor, each level's sum of M and its block of Z'WZ.
    score
        Z's, flat.
    cross
        Z'WX, then the like for the family's values: a level matrix, one column a coefficient.
    weights
        w itself.
    lead
        Only from `integrated` rows.
    """

    layout: Layout
    objective: float
    gradient: Array
    information: Array
    level_objective: list[Array]
    curvature: list[Array]
    score: Array
    cross: Array
    weights: Handle
    lead: LeadPosterior | None = None

    def release(self) -> None:
        """Free the large arrays now, whoever still holds this record."""
        self.cross = self.weights = NOTHING

    @cached_property
    def mean_curvature(self) -> list[Array]:
        return [f.mean(stack) for f, stack in zip(self.layout.factors, self.curvature, strict=True)]

    def explained(self, k: int) -> Array:
        """The part of `information` that factor k's effects would take away if they were free."""
        factor = self.layout.factors[k]
        cross = factor.of(self.cross)[:, :, : len(self.gradient)]
        ridge = _RIDGE * np.trace(self.mean_curvature[k]) * np.eye(factor.width)
        inverses = invert(self.curvature[k] + ridge)[0]

        def part(levels: slice, _: slice) -> Array:
            fitted = np.einsum("lab,lbp->lap", inverses[levels], cross[levels])
            return np.tensordot(cross[levels], fitted, ([0, 1], [0, 1]))

        parts = over_levels(part, self.cross[factor.span], factor.width)
        return factor.sum(np.stack(parts))


class Components(NamedTuple):
    """Each level's effects as a mixture of points or of normals. Levels are on the last axis.

    Attributes
    ----------
    masses
        (components, levels). Where one is zero, so are its sums.
    means
        (components, width, levels), or with one column that all the levels share.
    covariances
        (components, width, width, levels), or None for points.
    """

    masses: Array
    means: Array
    covariances: Array | None = None


class PointSums(NamedTuple):
    """Each level's expected sums under each of its `Components`, which come first. Levels are last.

    Attributes
    ----------
    height, gradient
        The sum of M, and its derivatives by the coefficients. Only their differences between a
        level's points are used.
    score, curvature, cross
        As in `Sums`, with an axis for the effects after that of the points.
    """

    height: Array
    gradient: Array
    score: Array
    curvature: Array
    cross: Array


class MixtureSums(NamedTuple):
    """As `Sums`, but averaged over the points that the levels may have."""

    objective: float
    gradient: Array
    information: Array
    by_factor: list[PointSums]
    weights: Handle


class Pattern(NamedTuple):
    """The stored entries of a symmetric matrix over the rest's effects.

    `starts` and `columns` give the upper triangle in compressed sparse row form. Without them, the
    matrix is dense and is stored whole, row by row.
    """

    size: int
    starts: Array = np.zeros(0, np.intp)
    columns: Array = np.zeros(0, np.int32)

    @property
    def n_entries(self) -> int:
        return len(self.columns) if len(self.starts) else self.size**2

    def locate(self, i: Array, j: Array) -> Array:
        """The positions of these entries."""
        if not len(self.starts):
            return i * self.size + j
        keys = np.repeat(np.arange(self.size) * self.size, np.diff(self.starts)) + self.columns
        return keys.searchsorted(np.minimum(i, j) * self.size + np.maximum(i, j))


class SelectedEntries(NamedTuple):
    """Those of S^-1, with the `root` that whitens a row's multipliers."""

    pattern: Pattern
    root: Array
    values: Array


# The posterior covariance of the rest's effects. An array holds it as L R', where the panels
# alternate between those of L and those of R.
RestCovariance = SelectedEntries | Array


class Leverages(NamedTuple):
    """What follows from each row's posterior variance h.

    Attributes
    ----------
    coupling_covariances
        For each lead level, the posterior covariance of its coupling term, Z_lead'W Z_rest u.
    by_coefficient, by_effect
        The slopes of -logdet(A) / 2 through w.
    width
        The root mean square of h, weighted by w.
    variances
        h itself, if it was kept for `tilted`.
    """

    coupling_covariances: Array
    by_coefficient: Array
    by_effect: Array
    width: float = 0.0
    variances: Handle = None


class WholeRows(NamedTuple):
    """All the rows, in their sorted order, for a model so small that it needs no passes.

    Attributes
    ----------
    lead_codes, rest_positions
        Each row's level of the lead factor, and the position of each of its effects in the rest.
    multipliers
        (a row's effects, rows), with the lead's first.
    weights
        Frequencies times trials.
    side
        For `Family.on_rows`.
    """

    lead_codes: Array
    rest_positions: Array
    multipliers: Array
    x: Array
    y: Array
    offset: Array
    weights: Array
    side: Array | None


class Passes(Protocol):
    """Rows, wherever they are held.

    Attributes
    ----------
    n_columns, has_intercept
        The orthonormal fixed columns, and whether the first is all ones.
    total_rows, nobs, total_weight
        The rows; the sum of their frequencies; and that of frequencies times trials.
    cache
        A place for what a solver works out from the factors' codes alone.
    """

    layout: Layout
    n_columns: int
    has_intercept: bool
    total_rows: int
    nobs: float
    total_weight: float
    cache: dict[Any, Any]

    @property
    def multiplier_products(self) -> Array:
        """The weighted mean products of all the multipliers, the lead's first."""

    def largest_multiplier(self, k: int) -> float:
        """The most that a unit of one of factor k's effects moves any row's eta."""

    def start(self, family: Family) -> Array:
        """The coefficients that come nearest to the family's constant starting eta."""

    def sums(
        self,
        family: Family,
        coefficients: Array,
        effects: Array | None,
        *,
        by_level: bool = True,
        by_coefficient: bool = True,
    ) -> Sums:
        """One pass at these parameters. Only with both kinds of sums is `cross` computed."""

    def log_constant(self, family: Family) -> float:
        """What the sum of M lacks of the full log-likelihood."""

    def eliminate(
        self,
        weights: Handle,
        covariances: Array,
        vectors: Array,
        *,
        given: Array = NOTHING,
        couplings: Array = NOTHING,
        product: bool = True,
    ) -> Array:
        """Multiply by the rest's Z'WZ, less what the lead takes; see `kernels.eliminate`."""

    def eliminated_blocks(self, weights: Handle, covariances: Array) -> dict[int, Array]:
        """For each of the rest's factors, what eliminating the lead takes from its blocks."""

    def n_linked_pairs(self) -> float:
        """The pairs of the rest's effects that meet in a lead level, counted for each level."""

    def linked_pairs(self, share: float) -> Any:
        """Those of this share of the lead's levels, as a symmetric sparse matrix."""

    def parents(self, inner: int, outer: int) -> Array | None:
        """For two of the rest's factors, the outer level of each inner one, if they are nested."""

    def schur_complement(
        self, weights: Handle, covariances: Array, pattern: Pattern, root: Array
    ) -> Array:
        """The entries of what `eliminate` multiplies by, with each pair of effects added once.

        `root` whitens a row's multipliers.
        """

    def leverages(
        self,
        weights: Handle,
        covariances: Array,
        rest_covariance: RestCovariance,
        at: Point | None = None,
        keep: bool = False,
    ) -> Leverages:
        """The slopes are zero, unless `at` is given."""

    def tilted(self, variances: Handle) -> Passes:
        """The same rows, whose terms are averaged over these variances of eta."""

    def fitting_grid(self, at: Point, root: Array, tol: Array) -> Grid:
        """One that keeps these errors within `tol`, if that can be.

        They are those of the sum of the log integrals, and of its slope by each log variance.
        """

    def integrated(self, grid: Grid) -> Passes:
        """The same rows, whose `sums` integrate the lead out. Its given effects are only a start.

        Their s and w are those of gaussian rows that give its levels the same posterior means and
        variances. The coefficients gain one for each pair of its effects, which stands for the
        way in which a larger variance acts like a change in eta.
        """

    def log_integrands(self, at: Point, sums: Sums, axes: Sequence[Nodes1D]) -> Sequence[Array]:
        """Of `integrated` rows, (nodes, levels): the gain in log-likelihood if one level moves."""

    def integral_slopes(
        self,
        at: Point,
        sums: Sums,
        axes: Sequence[Nodes1D],
        masses: Sequence[Array],
        covariances: Array,
        rest_covariance: RestCovariance,
    ) -> IntegralSlopes:
        """Those of the sum of `masses` times `log_integrands`, less half that of h w.

        h is held, and is the part of a row's posterior variance that comes from `rest_covariance`.
        """

    def mixture_sums(
        self, family: Family, coefficients: Array, effects: Sequence[Components], n_nodes: int
    ) -> MixtureSums:
        """One pass with the levels independent.

        Where components are normal, a row is averaged over `n_nodes` Gauss-Hermite nodes in eta.
        """

    def whole_rows(self) -> WholeRows | None:
        """None if the rows are shared between workers."""

    def with_factors(self, kept: Sequence[int]) -> Passes:
        """The same rows with only these factors."""


class _Unit(Family):
    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        ones = np.ones(len(y))
        return RowTerms(ones, ones, ones)


def unit_sums(rows: Passes) -> Sums:
    """Plain weighted sums and cross-products: those with s and w set to the rows' weights."""
    return rows.sums(_Unit(), np.zeros(rows.n_columns), None)
