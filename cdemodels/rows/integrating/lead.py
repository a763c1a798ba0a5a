"""The lead's levels, integrated: how many nodes they need, and the rows' terms that result."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels.families.base import ParameterTerms, RowTerms
from cdemodels.rows.integrating import node_kernels
from cdemodels.rows.integrating.nodes import Batch, Integrand, Nodes
from cdemodels.rows.integrating.rules import Rule, fewest_nodes, finer
from cdemodels.rows.protocol import Centres, Grid, LeadPosterior, Point
from cdemodels.rows.sorted_rows import Run, SortedRows

# A lead level with fewer rows than the first figure gets more nodes, because another factor's level
# can move its posterior far. So does every level of data with fewer rows than the second.
_STEADY_ROWS, _CHEAP_ROWS = 10, 50_000
# The share of a level's curvatures that is taken to be left when their signs differ.
_UNCANCELLED = 0.25
# Large data choose the nodes from a sample of about this many rows, or one level in so many if that
# is more. Each chunk gives at least this many levels.
_SAMPLED_ROWS, _LONGEST_SAMPLING_STEP, _FEW_LEVELS = 100_000, 6, 24


def fitting_grid(rows: SortedRows, at: Point, root: Array, tol: Array) -> Grid:
    integrand = Integrand(rows, root, *at)
    centres = Centres.empty(*integrand.guesses.shape)
    sizes = large_zeros(integrand.guesses.shape, int)
    n_levels = rows.layout.factors[rows.layout.lead].total_levels
    step = min(1 + rows.total_rows // _SAMPLED_ROWS, _LONGEST_SAMPLING_STEP)

    def work(row_block: Run) -> list[Array]:
        errors = np.zeros(1)
        for chunk in rows.chunks(row_block):
            # The levels are in the order of a hash, so the first ones are a random sample.
            count = chunk.last - chunk.first
            sample = rows.run(
                chunk.first, chunk.first + min(count, max(count // step, _FEW_LEVELS))
            )
            batch = Batch(integrand, sample)
            batch.find_centres(centres)
            # The error comes from the levels, and the cost from the rows.
            share = (len(batch.guesses) / n_levels + len(batch.y) / rows.total_rows) / 2
            found, error = _enough_nodes(integrand, sample, centres, share * tol)
            sizes[chunk.first : chunk.last] = found
            errors += error * count / len(batch.guesses)
        return [errors]

    return Grid(root, sizes, float(rows.add_up("quadrature error", work)[0][0]), {})


def _enough_nodes(
    integrand: Integrand, chunk: Run, centres: Centres, tol: Array
) -> tuple[tuple[int, ...], float]:
    """Refine the worst axis until more nodes change little. Also returns the integrals' change."""

    @cache
    def results(sizes: tuple[int, ...]) -> tuple[Array, Array]:
        each = (Nodes(batch, centres, rule) for batch, rule in integrand.cut(chunk, sizes))
        integrals, squares = zip(*((own.log_integrals, own.squares) for own in each), strict=True)
        return np.concatenate(integrals), np.sum(squares, axis=0)

    def change(sizes: tuple[int, ...], more: tuple[int, ...]) -> Array:
        integrals, squares = map(np.subtract, results(more), results(sizes))
        return np.append(np.abs(integrals).sum(), np.abs(squares) / 2)

    rows = integrand.rows
    smallest = np.diff(rows.starts[chunk.first : chunk.last + 1]).min()
    is_moved = bool(rows.layout.rest) and (smallest < _STEADY_ROWS or rows.total_rows < _CHEAP_ROWS)
    sizes, error = fewest_nodes(len(integrand.root), is_moved), 0.0
    while options := list(filter(None, (finer(sizes, axis) for axis in range(len(sizes))))):
        changes = np.array([change(sizes, option) for option in options])
        error = float(changes[:, 0].sum())
        if not (changes.sum(axis=0) > tol).any():
            break
        sizes = options[int((changes / tol).max(axis=1).argmax())]
    return sizes, error


