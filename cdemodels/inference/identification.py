"""Variances that no amount of data of this design could tell apart.

Let V be the derivative of the rows' covariance by one covariance parameter, at a typical value of
the parameters. They are identified if those matrices are linearly independent once the fixed part
is projected out. It is enough to show that for their products with random vectors, and for a sample
of the rows.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.rows.arranging.side_columns import known_dispersion
from cdemodels.rows.problem import LocalProblem

# The first sample has up to this many rows of so many lead levels. Each later one has more of both.
_SAMPLE_ROWS, _SAMPLE_LEVELS, _SAMPLE_GROWTH = 12, 32, 4
# A combination of the matrices V is zero if its relative size is below this.
_NO_PATTERN = 1e-7


class _Sample(NamedTuple):
    """Some rows, which come last in each array. The lists have an entry for each factor.

    `variances` are the rows' own, up to a common factor.
    """

    copies: Array
    variances: Array
    columns: Array
    codes: list[Array]
    multipliers: list[Array]


def unidentified_factors(problem: LocalProblem, has_dispersion: bool) -> list[int]:
    """The factors with such a parameter. `has_dispersion`: does the family have a variance too?"""
    rows = problem.rows
    n_rows, n_levels = _SAMPLE_ROWS, _SAMPLE_LEVELS + rows.n_columns
    sizes, lead = np.diff(rows.starts), rows.layout.factors[rows.layout.lead]
    while True:
        levels = np.arange(len(sizes))[lead.every(max(lead.total_levels // n_levels, 1))]
        taken = np.minimum(sizes[levels], n_rows)
        firsts = np.repeat(rows.starts[levels] - np.cumsum(taken) + taken, taken)
        sample = _sample(problem, firsts + np.arange(len(firsts)))
        found = _unidentified(problem, has_dispersion, sample)
        size = lead.sum(taken)
        if not found or size == rows.total_rows or size > rows.max_sample_size:
            return found
        n_rows, n_levels = n_rows * _SAMPLE_GROWTH, n_levels * _SAMPLE_GROWTH


def _sample(problem: LocalProblem, taken: Array) -> _Sample:
    """These rows, but for any of no weight."""
    rows, factors = problem.rows, problem.rows.layout.factors
    copies = np.ones(len(taken)) if rows.weights is None else rows.weights[taken]
    taken, copies = taken[copies > 0], copies[copies > 0]
    codes = [rows.codes(k, taken) + factor.held.start for k, factor in enumerate(factors)]
    z = [rows.multipliers_of(k, taken) * np.ones(len(taken)) for k in range(len(factors))]
    known = known_dispersion(problem, taken)
    sign = 1 if problem.family.dispersion_name == "variance" else -1
    variances = np.ones(len(taken)) if known is None else np.exp(sign * known)
    parts = [copies, variances, rows.columns(taken).T, *codes, *z]
    copies, variances, columns, *by_factor = rows.whole(parts)
    return _Sample(copies, variances, columns, by_factor[: len(factors)], by_factor[len(factors) :])


def _unidentified(problem: LocalProblem, has_dispersion: bool, sample: _Sample) -> list[int]:
    family, space, copies = problem.family, CovarianceSpace(problem.rows.layout), sample.copies
    fixed = np.hstack([sample.columns.T, np.ones((len(copies), int(family.has_thresholds)))])
    inverse = np.linalg.pinv(fixed.T @ fixed, tuning.ROUNDING, hermitian=True)

    def without_fixed(vectors: Array) -> Array:
        return vectors - fixed @ (inverse @ (fixed.T @ vectors))

    # A handful of rows needs several probes to span as many directions as there are parameters.
    left = max(len(copies) - fixed.shape[1], 1)
    n_probes = 1 + min(_SAMPLE_GROWTH * space.size // left, len(copies))
    derivatives = space.derivatives(space.typical())
    patterns, sizes, nuisances = [], np.zeros(space.size), []
    # Not a plain seed, whose draws a simulated covariate may repeat.
    for probe in np.random.default_rng([0, 11]).normal(size=(n_probes, len(copies))):
        probe = without_fixed(probe)
        products, diagonals = _patterns(derivatives, sample, probe)
        patterns.append(without_fixed(products))
        sizes += np.linalg.norm(products, axis=0) + np.linalg.norm(diagonals, axis=0) + TINY
        if family.kind == "binary":
            # One trial's variance follows from its mean, so only pairs of rows tell anything.
            own = diagonals * (copies <= 1)[:, None]
        else:
            # Copies of a row show its own variance directly.
            has_own = (has_dispersion or family.kind == "ordinal") and (copies <= 1).all()
            own = sample.variances[:, None][:, : int(has_own)]
        nuisances.append(without_fixed(probe[:, None] * own))
    found, nuisance = np.vstack(patterns) / sizes, np.vstack(nuisances)
    found -= nuisance @ np.linalg.lstsq(nuisance, found, rcond=tuning.NEGLIGIBLE)[0]
    _, lengths, directions = np.linalg.svd(np.linalg.qr(found, mode="r"))
    shares = np.square(directions[(lengths > _NO_PATTERN).sum() :]).sum(axis=0)
    return sorted(set(space.owners[shares > tuning.NO_PART].tolist()))


def _patterns(derivatives: list[Array], sample: _Sample, vector: Array) -> tuple[Array, Array]:
    """Each parameter's V times a vector, and the diagonal of V, as columns."""
    products, diagonals = np.zeros((2, len(derivatives[0]), len(vector)))
    for slopes, codes, z in zip(derivatives, sample.codes, sample.multipliers, strict=True):
        sums = [np.bincount(codes, own * vector)[codes] for own in z]
        for j, a, b in np.argwhere(slopes):
            weighted = slopes[j, a, b] * z[a]
            products[j] += weighted * sums[b]
            diagonals[j] += weighted * z[b]
    return products.T, diagonals.T
