"""logdet(A), and with it Laplace's likelihood: exact where that is cheap, otherwise by probes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import allocating_kernel
from cdemodels._runtime.panels import WIDTH, panel_zeros
from cdemodels._runtime.sharing import workers
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.conjugate_gradients import column_products, conjugate_gradients
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.start import State, normal_mode
from cdemodels.estimation.solve.system import EffectsSystem, is_small
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Passes

# A dense S of this size takes half a gigabyte, and some seconds.
_LARGEST_DENSE = 8000
# A probe's solve takes about as many products as this many columns of S.
_COLUMNS_PER_PROBE = 8
# S is factorised once if it has at most this size; or this one, and this much size x rows.
_FACTORISED_SIZES = 128, 2500, 4e8
# The mode behind `llf`, whose determinant feels its error at first order: if dense, and if not.
_DENSE_MODE_TOL = 1e-9
# Lanczos quadrature errs by about the squared residual, which is counted here in nats.
_LANCZOS_RESIDUAL = 0.02
# Beyond what a nested design needs, products to spend on forming S, and on factorising it.
_SPARE_TO_FORM, _SPARE_TO_FACTORISE = 2e6, 5e8
# Factorising a nested S takes at most this many times the products of forming it.
_NESTED_FILL = 10

N_PROBES = 4 * WIDTH
# From so many of the rest's effects on, a batch of probes would take more memory than the fit did.
_NARROW_FROM = 2**18


class Likelihood(NamedTuple):
    """A log-likelihood, and by how much each probe's estimate, if it took any, differs from it."""

    value: float
    deviations: Array = np.zeros(0)

    @property
    def error(self) -> float:
        """The Monte Carlo standard error."""
        return _standard_error(self.deviations)

    def error_against(self, other: Likelihood) -> float:
        """That of the difference, in which the noise of shared probes cancels."""
        if len(self.deviations) == len(other.deviations):
            return _standard_error(self.deviations - other.deviations)
        return float(np.hypot(self.error, other.error))


def _standard_error(draws: Array) -> float:
    return float(draws.std(ddof=1) / np.sqrt(len(draws))) if len(draws) else 0.0


def can_factorise(rows: Passes) -> bool:
    """Whether the rest's Schur complement can be formed and factorised in a moment."""
    return is_small(rows, _FACTORISED_SIZES)


def dense_is_cheaper(rows: Passes, n_probes: int) -> bool:
    """Whether to factorise rather than to solve for this many probes."""
    largest = min(_COLUMNS_PER_PROBE * n_probes, _LARGEST_DENSE)
    return n_probes > N_PROBES and rows.layout.rest_size <= largest


def around_mode(
    problem: Problem, state: State, seed: int, n_probes: int
) -> tuple[Mode, Likelihood]:
    """The effects' mode, and Laplace's formula there, less its constant in the response alone."""
    is_dense = can_factorise(problem.rows) or dense_is_cheaper(problem.rows, n_probes)
    mode = normal_mode(problem, state, _DENSE_MODE_TOL if is_dense else tuning.LARGE_MODE_TOL)
    logdet = mode.system.exact_logdet if is_dense else sparse_logdet(mode.system)
    if logdet is not None:
        return mode, Likelihood(mode.objective - logdet / 2)
    rng, size = np.random.default_rng([seed, 3]), problem.rows.layout.rest_size
    n_parts = 1 if size < _NARROW_FROM else 2
    logdets = [
        _lanczos(mode.system, bits)
        for _ in range(0, n_probes, N_PROBES)
        for bits in np.hsplit(rng.integers(2, size=(size, N_PROBES), dtype=np.int8), n_parts)
    ]
    draws = mode.objective - np.concatenate(logdets) / 2
    return mode, Likelihood(float(draws.mean()), draws - draws.mean())


def without_dead_factors(problem: Problem, state: State) -> tuple[Problem, State]:
    """The same model without the factors of no variance, so that both get the same `llf`."""
    rows = problem.rows
    nonzero = [k for k, covariance in enumerate(state.covariances) if covariance.any()]
    if len(nonzero) == len(state.covariances):
        return problem, state
    if not nonzero:
        return problem, State(state.coefficients, np.empty(0), [])
    if not workers.is_alone():
        return problem, state  # Another lead would need its rows shuffled again.
    fewer = rows.with_factors(nonzero)
    effects = fewer.layout.join([rows.layout.factors[k].of(state.effects) for k in nonzero])
    covariances = [state.covariances[k] for k in nonzero]
    return Problem(fewer, problem.family), State(state.coefficients, effects, covariances)


