"""Labels of any type, and those that cannot be trusted."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cdemodels.errors import CDEWarning, DataError
from cdemodels.formula import build_design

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
        ("Zoé.", "final full stop"),
        ("zoé . ", "final full stop"),
        (" Zoé", "surrounding spaces"),
        ("Zoe\u0301", "encoding"),
        ("\uff3aoé", "encoding"),
        ("Zoé\x00", "invisible"),
        ("\ufeffZo\u200bé", "invisible"),
        (" ", "blank label"),
    ],
)
def test_lookalike_labels_warn(formula, twin, message):
    with pytest.warns(CDEWarning, match=message) as caught:
        design = build_design(formula, {"y": [1, 2, 3], "g": ["Zoé", twin, "Al"], "h": [1, 1, 2]})
    assert design.notes == tuple(str(warning.message) for warning in caught)
    assert "'g'" in design.notes[0]
