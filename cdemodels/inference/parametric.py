"""The parametric bootstrap: whole refits to responses that are drawn from the fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.parallel import run_repeated
from cdemodels.errors import CDEError, DataError, OptionError
from cdemodels.estimation import tuning
from cdemodels.estimation.estimators import estimate
from cdemodels.estimation.fit import Estimate
from cdemodels.inference.covariance import marginal, scale_correction
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem

# The most rows into which frequency weights are expanded.
_MOST_COPIES = 20_000_000


class _Shared(NamedTuple):
    problem: LocalProblem
    fit: Estimate
    seed: int


def check_drawable(rows: Rows) -> None:
    """Refuse frequency weights that cannot be expanded into rows."""
    if rows.frequencies is not None and (
        (rows.frequencies % 1).any() or rows.nobs > max(_MOST_COPIES, rows.n_rows)
    ):
        raise OptionError(
            'cov_type="parametric" draws a response for each copy of a row, so the weights must '
            f'be whole numbers that sum to at most {_MOST_COPIES:,}. Use "bootstrap".'
        )


def _with_copies(rows: Rows) -> Rows:
    """The same data with a row for each copy, as each copy needs its own response."""
    if rows.frequencies is None:
        return rows
    counts = rows.frequencies.astype(np.int64)
    taken, firsts = np.repeat(np.arange(rows.n_rows), counts), np.append(0, counts.cumsum())
    names = "index", "multipliers", "y", "offset", "trials", "side"
    arrays = {name: getattr(rows, name) for name in names}
    copies = {name: v.take(taken, axis=-1) for name, v in arrays.items() if v is not None}
    copies |= rows.fixed_part_at(taken)
    return replace(rows, starts=firsts[rows.starts], frequencies=None, **copies)


def _refit(shared: _Shared, number: int) -> Array | None:
    """The coefficients from one draw, or None if it has no finite estimate."""
    fit, rows, family = shared.fit, shared.problem.rows, shared.problem.family
    rng, state = np.random.default_rng([shared.seed, 6, number]), fit.restart
    effects = fit.drawn_effects(rows.layout, rng)
    values = state.coefficients[rows.n_columns :] + np.log(scale_correction(shared.problem, fit))
    eta = rows.linear_predictor(state.coefficients, effects)
    y = np.asarray(rows.family_for(family).sample(rng, eta, values, rows.trials), dtype=float)
    y = y if rows.trials is None else y / np.maximum(rows.trials, 1)
    if np.ptp(y) == 0 or (family.has_thresholds and len(np.unique(y)) <= len(values)):
        return None
    problem, start = LocalProblem(replace(rows, y=y), family), replace(state, effects=effects)
    try:
        refit = estimate(problem, replace(fit.settings, n_starts=1), start)
    except (CDEError, np.linalg.LinAlgError):
        return None
    is_gaussian, variances = family.is_location_scale, np.diag(marginal(problem, refit))
    is_finite = (variances[: problem.n_locations(state.coefficients)] < tuning.SEPARATED).all()
    if not refit.converged or not (is_gaussian or is_finite):
        return None
    return refit.state.coefficients[: len(variances)]


def parametric_bootstrap(
    problem: LocalProblem, fit: Estimate, n_boot: int, seed: int, **parallel: Any
) -> tuple[Array, int]:
    """The coefficients' covariance over the refits, and how many of them it had to leave out."""
    shared = _Shared(replace(problem, rows=_with_copies(problem.rows)), fit, seed)
    outcomes = run_repeated(_refit, shared, range(n_boot), description="bootstrap", **parallel)
    draws = np.array([outcome for outcome in outcomes if outcome is not None])
    if len(draws) < 2:
        raise DataError(
            f"Only {len(draws)} of {n_boot} simulated data sets could be fitted, as happens under "
            'separation or with a very rare category. Simplify the model, or use "marginal".'
        )
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / (len(draws) - 1), n_boot - len(draws)
