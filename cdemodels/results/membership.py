"""`membership=`: reading the levels' own covariates, and labelling a mixture's own estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names
from cdemodels._base.types import Array
from cdemodels._runtime.matrices import symmetric
from cdemodels.errors import DataError, OptionError, warn
from cdemodels.formula import capture_context, level_design
from cdemodels.inference.mixture_errors import share_variances, table_covariance
from cdemodels.report.by_factor import ByFactor
from cdemodels.results.findings import points_and_order
from cdemodels.results.records import Fit, Membership, PreparedRows
from cdemodels.rows.arranging.conditioning import condition


def read_membership(
    prepared: PreparedRows, method: str, formulas: Any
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
    if method != "mixture":
        raise OptionError(f'membership= needs method="mixture", not {method!r}.')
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
    latent, tables = fit.estimate.latent, ByFactor()
    for k, (name, total) in enumerate(fit.cov_re.items() if _is_mixture(fit) else ()):
        outward = fit.outline.outward(k)
        within = total if latent is None else outward @ latent.groups[k].within @ outward.T
        tables[name] = pd.DataFrame(symmetric(np.array(within)), total.index, total.columns)
    return tables


def support_se(fit: Fit) -> dict[str, pd.DataFrame]:
    """For each factor of a mixture, the standard errors of its `support`. Otherwise empty."""
    latent, tables = fit.estimate.latent, ByFactor()
    for k, (name, columns) in enumerate(
        fit.outline.effect_names.items() if _is_mixture(fit) else ()
    ):
        outward, width = fit.outline.outward(k), len(columns)
        errors = np.zeros((1, width + 1))
        if latent is not None:
            points = table_covariance(latent, k)[:, :width, :, :width]
            variances = np.einsum("ea,gagb,eb->ge", outward, points, outward)
            errors = np.sqrt(np.column_stack([variances, share_variances(latent, k)]).clip(0))
            errors = errors[points_and_order(fit.outline, fit.estimate, k)[1]]
        tables[name] = pd.DataFrame(errors, None, [*columns, "share"]).rename_axis("point")
    return tables


def _is_mixture(fit: Fit) -> bool:
    """Also if it found no groups, and so is a pooled fit."""
    return fit.estimate.settings.method == "mixture"


def _log_odds(fit: Fit, membership: Membership) -> tuple[pd.DataFrame, pd.DataFrame]:
    latent, k = fit.estimate.latent, list(fit.outline.levels).index(membership.factor)
    if latent is None:
        no_other_group = pd.DataFrame(
            index=membership.names, columns=pd.RangeIndex(0, name="point")
        )
        return no_other_group.astype(float), no_other_group.astype(float)
    groups, basis = latent.groups[k], membership.basis
    picked = np.eye(len(groups.table))[points_and_order(fit.outline, fit.estimate, k)[1]]
    contrasts = picked[1:] - picked[0]
    odds = table_covariance(latent, k)[:, groups.width :, :, groups.width :]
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
