"""The traces in Fisher's information about the variances. See `Sensitivity` for the symbols."""

from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import clip_eigenvalues, inverse_root, square_root, symmetric
from cdemodels._runtime.panels import WIDTH, panel_zeros
from cdemodels._runtime.threads import spans
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.choice import make_solver
from cdemodels.estimation.solve.newton import coefficient_columns
from cdemodels.estimation.solve.probes import Probes
from cdemodels.estimation.solve.system import Solution, Solver

# The relative noise in a trace is at most about one over the root of levels x sets. That product is
# at least the first figure, which is exact up to 64 levels, and up to the second where it is cheap.
_LEVELS_BY_SETS = 4096, 65_536
# Sets x rows that are cheap beside a fit, and the entries of the probes that are solved at one
# time.
_CHEAP_TRACES, _PROBE_ENTRIES = 6e5, 2**20
# The step of a finite difference. It balances truncation and rounding, which are both below 1e-5.
_DIFFERENCE_STEP = 3e-5


def solve_columns(system: Solver, vectors: Array, limits: Array) -> Solution:
    rhs = panel_zeros(*vectors.shape)
    rhs[:, : len(limits)] = vectors
    return system.solve(rhs, limits)


@dataclass(frozen=True)
class Traces:
    """Its methods give each factor's sum of M's diagonal blocks, and tr(M E M E) for each two E.

    `restriction` is C under REML, and otherwise has no columns.
    """

    system: Solver
    changes: list[Array]
    restriction: Array
    accuracy: float
    reliability: list[Array]

    def rough(self) -> tuple[list[Array], Array]:
        """Good to some percent, and the same for every seed."""
        return self._by_probes([min(f.total_levels, WIDTH) for f in self.system.layout.factors], 0)

    def precise(self, seed: int) -> tuple[list[Array], Array]:
        """Exact with the direct solver, or with few levels."""
        levels = [factor.total_levels for factor in self.system.layout.factors]
        n_sets = list(map(self._n_sets, levels))
        if self.system.is_exact and n_sets != levels:
            return self._by_differences()
        return self._by_probes(n_sets, seed)

    def _n_sets(self, n_levels: int) -> int:
        least, most = _LEVELS_BY_SETS
        cheap = min(most / n_levels, _CHEAP_TRACES / self.system.rows.total_rows)
        return min(n_levels, WIDTH * max(round(max(least / n_levels, cheap) / WIDTH), 1))

    def _by_differences(self) -> tuple[list[Array], Array]:
        """The derivative of M along a direction E is -M E M, so its diagonal blocks are enough.

        A variance may be next to zero, so E is split into two parts that both raise it.
        """
        here = self._diagonal_sums([0 * own[0] for own in self.changes])
        products = np.zeros((len(self.changes[0]),) * 2)
        for row, *direction in zip(products, *self.changes, strict=True):
            for sign in (1, -1):
                part = [_DIFFERENCE_STEP * clip_eigenvalues(sign * own) for own in direction]
                if sum(map(np.trace, part)) < tuning.NEGLIGIBLE * _DIFFERENCE_STEP:
                    continue
                near, far = (self._diagonal_sums([n * own for own in part]) for n in (1, 2))
                for changes, at_0, at_1, at_2 in zip(self.changes, here, near, far, strict=True):
                    slope = (4 * at_1 - 3 * at_0 - at_2) / (2 * _DIFFERENCE_STEP)
                    row -= sign * np.tensordot(changes, slope)
        return here, symmetric(products)

    def _diagonal_sums(self, change: list[Array]) -> list[Array]:
        """Those of M once each covariance is L(I + E)L', in the units of the original L."""
        old, n = self.system, self.restriction.shape[1]
        stretches = [square_root(np.eye(len(own)) + own) for own in change]
        system = make_solver(old.rows, old.sums, list(map(np.matmul, old.roots, stretches)))
        no_probes = Probes(old.layout, {}, 0)
        solution, inverse = system.solve_and_invert(*coefficient_columns(system, 0), no_probes, 0.0)
        root = inverse_root(old.sums.information[:n, :n] - solution.forms[:n, :n])
        restriction = solution.vectors[:, :n] @ root
        sums = system.edf_matrices(inverse, system.leverages(inverse))
        for total, factor in zip(sums, old.layout.factors, strict=True):
            own = factor.of(restriction)
            total -= factor.sum(np.einsum("lap,lbp->lab", own, own))
        shrinks = map(np.linalg.inv, stretches)
        return [shrink @ total @ shrink for shrink, total in zip(shrinks, sums, strict=True)]

    def _by_probes(self, n_sets: list[int], seed: int) -> tuple[list[Array], Array]:
        """Hutchinson's estimator, with each factor's levels dealt into so many sets."""
        layout, rng = self.system.layout, np.random.default_rng([seed, 5])
        sums = [np.zeros((factor.width, factor.width)) for factor in layout.factors]
        products = np.zeros((len(self.changes[0]),) * 2)
        for position, k in enumerate(layout.order):
            factor = layout.factors[k]
            signs = rng.choice([-1.0, 1.0], factor.total_levels)[factor.held]
            batch = max(WIDTH, _PROBE_ENTRIES // layout.total_size) // factor.width
            for sets in spans(n_sets[k], max(batch, 1)):
                probes = signs[:, None] * (np.r_[factor.held][:, None] % n_sets[k] == np.r_[sets])
                solved = self._times_m(k, probes)
                sums[k] += factor.sum(np.einsum("labc,lc->lab", factor.of(solved), probes))
                # Two factors' entries come from the smaller one's probes, which are more exact.
                for j in layout.order[position:]:
                    # With the sets among the levels, one product sums over both.
                    own = np.moveaxis(layout.factors[j].of(solved), 3, 1)
                    own = own.reshape(-1, *own.shape[2:])
                    squares = layout.factors[j].products(own, own)
                    half = np.tensordot(self.changes[j], squares, ([1, 2], [0, 2]))
                    block = np.tensordot(half, self.changes[k], ([1, 2], [1, 2]))
                    products += block if j == k else block + block.T
        return list(map(symmetric, sums)), symmetric(products)

    def _times_m(self, k: int, probes: Array) -> Array:
        """M times the probes, set in the place of each of factor k's effects in turn."""
        layout, factor = self.system.layout, self.system.layout.factors[k]
        placed = np.zeros((layout.size, factor.width, probes.shape[1]))
        for a in range(factor.width):
            factor.of(placed)[:, a, a] = probes
        vectors = placed.reshape(layout.size, -1)
        limits = self.accuracy * np.outer(self.reliability[k], factor.sum(probes**2)).ravel()
        solved = vectors - solve_columns(self.system, vectors, limits).vectors
        if self.restriction.size:
            shared = factor.products(self.restriction[factor.span], vectors[factor.span])
            solved -= self.restriction @ shared
        return solved.reshape(placed.shape)
