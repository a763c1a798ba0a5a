"""A batch of the lead's levels, and its rows' terms at each level's own nodes."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.sharing.scratch import put_away
from cdemodels.families.base import Evaluated, Family
from cdemodels.rows.integrating import node_kernels
from cdemodels.rows.integrating.rules import Rule, grid_rule
from cdemodels.rows.protocol import Centres
from cdemodels.rows.sorted_rows import Run, SortedRows

# Rows x nodes at a time: enough that threads seldom wait for Python, and few enough for the cache.
_BATCH_ENTRIES = 262_144
# The nodes are centred once every squared step is below this, in SDs. Only rough starts need
# more than a few steps.
_CENTRED, _MOST_STEPS = 1e-6, 60


def scratch(n_rows: int, n_nodes: int) -> Array:
    """Batches all differ in size, so their arrays are rounded up, to be recycled."""
    size = n_rows * n_nodes
    return work_array(1, 1 << size.bit_length())[0, :size].reshape(n_rows, n_nodes)


class Integrand:
    """The rows' likelihood as a function of the lead's whitened effects, with all else held."""

    def __init__(
        self, rows: SortedRows, root: Array, family: Family, coefficients: Array, effects: Array
    ) -> None:
        lead = rows.layout.factors[rows.layout.lead]
        self.rows, self.root, self.family = rows, root, family
        self.values = coefficients[rows.n_columns :]
        self.guesses = put_away(np.dot(lead.of(effects), np.linalg.pinv(root).T))
        others = effects.copy()
        others[lead.span] = 0.0
        self.predict = rows.predictor(coefficients, put_away(others))

    def cut(self, run: Run, sizes: tuple[int, ...]) -> Iterator[tuple["Batch", Rule]]:
        """The batches of levels that all have these nodes along each axis."""
        rule = grid_rule(sizes)
        for part in self.rows.chunks(run, 1 + _BATCH_ENTRIES // len(rule.log_weights)):
            yield Batch(self, part), rule

    def batches(self, row_block: Run, sizes: Array) -> Iterator[tuple["Batch", Rule]]:
        changes = np.flatnonzero(
            np.diff(sizes[row_block.first : row_block.last], axis=0).any(axis=1)
        )
        for first, last in pairwise(
            [row_block.first, *(row_block.first + 1 + changes).tolist(), row_block.last]
        ):
            yield from self.cut(self.rows.run(first, last), tuple(sizes[first].tolist()))


class Batch:
    """A run of levels, in the arrays that `node_kernels` describes."""

    def __init__(self, integrand: Integrand, run: Run) -> None:
        rows, self.run, self.levels = integrand.rows, run, slice(run.first, run.last)
        self.family_for = partial(rows.family_for, integrand.family, run.rows)
        self.values = integrand.values
        self.guesses, self.shape = integrand.guesses[self.levels], rows.shape(len(integrand.root))
        self.starts = rows.starts[run.first : run.last + 1] - run.rows.start
        self.y, self.counts = rows.y[run.rows], rows.weights_of(run)
        self.fixed = integrand.predict(run)
        self.loads = np.empty((len(self.y), len(integrand.root)))
        self.loads[:] = np.dot(rows.multipliers_of(rows.layout.lead, run.rows).T, integrand.root)

    def by_row(self, by_level: Array) -> Array:
        return np.repeat(by_level, np.diff(self.starts), axis=0)

    def find_centres(self, centres: Centres) -> None:
        """Fill in this batch's part, by Newton's method for all its levels at once."""
        own, trials, eta = centres.of(self.levels), self.guesses.copy(), np.empty(len(self.y))
        own.peaks[:], family = -np.inf, self.family_for()
        for _ in range(_MOST_STEPS):
            node_kernels.eta_at(self.shape, self.starts, self.loads, self.fixed, trials, eta)
            terms = family.terms(self.y, eta, self.values, None)[:3]
            given = self.shape, self.starts, self.loads, self.counts, terms, tuple(own), trials
            if node_kernels.step_to_modes(*given) < _CENTRED:
                return


class Nodes:
    """M, s and w for each row and node, and the posterior that they give.

    Attributes
    ----------
    points, masses
        As in `node_kernels`.
    totals
        Each level's sum over its nodes, before the `masses` were normalised.
    """

    def __init__(self, batch: Batch, centres: Centres, rule: Rule) -> None:
        self.batch, self.centres, self.rule = batch, centres.of(batch.levels), rule
        (n_levels, width), size = self.centres.modes.shape, len(rule.log_weights)
        self.y, self.eta = scratch(len(batch.y), size), scratch(len(batch.y), size)
        self.points, self.masses = scratch(n_levels * width, size), scratch(n_levels, size)
        self.totals, self.family = np.empty(n_levels), batch.family_for(size)
        node_kernels.repeat_by_node(batch.y, NOTHING, self.y)
        placing = tuple(self.centres), rule.nodes, self.points, self.eta
        node_kernels.place(batch.shape, batch.starts, batch.loads, batch.fixed, *placing)
        self.evaluated = self.at(self.eta)
        self.objective, self.score, self.curvature = self.terms(self.evaluated)
        heights = self.objective, self.points, self.centres.peaks, rule.log_weights[None]
        node_kernels.weigh(
            batch.shape, batch.starts, batch.counts, *heights, self.masses, self.totals
        )

    @property
    def log_integrals(self) -> Array:
        """Each level's log-likelihood with its effects integrated out."""
        volumes = np.einsum("laa->al", self.centres.scales).prod(axis=0)
        return self.centres.peaks + np.log(self.totals * volumes)

    @property
    def squares(self) -> Array:
        """For each axis, the sum over the levels of E b**2."""
        points = self.points.reshape(len(self.masses), len(self.batch.shape), -1)
        return np.einsum("lak,lak,lk->a", points, points, self.masses)

    @cached_property
    def row_masses(self) -> Array:
        return self.batch.by_row(self.masses)

    def at(self, eta: Array) -> Evaluated:
        """The family at every row and node."""
        return self.family.evaluated_at(self.y.ravel(), eta.ravel(), self.batch.values)

    def terms(self, at: Evaluated) -> list[Array]:
        return [term.reshape(self.y.shape) for term in at.terms()[:3]]

    def weights(self, masses: Array) -> Array:
        """Masses for every row and node, as the weights that the family's sums take."""
        return (masses * self.batch.counts[:, None]).ravel()

    def row_means(self, values: Array, masses: Array) -> Array:
        means = np.empty(len(self.y))
        node_kernels.row_means(self.batch.starts, masses, values.reshape(self.y.shape), means)
        return means
