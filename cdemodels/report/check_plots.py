"""The plots that show whether a model suits its data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.formula import INTERCEPT
from cdemodels.report.plots import ZERO_LINE, labelled, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8}
_MOST_POINTS, _MOST_BARS = 3000, 16
_MOST_BINS, _ROWS_PER_BIN = 20, 40
_NORMAL_QUARTILE = 0.6745


def count_edges(counts: Array) -> Array:
    """The lowest count of each bar. Bars widen, so that a few cover a long tail."""
    top = max(float(np.quantile(counts, 0.99)), counts.min() + 2)
    edges = np.geomspace(counts.min() + 1, top + 1, _MOST_BARS) - 1
    return np.unique(edges.round() if top >= _MOST_BARS else np.arange(counts.min(), top + 1))


def diagnostics(
    ax: Any,
    residuals: Array,
    eta: Array,
    counts: tuple[Array, Array] | None,
    effects: list[tuple[str, str, Array]],
) -> Any:
    """`counts` is the response, and the rows expected in each bar of its `count_edges`."""
    axes = new_axes(ax, 2 + (counts is not None) + len(effects), (4.2, 3.4), can_pick=False)
    _draw_normal_plot(axes[0], residuals, "Residuals", "Quantile residual")
    _draw_against_fitted(axes[1], eta, residuals)
    if counts is not None:
        _draw_counts(axes[2], *counts)
    for panel, (factor, effect, values) in zip(axes[::-1], effects[::-1], strict=False):
        label = "Effect" if effect == INTERCEPT else f"Slope of {effect}"
        _draw_normal_plot(panel, values - values.mean(), str(factor), f"{label}, standardised")
    return np.array(axes, dtype=object)


def calibration(ax: Any, bins: pd.DataFrame, z: float, response: str, is_fitted: bool) -> Axes:
    """`bins` has the means ``predicted`` and ``observed``, and the latter's ``variance``."""
    (ax,) = new_axes(ax, 1, (4.6, 4.4))
    margin = z * bins["variance"] ** 0.5
    ax.errorbar(bins["predicted"], bins["observed"], margin, fmt="o-", markersize=4, linewidth=1)
    ends = [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
    ax.plot(ends, ends, **ZERO_LINE)
    rows = "fitted" if is_fitted else "given"
    ax.set(xlim=ends, ylim=ends, title=f"Calibration on the {rows} rows")
    return labelled(ax, xlabel=f"Mean predicted {response}", ylabel=f"Mean observed {response}")


def _draw_normal_plot(ax: Axes, values: Array, title: str, label: str) -> None:
    """With a pointwise 95% band. Of many points, those in the tails are all shown."""
    from scipy.special import betaincinv, ndtr, ndtri

    n, ranks = len(values), np.arange(len(values))
    if n > _MOST_POINTS:
        largest = -ndtri(0.5 / n)
        ranks = np.unique((n * ndtr(np.linspace(-largest, largest, _MOST_POINTS))).astype(int))
    expected = ndtri((ranks + 0.5) / n)
    band = (ndtri(betaincinv(ranks + 1, n - ranks, share)) for share in (0.025, 0.975))
    ax.fill_between(expected, *band, color="0.88", linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], **_GUIDE)
    ax.plot(expected, np.sort(values)[ranks], ".", markersize=3)
    labelled(ax, title=title, xlabel="Normal quantile", ylabel=label)


def _draw_against_fitted(ax: Axes, eta: Array, residuals: Array) -> None:
    order = np.argsort(eta, kind="stable")
    shown = order[:: 1 + len(order) // _MOST_POINTS]
    ax.plot(eta[shown], residuals[shown], ".", markersize=2, alpha=0.4)
    bins = np.array_split(order, int(np.clip(len(order) // _ROWS_PER_BIN, 1, _MOST_BINS)))
    quartiles = [np.quantile(residuals[rows], [0.25, 0.5, 0.75]) for rows in bins]
    lines = ax.plot([np.median(eta[rows]) for rows in bins], quartiles, ".-", color="C1")
    for height in (-_NORMAL_QUARTILE, 0, _NORMAL_QUARTILE):
        ax.axhline(height, linestyle="--", **_GUIDE)
    ax.legend(lines[:1], ["quartiles"], fontsize="small", frameon=False)
    ax.set(title="Trend and variability", xlabel="Linear predictor", ylabel="Quantile residual")


def _draw_counts(ax: Axes, counts: Array, expected: Array) -> None:
    edges = count_edges(counts)
    observed = np.bincount(np.searchsorted(edges, counts, "right") - 1, minlength=len(edges))
    places = np.arange(len(edges))
    ax.bar(places, observed, alpha=0.55, label="observed")
    ax.plot(places, expected, "o-", color="C1", markersize=3, label="expected")
    is_single = np.append(np.diff(edges) == 1, False)
    labels = [f"{edge:.0f}{'' if one else '+'}" for edge, one in zip(edges, is_single, strict=True)]
    ax.set_xticks(places, labels, fontsize="small", rotation=0 if edges[-1] < _MOST_BARS else 60)
    ax.legend(fontsize="small", frameon=False)
    ax.set(title="Counts", xlabel="Count", ylabel="Rows")
