"""The uncertainty of a linear predictor, from the coefficients and from the effects.

The two are not independent. Had the intercept been higher, the pooled effects would have been
lower, so a seen level's prediction is much surer than the intercept is. With u the effects
and b the parameters, the variance of a row's predictor is ``g' cov(b) g + z' cov(u | b) z``,
where ``g = x + z' du/db``.
"""

from collections.abc import Sequence

import numpy as np

from cdemodels._runtime import blocks
from cdemodels._runtime.panels import panel_zeros
from cdemodels._types import Array
from cdemodels.errors import ConvergenceWarning, warn
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.newton import coefficient_columns
from cdemodels.estimation.solve.start import State
from cdemodels.estimation.solve.system import EffectsSystem
from cdemodels.rows.problem import Problem

# One factor's level in each row, and z: what multiplies that level's effects. Both are internal.
Entries = tuple[Array, Array]


def pooled_uncertainty(
    problem: Problem, state: State, entries: Sequence[Entries]
) -> tuple[Array, Array]:
    """Each row's ``z' du/db`` and ``z' cov(u | b) z``, from the mixed-model equations."""
    layout, n = problem.rows.layout, problem.n_coupled(state.coefficients)
    sums = problem.rows.sums(problem.family, state.coefficients, state.effects)
    system = EffectsSystem(problem.rows, sums, CovarianceSpace(layout).roots(state.covariances))
    rhs, scales = coefficient_columns(system, 0)
    solution = system.solve(rhs, len(scales), tuning.PREDICTION_ACCURACY * scales)
    if not solution.converged:
        message = "The intervals are approximate: their linear system did not converge."
        warn(message, ConvergenceWarning)

    # The system's unknowns are the effects scaled to unit variance.
    scaled = [(levels, z @ root) for (levels, z), root in zip(entries, system.roots, strict=True)]
    flat = np.arange(layout.size)
    positions = np.hstack([layout.factors[k].of(flat)[at] for k, (at, _) in enumerate(entries)])
    z = np.hstack([z for _, z in scaled])
    slopes = -sum(z[:, [i]] * solution.vectors[at, :n] for i, at in enumerate(positions.T))
    if layout.size > tuning.MOST_EFFECTS_TO_INVERT:
        return np.asarray(slopes), by_level(scaled, system.level_inverses)
    inverse = _inverse(system)
    products = [(inverse[at[:, None], positions] * z).sum(axis=1) for at in positions.T]
    return np.asarray(slopes), np.einsum("in,ni->n", products, z)


def _inverse(system: EffectsSystem) -> Array:
    """All of A^-1: the lead's own blocks, and how every effect follows the rest's."""
    layout, n_lead, n_rest = system.layout, system.layout.lead_size, system.layout.rest_size
    follows = panel_zeros(layout.size, n_rest)
    lead, rest = follows[:n_lead], follows[n_lead:]
    inverse = np.zeros((layout.size, layout.size))
    if n_rest:
        np.fill_diagonal(rest, 1.0)
        system.eliminate(rest, pulls=lead, product=False)
        giving_way = -system.lead_inverse @ system.transposed[layout.lead]
        blocks.multiply_panels(giving_way, lead, blocks.NOTHING, lead)
        inverse = follows[:, :n_rest] @ system.dense_inverse @ follows[:, :n_rest].T
    own = layout.factors[layout.lead].of(np.arange(n_lead))
    inverse[own[:, :, None], own[:, None]] += system.lead_inverse
    return inverse


def variance_from_errors(
    problem: Problem, state: State, entries: Sequence[Entries], errors: Sequence[Array]
) -> Array:
    """``z' cov(u) z`` for independent levels, whose effects have these standard errors.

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
    return by_level(entries, stacks)


def by_level(entries: Sequence[Entries], stacks: Sequence[Array]) -> Array:
    """``z' cov(u) z``, if all the levels are independent with these covariances."""
    pairs = zip(entries, stacks, strict=True)
    return np.sum([np.einsum("ni,nij,nj->n", z, stack[at], z) for (at, z), stack in pairs], axis=0)


def quadratic_form(gradient: Array, covariance: Array) -> Array:
    """Return the variance of each row's linear combination of the parameters."""
    variance = ((gradient @ covariance) * gradient).sum(axis=1)
    rounding = np.finfo(float).eps * (np.abs(gradient) @ np.sqrt(np.diag(covariance))) ** 2
    if (rounding > tuning.SPOILT_SHARE * variance).any():
        warn(
            "These intervals are spoilt by rounding, as a covariate lies very far from zero "
            "for its spread. Centre it, for example with center(x) in the formula."
        )
    return np.maximum(variance, 0.0)
