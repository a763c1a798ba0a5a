"""Choosing the size of each factor's support."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from cdemodels._runtime.parallel import run_repeated
from cdemodels._runtime.threads import using_threads
from cdemodels.arguments import pick_names
from cdemodels.errors import (
    ConvergenceWarning,
    OptionError,
    check_choice,
    check_integer,
    muted,
    warn,
)
from cdemodels.estimation.settings import METHODS
from cdemodels.estimation.solve.start import State
from cdemodels.model import CDE, FIT_OPTIONS
from cdemodels.report import plots
from cdemodels.results.comparison.tabulating import akaike_weights
from cdemodels.results.core import CDEResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Only the best fit needs these.
_REFIT_OPTIONS = ("cov_type", "cov_kwds", "reml", "ddf")


@dataclass(frozen=True, repr=False)
class SupportSelection:
    """The outcome of `select_support`.

    Attributes
    ----------
    table : DataFrame
        One row per candidate, best first, indexed by the support size of each factor. It has
        ``support_aic``, its distance ``delta`` from the best, the Akaike ``weight``, and
        whether the fit ``converged``.
    best : CDEResults
        The fit with the best candidate.
    """

    table: pd.DataFrame
    best: CDEResults

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html(classes="tex2jax_ignore mathjax_ignore", border=0)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot how far each candidate's support AIC is from the best, and return the axes."""
        return plots.support_selection(ax, self.table)


def select_support(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    candidates: Any = None,
    *,
    method: str = FIT_OPTIONS["method"].default,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    n_jobs: int | None = FIT_OPTIONS["n_jobs"].default,
    progress: bool | str = FIT_OPTIONS["progress"].default,
    **fit_options: Any,
) -> SupportSelection:
    """Choose the number of support points of each factor by the support AIC.

    The criterion belongs to Algorithm 1, so each candidate is fitted with ``method="discrete"``,
    and the best is then refitted with `method`.

    Parameters
    ----------
    formula, data, family, weights, offset, missing
        As for `fit`.
    candidates : list or dict, optional
        A list of values of ``n_support``, such as ``[(3, 4), (5, 5), 10]``; or a grid, as a dict
        of the sizes to try for each factor. By default the paper's five: 1, 0.7 and 1.3 times
        the square root of each factor's number of levels, 20, and 40.
    method : {"pooled", "smoothed", "discrete"}
        The method of the fit that is returned.
    n_jobs : int, optional
        How many candidates joblib fits at once.
    progress : bool or "auto"
        Whether to show a progress bar.
    **fit_options
        Further options of `CDE.fit`, such as ``n_starts``, ``seed`` and ``cov_type``.

    Returns
    -------
    SupportSelection
        With ``table``, ``best`` and ``plot()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> grid = {"user": [1, 5], "movie": [1, 5]}
    >>> choice = cde.select_support("rating ~ age + (1|user) + (1|movie)", data, candidates=grid)
    >>> choice.best.n_support
    {'user': 5, 'movie': 5}
    """
    check_choice("method", method, METHODS)
    if "n_support" in fit_options:
        raise OptionError("select_support chooses n_support. Pass the sizes to try as candidates.")
    with using_threads(n_jobs):
        model = CDE.from_formula(
            formula, data, family=family, weights=weights, offset=offset, missing=missing
        )
    if not model.levels:
        raise OptionError("The formula has no factor, and so no support. Add a term like (1|user).")
    sizes = _support_sizes(model, candidates)

    options = {name: value for name, value in fit_options.items() if name not in _REFIT_OPTIONS}
    # The largest candidate knows the effects in most detail, so it starts the others.
    first = max(sizes, key=math.prod)
    others = [size for size in sizes if size != first]
    trials = [_try_support((model, options), first)]
    shared, description = (model, options | {"start": trials[0].restart}), "choosing the support"
    trials += run_repeated(
        _try_support, shared, others, n_jobs=n_jobs, progress=progress, description=description
    )
    trials.sort(key=lambda trial: trial.support_aic)

    unconverged = [trial.size for trial in trials if not trial.converged]
    if unconverged:
        warn(
            f"The fits with n_support={unconverged} did not converge, so their support AIC is "
            "too high. Raise maxiter.",
            ConvergenceWarning,
        )
    refit_options: dict[str, Any] = fit_options | {"start": trials[0].restart, "n_starts": 1}
    best = model.with_support(trials[0].size).fit(
        method=method, n_jobs=n_jobs, progress=progress, **refit_options
    )
    if method == "pooled":
        # Left to itself it would run Algorithm 1 again, and might reach another local optimum.
        best.record.findings["support_aic"] = trials[0].support_aic
    with using_threads():
        index = pd.MultiIndex.from_tuples([t.size for t in trials], names=list(model.levels))
        table = pd.DataFrame({"support_aic": [trial.support_aic for trial in trials]}, index)
        table["delta"], table["weight"] = akaike_weights(table["support_aic"])
        table["converged"] = [trial.converged for trial in trials]
    return SupportSelection(table, best)


class _Trial(NamedTuple):
    """What a worker sends back: no rows."""

    size: tuple[int, ...]
    support_aic: float
    converged: bool
    restart: State


def _try_support(shared: tuple[CDE, dict[str, Any]], size: tuple[int, ...]) -> _Trial:
    model, options = shared
    # The best fit repeats the warnings that matter, once.
    with muted():
        res = model.with_support(size).fit(method="discrete", progress=False, **options)
        return _Trial(size, res.support_aic, res.converged, res.record.estimate.restart)


def _support_sizes(model: CDE, candidates: Any) -> list[tuple[int, ...]]:
    """Return the distinct candidates, each as one size per factor."""
    if candidates is None:
        counts = [len(labels) for labels in model.levels.values()]
        candidates = [[max(int(c * math.sqrt(n)), 1) for n in counts] for c in (1, 0.7, 1.3)]
        candidates += [[min(size, n) for n in counts] for size in (20, 40)]
    elif isinstance(candidates, Mapping):
        candidates = _expand_grid(candidates, list(model.levels))
    elif isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise OptionError(
            f"candidates={candidates!r} must be a list such as [(3, 4), (5, 5)], "
            "or a dict of the sizes to try for each factor."
        )
    sizes = [tuple(model.with_support(size).n_support.values()) for size in candidates]
    if not sizes:
        raise OptionError("candidates is empty. Give at least one size for each factor.")
    return list(dict.fromkeys(sizes))


def _expand_grid(grid: Mapping[str, Any], factors: Sequence[str]) -> list[dict[str, int]]:
    names = pick_names("factor", list(grid), factors)
    axes = [list(axis) if isinstance(axis, Iterable) else [axis] for axis in grid.values()]
    for size in itertools.chain(*axes):
        check_integer("n_support", size, 1)
    return [dict(zip(names, point, strict=True)) for point in itertools.product(*axes)]
