"""The mean response in each pair of groups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.report.formatting import format_count
from cdemodels.report.plots import LITERAL, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more groups than this on a side, their figures would not fit in the cells.
_MOST_WRITTEN = 8


def blocks(
    ax: Any, means: Array, rows: Array, sides: list[tuple[str, Array]], response: str
) -> Axes:
    """`sides` has each factor's name and its groups' numbers of levels: down, and any across."""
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
