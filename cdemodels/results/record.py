"""All that a fit learnt. It holds no rows: it is what is sent, kept and predicted from."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from cdemodels._runtime.matrices import symmetric
from cdemodels._types import Array
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.families.base import Family
from cdemodels.families.ordinal import threshold_names
from cdemodels.formula import Spec
from cdemodels.rows.layout import Layout
from cdemodels.rows.units import Units


@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of a model before it is fitted, apart from its rows.

    `units` and `layout` lead from the estimators' coordinates to the caller's, and `effect_names`
    has each factor's intercept and slopes. The rest is as in `CDE`.
    """

    spec: Spec
    family: Family
    units: Units
    layout: Layout
    levels: dict[str, pd.Index]
    effect_names: dict[str, tuple[str, ...]]
    endog_names: str
    categories: tuple[Any, ...] | None
    design_names: list[str]
    nobs: float
    df_model: int
    notes: tuple[str, ...]

    @cached_property
    def exog_columns(self) -> Array:
        """Which of `design_names` have a coefficient. Thresholds replace the intercept."""
        return self.units.kept[self.family.has_thresholds :]

    @cached_property
    def exog_names(self) -> list[str]:
        return [self.design_names[position] for position in self.exog_columns]

    @cached_property
    def threshold_names(self) -> list[str]:
        return threshold_names(self.categories or ()) * self.family.has_thresholds

    @cached_property
    def param_names(self) -> list[str]:
        return self.exog_names + self.threshold_names

    def outward(self, k: int) -> Array:
        """The matrix that takes one level's effects of factor k to the caller's units."""
        return self.layout.factors[k].basis * self.units.spread


@dataclass(frozen=True)
class Covariance:
    """The covariance of the reported coefficients, and what a summary says about it."""

    kind: str
    matrix: Array
    description: str
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, with all that it takes to label it.

    Attributes
    ----------
    scale_correction
        What a least-squares fit's residual variance is multiplied by, to make it unbiased.
    findings
        Results that cost further passes over the rows, by name. See `prepared.kept_in_fit`.
    """

    outline: Outline
    estimate: Estimate
    covariance: Covariance
    scale_correction: float
    notes: tuple[str, ...]
    n_jobs: int | None
    findings: dict[str, Any] = field(default_factory=dict, init=False)

    @cached_property
    def params(self) -> Array:
        return self.outline.units.params(self.outline.family, self.estimate.state.coefficients)

    @cached_property
    def family_values(self) -> Array:
        values = self.outline.units.values(self.outline.family, self.estimate.state.coefficients)
        return values + math.log(self.scale_correction)

    @cached_property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        tables = {}
        for k, (name, columns) in enumerate(self.outline.effect_names.items()):
            outward = self.outline.outward(k)
            matrix = symmetric(outward @ self.estimate.state.covariances[k] @ outward.T)
            tables[name] = pd.DataFrame(matrix, list(columns), list(columns))
        return tables

    @property
    def n_params(self) -> int:
        if self.estimate.discrete is not None:
            return self.estimate.discrete.n_params
        return len(self.estimate.state.coefficients) + CovarianceSpace(self.outline.layout).size

    @property
    def df_resid(self) -> float:
        return self.outline.nobs - len(self.params)
