"""Choosing the size of each factor's support."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names
from cdemodels._runtime.parallel import run_repeated
from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import ConvergenceWarning, OptionError, check_integer, muted, warn
from cdemodels.estimation.estimators import Feature, estimator_named
from cdemodels.estimation.mixture.sizes import (
    Candidate,
    count_parameters,
    n_surcharged,
    parameter_price,
)
from cdemodels.estimation.solve.start import State
from cdemodels.formula import Extras
from cdemodels.model import CDE, FIT_OPTIONS, collected_for_fit
from cdemodels.report import plots
from cdemodels.report.ranking import Ranking, size_report
from cdemodels.results.comparison.tabulating import akaike_weights
from cdemodels.results.core import CDEResults
from cdemodels.results.distant import not_on_dask
from cdemodels.tables.lazy import is_dask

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
        whether the fit ``converged``. In place of the first, a mixture's has the factors that
        have ``within_variance``, ``llf``, ``n_params``, ``aic``, ``bic`` and ``level_bic``. Of
        those criteria it shows only the one that ranks them.
    best : CDEResults
        The fit with the best candidate.
    criterion : str
        The column that ranks them: "support_aic", "level_bic" or "aic".
    notes : tuple of str
        Any reason to doubt the choice.
    """

    table: pd.DataFrame
    best: CDEResults
    criterion: str = "support_aic"
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return size_report(self.table, self.criterion, self.notes).as_text()

    def _repr_html_(self) -> str:
        return size_report(self.table, self.criterion, self.notes).as_html()

    def plot(self, ax: Any = None) -> Any:
        """Plot each candidate's distance from the best, and return the axes.

        A mixture has a panel for each factor, with the best candidate of each size.
        """
        if self.criterion == "support_aic":
            return plots.support_selection(ax, self.table)
        return plots.size_profiles(ax, self.table["delta"], self.criterion.removeprefix("level_"))


def select_support(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    candidates: Any = None,
    *,
    method: str = FIT_OPTIONS["method"].default,
    criterion: str | None = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    n_jobs: int | None = FIT_OPTIONS["n_jobs"].default,
    progress: bool | str = FIT_OPTIONS["progress"].default,
    **fit_options: Any,
) -> SupportSelection:
    """Choose the number of support points of each factor.

    ``method="mixture"`` compares marginal likelihoods, and so can find the true number of groups.
    The other methods use the paper's support AIC, which does not charge for the memberships and
    mostly picks the largest candidate. Each is then fitted with ``method="discrete"``, and the best
    is refitted with `method`.

    Parameters
    ----------
    formula, data, family, weights, offset, missing
        As for `fit`.
    candidates : list or dict, optional
        A list of values of ``n_support``, such as ``[(3, 4), (5, 5), 10]``; or a grid, as a dict
        of the sizes to try for each factor. By default a mixture searches each factor's sizes from
        1 to just past the best. The others take the paper's five: 1, 0.7 and 1.3 times the square
        root of each factor's number of levels, 20, and 40.
    method : {"pooled", "mixture", "smoothed", "discrete"}
        The method of the fit that is returned.
    criterion : {"bic", "aic"}, optional
        For a mixture, by default "bic". That takes a factor's levels as the sample size for the
        parameters of its groups, and is the table's ``level_bic``.
    n_jobs : int, optional
        How many candidates joblib fits at once; or for a mixture, the threads of each fit.
    progress : bool or "auto"
        Whether to show a progress bar.
    **fit_options
        Further arguments of `fit`, such as ``zi``, ``membership`` and ``within_variance``.

    Returns
    -------
    SupportSelection
        With ``table``, ``best`` and ``plot()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_groups()
    >>> choice = cde.select_support("y ~ x + (1|shop) + (1|product)", data, method="mixture")
    >>> choice.best.n_support
    {'shop': 3, 'product': 4}
    """
    estimator = estimator_named(method)
    if is_dask(data):
        cure = "Build CDE.from_formula once, and cde.compare the fits of its with_support(...)."
        raise not_on_dask("select_support", cure)
    if criterion is not None:
        estimator.require(Feature.CHOICE_OF_GROUPS)
    if "n_support" in fit_options:
        raise OptionError("select_support chooses n_support. Pass the sizes to try as candidates.")
    extras = {name: fit_options.pop(name, None) for name in Extras._fields}
    options = fit_options | {"method": method, "n_jobs": n_jobs, "progress": progress}
    with reporting(progress, "reading the data"):
        data = collected_for_fit(data, formula, weights, offset, extras | options)
        with using_threads(n_jobs):
            model = CDE.from_formula(
                formula, data, family, None, weights, offset, missing, **extras
            )
        if not model.levels:
            raise OptionError("The formula has no factor, so no support. Add a term like (1|user).")
        if not estimator.supports(Feature.CHOICE_OF_GROUPS):
            return _by_support_aic(model, _support_sizes(model, candidates), options)
        criterion = "bic" if criterion is None else criterion
        return _among_mixtures(model, candidates, criterion, options)


