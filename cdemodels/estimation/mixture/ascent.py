"""Maximise the mixture's variational bound by damped Newton steps, for given numbers of groups.

The damping is Levenberg and Marquardt's. q is the variational distribution of a factor's effects.
"""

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
from cdemodels.estimation.mixture.posterior import Posterior, Variational, best_variational
from cdemodels.estimation.mixture.redundancy import Redundancy, table_positions
from cdemodels.estimation.mixture.within import times, transposed, with_proper_posterior
from cdemodels.estimation.solve.newton import rounding
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Components, MixtureSums

# Points that the data cannot tell apart leave a flat valley. A search ends if this many iterations
# have gained less than this in all.
_STALLED_ITERATIONS, _STALLED_GAIN = 10, 1e-4
# The damping is added to each curvature, as a share of what known memberships would give. These are
# its first and least values, and the factor by which it rises after a failed step and falls after a
# good one.
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_CHANGE = 3e-3, 1e-7, 8.0
# A step is good if it gains this share of what was predicted. After a step fails, q alone is
# updated if that would gain this share.
_GOOD_STEP, _UNSETTLED_SHARE = 0.5, 0.03
# The most that one step moves a point, a coefficient, or a typical level's log odds.
_LONGEST_MIXTURE_STEP = 2.0
# The relative squared residual of the solve for the coupling between factors, during a search.
_COUPLING_ACCURACY = 0.1
# On many rows, a candidate is given up once what it may still gain is this share of its distance
# behind the best.
_HOPELESS_SHARE = 0.1
# From this far behind the best, its steps ignore the smaller factors' levels changing groups.
_FAR_BEHIND = 20.0

# A row takes so many Gauss-Hermite nodes, up to this posterior variance of its eta.
_NODES = {0.02: 2, 0.3: 3, 0.8: 5, 3.0: 9, math.inf: 15}
# The shares of an update of q that are tried in turn, where its gain is only approximate.
_UPDATE_SHARES = 0.5 ** np.arange(8)
# Two factors with variance within groups can exchange a common shift of their effects, which a
# rough solve would miss.
_SHIFT_ACCURACY = 1e-4


