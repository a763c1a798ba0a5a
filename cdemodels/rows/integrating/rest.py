"""The likelihood as one of the rest's levels moves along an axis, with the lead integrated out.

A *cell* is the rows that share a lead level and one of the rest's. Moving its eta reweights that
lead level's nodes, which gives the change in the level's integral. One pass adds these changes up
at each node of the axis, and a second takes the derivative of any weighted sum of them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels.families.base import Evaluated
from cdemodels.rows import kernels
from cdemodels.rows.elimination import row_variances
from cdemodels.rows.integrating import node_kernels
from cdemodels.rows.integrating.nodes import Integrand, Nodes, scratch
from cdemodels.rows.protocol import IntegralSlopes, Nodes1D, Point, RestCovariance, Sums
from cdemodels.rows.sorted_rows import Run, SortedRows


class _Move(NamedTuple):
    """All cells at one of an axis's nodes; see `node_kernels.reweigh`."""

    evaluated: Evaluated
    score: Array
    follow: Array
    masses: Array
    ratios: Array


class _Cells:
    """A batch's cells along one axis.

    Where a whole step would take the lead's posterior off nodes that cannot follow it, a cell takes
    a shorter one. The parabola through that and its opposite then goes `stretch` times as far.
    """

    def __init__(
        self, rows: SortedRows, nodes: Nodes, axis: Nodes1D, weights: Array, last_seen: Array
    ) -> None:
        batch, span, n_rows = nodes.batch, nodes.batch.run.rows, len(nodes.y)
        self.nodes, self.codes = nodes, rows.codes(axis.factor, span)
        directions = axis.directions.take(self.codes, axis=0)
        reach = np.einsum("ar,ra->r", rows.multipliers_of(axis.factor, span), directions)
        self.axis, self.follow = axis, np.zeros(nodes.centres.modes.shape)
        self.owners, drifts = np.empty(n_rows, np.intp), np.empty(n_rows)
        lead = batch.loads, nodes.centres.scales, nodes.rule.covered
        given = batch.shape, batch.starts, span.start, self.codes, weights[span], *lead, last_seen
        node_kernels.find_cells(*given, (reach, self.owners, self.follow, drifts))
        self.steps, self.stretch = axis.nodes[:, None] * reach, None
        if drifts.max() * axis.nodes.max() > 1:
            self.stretch = np.maximum(np.abs(axis.nodes[:, None]) * drifts, 1.0)
            self.steps /= self.stretch

    def extrapolated(self, values: Array) -> Array:
        """From (nodes, rows) at the steps taken to the whole steps. It is its own transpose."""
        if self.stretch is None:
            return values
        even, odd = (values + values[::-1]) / 2, (values - values[::-1]) / 2
        return self.stretch * (odd + self.stretch * even)

    def moves(self) -> Iterator[_Move]:
        nodes, batch = self.nodes, self.nodes.batch
        eta, masses = scratch(*nodes.eta.shape), scratch(*nodes.eta.shape)
        for node, step in zip(self.axis.nodes, self.steps, strict=True):
            node_kernels.repeat_by_node(step, nodes.eta, eta)
            objective, score, _ = nodes.terms(evaluated := nodes.at(eta))
            move = _Move(evaluated, score, node * self.follow, masses, np.empty(len(eta)))
            given = batch.counts, (nodes.objective, objective), (nodes.points, nodes.masses)
            node_kernels.reweigh(batch.shape, batch.starts, self.owners, *given, move[2:])
            yield move


class _Walk:
    """What the two passes share."""

    def __init__(self, rows: SortedRows, at: Point, sums: Sums, axes: Sequence[Nodes1D]) -> None:
        assert sums.lead is not None
        self.rows, self.axes, self.posterior, self.weights = rows, axes, sums.lead, sums.weights
        self.integrand = Integrand(rows, sums.lead.grid.root, *at)

    def over(self, row_block: Run) -> Iterator[tuple[Nodes, Iterator[_Cells]]]:
        seen = [np.full(len(axis.directions), -1) for axis in self.axes]
        for batch, rule in self.integrand.batches(row_block, self.posterior.grid.sizes):
            nodes = Nodes(batch, self.posterior.centres, rule)
            yield nodes, self._cells(nodes, seen)

    def _cells(self, nodes: Nodes, seen: list[Array]) -> Iterator[_Cells]:
        for axis, last_seen in zip(self.axes, seen, strict=True):
            yield _Cells(self.rows, nodes, axis, self.weights, last_seen)


def log_integrands(
    rows: SortedRows, at: Point, sums: Sums, axes: Sequence[Nodes1D]
) -> Sequence[Array]:
    walk = _Walk(rows, at, sums, axes)

    def work(row_block: Run) -> list[Array]:
        heights = [np.zeros((len(axis.nodes), len(axis.directions))) for axis in axes]
        for _, along in walk.over(row_block):
            for cells, own in zip(along, heights, strict=True):
                changes = cells.extrapolated(np.log([move.ratios for move in cells.moves()]))
                for change, out in zip(changes, own, strict=True):
                    node_kernels.add_by_level(cells.codes, change, out)
        return heights

    return rows.add_up("log integrands", work)


