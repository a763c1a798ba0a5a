"""Intervals for the effects of a factor's levels and for their ranks, from joint draws."""

import math
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.progress import reach
from cdemodels._runtime.threads import spans

# A small factor gets the most draws, and a large one what this many entries allow.
_FEWEST_DRAWS, _MOST_DRAWS, _ENTRIES = 400, 4000, 4 * 10**7
_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 2**21, 8
# The fewest draws in each tail, however small alpha is.
_FEWEST_IN_TAIL = 5
# Noise of this relative size puts levels with equal effects in a random order.
_TIE_BREAK = 1e-9


@dataclass(frozen=True)
class NormalEffects:
    """Jointly normal, with the covariance ``diag(variances) + loadings @ loadings.T``."""

    means: Array
    variances: Array
    loadings: Array

    def draw(self, rng: np.random.Generator, n_draws: int) -> Array:
        own = rng.standard_normal((n_draws, len(self.means))) * np.sqrt(self.variances)
        shared = rng.standard_normal((n_draws, self.loadings.shape[1])) @ self.loadings.T
        return self.means + own + shared

    def limits(self, alpha: float) -> Array:
        from scipy.special import ndtri

        deviations = np.sqrt(self.variances + np.square(self.loadings).sum(axis=1))
        return self.means + np.outer(ndtri([alpha / 2, 1 - alpha / 2]), deviations)


@dataclass(frozen=True)
class GroupedEffects:
    """Each level is at one of the `points`, with the probabilities in its column of `masses`."""

    points: NormalEffects
    masses: Array

    def draw(self, rng: np.random.Generator, n_draws: int) -> Array:
        chances = rng.random((n_draws, self.masses.shape[1]))
        groups = np.zeros(chances.shape, np.intp)
        for below in self.masses.cumsum(axis=0)[:-1]:
            groups += chances > below
        return np.take_along_axis(self.points.draw(rng, n_draws), groups, axis=1)

    def limits(self, alpha: float) -> None:
        """They have no closed form, and come from the draws."""


Effects = NormalEffects | GroupedEffects


def effect_and_rank_limits(
    effects: Effects, n_levels: int, alpha: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The equal-tailed limits of the effects and of their ranks, each as (2, levels).

    The ranks get mid-p limits: half of a rank's own probability counts towards its tail. Plain
    quantiles of so few values would hold the truth too often.
    """
    n_draws = int(np.clip(_ENTRIES // n_levels, _FEWEST_DRAWS, _MOST_DRAWS))
    n_draws = max(n_draws, math.ceil(2 * _FEWEST_IN_TAIL / alpha))
    ranks, values, exact = _Tails(n_draws, alpha), _Tails(n_draws, alpha), effects.limits(alpha)
    for span in spans(n_draws, max(_ENTRIES_AT_ONCE // n_levels, _FEWEST_AT_ONCE)):
        reach(span.start / n_draws)
        drawn = effects.draw(rng, span.stop - span.start)
        ranks.add(_ranks(drawn, rng) + rng.uniform(-0.5, 0.5, drawn.shape))
        if exact is None:
            values.add(drawn)
    lower, upper = ranks.limits()
    whole = np.array([np.ceil(lower), np.floor(upper)], np.int64)
    return values.limits() if exact is None else exact, whole


def _ranks(drawn: Array, rng: np.random.Generator) -> Array:
    """Within each draw, with 1 for the largest."""
    noise = _TIE_BREAK * (np.ptp(drawn) or 1.0) * rng.random(drawn.shape)
    ranks = np.empty(drawn.shape, np.int32)
    np.put_along_axis(ranks, np.argsort(noise - drawn), np.arange(1, drawn.shape[1] + 1), axis=1)
    return ranks


class _Tails:
    """Keeps only each level's lowest and highest draws, which are all that its limits need."""

    def __init__(self, n_draws: int, alpha: float) -> None:
        self.size, self.kept = int(alpha / 2 * (n_draws + 1)), list[Array]()

    def add(self, drawn: Array) -> None:
        ordered = np.sort(np.vstack([*self.kept, drawn]), axis=0)
        if len(ordered) > 2 * self.size:
            ordered = np.delete(ordered, np.s_[self.size : -self.size], axis=0)
        self.kept = [ordered]

    def limits(self) -> Array:
        return self.kept[0][[self.size - 1, -self.size]]
