"""Log-likelihoods, less the constant that depends on the response alone."""

from __future__ import annotations

import numpy as np

from cdemodels._runtime.panels import panel_zeros
from cdemodels._types import Array
from cdemodels.estimation.conjugate_gradients import column_products, conjugate_gradients
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.newton import Problem
from cdemodels.estimation.rows import Rows
from cdemodels.estimation.start import State, normal_mode
from cdemodels.estimation.system import EffectsSystem
from cdemodels.estimation.units import Units

_N_PROBES = 32


def can_factorise(rows: Rows) -> bool:
    """Whether the rest's Schur complement can be formed and factorised in a moment."""
    size = rows.rest_size
    return size <= 128 or (size <= 2500 and size * rows.nobs <= 4e8)


def constant(problem: Problem, units: Units) -> float:
    """What turns a sum of M into the log-likelihood of the caller's response."""
    rows = problem.rows
    return rows.log_constant(problem.family) - rows.nobs * float(np.log(units.spread))


def of_fit(problem: Problem, fit: Estimate) -> tuple[float, float]:
    """The likelihood that belongs to the fit's method, and its Monte Carlo standard error."""
    if fit.is_pooled:
        return laplace_loglik(problem, fit.restart, fit.settings.seed)
    state = fit.state
    sums = problem.rows.sums(problem.family, state.coefficients, state.effects, by_level=False)
    return sums.objective, 0.0


def laplace_loglik(problem: Problem, state: State, seed: int) -> tuple[float, float]:
    """The Laplace marginal likelihood, and its Monte Carlo standard error."""
    rows = problem.rows
    exact = can_factorise(rows)
    mode = normal_mode(problem, state, 1e-9 if exact else 1e-3)
    logdet, error = (mode.system.exact_logdet, 0.0) if exact else lanczos_logdet(mode.system, seed)
    return mode.objective - logdet / 2, error / 2


def lanczos_logdet(system: EffectsSystem, seed: int) -> tuple[float, float]:
    """logdet(A) and its standard error, by stochastic Lanczos quadrature.

    The diagonal blocks are exact, so the probes measure only what lies off them. Conjugate
    gradients' coefficients are the Lanczos ones.
    """
    layout, size = system.layout, system.rows.rest_size
    signs = panel_zeros(size, _N_PROBES)
    signs[:] = np.random.default_rng([seed, 3]).integers(2, size=signs.shape, dtype=np.int8) * 2 - 1
    roots = [
        inverses if k == layout.lead else _inverse_roots(inverses)
        for k, inverses in enumerate(system.block_inverses)
    ]
    residual, steps = system.multiply_rest(roots, signs), []  # type: ignore[var-annotated]
    # The quadrature errs by about the squared residual, which is counted here in nats.
    limits = np.full(_N_PROBES, 0.02)
    solution = panel_zeros(size, _N_PROBES)
    conjugate_gradients(
        system.multiply, system.precondition, solution, residual, limits, steps, scaled_limits=True
    )
    lengths, memories = np.array(steps).transpose(1, 2, 0)
    estimates = column_products(signs, signs) * list(map(_quadrature, lengths, memories))
    error = estimates.std(ddof=1) / np.sqrt(_N_PROBES)
    return system.block_logdet + float(estimates.mean()), float(error)


def _inverse_roots(inverses: Array) -> Array:
    if inverses.shape[1] == 1:
        return 1 / np.sqrt(inverses)
    return np.linalg.cholesky(np.linalg.inv(inverses))


def _quadrature(lengths: Array, memories: Array) -> float:
    """The first entry of log(T), for the tridiagonal T of one column's recurrence."""
    from scipy.linalg import eigh_tridiagonal

    lengths, memories = lengths[lengths > 0], memories[lengths > 0]
    diagonal = 1 / lengths
    diagonal[1:] += memories[1:] / lengths[:-1]
    if len(diagonal) == 1:
        return float(np.log(diagonal[0]))
    values, vectors = eigh_tridiagonal(diagonal, np.sqrt(memories[1:]) / lengths[:-1])
    return float(np.square(vectors[0]) @ np.log(values))
