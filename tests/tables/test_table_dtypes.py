"""Categories keep their order and ids their digits, however they are stored."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cdemodels.errors import DataError
from cdemodels.formula import build_design, design_from_arrays, read_groups


def through_parquet(data):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pandas(data), file, row_group_size=25)
    return pq.read_table(file)


ARROW = {
    "table": pa.Table.from_pandas,
    "chunks": lambda d: pa.concat_tables(map(pa.Table.from_pandas, (d[:9], d[:0], d[9:]))),
    "batch": pa.RecordBatch.from_pandas,
    "in pandas": lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda d: {name: pa.array(d[name]) for name in d},
}


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("container", ARROW)
def test_arrow_dictionaries_are_categoricals(frame, assert_same, container, ordered):
    # The first is in order of appearance, which must not make it look like an accident.
    orders = {"arm": ["low", "high", "mid"], "sex": ["M", "x", "F"], "period": [3, 1, 2]}
    data = frame.astype({k: pd.CategoricalDtype(order, ordered) for k, order in orders.items()})
    data = data.assign(band=pd.cut(data.z, [0, 3, 5]), arm=data.arm.where(data.index != 30))
    given, formula = ARROW[container](data), "sex ~ arm + period + band + (arm|a) + (1|period)"
    design, expected = build_design(formula, given), build_design(formula, data)
    assert_same(design, expected)
    assert (design.response.categories, design.response.ordered) == (("M", "F"), ordered)
    np.testing.assert_array_equal(expected.spec.replay(given).exog, design.spec.replay(data).exog)
    assert_same(
        design_from_arrays(given["sex"], {"arm": given["arm"]}, {"a": given["a"]}),
        build_design("sex ~ arm + (1|a)", data),
        names=False,
    )


@pytest.mark.parametrize("order", [["low", "high", "mid"], ["mid", "low", "high"]])
def test_parquet_and_enums_keep_the_reference(frame, order):
    data = frame.assign(arm=pd.Categorical(frame.arm, order))
    enum = pl.from_pandas(frame).cast({"arm": pl.Enum(order)})
    for given in through_parquet(data), enum, enum.to_arrow(), pa.table(enum):
        assert build_design("y ~ arm", given).names[1:] == tuple(f"arm[T.{k}]" for k in order[1:])


def test_a_dictionary_that_only_saves_space_states_no_order(frame, assert_same):
    encoded = pa.table({name: pa.array(frame[name]).dictionary_encode() for name in frame})
    polars = pl.from_pandas(frame).cast({"arm": pl.Categorical, "sex": pl.Categorical})
    for given in encoded, polars, polars.to_arrow(), pa.table(polars):
        assert_same(*(build_design("sex ~ arm + count", d) for d in (given, frame)))


def chunked(*dictionaries, ordered=True):
    chunks = [
        pa.DictionaryArray.from_arrays(list(range(len(labels))), labels, ordered=ordered)
        for labels in dictionaries
    ]
    return {"y": pa.chunked_array(chunks)}


def test_chunks_with_dictionaries_of_their_own():
    design = build_design("y ~ 1", chunked(["low", "high"], ["low", None, "mid", "high"]))
    assert design.response.categories == ("low", "mid", "high")
    assert (design.response.values.tolist(), design.n_missing) == ([0, 2, 0, 1, 2], 1)
    unordered = build_design("y ~ 1", chunked(["m", "f"], ["x", "m"], ordered=False))
    assert unordered.response.categories == ("m", "f", "x")
    for other in ["high", "low"], ["low", "mid"]:
        with pytest.raises(DataError, match="do not settle the order"):
            build_design("y ~ 1", chunked(["low", "high"], other))


WHOLE = {
    "int128": lambda ids: pl.Series(ids, dtype=pl.Int128),
    "polars decimal": lambda ids: pl.Series(ids, dtype=pl.Int128).cast(pl.Decimal(38, 0)),
    "arrow decimal": lambda ids: pa.array(ids, pa.decimal128(38, 2)),
    "arrow in pandas": lambda ids: pd.arrays.ArrowExtensionArray(pa.array(ids, pa.decimal256(50))),
    "python": lambda ids: [None if i is None else Decimal(i) for i in ids],
}


@pytest.mark.parametrize("first", [7, 10**17, -(10**30)])
@pytest.mark.parametrize("kind", WHOLE)
def test_wide_ids_stay_exact(kind, first):
    ids = [first + 2, first, None, first + 1, first]
    data = {"y": np.arange(5.0), "g": WHOLE[kind](ids)}
    design = build_design("y ~ C(g) + (1|g)", data)
    assert design.terms[0].labels.tolist() == [first, first + 1, first + 2]
    assert design.names[1] == f"C(g)[T.{first + 1}]"
    assert design_from_arrays(data["y"], None, {"g": data["g"]}).terms[0].codes.tolist() == [
        2,
        0,
        1,
        0,
    ]
    assert read_groups(data, "g", design.kept)[0].tolist() == [2, 0, 1, 0]
    for make in *WHOLE.values(), list, lambda ids: list(map(str, ids)):
        assert design.spec.replay({"g": make([first + 1, first])}).terms[0].codes.tolist() == [1, 0]
    spec = build_design("y ~ (1|g)", data).spec
    assert spec.replay({"g": Decimal(first + 3)}).unseen == {"g": [first + 3]}


@pytest.mark.parametrize("kind", WHOLE)
def test_wide_integers_are_still_numbers(kind, matrix):
    amounts = [10**25, 3 * 10**25, 5]
    design = build_design("v ~ v:x + log(v) + v.abs()", {"v": WHOLE[kind](amounts), "x": [1] * 3})
    floats = np.array(amounts, float)
    np.testing.assert_allclose(design.response.values, floats)
    np.testing.assert_allclose(matrix(design)[:, 1:].T, [np.log(floats), floats, floats])
    for row in 0, 2:
        new = design.spec.replay({"v": WHOLE[kind]([amounts[row]]), "x": 1})
        np.testing.assert_allclose(new.exog[0], matrix(design)[row])