@dataclass(frozen=True)
class Context:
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
        centres, score, curvature = (own[None] for own in parabolas)
        return best_variational(groups, Components(np.ones(1), centres), 0.0, score, curvature)

    def masses(self, groups: Groups, parabolas: Parabolas, known: Array | None = None) -> Array:
        """The levels' probabilities of each group, with zeros where they are too small to matter.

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
        self, context: Context, coefficients: Array, groups: list[Groups], q: Sequence[Variational]
    ) -> None:
        self.context, self.coefficients, self.groups = context, coefficients, groups
        self.sums = context.sums(coefficients, list(map(Variational.components, q, groups)))
        self.posteriors = [
            Posterior(*given, context.problem.family)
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
            trial = Position(self.context, self.coefficients, self.groups, q)
            if best.has_exact_gain or trial.objective > self.objective:
                return trial
        return self


class QuadraticModel:
    """The bound near a position, to second order, with each q adjusting to the parameters."""

    def __init__(self, at: Position, accuracy: float) -> None:
        self.problem, redundancy = at.context.problem, at.context.redundancy
        n = len(at.coefficients)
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
            accuracy = min(accuracy, _SHIFT_ACCURACY)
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
        curvatures = np.abs(self.curvatures)
        lengths = self.slopes / (curvatures + damping)
        gain = lengths @ (self.slopes - curvatures * lengths / 2)
        return self.axes @ lengths, float(gain) + self.settling

    def is_short(self, step: Array) -> bool:
        n = len(self.coefficients)
        if self.problem.family.is_location_scale:
            # A log variance and log odds are far from quadratic. The rest is in no such danger.
            pairs = zip(self.tables, self.posteriors, strict=True)
            moves = [step[at[:, own.groups.width :]] for at, own in pairs] + [step[None, n - 1 : n]]
        else:
            moves = [step[at] for at in self.tables]
            moves += [step[None, at] for at in (np.arange(n), *self.roots)]
        is_near = max(np.linalg.norm(move, axis=1).max() for move in moves) <= _LONGEST_MIXTURE_STEP
        return is_near and self.problem.admits(self.coefficients + step[:n])

    def level_slopes(self) -> list[Array]:
        """For each factor, (levels, width, parameters): the derivatives of its posterior means."""
        couplings = self.coupling.score_changes(np.eye(len(self.axes) + 1))
        pairs = zip(self.posteriors, couplings, strict=True)
        slopes = [own.place_covariance @ coupling for own, coupling in pairs]
        for own, movement, positions in zip(slopes, self.movements, self.positions, strict=True):
            own[:, :, positions] += movement
        return [own[:, :, :-1] for own in slopes]

    def after(self, step: Array, context: Context) -> Position:
        """Take a step, with the distributions q that it is expected to lead to."""
        change, groups, q = step[: len(self.coefficients)], [], []
        couplings = self.coupling.score_changes(np.append(step, 1.0)[:, None])
        for k, own in enumerate(self.posteriors):
            moved = replace(own.groups, table=own.groups.table + step[self.tables[k]])
            coupling = couplings[k][:, :, 0].T
            heights = own.raw.height + change @ own.raw.gradient
            heights += np.einsum("gal,al->gl", own.used_places, coupling)
            if moved.root is None:
                q.append(_expected_memberships(context, own, moved, change, heights, coupling))
            else:
                moved = replace(moved, root=moved.root.copy())
                moved.root[self.entries[k]] += step[self.roots[k]]  # type: ignore[index]
                q.append(_expected_deviations(own, moved, change, heights, coupling))
            groups.append(moved)
        return Position(context, self.coefficients + change, groups, q)


def _expected_memberships(
    context: Context, own: Posterior, moved: Groups, change: Array, heights: Array, coupling: Array
) -> Variational:
    """The q expected after a step, for exact groups.

    `heights` are the levels' expected log-likelihoods at the old points. `coupling` is what the
    other factors add to their scores.
    """
    shifts, lost = moved.points - own.groups.points, change @ own.raw.cross
    score = own.raw.score - lost - np.einsum("gb,gabl->gal", shifts / 2, own.raw.curvature)
    heights = heights + np.einsum("ga,gal->gl", shifts, score + coupling)
    parabolas = own.parabolas._replace(score=own.parabolas.score + coupling - own.mean(lost))
    return Variational(context.masses(moved, parabolas, np.where(own.is_summed, heights, np.nan)))


def _expected_deviations(
    own: Posterior, moved: Groups, change: Array, heights: Array, coupling: Array
) -> Variational:
    """The same where levels vary within the groups."""
    from_others = times(transposed(own.place_slopes), coupling[None])
    score, curvature = own.raw.score - change @ own.raw.cross + from_others, own.raw.curvature
    if own.family.is_location_scale:
        curvature = curvature * np.exp(-change[-1])
    elif not own.family.is_concave and moved.root is not None:
        curvature = with_proper_posterior(moved.root, curvature)
    return best_variational(moved, own.around, heights, score, curvature)


@dataclass(frozen=True)
class Ascent:
    end: Position
    history: list[float]
    converged: bool


def maximise_bound(context: Context, at: Position, to_beat: float = -math.inf) -> Ascent:
    """Iterate until little is left to gain, or little beside the distance to a bound `to_beat`."""
    history, damping, model = [at.objective], _FIRST_DAMPING, None
    for _ in range(context.maxiter):
        behind = to_beat - at.bound
        tol = max(context.tol, rounding(at.bound), _HOPELESS_SHARE * behind)
        if model is None or model.posteriors is not at.posteriors:
            model = QuadraticModel(at, 1.0 if behind > _FAR_BEHIND else _COUPLING_ACCURACY)
        left = model.step(_LEAST_DAMPING)[1]
        approach(left, tol, f"fitting {' x '.join(str(len(g.table)) for g in at.groups)} groups")
        recent = history[-1 - _STALLED_ITERATIONS :]
        has_stalled = recent[-1] - recent[0] < max(tol, _STALLED_GAIN)
        is_there = left < tol and at.context is context
        if is_there or (has_stalled and len(recent) > _STALLED_ITERATIONS):
            return Ascent(at, history, True)
        step, predicted = model.step(damping)
        while not model.is_short(step):
            damping *= 2
            step, predicted = model.step(damping)
        trial = model.after(step, context)
        gain = trial.objective - at.objective
        if gain > _GOOD_STEP * predicted:
            damping = max(damping / _DAMPING_CHANGE, _LEAST_DAMPING)
        elif not gain > 0:
            damping = max(damping * _DAMPING_CHANGE, _FIRST_DAMPING)
            trial = at.settled() if at.unsettled > _UNSETTLED_SHARE * predicted else at
        at = trial
        history.append(at.objective)
    return Ascent(at, history, False)
