"""Variances that no amount of data of this design could tell apart.

Each free entry of a covariance adds a pattern V to the covariance of the rows. The entries are
identified if those patterns are linearly independent, once the fixed part is taken out. That holds
if it does for their products with random vectors, and for all the rows if it does for some.
"""

import numpy as np

from cdemodels._types import TINY, Array
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.rows.problem import LocalProblem


def unidentified_factors(problem: LocalProblem, has_spread: bool) -> list[int]:
    """The factors with such an entry. `has_spread` is whether the family has a variance too."""
    rows = problem.rows
    n_rows, n_levels = tuning.SAMPLE_ROWS, tuning.SAMPLE_LEVELS + rows.n_columns
    sizes = np.diff(rows.starts)
    while True:
        levels = np.arange(0, len(sizes), max(len(sizes) // n_levels, 1))
        taken = np.minimum(sizes[levels], n_rows)
        sample = np.repeat(rows.starts[levels] - np.cumsum(taken) + taken, taken)
        found = _unidentified(problem, has_spread, sample + np.arange(len(sample)))
        if not found or len(sample) == rows.n_rows:
            return found
        n_rows, n_levels = n_rows * tuning.SAMPLE_GROWTH, n_levels * tuning.SAMPLE_GROWTH


def _unidentified(problem: LocalProblem, has_spread: bool, sample: Array) -> list[int]:
    rows, family, space = problem.rows, problem.family, CovarianceSpace(problem.rows.layout)
    copies = np.ones(len(sample)) if rows.weights is None else rows.weights[sample]
    sample, copies = sample[copies > 0], copies[copies > 0]
    fixed = np.hstack([rows.columns(sample), np.ones((len(sample), int(family.has_thresholds)))])
    inverse = np.linalg.pinv(fixed.T @ fixed, tuning.ROUNDING, hermitian=True)

    def without_fixed(vectors: Array) -> Array:
        return vectors - fixed @ (inverse @ (fixed.T @ vectors))

    # A handful of rows needs several probes to span as many directions as there are entries.
    left = max(len(sample) - fixed.shape[1], 1)
    n_probes = 1 + min(tuning.SAMPLE_GROWTH * space.size // left, len(sample))
    patterns, sizes, nuisances = [], np.zeros(space.size), []
    for probe in np.random.default_rng(0).normal(size=(n_probes, len(sample))):
        probe = without_fixed(probe)
        products, diagonals = _patterns(problem, space, sample, probe)
        patterns.append(without_fixed(products))
        sizes += np.linalg.norm(products, axis=0) + np.linalg.norm(diagonals, axis=0) + TINY
        if family.kind == "binary":
            # One trial's variance follows from its mean, so only pairs of rows tell anything.
            own = diagonals * (copies <= 1)[:, None]
        else:
            # Copies of a row show its own variance directly.
            has_own = (has_spread or family.kind == "ordinal") and (copies <= 1).all()
            own = np.ones((len(sample), int(has_own)))
        nuisances.append(without_fixed(probe[:, None] * own))
    found, nuisance = np.vstack(patterns) / sizes, np.vstack(nuisances)
    found -= nuisance @ np.linalg.lstsq(nuisance, found, rcond=tuning.NEGLIGIBLE)[0]
    _, lengths, directions = np.linalg.svd(np.linalg.qr(found, mode="r"))
    shares = np.square(directions[(lengths > tuning.NO_PATTERN).sum() :]).sum(axis=0)
    return sorted({space.entries[j][0] for j in np.flatnonzero(shares > tuning.NO_PART)})


def _patterns(
    problem: LocalProblem, space: CovarianceSpace, sample: Array, vector: Array
) -> tuple[Array, Array]:
    """Each entry's V times a vector, and the diagonal of V, as columns."""
    rows, sums = problem.rows, {}
    z = [rows.multipliers_of(k, sample) for k in range(len(rows.layout.factors))]
    for k in range(len(z)):
        codes = rows.codes(k, sample)
        sums[k] = [np.bincount(codes, own * vector)[codes] for own in z[k]]
    products, diagonals = np.empty((2, len(sample), space.size))
    for column, (k, a, b) in enumerate(space.entries):
        products[:, column] = z[k][a] * sums[k][b] + z[k][b] * sums[k][a]
        diagonals[:, column] = z[k][a] * z[k][b]
    return products, diagonals
