"""Effects that many levels share, as do the levels that take the same support point."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import WIDTH, accumulate, load, panel_zeros
from cdemodels._runtime.sharing import workers


@kernel
def _move_rows(source: Array, sources: Array, targets: Array, out: Array) -> None:
    width = out.shape[1]
    for row in range(len(sources)):
        for column in range(0, width, WIDTH):
            values = load(source, sources[row] * width + column)
            accumulate(out, targets[row] * width + column, 1.0, values)


class SharedEffects:
    """Maps between matrices with a row for each effect, and those with one for each shared value.

    `positions` says which of the `size` shared values each effect takes. The lead factor's effects
    take those in `lead_span`.
    """

    def __init__(self, positions: Array, size: int, lead_span: slice) -> None:
        self.positions, self._size, self._lead_span = positions, size, lead_span
        self._effects = np.arange(len(positions))

    def totals(self, by_effect: Array) -> Array:
        """For each shared value, the sum over the effects that take it."""
        out = panel_zeros(self._size, by_effect.shape[1])
        _move_rows(by_effect, self._effects, self.positions, out)
        workers.add_in_place("totals of shared effects", [out[self._lead_span]])
        return out

    def expand(self, shared: Array) -> Array:
        """For each effect, the row of the value that it takes."""
        out = panel_zeros(len(self.positions), shared.shape[1])
        _move_rows(shared, self.positions, self._effects, out)
        return out
