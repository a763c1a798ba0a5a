"""What the estimators need to know about an outcome.

M is a row's log-density, less any term in y alone, and eta is its linear predictor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import OptionError
from cdemodels.families.response import Response, require_numbers

_STEP = 1e-5
_FROM_THE_KERNEL = {"terms", "parameter_terms", "value_scores", "curvature_slopes"}


class ParameterTerms(NamedTuple):
    """Derivatives of M that involve the family's own d parameters.

    Attributes
    ----------
    score
        (d,): the weighted sum of dM/dvalues.
    information
        (d, d): the weighted sum of -d2M/dvalues2.
    cross
        (n, d): -d2M/(deta dvalues) for each row, unweighted.
    """

    score: Array
    information: Array
    cross: Array


class RowTerms(NamedTuple):
    """M, dM/deta and -d2M/deta2 for each row, and the parameters' terms if asked for."""

    objective: Array
    score: Array
    curvature: Array
    parameters: ParameterTerms | None = None


def central_differences(function: Callable[[Array], Any], values: Array, step: float) -> Array:
    """Derivatives of `function` by each of `values`, along a new last axis."""
    shifts = step * np.eye(len(values))
    slopes = [(function(values + shift) - function(values - shift)) for shift in shifts]
    return np.stack(slopes, axis=-1) / (2 * step)


