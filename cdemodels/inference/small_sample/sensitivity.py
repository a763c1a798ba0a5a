"""How well the variances are known, and how the locations' covariance depends on them.

All of it comes from solves with the effects' system, so no matrix of rows by rows is formed.
docs/derivation.md has the formulas, in these symbols.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import inverse_root, symmetric
from cdemodels._runtime.panels import WIDTH, panel_zeros
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.threads import spans
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.newton import coefficient_columns, mode_at
from cdemodels.estimation.solve.start import State
from cdemodels.estimation.solve.system import Solution
from cdemodels.rows.problem import Problem

# Levels x colours behind a trace, whose relative noise is at most about one over the root of that:
# the least, which is exact up to 64 levels, and the most, which is taken where it is cheap.
_LEVELS_BY_COLOURS = 4096, 65_536
# Colours x rows that are cheap beside a fit, and the entries of the probes solved at one time.
_CHEAP_TRACES, _PROBE_ENTRIES = 6e5, 2**20
# The squared residual of a probe's solve, relative. Its errors average out over the levels.
_TRACE_ACCURACY = 1e-6


class Sensitivity:
    """The rows' covariance V, varied along *directions* in which it is linear.

    The first direction scales all of V. Each of the others changes one entry of a factor's
    covariance, from LL' to L(I + E)L'. With `is_rough`, the traces are good to some percent.

    Attributes
    ----------
    root
        A root of the locations' covariance. Other matrices take the locations in these units.
    giving_way
        C: how the whitened effects give way to each location.
    alive
        For each factor, which of its principal axes have any variance.
    changes
        For each factor, E of every direction but the first.
    """

    def __init__(
        self, problem: Problem, state: State, seed: int, is_restricted: bool, is_rough: bool = False
    ) -> None:
        self.rows, self.layout = problem.rows, problem.rows.layout
        self.seed, self.is_restricted, self.is_rough = seed, is_restricted, is_rough
        space, n = CovarianceSpace(self.layout), problem.n_locations(state.coefficients)
        sums = self.rows.sums(problem.family, state.coefficients, state.effects)
        roots, self.nonzero = [], []
        for k, covariance in enumerate(state.covariances):
            # An axis of no variance gets a trace of one, so that E can still act on it.
            values, axes = space.axes(k, covariance)
            floor = tuning.VARIANCE_FLOOR * len(values) / np.trace(sums.mean_curvature[k])
            self.nonzero.append(values > max(floor, tuning.ROUNDING * values.max()))
            roots.append(axes * np.sqrt(np.maximum(values, floor)))
        whitened = self.layout.transform(list(map(np.linalg.inv, roots)), state.effects)
        mode = mode_at(problem, state.coefficients, whitened, roots, sums=sums)
        self.system, self.whitened = mode.system, whitened + mode.block_step

        self.reliability = [
            (1 - np.diag(factor.mean(inverses))).clip(tuning.LEAST_RELIABILITY)
            for factor, inverses in zip(
                self.layout.factors, self.system.block_inverses, strict=True
            )
        ]
        # In these units each level has an information of about one, however small its variance.
        pairs = zip(space.units, self.reliability, strict=True)
        self.changes = [
            units / np.sqrt(np.outer(reliability, reliability)) for units, reliability in pairs
        ]
        # A solve must be accurate on the scale of the axis about which the rows say least.
        accuracy = tuning.ROUGH_SOLVE_ACCURACY if is_rough else _TRACE_ACCURACY
        self.accuracy = accuracy * np.concatenate(self.reliability).min()

        rhs, scales = coefficient_columns(self.system, 0)
        solution = self.system.solve(rhs, len(scales), self.accuracy * scales)
        self.root = inverse_root(sums.information[:n, :n] - solution.forms[:n, :n])
        self.adjustments = solution.vectors[:, :n] @ self.root

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the locations' covariance along each direction."""
        slopes = 0.0
        for factor, changes in zip(self.layout.factors, self.changes, strict=True):
            own = factor.of(self.adjustments)
            products = factor.total(np.tensordot(own, own, (0, 0)))
            slopes = slopes + np.einsum("iab,apbq->ipq", changes, products)
        return np.concatenate([np.eye(len(self.root))[None], slopes])

    def expected_information(self) -> Array:
        """Fisher's information about the directions."""
        edf_matrices, products = self._traces
        return self._bordered(edf_matrices, products) / 2

    def observed_information(self) -> tuple[Array, Array]:
        """Minus the Hessian, and which directions it covers: those that keep each rank."""
        effects = [(factor, factor.of(self.whitened)) for factor in self.layout.factors]
        squares, size = [factor.total(own.T @ own) for factor, own in effects], len(self.changes[0])
        changed = np.hstack([self._changed(self.whitened[:, None], e) for e in np.eye(size)])
        information = self._bordered(squares, self._form(changed)) - self.expected_information()
        is_free = np.ones(1 + size, dtype=bool)
        for k, (changes, nonzero) in enumerate(zip(self.changes, self.nonzero, strict=True)):
            is_free[1:] &= ~changes[:, ~nonzero][:, :, ~nonzero].any(axis=(1, 2))
            # Turning an axis towards a dead one is a curved path, on which the gradient bears.
            turns, slope = changes * np.outer(~nonzero, nonzero), squares[k] - self._traces[0][k]
            information[1:, 1:] -= np.einsum("iac,ab,jbc->ij", turns, slope, turns)
        return information, is_free

    def inflation(self, direction: Array) -> Array:
        """What an error of this size in the variances adds to the locations' covariance."""
        return self._form(self._changed(self.adjustments, direction[1:]))

    def _bordered(self, totals: list[Array], inner: Array) -> Array:
        """Put the first direction's row and column around the others' block."""
        edge = sum(np.tensordot(e, total) for e, total in zip(self.changes, totals, strict=True))
        corner = self.rows.nobs - len(self.root) * self.is_restricted
        return np.block([[corner, edge], [np.reshape(edge, (-1, 1)), inner]])

    def _changed(self, vectors: Array, amounts: Array) -> Array:
        """E times a level matrix, for this mix of directions."""
        out = np.empty_like(vectors, order="C")
        for factor, changes in zip(self.layout.factors, self.changes, strict=True):
            factor.of(out)[:] = np.tensordot(amounts, changes, 1) @ factor.of(vectors)
        return out

    def _solve(self, vectors: Array, limits: Array) -> Solution:
        rhs = panel_zeros(*vectors.shape)
        rhs[:, : len(limits)] = vectors
        return self.system.solve(rhs, len(limits), limits)

    def _form(self, vectors: Array) -> Array:
        """v'Mv, with the locations taken out."""
        shared, squares = (self.layout.dot(own, vectors) for own in (self.adjustments, vectors))
        limits = self.accuracy * np.diag(squares).clip(tuning.ROUNDING)
        return squares - self._solve(vectors, limits).forms - shared.T @ shared

    @cached_property
    def _traces(self) -> tuple[list[Array], Array]:
        """Each factor's sum of M's diagonal blocks, and tr(M E M E) for each two directions."""
        factors, order, size = self.layout.factors, self.layout.order, len(self.changes[0])
        edf_matrices, products = (
            [np.zeros((f.width, f.width)) for f in factors],
            np.zeros((size, size)),
        )
        rng = np.random.default_rng([self.seed, 5])
        for position, k in enumerate(order):
            factor, n_colours = factors[k], self._n_colours(k)
            signs = rng.choice([-1.0, 1.0], factor.total_levels)[factor.held]
            batch = max(WIDTH, _PROBE_ENTRIES // self.layout.total_size) // factor.width
            for colours in spans(n_colours, max(batch, 1)):
                dealt = np.r_[factor.held][:, None] % n_colours == np.r_[colours]
                probes = signs[:, None] * dealt
                solved = self._probed(k, probes)
                edf_matrices[k] += factor.total(np.einsum("labc,lc->ab", factor.of(solved), probes))
                # Two factors' entries come from the smaller one's probes, which are more exact.
                for other in order[position:]:
                    own = factors[other].of(solved)
                    squares = factors[other].total(np.tensordot(own, own, ([0, 3], [0, 3])))
                    half = np.tensordot(self.changes[other], squares, ([1, 2], [0, 2]))
                    block = np.tensordot(half, self.changes[k], ([1, 2], [1, 2]))
                    products += block if other == k else block + block.T
        return list(map(symmetric, edf_matrices)), symmetric(products)

    def _probed(self, k: int, probes: Array) -> Array:
        """M times the probes, set in the place of each of factor k's effects in turn."""
        factor, n_colours = self.layout.factors[k], probes.shape[1]
        placed = np.zeros((self.layout.size, factor.width, n_colours))
        for a in range(factor.width):
            factor.of(placed)[:, a, a] = probes
        vectors = placed.reshape(self.layout.size, -1)
        lengths = factor.total(np.square(probes).sum(axis=0))
        limits = self.accuracy * np.outer(self.reliability[k], lengths).ravel()
        solved = vectors - self._solve(vectors, limits).vectors
        if self.is_restricted:
            shared = factor.total(self.adjustments[factor.span].T @ vectors[factor.span])
            solved -= self.adjustments @ shared
        return solved.reshape(placed.shape)

    def _n_colours(self, k: int) -> int:
        """With a colour for each level the traces are exact."""
        n_levels, (least, most) = self.layout.factors[k].total_levels, _LEVELS_BY_COLOURS
        cheap = min(most / n_levels, _CHEAP_TRACES / self.rows.total_rows)
        wanted = 0 if self.is_rough else max(least / n_levels, cheap)
        return min(n_levels, WIDTH * max(round(wanted / WIDTH), 1))
