"""Plots of labelled numbers. Each draws on the given axes, or on new ones, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import OptionError
from cdemodels.formula import INTERCEPT
from cdemodels.report.formatting import format_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Without these, matplotlib typesets or rejects a label that has dollar signs.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
ZERO_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
# A new figure grows to name up to this many levels.
_MOST_LABELLED_LEVELS = 80
# With more groups than this on a side of a block plot, their figures would not fit in the cells.
_MOST_WRITTEN = 8
# Names shrink to this many points if that lets them all fit. Lines are so many font sizes apart.
_SMALLEST_FONT, _TIGHT_LINES, _LOOSE_LINES = 6.0, 1.1, 1.3


def coefficients(ax: Any, names: list[str], estimates: Array, margin: Array, alpha: float) -> Axes:
    (ax,) = new_axes(ax, 1, (6.0, _height_for(len(names))))
    draw_intervals(ax, names, estimates, margin)
    ax.invert_yaxis()
    return labelled(ax, xlabel=f"Coefficient, with {percent(alpha)} interval")


def effects(ax: Any, kind: str, panels: list[tuple[str, pd.Series, Array]], alpha: float) -> Any:
    """Draw a panel for each factor's name, named column of effects, and detail.

    A histogram's detail has three columns: the support points, their shares, and the SD of the
    effects around each. A caterpillar's is the half-width of each interval.
    """
    counts = [len(values) for _, values, _ in panels]
    named = [n for n in counts if kind == "caterpillar" and n <= _MOST_LABELLED_LEVELS]
    axes = new_axes(ax, len(panels), (4.2, max(3.2, _height_for(max(named, default=0)))))
    for panel, (factor, values, detail) in zip(axes, panels, strict=True):
        if kind == "histogram":
            _draw_histogram(panel, values.to_numpy(), *detail.T)
        else:
            _draw_caterpillar(panel, values, detail)
        label = "Effect" if values.name == INTERCEPT else f"Slope of {values.name}"
        interval = f", with {percent(alpha)} interval" if kind == "caterpillar" else ""
        labelled(panel, title=factor, xlabel=label + interval)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def term(ax: Any, name: str, values: Array, curve: Array, margin: Array, alpha: float) -> Axes:
    label = f"Effect on the linear predictor ({percent(alpha)} interval)"
    if values.dtype.kind != "f":
        ax = coefficients(ax, list(values), curve, margin, alpha)
        return labelled(ax, xlabel=label, ylabel=name)
    (ax,) = new_axes(ax, 1, (5.6, 3.8))
    (line,) = ax.plot(values, curve)
    lower, upper = curve - margin, curve + margin
    ax.fill_between(values, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(0, **ZERO_LINE)
    return labelled(ax, xlabel=name, ylabel=label)


def convergence(ax: Any, history: pd.Series, method: str, converged: bool) -> Axes:
    (ax,) = new_axes(ax, 1, (5.6, 3.4))
    ax.plot(history.index.to_numpy(), history.to_numpy(), marker=".")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    outcome = "converged" if converged else "did not converge"
    iterations = f"{len(history) - 1} iteration{'' if len(history) == 2 else 's'}"
    ax.set(xlabel="Iteration", ylabel="Objective", title=f"{method}: {outcome} in {iterations}")
    return ax


def blocks(
    ax: Any, means: Array, rows: Array, sides: list[tuple[str, Array]], response: str
) -> Axes:
    """Plot the mean response in each pair of groups.

    `sides` has each factor's name and its groups' numbers of levels: down, and any across.
    """
    (ax,) = new_axes(ax, 1, (6.4, 4.4))
    image = ax.imshow(np.ma.masked_invalid(means), origin="lower", aspect="auto", cmap="viridis")
    ax.figure.colorbar(image, ax=ax).set_label(f"Mean of {response}", **LITERAL)
    is_written = max(means.shape) <= _MOST_WRITTEN
    ax.set_xticks([])
    for axis, (factor, sizes) in zip((ax.yaxis, ax.xaxis), sides, strict=False):
        shown = np.arange(len(sizes))[:: -(-len(sizes) // _MOST_WRITTEN)]
        axis.set_ticks(shown, [f"{g}\n({sizes[g]:,})" for g in shown])
        axis.set_label_text(f"Group of {factor} (levels)", **LITERAL)
    for (i, j), mean in np.ndenumerate(means) if is_written else ():
        text = "no rows" if np.isnan(mean) else f"{mean:.3g}\nn = {format_count(float(rows[i, j]))}"
        colour = "white" if not np.isnan(mean) and image.norm(mean) < 0.55 else "black"
        ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    return ax


def support_selection(ax: Any, table: pd.DataFrame) -> Axes:
    """Plot the table of `select_support`, with the candidates in order of size."""
    delta = table["delta"].sort_index()
    (ax,) = new_axes(ax, 1, (5.6, _height_for(len(delta))))
    positions = np.arange(len(delta))
    ax.hlines(positions, 0, delta.to_numpy(), color="0.8")
    ax.plot(delta.to_numpy(), positions, "o")
    ax.plot(0, delta.argmin(), "*", markersize=14, label="best")
    ax.set_yticks(positions, [", ".join(map(str, size)) for size in delta.index])
    ax.invert_yaxis()
    ax.legend()
    factors = ", ".join(delta.index.names)
    return labelled(ax, xlabel="Support AIC, less the best", ylabel=f"Support points: {factors}")


def size_profiles(ax: Any, delta: pd.Series, criterion: str) -> Any:
    """Plot, for each factor and each of its sizes, the best of the candidates with that size."""
    axes = new_axes(ax, delta.index.nlevels, (4.2, 3.2))
    for level, panel in enumerate(axes):
        profile = delta.groupby(level=level).min()
        panel.plot(profile.index, profile.to_numpy(), "o-")
        panel.plot(profile.idxmin(), 0, "*", markersize=14)
        # Too few groups can be thousands behind, and one too many only a little.
        panel.set_yscale("symlog", linthresh=10)
        panel.set_ylim(-1.5, max(2 * profile.max(), 10))
        panel.yaxis.set_major_formatter("{x:,.0f}")
        panel.locator_params(axis="x", integer=True)
        panel.set_xlabel(f"Groups of {delta.index.names[level]}", **LITERAL)
        panel.set_ylabel(f"{criterion.upper()}, less the best")
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def labelled(ax: Axes, **texts: object) -> Axes:
    """Set any of ``title``, ``xlabel`` and ``ylabel`` as literal text."""
    for name, text in texts.items():
        getattr(ax, f"set_{name}")(str(text), **LITERAL)
    return ax


def new_axes(
    given: Any, count: int, size: tuple[float, float], can_pick: bool = True
) -> list[Axes]:
    """Check the caller's axes, or make a figure with panels of the given size."""
    from matplotlib.axes import Axes

    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
            raise OptionError(
                f"This plot has {count} panel{'s' * (count > 1)}, so ax must be that many "
                "matplotlib axes. Leave it out to get a new figure."
                + (" Or pick one panel with factor= and column=." if count > 1 and can_pick else "")
            )
        return axes

    import matplotlib.pyplot as plt

    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return [figure.add_subplot(down, across, position + 1) for position in range(count)]


