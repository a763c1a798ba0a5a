"""What one pass says about a factor's levels: which group each is in, and where within it.

Arrays have the groups on their first axis and the levels on their last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.groups import Groups, Parabolas, normalised
from cdemodels.estimation.mixture.within import (
    Deviations,
    Integral,
    inner,
    outer,
    times,
    transposed,
    with_proper_posterior,
)
from cdemodels.families.base import Family
from cdemodels.rows.protocol import Components, PointSums


class Variational(NamedTuple):
    """The distribution q of one factor's effects, over which a pass averages.

    It has each level's probability of each group, and its deviation from that group's point if
    the groups are not exact.
    """

    masses: Array
    deviations: Deviations | None = None

    def components(self, groups: Groups) -> Components:
        points = groups.points[:, :, None]
        if groups.root is None or self.deviations is None:
            return Components(self.masses, points)
        shifts, covariances = self.deviations.scaled(groups.root)
        return Components(self.masses, points + shifts, covariances)

    def towards(self, other: Variational, share: float) -> Variational:
        def between(start: Array, end: Array) -> Array:
            return (1 - share) * start + share * end

        masses = between(self.masses, other.masses)
        if self.deviations is None or other.deviations is None:
            return Variational(masses)
        return Variational(masses, Deviations(*map(between, self.deviations, other.deviations)))


def integrate(
    groups: Groups, around: Components, height: Array | float, score: Array, curvature: Array
) -> tuple[Array, Integral]:
    """Each level's log-likelihood if it were in each group, with its deviation integrated out.

    Its rows are taken as the parabola whose expected height, score and curvature under `around`
    are those given.
    """
    assert groups.root is not None
    gaps = groups.points[:, :, None] - around.means
    at_point = score - times(curvature, gaps)
    height = height + inner(gaps, score + at_point) / 2
    if around.covariances is not None:
        height += inner(curvature, around.covariances) / 2
    integral = Integral(groups.root, at_point, curvature)
    return height + integral.rise, integral


def best_variational(
    groups: Groups, around: Components, height: Array | float, score: Array, curvature: Array
) -> Variational:
    """For groups with variation within them. The arguments are as in `integrate`."""
    heights, integral = integrate(groups, around, height, score, curvature)
    masses = normalised(heights + groups.log_priors)[0]
    return Variational(np.maximum(masses, tuning.LEAST_MASS), integral.deviations)


class Posterior:
    """A factor's levels, given a pass that averaged over `variational`.

    Attributes
    ----------
    used, around
        That pass's probabilities of the groups, and its distribution of the effects.
    raw, sums
        Its sums, and the same as functions of the points, with the deviations integrated out.
    integral
        The integral over the deviations within groups. None if the groups are exact.
    probabilities
        The probabilities of the groups that maximise the bound, if all else is held.
    divergence, gain
        The Kullback-Leibler divergence of `variational` from the prior, and what the bound would
        gain from the best q.
    has_exact_gain
        False if `gain` comes from a quadratic approximation.
    """

    def __init__(
        self, groups: Groups, variational: Variational, sums: PointSums, family: Family
    ) -> None:
        self.groups, self.variational, self.family = groups, variational, family
        self.used, self.around = variational.masses, variational.components(groups)
        self.raw = self.sums = sums
        self.integral: Integral | None = None
        self.is_summed = self.used > 0
        self.has_exact_gain = groups.root is None or family.is_location_scale
        costs = np.log(np.maximum(self.used, tuning.LEAST_MASS)) - groups.log_priors
        if groups.root is not None and variational.deviations is not None:
            costs += variational.deviations.divergence()
            self._integrate(groups.root)
        heights = np.where(self.is_summed, self.sums.height + groups.log_priors, -np.inf)
        self.probabilities, totals = normalised(heights)
        self.divergence = float(np.vdot(self.used, costs))
        self.gain = self.gain_from(totals[0])

    def gain_from(self, totals: Array) -> float:
        """What the bound gains if the levels' log-likelihoods turn out to be these."""
        expected = np.einsum("gl,gl->l", self.used, self.raw.height)
        return float((totals - expected).sum()) + self.divergence

    def _integrate(self, root: Array) -> None:
        raw, around = self.raw, self.around
        if not self.family.is_concave:
            raw = self.raw = raw._replace(curvature=with_proper_posterior(root, raw.curvature))
        height, self.integral = integrate(self.groups, around, raw.height, raw.score, raw.curvature)
        integral, moves, cross = self.integral, self.means - around.means, raw.cross
        gradient = raw.gradient - np.einsum("gal,gajl->gjl", moves, cross)
        if self.family.is_location_scale:
            # The log variance, which comes last, scales the curvature too.
            widening = outer(moves) + integral.covariance - around.covariances
            gradient[:, -1] += inner(raw.curvature, widening) / 2
            cross = np.concatenate([cross[:, :, :-1], integral.score[:, :, None]], axis=2)
        cross = times(integral.shrinkage, cross)
        self.sums = PointSums(height, gradient, integral.score, integral.curvature, cross)

    @cached_property
    def means(self) -> Array:
        """Each level's best mean effects if it were in each group."""
        points = self.groups.points[:, :, None]
        return points if self.integral is None else points + self.integral.shift

    @property
    def best(self) -> Variational:
        masses = self.is_summed * np.maximum(self.probabilities, tuning.LEAST_MASS)
        return Variational(masses, None if self.integral is None else self.integral.deviations)

    def mean(self, values: Array) -> Array:
        return np.einsum("gl,g...l->...l", self.probabilities, values)

    def used_mean(self, values: Array) -> Array:
        return np.einsum("gl,g...l->...l", self.used, values)

    @cached_property
    def parabolas(self) -> Parabolas:
        curvature = self.mean(self.raw.curvature)
        if not self.family.is_concave:
            curvature = blocks.mirrored(curvature.transpose(2, 0, 1)).transpose(1, 2, 0)
        return Parabolas(self.mean(self.means), self.mean(self.sums.score), curvature)

    @cached_property
    def used_curvature(self) -> Array:
        """(levels, width, width): the blocks of Z'WZ for the pass's own w."""
        return np.einsum("gl,gabl->lab", self.used, self.raw.curvature, order="C")

    @cached_property
    def inverse_curvature(self) -> Array:
        """(width, width, levels): the inverse of each level's curvature."""
        stack = self.used_curvature
        stack = stack if self.family.is_concave else blocks.mirrored(stack)
        ridge = tuning.ROUNDING * np.trace(blocks.mean_block(stack)) + tuning.LEAST_MASS
        return blocks.invert(stack + ridge * np.eye(self.groups.width))[0].transpose(1, 2, 0)

    @cached_property
    def places(self) -> Array:
        """Each group's *place*: the shift in a level's effects that would give its score there.

        It is through this that a level's group affects the other factors. For gaussian rows it is
        the mean effect in that group, less the level's overall mean. That is also used where the
        rows' curvatures can cancel, as their sum then says little about a change in the score.
        """
        if not self.family.is_concave:
            return self.means - self.parabolas.centres
        return np.einsum(
            "abl,gbl->gal", self.inverse_curvature, self.parabolas.score - self.sums.score
        )

    @cached_property
    def place_slopes(self) -> Array:
        """(groups, width, width, levels): the derivatives of `places` by `means`."""
        if not self.family.is_concave:
            return np.eye(self.groups.width)[None, :, :, None]
        return times(self.inverse_curvature[None], self.raw.curvature)

    @cached_property
    def used_places(self) -> Array:
        """The `places` of the means that the pass used."""
        if self.integral is None:
            return self.places
        return self.places + times(self.place_slopes, self.around.means - self.means)

    @cached_property
    def place_covariance(self) -> Array:
        """(levels, width, width): the covariance of each level's place."""
        weighted = self.places * self.probabilities[:, None]
        total = np.einsum("gal,gbl->lab", weighted, self.places, order="C")
        if self.integral is not None:
            slopes = self.place_slopes
            within = times(slopes, times(self.integral.covariance, transposed(slopes)))
            total += self.used_mean(within).transpose(2, 0, 1)
        return total
