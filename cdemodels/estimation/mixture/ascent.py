"""Damped Newton steps up the mixture's bound, for supports of given sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.progress import approach
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture import louis
from cdemodels.estimation.mixture.averaging import averaged_sums
from cdemodels.estimation.mixture.coupling import Coupling
from cdemodels.estimation.mixture.groups import Groups, Parabolas, normalised
from cdemodels.estimation.mixture.posterior import (
    Posterior,
    Variational,
    integrate,
    starting_variational,
    updated,
)
from cdemodels.estimation.mixture.redundancy import Redundancy, table_positions
from cdemodels.estimation.mixture.within import times, transposed, with_proper_posterior
from cdemodels.estimation.solve.newton import rounding
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Components, MixtureSums

# Points that the data cannot tell apart leave a flat valley. A search ends if this many iterations
# have gained less than this in all.
_STALLED_ITERATIONS, _STALLED_GAIN = 10, 1e-4
# What is added to each curvature, as a share of what known memberships would give: at first, and
# at least. It is multiplied by the third after a failed step, and divided after a good one.
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_CHANGE = 3e-3, 1e-7, 8.0
# A step is good if it gains this share of what it promised. After one that fails, the memberships
# take a step of their own if they would gain this share.
_GOOD_STEP, _UNSETTLED_SHARE = 0.5, 0.03
# The most that one step moves a point, a coefficient, or a typical level's log odds.
_LONGEST_MIXTURE_STEP = 2.0
# Squared residuals of the solve for how levels move one another: for a step, and a covariance.
_COUPLING_ACCURACY = 0.1
# On many rows, a size is left once what it may still gain is this share of its distance behind.
_LOSER_SHARE = 0.1
# From this far behind, its steps need not allow for the smaller factors' levels changing groups.
_FAR_BEHIND = 20.0

# A row takes so many Gauss-Hermite nodes, up to this posterior variance of its eta.
_NODES = {0.02: 2, 0.3: 3, 0.8: 5, 3.0: 9, math.inf: 15}
# The shares of an update of q that are tried in turn, where parabolas may have misjudged it.
_UPDATE_SHARES = 0.5 ** np.arange(8)
# Two factors with variance within groups trade a shift, which a rough solve would miss.
_TRADE_ACCURACY = 1e-4


@dataclass(frozen=True)
class Terrain:
    """What all the searches of one model share.

    `variances` has about what each factor's deviations add to the posterior variance of an eta.
    """

    problem: Problem
    redundancy: Redundancy
    tol: float
    maxiter: int
    variances: list[float]

    def sums(self, coefficients: Array, effects: Sequence[Components]) -> MixtureSums:
        pairs = zip(self.variances, effects, strict=True)
        variance = sum(own for own, part in pairs if part.covariances is not None)
        n_nodes = next(size for most, size in _NODES.items() if not variance > most)
        return averaged_sums(self.problem, coefficients, effects, n_nodes)

    def first_guess(self, groups: Groups, parabolas: Parabolas) -> Variational:
        if groups.root is None:
            return Variational(self.masses(groups, parabolas))
        return starting_variational(groups, parabolas)

    def masses(self, groups: Groups, parabolas: Parabolas, known: Array | None = None) -> Array:
        """Probabilities for a pass, with zeros where they cannot matter.

        `known` has the levels' log-likelihoods at the points, and NaN where they are not known.
        """
        heights, most = parabolas.heights(groups.points, self.problem.family.is_location_scale)
        if known is not None:
            is_known = ~np.isnan(known)
            level = np.fmax.reduce(known + groups.log_priors, axis=0)
            known = known - level + np.where(is_known, heights + groups.log_priors, -np.inf).max(0)
            heights, most = np.where(is_known, known, heights), np.fmax(known, most)
        masses, totals = normalised(heights + groups.log_priors)
        matters = most + groups.log_priors - totals > math.log(self.tol / masses.shape[1])
        # Far from its centre, a likelihood that is not concave may be anywhere above its parabola.
        matters |= not self.problem.family.is_concave
        masses = np.maximum(masses, tuning.LEAST_MASS) * (matters | (masses == masses.max(axis=0)))
        return masses / masses.sum(axis=0)


class Position:
    """The parameters, and one pass with some distribution q for each factor's effects.

    Attributes
    ----------
    bound
        The bound, once the one factor that is sure to gain most has taken its best q.
    unsettled
        About what the other factors would add by taking theirs.
    """

    def __init__(
        self, terrain: Terrain, coefficients: Array, groups: list[Groups], q: Sequence[Variational]
    ) -> None:
        self.terrain, self.coefficients, self.groups = terrain, coefficients, groups
        self.sums = terrain.sums(coefficients, list(map(Variational.components, q, groups)))
        self.posteriors = [
            Posterior(*given, terrain.problem.family)
            for given in zip(groups, q, self.sums.by_factor, strict=True)
        ]
        taken = max((own.gain for own in self.posteriors if own.has_exact_gain), default=0.0)
        self.bound = self.sums.objective - sum(own.divergence for own in self.posteriors) + taken
        self.objective = self.bound - sum(own.penalty for own in groups)
        self.unsettled = sum(own.gain for own in self.posteriors) - taken

    def settled(self) -> Position:
        """Update the q of the factor that gains most, as far as that does not lower the bound."""
        best = max(self.posteriors, key=lambda own: own.gain)
        q, k = [own.variational for own in self.posteriors], self.posteriors.index(best)
        for share in _UPDATE_SHARES:
            q[k] = best.variational.towards(best.best, share)
            trial = Position(self.terrain, self.coefficients, self.groups, q)
            if best.has_exact_gain or trial.objective > self.objective:
                return trial
        return self


class Shape:
    """The bound near a position, to second order, with each q following the parameters."""

    def __init__(self, at: Position, accuracy: float) -> None:
        self.problem, redundancy, n = (
            at.terrain.problem,
            at.terrain.redundancy,
            len(at.coefficients),
        )
        self.coefficients, self.posteriors = at.coefficients, at.posteriors
        self.tables, self.entries = table_positions(n, at.groups), redundancy.entries
        self.roots, size = redundancy.root_positions(n, at.groups), redundancy.size(n, at.groups)
        gradient, information, known = np.zeros(size), np.zeros((size, size)), np.empty(size)
        gradient[:n] = at.sums.gradient
        information[:n, :n], known[:n] = at.sums.information, np.diag(at.sums.information)
        parts, self.positions = list(map(louis.part, at.posteriors, self.entries)), []
        for part, root, table in zip(parts, self.roots, self.tables, strict=True):
            own = np.concatenate([np.arange(n), root, table.ravel()])
            gradient[own] += part.gradient
            information[np.ix_(own, own)] += part.information
            known[own[n:]] = part.known
            self.positions.append(np.append(own, size))
        self.movements = [part.movement for part in parts]
        if sum(own.root is not None for own in at.groups) > 1:
            accuracy = min(accuracy, _TRADE_ACCURACY)
        rows, weights = self.problem.rows, at.sums.weights
        self.coupling = Coupling(
            rows, weights, at.posteriors, self.movements, self.positions, accuracy
        )
        form = self.coupling.form
        gradient, information = gradient - form[:-1, -1], information + form[:-1, :-1]
        self.settling = abs(at.unsettled - form[-1, -1] / 2)
        if any(map(len, self.roots)):
            # Deviations absorb most of what the rows say of a covariate that is constant in levels.
            known[:n] = np.abs(np.diag(information)[:n])

        # Axes of the information, in units of what known memberships would give.
        free = redundancy.free(n, at.groups)
        scale = 1 / np.sqrt(np.abs(known[free]) + _LEAST_DAMPING)
        values, vectors = np.linalg.eigh(information[np.ix_(free, free)] * scale * scale[:, None])
        self.axes = np.zeros((size, len(free)))
        self.axes[free] = vectors * scale[:, None]
        self.curvatures, self.slopes = values, gradient @ self.axes

    def covariance(self) -> Array:
        return (self.axes / np.maximum(np.abs(self.curvatures), tuning.ROUNDING)) @ self.axes.T

    def step(self, damping: float) -> tuple[Array, float]:
        """A step, and about what it gains. Where the bound curves upward, it goes up as well."""
        stiffness = np.abs(self.curvatures)
        lengths = self.slopes / (stiffness + damping)
        gain = lengths @ (self.slopes - stiffness * lengths / 2)
        return self.axes @ lengths, float(gain) + self.settling

    def is_short(self, step: Array) -> bool:
        n = len(self.coefficients)
        if self.problem.family.is_location_scale:
            # A log variance and log odds are far from quadratic. The rest is in no such danger.
            pairs = zip(self.tables, self.posteriors, strict=True)
            moves = [step[at[:, own.groups.width :]] for at, own in pairs] + [step[None, n - 1 : n]]
        else:
            moves = [step[at] for at in self.tables] + [
                step[None, at] for at in (np.arange(n), *self.roots)
            ]
        longest = max(np.linalg.norm(move, axis=1).max() for move in moves)
        return longest <= _LONGEST_MIXTURE_STEP and self.problem.admits(
            self.coefficients + step[:n]
        )

    def level_slopes(self) -> list[Array]:
        """For each factor, (levels, width, parameters): the derivatives of its posterior means."""
        pushes = self.coupling.score_changes(np.eye(len(self.axes) + 1))
        slopes = [own.spread @ push for own, push in zip(self.posteriors, pushes, strict=True)]
        for own, movement, positions in zip(slopes, self.movements, self.positions, strict=True):
            own[:, :, positions] += movement
        return [own[:, :, :-1] for own in slopes]

    def after(self, step: Array, terrain: Terrain) -> Position:
        """Take a step, with the distributions q that it is expected to lead to."""
        change, groups, q = step[: len(self.coefficients)], [], []
        pushes = self.coupling.score_changes(np.append(step, 1.0)[:, None])
        for k, own in enumerate(self.posteriors):
            moved = replace(own.groups, table=own.groups.table + step[self.tables[k]])
            push = pushes[k][:, :, 0].T
            heights = own.raw.height + change @ own.raw.gradient
            heights += np.einsum("gal,al->gl", own.used_places, push)
            if moved.root is None:
                q.append(_expected_memberships(terrain, own, moved, change, heights, push))
            else:
                moved = replace(moved, root=moved.root.copy())
                moved.root[self.entries[k]] += step[self.roots[k]]  # type: ignore[index]
                q.append(_expected_deviations(own, moved, change, heights, push))
            groups.append(moved)
        return Position(terrain, self.coefficients + change, groups, q)


def _expected_memberships(
    terrain: Terrain, own: Posterior, moved: Groups, change: Array, heights: Array, push: Array
) -> Variational:
    """`heights` are those expected at the old points. The other factors add `push` to scores."""
    shifts, lost = moved.points - own.groups.points, change @ own.raw.cross
    score = own.raw.score - lost - np.einsum("gb,gabl->gal", shifts / 2, own.raw.curvature)
    heights = heights + np.einsum("ga,gal->gl", shifts, score + push)
    parabolas = own.parabolas._replace(score=own.parabolas.score + push - own.mean(lost))
    return Variational(terrain.masses(moved, parabolas, np.where(own.is_summed, heights, np.nan)))


def _expected_deviations(
    own: Posterior, moved: Groups, change: Array, heights: Array, push: Array
) -> Variational:
    """The same where levels vary within the groups."""
    score = own.raw.score - change @ own.raw.cross + times(transposed(own.place_slopes), push[None])
    curvature = own.raw.curvature
    if own.family.is_location_scale:
        curvature = curvature * np.exp(-change[-1])
    elif not own.family.is_concave and moved.root is not None:
        curvature = with_proper_posterior(moved.root, curvature)
    return updated(moved, *integrate(moved, own.around, heights, score, curvature))


@dataclass(frozen=True)
class Climb:
    end: Position
    history: list[float]
    converged: bool


def climb(terrain: Terrain, at: Position, rival: float = -math.inf) -> Climb:
    """Go up until little is left to gain, or little beside the distance to a `rival` bound."""
    history, damping, shape = [at.objective], _FIRST_DAMPING, None
    for _ in range(terrain.maxiter):
        behind = rival - at.bound
        tol = max(terrain.tol, rounding(at.bound), _LOSER_SHARE * behind)
        if shape is None or shape.posteriors is not at.posteriors:
            shape = Shape(at, 1.0 if behind > _FAR_BEHIND else _COUPLING_ACCURACY)
        left = shape.step(_LEAST_DAMPING)[1]
        approach(left, tol, f"fitting {' x '.join(str(len(g.table)) for g in at.groups)} groups")
        is_there = left < tol and at.terrain is terrain
        recent = history[-1 - _STALLED_ITERATIONS :]
        has_stalled = len(recent) > _STALLED_ITERATIONS and (
            recent[-1] - recent[0] < max(tol, _STALLED_GAIN)
        )
        if is_there or has_stalled:
            return Climb(at, history, True)
        step, promised = shape.step(damping)
        while not shape.is_short(step):
            damping *= 2
            step, promised = shape.step(damping)
        trial = shape.after(step, terrain)
        gain = trial.objective - at.objective
        if gain > _GOOD_STEP * promised:
            damping = max(damping / _DAMPING_CHANGE, _LEAST_DAMPING)
        elif not gain > 0:
            damping = max(damping * _DAMPING_CHANGE, _FIRST_DAMPING)
            trial = at.settled() if at.unsettled > _UNSETTLED_SHARE * promised else at
        at = trial
        history.append(at.objective)
    return Climb(at, history, False)
