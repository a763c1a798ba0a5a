"""The plots that a fit offers. Each picks its numbers, and has `report.plots` draw them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdemodels._base.arguments import critical_value, critical_values, pick_names
from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_choice
from cdemodels.formula import INTERCEPT
from cdemodels.inference.predictor_variance import quadratic_form
from cdemodels.report import plots
from cdemodels.results import findings
from cdemodels.results.membership import cov_within
from cdemodels.results.records import Fit, Outline, PreparedRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(
    fit: Fit, ax: Axes | None = None, alpha: float = 0.05, keep: Sequence[str] | None = None
) -> Axes:
    """Plot the coefficients with their intervals.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    alpha : float
        The intervals have level ``1 - alpha``.
    keep : sequence of str, optional
        The parameters to show, in order. By default all but the intercept and the thresholds,
        unless the model has nothing else.

    Returns
    -------
    matplotlib.axes.Axes
    """
    errors = np.sqrt(np.diag(fit.covariance.matrix).clip(0))
    margin = critical_values(alpha, fit.covariance.ddf()) * errors
    known = fit.outline.param_names
    if not known:
        raise OptionError("The model has no coefficients. See plot_effects for its factors.")
    slopes = [name for name in fit.outline.exog_names if name != INTERCEPT]
    names = (slopes or known) if keep is None else pick_names("coefficient", keep, known)
    shown = [known.index(name) for name in names]
    return plots.coefficients(ax, names, fit.params[shown], margin[shown], alpha)


def plot_effects(
    fit: Fit,
    prepared: PreparedRows,
    factor: str | Sequence[str] | None = None,
    kind: str = "histogram",
    ax: Any = None,
    column: str | None = None,
    alpha: float = 0.05,
) -> Any:
    """Plot the effects of the levels, in one panel for each factor and effect column.

    Parameters
    ----------
    factor : str or sequence of str, optional
        By default all.
    kind : {"histogram", "caterpillar"}
        A histogram has a stem at each support point as tall as its share, or a mixture's fitted
        density if its levels vary within groups. The estimates are shrunk, so they vary less
        than that. A caterpillar has the sorted effects with their intervals. It names as many
        levels as fit, and always the two extremes, so a taller `ax` names more.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw: one for each panel.
    column : str, optional
        Show only this effect, such as "Intercept" or the name of a slope.
    alpha : float
        The caterpillar's intervals have level ``1 - alpha``.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them if there are several panels
    """
    check_choice("kind", kind, ("histogram", "caterpillar"))
    z, columns = critical_value(alpha), fit.outline.effect_names
    if not columns:
        raise OptionError("The model has no factors, and so no effects. Add a term like (1|user).")
    chosen = columns if factor is None else pick_names("factor", factor, list(columns))
    pairs = [(f, name) for f in chosen for name in columns[f]]
    if column is not None:
        wanted = pick_names("effect", column, list(dict.fromkeys(name for _, name in pairs)))
        pairs = [(f, name) for f, name in pairs if name in wanted]

    panels = []
    for f, name in pairs:
        if kind == "histogram":
            # By position, as a slope may itself be called "share".
            detail = findings.support(fit, prepared)[f].iloc[:, [columns[f].index(name), -1]]
            within = cov_within(fit)[f].loc[name, name] if cov_within(fit) else 0.0
            detail.insert(2, "sd", math.sqrt(within), allow_duplicates=True)
        else:
            detail = z * findings.random_effects_se(fit, prepared)[f][name]
        panels.append((f, findings.random_effects(fit, prepared)[f][name], detail.to_numpy()))
    return plots.effects(ax, kind, panels, alpha)


def plot_blocks(
    fit: Fit, prepared: PreparedRows, factors: str | Sequence[str] | None = None, ax: Any = None
) -> Axes:
    """Plot the mean response for each pair of groups, with their numbers of levels and rows.

    A level counts in its most probable group. The means are not adjusted for the covariates.

    Parameters
    ----------
    factors : str or sequence of str, optional
        One or two. By default the first two.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    known = list(fit.outline.levels)
    if not known:
        raise OptionError("The model has no factors, and so no groups. Add a term like (1|user).")
    names = known[:2] if factors is None else pick_names("factor", factors, known)
    if len(names) > 2 or len(set(names)) < len(names):
        raise OptionError(f"A block plot shows one factor or two different ones, not {names}.")
    terms, cells, sides = {term.factor: term for term in prepared.terms}, 0, []
    for name in names:
        members = findings.memberships(fit, prepared)[name].to_numpy()
        size = len(findings.support(fit, prepared)[name])
        cells = cells * size + members[terms[name].codes]
        sides.append((name, np.bincount(members, minlength=size)))
    response = fit.outline.scores(prepared.endog)
    weights = prepared.in_input_order(prepared.problem.rows.weights)
    n_cells, down = math.prod(len(sizes) for _, sizes in sides), len(sides[0][1])
    counts = np.bincount(cells, weights, n_cells)
    totals = np.bincount(cells, response if weights is None else response * weights, n_cells)
    means = totals / np.where(counts > 0, counts, np.nan)
    by_pair = means.reshape(down, -1), counts.reshape(down, -1)
    return plots.blocks(ax, *by_pair, sides, str(fit.outline.endog_names))


def plot_term(
    fit: Fit, prepared: PreparedRows, name: str, ax: Axes | None = None, alpha: float = 0.05
) -> Axes:
    """Plot what one variable adds to the linear predictor, with a pointwise band.

    The curve is relative to its average over the fitted rows. If the variable interacts with
    others, they are held at their mean or commonest category, and the curve is relative to its
    average over the range shown. A categorical variable gets one interval per category.

    Parameters
    ----------
    name : str
        A variable of the fixed part, such as "age" in ``bs(age, df=5)``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    alpha : float
        The band has level ``1 - alpha``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values, design = fit.outline.spec.grid(name)
    exog = design[:, fit.outline.exog_columns]
    varying = np.flatnonzero(np.ptp(exog, axis=0) > 0)
    if not len(varying):
        raise OptionError(f"{name!r} has no curve: its columns were dropped as collinear.")
    if _interacts(fit.outline, varying):
        # The fitted rows' columns mix in other values of the variables that are held fixed.
        centre = exog[:, varying].mean(axis=0)
    else:
        centre = findings.column_means(fit, prepared)[varying]
    contrasts = exog[:, varying] - centre
    z = critical_values(alpha, fit.covariance.ddf(contrasts @ np.eye(len(fit.params))[varying]))
    margin = z * np.sqrt(quadratic_form(contrasts, fit.covariance.matrix[np.ix_(varying, varying)]))
    return plots.term(ax, name, np.asarray(values), contrasts @ fit.params[varying], margin, alpha)


def plot_convergence(fit: Fit, prepared: PreparedRows, ax: Axes | None = None) -> Axes:
    """Plot the objective at each iteration.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    method, converged = fit.estimate.settings.method, fit.estimate.converged
    return plots.convergence(ax, findings.history(fit, prepared), method, converged)


def _interacts(outline: Outline, columns: Array) -> bool:
    """Whether any of these columns belongs to a term of several variables."""
    try:
        for term, positions in outline.term_positions.items():
            if np.isin(positions, columns).any():
                outline.spec.variable_of(term)
    except OptionError:
        return True
    return False
