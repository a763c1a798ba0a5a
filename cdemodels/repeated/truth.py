"""The parameters that a power analysis simulates from, by name and in the caller's units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names
from cdemodels._base.types import Array
from cdemodels._runtime.matrices import square_root
from cdemodels.errors import DataError, OptionError
from cdemodels.estimation import tuning
from cdemodels.families.base import Family
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.results.prediction.simulation import chosen_params
from cdemodels.results.records import Fit, Outline, PreparedRows
from cdemodels.results.refits.drawing import Draws
from cdemodels.rows.layout import Layout
from cdemodels.tables.labels import show


@dataclass(frozen=True)
class Truth:
    """`values` are the family's parameters, and `coding` has the names of all the columns."""

    params: Array
    cov_re: dict[str, Array]
    values: Array
    coding: list[str]

    @classmethod
    def of(cls, fit: Fit) -> "Truth":
        cov_re = {name: table.to_numpy() for name, table in fit.cov_re.items()}
        return cls(fit.params, cov_re, fit.side_params, _coding(fit.outline))

    @classmethod
    def stated(
        cls, prepared: PreparedRows, params: Any, cov_re: Any, family_params: Any
    ) -> "Truth":
        """Without a fit, nothing may be left out."""
        outline, problem = prepared.outline, prepared.problem
        n_values = len(problem.rows.start(problem.family)) - problem.rows.n_columns
        unknown, values = np.full(len(outline.param_names), np.nan), np.full(n_values, np.nan)
        truth = cls(unknown, {}, values, _coding(outline)).changed(
            outline, params, cov_re, family_params
        )
        lacking = {
            "params": np.array(outline.param_names)[np.isnan(truth.params)].tolist(),
            "cov_re": [name for name in outline.levels if name not in truth.cov_re],
        }
        if np.isnan(truth.values).any() and not outline.family.has_thresholds:
            lacking["family_params"] = list(outline.family.describe(truth.values))[:1]
        for argument, names in lacking.items():
            if names:
                raise OptionError(f"Without pilot data, {argument} must also give {show(names)}.")
        return truth

    @staticmethod
    def categories(family: Family, params: Any) -> list[int] | None:
        """Those of an ordinal response, going by the thresholds that are named."""
        if family.kind != "ordinal":
            return None
        names = params.keys() if isinstance(params, Mapping | pd.Series) else ()
        if not (count := sum("|" in str(name) for name in names)):
            raise OptionError('params must name the thresholds, as in {"1|2": -1, "2|3": 1}.')
        return list(range(1, count + 2))

    def changed(self, outline: Outline, params: Any, cov_re: Any, family_params: Any) -> "Truth":
        chosen, values = chosen_params(outline.param_names, self.params, params), self.values
        for name, given in ("cov_re", cov_re), ("family_params", family_params):
            if not (given is None or isinstance(given, Mapping)):
                raise OptionError(f"{name} must be a dict, like the attribute of a fit.")
        if "Residual" in (cov_re or {}) and "Residual" not in outline.levels:
            raise OptionError('Give the residual variance as family_params={"sigma2": ...}.')
        matrices = {name: _covariance(outline, name, own) for name, own in (cov_re or {}).items()}
        if family_params:
            values = np.append(values[:-1], _log_dispersion(outline, family_params))
        return Truth(chosen, self.cov_re | matrices, values, self.coding)

    def draws(self, prepared: PreparedRows, seed: int) -> Draws:
        outline, layout = prepared.outline, prepared.outline.layout
        if _coding(outline) != self.coding:
            differing = sorted({*self.coding} ^ {*_coding(outline)})
            raise DataError(
                f"A planned design must give the columns that the parameters are for, but "
                f"{show(differing) if differing else 'their order'} would differ. Give it the same "
                "categories in the same order, with enough variety to estimate each coefficient."
            )
        coefficients = outline.units.coefficients(outline.family, self.params, self.values)
        if not prepared.problem.admits(coefficients):
            cure = "The thresholds must increase." * outline.family.has_thresholds
            raise OptionError(f"These parameters are outside the family's range. {cure}".strip())
        roots = []
        for k, name in enumerate(outline.levels):
            # Through the correlations, so that the units of the slopes do not matter.
            deviations, correlations = deviations_and_correlations(self.cov_re[name])
            root = deviations[:, None] * square_root(np.nan_to_num(correlations))
            roots.append(np.linalg.solve(outline.outward(k), root))
        return Draws(prepared, coefficients, partial(_normal_effects, layout, roots), seed)


def _normal_effects(layout: Layout, roots: list[Array], rng: np.random.Generator) -> Array:
    return layout.transform(roots, rng.standard_normal(layout.size))


def _coding(outline: Outline) -> list[str]:
    effects = [f"{own}|{name}" for name, columns in outline.effect_names.items() for own in columns]
    sides = [f"{part.name}: {own}" for part in outline.sides if part.spec for own in part.names]
    return [*outline.exog_names, *effects, *sides]


def _covariance(outline: Outline, factor: Any, given: Any) -> Array:
    names = list(outline.effect_names[pick_names("factor", [factor], list(outline.levels))[0]])
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        given = given.reindex(index=names, columns=names)
    try:
        matrix = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        needs = "a variance" if len(names) == 1 else f"a covariance matrix over {names}"
        raise OptionError(f"cov_re[{factor!r}] must be {needs}, with finite values.")
    scales = np.sqrt(np.abs(matrix.diagonal()) + (matrix.diagonal() == 0))
    unit = matrix / np.outer(scales, scales)
    if not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit)[0] < -tuning.NO_PART:
        raise OptionError(
            f"cov_re[{factor!r}] is no covariance: it must be symmetric, with no negative variance "
            "and no impossible correlations. It takes variances, not standard deviations."
        )
    return matrix


def _log_dispersion(outline: Outline, given: Mapping[str, Any]) -> float:
    if not outline.family.dispersion_name or outline.formula_of("dispersion"):
        raise OptionError("This model has no single dispersion to set. Leave out family_params.")
    name = next(iter(outline.family.describe(np.zeros(1))))
    value = given.get(name)
    if {*given} - {*outline.family.describe(np.zeros(1))} or not (
        isinstance(value, Real) and 0 < float(value) < math.inf
    ):
        raise OptionError(f"family_params must be {{{name!r}: a positive number}}, not {given!r}.")
    return math.log(value)
