"""Power by simulation: draw data under stated parameters, fit each set, and count rejections."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cdemodels import families
from cdemodels._base.arguments import check_keywords, critical_value, pick_names, with_pointers
from cdemodels._runtime.progress import reporting
from cdemodels.errors import OptionError, check_integer, warn
from cdemodels.estimation.estimators import Feature, estimator_for
from cdemodels.estimation.settings import Settings
from cdemodels.formula import Extras, capture_context
from cdemodels.model import CDE, checked_settings
from cdemodels.repeated.planned import planned_model
from cdemodels.repeated.template import Template, right_side_of
from cdemodels.repeated.truth import Truth
from cdemodels.report.power_table import PowerTable
from cdemodels.results.contrasts.anova import term_hypotheses
from cdemodels.results.core import CDEResults
from cdemodels.results.distant import NeedsLocalRows, not_on_dask
from cdemodels.results.fitting.cov_types import check_small_sample, takes_options
from cdemodels.results.fitting.whole_fit import fit_prepared
from cdemodels.results.records import PreparedRows
from cdemodels.results.refits.drawing import check_drawable, with_copies
from cdemodels.results.refits.engine import Refitter, on_same_rows
from cdemodels.results.refits.parametric import as_fitted
from cdemodels.tables.table import Table, is_table

_OF_THE_ROWS = ("weights", "offset", "trials", "var_weights")
_OF_THE_TEST = ("reml", "ddf", "approximation")


@dataclass(frozen=True)
class _Study:
    """What is the same for all the designs."""

    terms: Any
    settings: Settings
    cov_type: str
    n_sim: int
    alpha: float
    seed: int
    n_jobs: int | None
    progress: bool | str

    def __post_init__(self) -> None:
        check_integer("n_sim", self.n_sim, 1)
        check_integer("seed", self.seed, 0)
        critical_value(self.alpha)
        estimator_for(self.settings).require(Feature.POWER)
        if takes_options(self.cov_type):
            raise OptionError(
                f"power is not offered for cov_type={self.cov_type!r}. Use a fit with the default."
            )

    def table(self, designs: Any, truth: Truth) -> PowerTable:
        """For one design's rows, or a dict of several."""
        with reporting(self.progress, "power"):
            if isinstance(designs, dict):
                parts = {
                    name: self._rows(own, truth, f" of {name}") for name, own in designs.items()
                }
                table = pd.concat(parts, names=["design"])
            else:
                table = self._rows(designs, truth, "")
        if n_failed := table["n_failed"].max():
            warn(
                f"Up to {n_failed:,} of {self.n_sim:,} simulated data sets were constant, "
                "separated or not converged. They count as tests that did not reject; see n_failed."
            )
        return PowerTable(table)

    def _rows(self, prepared: PreparedRows, truth: Truth, stage: str) -> pd.DataFrame:
        from scipy.special import betaincinv

        check_small_sample(prepared, self.settings, self.cov_type)
        check_drawable(prepared, "power", "Repeat the rows instead.")
        prepared, names = with_copies(prepared), prepared.outline.param_names
        hypotheses = term_hypotheses(prepared.outline, 3)
        known = list(dict.fromkeys([*names, *hypotheses]))
        terms = list(dict.fromkeys(pick_names("coefficient or term", self.terms, known)))
        joint = [term for term in terms if term not in names]
        alone = partial(fit_prepared, settings=self.settings, cov_type=self.cov_type)
        given = on_same_rows(prepared, alone), [hypotheses[term] for term in joint]
        refitter = Refitter(prepared, self.settings, *given, self.cov_type == "marginal")
        draws = truth.draws(prepared, self.seed)
        found = refitter.run(draws, self.n_sim, self.n_jobs, self.progress, f"power{stage}")
        pvalues, is_sound = np.hstack([found.pvalues(), found.tests[:, :, 2]]), found.flags == ""
        tested = [(names + joint).index(term) for term in terms]
        hits = (pvalues[is_sound][:, tested] < self.alpha).sum(axis=0)
        misses = self.n_sim - hits
        # Clopper and Pearson's 95% interval.
        columns = {
            "power": hits / self.n_sim,
            "ci_lower": np.where(hits, betaincinv(hits.clip(1), misses + 1, 0.025), 0.0),
            "ci_upper": np.where(misses, betaincinv(hits + 1, misses.clip(1), 0.975), 1.0),
            "n_failed": np.count_nonzero(~is_sound),
        }
        return pd.DataFrame(columns, pd.Index(terms, name="term"))


def _each_design(data: Any, prepare: Any) -> Any:
    """A dict whose values are tables holds designs. Any other dict is itself a table."""
    values = list(data.values()) if isinstance(data, Mapping) else []
    if values and all(map(is_table, values)):
        return {name: prepare(own) for name, own in data.items()}
    return prepare(data)


