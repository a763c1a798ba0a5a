"""Every kind of table gives the same design."""

import importlib.util
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cdemodels.errors import DataError, FormulaError
from cdemodels.formula import build_design

FORMULA = (
    "y ~ x + log(count) + arm + factor(period) + flag + I(sex == 'M' & z > 2) + offset(z)"
    " + (x|a) + (1|a:b)"
)


def as_lists(data):
    return {name: [None if pd.isna(v) else v for v in data[name].tolist()] for name in data}


def as_arrow(data):
    return pa.table(as_lists(data.convert_dtypes()))


def as_polars(data):
    return pl.DataFrame(as_lists(data.convert_dtypes()))


CONTAINERS = {
    "numpy dtypes": lambda d: d,
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: as_arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "categorical": lambda d: d.astype(dict.fromkeys(["arm", "period", "a", "b"], "category")),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float)}),
    "duplicate index": lambda d: d.set_axis(["same"] * len(d)),
    "reversed index": lambda d: d.set_axis(d.index[::-1]),
    "multi-index": lambda d: d.set_index(["sex", "b"], drop=False),
    "dict of lists": as_lists,
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of series": lambda d: dict(d.items()),
    "records": lambda d: d.to_records(),
    "polars": as_polars,
    "polars categorical": lambda d: as_polars(d).cast({"arm": pl.Categorical, "b": pl.Categorical}),
    "pyarrow": as_arrow,
    "pyarrow batch": lambda d: as_arrow(d).to_batches()[0],
    "pyarrow chunks": lambda d: pa.concat_tables([as_arrow(d)[:9], as_arrow(d)[9:]]),
    "pyarrow dictionary": lambda d: (
        as_arrow(d).drop(["arm"]).append_column("arm", as_arrow(d)["arm"].dictionary_encode())
    ),
}


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_clean_design(frame, assert_same, matrix, container, has_gaps):
    frame["flag"] = frame.x > 0.5
    gapped = ["y", "x", "count", "arm", "period", "flag", "z", "a", "b"] if has_gaps else []
    data = frame.assign(**{c: frame[c].where(frame.index != i) for i, c in enumerate(gapped)})
    given = CONTAINERS[container](data)
    design, clean = build_design(FORMULA, given), build_design(FORMULA, frame[len(gapped) :])
    assert_same(design, clean)
    assert design.n_missing == len(gapped)
    new = design.spec.replay(given)
    np.testing.assert_allclose(new.exog[len(gapped) :], matrix(clean))
    np.testing.assert_array_equal(new.terms[1].codes[len(gapped) :], clean.terms[1].codes)


def test_polars_without_pyarrow(frame, assert_same, monkeypatch):
    frame = frame.assign(flag=frame.x > 0, a=frame.a.where(frame.index != 4))
    data, find = as_polars(frame), importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "pyarrow" else find(n))
    assert_same(build_design(FORMULA, data), build_design(FORMULA, frame))


def test_stated_orders_of_polars_and_arrow_are_kept():
    order = ["low", "mid", "high"]
    enum = pl.DataFrame({"y": pl.Series(["high", "low", None], dtype=pl.Enum(order))})
    arrow = pa.table({"y": pa.DictionaryArray.from_arrays([2, 0, None], order, ordered=True)})
    for data in enum, arrow:
        response = build_design("y ~ 1", data).response
        assert (response.categories, response.ordered) == (("low", "high"), True)


def test_decimals_and_masked_arrays_are_numbers():
    data = {"y": np.ma.array([1, 2, 3], mask=[0, 1, 0]), "x": list(map(Decimal, ["1.5", 2, 3]))}
    assert build_design("y ~ x", data).columns[1].tolist() == [1.5, 3]


def test_input_is_unchanged_and_its_index_is_kept(frame):
    frame = frame.assign(flag=True).set_axis(list("abc") * 20)
    frame.iloc[1, 1] = np.nan
    before = frame.copy()
    design = build_design(FORMULA, frame, weights="count")
    design.spec.replay(frame)
    pd.testing.assert_frame_equal(frame, before)
    assert design.index[:3].tolist() == ["a", "c", "a"]
    assert design.kept.tolist() == frame.x.notna().tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x=None), "No row is complete.*'x' in 60"),
        (lambda d: d.rename(columns={"z": "x"}), "several columns named 'x'"),
        (lambda d: d.assign(x=1j), "complex"),
        (lambda d: d.to_numpy(), "must be a pandas or Polars DataFrame"),
        (lambda d: {"y": d.y.to_numpy(), "x": [1, 2]}, "'x' has 2 values"),
        (lambda d: {"y": d.y, "x": d.x[::-1]}, "index of 'x' differs"),
    ],
)
def test_unusable_data(frame, change, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ x", change(frame))


def test_hints_for_absent_columns(frame):
    with pytest.raises(FormulaError, match="reset_index"):
        build_design("y ~ (1|a)", frame.set_index("a"))
    with pytest.raises(FormulaError, match="separator"):
        build_design("y ~ x", pd.read_csv(io.StringIO("y;x\n1;2\n")))
