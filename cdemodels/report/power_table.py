"""The table of a power analysis, which can draw its curve."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels.report.plots import LITERAL, ZERO_LINE, labelled, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_AIM = 0.8


class PowerTable(pd.DataFrame):
    """A data frame with a row for each term, or for each planned design and term."""

    def plot(self, ax: Any = None) -> Axes:
        """Draw each term's power and its interval over the designs, with a line at 80%."""
        (ax,) = new_axes(ax, 1, (5.6, 3.8))
        table = self if self.index.nlevels > 1 else pd.concat({"": self}, names=["design"])
        designs, terms = (table.index.unique(level) for level in (0, 1))
        is_numeric = all(isinstance(design, Real) for design in designs)
        lines = []
        for term in terms:
            own = table.xs(term, level=1)
            own = own.sort_index() if is_numeric else own
            x = own.index.to_numpy(float) if is_numeric else designs.get_indexer(own.index)
            margins = np.abs(own[["ci_lower", "ci_upper"]].to_numpy().T - own["power"].to_numpy())
            lines.append(ax.errorbar(x, own["power"], margins, marker="o", markersize=4, capsize=3))
        places = designs.to_numpy(float) if is_numeric else range(len(designs))
        ax.set_xticks(places, list(map(str, designs)), **LITERAL)
        ax.axhline(_USUAL_AIM, **ZERO_LINE)
        ax.set_ylim(-0.02, 1.02)
        for text in ax.legend(lines, list(map(str, terms)), frameon=False).get_texts():
            text.update(LITERAL)
        return labelled(ax, xlabel="Design", ylabel="Power, with 95% interval")