def _by_support_aic(
    model: CDE, sizes: list[tuple[int, ...]], given: dict[str, Any]
) -> SupportSelection:
    how = {name: given[name] for name in ("n_jobs", "progress")}
    options = {name: given[name] for name in given.keys() - {*_REFIT_OPTIONS, *how, "method"}}
    # The largest candidate knows the effects in most detail, so it starts the others.
    first = max(sizes, key=math.prod)
    others = [size for size in sizes if size != first]
    trials = [_try_support((model, options), first)]
    shared = model, options | {"start": trials[0].restart}
    trials += run_repeated(_try_support, shared, others, description="the other candidates", **how)
    trials.sort(key=lambda trial: trial.support_aic)

    _warn_if_unconverged([trial.size for trial in trials if not trial.converged], "support AIC is")
    warm: dict[str, Any] = {"start": trials[0].restart, "n_starts": 1}
    best = model.with_support(trials[0].size).fit(**given | warm)
    if best.record.estimate.is_normal:
        # Left to itself it would run Algorithm 1 again, and might reach another local optimum.
        best.record.findings["support_aic"] = trials[0].support_aic
    with using_threads():
        index = pd.MultiIndex.from_tuples([t.size for t in trials], names=list(model.levels))
        table = pd.DataFrame({"support_aic": [trial.support_aic for trial in trials]}, index)
        table["delta"], table["weight"] = akaike_weights(table["support_aic"])
        table["converged"] = [trial.converged for trial in trials]
    caution = (
        "The support AIC does not charge for the memberships, so it favours large sizes, "
        'whatever the truth. To find the number of groups, use method="mixture".'
    )
    return SupportSelection(table, best, notes=_if_largest(table, caution) or (caution,))


def _warn_if_unconverged(unconverged: list[tuple[int, ...]], what: str) -> None:
    if unconverged:
        message = f"The fits with n_support={unconverged} did not converge, so their {what}"
        warn(f"{message} too high. Raise maxiter.", ConvergenceWarning)


def _if_largest(table: pd.DataFrame, cure: str) -> tuple[str, ...]:
    if len(table) == 1 or math.prod(table.index[0]) < max(map(math.prod, table.index)):
        return ()
    note = f"The best candidate, {tuple(map(int, table.index[0]))}, is the largest. {cure}"
    warn(note)
    return (note,)


def _among_mixtures(
    model: CDE, candidates: Any, criterion: str, options: dict[str, Any]
) -> SupportSelection:
    ranking = "level_bic" if criterion == "bic" else "aic"
    if candidates is None:
        best = model.with_support(None, criterion=criterion).fit(**options)
        table = _sizes_tried(best)
    else:
        models = [
            model.with_support(own, criterion=criterion) for own in _listed(model, candidates)
        ]
        plain = {name: value for name, value in options.items() if name not in _REFIT_OPTIONS}
        with muted():
            tables = [_sizes_tried(own.fit(**plain)) for own in models]
        best = models[np.argmin([own[ranking].min() for own in tables])].fit(**options)
        table = pd.concat(tables)
    # Fits within rounding of each other must not put another first.
    table = pd.concat([_sizes_tried(best).head(1), table.sort_values(ranking, kind="stable")])
    table = table[~table.index.duplicated()]
    delta, weight = akaike_weights(table[ranking])
    table = table.assign(delta=delta, weight=weight, converged=table.pop("converged"))
    others = table.iloc[1:]
    _warn_if_unconverged(others.index[~others["converged"]].tolist(), "criteria are")
    cure = "A larger one may be better: leave out candidates, to search until none is."
    notes = () if candidates is None else _if_largest(table, cure)
    table = Ranking(table).shown_as(size_report(table, ranking, ()))
    return SupportSelection(table, best, ranking, notes)


