"""The uncertainty of a linear predictor, from the coefficients and from the effects.

The two are not independent. Had the intercept been higher, the predicted effects would have been
lower, so a seen level's prediction is much surer than the intercept is. With u the effects
and b the parameters, the variance of a row's predictor is ``g' cov(b) g + z' cov(u | b) z``,
where ``g = x + z' du/db``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import symmetric
from cdemodels._runtime.panels import panel_zeros
from cdemodels._runtime.threads import spans
from cdemodels.errors import ConvergenceWarning, warn
from cdemodels.estimation.solve.choice import make_solver
from cdemodels.estimation.solve.cholesky import Dense
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.direct import DirectSolver
from cdemodels.estimation.solve.newton import coefficient_columns
from cdemodels.estimation.solve.start import State
from cdemodels.estimation.solve.system import Solver
from cdemodels.rows.layout import Layout
from cdemodels.rows.levels import ByEffect, ByLevel
from cdemodels.rows.problem import Problem

# Past this many effects, a prediction takes each level's variance given the other factors' effects.
_MOST_EFFECTS_TO_INVERT = 3000
# A saved fit keeps their whole covariance up to a megabyte, and beyond that only its longest axes.
_MOST_SHARED_ENTRIES, _SHARED_AXES_KEPT = 2**17, 8
# The solve is this accurate because g may be a small difference of large numbers.
_PREDICTION_ACCURACY = 1e-18
# There is a warning if rounding error may be this share of a variance.
_SPOILT_SHARE = 0.01

# One factor's level in each row, and z: what multiplies that level's effects. Both are internal.
Entries = tuple[Array, Array]
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class EffectsPosterior:
    """The effects given the coupled coefficients b. It holds no rows.

    Attributes
    ----------
    slopes
        (effects, coefficients): du/db.
    stacks, shared
        cov(u | b) is these blocks for each factor's levels, plus ``shared @ shared.T``.
    is_abridged
        Whether most of the covariances between levels have been dropped.
    """

    slopes: ByEffect
    stacks: list[ByLevel]
    shared: ByEffect
    is_abridged: bool = False

    def abridged(self, layout: Layout) -> "EffectsPosterior":
        """One that is small enough to save. Each level keeps its own covariance exactly."""
        if np.count_nonzero(self.shared) <= _MOST_SHARED_ENTRIES:
            return self
        axes = np.linalg.eigh(self.shared.T @ self.shared)[1]
        rest, kept = np.split(self.shared @ axes, [-_SHARED_AXES_KEPT], axis=1)
        own = (np.einsum("laj,lbj->lab", f.of(rest), f.of(rest)) for f in layout.factors)
        return EffectsPosterior(self.slopes, list(map(np.add, self.stacks, own)), kept, True)

    def of_rows(self, layout: Layout, entries: Sequence[Entries]) -> tuple[Array, Array]:
        """Each row's ``z' du/db`` and ``z' cov(u | b) z``."""

        def times_z(matrix: Array, rows: slice) -> Array:
            pairs = zip(layout.factors, entries, strict=True)
            parts = (
                np.einsum("na,naj->nj", z[rows], f.of(matrix)[at[rows]]) for f, (at, z) in pairs
            )
            return reduce(np.add, parts)

        if self.is_abridged:
            warn(
                "These intervals are approximate: saved without its rows, a fit of this size keeps "
                "little of how its levels' effects covary. Save it with rows=True for exact ones."
            )
        variance = by_level(entries, self.stacks)
        for rows in spans(len(variance), _ROWS_AT_ONCE):
            variance[rows] += np.square(times_z(self.shared, rows)).sum(axis=1)
        return times_z(self.slopes, slice(None)), variance


