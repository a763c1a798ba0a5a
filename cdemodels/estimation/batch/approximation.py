"""A batch's fits outside the gaussian family: by Laplace's approximation, where that will do."""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels.estimation import tuning
from cdemodels.estimation.batch.batch_laplace import LaplaceLikelihoods, Mode
from cdemodels.estimation.batch.batch_quadrature import QuadratureLikelihoods
from cdemodels.estimation.batch.bfgs import Points, maximise
from cdemodels.estimation.batch.densities import densities
from cdemodels.estimation.batch.peaks import (
    DECREMENT,
    LEAST_INFORMATION,
    BatchFits,
    differences,
    highest,
    inverse_roots,
    probes,
    squared_length,
)

# Laplace's approximation surely stands if its first neglected term moves the estimates by less than
# this many standard errors.
_HARMLESS_ERROR = 0.08
# It is abandoned if quadrature moves them by this many. The docs promise 0.2.
_MATERIAL_ERROR = 0.15
_QUADRATURE_TOL = 1e-6
# Beyond this posterior variance of the rows there may be peaks that the starts do not lead to.
_WIDEST = tuning.MULTIMODAL_VARIANCE / 2


class _Peaks(NamedTuple):
    """`root` is that of the parameters' covariance. A peak `is_sound` if it is a proper maximum."""

    parameters: Array
    value: Array
    root: Array
    is_sound: Array
    is_separated: Array


def _examined(laplace: LaplaceLikelihoods, best: Points, probed: Points) -> _Peaks:
    """From the likelihoods at the `probes`."""
    gradient, slopes = differences(probed.gradient, len(best.value))
    information, last = -slopes, laplace.n_coefficients - 1
    if laplace.family.has_vanishing_spread:
        # Such a parameter is held once it has run off to its limit.
        is_held = information[:, last, last] < tuning.VANISHED_DISPERSION
        information[is_held, last] = information[is_held, :, last] = 0.0
        information[is_held, last, last] = 1.0
    root, least = inverse_roots(information, tuning.ROUNDING)
    is_sound = (least > LEAST_INFORMATION) & (squared_length(gradient, root) < DECREMENT)
    n = laplace.n_locations
    is_separated = inverse_roots(information[:, :n, :n], 1.0)[1] < 1 / tuning.SEPARATED
    return _Peaks(best.parameters, best.value, root, is_sound, is_separated)


def integrated_fits(laplace: LaplaceLikelihoods, approximation: str) -> BatchFits:
    every, (best, is_done) = np.arange(len(laplace.y)), highest(laplace.search())
    owners, points = probes(best)
    probed = laplace.mode(owners, points, best.effects[owners])
    peaks = _examined(laplace, best, laplace.at_mode(owners, points, probed))
    mode = laplace.mode(every, best.parameters, best.effects)
    squares = (mode.curvature * mode.equations.row_variances() ** 2).sum(axis=1)
    is_done &= squares < _WIDEST**2 * mode.curvature.sum(axis=1)
    is_done &= peaks.is_sound | peaks.is_separated
    is_integrated = np.zeros(len(every), bool)
    if approximation == "laplace":
        is_done &= ~_may_have_spurious_peak(laplace, best)
    else:
        k = _non_gaussianity(laplace, best.parameters, mode)[owners]
        neglected = (k * probed.curvature * probed.equations.row_variances() ** 2).sum(axis=1) / 8
        shift = squared_length(differences(neglected, len(every))[1], peaks.root)
        in_doubt = np.flatnonzero(is_done & ~peaks.is_separated & ~(shift < _HARMLESS_ERROR**2))
        is_done[in_doubt] = False
        if len(in_doubt) and laplace.design.layout.size == laplace.design.n_levels:
            finer, errors = _integrated(laplace, in_doubt, best.at(in_doubt), peaks)
            is_integrated[in_doubt] = is_off = errors > _MATERIAL_ERROR
            is_done[in_doubt] = np.isfinite(errors)
            for kept, found in zip(peaks, finer, strict=True):
                kept[in_doubt[is_off]] = found[is_off]
    coefficients, others = np.hsplit(peaks.parameters, [laplace.n_coefficients])
    estimates = coefficients, laplace.roots.covariances(every, others), peaks.value
    root, errors = peaks.root[:, : laplace.n_locations], np.empty((len(every), 0))
    return BatchFits(is_done, peaks.is_separated, is_integrated, *estimates, root, errors)


def _integrated(
    laplace: LaplaceLikelihoods, which: Array, start: Points, peaks: _Peaks
) -> tuple[_Peaks, Array]:
    """These responses' peaks under quadrature, and how many standard errors off Laplace's are."""
    likelihoods, root = QuadratureLikelihoods(laplace), peaks.root[which]
    inverses, starts = root @ root.swapaxes(1, 2), start.parameters[:, None].copy()
    given = starts, inverses[:, None], start.effects[:, None]
    best, is_peak = highest(maximise(likelihoods, which, *given, _QUADRATURE_TOL))
    owners, points = probes(best)
    probed = likelihoods(which[owners], points, best.effects[owners])
    finer, n = _examined(laplace, best, probed), laplace.n_locations
    gaps, covariance = best.parameters - start.parameters, finer.root @ finer.root.swapaxes(1, 2)
    # The last gap is taken on the scale of the variance.
    before, after = start.parameters[:, -1], best.parameters[:, -1]
    gaps[:, -1] = (np.sinh(after) ** 2 - np.sinh(before) ** 2) / (np.sinh(2 * after) + TINY)
    squares = (gaps**2 / np.einsum("naa->na", covariance))[:, n:].max(axis=1)
    of_locations = squared_length(gaps[:, :n], inverse_roots(covariance[:, :n, :n], TINY)[0])
    errors = np.sqrt(np.maximum(squares, of_locations))
    return finer, np.where(is_peak & finer.is_sound, errors, np.nan)


def _non_gaussianity(likelihoods: LaplaceLikelihoods, parameters: Array, peak: Mode) -> Array:
    """Each row's k: the larger of w''/w and the square of w'/w."""
    values, step = parameters[:, likelihoods.n_columns : likelihoods.n_coefficients], 0.5
    low, high = (
        densities(likelihoods.family, likelihoods.y, peak.eta + by, values).curvature
        for by in (-step, step)
    )
    w = peak.rows.curvature
    k = np.maximum(np.abs(low - 2 * w + high), (high - low) ** 2 / (low + 2 * w + high))
    return np.nan_to_num(k / w / step**2, posinf=0.0)


def _may_have_spurious_peak(likelihoods: LaplaceLikelihoods, best: Points) -> Array:
    """Laplace's approximation can have one at a huge variance, which a single fit looks for."""
    design, family, y = likelihoods.design, likelihoods.family, likelihoods.y
    own = best.parameters[:, likelihoods.n_coefficients :]
    total = np.square(likelihoods.roots.at(np.arange(len(own)), own)).sum(axis=(1, 2))
    found = (total > tuning.LARGE_VARIANCE) & (family.kind == "binary")
    escapes = family.escape(y.ravel())
    if escapes is not None:
        is_used = (likelihoods.weights > 0).astype(float)
        one_sided = design.level_sums(escapes.reshape(y.shape) * is_used)
        for sums, counts in zip(one_sided, design.level_sums(is_used), strict=True):
            found |= (np.abs(sums) == counts).mean(axis=1) > tuning.EXTREME_SHARE
    return found
