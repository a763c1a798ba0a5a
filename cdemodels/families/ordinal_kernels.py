"""Row terms of cumulative-link models.

A row's probability is P = F(upper) - F(lower), where upper and lower are its two thresholds less
eta. A kernel fills these rows of `out`:

0-3  M, the score, the curvature and its slope
4-5  dM/dupper and -dM/dlower
6-7  -d2M/(deta dthreshold), upper and lower
8-9  the curvature's derivative by each threshold
"""

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import inlined, kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI, exp, log, mills_ratio

N_OUTPUTS = 10
# Stands in for an infinite threshold: its density is exactly zero, and its square is finite.
FAR = 1e100

_Pair = tuple[float, float]  # for the upper threshold and the lower


@kernel
def bounds(y: Array, eta: Array, cuts: Array, out: Array) -> None:
    """Write upper and lower into rows 4 and 5. A lookup would stop a link's vectorisation."""
    for row in range(len(y)):
        category = int(y[row])
        out[4, row] = cuts[category + 1] - eta[row]
        out[5, row] = cuts[category] - eta[row]


@kernel
def probit(out: Array) -> None:
    for row in range(out.shape[1]):
        upper, lower = out[4, row], out[5, row]
        # Mirror the interval into the lower tail, where `near` is the end with more density.
        mirrored = upper + lower > 0.0
        near = -lower if mirrored else upper
        far = upper if mirrored else -lower
        log_density = -0.5 * near * near - LOG_ROOT_TWO_PI
        density, fall = exp(log_density), exp(0.5 * (near - far) * (near + far))
        near_tail, far_tail = mills_ratio(abs(near)), fall * mills_ratio(far)
        straddles = near > 0.0
        mass = 1.0 - density * (near_tail + far_tail) if straddles else near_tail - far_tail
        near_rate = (density if straddles else 1.0) / mass
        a = near_rate * fall if mirrored else near_rate
        b = near_rate if mirrored else near_rate * fall
        score, tilt = b - a, b * lower - a * upper
        upper_cross, lower_cross = a * (score - upper), b * (lower - score)
        upper_slope = a * (tilt - upper * upper + 1.0) - 2.0 * score * upper_cross
        lower_slope = b * (lower * lower - 1.0 - tilt) - 2.0 * score * lower_cross
        out[0, row] = log(mass) + (0.0 if straddles else log_density)
        _write(out, row, (a, b), (upper_cross, lower_cross), (upper_slope, lower_slope))


@inlined
def _logistic(x: float) -> tuple[float, float, float]:
    """F(x), 1 - F(x) and the larger of the two."""
    odds = exp(-abs(x))
    larger = 1.0 / (1.0 + odds)
    smaller = odds * larger
    return (larger if x > 0.0 else smaller), (smaller if x > 0.0 else larger), larger


@kernel
def logit(out: Array) -> None:
    # P = F(upper) (1 - F(lower)) (1 - exp(lower - upper)), so M is a sum of three simple terms.
    for row in range(out.shape[1]):
        upper, lower = out[4, row], out[5, row]
        below_upper, above_upper, upper_larger = _logistic(upper)
        below_lower, above_lower, lower_larger = _logistic(lower)
        overlap = exp(lower - upper)
        correction = overlap / (1.0 - overlap)
        upper_density, lower_density = below_upper * above_upper, below_lower * above_lower
        upper_slope = upper_density * (above_upper - below_upper)
        lower_slope = lower_density * (above_lower - below_lower)
        linear = (upper if upper < 0.0 else 0.0) - (lower if lower > 0.0 else 0.0)
        out[0, row] = log(upper_larger * lower_larger * (1.0 - overlap)) + linear
        a, b = above_upper + correction, below_lower + correction
        _write(out, row, (a, b), (-upper_density, -lower_density), (upper_slope, lower_slope))


@inlined
def _write(out: Array, row: int, rates: _Pair, crosses: _Pair, slopes: _Pair) -> None:
    out[1, row] = rates[1] - rates[0]
    out[2, row] = -crosses[0] - crosses[1]
    out[3, row] = -slopes[0] - slopes[1]
    out[4, row], out[5, row] = rates
    out[6, row], out[7, row] = crosses
    out[8, row], out[9, row] = slopes


@kernel
def threshold_sums(y: Array, weights: Array, rows: Array, sums: Array, cross: Array) -> None:
    """Per cut: the score, the information, its entry with the cut below, the curvature's slope.

    `cross`, unless it is empty, gets each row's two entries.
    """
    for row in range(len(y)):
        lower = int(y[row])
        weight, a, b = weights[row], rows[4, row], rows[5, row]
        sums[lower + 1, 0] += weight * a
        sums[lower + 1, 1] += weight * (a * b - rows[6, row])
        sums[lower + 1, 2] -= weight * a * b
        sums[lower + 1, 3] += weight * rows[8, row]
        sums[lower, 0] -= weight * b
        sums[lower, 1] += weight * (a * b - rows[7, row])
        sums[lower, 3] += weight * rows[9, row]
        if lower < cross.shape[1]:
            cross[row, lower] = rows[6, row]
        if 0 < lower <= cross.shape[1]:
            cross[row, lower - 1] = rows[7, row]


@kernel
def threshold_scores(y: Array, rows: Array, scores: Array) -> None:
    """Each row's dM/dthreshold, which is zero but for the two around its category."""
    for row in range(len(y)):
        lower = int(y[row])
        if lower < scores.shape[1]:
            scores[row, lower] = rows[4, row]
        if 0 < lower <= scores.shape[1]:
            scores[row, lower - 1] = -rows[5, row]
