"""The loops over rows that form the Schur complement S, and that read entries of its inverse.

Eliminating a level of the lead factor links all the other effects that its rows have. So both
loops visit each pair of those effects. `kernels` describes a `Structure`, and `protocol.Pattern`
the order of the entries.

`root` whitens a row's multipliers for the rest. `Scratch` serves one level at a time. It holds the
last level in which each effect was seen, this level's list of effects, and Z_rest'W Z_lead, which
is zero between levels.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import inlined, kernel
from cdemodels._runtime.panels import add_at, at, keep_loops, on_stack
from cdemodels.rows.kernels import Shape, Structure, multiplier, position

Scratch = tuple[Array, Array, Array]


@kernel
def list_effects(
    starts: Array, index: Array, last_seen: Array, ends: Array, effects: Array
) -> None:
    """List the distinct effects of each level in `starts`, in compressed sparse row form."""
    count = 0
    for level in range(len(starts) - 1):
        begin = at(starts, level)
        for row in range(begin, at(starts, level + 1)):
            for j in range(len(index)):
                effect = position(index, j, row)
                effects[count] = effect
                count += at(last_seen, effect) != begin
                last_seen[effect] = begin
        ends[level + 1] = count


@inlined
def find(values: Array, low: int, high: int, wanted: int) -> int:
    """Binary search, for the last position from `low` and before `high` with no greater value."""
    length = high - low
    while length > 1:
        half = length >> 1
        # Arithmetic avoids a branch that the processor cannot predict.
        low += half * (at(values, low + half) <= wanted)
        length -= half
    return low


@inlined
def _entry(size: int, starts: Array, columns: Array, i: int, j: int) -> int:
    """An entry's position. Those that the pattern leaves out share one, after all the others."""
    if len(starts) == 0:
        return i * size + j
    if i == j:
        return at(starts, i)
    row, column = (i, j) if i < j else (j, i)
    entry = find(columns, at(starts, row), at(starts, row + 1), column)
    return entry if at(columns, entry) == column else len(columns)


@inlined
def _whiten(
    n_lead: int, rest_shape: Shape, multipliers: Array | None, root: Array, row: int, out: Array
) -> None:
    for j in range(len(rest_shape)):
        value = 0.0
        for k in range(len(rest_shape)):
            value += multiplier(multipliers, n_lead + k, row) * at(root, k * len(rest_shape) + j)
        out[j] = value


@inlined
def _list_and_couple(
    structure: Structure, weights: Array, level: int, row: int, z: Array, scratch: Scratch, n: int
) -> int:
    """Add a row to `scratch`, whose list has n effects so far. Returns the list's new length."""
    lead_shape, rest_shape, _, index, multipliers, _, _ = structure
    last_seen, effects, couplings = scratch
    for j in range(len(rest_shape)):
        effect = effects[np.uintp(n)] = position(index, j, row)
        n += at(last_seen, effect) != level
        last_seen[np.uintp(effect)] = level
        for a in range(len(lead_shape)):
            product = at(weights, row) * multiplier(multipliers, a, row) * at(z, j)
            add_at(couplings, effect * len(lead_shape) + a, product)
    return n


@inlined
def _take(n_lead: int, count: int, scratch: Scratch, out: Array) -> None:
    """Move the listed effects' couplings to `out`, in the order of the list."""
    _, effects, couplings = scratch
    for p in range(count):
        for a in range(n_lead):
            place = np.uintp(at(effects, p) * n_lead + a)
            out[np.uintp(p * n_lead + a)], couplings[place] = couplings[place], 0.0


