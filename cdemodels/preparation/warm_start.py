"""Carries an earlier fit, perhaps of other data or another formula, over to a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdemodels.errors import OptionError, suggest
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.estimation.solve.start import State, cold_start
from cdemodels.results.core import CDEResults
from cdemodels.results.distant import needs_rows
from cdemodels.results.findings import label_effects
from cdemodels.results.records import Fit, Outline, PreparedRows


def starting_state(prepared: PreparedRows, start: Any) -> State | None:
    """`start` in the rows' internal coordinates."""
    if start is None or isinstance(start, State):
        return start
    if isinstance(start, CDEResults):
        return _from_fit(prepared, start.record)
    return _cold_start(prepared, start)


@needs_rows
def _cold_start(prepared: PreparedRows, params: Any) -> State:
    return cold_start(prepared.problem, _from_params(prepared, params))[0]


@needs_rows
def _usual_start(prepared: PreparedRows) -> np.ndarray:
    return prepared.problem.rows.start(prepared.problem.family)


@needs_rows
def _given_effects(prepared: PreparedRows, state: State) -> np.ndarray:
    return fit_given_effects(prepared.problem, state.coefficients, state.effects, 1.0).coefficients


def _from_params(prepared: PreparedRows, start: Any) -> np.ndarray:
    """Coefficients by name or position. Those not named keep their usual start."""
    problem, units, names = prepared.problem, prepared.outline.units, prepared.outline.param_names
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


def _value_names(outline: Outline) -> list[tuple[str, list[str]]]:
    return [(part.name, part.names) for part in outline.sides if part.spec is not None]


def _from_fit(prepared: PreparedRows, start: Fit) -> State:
    outline, earlier, restart = prepared.outline, start.outline, start.estimate.restart
    family, units, layout = outline.family, outline.units, outline.layout
    if earlier.units is units:  # The two share their rows.
        return restart
    if (earlier.family.name, earlier.family.link) != (family.name, family.link):
        raise OptionError(
            f"start is a {earlier.family.name} fit with the {earlier.family.link} link, but this "
            f"model is {family.name} with the {family.link} link. Start from a fit of its kind."
        )
    same_terms = earlier.param_names == outline.param_names
    if same_terms:
        values = earlier.units.values(earlier.family, restart.coefficients)
        if _value_names(earlier) != _value_names(outline):
            values = units.values(family, _usual_start(prepared))
        params = earlier.units.params(earlier.family, restart.coefficients)
        coefficients = units.coefficients(family, params, values)
    else:
        # A coefficient means something else beside other terms, so only the effects carry over.
        coefficients = _usual_start(prepared)
    effects, tables = np.zeros(layout.size), label_effects(earlier, restart.effects)
    covariances = [0.1 * np.eye(factor.width) for factor in layout.factors]
    for k, (name, factor) in enumerate(zip(outline.levels, layout.factors, strict=True)):
        if earlier.effect_names.get(name) != outline.effect_names[name]:
            continue
        inward = np.linalg.inv(outline.outward(k))
        known = tables[name].reindex(outline.levels[name], fill_value=0.0)
        factor.of(effects)[factor.rank] = known.to_numpy() @ inward.T
        covariances[k] = inward @ start.cov_re[name].to_numpy() @ inward.T
    if not same_terms:
        coefficients = _given_effects(prepared, State(coefficients, effects, covariances))
    return State(coefficients, effects, covariances)
