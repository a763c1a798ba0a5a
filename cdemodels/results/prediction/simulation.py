"""New responses drawn from a fitted model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names
from cdemodels._base.types import Array
from cdemodels.errors import CDEError, DataError, OptionError, check_choice, check_integer
from cdemodels.estimation.mixture.groups import Groups
from cdemodels.formula import UNSEEN, Term, build_design
from cdemodels.formula.evaluation.reading import read_numbers
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.results.findings import support
from cdemodels.results.prediction.scales import ResponseScale
from cdemodels.results.prediction.targets import (
    among_all_rows,
    effect_by_row,
    fitted_effects,
    linear_predictor,
    read_targets,
    with_columns_collected,
)
from cdemodels.results.prediction.transformation import scale_label, transformation_of
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.side_values import fitted_values
from cdemodels.tables.table import Table


class _Plan(NamedTuple):
    """The rows to draw for: `eta` lacks the effects of the `redrawn` terms' levels.

    `groups` has, by factor, the distribution of those effects if it depends on the level.
    """

    index: pd.Index
    usable: Array
    eta: Array
    redrawn: list[Term]
    trials: Array | None
    values: Array
    groups: dict[str, Groups]


def simulate(
    fit: Fit,
    prepared: PreparedRows,
    n_sim: int = 1,
    effects: str = "new",
    seed: int | np.random.Generator | None = None,
    *,
    data: Any = None,
    params: Any = None,
    trials: Any = None,
    offset: Any = None,
    groups: Any = None,
    back_transform: bool = False,
) -> pd.DataFrame:
    """Draw responses: by default for the rows in use, at the estimated parameters.

    Parameters
    ----------
    n_sim : int
        How many data sets to draw.
    effects : {"new", "fitted"}
        "new" draws every level's effects afresh for each data set: from a normal with
        covariance ``cov_re`` under "pooled", and from the support under the other methods.
        "fitted" keeps the estimated effects, and draws only those of levels that are new in `data`.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
    data : data frame, optional
        A planned design, with any number of levels. The response is not needed.
    params : dict, Series or list, optional
        Coefficients to use in place of the estimates: some by name, or all in order. The
        variances stay as estimated.
    trials : int, str or array-like, optional
        The binomial trials of the rows in `data`, if it lacks the columns that gave the fit's.
    offset, groups
        As for `predict`.
    back_transform : bool
        Undo a transformation on the left of the formula. Without this, a fit of ``log(rt)`` gives
        draws of ``log(rt)``, and their columns are labelled so.

    Returns
    -------
    DataFrame
        One column per data set, in the response's own labels; the number of successes for
        ``cbind(successes, failures)``, and their proportion for ``trials=``. A row with a frequency
        weight gets one draw, and one of `data` that lacks a value gets none.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", data, family="ordered_probit")
    >>> draws = res.simulate(3, seed=0)
    >>> draws.shape == (len(data), 3), set(draws[0]) == set(data["rating"])
    (True, True)
    """
    check_integer("n_sim", n_sim, 1)
    check_choice("effects", effects, ("new", "fitted"))
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(
            f"seed={seed!r} must be a whole number, 0 or more, or a NumPy Generator."
        ) from None
    chosen = chosen_params(fit.outline.param_names, fit.params, params)
    scale = ResponseScale(fit, None, transformation_of(fit.outline, back_transform))
    if data is not None:
        plan = _planned(fit, prepared, data, effects == "fitted", chosen, trials, offset, groups)
    elif trials is None and offset is None and groups is None:
        eta = linear_predictor(fit, prepared, effects == "fitted")
        eta += 0.0 if params is None else _shift(fit, prepared.exog, chosen)
        redrawn = list(prepared.terms) if effects == "new" else []
        everywhere, priors = np.ones(len(eta), bool), _groups_to_draw_from(fit, redrawn, None, None)
        given = prepared.trials, fitted_values(fit, prepared), priors
        plan = _Plan(prepared.index, everywhere, eta, redrawn, *given)
    else:
        raise OptionError("trials, offset and groups describe new rows. Pass those as data too.")
    family = fit.outline.distribution
    values = chosen[len(fit.outline.exog_names) :] if family.has_thresholds else plan.values
    if family.has_thresholds and not family.admits(values):
        raise OptionError("The thresholds in params must increase.")
    draws = {}
    for number in range(n_sim):
        drawn = (_draw_effects(fit, prepared, term, plan, rng) for term in plan.redrawn)
        eta = plan.eta + sum(map(effect_by_row, plan.redrawn, drawn))
        draws[number] = _labelled(fit, plan, family.sample(rng, eta, values, plan.trials))
    table = pd.DataFrame(draws, index=plan.index)
    if scale.transformation is not None:
        undone = scale.back_transformed(table.to_numpy(float), warns=True)
        table = pd.DataFrame(undone.reshape(table.shape), plan.index, table.columns)
    return table.rename_axis(columns=scale_label(fit.outline, back_transform))


def chosen_params(names: list[str], estimates: Array, params: Any) -> Array:
    """The estimates, with the caller's `params` in place of some or all."""
    if params is None:
        return estimates
    try:
        given = pd.Series(params, None if isinstance(params, Mapping | pd.Series) else names, float)
    except (TypeError, ValueError):
        given = pd.Series([np.nan])
    if np.isscalar(params) or not (np.isfinite(given).all() and given.index.is_unique):
        raise OptionError(
            f"params must be finite numbers for {names}: some in a dict, or all in a list."
        )
    if len(given):
        pick_names("coefficient", list(given.index), names)
    return np.array([given.get(name, own) for name, own in zip(names, estimates, strict=True)])


