"""Estimated marginal means, and comparisons among them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value, critical_values, pick_names
from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_choice, check_flag, warn
from cdemodels.report import mean_plots
from cdemodels.results.contrasts.formulas import Formula
from cdemodels.results.contrasts.grid_predictions import GridPredictions, predictions_on
from cdemodels.results.contrasts.multiplicity import ADJUSTMENTS, adjusted
from cdemodels.results.contrasts.reference_grid import ReferenceGrid
from cdemodels.results.contrasts.two_valued import two_valued
from cdemodels.results.prediction.scales import ResponseScale
from cdemodels.results.prediction.transformation import (
    response_name,
    scale_label,
    transformation_of,
)
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.side_values import moving_the_mean
from cdemodels.tables.labels import as_index, show, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def marginal_means(
    fit: Fit,
    prepared: PreparedRows,
    variables: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    *,
    alpha: float = 0.05,
    offset: float | None = None,
    weights: str = "equal",
    averaged: bool = False,
    back_transform: bool = False,
) -> MarginalMeans:
    """Estimate the mean in each category, with the other variables balanced.

    The linear predictor is averaged over the other categorical variables, and so is that of
    ``zi=``. One that is nested in another is averaged within its nest. Numbers are held at their
    mean, unless they have only two values.

    Parameters
    ----------
    variables : str or list of str
        The variables whose categories are compared. A term such as ``cut(age, 3)`` gives its bins.
    by : str or list of str, optional
        Further variables. Comparisons are made, and adjusted, within each of their categories.
    at : dict, optional
        A value or a list of values for any variable, in place of its mean or its categories.
    scale : {"response", "link"}
        The scale of the means, and of their differences.
    alpha : float
        The intervals have level ``1 - alpha``.
    offset : float, optional
        0 gives rates for one unit of exposure. By default the offset follows its variables, if they
        are covariates or in `at`, and is otherwise the mean of the fitted rows' offsets.
    weights : {"equal", "proportional"}
        Whether the other variables' categories count equally, or as often as in the fitted rows.
    averaged : bool
        Average the response over all levels. By default the effects are zero, so under a link the
        means are those of a typical level.
    back_transform : bool
        Undo a transformation on the left of the formula. After a log, the means are geometric
        unless `averaged`, and ``pairwise()`` gives their ratios.

    Returns
    -------
    MarginalMeans
        With ``table``, ``pairwise()``, ``contrast()``, ``plot()`` and ``plot_contrasts()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + genre + (1|user) + (1|movie)", data, reml=True)
    >>> means = res.marginal_means("genre")
    >>> list(means.table)
    ['mean', 'se', 'df', 'ci_lower', 'ci_upper']
    >>> means.pairwise(adjust="holm").index[0]
    'Action - Comedy'
    """
    critical_value(alpha)
    check_choice("scale", "link" if scale == "linear" else scale, ("response", "link"))
    check_choice("weights", weights, ("equal", "proportional"))
    transformation = transformation_of(fit.outline, back_transform)
    if (check_flag("averaged", averaged) or back_transform) and scale != "response":
        raise OptionError(
            'averaged= and back_transform= are for scale="response". Leave out scale=.'
        )
    if offset is not None and not (isinstance(offset, Real) and math.isfinite(offset)):
        raise OptionError(f"offset={offset!r} must be one number, on the scale of the link.")
    response = ResponseScale(fit, None, transformation) if scale == "response" else None
    sides = [] if response is None else moving_the_mean(fit.outline)
    if averaged and transformation is not None and not transformation.is_linear:
        sides = [part for part in fit.outline.sides if part.varies]
    formulas = [Formula.of(fit.outline, side) for side in (None, *sides)]
    how = two_valued(fit, prepared), weights == "proportional"
    grid = ReferenceGrid(formulas, variables, by, at, *how)
    if not grid.occurs.any():
        raise OptionError("The categories in at= are nested, and never occur together. Change one.")
    found = predictions_on(grid, fit, prepared, sides, offset, response, averaged)
    return MarginalMeans(fit, grid, found, response, alpha)


class MarginalMeans:
    """Marginal means, as returned by ``marginal_means``.

    Attributes
    ----------
    table : DataFrame
        On the categories of the variables and then of `by`: ``mean``, ``se``, ``df``,
        ``ci_lower`` and ``ci_upper``. A mean that needs an empty cell is NaN, with a warning.
        The name of the columns says if the means are on a transformed scale.
    """

    # Errors that are independent of the coefficients': each mean's weights on standard normals.
    _other_errors: Array | None = None
    # Which combinations of categories have a row in `table`. By default all.
    _occurs: Array | None = None
    _gives_ratios = _is_numeric = _is_undone = False

    def __init__(
        self,
        fit: Fit,
        grid: ReferenceGrid,
        found: GridPredictions,
        response: ResponseScale | None,
        alpha: float,
    ) -> None:
        self._fit, self._alpha, self._by, self._variables = fit, alpha, grid.by, grid.compared
        self._rows, self._means, self._gradients = found.rows, found.means, found.gradients
        self._other_errors, self._is_estimable = found.other_errors, found.is_estimable
        self._occurs, self._is_numeric = grid.occurs, grid.compared[0] not in grid.categories
        self._is_linear = response is None or response.is_linear
        if response is not None and response.transformation is not None:
            self._is_undone, self._gives_ratios = True, response.transformation.gives_ratios
        labels = [as_index(map(tidy, grid.values[name])).infer_objects() for name in grid.shown]
        cells, n_by = pd.MultiIndex.from_product(labels, names=grid.shown), len(grid.by)
        self._n_means = math.prod(map(len, labels[n_by:]))
        self._groups = [cell[:n_by] for cell in cells[:: self._n_means]]
        self._names = [" ".join(map(str, cell[n_by:])) for cell in cells[: self._n_means]]

        se, df = self._errors(found.gradients, found.other_errors)
        lower, upper = found.limits(critical_values(alpha, df) * se)
        columns = {"mean": self._means, "se": se, "df": df, "ci_lower": lower, "ci_upper": upper}
        index = cells.reorder_levels(self._variables + self._by)
        table = pd.DataFrame(columns, index if len(labels) > 1 else index.get_level_values(0))
        self.table = table[grid.occurs].rename_axis(columns=self._label)
        _blank(self.table, self._is_estimable[grid.occurs])

    @property
    def _label(self) -> str | None:
        """The scale, unless it is that of the response's own column."""
        outline, link = self._fit.outline, self._fit.family.link
        if self._is_linear and link != "identity":
            return f"{outline.endog_names}, {link} scale"
        return scale_label(outline, self._is_undone)

    def _errors(self, gradients: Array, other_errors: Array) -> tuple[Array, Array]:
        """Standard errors and degrees of freedom."""
        variance = self._fit.covariance.variances(gradients) + np.square(other_errors).sum(axis=1)
        return np.sqrt(variance), self._fit.covariance.ddf(gradients)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html(classes="tex2jax_ignore mathjax_ignore", border=0)

    def pairwise(self, adjust: str | None = "tukey", *, control: Any = None) -> pd.DataFrame:
        """Compare every two means, or each with a control, within each category of `by`.

        Parameters
        ----------
        adjust : {"tukey", "dunnett", "holm", "bonferroni", "none"}
            How p-values and intervals allow for the number of comparisons. Holm's p-values come
            with Bonferroni's intervals. Dunnett's method compares each mean with the control.
        control : label or tuple of labels, optional
            The category to compare all the others with. Under "dunnett" it is by default the first.
            With a control, Dunnett's method takes the place of Tukey's.

        Returns
        -------
        DataFrame
            On labels such as ``"a - b"``, and then on `by`: ``estimate``, ``se``, ``df``,
            ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``. If a log was undone, the
            labels are like ``"a / b"``, and the estimates are ratios that are tested against one.
        """
        if self._n_means < 2:
            raise OptionError("There is only one mean. Give at= several values to compare.")
        base = None if control is None else self._names.index(self._read_names([control])[0])
        adjust = "dunnett" if base is not None and adjust == "tukey" else adjust
        sign, unit, by_group = "/" if self._gives_ratios else "-", np.eye(self._n_means), []
        for own in self._members:
            pairs = list(combinations(own, 2))
            if base is not None or adjust == "dunnett":
                first = own[:1] if base is None else own[own == base]
                pairs = [(i, j) for j in first for i in own if i != j]
            names = [f"{self._names[i]} {sign} {self._names[j]}" for i, j in pairs]
            by_group.append(dict(zip(names, [unit[i] - unit[j] for i, j in pairs], strict=True)))
        return self._compare(by_group, adjust, self._gives_ratios)

    def contrast(self, weights: Any, adjust: str | None = "none") -> pd.DataFrame:
        """Test weighted sums of the means against zero, within each category of `by`.

        Parameters
        ----------
        weights : dict, list or 2-D array
            One contrast, several, or a dict of them by name. Each has a weight for every mean, in
            the order of `table`, or is a dict by category, in which the others count as zero.
        adjust : {"none", "dunnett", "holm", "bonferroni"}
            As for `pairwise`. "dunnett" uses the joint t distribution of these contrasts.

        Returns
        -------
        DataFrame
            As from `pairwise`, but never as ratios.
        """
        if adjust == "tukey":
            raise OptionError('Tukey\'s adjustment is for all pairs. Use pairwise(), or "holm".')
        is_list_like = pd.api.types.is_list_like
        if isinstance(weights, pd.DataFrame):
            weights = dict(weights.iterrows())
        parts = weights.values() if isinstance(weights, Mapping) else weights
        if not (is_list_like(parts) and len(parts) and all(map(is_list_like, parts))):
            weights = [weights]
        if not isinstance(weights, Mapping):
            weights = {f"contrast {i}": own for i, own in enumerate(weights, 1)}
        by_group = [
            {name: self._read_weights(given, own) for name, given in weights.items() if len(own)}
            for own in self._members
        ]
        return self._compare(by_group, adjust, False)

    @property
    def _members(self) -> list[Array]:
        """For each category of `by`, the positions among `_names` of its means."""
        occurs = np.ones(len(self._means), bool) if self._occurs is None else self._occurs
        return list(map(np.flatnonzero, occurs.reshape(-1, self._n_means)))

    def _read_names(self, keys: Any) -> list[str]:
        cells = (key if isinstance(key, tuple) else (key,) for key in keys)
        names = [" ".join(str(tidy(label)) for label in cell) for cell in cells]
        return pick_names("mean", names, self._names)

    def _read_weights(self, given: Any, members: Array) -> Array:
        names = [self._names[position] for position in members]
        if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
            given = given.to_dict()
        if isinstance(given, Mapping):
            keys = pick_names("mean", self._read_names(given), names)
            named = dict(zip(keys, given.values(), strict=True))
            given = [named.get(name, 0.0) for name in names]
        try:
            weights = np.array(given, dtype=float)
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.shape != (len(names),) or not (np.isfinite(weights).all() and weights.any()):
            raise OptionError(
                f"A contrast needs {len(names)} finite weights, not all zero: one for each of "
                f"{show(names)}. Got {given!r}."
            )
        return np.bincount(members, weights, self._n_means)

    def _compare(
        self, by_group: list[dict[Any, Array]], adjust: str | None, as_ratios: bool
    ) -> pd.DataFrame:
        adjust = "none" if adjust is None else adjust
        check_choice("adjust", adjust, ADJUSTMENTS)
        parts = [
            self._within(number, np.array(list(own.values())), adjust, as_ratios)
            for number, own in enumerate(by_group)
            if own
        ]
        if not parts:
            raise OptionError("No category of by= has two means, as they are nested. Leave it out.")
        table = pd.concat([table for table, _ in parts])
        cells = [(name, *g) for g, own in zip(self._groups, by_group, strict=True) for name in own]
        index = pd.MultiIndex.from_tuples(cells, names=["contrast", *self._by])
        table.index = index if self._by else index.get_level_values(0)
        _blank(table, np.concatenate([is_estimable for _, is_estimable in parts]))
        return table.rename_axis(columns="ratio" if as_ratios else self._label)

    def _within(
        self, group: int, weights: Array, adjust: str, as_ratios: bool
    ) -> tuple[pd.DataFrame, Array]:
        own = slice(group * self._n_means, (group + 1) * self._n_means)
        if self._is_linear:
            is_estimable = Formula.of(self._fit.outline).are_estimable(weights @ self._rows[own])
        else:
            is_estimable = np.abs(weights) @ ~self._is_estimable[own] == 0
        means = self._means[own]
        estimate = weights @ (np.log(np.abs(means)) if as_ratios else means)
        slopes = weights / means if as_ratios else weights
        gradients, others = slopes @ self._gradients[own], np.empty((len(slopes), 0))
        if self._other_errors is not None:
            others = slopes @ self._other_errors[own]
        se, df = self._errors(gradients, others)
        # Means that the model makes equal differ by nothing, with no error.
        statistic = estimate / np.where(se > 0, se, np.inf)
        df[se == 0] = np.inf
        covariance = None
        if adjust == "dunnett":
            covariance = gradients @ self._fit.covariance.covering(gradients) @ gradients.T
            covariance = (covariance + others @ others.T) * np.outer(is_estimable, is_estimable)
        tested, n_means = np.where(is_estimable, statistic, 0.0), len(self._members[group])
        pvalue, margin = adjusted(adjust, tested, df, n_means, self._alpha, covariance)
        lower, upper = estimate - margin * se, estimate + margin * se
        if as_ratios:
            se, (estimate, lower, upper) = se * np.exp(estimate), np.exp([estimate, lower, upper])
        columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
        columns |= {"pvalue": pvalue, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns), is_estimable

    @property
    def _response(self) -> str:
        return self._label or response_name(self._fit.outline, self._is_undone)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the means and their intervals against the first variable, and return the axes.

        Each combination of the other variables and of `by` has its own line. A number with three
        or more values in `at` gets a ribbon.
        """
        return mean_plots.means(ax, self.table, self._response, self._alpha, self._is_numeric)

    def plot_contrasts(self, table: pd.DataFrame | None = None, ax: Axes | None = None) -> Axes:
        """Plot comparisons with their intervals, and return the axes.

        `table` comes from `pairwise` or `contrast`, and is by default ``pairwise()``.
        """
        table = self.pairwise() if table is None else table
        if not isinstance(table, pd.DataFrame) or {"estimate", "ci_lower", "ci_upper"} - {*table}:
            raise OptionError("table must come from pairwise() or contrast(). Pass axes as ax=.")
        are_ratios = self._gives_ratios and table.columns.name == "ratio"
        return mean_plots.contrasts(ax, table, self._response, self._alpha, are_ratios)


def _blank(table: pd.DataFrame, is_estimable: Array) -> None:
    if not is_estimable.all():
        table.iloc[~is_estimable] = np.nan
        warn(
            f"{show(table.index[~is_estimable].tolist())} cannot be estimated, for an empty cell "
            "or collinear columns, and are NaN. Pick categories with by= or at=, or drop a term."
        )