@kernel
def schur_complement(
    structure: Structure,
    weights: Array,
    covariances: Array,
    pattern: tuple[int, Array, Array],
    root: Array,
    scratch: Scratch,
    couplings: Array,
    out: Array,
) -> None:
    """Add the whitened Z_rest'W Z_rest, less what the lead explains. Each pair is added once."""
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    (size, row_starts, columns), (_, effects, _) = pattern, scratch
    n_lead, n_rest = len(lead_shape), len(rest_shape)
    z, solved = on_stack(n_rest), on_stack(n_lead)
    for level in range(first, last):
        count = 0
        for row in range(at(starts, level), at(starts, level + 1)):
            _whiten(n_lead, rest_shape, multipliers, root, row, z)
            count = _list_and_couple(structure, weights, level, row, z, scratch, count)
            for j in range(n_rest):
                for k in range(j, n_rest):
                    one, other = position(index, j, row), position(index, k, row)
                    entry = _entry(size, row_starts, columns, one, other)
                    add_at(out, entry, at(weights, row) * at(z, j) * at(z, k))
        _take(n_lead, count, scratch, couplings)
        for p in range(count):
            for a in range(n_lead):
                value = 0.0
                for b in range(n_lead):
                    covariance = at(covariances, (level * n_lead + a) * n_lead + b)
                    value += covariance * at(couplings, p * n_lead + b)
                solved[a] = value
            effect = at(effects, p)
            for q in range(p, count):
                value = -0.0
                for a in range(n_lead):
                    value += at(solved, a) * at(couplings, q * n_lead + a)
                add_at(out, _entry(size, row_starts, columns, effect, at(effects, q)), -value)


@kernel
def leverages(
    structure: Structure,
    weights: Array,
    covariances: Array,
    pattern: tuple[int, Array, Array],
    root: Array,
    scratch: Scratch,
    couplings: Array,
    inverse: Array,
    products: Array,
    coupling_covariances: Array,
    chunk_variance: Array,
    with_lead: bool,
) -> None:
    """As `kernels.leverages`, from the entries of S^-1. `products` is room for S^-1 couplings."""
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    (size, row_starts, columns), (_, effects, _) = pattern, scratch
    n_lead, n_rest, origin = len(lead_shape), len(rest_shape), at(starts, first)
    z, solved = on_stack(n_rest), on_stack(n_lead)
    for level in range(first, last):
        count, block = 0, level * n_lead * n_lead
        for row in range(at(starts, level), at(starts, level + 1)):
            _whiten(n_lead, rest_shape, multipliers, root, row, z)
            count = _list_and_couple(structure, weights, level, row, z, scratch, count)
        _take(n_lead, count, scratch, couplings)
        for p in range(count):
            effect = at(effects, p)
            for a in range(n_lead):
                value = 0.0
                for q in range(count):
                    entry = _entry(size, row_starts, columns, effect, at(effects, q))
                    value += at(inverse, entry) * at(couplings, q * n_lead + a)
                products[np.uintp(effect * n_lead + a)] = value
                for b in range(n_lead):
                    product = value * at(couplings, p * n_lead + b)
                    add_at(coupling_covariances, block + a * n_lead + b, product)
        if len(chunk_variance) == 0:
            continue
        for row in range(at(starts, level), at(starts, level + 1)):
            _whiten(n_lead, rest_shape, multipliers, root, row, z)
            for a in range(n_lead):
                value = 0.0
                for b in range(n_lead):
                    covariance = at(covariances, block + a * n_lead + b)
                    value += covariance * multiplier(multipliers, b, row)
                solved[a] = value
            variance = 0.0
            for a in range(n_lead):
                value = multiplier(multipliers, a, row) if with_lead else 0.0
                for b in range(n_lead):
                    value += at(coupling_covariances, block + a * n_lead + b) * at(solved, b)
                variance += value * at(solved, a)
            for j in range(n_rest):
                effect, value = position(index, j, row), 0.0
                for k in range(n_rest):
                    entry = _entry(size, row_starts, columns, effect, position(index, k, row))
                    value += at(inverse, entry) * at(z, k)
                for a in range(n_lead):
                    value -= 2 * at(products, effect * n_lead + a) * at(solved, a)
                variance += value * at(z, j)
            add_at(chunk_variance, row - origin, variance)