def _shift(fit: Fit, exog: Array, chosen: Array) -> Array:
    return exog @ (chosen - fit.params)[: exog.shape[1]]


def _planned(
    fit: Fit,
    prepared: PreparedRows,
    data: Any,
    keep_effects: bool,
    chosen: Array,
    trials: Any,
    offset: Any,
    groups: Any,
) -> _Plan:
    counts = [fit.outline.spec.trials_argument or fit.outline.endog_names] * prepared.has_trials
    data = with_columns_collected(fit, data, offset, trials, counts)
    rows = read_targets(fit, prepared, data, True, "population", offset, groups, "all")
    eta, redrawn = rows.eta + _shift(fit, rows.exog, chosen), []
    own_levels = fit.outline.spec.own_levels(data, groups)
    parts = fitted_effects(fit, prepared, rows)
    for term, codes, part in zip(rows.terms, own_levels, parts, strict=True):
        codes = codes[rows.usable]
        if keep_effects:
            codes = np.where(term.codes == UNSEEN, codes, UNSEEN)
        eta -= part * (codes != UNSEEN)
        redrawn.append(replace(term, codes=codes, labels=pd.RangeIndex(codes.max(initial=0) + 1)))
    if prepared.has_trials:
        trials = planned_trials(fit, data, trials, rows.usable)
    elif trials is not None:
        raise OptionError("trials is for a fit with trials=, or cbind(successes, failures).")
    priors = _groups_to_draw_from(fit, redrawn, data, rows.usable)
    return _Plan(rows.index, rows.usable, eta, redrawn, trials, rows.own.values, priors)


def _groups_to_draw_from(
    fit: Fit, redrawn: list[Term], data: Any, usable: Array | None
) -> dict[str, Groups]:
    """A mixture's groups, for each factor's levels in `data` or in the fit."""
    found = {}
    for k, term in enumerate(redrawn):
        membership, drawn = fit.outline.membership_of(term.factor), term.codes != UNSEEN
        if not (fit.estimate.groups and drawn.any()):
            continue
        groups, columns = fit.estimate.groups[k], None
        if membership is None:
            if groups.root is None:
                continue  # Exact groups are drawn from the support.
        elif data is None:
            columns = groups.columns[:, fit.outline.layout.factors[k].rank]
        else:
            by_row = membership.columns(data)[:, usable][:, drawn]
            columns = membership.by_level(by_row, term.codes[drawn], len(term.labels))
        found[term.factor] = groups.given(columns)
    return found


def planned_trials(fit: Fit, data: Any, given: Any, usable: Array) -> Array:
    """Those given, or else the fit's column of trials, or the sum of the response's two."""
    given = fit.outline.spec.trials_argument if given is None else given
    try:
        if given is None:
            formula, context = f"{fit.outline.endog_names} ~ 1", fit.outline.spec.context.restore()
            design = build_design(formula, data, context=context)
            kept = np.ones(len(usable), bool) if design.kept is None else design.kept
            trials = among_all_rows(np.asarray(design.response.trials), kept)
        else:
            table = Table(data)
            trials = read_numbers(table[table.argument("trials=", given)], "trials")
    except CDEError as error:
        raise DataError(
            f"The new rows need their numbers of trials: pass trials=. {error}"
        ) from None
    if not (trials[usable] >= 0).all() or (trials[usable] % 1).any():
        raise DataError("trials must be whole numbers from 0 up, with none missing.")
    return trials[usable]


def _draw_effects(
    fit: Fit, prepared: PreparedRows, term: Term, plan: _Plan, rng: np.random.Generator
) -> Array:
    factor, n_levels = term.factor, len(term.labels)
    if factor in plan.groups:
        outward = fit.outline.outward(list(fit.outline.levels).index(factor))
        return plan.groups[factor].drawn(rng, n_levels) @ outward.T
    if fit.estimate.is_normal:
        # Through the correlations, so that the units of the slopes do not matter.
        deviations, correlations = deviations_and_correlations(fit.cov_re[factor])
        values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
        root = deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
        return rng.standard_normal((n_levels, len(root))) @ root.T
    # By position, as a slope may itself be called "share".
    table = support(fit, prepared)[factor].to_numpy()
    return rng.choice(table[:, :-1], size=n_levels, p=table[:, -1] / table[:, -1].sum())


def _labelled(fit: Fit, plan: _Plan, values: Array) -> Any:
    if fit.outline.spec.trials_argument is not None:
        values = values / np.maximum(np.asarray(plan.trials), 1)
    elif plan.trials is not None:
        values = np.rint(values).astype(np.int64)
    elif fit.family.kind in ("binary", "ordinal"):
        positions = among_all_rows(np.rint(values), plan.usable, -1)
        return fit.outline.labels_at(positions.astype(np.int64))
    return values if plan.usable.all() else among_all_rows(values, plan.usable)
