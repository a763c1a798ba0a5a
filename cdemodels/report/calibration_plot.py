"""The plot of observed against predicted means."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from cdemodels.report.plots import LITERAL, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def calibration(ax: Any, bins: pd.DataFrame, z: float, response: str, is_fitted: bool) -> Axes:
    """`bins` has the means ``predicted`` and ``observed``, and the latter's ``variance``."""
    (ax,) = new_axes(ax, 1, (4.6, 4.4))
    reach = z * bins["variance"] ** 0.5
    ax.errorbar(bins["predicted"], bins["observed"], reach, fmt="o-", markersize=4, linewidth=1)
    ends = [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
    ax.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlim=ends, ylim=ends)
    ax.set_xlabel(f"Mean predicted {response}", **LITERAL)
    ax.set_ylabel(f"Mean observed {response}", **LITERAL)
    ax.set_title(f"Calibration on {'the fitted' if is_fitted else 'the given'} rows")
    return ax