@dataclass(frozen=True)
class Family:
    """An outcome's distribution given the linear predictor ``eta``.

    A new family sets `name` and writes `objective`, `derivatives` and `mean` in plain NumPy.
    Everything else has a default. Methods receive a few thousand rows at a time, from several
    threads. ``values`` holds the family's own parameters, on an unconstrained scale.

    Attributes
    ----------
    name, link
        As shown in a summary. `name` is also the key in the registry.
    kind
        "continuous", "count", "binary" or "ordinal".
    has_thresholds
        Whether ``values`` are thresholds, which stand in for the intercept.
    is_location_scale
        Whether the response may be standardised for fitting: ``values`` is then the log variance.
    has_vanishing_spread
        Whether the last of ``values`` is minus the log of an extra variance that may be zero.
    dispersion_name
        What the last of ``values`` is the log of, in a family that takes ``dispersion=``.
    has_plain_mean
        Whether `mean` is the inverse link of eta, whatever the ``values``.
    is_concave
        Whether M is concave in eta, so that no row's curvature is negative.
    is_coupled
        Whether the estimates of ``values`` are correlated with those of the coefficients. Newton's
        method then updates them together, and the standard errors allow for both.

    Examples
    --------
    >>> import numpy as np
    >>> import cdemodels as cde
    >>> class Exponential(cde.families.Family):
    ...     name, link = "exponential", "log"
    ...     def objective(self, y, eta, values):
    ...         return -eta - y * np.exp(-eta)
    ...     def derivatives(self, y, eta, values):
    ...         return y * np.exp(-eta) - 1, y * np.exp(-eta)
    ...     def mean(self, eta, values):
    ...         return np.exp(eta)
    >>> data = cde.datasets.simulate_poisson()
    >>> cde.fit("I(y + 1) ~ x1 + (1|a)", data, family=Exponential()).converged
    True
    """

    name = ""
    link = "custom"
    kind = "continuous"
    has_thresholds = False
    is_location_scale = False
    has_vanishing_spread = False
    dispersion_name = ""
    has_plain_mean = True
    is_concave = True
    is_coupled = False

    def objective(self, y: Array, eta: Array, values: Array) -> Array:
        """M for each row: the log-density, less any term in y alone."""
        raise self._lacks("objective", "be fitted")

    def derivatives(self, y: Array, eta: Array, values: Array) -> tuple[Array, Array]:
        """dM/deta and -d2M/deta2 for each row."""
        raise self._lacks("derivatives", "be fitted")

    def mean(self, eta: Array, values: Array) -> Array:
        """The expected response."""
        raise self._lacks("mean", "predict")

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        """What `objective` leaves out of each row's full log-likelihood."""
        return np.zeros(len(y))

    def loglike(self, y: Array, eta: Array, values: Array, trials: Array | None = None) -> Array:
        """Each row's full log-likelihood."""
        objective = self.objective(y, eta, values)
        return (objective if trials is None else trials * objective) + self.log_constant(y, trials)

    def prepare(self, response: Response) -> Response:
        """Check a response, and return it as the numbers that the other methods expect."""
        require_numbers(response, self.name)
        return response

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        """A constant eta and the ``values`` to start from. This fixes how many there are."""
        return 0.0, np.empty(0)

    def describe(self, values: Array) -> dict[str, float]:
        """The family's parameters by name, on their natural scale."""
        return {f"value{position}": float(value) for position, value in enumerate(values)}

    def scale(self, values: Array) -> float:
        """The dispersion, in the sense of a GLM."""
        return 1.0

    def variance(self, eta: Array, values: Array) -> Array:
        """The variance of the response."""
        raise self._lacks("variance", "give Pearson residuals")

    def probabilities(self, eta: Array, values: Array) -> Array:
        """The probability of each category, one per column."""
        raise self._lacks("probabilities", "predict categories")

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        """The probabilities of a response strictly below y, and of one strictly above it."""
        raise self._lacks("tails", "give quantile residuals")

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        """Draw one response for each row."""
        raise self._lacks("sample", "simulate")

    def residual_variance(self, values: Array, mean_response: float) -> float | None:
        """The row-level variance on the scale of eta, where that has a meaning."""
        return None

    def escape(self, y: Array) -> Array | None:
        """+1 or -1 for rows whose M rises for ever in that direction of eta, otherwise 0."""
        return None

    def admits(self, values: Array) -> bool:
        """Whether `values` are valid parameters."""
        return True

    def on_rows(self, side: Array | None) -> "Family":
        """The family for rows that have these columns of ``zi=`` and ``dispersion=``."""
        return self

    def evaluated_at(self, y: Array, eta: Array, values: Array) -> "Evaluated":
        """For a caller that wants several things of the same rows."""
        return Evaluated(self, y, eta, values)

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        """All that one pass needs. `weights` is None when the parameters' terms are not wanted."""
        score, curvature = self.derivatives(y, eta, values)
        parameters = None if weights is None else self.parameter_terms(y, eta, values, weights)
        rows = (self.objective(y, eta, values), score, curvature)
        objective, score, curvature = (np.full(len(y), row, dtype=float) for row in rows)
        return RowTerms(objective, score, curvature, parameters)

    def parameter_terms(
        self, y: Array, eta: Array, values: Array, weights: Array
    ) -> ParameterTerms:
        """Derivatives by the family's parameters. By finite differences unless overridden."""

        def score(at: Array, step: float = _STEP) -> Array:
            return weights @ central_differences(lambda v: self.objective(y, eta, v), at, step)

        cross = central_differences(lambda v: -self.derivatives(y, eta, v)[0], values, _STEP)
        hessian = central_differences(lambda v: score(v, 1e-3), values, 1e-3)
        return ParameterTerms(score(values), -hessian, cross)

    def value_scores(self, y: Array, eta: Array, values: Array) -> Array:
        """dM/dvalues for each row, (n, d). By finite differences unless overridden."""
        return central_differences(lambda v: self.objective(y, eta, v), values, _STEP)

    def curvature_slopes(
        self, y: Array, eta: Array, values: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The curvature's derivative by eta for each row, and its weighted sum by ``values``."""

        def curvature(at: Array, v: Array) -> Array:
            return np.full(len(y), self.derivatives(y, at, v)[1], dtype=float)

        by_eta = (curvature(eta + _STEP, values) - curvature(eta - _STEP, values)) / (2 * _STEP)
        if len(values) == 0:
            return by_eta, values
        return by_eta, central_differences(lambda v: weights @ curvature(eta, v), values, _STEP)

    def _lacks(self, method: str, purpose: str) -> OptionError:
        return OptionError(
            f"The family {self.name or type(self).__name__!r} cannot {purpose}: it has no "
            f"`{method}` method. Write one, or choose another family."
        )


class Evaluated:
    """A family's methods at one point. A subclass may share the work between them."""

    def __init__(self, family: Family, y: Array, eta: Array, values: Array) -> None:
        self.family, self.point = family, (y, eta, values)

    def terms(self) -> RowTerms:
        return self.family.terms(*self.point, None)

    def parameter_terms(self, weights: Array) -> ParameterTerms:
        return self.family.parameter_terms(*self.point, weights)

    def parameter_score(self, weights: Array) -> Array:
        return self.parameter_terms(weights).score

    def curvature_slopes(self, weights: Array) -> tuple[Array, Array]:
        return self.family.curvature_slopes(*self.point, weights)

    def value_scores(self) -> Array:
        return self.family.value_scores(*self.point)


@dataclass(frozen=True)
class StandIn(Family):
    """Takes the place of `family` in a pass, which then sums whatever its own `terms` give."""

    family: Family

    def on_rows(self, side: Array | None) -> Family:
        return replace(self, family=self.family.on_rows(side))


@dataclass(frozen=True)
class SingleRunFamily(Family):
    """A family that takes its terms from one `run` of a kernel, rather than method by method."""

    def run(self, y: Array, eta: Array, values: Array) -> Evaluated:
        raise NotImplementedError

    def evaluated_at(self, y: Array, eta: Array, values: Array) -> Evaluated:
        return self.run(y, eta, values)

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        run = self.run(y, eta, values)
        parameters = None if weights is None else run.parameter_terms(weights)
        return RowTerms(*run.terms()[:3], parameters)

    def parameter_terms(
        self, y: Array, eta: Array, values: Array, weights: Array
    ) -> ParameterTerms:
        return self.run(y, eta, values).parameter_terms(weights)

    def curvature_slopes(
        self, y: Array, eta: Array, values: Array, weights: Array
    ) -> tuple[Array, Array]:
        return self.run(y, eta, values).curvature_slopes(weights)


@dataclass(frozen=True)
class CompiledFamily(SingleRunFamily):
    """A family with one kernel that gives M and all its derivatives by eta together."""

    n_outputs = 4

    def __init_subclass__(cls) -> None:
        # A subclass with its own M must not be bypassed by its parent's kernel.
        if {"objective", "derivatives"} & vars(cls).keys():
            for name in _FROM_THE_KERNEL - vars(cls).keys():
                setattr(cls, name, getattr(Family, name))
        if (_FROM_THE_KERNEL - {"value_scores"}) & vars(cls).keys():
            cls.evaluated_at = vars(cls).get("evaluated_at", Family.evaluated_at)  # type: ignore

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        """Write M, the score, the curvature and its slope into the first four rows of `out`."""
        raise NotImplementedError

    def parameter_terms_from(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        raise NotImplementedError

    def curvature_by_values(self, y: Array, values: Array, weights: Array, rows: Array) -> Array:
        return np.empty(0)

    def evaluate(self, y: Array, eta: Array, values: Array) -> Array:
        """The rows that `fill` writes."""
        out = np.empty((self.n_outputs, len(y)))
        self.fill(np.ascontiguousarray(y, float), np.ascontiguousarray(eta, float), values, out)
        return out

    def objective(self, y: Array, eta: Array, values: Array) -> Array:
        return self.evaluate(y, eta, values)[0]

    def derivatives(self, y: Array, eta: Array, values: Array) -> tuple[Array, Array]:
        rows = self.evaluate(y, eta, values)
        return rows[1], rows[2]

    def run(self, y: Array, eta: Array, values: Array) -> Evaluated:
        return _KernelRun(self, y, eta, values)


class _KernelRun(Evaluated):
    """Runs the family's kernel once, and takes everything from its rows."""

    family: CompiledFamily

    def __init__(self, family: CompiledFamily, y: Array, eta: Array, values: Array) -> None:
        super().__init__(family, y, eta, values)
        self.rows, self.given = family.evaluate(y, eta, values), (y, values)

    def terms(self) -> RowTerms:
        return RowTerms(self.rows[0], self.rows[1], self.rows[2])

    def parameter_terms(self, weights: Array) -> ParameterTerms:
        return self.family.parameter_terms_from(*self.given, weights, self.rows)

    def curvature_slopes(self, weights: Array) -> tuple[Array, Array]:
        by_values = self.family.curvature_by_values(*self.given, weights, self.rows)
        return self.rows[3], by_values
