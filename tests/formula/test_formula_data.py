"""Data as users bring them: containers, dtypes, labels, gaps, weights and offsets."""

import datetime
import importlib.util
import io
import subprocess
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cdemodels.errors import CDEWarning, DataError, FormulaError, OptionError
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


BIG = 2**62
LABELS = {
    "text": ["a", "b", "c"],
    "negative": [-5, 0, 3],
    "int8": np.array([-128, 0, 127], np.int8),
    "wide": [-BIG * 2, 0, BIG * 2 - 1],
    "64-bit": [BIG, BIG + 1, BIG + 2],
    "unsigned": np.array([2**64 - 3, 2**64 - 2, 2**64 - 1], np.uint64),
    "beyond 64 bits": [2**70, 2**70 + 1, 2**70 + 2],
    "floats": [0.1, 0.25, 7.0],
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    "timestamps": pd.date_range("2020", periods=3, tz="UTC"),
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3),
    "tuples": [(1, 1), (1, 2), (2, 0)],
    "mixed": [1, "a", "b"],
    "unused categories": pd.Categorical(["a", "c", "d"], ["d", "c", "b", "a"]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type(kind):
    labels, codes = pd.Series(LABELS[kind]), [2, 0, 1, 0, 2]
    data = pd.DataFrame({"y": 1.0, "g": labels[codes]})
    design = build_design("y ~ (1|g)", data)
    (term,) = design.terms
    assert term.codes.dtype == np.int32
    assert (term.codes.tolist(), term.labels.tolist()) == (codes, labels.tolist())
    assert design.spec.replay(data[1:]).terms[0].codes.tolist() == codes[1:]


@pytest.mark.parametrize("make", [dict, pl.DataFrame, pa.table])
def test_64_bit_ids_with_gaps_are_not_rounded(make):
    design = build_design("y ~ (1|g)", make({"y": [1.0, 2.0, 3.0], "g": [BIG + 1, None, BIG]}))
    assert design.terms[0].labels.tolist() == [BIG, BIG + 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([7, "7", "a"], "both 7 and the text '7'"),
        ([float(BIG), 1.0, 2.0], "too coarse"),
        ([[1], [2], {}], "cannot be labels"),
    ],
)
def test_labels_that_cannot_be_trusted(labels, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ (1|g)", {"y": [1, 2, 3], "g": labels})


@pytest.mark.parametrize("formula", ["y ~ (1|g)", "y ~ g", "y ~ (1|g:h)", "g ~ 1"])
@pytest.mark.parametrize(
    ("twin", "message"),
    [
        ("ZOÉ", "only by case"),
        (" Zoé", "surrounding spaces"),
        ("Zoe\u0301", "encoding"),
        ("\uff3aoé", "encoding"),
        (" ", "blank label"),
    ],
)
def test_lookalike_labels_warn(formula, twin, message):
    with pytest.warns(CDEWarning, match=message) as caught:
        design = build_design(formula, {"y": [1, 2, 3], "g": ["Zoé", twin, "Al"], "h": [1, 1, 2]})
    assert design.notes == tuple(str(warning.message) for warning in caught)
    assert "'g'" in design.notes[0]


def test_gaps_in_unused_columns_do_not_matter(frame):
    design = build_design("y ~ x + z - z", frame.assign(z=np.nan, arm=[[]] * 60), missing="raise")
    assert (design.kept, design.n_missing) == (None, 0)


def test_gaps_in_weights_and_offsets_drop_the_row(frame, assert_same):
    weights, offset = frame.z.where(frame.index != 0), frame.x.where(frame.index != 1)
    design = build_design("y ~ scale(x) + (1|a)", frame, weights=weights, offset=offset.to_numpy())
    assert design.n_missing == 2
    assert_same(design, build_design("y ~ scale(x) + (1|a)", frame[2:], weights="z", offset="x"))


def test_missing_raise(frame):
    frame.loc[[4, 9], "b"] = None
    with pytest.raises(DataError, match=r"'b' in 2 of the rows, first in row 4.*missing='drop'"):
        build_design("y ~ (1|b)", frame, missing="raise")
    with pytest.raises(OptionError, match="Did you mean 'drop'"):
        build_design("y ~ x", frame, missing="dorp")


@pytest.mark.parametrize("by_weight", [False, True])
def test_categories_and_levels_of_rows_left_out_vanish(frame, assert_same, by_weight):
    stays = (frame.arm != "high") & (frame.a != 7)
    data = frame.astype({"arm": "category"}).assign(w=stays * 1.0 if by_weight else 1.0)
    data["y"] = data.y.where(stays)
    design = build_design("y ~ arm + (1|a)", data, weights="w")
    assert_same(design, build_design("y ~ arm + (1|a)", frame[stays], weights=1))
    assert design.n_missing == (0 if by_weight else (~stays).sum())


def test_one_category_is_dropped_by_name(frame):
    with pytest.warns(CDEWarning, match="'sex' is constant, with only the category 'F'"):
        assert build_design("y ~ sex + x", frame[frame.sex == "F"]).names == ("Intercept", "x")


@pytest.mark.parametrize("formula", ["z ~ x", "y ~ z", "y ~ I(1/z)", "y ~ (1|z)", "y ~ offset(z)"])
def test_infinities_are_errors(frame, formula):
    frame.loc[5, "z"] = -np.inf
    with pytest.raises(DataError, match="'z' has an infinite value: -inf in row 5"):
        build_design(formula, frame)


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["1,5", "2,25", "3"], "'1,5'"),
        ([" 3", "4", "5"], "' 3'"),
        (["1", "2", "n/a"], "'n/a'"),
        ([1.5, 2.5, "?"], "'\\?'"),
        (["$1,200.50", "$3", "$4"], "'\\$1,200.50'"),
        (["12%", "5%", "7.5%"], "'12%'"),
    ],
)
def test_text_that_is_mostly_numbers(values, shown):
    data = {"y": [1.0, 2.0, 3.0], "v": values}
    for formula in "y ~ v", "v ~ y":
        with pytest.raises(DataError, match=rf"'v' is text, but mostly numbers.*{shown}.*C\(v\)"):
            build_design(formula, data)
    assert len(build_design("y ~ C(v)", data).names) == 3


