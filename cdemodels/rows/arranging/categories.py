"""Orthonormal coordinates for a design in which many columns code a few categorical terms."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.threads import map_threads, spans
from cdemodels.formula import CodedColumns
from cdemodels.rows.arranging.conditioning import (
    Conditioning,
    centred,
    chunk_rows,
    condition,
    from_root,
)

# For a term with fewer columns or entries than these, dense columns are as quick as codes.
_LEAST_COLUMNS, _LEAST_ENTRIES = 24, 500_000
# A smaller eigenvalue of the raw columns' correlations is rounding error.
_NO_VARIANCE = 1e-12


class Split(NamedTuple):
    """See `rows.coded_terms`. `dense` conditions the `columns` that are not coded.

    Each of `hot` has a term's codes, and the raw column of each code.
    """

    columns: list[Array]
    dense: Conditioning
    hot: list[tuple[Array, Array]]
    mixing: Array


def worth_coding(coded: Sequence[CodedColumns]) -> list[CodedColumns]:
    n_rows = workers.total("number of coded rows", len(coded[0].codes)) if coded else 0
    widths = [(term, term.span.stop - term.span.start) for term in coded]
    return [t for t, n in widths if n >= _LEAST_COLUMNS and n * n_rows >= _LEAST_ENTRIES]


def condition_with_codes(
    columns: Sequence[Array],
    coded: Sequence[CodedColumns],
    weights: Array | None,
    has_intercept: bool,
) -> tuple[Conditioning, Split]:
    """As `condition`, without a product of any two coded columns."""
    n_rows, places = len(coded[0].codes), np.arange(len(columns))
    positions = np.setdiff1d(places, np.concatenate([places[term.span] for term in coded]))
    others = [columns[j] for j in positions]
    dense = condition(others, n_rows, weights, has_intercept)
    n_dense = len(dense.kept)

    # Each column, centred, as a combination of the raw ones.
    tables, hot, size = [], [], n_dense
    for term in coded:
        occurs, values = _by_code(term, columns[term.span])
        hot.append((term.codes, (size + np.cumsum(occurs) - 1).astype(np.int32)))
        tables.append(np.zeros((len(values), len(columns))))
        tables[-1][:, term.span] = values
        size += len(values)

    def products(rows: slice) -> Array:
        """The dense raw columns times the raw ones, and then times the `others`."""
        block = centred(others, dense.centres, rows)
        weighted = np.dot(dense.rotation.T, block) * (1.0 if weights is None else weights[rows])
        out = np.hstack([np.zeros((n_dense, size)), np.dot(weighted, block.T)])
        for codes, raw in hot:
            for own, target in zip(weighted, out, strict=True):
                target[:size] += np.bincount(raw[codes[rows]], own, size)
        return out

    def together(rows: slice) -> Array:
        """How often each pair of indicators is one in the same row."""
        out, own = np.zeros(size**2), None if weights is None else weights[rows]
        for (first, one), (second, other) in combinations_with_replacement(hot, 2):
            out += np.bincount(one[first[rows]] * np.intp(size) + other[second[rows]], own, size**2)
        return out.reshape(size, size)

    def of_span(rows: slice) -> Array:
        chunks = spans(rows.stop - rows.start, chunk_rows(len(others)))
        moved = [slice(rows.start + own.start, rows.start + own.stop) for own in chunks]
        return np.sum(map_threads(products, moved), axis=0)

    total = workers.total("weight of the coded rows", n_rows if weights is None else weights.sum())
    found = workers.over_rows("products with the dense columns", of_span, n_rows) / total
    gram = workers.over_rows("products of the indicators", together, n_rows) / total
    gram[:n_dense] = found[:, :size] + np.eye(n_dense, size)
    by_column = np.vstack([np.zeros((n_dense, len(columns))), *tables])
    centres = np.zeros(len(columns))
    by_column[:n_dense, positions], centres[positions] = found[:, size:], dense.centres
    whole = from_root(_root(gram) @ by_column, centres, has_intercept)
    return whole, Split(others, dense, hot, by_column @ whole.rotation)


def _by_code(term: CodedColumns, columns: Sequence[Array]) -> tuple[Array, Array]:
    """Which codes occur, and the term's columns for each of those."""
    examples = np.full(workers.largest("highest code", term.codes.max()) + 1, -1)
    for rows in workers.row_spans(len(term.codes)):
        examples[term.codes[rows]] = np.r_[rows]
    occurs, values = examples >= 0, np.transpose([own[examples] for own in columns])
    own = occurs.astype(int), np.where(occurs[:, None], values, 0.0)
    copies, totals = workers.total("columns of the codes", own)
    return copies > 0, totals[copies > 0] / copies[copies > 0, None]


def _root(upper: Array) -> Array:
    """R with R'R equal to a singular symmetric matrix, of which this is the upper triangle."""
    scales = np.sqrt(np.diag(upper))
    divisors = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(upper / divisors / divisors[:, None], "U")
    return np.sqrt(values * (values > _NO_VARIANCE))[:, None] * vectors.T * scales