def integral_slopes(
    rows: SortedRows,
    at: Point,
    sums: Sums,
    axes: Sequence[Nodes1D],
    masses: Sequence[Array],
    covariances: Array,
    rest_covariance: RestCovariance,
) -> IntegralSlopes:
    walk, layout = _Walk(rows, at, sums, axes), rows.layout
    coupling_covariances = large_zeros(covariances.shape)
    lead_sums = large_zeros((layout.lead_size, 2 + layout.lead_width))

    def work(row_block: Run) -> list[Array]:
        gradient, squares = np.zeros(len(at[1])), np.zeros(covariances.shape[1:])
        rest_sums = np.zeros((layout.rest_size, 2 + len(rows.index)))
        add_variances = row_variances(rows, sums.weights, covariances, rest_covariance)
        for nodes, along in walk.over(row_block):
            run, derivative = nodes.batch.run, _Derivative(nodes)
            for cells, own in zip(along, masses, strict=True):
                derivative.add_cells(cells, own)
            structure, h = rows.structure(run), np.zeros(len(nodes.y))
            add_variances(run, coupling_covariances, h, False)
            shares = nodes.batch.by_row(walk.posterior.shares[nodes.batch.levels])
            derivative.add_curvatures(-h * shares / 2)
            slopes, by_value, own_squares = derivative.finish()
            gradient += np.concatenate([rows.column_totals(slopes, run.rows), by_value])
            squares += own_squares
            kernels.level_sums(structure, slopes, slopes, slopes, lead_sums, rest_sums, np.empty(0))
        return [gradient, rest_sums, squares]

    gradient, rest_sums, squares = rows.add_up("integral slopes", work)
    return IntegralSlopes(gradient, rest_sums[:, 1], squares, coupling_covariances)


class _Derivative:
    """That of sums over a batch's posteriors, by each row's eta and by the family's values.

    Whatever moves a level's posterior enters as `extra` masses, which add up to zero.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.batch, self.extra = nodes, nodes.batch, np.zeros(nodes.masses.shape)
        self.slopes, self.by_value = np.zeros(len(nodes.y)), np.zeros(len(nodes.batch.values))
        self.squares = np.zeros(nodes.centres.scales.shape[1:])
        # What the rows' scores for the values lose in weight where they were before the moves.
        self.left = np.zeros(nodes.y.shape if len(self.by_value) else 0)

    def add_cells(self, cells: _Cells, masses: Array) -> None:
        """Of each cell's log ratio at each of an axis's nodes, times its level's mass there."""
        nodes, importances = self.nodes, cells.extrapolated(masses.take(cells.codes, axis=1))
        for importance, move in zip(importances, cells.moves(), strict=True):
            given = (nodes.score, move.score), (nodes.points, nodes.masses), move[2:]
            out = self.slopes, self.extra, self.squares
            node_kernels.add_cell_slopes(
                self.batch.shape, self.batch.starts, cells.owners, importance, *given, out
            )
            if len(self.by_value):
                weights = (move.masses * (importance / move.ratios)[:, None])[cells.owners]
                self.by_value += move.evaluated.parameter_score(nodes.weights(weights))
                self.left += weights

    def add_curvatures(self, importance: Array) -> None:
        """Of each row's mean curvature, times its importance."""
        nodes, batch, totals = self.nodes, self.batch, np.empty(self.extra.shape)
        weights = importance * batch.counts
        node_kernels.level_totals(batch.starts, weights, nodes.curvature, totals)
        totals -= np.einsum("lk,lk->l", totals, nodes.masses)[:, None]
        self.extra += totals * nodes.masses
        # Only the family's values need the weights by node.
        by_node = nodes.row_masses * weights[:, None] if len(self.by_value) else nodes.y
        by_eta, by_value = nodes.evaluated.curvature_slopes(by_node.ravel())
        self.slopes += importance * nodes.row_means(by_eta, nodes.masses)
        self.by_value += by_value

    def finish(self) -> tuple[Array, Array, Array]:
        """The slopes by eta, those by the values, and the gain in the lead's sum of E bb'."""
        nodes, batch = self.nodes, self.batch
        slopes = (self.slopes + nodes.row_means(nodes.score, self.extra)) * batch.counts
        if len(self.by_value):
            weights = batch.by_row(self.extra) - self.left
            self.by_value += nodes.evaluated.parameter_score(nodes.weights(weights))
        by_level = nodes.points.reshape(len(self.extra), batch.loads.shape[1], -1)
        points = by_level.transpose(1, 0, 2).reshape(batch.loads.shape[1], -1)
        return slopes, self.by_value, self.squares + np.dot(points * self.extra.ravel(), points.T)
