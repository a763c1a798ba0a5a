"""The notes on a singular fit, which name the effects that add nothing."""

from collections.abc import Iterator

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.fit import Estimate
from cdemodels.formula import INTERCEPT
from cdemodels.results.records import Outline
from cdemodels.tables.labels import show

# An effect that holds more of its factor's variance is too large to drop.
_LARGEST_DROPPED_SHARE = 0.1
# An SD below this share of the whole factor's is rounding error.
_NO_DEVIATION = 1e-6


def singular_notes(outline: Outline, fit: Estimate) -> Iterator[str]:
    for k, (name, rank) in enumerate(zip(outline.levels, fit.ranks, strict=False)):
        factor, effects = outline.layout.factors[k], outline.effect_names[name]
        if rank == 0:
            which = f" That holds for {show(effects)}." if effects != (INTERCEPT,) else ""
            yield f"The variance of {name!r} is estimated at zero (a singular fit).{which}"
        elif rank < factor.width and factor.structured_names:
            yield (
                f"The covariance of {name!r} is singular (rank {rank} of {factor.width}): a "
                "variance is at zero, or a correlation at the limit that "
                f"{factor.structured_names[0]}() allows. The fit is valid."
            )
        elif rank < factor.width:
            cure = _cure(effects, _scaled_root(factor.basis, fit.state.covariances[k], rank))
            yield (
                f"The covariance of {name!r} is singular (rank {rank} of {factor.width}): a "
                f"variance is at zero, or a correlation at -1 or 1. The fit is valid. {cure}"
            )


def _scaled_root(basis: Array, covariance: Array, rank: int) -> Array:
    """A root of the covariance, with a row for each of the caller's effects.

    A row's sum of squares is the share of the factor's variance that the other effects could not
    take over from it, which the covariates' units do not change.
    """
    values, vectors = np.linalg.eigh(covariance / np.trace(covariance))
    root = vectors[:, -rank:] * np.sqrt(values[-rank:].clip(0))
    return basis @ root / np.linalg.norm(basis, axis=1, keepdims=True)


def _cure(effects: tuple[str, ...], root: Array) -> str:
    """Name the smallest effects that the rest determine. An intercept is the last to go."""
    shares, kept = np.square(root).sum(axis=1), list(range(len(effects)))
    rank = np.linalg.matrix_rank(root, _NO_DEVIATION)
    for a in sorted(kept, key=lambda a: (effects[a] == INTERCEPT, shares[a])):
        others = [b for b in kept if b != a]
        if others and np.linalg.matrix_rank(root[others], _NO_DEVIATION) == rank:
            kept = others
    spare = [a for a in range(len(effects)) if a not in kept]
    names, share = show([effects[a] for a in spare]), min(shares[spare].sum(), 1.0)
    if share > _LARGEST_DROPPED_SHARE:
        return (
            f"The other effects determine {names}, but dropping that would lose {share:.0%} of the "
            "factor's variance, and make errors too small. To simplify, use || for the term."
        )
    return (
        f"To simplify, drop {names}, with {share:.0%} of the factor's variance. But keep the "
        "effect of a covariate that you test, whose error allows for it."
    )
