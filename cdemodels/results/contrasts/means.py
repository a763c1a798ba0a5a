"""Estimated marginal means, and comparisons among them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._types import TINY, Array
from cdemodels.arguments import critical_value, critical_values, pick_names
from cdemodels.errors import OptionError, check_choice, warn
from cdemodels.report import plots
from cdemodels.results import side_values
from cdemodels.results.contrasts import delta_method, reference_grid
from cdemodels.results.contrasts.estimability import are_estimable
from cdemodels.results.contrasts.multiplicity import ADJUSTMENTS, adjusted
from cdemodels.results.findings import mean_offset
from cdemodels.results.records import Fit, PreparedRows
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
) -> MarginalMeans:
    """Estimate the mean in each category, with the other variables balanced.

    The linear predictor is averaged over the other categorical variables, each category counting
    equally. Numbers are held at their mean, unless they have only two values. The effects are
    zero, so under a link the means are those of a typical level. The predictor of ``zi=`` is
    averaged in the same way, and enters on the response's scale.

    Parameters
    ----------
    variables : str or list of str
        The variables whose categories are compared.
    by : str or list of str, optional
        Further variables. Comparisons are made, and adjusted, within each of their categories.
    at : dict, optional
        A value or a list of values for any variable, in place of its mean or its categories.
    scale : {"response", "link"}
        The scale of the means, and of their differences.
    alpha : float
        The intervals have level ``1 - alpha``.
    offset : float, optional
        By default the mean of the fitted rows' offsets. 0 gives rates for one unit of exposure.

    Returns
    -------
    MarginalMeans
        With ``table``, ``pairwise()``, ``contrast()`` and ``plot()``.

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
    sides = side_values.moving_the_mean(fit.outline) if scale == "response" else []
    formulas = reference_grid.specs_of(fit.outline, sides)
    compared = reference_grid.read_variables(formulas, variables)
    groups = [] if by is None else reference_grid.read_variables(formulas, by)
    if not compared or len({*compared, *groups}) < len(compared) + len(groups):
        raise OptionError("Name at least one variable, and each only once in variables and by.")
    if offset is None:
        offset = mean_offset(fit, prepared)
    elif not (isinstance(offset, Real) and math.isfinite(offset)):
        raise OptionError(f"offset={offset!r} must be one number, on the scale of the link.")
    two_valued = reference_grid.two_valued(fit, prepared)
    values = reference_grid.reference_values(formulas, compared + groups, at, two_valued)
    rows, *more = (
        reference_grid.averaged_rows(spec, values, groups + compared) for spec in formulas
    )
    for part in sides:
        if len(part.kept) < len(part.design_names):
            raise OptionError(
                f"{part.name}= has collinear columns, so some means may have no estimate. Drop "
                'those terms, or use scale="link".'
            )
    given = {part: (columns, part.mean_offset) for part, columns in zip(sides, more, strict=True)}
    own = side_values.with_columns(fit, given, len(rows))
    labels = {name: as_index(map(tidy, values[name])).infer_objects() for name in groups + compared}
    return MarginalMeans(fit, rows, own, offset, labels, len(groups), scale == "response", alpha)


