"""The values of a fit that reports show."""

from dataclasses import dataclass

import pandas as pd

from cdemodels.families.base import Family


@dataclass(frozen=True)
class SideSheet:
    """The formula of the argument `name`, "zi" or "dispersion", and its coefficients."""

    name: str
    title: str
    formula: str
    params: pd.Series
    bse: pd.Series


@dataclass(frozen=True)
class Sheet:
    """Plain labelled values. Those that `CDEResults` has too mean the same here.

    Attributes
    ----------
    success
        The outcome that a binary model gives the probability of.
    family_params
        Only those that are not among `params`.
    has_mean_residual
        Whether `residual_variance` is a mean of variances that differ.
    title, points_heading
        The estimator's own name for the model, and for its support points, if it has any.
    support_aic
        None where it would cost a second fit.
    support
        Only that of a mixture with groups.
    ddf_method
        None under z tests.
    """

    formula: str | None
    response: str
    success: str | None
    family: Family
    family_params: dict[str, float]
    sides: list[SideSheet]
    has_mean_residual: bool
    n_rows: int
    n_dropped: int
    n_missing: int
    n_levels: dict[str, int]
    title: str | None
    points_heading: str | None
    support_aic: float | None
    method: str
    approximation: str | None
    converged: bool
    n_iter: int
    cov_type: str
    cov_description: str
    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series
    ddf: pd.Series
    ddf_method: str | None
    reml: bool
    threshold_names: list[str]
    n_support: dict[str, int]
    support: dict[str, pd.DataFrame]
    support_se: dict[str, pd.DataFrame]
    membership_params: dict[str, pd.DataFrame]
    membership_bse: dict[str, pd.DataFrame]
    cov_re: dict[str, pd.DataFrame]
    cov_within: dict[str, pd.DataFrame]
    effect_variance: dict[str, float]
    residual_variance: float | None
    nobs: float
    n_params: int
    likelihood_kind: str
    llf: float
    llf_error: float
    aic: float
    bic: float
    notes: tuple[str, ...]

    @property
    def method_name(self) -> str:
        """An ordinary fit is named by the likelihood that it maximises, as in lme4."""
        return self.method if self.points_heading else "REML" if self.reml else "ML"
