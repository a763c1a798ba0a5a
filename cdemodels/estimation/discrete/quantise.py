"""Weighted k-means on the levels' effects: a first support, and the nearest point to a level."""

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.threads import map_threads, spans
from cdemodels.estimation import tuning
from cdemodels.rows.levels import Levels, group_totals

# Entries of a levels x points block that is in memory at one time.
_BLOCK_ENTRIES, _LEAST_BLOCK_LEVELS = 2**16, 64
# Rounds of Lloyd's algorithm: in one dimension, for a `rough` answer there, and in several.
_ROUNDS_1D, _ROUGH_ROUNDS, _ROUNDS_ND = 20, 4, 3
# Values are binned before merging. With this many bins a point, none joins what k-means separates.
_BINS_PER_POINT = 16
# Up to this many points are split off one by one, with rounds of Lloyd's algorithm after each.
_FEW_POINTS = 8


def level_blocks(n_levels: int, n_points: int) -> list[slice]:
    return spans(n_levels, max(_LEAST_BLOCK_LEVELS, _BLOCK_ENTRIES // n_points))


def with_products(points: Array) -> Array:
    """Each point, then its outer product: a quadratic in the point is linear in these."""
    products = points[:, :, None] * points[:, None, :]
    return np.hstack([points, products.reshape(len(points), points.shape[1] ** 2)])


def quadratic(linear: Array, curvature: Array) -> Array:
    """Each level's ``linear . u - u' curvature u / 2``, as weights for `with_products`."""
    return np.hstack([linear, -0.5 * curvature.reshape(len(linear), linear.shape[1] ** 2)])


def best_points(weights: Array, points: Array, barred: list[Array] | None = None) -> Array:
    """The point at which each level's `quadratic` is highest, other than its `barred` ones."""
    features = with_products(points).T.copy()

    def choose(levels: slice) -> Array:
        heights = weights[levels] @ features
        for members in barred or []:
            heights[np.arange(len(heights)), members[levels]] = -np.inf
        return heights.argmax(axis=1)

    return np.concatenate(map_threads(choose, level_blocks(len(weights), len(points))))


def nearest_sorted(values: Array, points: Array) -> Array:
    return np.searchsorted((points[1:] + points[:-1]) / 2, values)


def lloyd_1d(
    values: Array, weights: Array, points: Array, n_rounds: int, levels: Levels | None = None
) -> Array:
    """Lloyd's algorithm on sorted values. With running totals a round costs O(G log n).

    `levels` is the factor, if there is a value for each of its levels.
    """
    sums_below = (levels or Levels()).sums_below(values, weights, weights * values)
    limits, before, points = np.full(len(points) + 1, np.inf), None, points.copy()
    limits[0] = -np.inf
    for _ in range(n_rounds):
        limits[1:-1] = (points[1:] + points[:-1]) / 2
        counts, masses, moments = sums_below(limits)
        if before is not None and (counts == before).all():
            break
        least, before = tuning.ROUNDING * masses[-1], counts
        masses, moments = masses[1:] - masses[:-1], moments[1:] - moments[:-1]
        np.divide(moments, masses, out=points, where=masses > least)
    return np.sort(points)


def ward_1d(values: Array, weights: Array, n_points: int) -> Array:
    """Ward's method: merge sorted neighbours, the cheapest first, until `n_points` are left.

    Unlike a start from quantiles, this never splits one well-separated group and joins two others.
    """
    values, weights = values.copy(), weights.copy()
    while len(values) > n_points:
        joint = weights[1:] + weights[:-1]
        cost = np.square(values[1:] - values[:-1]) * weights[1:] * weights[:-1] / joint
        n_merges = max(1, (len(values) - n_points) // 2)
        chosen = cost <= np.partition(cost, n_merges - 1)[n_merges - 1]
        # Of two pairs that share a value, the cheaper one merges, and on a tie the even one.
        even = np.arange(len(cost) - 1) % 2 == 0
        left_wins = np.where(even, cost[:-1] <= cost[1:], cost[:-1] < cost[1:])
        chosen[1:] &= ~left_wins
        chosen[:-1] &= left_wins
        pairs = np.flatnonzero(chosen)[:n_merges]
        values[pairs] += (values[pairs + 1] - values[pairs]) * weights[pairs + 1] / joint[pairs]
        weights[pairs] = joint[pairs]
        kept = np.ones(len(values), bool)
        kept[pairs + 1] = False
        values, weights = values[kept], weights[kept]
    return values


def _merged_start(ordered: Array, mass: Array, n_points: int) -> Array:
    # Narrow bins first, which spares most of the merging.
    n_bins = _BINS_PER_POINT * n_points
    bins = np.floor((ordered - ordered[0]) * (n_bins / (ordered[-1] - ordered[0] or 1.0)))
    firsts = np.concatenate([[0], np.flatnonzero(np.diff(bins)) + 1])
    if len(firsts) < 2 * n_points:
        firsts = np.arange(len(ordered))
    bin_mass = np.add.reduceat(mass, firsts)
    return ward_1d(np.add.reduceat(mass * ordered, firsts) / bin_mass, bin_mass, n_points)


def _rough_start(ordered: Array, n_points: int) -> Array:
    """Between quantiles and an even grid, which is near the best for a smooth density."""
    places = (np.arange(n_points) + 0.5) / n_points
    quantiles = ordered[(places * len(ordered)).astype(np.intp)]
    return (quantiles + ordered[0] + places * (ordered[-1] - ordered[0])) / 2


def _quantise_nd(values: Array, weights: Array, n_points: int) -> tuple[Array, Array]:
    """Split the widest groups along their principal axes, and refine them by Lloyd's algorithm."""
    members, n_groups = np.zeros(len(values), np.intp), 1
    identity = np.broadcast_to(np.eye(values.shape[1]), (*values.shape, values.shape[1]))
    closeness = quadratic(values, identity)

    def centres() -> Array:
        mass = np.maximum(np.bincount(members, weights, n_groups), TINY)
        return group_totals(members, values * weights[:, None], n_groups) / mass[:, None]

    while n_groups < n_points:
        gaps = values - centres()[members]
        scatter = gaps[:, :, None] * (gaps * weights[:, None])[:, None, :]
        lengths, axes = np.linalg.eigh(group_totals(members, scatter, n_groups))
        wanted = 1 if n_points <= _FEW_POINTS else -(-n_groups // 2)
        n_splits = min(n_points - n_groups, wanted)
        new_group = np.full(n_groups, -1)
        new_group[np.argsort(-lengths[:, -1])[:n_splits]] = n_groups + np.arange(n_splits)
        moves = (new_group[members] >= 0) & ((gaps * axes[members, :, -1]).sum(axis=1) > 0)
        members[moves] = new_group[members[moves]]
        n_groups += n_splits
        if n_points <= _FEW_POINTS or n_groups == n_points:
            for _ in range(_ROUNDS_ND):
                members = best_points(closeness, centres())
    return centres(), members


def quantise(
    values: Array, weights: Array, n_points: int, rough: bool = False
) -> tuple[Array, Array]:
    """Points for (levels, width) values, and each level's point. Some points may be empty.

    `rough` is quicker, and is enough for the centres of overlapping normal components.
    """
    if n_points == len(values):
        return values.copy(), np.arange(n_points)
    weights = np.maximum(weights, tuning.LEAST_WEIGHT * weights.mean() + TINY)
    if values.shape[1] > 1:
        return _quantise_nd(values, weights, n_points)
    order = np.argsort(values[:, 0])
    ordered, mass = values[order, 0], weights[order]
    start = _rough_start(ordered, n_points) if rough else _merged_start(ordered, mass, n_points)
    points = lloyd_1d(ordered, mass, start, _ROUGH_ROUNDS if rough else _ROUNDS_1D)
    return points[:, None], nearest_sorted(values[:, 0], points)
