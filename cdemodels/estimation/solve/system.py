"""What a solver offers for the system of all the effects, A = I + L'Z'WZL, where u = L b.

The lead factor's part of A is block diagonal, so it is eliminated exactly, which both solvers do
here. They differ in how they treat S, the Schur complement that is left for the other effects.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.blocks import NOTHING, multiply_panels
from cdemodels._runtime.matrices import symmetric
from cdemodels._runtime.panels import panel_empty, panel_zeros
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.probes import Probes
from cdemodels.rows.protocol import Leverages, Passes, RestCovariance, Sums


class Solution(NamedTuple):
    """A^-1 times the right-hand sides.

    Attributes
    ----------
    vectors
        A^-1 rhs.
    forms
        rhs' A^-1 rhs, with an error of second order in the residuals.
    rest, residual
        For the rest's effects alone: the right-hand sides' columns, then those of any probes.
    converged
        Whether every residual is within its limit.
    """

    vectors: Array
    forms: Array
    rest: Array
    residual: Array
    converged: bool


class SelectedInverse(Protocol):
    """The parts of S^-1 that posterior variances need, either exact or estimated."""

    def blocks(self, k: int) -> Array:
        """Factor k's diagonal blocks."""

    def block_total(self, k: int) -> Array:
        """Their sum."""

    def for_rows(self, off_diagonal: Collection[int] = ()) -> RestCovariance:
        """For a pass. The factors in `off_diagonal` have their `block_inverses` subtracted."""


