"""Each factor's part of a fit, by the user's labels and in the user's units."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cdemodels._runtime import blocks
from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.estimation.discrete.smoothing import PseudoPosterior
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.start import State

if TYPE_CHECKING:
    from cdemodels.model import CDE


class FactorView:
    """Labels factor k of an estimate. Support points are sorted by their first column."""

    def __init__(self, model: CDE, fit: Estimate, k: int, name: str) -> None:
        self._problem, self._estimate, self._k = model._problem, fit, k
        self._factor = model._problem.rows.layout.factors[k]
        self._outward = self._factor.basis * model._units.spread
        self._labels, self._columns = model.levels[name], list(model._effect_names[name])

    @property
    def _fit(self) -> Estimate:
        return self._estimate.with_reported_effects(self._problem)

    def _by_level(self, values: Array, columns: list[str] | pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values[self._factor.rank], self._labels, columns)

    def effects(self, state: State | None = None) -> pd.DataFrame:
        effects = self._factor.of((state or self._fit.state).effects)
        return self._by_level(effects @ self._outward.T, self._columns)

    def standard_errors(self, covariances: Array) -> pd.DataFrame:
        variances = np.diagonal(blocks.congruence(self._outward, covariances), axis1=1, axis2=2)
        return self._by_level(np.sqrt(variances.clip(0)), self._columns)

    def covariance(self) -> pd.DataFrame:
        matrix = self._outward @ self._estimate.state.covariances[self._k] @ self._outward.T
        return pd.DataFrame((matrix + matrix.T) / 2, self._columns, self._columns)

    @cached_property
    def _points(self) -> Array:
        return (self._fit.mixtures or self._fit.supports)[self._k].points @ self._outward.T

    @cached_property
    def _order(self) -> Array:
        return np.lexsort(self._points.T[::-1])

    def support(self) -> pd.DataFrame:
        if self._fit.mixtures:
            shares = self._fit.mixtures[self._k].shares
        else:
            shares = self._fit.supports[self._k].counts / self._factor.n_levels
        table = np.column_stack([self._points, shares])[self._order]
        index = pd.RangeIndex(len(table), name="point")
        return pd.DataFrame(table, index, [*self._columns, "share"])

    def memberships(self) -> pd.Series:
        if self._fit.mixtures:
            with using_threads():
                members = self._fit.mixtures[self._k].members()
        else:
            members = self._fit.supports[self._k].members
        positions = np.argsort(self._order)[members][self._factor.rank]
        return pd.Series(positions, self._labels, name="point")

    def probabilities(self) -> pd.DataFrame:
        with using_threads():
            if self._fit.discrete is None:
                table = self._fit.mixtures[self._k].probabilities()
            else:
                table = PseudoPosterior(self._problem, self._fit.discrete, self._k).probabilities()
        return self._by_level(table[:, self._order], pd.RangeIndex(len(self._order), name="point"))
