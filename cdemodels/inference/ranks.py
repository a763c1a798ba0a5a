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
    size, exact = int(alpha / 2 * (n_draws + 1)), effects.limits(alpha)
    ranks = values = np.empty((0, n_levels))
    for span in spans(n_draws, max(_ENTRIES_AT_ONCE // n_levels, _FEWEST_AT_ONCE)):
        reach(span.start / n_draws)
        drawn = effects.draw(rng, span.stop - span.start)
        ranks = _with_draws(ranks, _ranks(drawn, rng) + rng.uniform(-0.5, 0.5, drawn.shape), size)
        if exact is None:
            values = _with_draws(values, drawn, size)
    whole = np.array([np.ceil(ranks[size - 1]), np.floor(ranks[-size])], np.int64)
    return values[[size - 1, -size]] if exact is None else exact, whole


def _ranks(drawn: Array, rng: np.random.Generator) -> Array:
    """Within each draw, with 1 for the largest."""
    noise = _TIE_BREAK * (np.ptp(drawn) or 1.0) * rng.random(drawn.shape)
    ranks = np.empty(drawn.shape, np.int32)
    np.put_along_axis(ranks, np.argsort(noise - drawn), np.arange(1, drawn.shape[1] + 1), axis=1)
    return ranks


def _with_draws(tails: Array, drawn: Array, size: int) -> Array:
    """Keep only so many of each level's lowest and highest draws, as its limits need no more."""
    ordered = np.sort(np.vstack([tails, drawn]), axis=0)
    return np.delete(ordered, np.s_[size:-size], axis=0)