class Solver(ABC):
    """A at one set of row weights, and one root L of each factor's covariance.

    `level_weights` multiplies each level's prior term, for the bootstrap. A solver that
    `is_exact` ignores limits on residuals, probes and starts.
    """

    is_exact: ClassVar[bool]

    def __init__(
        self, rows: Passes, sums: Sums, roots: Sequence[Array], level_weights: Array | None = None
    ) -> None:
        self.rows, self.layout, self.sums, self.roots = rows, rows.layout, sums, roots
        self._level_weights = level_weights
        self.stacked = [np.ascontiguousarray(root[None]) for root in roots]
        self.transposed = [np.ascontiguousarray(root.T[None]) for root in roots]
        lead = self.layout.lead
        self.lead_inverse, self._own_logdet = self._invert(lead, sums.curvature[lead])
        self.lead_covariance = blocks.congruence(roots[lead], self.lead_inverse)

    @property
    @abstractmethod
    def logdet(self) -> float:
        """logdet(A) if the solver is exact, and otherwise a cheap upper bound."""

    @property
    @abstractmethod
    def block_inverses(self) -> list[Array]:
        """For each factor, the inverses of its diagonal blocks once the lead is eliminated."""

    @abstractmethod
    def solve_and_invert(
        self,
        rhs: Array,
        limits: Array,
        probes: Probes,
        accuracy: float,
        start: Array | None = None,
    ) -> tuple[Solution, SelectedInverse]:
        """As `solve`, along with S^-1 to this relative `accuracy`.

        `start` is the `rest` of an earlier solution.
        """

    @abstractmethod
    def _solve_rest(
        self, rhs: Array, given: Array, limits: Array, **options: Any
    ) -> tuple[Array, Array, bool]:
        """Solve with S, once the `given` lead effects are subtracted. See `Solution`."""

    def with_sums(self, sums: Sums) -> "Solver":
        """At another point with the same row weights, where what was factorised still holds."""
        other = copy.copy(self)
        other.sums = sums
        return other

    def _floor(self, k: int) -> float | Array:
        """The least precision that each of factor k's levels is given."""
        if self._level_weights is None:
            return tuning.LEAST_PRECISION
        return tuning.LEAST_PRECISION * self.layout.factors[k].of(self._level_weights)[:, 0]

    def _invert(self, k: int, curvature: Array) -> tuple[Array, float]:
        factor = self.layout.factors[k]
        prior = np.eye(factor.width)
        if self._level_weights is not None:
            prior = prior * factor.of(self._level_weights)[:, :, None]
        return blocks.invert(prior + blocks.congruence(self.roots[k].T, curvature), self._floor(k))

    @cached_property
    def lead_logdet(self) -> float:
        return float(workers.total("log-determinant of the lead", self._own_logdet))

    @cached_property
    def level_inverses(self) -> list[Array]:
        """For each factor, the inverses of its diagonal blocks of A."""
        return [
            self.lead_inverse if k == self.layout.lead else self._invert(k, curvature)[0]
            for k, curvature in enumerate(self.sums.curvature)
        ]

    def mean_reliability(self, k: int) -> Array:
        """The share of each of factor k's prior variances that a mean level's own rows remove."""
        remaining = self.layout.factors[k].mean(self.level_inverses[k])
        return (1 - np.diag(remaining)).clip(tuning.LEAST_RELIABILITY)

    def multiply_rest(
        self, stacks: Sequence[Array], vectors: Array, addend: Array = NOTHING
    ) -> Array:
        out = panel_empty(*vectors.shape)
        for k in self.layout.rest:
            span = self.layout.rest_span(k)
            multiply_panels(stacks[k], vectors[span], addend[span], out[span])
        return out

    def eliminate(self, vectors: Array, **how: Any) -> Array:
        """`Passes.eliminate` for whitened vectors over the rest."""
        effects = self.multiply_rest(self.stacked, vectors)
        return self.rows.eliminate(self.sums.weights, self.lead_covariance, effects, **how)

    def multiply(self, vectors: Array, given: Array = NOTHING) -> Array:
        """S times vectors over the rest, plus the coupling term of any `given` lead effects."""
        product = self.eliminate(vectors, given=given)
        if self._level_weights is not None:
            vectors = vectors * self._level_weights[self.layout.lead_size :, None]
        return self.multiply_rest(self.transposed, product, vectors)

    def _reduced(self, rhs: Array, given: Array, n_columns: int) -> Array:
        """The right-hand sides of the system in S, with room for this many columns."""
        reduced, n = panel_zeros(len(rhs), n_columns), rhs.shape[1]
        reduced[:, :n] = rhs - self.multiply(panel_zeros(*rhs.shape), given)[:, :n]
        return reduced

    def solve(self, rhs: Array, limits: Array, **options: Any) -> Solution:
        """Solve for a level matrix that has a column for each limit, and zeros after those.

        A limit bounds a column's squared residual, and so, as A >= I, its quadratic form's error.
        """
        n_lead, n_rest, n = self.layout.lead_size, self.layout.rest_size, len(limits)
        lead_root, vectors = self.roots[self.layout.lead], panel_empty(*rhs.shape)
        # The lead's rows hold in turn its effects if the rest were zero, the coupling terms from
        # the rest, and its solution.
        lead = vectors[:n_lead]
        alone = blocks.left_product(lead_root, self.lead_inverse)
        multiply_panels(alone, rhs[:n_lead], NOTHING, lead)
        if n_rest:
            rest, residual, converged = self._solve_rest(rhs[n_lead:, :n], lead, limits, **options)
            vectors[n_lead:, :n], vectors[n_lead:, n:] = rest[:, :n], 0.0
            self.eliminate(vectors[n_lead:], couplings=lead, product=False)
            forms = rhs[n_lead:, :n].T @ rest[:, :n] + rest[:, :n].T @ residual[:, :n]
        else:
            rest, residual, converged, forms = NOTHING, NOTHING, True, np.zeros((n, n))
            lead[:] = 0.0
        against = -self.transposed[self.layout.lead]

        def substitute(levels: slice, rows: slice) -> Array:
            multiply_panels(against, lead[rows], rhs[rows], lead[rows])
            multiply_panels(self.lead_inverse[levels], lead[rows], NOTHING, lead[rows])
            return np.dot(rhs[rows].T, lead[rows])[:n, :n]

        of_lead = sum(blocks.over_levels(substitute, lead, len(lead_root)))
        forms += workers.total("quadratic forms of the lead", of_lead)
        return Solution(vectors[:, :n], symmetric(forms), rest, residual, converged)

    def leverages(self, inverse: SelectedInverse, **wanted: Any) -> Leverages:
        """The pass that finds each row's posterior variance."""
        given = self.sums.weights, self.lead_covariance, inverse.for_rows()
        return self.rows.leverages(*given, **wanted)

    def lead_variances(self, coupling_covariances: Array) -> Array:
        """The lead's diagonal blocks of A^-1."""
        couplings = blocks.congruence(self.roots[self.layout.lead].T, coupling_covariances)
        return self.lead_inverse + blocks.sandwich(self.lead_inverse, couplings)

    def edf_matrices(self, inverse: SelectedInverse, leverages: Leverages) -> list[Array]:
        """For each factor, the sum over its levels of I less their block of A^-1.

        Their traces add up to the effective degrees of freedom of the effects.
        """
        matrices = []
        for k, factor in enumerate(self.layout.factors):
            if k == self.layout.lead:
                total = factor.sum(self.lead_variances(leverages.coupling_covariances))
            else:
                total = inverse.block_total(k)
            matrices.append(factor.total_levels * np.eye(factor.width) - symmetric(total))
        return matrices