class Averaged:
    """A batch's rows as gaussian ones that give each level its true posterior mean and variance.

    The lead's moments go into `posterior`.
    """

    def __init__(self, batch: Batch, rule: Rule, posterior: LeadPosterior) -> None:
        batch.find_centres(posterior.centres)
        self.batch, self.nodes = batch, Nodes(batch, posterior.centres, rule)
        nodes, (n_rows, width) = self.nodes, batch.loads.shape
        by_level = posterior.means, posterior.covariances, posterior.shares
        self.means, _, self.shares = own = tuple(part[batch.levels] for part in by_level)
        by_row = np.empty(n_rows), np.empty(n_rows), np.empty((n_rows, width**2))
        self.score, self.curvature, self.mean_shifts = by_row
        at_nodes = (nodes.score, nodes.curvature), nodes.points, nodes.masses
        node_kernels.average(
            batch.shape, batch.starts, batch.loads, batch.counts, *at_nodes, own, by_row
        )

    def weighted_terms(self, with_values: bool) -> RowTerms:
        """A level's first row carries its log integral, and what the prior will take off that."""
        batch, objective = self.batch, np.zeros(len(self.score))
        squares = np.einsum("la,la->l", self.means, self.means)
        objective[batch.starts[:-1]] = self.nodes.log_integrals + squares / 2
        parameters = self.parameter_terms() if with_values else None
        return RowTerms(
            objective, self.score * batch.counts, self.curvature * batch.counts, parameters
        )

    def parameter_terms(self) -> ParameterTerms:
        """Those of the family's values, and then of the columns for the `mean_shifts`."""
        nodes, d = self.nodes, len(self.batch.values)
        size, cross = d + self.mean_shifts.shape[1], self.mean_shifts
        score, information = np.zeros(size), np.empty((size, size))
        if d:
            score[:d] = nodes.evaluated.parameter_score(nodes.weights(nodes.row_masses))
            # Scaled as the curvature is, so that moving eta and all thresholds together stays free.
            masses = self.batch.by_row(nodes.masses * self.shares[:, None])
            _, information[:d, :d], at_nodes = nodes.evaluated.parameter_terms(
                nodes.weights(masses)
            )
            means = masses[:, None] @ at_nodes.reshape(*masses.shape, d)
            cross = np.hstack([means[:, 0], cross])
        information[d:] = np.dot(self._shift_columns().T, cross)
        information[:d, d:] = information[d:, :d].T
        return ParameterTerms(score, information, cross)

    def _shift_columns(self) -> Array:
        """The `mean_shifts` over w, weighted. If w can be zero, a whole level's totals are used."""
        batch, counts = self.batch, self.batch.counts
        if self.nodes.family.is_concave:
            return self.mean_shifts * (counts / (self.curvature + TINY))[:, None]
        by_row = np.column_stack([self.curvature, np.abs(self.curvature), self.mean_shifts])
        totals = np.add.reduceat(by_row * counts[:, None], batch.starts[:-1])
        curvatures = np.maximum(totals[:, :1], _UNCANCELLED * totals[:, 1:2]) + TINY
        return batch.by_row(totals[:, 2:] / curvatures) * counts[:, None]

    def value_scores(self) -> Array:
        """Each row's mean score for the family's values."""
        scores = self.nodes.evaluated.value_scores()
        masses = self.nodes.row_masses
        return (masses[:, None] @ scores.reshape(*masses.shape, -1))[:, 0]


def averaged_batches(
    rows: SortedRows, at: Point, posterior: LeadPosterior
) -> Callable[[Run], Iterator[Averaged]]:
    """A function that gives a row block's batches, and fills in their part of `posterior`."""
    integrand, sizes = Integrand(rows, posterior.grid.root, *at), posterior.grid.sizes
    return lambda row_block: (
        Averaged(*own, posterior) for own in integrand.batches(row_block, sizes)
    )