def _height_for(n_labels: int) -> float:
    return min(max(2.2, 1.0 + 0.2 * n_labels), 60.0)


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def draw_intervals(ax: Axes, labels: Any, centres: Array, margin: Array, zero: float = 0) -> None:
    positions = np.arange(len(centres))
    ax.errorbar(centres, positions, xerr=margin, fmt="o", markersize=4)
    ax.axvline(zero, **ZERO_LINE)
    ax.set_yticks(positions, [str(label) for label in labels], **LITERAL)
    ax.set_ylim(-0.7, len(centres) - 0.3)


def _draw_histogram(ax: Axes, effects: Array, points: Array, shares: Array, sds: Array) -> None:
    bins = int(np.clip(1.3 * np.sqrt(len(effects)), 5, 50))
    counts, edges, _ = ax.hist(effects, bins=bins, alpha=0.55, label="levels")
    width = edges[1] - edges[0]
    # A density much narrower than a bar would dwarf the histogram.
    if sds.min() > width / 4:
        ends = np.concatenate([edges, points - 3 * sds, points + 3 * sds])
        grid = np.linspace(ends.min(), ends.max(), 400)
        normals = np.exp(-(((grid[:, None] - points) / sds) ** 2) / 2) / (sds * np.sqrt(2 * np.pi))
        expected = normals * shares * len(effects) * width
        ax.plot(grid, expected.sum(axis=1), color="C1", label="fitted density")
        if len(points) > 1:
            ax.plot(grid, expected, ":", color="C1", linewidth=1)
    else:
        heights = 0.4 * np.max(counts) * shares / shares.max()
        ax.vlines(points, 0, heights, color="C1", linewidth=1)
        ax.plot(points, heights, "o", color="C1", markersize=3, label="support, by share")
    ax.set_ylabel("Levels")
    ax.locator_params(axis="y", integer=True)
    ax.margins(y=0.2)
    ax.legend(fontsize="small", frameon=False, ncols=2, loc="upper center")


def _draw_caterpillar(ax: Axes, effects: pd.Series, margin: Array) -> None:
    order = np.argsort(effects.to_numpy(), kind="stable")
    centres, margin, labels = effects.to_numpy()[order], margin[order], effects.index[order]
    named, font_size = _named_levels(ax, len(order))
    if len(named) == len(order):
        draw_intervals(ax, labels, centres, margin)
        ax.tick_params(axis="y", labelsize=font_size)
        return
    # More bars than this would only be drawn over one another.
    shown = np.unique(np.linspace(0, len(order) - 1, 3000).round().astype(int))
    lower, upper = centres - margin, centres + margin
    ax.hlines(shown, lower[shown], upper[shown], color="C0", alpha=0.3, linewidth=0.6)
    ax.plot(centres[shown], shown, ".", color="C0", markersize=2)
    ax.errorbar(centres[named], named, xerr=margin[named], fmt="o", color="C1", markersize=3, lw=1)
    ax.axvline(0, **ZERO_LINE)
    ax.set_yticks(named, [str(label) for label in labels[named]], **LITERAL)
    ax.margins(y=0.03)
    ax.set_ylabel(f"{len(order):,} levels by rank, {len(named)} named")


def _named_levels(ax: Axes, n_levels: int) -> tuple[Array, float]:
    """As many places as the axes have room to name, with both ends, and the size of the names."""
    height = ax.bbox.height * 72 / ax.figure.dpi
    usual = float(ax.yaxis.get_major_ticks(1)[0].label1.get_fontsize())
    fitting = min(height / (n_levels * _TIGHT_LINES), usual)
    if fitting >= min(_SMALLEST_FONT, usual):
        return np.arange(n_levels), fitting
    step = np.ceil(n_levels * usual * _LOOSE_LINES / height)
    count = max(1 + int((n_levels - 1) // step), 2)
    return np.linspace(0, n_levels - 1, count).round().astype(int), usual
