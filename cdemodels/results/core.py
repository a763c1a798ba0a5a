"""The results of a fit. This class labels numbers, and hands all other work on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels._types import Array
from cdemodels.errors import ConvergenceWarning, OptionError, check_choice, warn
from cdemodels.estimation.fit import Estimate, best_discrete
from cdemodels.estimation.settings import DEFAULT_MAXITER
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.determinant import N_PROBES, Likelihood
from cdemodels.families.base import Family
from cdemodels.families.ordinal import threshold_names
from cdemodels.inference import likelihood
from cdemodels.inference.covariance import scale_correction
from cdemodels.inference.effects import effect_covariances
from cdemodels.results import hypotheses, plots, prediction, simulation
from cdemodels.results.arguments import critical_value
from cdemodels.results.covariances import Covariance, CovarianceRequest
from cdemodels.results.factors import FactorView
from cdemodels.results.interop import TableHooks
from cdemodels.results.summary import summarise

if TYPE_CHECKING:
    from cdemodels.model import CDE


@dataclass(frozen=True)
class Fit:
    """All that a fit adds to its model. It holds no rows, so it is cheap to send."""

    estimate: Estimate
    covariance: Covariance
    notes: tuple[str, ...]
    n_jobs: int | None


class CDEResults(TableHooks):
    """A fitted model. Criteria and per-level results are computed on first use.

    Attributes
    ----------
    model : CDE
    converged : bool
    n_iter : int
    method, cov_type : str
    approximation : str or None
        How a pooled fit integrated the effects out: "laplace" or "ep".
    nobs : int or float
        The rows in use, counting frequency weights.
    notes : tuple of str
        Every warning and remark, as in the summary.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> res.conf_int().shape
    (2, 2)
    >>> list(res.random_effects)
    ['user', 'movie']
    """

    use_t = False

    def __init__(self, model: CDE, fit: Fit) -> None:
        self.model, self._fit = model, fit
        estimate, nobs = fit.estimate, model._problem.rows.nobs
        self._params = model._units.params(model.family, estimate.state.coefficients)
        self.approximation = estimate.approximation
        self.threshold_names = list(model._threshold_names)
        self.method, self.converged = estimate.settings.method, bool(estimate.converged)
        self.n_iter = len(estimate.history) - 1
        self.n_support = dict(zip(model.levels, estimate.settings.sizes, strict=True))
        self.cov_type, self.cov_description = fit.covariance.kind, fit.covariance.description
        self.nobs = int(nobs) if nobs.is_integer() else nobs
        self.notes = (*model._notes, *model._support_notes, *fit.notes, *fit.covariance.notes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1.0 cached its likelihood as a plain pair.
        if type(state.get("_likelihood")) is tuple:
            del state["_likelihood"]
        self.__dict__.update(state)

    def __repr__(self) -> str:
        return f"<CDEResults of {self.model!r}: call .summary() for the table>"

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model._param_names, dtype=float, copy=True)

    @property
    def family(self) -> Family:
        """The outcome's family."""
        return self.model.family

    @property
    def params(self) -> pd.Series:
        """The coefficients, then any thresholds."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(np.sqrt(np.diag(self._fit.covariance.matrix).clip(0)))

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._series(np.array([math.erfc(abs(z) / math.sqrt(2)) for z in self.tvalues]))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level ``1 - alpha``, in columns 0 and 1."""
        reach = critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        names = self.params.index
        return pd.DataFrame(self._fit.covariance.matrix.copy(), names, names)

    def get_robustcov_results(
        self, cov_type: str = "sandwich", use_t: bool | None = None, **cov_kwds: Any
    ) -> CDEResults:
        """Return the same fit with another covariance.

        Parameters
        ----------
        cov_type : {"marginal", "plugin", "sandwich", "bootstrap", "cluster"}
        use_t : None or False
            As in statsmodels. Tables always use the normal distribution.
        groups : str, list of str or array-like
            For "cluster": one grouping or several. By default the model's factors.
        use_correction : bool
            For "cluster": whether to apply the small-sample correction, as by default.
        n_boot : int
            For "bootstrap": the draws for each kind of weight, by default 200.
        resample : {"levels", "rows"}
            For "bootstrap": what gets a weight. By default levels if the fit is pooled.
        seed, n_jobs, progress
            For "bootstrap": as for the fit.

        Examples
        --------
        >>> import cdemodels as cde
        >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
        >>> res.get_robustcov_results("cluster", groups="user").cov_type
        'cluster'
        """
        if use_t:
            raise OptionError("Tables always use the normal distribution. Leave out use_t.")
        estimate = self._fit.estimate
        request = CovarianceRequest.checked(
            self.model, estimate.settings, cov_type, cov_kwds, self._fit.n_jobs, "auto"
        )
        return CDEResults(
            self.model, replace(self._fit, covariance=request.compute(self.model, estimate))
        )

    @cached_property
    def family_values(self) -> Array:
        """The family's own parameters, as its methods take them."""
        estimate = self._fit.estimate
        values = self.model._units.values(self.family, estimate.state.coefficients)
        return values + math.log(scale_correction(self.model._problem, estimate))

    @property
    def family_params(self) -> dict[str, float]:
        """The family's own parameters by name: ``sigma2``, ``theta``, ``shape`` or thresholds."""
        named = self.family.describe(self.family_values)
        if self.family.kind != "ordinal":
            return named
        return dict(zip(threshold_names(self.model.categories or ()), named.values(), strict=True))

    @property
    def scale(self) -> float:
        """The dispersion: the residual variance if gaussian, 1 / shape if gamma, otherwise 1."""
        return self.family.scale(self.family_values)

    @cached_property
    def residual_variance(self) -> float | None:
        """The row-level variance on the scale of the link."""
        rows = self.model._problem.rows
        mean = float(np.average(rows.y, weights=rows.weights))
        return self.family.residual_variance(self.family_values, mean)

    @property
    def likelihood_kind(self) -> str:
        """Whether `llf` is "marginal" over the effects or "conditional" on them."""
        return "marginal" if self._fit.estimate.discrete is None else "conditional"

    @cached_property
    def _constant(self) -> float:
        with using_threads(self._fit.n_jobs):
            return likelihood.constant(self.model._problem, self.model._units)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._probed_likelihood(N_PROBES)

    def _probed_likelihood(self, n_probes: int) -> Likelihood:
        with using_threads(self._fit.n_jobs), reporting("auto", "likelihood"):
            found = likelihood.of_fit(self.model._problem, self._fit.estimate, n_probes)
        return found._replace(value=found.value + self._constant)

    @property
    def llf(self) -> float:
        """The log-likelihood: Laplace's marginal one if pooled, otherwise given the effects."""
        return self._likelihood.value

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf`, which is 0 unless the model is large."""
        return self._likelihood.error

    @property
    def n_params(self) -> int:
        """The number of free parameters that `aic` and `bic` count."""
        estimate = self._fit.estimate
        if estimate.discrete is not None:
            return estimate.discrete.n_params
        space = CovarianceSpace(self.model._problem.rows.layout)
        return len(estimate.state.coefficients) + space.size

    @property
    def df_model(self) -> int:
        """The number of coefficients, less the intercept and thresholds."""
        rows = self.model._problem.rows
        return rows.n_columns - rows.has_intercept

    @property
    def df_resid(self) -> float:
        """`nobs` less the length of `params`."""
        return self.nobs - len(self.params)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return math.log(self.nobs) * self.n_params - 2 * self.llf

    @cached_property
    def support_aic(self) -> float:
        """The paper's criterion for the support sizes. A pooled fit runs Algorithm 1 for it."""
        estimate = self._fit.estimate
        if not self.model.levels:
            return self.aic
        discrete = estimate.discrete
        if discrete is None:
            settings = replace(estimate.settings, maxiter=DEFAULT_MAXITER, tol=None)
            with using_threads(self._fit.n_jobs), reporting("auto", "support AIC"):
                discrete = best_discrete(self.model._problem, settings, None)
            if not discrete.converged:
                warn(
                    "Algorithm 1 did not converge, so support_aic is too high.", ConvergenceWarning
                )
        return 2 * discrete.n_params - 2 * (discrete.objective + self._constant)

    @property
    def history(self) -> pd.Series:
        """The objective at the start and after each iteration, on the scale of `llf`."""
        values = np.array(self._fit.estimate.history) + self._constant
        return pd.Series(values, pd.RangeIndex(len(values), name="iteration"), name="objective")

    @cached_property
    def _factors(self) -> dict[str, FactorView]:
        names = enumerate(self.model.levels)
        return {name: FactorView(self.model, self._fit.estimate, k, name) for k, name in names}

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each factor, its effects: a row for each level, a column for each term."""
        return {name: view.effects() for name, view in self._factors.items()}

    @cached_property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """For each factor, the posterior standard deviations of its effects."""
        with using_threads(self._fit.n_jobs), reporting("auto", "effects"):
            stacks = effect_covariances(self.model._problem, self._fit.estimate)
        views = zip(self._factors.items(), stacks, strict=True)
        return {name: view.standard_errors(stack) for (name, view), stack in views}

    @cached_property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each factor, the covariance of its effects."""
        return {name: view.covariance() for name, view in self._factors.items()}

    @property
    def effect_variance(self) -> dict[str, float]:
        """For each factor, the variance that it adds to the linear predictor of an average row."""
        model, covariances = self.model, self._fit.estimate.state.covariances
        return {
            name: float(np.trace(covariance)) * model._units.spread**2
            for name, covariance in zip(model.levels, covariances, strict=True)
        }

    @cached_property
    def support(self) -> dict[str, pd.DataFrame]:
        """For each factor, its sorted support points and their ``share`` of the levels."""
        return {name: view.support() for name, view in self._factors.items()}

    @cached_property
    def memberships(self) -> dict[str, pd.Series]:
        """For each factor, each level's row of `support`. If pooled, its most probable one."""
        return {name: view.memberships() for name, view in self._factors.items()}

    def membership_probabilities(self, factor: str) -> pd.DataFrame:
        """Return each level's probability of each row of `support`."""
        check_choice("factor", factor, self._factors)
        return self._factors[factor].probabilities()

    def linear_predictor(self, effects: bool = True) -> Array:
        """Return eta for the rows in use, offset included."""
        problem, units = self.model._problem, self.model._units
        rows, state = problem.rows, self._fit.estimate.with_reported_effects(problem).state
        eta = rows.linear_predictor(state.coefficients, state.effects if effects else None)
        eta = units.centre + units.spread * eta[rows.destination]
        return eta + units.threshold_shift(self.family, state.coefficients)

    predict = prediction.predict
    get_prediction = prediction.get_prediction
    fittedvalues = property(prediction.fittedvalues)
    resid = property(prediction.resid)
    resid_pearson = property(prediction.resid_pearson)
    simulate = simulation.simulate
    t_test = hypotheses.t_test
    wald_test = hypotheses.wald_test
    wald_test_terms = hypotheses.wald_test_terms
    summary = summarise
    plot_coefficients = plots.plot_coefficients
    plot_effects = plots.plot_effects
    plot_term = plots.plot_term
    plot_convergence = plots.plot_convergence
