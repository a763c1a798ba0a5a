"""Means of functions of a normal linear predictor. A row's rule depends on that row alone."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.threads import spans

# The sizes of the Gauss-Hermite rules, and how many nodes a variance asks for.
_N_NODES = np.array([1, 12, 16, 24, 32, 48, 64, 128, 256])
_LEAST_NODES, _NODES_PER_VARIANCE = 10, 20
# The trapezoid rule gives a logistic curve's mean to five digits if its nodes are this far apart,
# in eta, and reach this many standard deviations.
_LOGISTIC_SPACING, _LOGISTIC_REACH = 1.35, 4.5
_ROWS_AT_ONCE = 8192


def of_rows(values: Array, rows: Array) -> Array:
    """The family's values are one set for all the rows, or have a column for each."""
    return values if values.ndim == 1 else values[:, rows]


def _by_rule(rules: Array) -> Iterator[tuple[int, Array]]:
    for rule in np.flatnonzero(np.bincount(rules)).tolist():
        chosen = np.flatnonzero(rules == rule)
        yield from ((rule, chosen[span]) for span in spans(len(chosen), _ROWS_AT_ONCE))


@cache
def _gauss_hermite(n_nodes: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    weights /= weights.sum()
    return nodes[weights > 1e-40], weights[weights > 1e-40]


def by_quadrature(
    function: Callable[[Array, Array], Array],
    eta: Array,
    values: Array,
    variance: Array,
    n_nodes: int | None = None,
) -> Array:
    """The mean of `function(eta, values)`, by Gauss-Hermite quadrature."""
    wanted = _LEAST_NODES + _NODES_PER_VARIANCE * variance if n_nodes is None else n_nodes
    rules = np.searchsorted(_N_NODES[:-1], np.where(variance == 0, 1, wanted))
    found = np.empty((len(eta), *function(eta[:0], of_rows(values, rules[:0])).shape[1:]))
    for rule, rows in _by_rule(rules):
        centre, deviation, own = eta[rows], np.sqrt(variance[rows]), of_rows(values, rows)
        found[rows] = sum(
            weight * function(centre + node * deviation, own)
            for node, weight in zip(*_gauss_hermite(_N_NODES[rule]), strict=True)
        )
    return found


def logistic_tail(distances: Array, variance: Array) -> Array:
    """The mean of expit(eta), where eta's own lies this far below zero. Rows are the last axis.

    With evenly spaced nodes, each one's odds are a multiple of the last one's, which saves the
    exponentials that would take most of the time.
    """
    deviations, found = np.sqrt(variance), np.empty(distances.shape)
    # Each rule's nodes are closer than the last one's by a third of an octave.
    rules = np.ceil(3 * np.log2(np.fmax(deviations / _LOGISTIC_SPACING, 1.0))).astype(int)
    for rule, rows in _by_rule(rules):
        step, deviation = 2 ** (-rule / 3), deviations[rows]
        # A rare event's mean comes from eta's upper tail. The lower one keeps the rule symmetric,
        # so that the two halves of the curve join smoothly.
        half = round((_LOGISTIC_REACH + min(_LOGISTIC_SPACING / step, _LOGISTIC_REACH)) / step)
        nodes = step * np.arange(-half, half + 1)
        weights = np.exp(-(nodes**2) / 2)
        odds_against = np.exp(np.minimum(distances[..., rows] - nodes[0] * deviation, 700.0))
        ratio, total = np.exp(-step * deviation), np.zeros(odds_against.shape)
        for weight in weights / weights.sum():
            total += weight / (1 + odds_against)
            odds_against *= ratio
        found[..., rows] = total
    return found
