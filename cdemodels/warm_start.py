"""Carries an earlier fit, perhaps of other data or another formula, over to a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels.errors import OptionError, suggest
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.estimation.solve.start import State, cold_start
from cdemodels.results.core import CDEResults, Fit

if TYPE_CHECKING:
    from cdemodels.model import CDE


def starting_state(model: CDE, start: Any) -> State | None:
    """`start` in the model's internal coordinates."""
    if start is None:
        return None
    if isinstance(start, Fit):
        return start.estimate.restart
    if isinstance(start, CDEResults):
        if start.model._problem is model._problem:
            return start._fit.estimate.restart
        return _from_results(model, start)
    return cold_start(model._problem, _from_params(model, start))[0]


def _from_params(model: CDE, start: Any) -> np.ndarray:
    """Coefficients by name or position. Those not named keep their usual start."""
    problem, units, names = model._problem, model._units, model._param_names
    default = problem.rows.start(problem.family)
    params = pd.Series(units.params(problem.family, default), names)
    try:
        given = pd.Series(start, None if isinstance(start, Mapping | pd.Series) else names, float)
    except (TypeError, ValueError):
        raise OptionError(
            f"start must be an earlier fit, or starting values for {names}: a list of "
            f"{len(names)} numbers, or a dict or Series by name."
        ) from None
    for name in given.index:
        if name not in names:
            raise OptionError(
                f"start names {name!r}, which is no coefficient.{suggest(name, names)}"
            )
    params.update(given)
    values = units.values(problem.family, default)
    coefficients = units.coefficients(problem.family, params.to_numpy(), values)
    if not (np.isfinite(given).all() and problem.admits(coefficients)):
        raise OptionError("start must hold finite numbers, with any thresholds increasing.")
    return coefficients


def _from_results(model: CDE, start: CDEResults) -> State:
    family, units, layout = model.family, model._units, model._problem.rows.layout
    if (start.family.name, start.family.link) != (family.name, family.link):
        raise OptionError(
            f"start is a {start.family.name} fit with the {start.family.link} link, but this "
            f"model is {family.name} with the {family.link} link. Start from a fit of its kind."
        )
    restart, earlier_units = start._fit.estimate.restart, start.model._units
    same_terms = start.model._param_names == model._param_names
    if same_terms:
        values = earlier_units.values(start.family, restart.coefficients)
        coefficients = units.coefficients(
            family, earlier_units.params(start.family, restart.coefficients), values
        )
    else:
        # A coefficient means something else beside other terms, so only the effects carry over.
        coefficients = model._problem.rows.start(family)
    effects = np.zeros(layout.size)
    covariances = [0.1 * np.eye(factor.width) for factor in layout.factors]
    for k, (name, factor) in enumerate(zip(model.levels, layout.factors, strict=True)):
        if start.model._effect_names.get(name) != model._effect_names[name]:
            continue
        inward = np.linalg.inv(factor.basis * units.spread)
        known = start._factors[name].effects(restart).reindex(model.levels[name], fill_value=0.0)
        factor.of(effects)[factor.rank] = known.to_numpy() @ inward.T
        covariances[k] = inward @ start.cov_re[name].to_numpy() @ inward.T
    if not same_terms:
        coefficients = fit_given_effects(model._problem, coefficients, effects, 1.0).coefficients
    return State(coefficients, effects, covariances)
