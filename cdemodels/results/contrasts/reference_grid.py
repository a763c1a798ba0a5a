"""The grid behind marginal means: each of its rows is an average over the other variables."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cached_property, partial, reduce
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import TINY, Array
from cdemodels.errors import DataError, OptionError
from cdemodels.formula import Spec
from cdemodels.formula.columns.coding import Coding
from cdemodels.formula.spec import OFFSET_KEY, is_spelling_of
from cdemodels.formula.syntax.expression import Expression, Product
from cdemodels.results.contrasts.formulas import (
    Formula,
    Group,
    Values,
    columns_at,
    groups_of,
    parts_of,
)
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.labels import as_index, show
from cdemodels.tables.matching import find_categories

# The entries of the largest grid of categories that is averaged over.
_LARGEST_GRID = 1e8

# A share of the rows below this is rounding error.
_NO_ROWS = 1e-11


class ReferenceGrid:
    """Every combination of some values of the variables, with its weight in each mean.

    Attributes
    ----------
    compared, by
        The variables that have a mean for each combination of their values.
    values
        Those of each variable: from ``at=``, or its categories, or else its typical one.
    categories
        All the categories of those variables that are taken at some or all of them.
    chosen
        The values from ``at=``.
    bins
        Terms such as ``cut(age, 3)`` that were named, and count as variables of their own.
    """

    def __init__(
        self,
        formulas: list[Formula],
        compared: Any,
        by: Any,
        at: Any,
        two_valued: Collection[str],
        is_proportional: bool,
    ) -> None:
        self.formulas, self.is_proportional = formulas, is_proportional
        self.values: dict[str, list[Any]] = {}
        self.categories: dict[str, list[Any]] = {}
        self.bins: dict[str, Expression] = {}
        for spec in (formula.spec for formula in formulas):
            for name, variable in spec.described.items():
                if categories := _categories(spec, name, two_valued):
                    self.categories.setdefault(name, categories)
                self.values[name] = self.categories.get(name, [variable.typical])
        self.chosen: dict[str, list[Any]] = {}
        self.chosen = self._read_at({} if at is None else at)
        self.values |= self.chosen
        self.compared, self.by = self._read_shown(compared), self._read_shown(by)
        self.shown = self.by + self.compared
        if not self.compared or len(set(self.shown)) < len(self.shown):
            raise OptionError("Name at least one variable, and each only once in variables and by.")
        self._positions = {}
        for name in list(self.categories):
            try:
                self._positions[name] = self._find(name, self.values[name])
            except DataError:
                if name in self.bins:
                    raise
                del self.categories[name]  # The formula may yet take these values as numbers.

    def _read_at(self, at: Any) -> dict[str, list[Any]]:
        if not isinstance(at, Mapping):
            raise OptionError(f"at must be a dict such as {{'age': [20, 40]}}, not {at!r}.")
        chosen = {}
        for key, given in at.items():
            listed = list(given) if pd.api.types.is_list_like(given) else [given]
            if not (listed and all(map(pd.api.types.is_scalar, listed))) or pd.isna(listed).any():
                raise OptionError(f"at gives {key!r} no value or a missing one. List its values.")
            is_label = all(isinstance(value, str | bool | pd.Interval) for value in listed)
            name = is_label and self._as_bins(str(key), by_variable=False)
            chosen[name or self._variable(str(key))] = list(dict.fromkeys(listed))
        return chosen

    def _read_shown(self, names: Any) -> list[str]:
        shown, is_list = [], pd.api.types.is_list_like(names)
        for given in list(names) if is_list else [names] * (names is not None):
            name = self._as_bins(str(given), by_variable=True) or self._variable(str(given))
            known = [f.spec.described[name] for f in self.formulas if name in f.spec.described]
            is_constant = bool(known) and known[0].low == known[0].high
            if len(self.values.get(name, ())) < 2 and name not in self.chosen and not is_constant:
                raise OptionError(
                    f"{name!r} has no categories to compare. Choose its values with "
                    f"at={{{name!r}: [...]}}, or see get_margeff for its slope."
                )
            shown.append(name)
        return shown

    def _variable(self, name: str) -> str:
        """The data column that a variable or a term stands for."""
        for spec in (formula.spec for formula in self.formulas):
            labels = {v for own in spec.groupings for part in own.parts for v in part.variables}
            if name in spec.columns_read(True) - labels - {spec.precisions_argument}:
                return name
            with suppress(OptionError):
                return spec.variable_of(name)
        return self.formulas[0].spec.variable_of(name)

    def _as_bins(self, name: str, by_variable: bool) -> str | None:
        """Take a term that cuts numbers into categories as a variable, if `name` is one.

        `by_variable` also accepts the name of a number that the model reads in no other way.
        """
        specs = {e: own.spec for own in self.formulas for e in parts_of(own.spec.fixed.groups)}
        readers = [part for part in specs if by_variable and name in part.variables]
        for part, spec in specs.items():
            is_named = is_spelling_of(name, part.name) or readers == [part]
            if not is_named or part.source is None or part.labelled is not None:
                continue
            if len(part.variables) == 1 and part.variables[0] in {*self.categories, *self.chosen}:
                continue
            if known := spec.fixed.categories.get(part) or (False, True) * spec.is_condition(part):
                self.bins[part.name], self.categories[part.name] = part, list(known)
                self.values.setdefault(part.name, list(known))
                return part.name
        return None

    def _variables(self, parts: Product) -> list[str]:
        own = ([part.name] if part.name in self.bins else part.variables for part in parts)
        return list(dict.fromkeys(name for names in own for name in names))

    def _values_at(self, spec: Spec, parts: Product, cells: Mapping[str, list[Any]]) -> Values:
        """`cells` has some variables' values. The others have only one."""
        n_cells = len(next(iter(cells.values())))
        columns = {v: cells.get(v) or self.values[v][:1] * n_cells for v in self._variables(parts)}
        binned = [part for part in parts if part.name in self.bins]
        found = spec.values_at(tuple(part for part in parts if part not in binned), columns)
        for part in binned:
            # A condition is one column, of 0 and 1.
            is_condition = part not in spec.categories
            indicators = np.eye(len(self.categories[part.name]))[:, int(is_condition) :]
            found[part] = indicators[self._find(part.name, columns[part.name])]
        return found

    def _find(self, name: str, labels: list[Any]) -> Array:
        return find_categories(as_series(labels, name), as_index(self.categories[name]), name)

    def average(self, spec: Spec, parts: Product, function: Callable[[Values], Array]) -> Array:
        """For each mean, the average of some columns that follow from these expressions.

        That is over their own variables alone, as the grid of all the variables may be vast.
        """
        from scipy.sparse import csr_array

        names, weights = self._weights(self._variables(parts))
        cells = np.nonzero(weights)
        columns = function(self._values_at(spec, parts, _labelled(self.values, names, cells)))
        shape, n_cells = weights.shape[: len(self.shown)], len(cells[0])
        places = np.ravel_multi_index(cells[: len(shape)], shape), np.arange(n_cells)
        averaging = csr_array((weights[cells], places), (math.prod(shape), n_cells))
        return averaging @ np.broadcast_to(columns, (n_cells, columns.shape[1]))

    def design(self, spec: Spec) -> Array:
        """A row for each mean: for each combination of `shown`, the last varying fastest."""
        groups = spec.fixed.groups
        blocks = [self.average(spec, parts_of([own]), partial(columns_at, own)) for own in groups]
        return np.hstack([np.empty((len(self.occurs), 0)), *blocks])

    def offset(self, spec: Spec, mean: float) -> Array | float:
        """The offset at the grid's values if that has its variables, or else the rows' `mean`."""
        parts, variables = spec.all_offsets, self._variables(spec.all_offsets)
        lacking = [name for name in variables if name not in self.values]
        if parts and not lacking:
            return self.average(spec, parts, lambda at: np.hstack([*at.values()])).sum(axis=1)
        if varied := [name for name in variables if name in [*self.chosen, *self.shown]]:
            cure = "Give at= those too" if OFFSET_KEY not in lacking else "Name a column in the fit"
            raise OptionError(
                f"The offset depends on {show(varied)}, and also on {show(lacking)}. {cure}, or "
                "fix the whole offset with offset=."
            )
        return mean

    def multipliers(self, spec: Spec, codings: tuple[Coding, ...]) -> Array | None:
        """For each mean, the average products of one and a factor's multipliers, as a matrix.

        None if the grid lacks a variable of the slopes.
        """
        groups: list[Group] = [(), *(group for coding in codings for group in coding.groups)]

        def products(values: Values) -> Array:
            blocks = [columns_at(group, values) for group in groups]
            n_rows = max(map(len, blocks))
            z = np.hstack([np.broadcast_to(own, (n_rows, own.shape[1])) for own in blocks])
            return (z[:, :, None] * z[:, None]).reshape(n_rows, -1)

        if not set(self._variables(parts_of(groups))) <= self.values.keys():
            return None
        flat = self.average(spec, parts_of(groups), products)
        return flat.reshape(len(flat), math.isqrt(flat.shape[1]), -1)

    @cached_property
    def occurs(self) -> Array:
        """Which means are of categories that can occur together, as nested ones may not."""
        weights = self._weights([])[1]
        return weights.any(axis=tuple(range(len(self.shown), weights.ndim))).ravel()

    def _weights(self, own: list[str]) -> tuple[list[str], Array]:
        """Variables, with `shown` first, and an axis for each. Each mean's weights add to one."""
        own = [name for name in own if name not in self.shown and len(self.values[name]) > 1]
        nested = (name for pair in self._nesting for name in pair)
        names = list(dict.fromkeys([*self.shown, *own, *nested]))
        shape = [len(self.values[name]) for name in names]
        if math.prod(shape) * len(self.formulas[0].spec.fixed.names) > _LARGEST_GRID:
            raise OptionError(f"{names} have too many combinations. Choose some with at=.")
        index = dict(zip(names, np.indices(shape, sparse=True), strict=True))
        weights = np.ones(shape)

        def on_grid(table: Array, axes: Collection[str]) -> Array:
            return table[tuple(self._positions[name][index[name]] for name in axes)]

        def normalised(array: Array, over: Collection[str]) -> Array:
            return array / (array.sum(tuple(map(names.index, over)), keepdims=True) + TINY)

        # A nested variable's categories count equally within their own nest.
        for inner in dict.fromkeys(inner for inner, _ in self._nesting):
            fits = (
                on_grid(table, pair) for pair, table in self._nesting.items() if pair[0] == inner
            )
            weights *= normalised(reduce(np.multiply, fits), [inner])
        if counted := [name for name in own if self.is_proportional and name in self.categories]:
            rest = [name for name in names if name not in counted]
            weights = normalised(weights, rest) * on_grid(self._shares(counted), counted)
        return names, normalised(weights, names[len(self.shown) :])

    @cached_property
    def _nesting(self) -> dict[tuple[str, str], Array]:
        """For each variable that is nested in another, which of their categories go together."""
        found = {}
        for formula in (own for own in self.formulas if own.has_dropped_columns):
            sketches = {name: self._indicators(formula, [name]) for name in self.categories}
            known = {name: own for name, own in sketches.items() if own is not None}
            for inner, outer in permutations(known, 2):
                together = known[inner].T @ known[outer] > _NO_ROWS
                if together.shape[1] > 1 and (together.sum(axis=1) == 1).all():
                    found[inner, outer] = together
        return found

    def _shares(self, names: list[str]) -> Array:
        """The share of the fitted rows in each combination of all these variables' categories."""
        for formula in self.formulas:
            if (sketch := self._indicators(formula, names)) is not None:
                shares = np.square(sketch).sum(axis=0)
                return shares * (shares > _NO_ROWS)
        if len(names) == 1:
            raise OptionError(
                f'weights="proportional" needs {names[0]!r} to have a term of its own, from which '
                'its frequencies are known. Add one, choose a category with at=, or use "equal".'
            )
        # The model does not tell how they go together.
        return reduce(np.multiply.outer, (self._shares([name]) for name in names))

    def _indicators(self, formula: Formula, names: list[str]) -> Array | None:
        """The `Formula.sketch` of each combination's indicator, if the columns can express those.

        So a fit needs no rows to tell how often categories occur, alone or together.
        """
        groups = [
            (self._variables(parts_of([g])), g, at) for g, at in groups_of(formula.spec.fixed)
        ]
        for varied, *_ in sorted(groups, key=lambda group: len(group[0])):
            if not set(names) <= set(varied) <= self.categories.keys():
                continue
            varied = list(dict.fromkeys([*names, *varied]))
            shape = [len(self.categories[name]) for name in varied]
            cells = _labelled(self.categories, varied, np.nonzero(np.ones(shape)))
            design = np.zeros((math.prod(shape), len(formula.spec.fixed.names)))
            for own, group, span in groups:
                if set(own) <= set(varied):
                    values = self._values_at(formula.spec, parts_of([group]), cells)
                    design[:, span] = columns_at(group, values)
            indicators = np.linalg.pinv(design)
            if np.allclose(design @ indicators, np.eye(len(design))):
                sketch = formula.sketch(indicators.round(12))
                return sketch.reshape(len(sketch), *shape[: len(names)], -1).sum(axis=-1)
        return None


def _labelled(
    values: Mapping[str, list[Any]], names: list[str], cells: tuple[Array, ...]
) -> dict[str, list[Any]]:
    return {name: [values[name][i] for i in own] for name, own in zip(names, cells, strict=True)}


def _categories(spec: Spec, name: str, two_valued: Collection[str]) -> list[Any]:
    """The categories of a variable, or the values of a number that has only two."""
    variable = spec.described[name]
    if variable.values is None:
        return [variable.low, variable.high] * (name in two_valued)
    as_labels = {e.variables[0] if e.source is None else e.labelled for e in spec.fixed.categories}
    is_label = name in as_labels or variable.values.dtype.kind not in "fiumM"
    return list(variable.values) if is_label or len(variable.values) == 2 else []
