"""Each factor's part of a fit, by the user's labels and in the user's units."""

from typing import Any

import numpy as np
import pandas as pd

from cdemodels._runtime import blocks
from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.errors import check_choice
from cdemodels.estimation.discrete.smoothing import PseudoPosterior
from cdemodels.estimation.fit import Estimate
from cdemodels.inference.effects import effect_covariances
from cdemodels.results.records import Fit, Outline, PreparedRows, kept_in_fit


@kept_in_fit
def reported_estimate(fit: Fit, prepared: PreparedRows) -> Estimate:
    return fit.estimate.with_reported_effects(prepared.problem)


def label_effects(outline: Outline, effects: Array) -> dict[str, pd.DataFrame]:
    """Split the estimators' flat vector of effects into a table for each factor."""
    return {
        name: _by_level(outline, k, outline.layout.factors[k].of(effects) @ outline.outward(k).T)
        for k, name in enumerate(outline.levels)
    }


@kept_in_fit
def random_effects(fit: Fit, prepared: PreparedRows) -> dict[str, pd.DataFrame]:
    """For each factor, its effects: a row for each level, a column for each term."""
    return label_effects(fit.outline, reported_estimate(fit, prepared).state.effects)


@kept_in_fit
def random_effects_se(fit: Fit, prepared: PreparedRows) -> dict[str, pd.DataFrame]:
    """For each factor, the posterior standard deviations of its effects."""
    with reporting("auto", "effects"):
        stacks = effect_covariances(prepared.problem, fit.estimate)
    tables = {}
    for k, name in enumerate(fit.outline.levels):
        variances = np.einsum("laa->la", blocks.congruence(fit.outline.outward(k), stacks[k]))
        tables[name] = _by_level(fit.outline, k, np.sqrt(variances.clip(0)))
    return tables


@kept_in_fit
def support(fit: Fit, prepared: PreparedRows) -> dict[str, pd.DataFrame]:
    """For each factor, its sorted support points and their ``share`` of the levels."""
    found, tables = reported_estimate(fit, prepared), {}
    for k, (name, columns) in enumerate(fit.outline.effect_names.items()):
        points, order = _points_and_order(fit.outline, found, k)
        n_levels = len(fit.outline.levels[name])
        shares = found.mixtures[k].shares if found.mixtures else found.supports[k].counts / n_levels
        table = pd.DataFrame(np.column_stack([points, shares])[order], None, [*columns, "share"])
        tables[name] = table.rename_axis("point")
    return tables


@kept_in_fit
def memberships(fit: Fit, prepared: PreparedRows) -> dict[str, pd.Series]:
    """For each factor, each level's row of `support`. If pooled, its most probable one."""
    found, tables = reported_estimate(fit, prepared), {}
    for k, name in enumerate(fit.outline.levels):
        members = found.mixtures[k].members() if found.mixtures else found.supports[k].members
        positions = np.argsort(_points_and_order(fit.outline, found, k)[1])[members]
        tables[name] = _by_level(fit.outline, k, positions, ["point"])["point"]
    return tables


def membership_probabilities(fit: Fit, prepared: PreparedRows, factor: str) -> pd.DataFrame:
    """Return each level's probability of each row of `support`."""
    check_choice("factor", factor, fit.outline.levels)
    found, k = reported_estimate(fit, prepared), list(fit.outline.levels).index(factor)
    with using_threads():
        if found.discrete is None:
            table = found.mixtures[k].probabilities()
        else:
            table = PseudoPosterior(prepared.problem, found.discrete, k).probabilities()
    order = _points_and_order(fit.outline, found, k)[1]
    return _by_level(fit.outline, k, table[:, order], pd.RangeIndex(len(order), name="point"))


def _by_level(outline: Outline, k: int, values: Array, columns: Any = None) -> pd.DataFrame:
    """Put factor k's rows in the order of its labels. By default the columns are its effects."""
    name = list(outline.levels)[k]
    columns = list(outline.effect_names[name]) if columns is None else columns
    return pd.DataFrame(values[outline.layout.factors[k].rank], outline.levels[name], columns)


def _points_and_order(outline: Outline, found: Estimate, k: int) -> tuple[Array, Array]:
    points = (found.mixtures or found.supports)[k].points @ outline.outward(k).T
    return points, np.lexsort(points.T[::-1])