def pooled_posterior(problem: Problem, state: State) -> EffectsPosterior:
    """From Henderson's mixed-model equations."""
    layout, n = problem.rows.layout, problem.n_coupled(state.coefficients)
    sums = problem.rows.sums(problem.family, state.coefficients, state.effects)
    system = make_solver(problem.rows, sums, CovarianceSpace(layout).roots(state.covariances))
    rhs, scales = coefficient_columns(system, 0)
    solution = system.solve(rhs, _PREDICTION_ACCURACY * scales)
    if not solution.converged:
        message = "The intervals are approximate: their linear system did not converge."
        warn(message, ConvergenceWarning)
    stacks, shared = system.level_inverses, np.empty((layout.size, 0))
    if layout.rest_size and layout.total_size <= _MOST_EFFECTS_TO_INVERT:
        stacks = [stack * (k == layout.lead) for k, stack in enumerate(stacks)]
        dense = DirectSolver(Dense(layout), problem.rows, sums, system.roots)
        inverse = dense.cholesky.inverse.reshape(layout.rest_size, -1)
        shared = _following_the_rest(system) @ np.linalg.cholesky(symmetric(inverse))

    # The system's unknowns are the effects scaled to unit variance.
    def unscaled(matrix: Array) -> Array:
        out = np.empty(matrix.shape)
        for factor, root in zip(layout.factors, system.roots, strict=True):
            np.einsum("ab,lbj->laj", root, factor.of(matrix), out=factor.of(out))
        return out

    stacks = list(map(blocks.congruence, system.roots, stacks))
    return EffectsPosterior(-unscaled(solution.vectors[:, :n]), stacks, unscaled(shared))


def _following_the_rest(system: Solver) -> Array:
    """(effects, the rest's effects): how each follows a change in one of those."""
    layout, n_lead = system.layout, system.layout.lead_size
    follows = panel_zeros(layout.size, layout.rest_size)
    lead, rest = follows[:n_lead], follows[n_lead:]
    np.fill_diagonal(rest, 1.0)
    system.eliminate(rest, couplings=lead, product=False)
    adjustments = -system.lead_inverse @ system.transposed[layout.lead]
    blocks.multiply_panels(adjustments, lead, blocks.NOTHING, lead)
    return follows[:, : layout.rest_size]


def posterior_from_errors(
    problem: Problem, state: State, errors: Sequence[Array]
) -> EffectsPosterior:
    """For independent levels that do not follow b, and whose effects have these standard errors.

    The errors are by internal level but for the caller's effects, those of `Factor.basis`.
    A level's own rows say how its effects are correlated.
    """
    rows, stacks = problem.rows, []
    sums = rows.sums(problem.family, state.coefficients, state.effects, by_coefficient=False)
    for k, (factor, prior) in enumerate(zip(rows.layout.factors, state.covariances, strict=True)):
        curvature = problem.concave(sums.curvature[k])
        posterior = np.linalg.inv(np.eye(factor.width) + prior @ curvature) @ prior
        own = blocks.congruence(factor.basis, posterior)
        deviations = np.sqrt(np.einsum("laa->la", own).clip(0))
        ratios = errors[k] / np.where(deviations > 0, deviations, np.inf)
        rescaled = own * ratios[:, :, None] * ratios[:, None]
        stacks.append(blocks.congruence(np.linalg.inv(factor.basis), rescaled))
    size, n = rows.layout.size, problem.n_coupled(state.coefficients)
    return EffectsPosterior(np.zeros((size, n)), stacks, np.empty((size, 0)))


def by_level(entries: Sequence[Entries], stacks: Sequence[Array]) -> Array:
    """``z' cov(u) z``, if all the levels are independent with these covariances."""
    pairs = zip(entries, stacks, strict=True)
    return np.sum([np.einsum("ni,nij,nj->n", z, stack[at], z) for (at, z), stack in pairs], axis=0)


def quadratic_form(gradient: Array, covariance: Array) -> Array:
    """Return the variance of each row's linear combination of the parameters."""
    variance = ((gradient @ covariance) * gradient).sum(axis=1)
    rounding = np.finfo(float).eps * (np.abs(gradient) @ np.sqrt(np.diag(covariance))) ** 2
    if (rounding > _SPOILT_SHARE * variance).any():
        warn(
            "These intervals are spoilt by rounding, as a covariate lies very far from zero "
            "for its spread. Centre it, for example with center(x) in the formula."
        )
    return np.maximum(variance, 0.0)