def test_text_with_some_digits_is_categories():
    data = {"y": [1, 2, 3, 4], "v": ["18-24", "25-34", "65+", "0"]}
    assert len(build_design("y ~ v", data).names) == 4


@pytest.mark.parametrize(
    "dates",
    [
        LABELS["dates"],
        LABELS["timestamps"],
        LABELS["periods"],
        pd.to_timedelta([1, 2, 3], unit="D"),
        ["2020-01-01", "2020-01-02", "2020-01-03"],
        ["1/2/2020", "1/3/2020", "1/4/2020"],
    ],
)
def test_dates_as_covariates(dates):
    data = {"y": [1.0, 2.0, 3.0], "day": dates}
    with pytest.raises(DataError, match=r"'day' holds dates.*days since.*\(1\|day\)"):
        build_design("y ~ day", data)
    assert len(build_design("y ~ C(day)", data).names) == 3


@pytest.mark.parametrize("right", ["name", "factor(name)", "C(name, Sum)", "x:name", "(name|x)"])
def test_an_id_as_a_fixed_term_is_refused_before_it_is_allocated(right):
    data = pd.DataFrame({"y": 0.0, "x": 1.0, "name": [f"u{i}" for i in range(5_000)]})
    build_design("y ~ C(x)*y.abs()", {"y": [0, 1], "x": [0, 1]})  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=r"5,00\d columns.*limit.*\(1\|name\)"):
            build_design(f"y ~ {right}", data)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_offsets_add_up(frame):
    design = build_design("y ~ offset(log(z)) + x + offset(period)", frame, offset="count")
    np.testing.assert_allclose(design.offset, np.log(frame.z) + frame.period + frame["count"])
    assert design.names == ("Intercept", "x")


@pytest.mark.parametrize("argument", ["weights", "offset"])
def test_forms_of_weights_and_offsets(frame, argument):
    data = frame.sample(frac=1, random_state=0)
    for given in "z", data.z, data.z.to_numpy(), data.z.tolist(), pl.Series(data.z.to_numpy()):
        design = build_design("y ~ x", data, **{argument: given})
        np.testing.assert_array_equal(getattr(design, argument), data.z)
    for given, message in [
        (frame.z, r"index of .* differs.*\.loc\[data.index\]"),
        (np.ones(5), "5 values, but the data have 60 rows"),
        (np.ones((60, 2)), "one value a row"),
        ("cont", "Did you mean 'count'"),
        ("arm", "'arm' must hold numbers"),
        (np.full(60, np.inf), "infinite"),
    ]:
        with pytest.raises(DataError, match=message):
            build_design("y ~ x", data, **{argument: given})


@pytest.mark.parametrize(("weights", "message"), [("x", "negative, but 'x' is -"), (0, "is zero")])
def test_bad_weights(frame, weights, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ 1", frame, weights=weights)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x=None), "No row is complete.*'x' in 60"),
        (lambda d: d.rename(columns={"z": "x"}), "several columns named 'x'"),
        (lambda d: d.assign(x=1j), "complex"),
        (lambda d: d.to_numpy(), "must be a pandas or Polars DataFrame"),
        (lambda d: as_polars(d).lazy(), "collect"),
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


def test_a_column_named_intercept(frame):
    with pytest.raises(FormulaError, match="would be named 'Intercept'"):
        build_design("y ~ Intercept", frame.assign(Intercept=1))


def test_float_columns_are_not_copied():
    n = 400_000
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.random(n), "x": rng.random(n), "a": rng.integers(900, size=n) * 2}
    )
    build_design("y ~ x + (x|a)", data[:10])
    tracemalloc.start()
    design = build_design("y ~ x + (x|a)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n
    for array in design.columns[1], design.terms[0].multipliers[1]:
        assert np.shares_memory(array, data.x.to_numpy())
    np.testing.assert_array_equal(design.terms[0].labels[design.terms[0].codes], data.a)


def test_slow_libraries_are_imported_on_first_use():
    code = "import sys, cdemodels.formula, cdemodels.datasets; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    slow = {"formulaic", "narwhals", "pooch", "scipy.stats", "scipy.interpolate", "statsmodels"}
    assert not slow & set(run.stdout.split())
