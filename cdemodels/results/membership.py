"""`membership=`: reading the levels' own covariates, and labelling a mixture's own estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names
from cdemodels._base.types import Array
from cdemodels._runtime.matrices import symmetric
from cdemodels.errors import DataError, OptionError, warn
from cdemodels.estimation.estimators import Estimator, Feature
from cdemodels.estimation.fit import MixtureEstimate
from cdemodels.formula import capture_context, level_design
from cdemodels.report.by_factor import ByFactor
from cdemodels.results.findings import points_and_order
from cdemodels.results.records import Fit, Membership, PreparedRows
from cdemodels.rows.arranging.conditioning import condition


def read_membership(
    prepared: PreparedRows, estimator: Estimator, formulas: Any
) -> tuple[tuple[Membership, ...], tuple[tuple[int, Array], ...]]:
    """What results need of each formula, and its columns as the estimator takes them."""
    if formulas is None:
        return (), ()
    if not isinstance(formulas, Mapping):
        raise OptionError(
            f"membership={formulas!r} must be a dict of a formula for each factor that has one, "
            'such as {"user": "~ age + region"}.'
        )
    if not formulas:
        return (), ()
    estimator.require(Feature.MEMBERSHIP)
    names = pick_names("factor", list(formulas), list(prepared.outline.levels))
    if prepared.source is None:
        raise OptionError(
            "membership= reads its columns from the model's table, and a model that was built from "
            "arrays, or loaded, has none. Fit with cde.fit(formula, data, ...)."
        )
    records, matrices, context = [], [], capture_context()
    for k, term in enumerate(prepared.terms):
        if term.factor not in names:
            continue
        design = level_design(formulas[term.factor], prepared.source, term, prepared.kept, context)
        n_levels, notes = len(term.labels), design.notes
        conditioning = condition(design.columns, n_levels, None, True)
        kept = [design.names[j] for j in conditioning.kept]
        if len(kept) >= n_levels:
            raise DataError(
                f"The membership formula of {term.factor!r} has as many columns as there are "
                f"levels ({n_levels:,}), so it would decide every group by itself. Use fewer."
            )
        if dropped := ", ".join(repr(name) for name in design.names if name not in kept):
            notes += (f"Dropped {dropped} from the membership of {term.factor!r}: collinear.",)
            warn(notes[-1])
        columns = np.empty((len(kept), n_levels))
        columns[:, prepared.outline.layout.factors[k].rank] = conditioning.apply(
            design.columns, slice(0, n_levels)
        ).T
        records.append(
            Membership(term.factor, design.spec, kept, conditioning.kept, conditioning.basis, notes)
        )
        matrices.append((k, columns))
    return tuple(records), tuple(matrices)


def cov_within(fit: Fit) -> dict[str, pd.DataFrame]:
    """For each factor of a mixture, the covariance of its effects within a group. Otherwise empty.

    It is zero for exact groups, and all of `cov_re` for a continuum.
    """
    groups, tables = fit.estimate.groups, ByFactor()
    for k, (name, total) in _by_factor(fit):
        outward = fit.outline.outward(k)
        within = outward @ groups[k].within @ outward.T if groups else total
        tables[name] = pd.DataFrame(symmetric(np.array(within)), total.index, total.columns)
    return tables


def support_se(fit: Fit) -> dict[str, pd.DataFrame]:
    """For each factor of a mixture, the standard errors of its `support`. Otherwise empty."""
    estimate, tables = fit.estimate, ByFactor()
    for k, (name, total) in _by_factor(fit):
        outward, errors = fit.outline.outward(k), np.zeros((1, len(total) + 1))
        if isinstance(estimate, MixtureEstimate):
            points = estimate.mixture.point_covariance(k)
            variances = np.einsum("ea,gagb,eb->ge", outward, points, outward)
            variances = np.column_stack([variances, estimate.mixture.share_variances(k)])
            errors = np.sqrt(variances.clip(0))[points_and_order(fit.outline, estimate, k)[1]]
        tables[name] = pd.DataFrame(errors, None, [*total, "share"]).rename_axis("point")
    return tables


def _by_factor(fit: Fit) -> list[tuple[int, tuple[str, pd.DataFrame]]]:
    """The numbered items of `cov_re`, if the method looks for groups, even where it found none."""
    return list(enumerate(fit.cov_re.items())) * fit.estimator.supports(Feature.WITHIN_VARIANCE)


def _log_odds(fit: Fit, membership: Membership) -> tuple[pd.DataFrame, pd.DataFrame]:
    k = list(fit.outline.levels).index(membership.factor)
    if not isinstance(fit.estimate, MixtureEstimate):
        no_groups = pd.DataFrame(None, membership.names, pd.RangeIndex(0, name="point"), float)
        return no_groups, no_groups.copy()
    groups, basis = fit.estimate.groups[k], membership.basis
    picked = np.eye(len(groups.table))[points_and_order(fit.outline, fit.estimate, k)[1]]
    contrasts = picked[1:] - picked[0]
    odds = fit.estimate.mixture.odds_covariance(k)
    by_point = np.einsum("sg,gche,sh->sce", contrasts, odds, contrasts)
    variances = np.einsum("jc,sce,je->js", basis, by_point, basis)
    labels = membership.names, pd.RangeIndex(1, len(picked), name="point")
    estimates = basis @ (contrasts @ groups.logits).T
    return pd.DataFrame(estimates, *labels), pd.DataFrame(np.sqrt(variances.clip(0)), *labels)


def membership_params(fit: Fit) -> dict[str, pd.DataFrame]:
    """For each factor in ``membership=``, the coefficients of each point's log odds on point 0."""
    return ByFactor((own.factor, _log_odds(fit, own)[0]) for own in fit.outline.membership)


def membership_bse(fit: Fit) -> dict[str, pd.DataFrame]:
    """The standard errors of `membership_params`."""
    return ByFactor((own.factor, _log_odds(fit, own)[1]) for own in fit.outline.membership)
