"""The uncertainty of a linear predictor, from the coefficients and from the effects.

The two are not independent. Had the intercept been higher, the pooled effects would have been
lower, so a seen level's prediction is much surer than the intercept is. With u the effects
and b the parameters, the variance of a row's predictor is ``g' cov(b) g + z' cov(u | b) z``,
where ``g = x + z' du/db``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdemodels._types import Array
from cdemodels.errors import ConvergenceWarning, warn
from cdemodels.formula import UNSEEN, Term
from cdemodels.results.rows import Rows, multiplier_matrix
from cdemodels.results.variance import deviations_and_correlations, square_root

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults

_TINY = 1e-300
# Past this, each level's variance is taken given the other factors' effects.
_MOST_EFFECTS_TO_INVERT = 3000


def predictor_uncertainty(res: CDEResults, rows: Rows) -> tuple[Array, Array]:
    """Return each row's gradient in ``params``, and the variance that its effects add."""
    gradient = np.zeros((len(rows.eta), len(res.params)))
    gradient[:, : rows.exog.shape[1]] = rows.exog
    variance = np.zeros(len(rows.eta))
    if not rows.terms:
        return gradient, variance

    weights, cross_information = _information(res)
    fitted = res.model.terms
    roots = [square_root(res.cov_re[term.factor]) for term in fitted]
    inverses = [_level_inverses(*pair, weights) for pair in zip(fitted, roots, strict=True)]
    for term, root in zip(rows.terms, roots, strict=True):
        unseen = term.codes == UNSEEN
        variance[unseen] += np.square(multiplier_matrix(term)[unseen] @ root).sum(axis=1)

    # The other methods' covariances take the effects as given.
    if res.method != "pooled":
        for term, root, inverse in zip(rows.terms, roots, inverses, strict=True):
            # The fit has the standard errors; a level's own rows say how they are correlated.
            correlations = np.nan_to_num(deviations_and_correlations(root @ inverse @ root.T)[1])
            errors = res.random_effects_se[term.factor].to_numpy()
            z = multiplier_matrix(term) * errors[term.codes] * (term.codes >= 0)[:, None]
            variance += np.einsum("ni,nij,nj->n", z, correlations[term.codes], z)
        return gradient, variance

    from scipy import sparse

    design, wanted = _scaled_design(fitted, roots), _scaled_design(rows.terms, roots)
    system = (design.T @ sparse.diags(weights) @ design + sparse.identity(design.shape[1])).tocsr()
    by_level = sparse.block_diag(
        [sparse.bsr_matrix((b, np.arange(len(b)), np.arange(len(b) + 1))) for b in inverses], "csr"
    )
    gradient -= wanted @ _conjugate_gradients(system, by_level, design.T @ cross_information)
    if system.shape[0] <= _MOST_EFFECTS_TO_INVERT:
        inverse = np.linalg.inv(system.toarray())
        positions, z = _entries(rows.terms, roots)
        for i in range(z.shape[1]):
            variance += z[:, i] * (inverse[positions[:, [i]], positions] * z).sum(axis=1)
    else:
        variance += np.asarray((wanted @ by_level).multiply(wanted).sum(axis=1)).ravel()
    return gradient, variance


def quadratic_form(gradient: Array, covariance: Array) -> Array:
    """Return the variance of each row's linear combination of the parameters."""
    variance = ((gradient @ covariance) * gradient).sum(axis=1)
    rounding = np.finfo(float).eps * (np.abs(gradient) @ np.sqrt(np.diag(covariance))) ** 2
    if (rounding > 0.01 * variance).any():
        warn(
            "These intervals are spoilt by rounding, as a covariate lies very far from zero "
            "for its spread. Centre it, for example with center(x) in the formula."
        )
    return np.maximum(variance, 0.0)


def slope(function: Callable[[Array], Array], eta: Array) -> Array:
    """Differentiate a function of the linear predictor, row by row."""
    step = 1e-5 * np.maximum(np.abs(eta), 1.0)
    return ((function(eta + step) - function(eta - step)).T / (2 * step)).T


def threshold_densities(res: CDEResults, eta: Array) -> Array:
    """Return the latent density at each threshold: rows by thresholds."""
    changes = slope(lambda at: res.family.probabilities(at, res.family_values), eta)
    return -changes.cumsum(axis=1)[:, :-1]


def _information(res: CDEResults) -> tuple[Array, Array]:
    """Return each fitted row's information on its predictor, alone and with ``params``."""
    model, family = res.model, res.family
    repeats = np.ones(model.n_rows)
    for counts in (model.weights, model.trials):
        if counts is not None:
            repeats = repeats * counts
    point = (model.endog, res.linear_predictor(), res.family_values)
    weights = repeats * family.derivatives(*point)[1]
    cross = weights[:, None] * model.exog
    if res.threshold_names:
        with_thresholds = family.parameter_terms(*point, repeats).cross
        cross = np.hstack([cross, repeats[:, None] * with_thresholds])
    return weights, cross


def _level_inverses(term: Term, root: Array, weights: Array) -> Array:
    """Return each level's covariance given all else, for effects scaled to unit variance."""
    z = multiplier_matrix(term) @ root
    size, n_levels = len(root), len(term.labels)
    information = np.empty((n_levels, size, size))
    for i, j in np.ndindex(size, size):
        information[:, i, j] = np.bincount(term.codes, weights * z[:, i] * z[:, j], n_levels)
    return np.linalg.inv(information + np.eye(size))


def _entries(terms: Sequence[Term], roots: Sequence[Array]) -> tuple[Array, Array]:
    """Return which scaled effects each row has, and their multipliers; zero if unseen."""
    positions, values, start = [], [], 0
    for term, root in zip(terms, roots, strict=True):
        codes = np.maximum(term.codes, 0).astype(np.int64)
        positions.append(start + len(root) * codes[:, None] + np.arange(len(root)))
        values.append(multiplier_matrix(term) @ root * (term.codes >= 0)[:, None])
        start += len(root) * len(term.labels)
    return np.hstack(positions), np.hstack(values)


def _scaled_design(terms: Sequence[Term], roots: Sequence[Array]) -> Any:
    """Return the sparse matrix that takes the scaled effects to the rows."""
    from scipy import sparse

    positions, values = _entries(terms, roots)
    n_rows, per_row = values.shape
    n_effects = sum(len(term.columns) * len(term.labels) for term in terms)
    starts = per_row * np.arange(n_rows + 1)
    return sparse.csr_matrix((values.ravel(), positions.ravel(), starts), (n_rows, n_effects))


def _conjugate_gradients(system: Any, preconditioner: Any, targets: Array) -> Array:
    """Solve for all the columns together, which SciPy's solvers do not."""
    solution, residual = np.zeros_like(targets), targets.copy()
    direction = preconditioner @ residual
    size = (residual * direction).sum(axis=0)
    goal = 1e-20 * size
    for _ in range(5000):
        if (size <= goal).all():
            return solution
        image = system @ direction
        step = size / np.maximum((direction * image).sum(axis=0), _TINY)
        solution += step * direction
        residual -= step * image
        preconditioned = preconditioner @ residual
        previous, size = size, (residual * preconditioned).sum(axis=0)
        direction = preconditioned + size / np.maximum(previous, _TINY) * direction
    warn("The intervals are approximate: their linear system did not converge.", ConvergenceWarning)
    return solution