@with_pointers
def power_of_fit(
    self: CDEResults,
    terms: str | Sequence[str],
    data: Any = None,
    params: Any = None,
    cov_re: Any = None,
    n_sim: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    *,
    family_params: Mapping[str, float] | None = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    var_weights: Any = None,
) -> PowerTable:
    """Estimate the power of this fit's tests, by simulating and refitting.

    Each data set gets new random effects. It is fitted as this one was: by ML or REML, with the
    same degrees of freedom, and with the approximation that this fit used.

    Parameters
    ----------
    terms : str or list of str
        Coefficients, which are tested as in the summary, or terms, which are tested as in `anova`.
    data : DataFrame or dict of DataFrames, optional
        A planned design, which needs no response. A dict of several gives a curve. By default the
        fitted rows.
    params : dict, Series or list, optional
        Coefficients in place of the estimates: some by name, or all in order.
    cov_re : dict, optional
        For any factor, a covariance matrix in place of the estimate, or a variance if it has one
        effect.
    n_sim : int
        The data sets to simulate for each design.
    alpha : float
        The tests' level.
    seed : int
        The result depends on this, and not on the number of cores.
    family_params : dict, optional
        The dispersion in place of its estimate, such as ``{"sigma2": 1.5}`` or ``{"theta": 4}``.
    weights, offset, trials, var_weights : str or array-like, optional
        Those of a planned design. By default, the columns that the fit was given.

    Returns
    -------
    DataFrame
        A row for each term, or each design and term: ``power``, its 95% Monte Carlo interval
        ``ci_lower`` to ``ci_upper``, and ``n_failed``. A data set that could not be fitted counts
        as a test that did not reject. The table's ``plot()`` draws the curve.

    See Also
    --------
    cdemodels.power : The same without pilot data.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_poisson(200, n_levels=10)
    >>> res = cde.fit("y ~ x1 + (1|a)", data, "poisson")
    >>> res.power("x1", params={"x1": 0.1}, n_sim=200).columns.tolist()
    ['power', 'ci_lower', 'ci_upper', 'n_failed']
    """
    fit, columns = (
        self.record,
        dict(zip(_OF_THE_ROWS, (weights, offset, trials, var_weights), strict=True)),
    )
    how = n_sim, alpha, seed, fit.n_jobs, fit.progress
    study = _Study(terms, as_fitted(fit.estimate), fit.covariance.kind, *how)
    truth = Truth.of(fit).changed(fit.outline, params, cov_re, family_params)
    if data is not None:
        plan = partial(planned_model, fit, self.model.prepared.has_trials, columns)
        return study.table(_each_design(data, lambda own: plan(own).prepared), truth)
    if any(given is not None for given in columns.values()):
        raise OptionError(f"{', '.join(columns)} describe a planned design. Pass that as data too.")
    try:
        return study.table(self.model.prepared, truth)
    except NeedsLocalRows:
        raise not_on_dask("power", "Pass it a planned design that is in memory.") from None


def power(
    formula: str,
    data: Any,
    terms: str | Sequence[str],
    *,
    params: Any,
    cov_re: Any = None,
    family: Any = "gaussian",
    family_params: Mapping[str, float] | None = None,
    n_sim: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> PowerTable:
    """Estimate the power of a study that has no pilot data, from its design and its parameters.

    Parameters
    ----------
    formula : str
        Without a response, such as ``"~ condition + (1|subject) + (1|item)"``.
    data : DataFrame or dict of DataFrames
        The planned design. A dict of several gives a curve.
    terms, n_sim, alpha, seed
        As for `CDEResults.power`.
    params : dict, Series or list
        Every coefficient. An ordinal model's thresholds are named "1|2", "2|3" and so on.
    cov_re : dict
        Every factor's covariance matrix, or its variance if it has one effect.
    family : str or Family
    family_params : dict
        The dispersion, if the family has one, such as ``{"sigma2": 1.5}`` or ``{"theta": 4}``.
    n_jobs, progress, **options
        As for `cdemodels.fit`: ``reml``, ``ddf``, ``weights``, ``offset``, ``trials`` and
        ``var_weights``, and ``approximation``, which here is "laplace" by default.

    Returns
    -------
    DataFrame
        As for `CDEResults.power`.

    Examples
    --------
    >>> import pandas as pd
    >>> import cdemodels as cde
    >>> design = pd.DataFrame({"subject": sorted([*range(20)] * 2), "after": [0, 1] * 20})
    >>> table = cde.power(
    ...     "~ after + (1|subject)", design, "after", params={"Intercept": 0, "after": 1},
    ...     cov_re={"subject": 2}, family_params={"sigma2": 1}, reml=True,
    ... )
    >>> bool(0.8 < table.loc["after", "power"] < 0.9)
    True
    """
    check_keywords("power", options, [*_OF_THE_ROWS, *_OF_THE_TEST])
    right_side, family, context = (
        right_side_of(formula, "power"),
        families.get(family),
        capture_context(),
    )
    extras = Extras(None, None, options.pop("var_weights", None), options.pop("trials", None))
    columns = {name: options.pop(name, None) for name in ("weights", "offset")}
    categories, models = Truth.categories(family, params), list[CDE]()

    def prepare(design: Any) -> PreparedRows:
        template = Template.of(right_side, Table(design), family, context, extras, **columns)
        if models:
            # The coefficients are for the first design's knots and centres.
            template = replace(template, plan=replace(template.plan, learnt=models[0].spec.learnt))
        models.append(template.with_placeholder(categories))
        return models[-1].prepared

    designs = _each_design(data, prepare)
    settings = checked_settings(models[0], {"approximation": "laplace"} | options)
    study = _Study(terms, settings, "marginal", n_sim, alpha, seed, n_jobs, progress)
    return study.table(designs, Truth.stated(models[0].prepared, params, cov_re, family_params))


CDEResults.power = power_of_fit
