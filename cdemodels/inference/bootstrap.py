"""The Dirichlet-weighted bootstrap, with weights drawn by row or by level."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.parallel import run_repeated
from cdemodels.estimation import tuning
from cdemodels.estimation.estimators import estimate
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.start import normal_mode
from cdemodels.inference.influence import pooled_influence
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem

_BY_ROW = -1


class _Shared(NamedTuple):
    problem: LocalProblem
    fit: Estimate
    seed: int
    by_level: bool
    influence: Array | None


def _prior_weights(rows: Rows, counts: Array, frequencies: Array) -> Array:
    """Give each level's prior the mean weight of its rows, so a school's reaches its classes."""
    weights = np.empty(rows.layout.size)
    for k, factor in enumerate(rows.layout.factors):
        codes = rows.codes(k)
        factor.of(weights).T[:] = np.bincount(codes, frequencies) / np.bincount(codes, counts)
    return weights


def _replicate(shared: _Shared, task: tuple[int, int]) -> Array:
    """Refit under one draw of weights, for the rows or for the levels of factor k."""
    (k, number), rows, fit = task, shared.problem.rows, shared.fit
    stream = 0 if k == _BY_ROW else 1 + rows.layout.factors[k].slots.start
    rng = np.random.default_rng([shared.seed, 4, stream, number])
    counts = np.ones(rows.n_rows) if rows.frequencies is None else rows.frequencies
    if k == _BY_ROW:
        # The weights of a row's copies add up to a gamma variable.
        frequencies = rng.standard_gamma(counts)
        frequencies *= rows.nobs / frequencies.sum()
    else:
        weights = rng.standard_exponential(rows.layout.factors[k].n_levels)
        frequencies = counts * (weights / weights.mean())[rows.codes(k)]
    if shared.influence is not None:
        return (frequencies / counts - 1) @ shared.influence
    problem = LocalProblem(replace(rows, frequencies=frequencies), shared.problem.family)
    if not fit.is_normal:
        settings = replace(fit.settings, n_starts=1)
        return estimate(problem, settings, fit.restart).state.coefficients
    level_weights = _prior_weights(rows, counts, frequencies) if shared.by_level else None
    how = {"move_locations": True, "level_weights": level_weights}
    return normal_mode(problem, fit.restart, tuning.REFIT_TOL, **how).coefficients


def _outermost_factors(rows: Rows) -> list[int]:
    """The factors that are nested in no other. Weights on a school cover its classes."""
    factors, kept = rows.layout.factors, []  # type: ignore[var-annotated]
    for k in sorted(range(len(factors)), key=lambda k: factors[k].n_levels):
        own, parent = rows.codes(k), np.empty(factors[k].n_levels, np.int32)
        for outer in map(rows.codes, kept):
            parent[own] = outer
            if (parent[own] == outer).all():
                break
        else:
            kept.append(k)
    return kept


def bootstrap(
    problem: LocalProblem, fit: Estimate, by_level: bool, n_boot: int, seed: int, **parallel: Any
) -> Array:
    """The coefficients' covariance over `n_boot` warm-started refits for each kind of weight.

    Weights by level are drawn for one factor at a time. Each factor's covariance includes the
    row-level noise, so all copies of that but one are taken off, as in multi-way clustering.
    Multiplying two factors' weights instead would count it three times.

    Under quadrature each refit is replaced by one Newton step, as weights within a level of the
    lead factor would act like copies of rows that agree, and inflate its variance. The same goes
    for a family whose own parameters are correlated with the coefficients, because a refit to the
    joint mode would bias those.

    `parallel` has the ``n_jobs`` and ``progress`` of `run_repeated`.
    """
    is_one_step = fit.is_normal and (fit.joint_cov is not None or problem.family.is_coupled)
    influence = pooled_influence(problem, fit) if is_one_step else None
    factors = _outermost_factors(problem.rows) if by_level else []
    schemes = factors if len(factors) == 1 else [*factors, _BY_ROW]
    shared = _Shared(problem, fit, seed, by_level, influence)
    tasks = [(k, number) for k in schemes for number in range(n_boot)]
    draws = run_repeated(_replicate, shared, tasks, description="bootstrap", **parallel)
    n = problem.n_coupled(fit.state.coefficients)
    by_scheme = np.array(draws)[:, :n].reshape(len(schemes), n_boot, n)
    *by_factor, last = (np.atleast_2d(np.cov(sample, rowvar=False)) for sample in by_scheme)
    return last + sum(cov - last for cov in by_factor)
