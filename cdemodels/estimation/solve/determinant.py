"""Laplace's likelihood with the whole determinant: exact if affordable, or else estimated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.panels import WIDTH
from cdemodels._runtime.sharing import workers
from cdemodels.estimation import tuning
from cdemodels.estimation.solve import choice
from cdemodels.estimation.solve.iterative import IterativeSolver
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.start import State, normal_mode
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Passes

# A dense S of this size takes half a gigabyte, and some seconds.
_LARGEST_DENSE = 8000
# Solving for one probe costs about as much as this many columns of a dense S.
_COLUMNS_PER_PROBE = 8
# An exact determinant needs a precise mode, because it feels the mode's error at first order.
_EXACT_MODE_TOL = 1e-9

N_PROBES = 4 * WIDTH
# From so many of the rest's effects on, a batch of probes would take more memory than the fit did.
_NARROW_FROM = 2**18


class Likelihood(NamedTuple):
    """A log-likelihood, and by how much each probe's estimate, if it took any, differs from it."""

    value: float
    deviations: Array = np.zeros(0)

    @property
    def error(self) -> float:
        """The Monte Carlo standard error."""
        return _standard_error(self.deviations)

    def error_against(self, other: Likelihood) -> float:
        """That of the difference, in which the noise of shared probes cancels."""
        if len(self.deviations) == len(other.deviations):
            return _standard_error(self.deviations - other.deviations)
        return float(np.hypot(self.error, other.error))


def _standard_error(draws: Array) -> float:
    return float(draws.std(ddof=1) / np.sqrt(len(draws))) if len(draws) else 0.0


def _effort(n_probes: int) -> choice.Effort:
    size = min(_COLUMNS_PER_PROBE * n_probes, _LARGEST_DENSE) * (n_probes > N_PROBES)
    return choice.ONCE._replace(size=max(size, choice.ONCE.size))


def has_exact_determinant(rows: Passes, n_probes: int) -> bool:
    """Whether factorising S is preferred to solving for this many probes."""
    efforts = choice.EVERY_ITERATION, _effort(n_probes)
    return any(choice.factorisation(rows, effort) for effort in efforts)


def around_mode(
    problem: Problem, state: State, seed: int, n_probes: int
) -> tuple[Mode, Likelihood]:
    """The effects' mode, and Laplace's formula there, less its constant in the response alone."""
    is_exact = has_exact_determinant(problem.rows, n_probes)
    mode = normal_mode(problem, state, _EXACT_MODE_TOL if is_exact else tuning.LARGE_MODE_TOL)
    solver = choice.exact_if_affordable(mode.system, _effort(n_probes))
    if not isinstance(solver, IterativeSolver):
        return mode, Likelihood(mode.objective - solver.logdet / 2)
    rng, size = np.random.default_rng([seed, 3]), problem.rows.layout.rest_size
    n_parts = 1 if size < _NARROW_FROM else 2
    logdets = [
        solver.logdet_draws(bits)
        for _ in range(0, n_probes, N_PROBES)
        for bits in np.hsplit(rng.integers(2, size=(size, N_PROBES), dtype=np.int8), n_parts)
    ]
    draws = mode.objective - np.concatenate(logdets) / 2
    return mode, Likelihood(float(draws.mean()), draws - draws.mean())


def without_zero_variances(problem: Problem, state: State) -> tuple[Problem, State]:
    """The same model without the factors of no variance, so that both get the same `llf`."""
    rows = problem.rows
    nonzero = [k for k, covariance in enumerate(state.covariances) if covariance.any()]
    if len(nonzero) == len(state.covariances):
        return problem, state
    if not nonzero:
        return problem, State(state.coefficients, np.empty(0), [])
    if not workers.is_alone():
        return problem, state  # Another lead would need its rows shuffled again.
    fewer = rows.with_factors(nonzero)
    effects = fewer.layout.join([rows.layout.factors[k].of(state.effects) for k in nonzero])
    covariances = [state.covariances[k] for k in nonzero]
    return Problem(fewer, problem.family), State(state.coefficients, effects, covariances)