class MarginalMeans:
    """Marginal means, as returned by ``marginal_means``.

    Attributes
    ----------
    table : DataFrame
        On the categories of the variables and then of `by`: ``mean``, ``se``, ``df``,
        ``ci_lower`` and ``ci_upper``. A mean that needs an empty cell is NaN, with a warning.
    """

    def __init__(
        self,
        fit: Fit,
        rows: Array,
        own: side_values.OwnValues,
        offset: float,
        labels: dict[str, pd.Index],
        n_by: int,
        on_response: bool,
        alpha: float,
    ) -> None:
        self._fit, self._rows, self._values, self._alpha = fit, rows, own.values, alpha
        self._is_linear = not on_response or fit.family.link == "identity"
        self._by, self._variables = list(labels)[:n_by], list(labels)[n_by:]
        cells = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
        self._n_means = math.prod(len(labels[name]) for name in self._variables)
        self._groups = [cell[:n_by] for cell in cells[:: self._n_means]]
        self._names = [" ".join(map(str, cell[n_by:])) for cell in cells[: self._n_means]]

        exog = rows[:, fit.outline.exog_columns]
        eta = exog @ fit.params[: exog.shape[1]] + offset
        if self._is_linear:
            # A latent scale has no origin of its own, so it is measured from the mean threshold.
            n_cuts, steepness = len(fit.outline.threshold_names), np.ones(len(eta))
            by_cuts = np.full((len(eta), n_cuts), -1 / max(n_cuts, 1))
            eta += by_cuts @ fit.params[exog.shape[1] :]
        else:
            steepness = delta_method.slope_by_eta(fit, self._on_scale, eta)
            by_cuts = delta_method.slopes_by_values(fit, lambda v: fit.response_mean(eta, v), own)
        self._means = self._on_scale(eta)
        self._gradients = np.hstack([steepness[:, None] * exog, by_cuts])
        se, df = delta_method.errors_and_freedom(fit, self._gradients)
        reach = critical_values(alpha, df) * se
        if self._is_linear or fit.outline.distribution.has_plain_mean:
            # The interval is carried through the link, so that it stays in the response's range.
            reach = np.outer([-1, 1], reach / (np.abs(steepness) + TINY))
            lower, upper = np.sort([self._on_scale(eta + by) for by in reach], axis=0)
        else:
            lower, upper = side_values.count_limits(fit, self._means, reach)
        columns = {"mean": self._means, "se": se, "df": df, "ci_lower": lower, "ci_upper": upper}
        index = cells.reorder_levels(self._variables + self._by)
        self.table = pd.DataFrame(columns, index if len(labels) > 1 else index.get_level_values(0))
        self._is_estimable = are_estimable(fit.outline, rows)
        _blank(self.table, self._is_estimable)

    def _on_scale(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return eta if self._is_linear else self._fit.response_mean(eta, self._values)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html(classes="tex2jax_ignore mathjax_ignore", border=0)

    def pairwise(self, adjust: str | None = "tukey") -> pd.DataFrame:
        """Compare every two means, within each category of `by`.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}
            How p-values and intervals allow for the number of comparisons. Holm's p-values come
            with Bonferroni's intervals.

        Returns
        -------
        DataFrame
            On labels such as ``"a - b"``, and then on `by`: ``estimate``, ``se``, ``df``,
            ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        if self._n_means < 2:
            raise OptionError("There is only one mean. Give at= several values to compare.")
        pairs, unit = list(combinations(range(self._n_means), 2)), np.eye(self._n_means)
        names = [f"{self._names[i]} - {self._names[j]}" for i, j in pairs]
        return self._compare(names, np.array([unit[i] - unit[j] for i, j in pairs]), adjust)

    def contrast(self, weights: Any, adjust: str | None = "none") -> pd.DataFrame:
        """Test weighted sums of the means against zero, within each category of `by`.

        Parameters
        ----------
        weights : dict, list or 2-D array
            One contrast, several, or a dict of them by name. Each has a weight for every mean, in
            the order of `table`, or is a dict by category, in which the others count as zero.
        adjust : {"none", "holm", "bonferroni"}
            As for `pairwise`.

        Returns
        -------
        DataFrame
            As from `pairwise`.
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
        matrix = np.array([self._read_weights(own) for own in weights.values()])
        return self._compare(list(weights), matrix, adjust)

    def _read_weights(self, given: Any) -> Array:
        if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
            given = given.to_dict()
        if isinstance(given, Mapping):
            cells = (key if isinstance(key, tuple) else (key,) for key in given)
            names = [" ".join(str(tidy(label)) for label in cell) for cell in cells]
            named = dict(zip(pick_names("mean", names, self._names), given.values(), strict=True))
            given = [named.get(name, 0.0) for name in self._names]
        try:
            weights = np.array(given, dtype=float)
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.shape != (self._n_means,) or not (np.isfinite(weights).all() and weights.any()):
            raise OptionError(
                f"A contrast needs {self._n_means} finite weights, not all zero: one for each of "
                f"{show(self._names)}. Got {given!r}."
            )
        return weights

    def _compare(self, names: list[Any], weights: Array, adjust: str | None) -> pd.DataFrame:
        adjust = "none" if adjust is None else adjust
        check_choice("adjust", adjust, ADJUSTMENTS)
        parts = [self._within(number, weights, adjust) for number in range(len(self._groups))]
        table = pd.concat([table for table, _ in parts])
        cells = [(name, *group) for group in self._groups for name in names]
        index = pd.MultiIndex.from_tuples(cells, names=["contrast", *self._by])
        table.index = index if self._by else index.get_level_values(0)
        _blank(table, np.concatenate([is_estimable for _, is_estimable in parts]))
        return table

    def _within(self, group: int, weights: Array, adjust: str) -> tuple[pd.DataFrame, Array]:
        own = slice(group * self._n_means, (group + 1) * self._n_means)
        if self._is_linear:
            is_estimable = are_estimable(self._fit.outline, weights @ self._rows[own])
        else:
            is_estimable = np.abs(weights) @ ~self._is_estimable[own] == 0
        estimate = weights @ self._means[own]
        se, df = delta_method.errors_and_freedom(self._fit, weights @ self._gradients[own])
        # Means that the model makes equal differ by nothing, with no error.
        statistic = estimate / np.where(se > 0, se, np.inf)
        df[se == 0] = np.inf
        tested = np.where(is_estimable, statistic, 0.0)
        pvalue, reach = adjusted(adjust, tested, df, self._n_means, self._alpha)
        columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
        ends = {"ci_lower": estimate - reach * se, "ci_upper": estimate + reach * se}
        return pd.DataFrame(columns | {"pvalue": pvalue} | ends), is_estimable

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the means and their intervals against the first variable, and return the axes.

        Each combination of the other variables and of `by` has its own line.
        """
        name = str(self._fit.outline.endog_names)
        if self._is_linear and self._fit.family.link != "identity":
            name += f", {self._fit.family.link} scale"
        return plots.means(ax, self.table, name, self._alpha)


def _blank(table: pd.DataFrame, is_estimable: Array) -> None:
    if not is_estimable.all():
        table.iloc[~is_estimable] = np.nan
        warn(
            f"{show(table.index[~is_estimable].tolist())} cannot be estimated, for an empty cell "
            "or collinear columns, and are NaN. Pick categories with by= or at=, or drop a term."
        )
