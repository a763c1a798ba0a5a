"""Damped Newton steps up the mixture's bound, for supports of given sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cdemodels._runtime.progress import approach
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture import louis
from cdemodels.estimation.mixture.averaging import averaged_sums
from cdemodels.estimation.mixture.coupling import Coupling
from cdemodels.estimation.mixture.groups import Groups, Parabolas, Posterior, normalised
from cdemodels.estimation.mixture.redundancy import Redundancy, table_positions
from cdemodels.estimation.solve.newton import rounding
from cdemodels.rows.problem import Problem


@dataclass(frozen=True)
class Terrain:
    """What all the searches of one model share."""

    problem: Problem
    redundancy: Redundancy
    tol: float
    maxiter: int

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
    """The parameters, and one pass with some probabilities for the memberships.

    Attributes
    ----------
    bound
        The bound, once the one factor that gains most has taken its best probabilities.
    unsettled
        About what the other factors would add by taking theirs.
    """

    def __init__(
        self, terrain: Terrain, coefficients: Array, groups: list[Groups], masses: Sequence[Array]
    ) -> None:
        self.terrain, self.coefficients, self.groups = terrain, coefficients, groups
        self.sums = averaged_sums(
            terrain.problem, coefficients, [own.points for own in groups], masses
        )
        posterior = partial(Posterior, is_concave=terrain.problem.family.is_concave)
        self.posteriors = list(map(posterior, groups, self.sums.by_factor, masses))
        gains = [own.gain for own in self.posteriors]
        self.bound = self.sums.objective - sum(own.divergence for own in self.posteriors)
        self.bound += max(gains)
        self.objective = self.bound - sum(own.penalty for own in groups)
        self.unsettled = sum(gains) - max(gains)

    def settled(self) -> Position:
        """Update that one factor's memberships, which cannot lower the bound."""
        best = max(self.posteriors, key=lambda own: own.gain)
        masses = [own.used for own in self.posteriors]
        masses[self.posteriors.index(best)] = best.is_summed * np.maximum(
            best.probabilities, tuning.LEAST_MASS
        )
        return Position(self.terrain, self.coefficients, self.groups, masses)


class Shape:
    """The bound near a position, to second order, with the memberships following the parameters."""

    def __init__(self, at: Position, accuracy: float) -> None:
        self.problem, n = at.terrain.problem, len(at.coefficients)
        self.coefficients, self.posteriors = at.coefficients, at.posteriors
        self.tables = table_positions(n, at.groups)
        size = self.tables[-1].max() + 1
        gradient, information, known = np.zeros(size), np.zeros((size, size)), np.empty(size)
        gradient[:n] = at.sums.gradient
        information[:n, :n], known[:n] = at.sums.information, np.diag(at.sums.information)
        parts, positions = list(map(louis.part, at.posteriors)), []
        for part, table in zip(parts, self.tables, strict=True):
            own = np.append(np.arange(n), table)
            gradient[own] += part.gradient
            information[np.ix_(own, own)] += part.information
            known[own[n:]] = part.known
            positions.append(np.append(own, size))
        movements = [part.movement for part in parts]
        self.coupling = Coupling(
            self.problem.rows, at.sums.weights, at.posteriors, movements, positions, accuracy
        )
        form = self.coupling.form
        gradient, information = gradient - form[:-1, -1], information + form[:-1, :-1]
        self.settling = abs(at.unsettled - form[-1, -1] / 2)

        # Axes of the information, in units of what known memberships would give.
        free = at.terrain.redundancy.free(n, at.groups)
        scale = 1 / np.sqrt(np.abs(known[free]) + tuning.LEAST_DAMPING)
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
            moves = [step[at] for at in self.tables] + [step[None, :n]]
        longest = max(np.linalg.norm(move, axis=1).max() for move in moves)
        return longest <= tuning.LONGEST_MIXTURE_STEP and self.problem.admits(
            self.coefficients + step[:n]
        )

    def after(self, step: Array, terrain: Terrain) -> Position:
        """Take a step, with the probabilities that it is expected to lead to."""
        change, groups, masses = step[: len(self.coefficients)], [], []
        pushes = self.coupling.score_changes(np.append(step, 1.0))
        for own, table, push in zip(self.posteriors, self.tables, pushes, strict=True):
            sums, shifts = own.sums, step[table[:, : own.groups.width]]
            lost = change @ sums.cross
            score = sums.score - lost - np.einsum("gb,gabl->gal", shifts / 2, sums.curvature)
            heights = sums.height + change @ sums.gradient
            heights += np.einsum("ga,gal->gl", shifts, score + push)
            heights += np.einsum("gal,al->gl", own.places, push)
            parabolas = own.parabolas._replace(score=own.parabolas.score + push - own.mean(lost))
            groups.append(own.groups.moved(step[table]))
            known = np.where(own.is_summed, heights, np.nan)
            masses.append(terrain.masses(groups[-1], parabolas, known))
        return Position(terrain, self.coefficients + change, groups, masses)


@dataclass(frozen=True)
class Climb:
    end: Position
    history: list[float]
    converged: bool


def climb(terrain: Terrain, at: Position, rival: float = -math.inf) -> Climb:
    """Go up until little is left to gain, or little beside the distance to a `rival` bound."""
    history, damping, shape = [at.objective], tuning.FIRST_DAMPING, None
    for _ in range(terrain.maxiter):
        behind = rival - at.bound
        tol = max(terrain.tol, rounding(at.bound), tuning.LOSER_SHARE * behind)
        if shape is None or shape.posteriors is not at.posteriors:
            shape = Shape(at, 1.0 if behind > tuning.FAR_BEHIND else tuning.COUPLING_ACCURACY)
        left = shape.step(tuning.LEAST_DAMPING)[1]
        approach(left, tol, f"fitting {' x '.join(str(len(g.table)) for g in at.groups)} groups")
        is_there = left < tol and at.terrain is terrain
        recent = history[-1 - tuning.STALLED_ITERATIONS :]
        has_stalled = len(recent) > tuning.STALLED_ITERATIONS and (
            recent[-1] - recent[0] < max(tol, tuning.STALLED_GAIN)
        )
        if is_there or has_stalled:
            return Climb(at, history, True)
        step, promised = shape.step(damping)
        while not shape.is_short(step):
            damping *= 2
            step, promised = shape.step(damping)
        trial = shape.after(step, terrain)
        gain = trial.objective - at.objective
        if gain > tuning.GOOD_STEP * promised:
            damping = max(damping / tuning.DAMPING_CHANGE, tuning.LEAST_DAMPING)
        elif not gain > 0:
            damping = max(damping * tuning.DAMPING_CHANGE, tuning.FIRST_DAMPING)
            trial = at.settled() if at.unsettled > tuning.UNSETTLED_SHARE * promised else at
        at = trial
        history.append(at.objective)
    return Climb(at, history, False)