def _sizes_tried(res: CDEResults) -> pd.DataFrame:
    """A row for each candidate that a mixture tried, with its own first."""
    comparison, names = res.record.estimate.comparison, list(res.n_support)
    assert comparison is not None
    chosen, trials, _ = comparison
    candidates = sorted(trials, key=chosen.__ne__)
    index = pd.MultiIndex.from_tuples([own.sizes for own in candidates], names=names)
    found = pd.DataFrame([trials[own] for own in candidates], index)
    llf, n_params = found["bound"] + (res.llf - trials[chosen].bound), found["n_params"]
    bic = math.log(res.nobs) * n_params - 2 * llf
    within = [tuple(itertools.compress(names, own.has_within)) for own in candidates]
    return pd.DataFrame({"within_variance": within, "llf": llf, "n_params": n_params}).assign(
        aic=2 * n_params - 2 * llf,
        bic=bic,
        level_bic=bic - [_saved_by_levels(res, own) for own in candidates],
        converged=found["converged"],
    )


def _saved_by_levels(res: CDEResults, candidate: Candidate) -> float:
    """``bic`` less ``level_bic``, in which a factor's sample size is its number of levels."""
    outline, saved = res.record.outline, 0.0
    factors = zip(outline.levels, outline.layout.factors, candidate.forms, strict=True)
    for name, factor, form in factors:
        membership = outline.membership_of(name)
        n_own = count_parameters(factor, form, len(membership.names) if membership else 1)
        price = parameter_price(factor, res.record.estimate.settings)
        saved += n_own * math.log(res.nobs) - (n_own + n_surcharged(form)) * price
    return saved


class _Trial(NamedTuple):
    """What joblib sends back from one candidate's fit. It holds no rows."""

    size: tuple[int, ...]
    support_aic: float
    converged: bool
    restart: State


def _try_support(shared: tuple[CDE, dict[str, Any]], size: tuple[int, ...]) -> _Trial:
    model, options = shared
    # The best fit repeats the warnings that matter, once.
    with muted():
        res = model.with_support(size).fit(method="discrete", **options)
        return _Trial(size, res.support_aic, res.converged, res.record.estimate.restart)


def _support_sizes(model: CDE, candidates: Any) -> list[tuple[int, ...]]:
    """Return the distinct candidates, each as one size per factor."""
    if candidates is None:
        counts = [len(labels) for labels in model.levels.values()]
        candidates = [[max(int(c * math.sqrt(n)), 1) for n in counts] for c in (1, 0.7, 1.3)]
        candidates += [[min(size, n) for n in counts] for size in (20, 40)]
    sizes = [model.with_support(own).n_support.values() for own in _listed(model, candidates)]
    return list(dict.fromkeys(map(tuple, sizes)))


def _listed(model: CDE, candidates: Any) -> list[Any]:
    """Return the candidates as values of ``n_support``."""
    if isinstance(candidates, Mapping):
        names = pick_names("factor", list(candidates), list(model.levels))
        axes = [list(own) if isinstance(own, Iterable) else [own] for own in candidates.values()]
        for size in itertools.chain(*axes):
            check_integer("n_support", size, 1)
        candidates = [dict(zip(names, point, strict=True)) for point in itertools.product(*axes)]
    elif isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise OptionError(
            f"candidates={candidates!r} must be a list such as [(3, 4), (5, 5)], "
            "or a dict of the sizes to try for each factor."
        )
    if not (listed := list(candidates)):
        raise OptionError("candidates is empty. Give at least one size for each factor.")
    return listed
