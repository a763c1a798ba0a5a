"""Sums, means and extremes over a factor's levels.

On Dask, an array with an entry for each level of the lead factor is split between the workers.
These methods give the answer for all the levels, so their callers need not know that.
"""

from collections.abc import Callable
from enum import Enum
from typing import Annotated, Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing import workers


class Axis(Enum):
    """What the first axis of an array runs over."""

    LEVELS = "levels"
    EFFECTS = "effects"


# A record that outlasts a fit gives these types to its fields that grow with the lead factor, so
# that it can be split and joined. `ByLevel` has a row for each of the lead's levels; within a list,
# for those of the factor at that position. `ByEffect` has one for each entry of a `Layout`.
ByLevel = Annotated[Array, Axis.LEVELS]
ByEffect = Annotated[Array, Axis.EFFECTS]


def group_totals(groups: Array, values: Array, n_groups: int) -> Array:
    """Add up the values along their first axis, by group."""
    columns = values.reshape(len(values), -1).T
    sums = np.column_stack([np.bincount(groups, column, n_groups) for column in columns])
    return sums.reshape(n_groups, *values.shape[1:])


class Levels:
    """The first axis of each `by_level` array runs over the `n_levels` that are held here."""

    n_levels: int

    @property
    def total_levels(self) -> int:
        return self.n_levels

    @property
    def held(self) -> slice:
        """The internal positions of the levels that are here."""
        return slice(0, self.n_levels)

    def _total(self, label: str, own: Any) -> Any:
        """From a sum over the levels that are here, to that over all."""
        return own

    def _gathered(self, label: str, own: Any) -> list[Any]:
        """Something of the levels that are here, beside the same of any others."""
        return [own]

    def sum(self, by_level: Array) -> Any:
        return self._total("sum over levels", np.einsum("l...->...", by_level))

    def sum_by(self, groups: Array, n_groups: int, by_level: Array | None = None) -> Array:
        """For each group of levels, the sum of their values, or else their number."""
        if by_level is None:
            return self._total("counts by group", np.bincount(groups, minlength=n_groups))
        return self._total("sums by group", group_totals(groups, by_level, n_groups))

    def sums_below(self, keys: Array, *by_level: Array) -> Callable[[Array], tuple[Array, ...]]:
        """A function from limits to the number of levels with lower keys, and each array's sums.

        The arrays have one value for each level, and must all be in the order of the keys.
        """
        running = [np.concatenate([[0.0], np.cumsum(own)]) for own in by_level]

        def below(limits: Array) -> tuple[Array, ...]:
            counts = keys.searchsorted(limits)
            return self._total("running sums", (counts, *[own[counts] for own in running]))

        return below

    def mean(self, by_level: Array) -> Any:
        return self.sum(by_level) / self.total_levels

    def products(self, left: Array, right: Array) -> Any:
        """The sum over the levels of their outer products. For matrices, ``left.T @ right``."""
        is_plain = left.ndim < 3 and right.ndim < 3
        own = left.T @ right if is_plain else np.tensordot(left, right, (0, 0))
        return self._total("products over levels", own)

    def largest(self, by_level: Array) -> float:
        return float(max(self._gathered("maximum over levels", by_level.max())))

    def anywhere(self, by_level: Array) -> bool:
        return any(self._gathered("any level", by_level.any()))

    def whole(self, by_level: Array) -> Array:
        """For every level, here or not. That is slow, so no iteration should need it."""
        first, *others = self._gathered("values of all levels", by_level)
        return np.concatenate([first, *others]) if others else first

    def every(self, step: int) -> slice:
        """Picks, from the levels that are here, those among every `step`-th of all the levels."""
        return slice(-self.held.start % step, None, step)


class SplitLevels(Levels):
    """One worker's levels of the lead factor: those from `first` on, of `n_shared`."""

    first: int
    n_shared: int

    @property
    def total_levels(self) -> int:
        return self.n_shared

    @property
    def held(self) -> slice:
        return slice(self.first, self.first + self.n_levels)

    def _total(self, label: str, own: Any) -> Any:
        return workers.total(label, own)

    def _gathered(self, label: str, own: Any) -> list[Any]:
        return workers.gathered(label, own)
