"""Read the categories of an Arrow dictionary column, whose chunks may each list their own."""

import graphlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError


def read_dictionary(array: Any, decode: Callable[[Any], pd.Series]) -> pd.Series:
    """Return a categorical in the dictionary's order, or plain values if it only saves space.

    `decode` reads an Arrow column that is not a dictionary. Arrow's own ``to_pandas()`` fails on
    a dictionary with a null, and orders the labels of several chunks by first appearance.
    """
    import pyarrow as pa

    kind = array.type
    if kind.value_type == pa.string_view():  # Arrow cannot decode such a dictionary.
        kind = pa.dictionary(kind.index_type, pa.large_string(), kind.ordered)
        array = array.cast(kind)
    runs = [list(run) for _, run in itertools.groupby(array.chunks, lambda c: c.dictionary)]
    listed = decode(pa.chunked_array([run[0].dictionary for run in runs], kind.value_type))
    if len(array) == 0:
        return listed[:0]
    positions, labels = pd.factorize(listed)
    ends = np.cumsum([len(run[0].dictionary) for run in runs])
    lookups = np.split(positions, ends[:-1])
    codes = np.concatenate([_codes(run, lookup) for run, lookup in zip(runs, lookups, strict=True)])
    column = pd.Categorical.from_codes(codes, labels, ordered=kind.ordered)
    if kind.ordered:
        return pd.Series(column.reorder_categories(labels[_merged_order(lookups, labels)]))
    if kind.index_type.bit_width == 32 and _is_accidental(codes, labels):
        return decode(array.cast(kind.value_type))
    return pd.Series(column)


def _codes(chunks: list[Any], lookup: Array) -> Array:
    """Return each row's code, or -1. `lookup` has the code of each entry of their dictionary."""
    entries = np.concatenate([c.indices.cast("int64").fill_null(-1).to_numpy() for c in chunks])
    return np.append(lookup, -1).astype(np.int32)[entries]


def _is_accidental(codes: Array, labels: pd.Index) -> bool:
    """Spot the work of ``dictionary_encode()`` and of file readers, which state no order."""
    if labels.dtype.kind in "fiubmM":
        return True
    met = pd.unique(codes)
    return np.array_equal(met[met >= 0], np.arange(len(labels)))


def _merged_order(lookups: list[Array], labels: pd.Index) -> list[int]:
    """Return the one order that agrees with every chunk's."""
    sorter = graphlib.TopologicalSorter(dict.fromkeys(range(len(labels)), ()))
    steps = {s for found in lookups for s in itertools.pairwise(pd.unique(found[found >= 0]))}
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        order = list(sorter.static_order())
        if steps.issuperset(itertools.pairwise(order)):
            return order
    except graphlib.CycleError:
        pass
    raise DataError(
        f"The chunks of an ordered Arrow column do not settle the order of {labels[:5].tolist()}. "
        "Give every chunk the same dictionary."
    )
