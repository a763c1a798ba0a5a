"""The changes in a mixture's parameters that leave its likelihood as it is."""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.groups import Groups
from cdemodels.estimation.mixture.within import free_entries
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import unit_sums


def table_positions(n_coefficients: int, groups: Sequence[Groups]) -> list[Array]:
    """Where each factor's table stands among the parameters, which begin with the coefficients."""
    ends = n_coefficients + np.cumsum([own.table.size for own in groups])
    pairs = zip(groups, ends, strict=True)
    return [np.arange(end - own.table.size, end).reshape(own.table.shape) for own, end in pairs]


class Redundancy:
    """Which effects can all be shifted, because the columns or earlier effects make up for it.

    Such an effect is reported with a mean of zero.
    """

    def __init__(self, problem: Problem) -> None:
        rows, factors, p = problem.rows, problem.rows.layout.factors, problem.rows.n_columns
        self.p, self.entries, sums = p, list(map(free_entries, factors)), unit_sums(rows)
        self.effects = [(k, a) for k, factor in enumerate(factors) for a in range(factor.width)]
        # The cross-products of the columns, a constant, and every effect's multiplier.
        slots = [factors[k].slots.start + a for k, a in self.effects]
        if len(rows.multiplier_products) < len(slots):
            slots = [0] * len(slots)
        with_columns = np.vstack([f.of(sums.cross).sum(axis=0)[:, :p] for f in factors])
        across = np.column_stack(
            [with_columns, np.hstack([f.of(sums.score).sum(0) for f in factors])]
        )
        columns = np.block([[sums.information, sums.gradient[:, None]], [sums.gradient, 0.0]])
        columns[p, p] = rows.total_weight
        products = rows.multiplier_products[np.ix_(slots, slots)] * rows.total_weight
        gram = np.block([[columns, across.T], [across, products]])

        kept = list(range(p + problem.family.has_thresholds))
        self.combinations: dict[tuple[int, int], Array] = {}
        for j, effect in enumerate(self.effects, p + 1):
            fitted = np.zeros(len(gram))
            fitted[kept] = positive_inverse(gram[np.ix_(kept, kept)]) @ gram[kept, j]
            if fitted @ gram[j] > gram[j, j] * (1 - tuning.UNEXPLAINED):
                fitted[j] = -1.0
                self.combinations[effect] = fitted
            else:
                kept.append(j)

    @property
    def is_complete(self) -> bool:
        """Whether every effect has a mean of zero, as under a normal prior."""
        return len(self.combinations) == len(self.effects)

    def root_positions(self, n_coefficients: int, groups: Sequence[Groups]) -> list[Array]:
        """Where the free entries of each factor's root stand, after all the tables."""
        pairs = zip(groups, self.entries, strict=True)
        counts = [0 if own.root is None else len(rows) for own, (rows, _) in pairs]
        first = n_coefficients + sum(own.table.size for own in groups)
        return np.split(first + np.arange(sum(counts)), np.cumsum(counts)[:-1])

    def size(self, n_coefficients: int, groups: Sequence[Groups]) -> int:
        roots = sum(map(len, self.root_positions(n_coefficients, groups)))
        return n_coefficients + sum(own.table.size for own in groups) + roots

    def n_params(self, n_coefficients: int) -> int:
        """Those of a model with one exact group in each factor."""
        return n_coefficients + len(self.effects) - len(self.combinations)

    def free(self, n_coefficients: int, groups: Sequence[Groups]) -> Array:
        """All the parameters but the largest group's log odds and its redundant effects."""
        positions = table_positions(n_coefficients, groups)
        largest = [at[own.shares.argmax()] for at, own in zip(positions, groups, strict=True)]
        held = [at[own.width] for at, own in zip(largest, groups, strict=True)]
        held += [largest[k][a] for k, a in self.combinations]
        return np.delete(np.arange(self.size(n_coefficients, groups)), held)

    def centring(self, n_coefficients: int, groups: Sequence[Groups]) -> tuple[Array, Array]:
        """The change that centres the redundant effects, and the Jacobian of making it."""
        positions, p = table_positions(n_coefficients, groups), self.p
        size = self.size(n_coefficients, groups)
        change, jacobian = np.zeros(size), np.eye(size)
        for (k, a), fitted in self.combinations.items():
            own, move, slopes = groups[k], np.zeros(size), np.zeros(size)
            move[:p], move[p:n_coefficients] = fitted[:p], -fitted[p]
            for (other, b), weight in zip(self.effects, fitted[p + 1 :], strict=True):
                move[positions[other][:, b]] = weight
            slopes[positions[k]] = own.mean_slopes()[a].mean(axis=2)
            change += move * (own.shares @ own.points[:, a])
            jacobian += np.outer(move, slopes)
        return change, jacobian
