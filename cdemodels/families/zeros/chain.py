"""The chain rule for F(a), where a is a count family's M.

Truncation takes F(a) = -log(1 - exp(a)) and inflation F(a) = log(exp(a) + constant). For both,
F' = r, F'' = r g and F''' = r g t, for some *factors* r, g and t of each row. These can be huge
where a's own derivatives are tiny, so each is multiplied by one of those first.
"""

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import inlined
from cdemodels.families.varying.by_row import ValueRows

# A composed family's rows of `out`: M, s, w and its slope; the factors; then the inner family's.
FACTORS, N_OWN = slice(4, 7), 7


@inlined
def write_by_eta(out: Array, row: int, r: float, g: float, t: float, inner: Array) -> None:
    """Write F(a)'s score, curvature and curvature's slope, and the factors."""
    s, w = inner[1, row], inner[2, row]
    score = r * s
    out[1, row] = score
    out[2, row] = r * w - score * (g * s)
    out[3, row] = r * inner[3, row] + 3.0 * score * (g * w) - score * (g * s) * (t * s)
    out[4, row], out[5, row], out[6, row] = r, g, t


def by_value(factors: Array, inner: Array, terms: ValueRows) -> tuple[Array, Array, Array]:
    """F(a)'s score, information and cross term for the inner family's one value."""
    (r, g, _), ((first,), ((second,),), (cross,)) = factors, terms
    score = r * first
    return score, r * second - score * (g * first), r * cross - score * (g * inner[1])


def curvature_by_value(factors: Array, inner: Array, terms: ValueRows, slope: Array) -> Array:
    """The derivative of F(a)'s curvature by that value, given the `slope` of a's own."""
    (r, g, t), s, w = factors, inner[1], inner[2]
    score = r * terms.score[0]
    return r * slope + score * (g * w - (g * s) * (t * s)) + 2 * (r * s) * (g * terms.cross[0])
