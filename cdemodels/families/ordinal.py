"""Ordered categories."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, OptionError
from cdemodels.families import latent, ordinal_kernels
from cdemodels.families.base import CompiledFamily, ParameterTerms
from cdemodels.families.response import Response, refuse_trials, snap_to_whole
from cdemodels.tables.labels import show

MAX_CATEGORIES = 200


def threshold_names(categories: Sequence[object]) -> list[str]:
    return [f"{below}|{above}" for below, above in pairwise(categories)]


@dataclass(frozen=True)
class Ordinal(CompiledFamily):
    """P(y <= k) = F(threshold k - eta), with y a category's position.

    Parameters
    ----------
    thresholds : None, "fixed" or increasing numbers
        None estimates them jointly with everything else. "fixed" holds them at those of the
        model without effects, as the paper does. When they are held, the model has an intercept.
    """

    thresholds: str | Sequence[float] | None = None
    kind = "ordinal"
    n_outputs = ordinal_kernels.N_OUTPUTS

    def __post_init__(self) -> None:
        given = self.thresholds
        if given is None or (isinstance(given, str) and given == "fixed"):
            return
        try:
            numbers = np.array(given, dtype=float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if numbers.ndim != 1 or not (np.isfinite(numbers).all() and self.admits(numbers)):
            raise OptionError(
                f'thresholds={given!r} is not valid. Give None, "fixed" or increasing numbers.'
            )
        object.__setattr__(self, "thresholds", tuple(numbers.tolist()))

    @property
    def has_thresholds(self) -> bool:  # type: ignore[override]
        return self.thresholds is None

    def _thresholds(self, values: Array) -> Array:
        return np.asarray(values if self.thresholds is None else self.thresholds, dtype=float)

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        far = ordinal_kernels.FAR
        cuts = np.concatenate([[-far], self._thresholds(values), [far]])
        if len(y) and not 0 <= y.min() <= y.max() < len(cuts) - 1:
            raise DataError(f"y must hold category positions from 0 to {len(cuts) - 2}.")
        ordinal_kernels.bounds(y, eta, cuts, out)
        (ordinal_kernels.logit if self.link == "logit" else ordinal_kernels.probit)(out)

    def _sums(self, y: Array, values: Array, weights: Array, rows: Array, cross: Array) -> Array:
        sums = np.zeros((len(values) + 2, 4))
        ordinal_kernels.threshold_sums(np.asarray(y, float), weights, rows, sums, cross)
        return sums[1:-1].T

    def parameter_terms_from(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        cross = np.zeros((len(y), len(values)))
        score, diagonal, beside, _ = self._sums(y, values, weights, rows, cross)
        information = np.diag(diagonal) + np.diag(beside[1:], 1) + np.diag(beside[1:], -1)
        return ParameterTerms(score, information, cross)

    def value_scores(self, y: Array, eta: Array, values: Array) -> Array:
        scores, rows = np.zeros((len(y), len(values))), self.evaluate(y, eta, values)
        ordinal_kernels.threshold_scores(np.asarray(y, float), rows, scores)
        return scores

    def curvature_by_values(self, y: Array, values: Array, weights: Array, rows: Array) -> Array:
        if len(values) == 0:
            return values
        return self._sums(y, values, weights, rows, np.empty((len(y), 0)))[3]

    def prepare(self, response: Response) -> Response:
        refuse_trials(response, self.name)
        labels = response.categories
        if labels is None:
            positions, numbers = pd.factorize(response.values, sort=True)
            merged, whole = pd.factorize(snap_to_whole(numbers))
            is_whole = len(whole) > 1 and (whole == np.rint(whole)).all()
            if is_whole and not np.array_equal(whole, numbers):
                positions, numbers = merged[positions], whole
            labels = tuple(int(x) if x.is_integer() else x for x in numbers.tolist())
            response = replace(response, values=positions.astype(float), categories=labels)
        elif not response.ordered and not all(isinstance(x, int | float) for x in labels):
            raise DataError(
                f"The response {response.name!r} holds labels with no stated order "
                f"({show(labels)}). Give the order with pd.Categorical(values, "
                "categories=[lowest, ..., highest], ordered=True)."
            )
        elif not response.ordered:
            rank = np.argsort(np.argsort(labels)).astype(float)
            positions = rank[response.values.astype(np.intp)]
            response = replace(response, values=positions, categories=tuple(sorted(labels)))

        name, n_categories = response.name, len(labels)
        if n_categories > MAX_CATEGORIES:
            raise DataError(
                f"The response {name!r} has {n_categories:,} distinct values, and an ordinal "
                f'model takes at most {MAX_CATEGORIES}. Bin it, or use family="gaussian".'
            )
        if isinstance(self.thresholds, tuple) and len(self.thresholds) != n_categories - 1:
            raise OptionError(
                f"The response {name!r} has {n_categories} categories, so it needs "
                f"{n_categories - 1} thresholds, not {len(self.thresholds)}."
            )
        return response

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        counts = np.bincount(y.astype(np.intp), weights)
        shares = np.cumsum(counts)[:-1] / counts.sum()
        marginal = np.array([latent.quantile(self.link, share) for share in shares])
        if self.thresholds is None:
            return 0.0, marginal
        return float(np.mean(self._thresholds(marginal) - marginal)), np.empty(0)

    def admits(self, values: Array) -> bool:
        return bool((np.diff(values) > 1e-12).all())

    def describe(self, values: Array) -> dict[str, float]:
        """The thresholds, named by position. Results name them by the response's own labels."""
        thresholds = self._thresholds(values).tolist()
        return dict(zip(threshold_names(range(len(thresholds) + 1)), thresholds, strict=True))

    def escape(self, y: Array) -> Array:
        return (y == y.max()).view(np.int8) - (y == 0).view(np.int8)

    def probabilities(self, eta: Array, values: Array) -> Array:
        cuts = np.concatenate([[-np.inf], self._thresholds(values), [np.inf]])
        below, above = latent.tails(self.link, cuts - np.asarray(eta)[:, None])
        return np.where(below[:, :-1] > 0.5, -np.diff(above), np.diff(below))

    def mean(self, eta: Array, values: Array) -> Array:
        probabilities = self.probabilities(eta, values)
        return probabilities @ np.arange(probabilities.shape[1])

    def variance(self, eta: Array, values: Array) -> Array:
        probabilities = self.probabilities(eta, values)
        gaps = np.arange(probabilities.shape[1]) - self.mean(eta, values)[:, None]
        return (probabilities * gaps**2).sum(axis=1)

    def residual_variance(self, values: Array, mean_response: float) -> float:
        return latent.VARIANCE[self.link]

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        cuts, y = np.concatenate([[-np.inf], self._thresholds(values), [np.inf]]), y.astype(np.intp)
        below, _ = latent.tails(self.link, cuts[y] - eta)
        return below, latent.tails(self.link, cuts[y + 1] - eta)[1]

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        draws = rng.logistic(eta) if self.link == "logit" else rng.normal(eta)
        return np.asarray(np.searchsorted(self._thresholds(values), draws), dtype=float)


@dataclass(frozen=True)
class OrderedProbit(Ordinal):
    """Ordered categories with normal latent errors. See `Ordinal` for `thresholds`."""

    name = "ordered_probit"
    link = "probit"


@dataclass(frozen=True)
class OrderedLogit(Ordinal):
    """Ordered categories with proportional odds. See `Ordinal` for `thresholds`."""

    name = "ordered_logit"
    link = "logit"