def _lanczos(system: EffectsSystem, bits: Array) -> Array:
    """An unbiased estimate of logdet(A) for each column of random bits, by Lanczos quadrature.

    The diagonal blocks are exact, so the probes measure only what lies off them. Conjugate
    gradients' coefficients are the Lanczos ones.
    """
    layout, signs = system.layout, panel_zeros(*bits.shape)
    signs[:] = bits * 2 - 1
    roots = [
        inverses if k == layout.lead else _inverse_roots(inverses)
        for k, inverses in enumerate(system.block_inverses)
    ]
    residual, steps = system.multiply_rest(roots, signs), []  # type: ignore[var-annotated]
    limits = np.full(bits.shape[1], _LANCZOS_RESIDUAL)
    solution = panel_zeros(*bits.shape)
    conjugate_gradients(
        system.multiply, system.precondition, solution, residual, limits, steps, scaled_limits=True
    )
    lengths, memories = np.array(steps).transpose(1, 2, 0)
    off_diagonal = column_products(signs, signs) * list(map(_quadrature, lengths, memories))
    return system.block_logdet + off_diagonal


def _inverse_roots(inverses: Array) -> Array:
    if inverses.shape[1] == 1:
        return 1 / np.sqrt(inverses)
    return np.linalg.cholesky(np.linalg.inv(inverses))


def _quadrature(lengths: Array, memories: Array) -> float:
    """The first entry of log(T), for the tridiagonal T of one column's recurrence."""
    from scipy.linalg import eigh_tridiagonal

    lengths, memories = lengths[lengths > 0], memories[lengths > 0]
    diagonal = 1 / lengths
    diagonal[1:] += memories[1:] / lengths[:-1]
    if len(diagonal) == 1:
        return float(np.log(diagonal[0]))
    values, vectors = eigh_tridiagonal(diagonal, np.sqrt(memories[1:]) / lengths[:-1])
    return float(np.square(vectors[0]) @ np.log(values))


def sparse_logdet(system: EffectsSystem) -> float | None:
    """logdet(A), or None if S or its Cholesky factor would be too full."""
    layout, weights = system.layout, system.sums.weights
    nested_cost = system.rows.total_rows * sum(layout.factors[k].width for k in layout.rest) ** 2
    budget = nested_cost + _SPARE_TO_FORM
    matrix = system.rows.eliminated_matrix(weights, system.lead_covariance, budget)
    if matrix is None:
        return None
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import splu

    eyes = {k: sparse.identity(layout.factors[k].n_levels) for k in layout.rest}
    root = sparse.block_diag([sparse.kron(eyes[k], system.roots[k]) for k in layout.rest], "csr")
    schur = (root.T @ ((matrix + matrix.T) / 2) @ root + sparse.identity(layout.rest_size)).tocsr()
    budget = _NESTED_FILL * nested_cost + _SPARE_TO_FACTORISE
    # Fewest neighbours first suits hierarchies. The narrowest band suits chains and islands.
    for order in (np.argsort(np.diff(schur.indptr), kind="stable"), reverse_cuthill_mckee(schur)):
        ordered = schur[order][:, order].tocsc()
        if _fill_is_within(ordered.indptr.astype(int), ordered.indices.astype(int), budget):
            factor = splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
            pivots = factor.U.diagonal().clip(tuning.LEAST_PRECISION)
            return system.lead_logdet + float(np.log(pivots).sum())
    return None


@allocating_kernel
def _fill_is_within(starts: Array, neighbours: Array, budget: float) -> bool:
    """Whether factorising a symmetric pattern takes at most `budget` products.

    A row of the factor has an entry wherever its neighbours' paths up the elimination tree pass.
    """
    size = len(starts) - 1
    parent, seen_by, entries = np.full(size, -1), np.full(size, -1), np.zeros(size)
    for row in range(size):
        for column in neighbours[starts[row] : starts[row + 1]]:
            while column < row and seen_by[column] != row:
                seen_by[column] = row
                entries[column] += 1
                budget -= entries[column]
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if budget < 0:
            return False
    return True
