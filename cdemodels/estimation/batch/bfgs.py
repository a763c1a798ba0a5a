"""The BFGS method for a batch of likelihoods, from several starts for each."""

from typing import NamedTuple, Protocol

import numpy as np

from cdemodels._base.types import Array

# No step changes a parameter by more than this.
_LONGEST_STEP = 1.5
# A step that loses is cut to this share, and a search that has come down to the second has failed.
_CUT, _LEAST_LENGTH = 0.3, 1e-4
# Powell's damping: the curvature along a step falls to no less than this share in one update.
_LEAST_CURVATURE = 0.2
_MAX_ITERATIONS = 150
# A step may lose this many `tol`, which is within the error of the values.
_SLACK = 10


class Points(NamedTuple):
    """Likelihoods at these parameters. `effects` is the mode, which starts the next one."""

    parameters: Array
    value: Array
    gradient: Array
    effects: Array

    def at(self, index: Array | tuple[Array, ...]) -> "Points":
        return Points(*(field[index] for field in self))


class Searches(NamedTuple):
    """Where each search ended, and whether at a peak, as (responses, starts).

    `history` has each response's best value after every step.
    """

    ends: Points
    is_peak: Array
    history: list[Array]


class Likelihoods(Protocol):
    """A search that aims within the squared distance `same_peak` of the best one is given up."""

    same_peak: float

    def __call__(self, which: Array, parameters: Array, effects: Array) -> Points:
        """Those of the responses numbered `which`. A value that cannot be computed is NaN."""

    def position(self, parameters: Array) -> Array:
        """Coordinates in which to compare searches, in units of about a standard error."""


def maximise(
    likelihoods: Likelihoods,
    which: Array,
    starts: Array,
    inverses: Array,
    effects: Array,
    tol: float,
) -> Searches:
    """Search from `starts`, which are (responses, starts, parameters).

    `inverses` and `effects` have each start's rough inverse Hessian and mode.
    """
    count, n_starts = starts.shape[:2]
    owners = np.repeat(np.arange(count), n_starts)
    starts, inverses, effects = (
        own.reshape(len(owners), *own.shape[2:]) for own in (starts, inverses, effects)
    )
    now = likelihoods(which[owners], starts, effects)
    now.value[np.isnan(now.value + now.gradient.sum(axis=1))] = -np.inf
    lengths, values, history = np.ones(len(owners)), now.value.reshape(count, n_starts), []
    is_peak, active = np.zeros(len(owners), bool), np.flatnonzero(now.value > -np.inf)
    for _ in range(_MAX_ITERATIONS):
        history.append(values.max(axis=1))
        gradient = now.gradient[active]
        steps = np.einsum("nab,nb->na", inverses[active], gradient)
        is_peak[active] = np.einsum("na,na->n", steps, gradient) < tol
        goes_on = ~is_peak[active] & (lengths[active] > _LEAST_LENGTH)
        if n_starts > 1:
            best = (n_starts * np.arange(count) + values.argmax(axis=1))[owners[active]]
            aims = now.parameters[active] + steps, now.parameters[best]
            own, other = likelihoods.position(np.array(aims))
            goes_on &= (best == active) | (
                np.square(own - other).sum(axis=1) > likelihoods.same_peak
            )
        active, steps, gradient = active[goes_on], steps[goes_on], gradient[goes_on]
        if not len(active):
            break
        scales = lengths[active] / np.maximum(np.abs(steps).max(axis=1) / _LONGEST_STEP, 1.0)
        steps *= scales[:, None]
        trial = likelihoods(
            which[owners[active]], now.parameters[active] + steps, now.effects[active]
        )
        falls, believed = gradient - trial.gradient, gradient * scales[:, None]
        is_finite = np.isfinite(trial.value + falls.sum(axis=1))
        gains = is_finite & (trial.value > now.value[active] - _SLACK * tol)
        falls = np.where(is_finite[:, None], falls, believed)
        inverses[active] = _updated(inverses[active], steps, falls, believed)
        lengths[active] = np.where(gains, 1.0, _CUT * lengths[active] ** 0.5 * scales**0.5)
        for kept, found in zip(now, trial, strict=True):
            kept[active[gains]] = found[gains]
    ends = Points(*(field.reshape(count, n_starts, *field.shape[1:]) for field in now))
    return Searches(ends, is_peak.reshape(count, n_starts), history)


def _updated(inverses: Array, steps: Array, falls: Array, believed: Array) -> Array:
    """The BFGS update, from how far the gradient fell on a step, and how far it was expected to."""
    seen, expected = (np.einsum("na,na->n", steps, own) for own in (falls, believed))
    least = _LEAST_CURVATURE * expected
    share = np.where(seen < least, (expected - least) / (expected - seen), 1.0)[:, None]
    falls = share * falls + (1 - share) * believed
    scaled = steps / np.maximum(seen, least)[:, None]
    projection = np.eye(steps.shape[1]) - scaled[:, :, None] * falls[:, None]
    return projection @ inverses @ projection.swapaxes(1, 2) + scaled[:, :, None] * steps[:, None]
