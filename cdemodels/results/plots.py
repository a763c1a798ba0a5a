"""Plots of a fit. Each draws on the axes it is given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import OptionError, check_choice
from cdemodels.formula import INTERCEPT
from cdemodels.results.arguments import critical_value, pick_names
from cdemodels.results.hypotheses import term_positions
from cdemodels.results.uncertainty import quadratic_form

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cdemodels.results.core import CDEResults

# Without these, matplotlib typesets or rejects a label that has dollar signs.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_ZERO_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
_MOST_LABELLED_LEVELS = 40


def plot_coefficients(
    res: CDEResults,
    ax: Axes | None = None,
    alpha: float = 0.05,
    keep: Sequence[str] | None = None,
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
    z = critical_value(alpha)
    known = list(res.params.index)
    if not known:
        raise OptionError("The model has no coefficients. See plot_effects for its factors.")
    slopes = [name for name in res.model.exog_names if name != INTERCEPT]
    names = (slopes or known) if keep is None else pick_names("coefficient", keep, known)
    (ax,) = _axes(ax, 1, (6.0, _height_for(len(names))))
    _draw_intervals(ax, names, res.params[names].to_numpy(), z * res.bse[names].to_numpy())
    ax.invert_yaxis()
    ax.set_xlabel(f"Coefficient, with {_level(alpha)} interval", **_LITERAL)
    return ax


def plot_effects(
    res: CDEResults,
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
        A histogram, with a stem at each support point as tall as its share; or the sorted
        effects with their intervals, labelled by level if there are at most 40.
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
    z = critical_value(alpha)
    factors = list(res.random_effects)
    if not factors:
        raise OptionError("The model has no factors, and so no effects. Add a term like (1|user).")
    if factor is not None:
        factors = pick_names("factor", factor, factors)
    panels = [(f, name) for f in factors for name in res.random_effects[f].columns]
    if column is not None:
        wanted = pick_names("effect", column, list(dict.fromkeys(name for _, name in panels)))
        panels = [(f, name) for f, name in panels if name in wanted]

    counts = [len(res.random_effects[f]) for f, _ in panels]
    labelled = [n for n in counts if kind == "caterpillar" and n <= _MOST_LABELLED_LEVELS]
    axes = _axes(ax, len(panels), (4.2, max(3.2, _height_for(max(labelled, default=0)))))
    for panel, (f, name) in zip(axes, panels, strict=True):
        effects = res.random_effects[f][name]
        if kind == "histogram":
            support = res.support[f].to_numpy()
            points = support[:, res.random_effects[f].columns.get_loc(name)]
            _draw_histogram(panel, effects.to_numpy(), points, support[:, -1])
        else:
            _draw_caterpillar(panel, effects, z * res.random_effects_se[f][name].to_numpy())
        label = "Effect" if name == INTERCEPT else f"Slope of {name}"
        interval = f", with {_level(alpha)} interval" if kind == "caterpillar" else ""
        panel.set_title(str(f), **_LITERAL)
        panel.set_xlabel(label + interval, **_LITERAL)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def plot_term(res: CDEResults, name: str, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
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
    z = critical_value(alpha)
    values, curve, error = _term_curve(res, name)
    label = f"Effect on the linear predictor ({_level(alpha)} interval)"
    if values.dtype.kind == "f":
        (ax,) = _axes(ax, 1, (5.6, 3.8))
        (line,) = ax.plot(values, curve)
        lower, upper = curve - z * error, curve + z * error
        ax.fill_between(values, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.axhline(0, **_ZERO_LINE)
        labels = str(name), label
    else:
        (ax,) = _axes(ax, 1, (6.0, _height_for(len(values))))
        _draw_intervals(ax, values, curve, z * error)
        ax.invert_yaxis()
        labels = label, str(name)
    ax.set_xlabel(labels[0], **_LITERAL)
    ax.set_ylabel(labels[1], **_LITERAL)
    return ax


def plot_convergence(res: CDEResults, ax: Axes | None = None) -> Axes:
    """Plot the objective at each iteration.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    (ax,) = _axes(ax, 1, (5.6, 3.4))
    ax.plot(res.history.index.to_numpy(), res.history.to_numpy(), marker=".")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    outcome = "converged" if res.converged else "did not converge"
    iterations = f"{res.n_iter} iteration{'' if res.n_iter == 1 else 's'}"
    ax.set(xlabel="Iteration", ylabel="Objective", title=f"{res.method}: {outcome} in {iterations}")
    return ax


