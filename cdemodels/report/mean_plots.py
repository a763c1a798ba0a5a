"""Plots of marginal means, and of comparisons among them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels.report.plots import LITERAL, draw_intervals, labelled, new_axes, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKED_VALUES, _MOST_LINES_INSIDE = 8, 3


def means(ax: Any, table: pd.DataFrame, response: str, alpha: float, is_number: bool) -> Axes:
    """Plot a table of marginal means against its first index, with a line for each of the rest.

    `is_number` says that the first has values in between those shown, and so gets a ribbon.
    """
    (ax,) = new_axes(ax, 1, (5.6, 3.8))
    first, *others = table.index.names
    codes, labels = pd.factorize(table.index.get_level_values(0))
    is_spaced = labels.dtype.kind in "fiu" and len(labels) > 2
    places = labels.to_numpy(float) if is_spaced else np.arange(len(labels), dtype=float)
    has_ribbon, are_few = is_spaced and is_number, len(labels) <= _MOST_MARKED_VALUES
    lines, names = np.zeros(len(table), int), [""]
    if others:
        lines, names = pd.factorize(table.index.droplevel(0))
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1.0
    shifts = (np.arange(len(names)) - (len(names) - 1) / 2) * gap * min(0.08, 0.5 / len(names))
    handles: list[Any] = []
    for line, shift in enumerate(shifts):
        order = np.flatnonzero(lines == line)[np.argsort(places[codes[lines == line]])]
        mean, lower, upper = table[["mean", "ci_lower", "ci_upper"]].to_numpy()[order].T
        x = places[codes[order]]
        if has_ribbon:
            handles += ax.plot(x, mean, "o-" if are_few else "-")
            ax.fill_between(x, lower, upper, color=handles[-1].get_color(), alpha=0.2, linewidth=0)
        else:
            how: dict[str, Any] = {"fmt": "o-" if others or is_spaced else "o", "capsize": 3}
            margins = np.clip([mean - lower, upper - mean], 0, None)
            handles.append(ax.errorbar(x + shift, mean, margins, **how))
    if not is_spaced or are_few:
        texts = [f"{own:.6g}" if isinstance(own, float) else str(own) for own in labels]
        ax.set_xticks(places, texts, **LITERAL)
    if not has_ribbon:
        ax.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    labelled(ax, xlabel=first, ylabel=f"{response} (mean, {percent(alpha)} interval)")
    if others:
        how = {"title": ", ".join(others), "frameon": False}
        if len(handles) > _MOST_LINES_INSIDE:
            how |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        # The text is set afterwards, as a legend hides labels that begin with an underscore.
        legend = ax.legend(handles, ["line"] * len(handles), **how)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=", ".join(map(str, name)) if len(others) > 1 else str(name), **LITERAL)
        legend.get_title().set(**LITERAL)
    return ax


def contrasts(ax: Any, table: pd.DataFrame, response: str, alpha: float, are_ratios: bool) -> Axes:
    """Plot each comparison's interval in a row of its own, with a line at no difference."""
    (ax,) = new_axes(ax, 1, (6.0, min(max(2.2, 1.0 + 0.25 * len(table)), 60.0)))
    estimate, lower, upper = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    by = table.index.names[1:]
    labels = [
        f"{own[0]} | {', '.join(map(str, own[1:]))}" if by else str(own) for own in table.index
    ]
    draw_intervals(ax, labels, estimate, np.abs([lower, upper] - estimate), float(are_ratios))
    ax.invert_yaxis()
    if by:
        ax.set_ylabel(f"contrast | {', '.join(by)}", **LITERAL)
    kind = "Ratio of" if are_ratios else "Difference in"
    return labelled(ax, xlabel=f"{kind} {response}, with {percent(alpha)} interval")