def plot_support_selection(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the table of `select_support`, with the candidates in order of size."""
    delta = table["delta"].sort_index()
    (ax,) = _axes(ax, 1, (5.6, _height_for(len(delta))))
    positions = np.arange(len(delta))
    ax.hlines(positions, 0, delta.to_numpy(), color="0.8")
    ax.plot(delta.to_numpy(), positions, "o")
    ax.plot(0, delta.argmin(), "*", markersize=14, label="best")
    ax.set_yticks(positions, [", ".join(map(str, size)) for size in delta.index])
    ax.invert_yaxis()
    ax.set_xlabel("Support AIC, less the best")
    ax.set_ylabel(f"Support points: {', '.join(delta.index.names)}", **_LITERAL)
    ax.legend()
    return ax


def _term_curve(res: CDEResults, name: str) -> tuple[Array, Array, Array]:
    model = res.model
    values, design = model.spec.grid(name)
    exog = design[:, pd.Index(model.design_names).get_indexer(model.exog_names)]
    varying = np.flatnonzero(np.ptp(exog, axis=0) > 0)
    if not len(varying):
        raise OptionError(f"{name!r} has no curve: its columns were dropped as collinear.")
    if _interacts(res, varying):
        # The fitted rows' columns mix in other values of the variables that are held fixed.
        centre = exog[:, varying].mean(axis=0)
    else:
        centre = np.average(model.exog[:, varying], axis=0, weights=model.weights)
    contrasts = exog[:, varying] - centre
    covariance = res.cov_params().to_numpy()[np.ix_(varying, varying)]
    curve = contrasts @ res.params.to_numpy()[varying]
    return np.asarray(values), curve, np.sqrt(quadratic_form(contrasts, covariance))


def _interacts(res: CDEResults, columns: Array) -> bool:
    """Whether any of these columns belongs to a term of several variables."""
    try:
        for term, positions in term_positions(res).items():
            if np.isin(positions, columns).any():
                res.model.spec.variable_of(term)
    except OptionError:
        return True
    return False


def _axes(given: Any, count: int, size: tuple[float, float]) -> list[Axes]:
    """Check the caller's axes, or make a figure with panels of the given size."""
    from matplotlib.axes import Axes

    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
            raise OptionError(
                f"This plot has {count} panel{'s' * (count > 1)}, so ax must be that many "
                "matplotlib axes. Leave it out to get a new figure."
                + (" Or pick one panel with factor= and column=." if count > 1 else "")
            )
        return axes

    import matplotlib.pyplot as plt

    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return [figure.add_subplot(down, across, position + 1) for position in range(count)]


def _height_for(n_labels: int) -> float:
    return min(max(2.2, 1.0 + 0.2 * n_labels), 60.0)


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _draw_intervals(ax: Axes, labels: Iterable[object], centres: Array, reach: Array) -> None:
    positions = np.arange(len(centres))
    ax.errorbar(centres, positions, xerr=reach, fmt="o", markersize=4)
    ax.axvline(0, **_ZERO_LINE)
    ax.set_yticks(positions, [str(label) for label in labels], **_LITERAL)
    ax.set_ylim(-0.7, len(centres) - 0.3)


def _draw_histogram(ax: Axes, effects: Array, points: Array, shares: Array) -> None:
    bins = int(np.clip(1.3 * np.sqrt(len(effects)), 5, 50))
    counts = ax.hist(effects, bins=bins, alpha=0.55, label="levels")[0]
    heights = 0.4 * np.max(counts) * shares / shares.max()
    ax.vlines(points, 0, heights, color="C1", linewidth=1)
    ax.plot(points, heights, "o", color="C1", markersize=3, label="support, by share")
    ax.set_ylabel("Levels")
    ax.locator_params(axis="y", integer=True)
    ax.margins(y=0.2)
    ax.legend(fontsize="small", frameon=False, ncols=2, loc="upper center")


def _draw_caterpillar(ax: Axes, effects: pd.Series, reach: Array) -> None:
    order = np.argsort(effects.to_numpy(), kind="stable")
    centres, reach = effects.to_numpy()[order], reach[order]
    if len(order) <= _MOST_LABELLED_LEVELS:
        _draw_intervals(ax, effects.index[order], centres, reach)
        return
    # More bars than this would only be drawn over one another.
    ranks = np.unique(np.linspace(0, len(order) - 1, 3000).round().astype(int))
    centres, reach = centres[ranks], reach[ranks]
    ax.hlines(ranks + 1, centres - reach, centres + reach, color="C0", alpha=0.3, linewidth=0.6)
    ax.plot(centres, ranks + 1, ".", color="C0", markersize=2)
    ax.axvline(0, **_ZERO_LINE)
    ax.set_ylabel("Rank of the level")
