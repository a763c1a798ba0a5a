"""Partitions, each read by itself, get the columns of the whole table. This needs no Dask."""

import operator
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import cdemodels as cde
from cdemodels.errors import muted
from cdemodels.formula import build_design
from cdemodels.formula.extras import NO_EXTRAS
from cdemodels.formula.fitted_rows import select_rows
from cdemodels.formula.partitions import arrays_of, census, conclude
from cdemodels.formula.plan import plan_of
from cdemodels.tables.table import Table
from cdemodels.tables.whole import Whole

OWN = {
    "capped": lambda x: x.clip(upper=x.mean() + 9 * x.std()),
    "floored": lambda x: np.maximum(x, np.quantile(x, 0.001)),
    "fenced": lambda x: x.where(x < x.median() + 30 * (x.quantile(0.75) - x.quantile(0.25)), 0),
    "is_common": lambda labels: labels.map(labels.value_counts()) > 500,
    "hinge": lambda x: (x - 1).clip(lower=0),
}


def read_in_parts(formula, parts, weights=None, missing="drop"):
    """The design of the examples, and the arrays of all the rows."""
    plan = plan_of(
        formula, Table(parts[0][:0]), weights, None, missing, OWN, False, NO_EXTRAS, False
    )
    whole = Whole()
    while (found := reduce(operator.add, (census(plan, p, whole, False) for p in parts))).questions:
        for topic, (answer, _) in found.questions.items():
            whole.answers.setdefault(topic, []).append(answer)
    reading, _, notes = conclude(plan, found, whole)
    selected = [select_rows(Table(part), plan.variables, plan.weights)[0] for part in parts]
    with muted():
        arrays = [[own[: len(r)] for own in arrays_of(reading.design(r))] for r in selected if r]
        return reading.design(None, notes), list(map(np.concatenate, zip(*arrays, strict=True)))


def table(seed, n=12_000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": np.sort(rng.lognormal(size=n)),
            "tied": rng.poisson(2, n).astype(float),
            "kind": np.sort(rng.choice(["b", "a", "B", "rare"], n, p=[0.5, 0.3, 0.199, 0.001])),
            "flag": np.arange(n) > n // 3,
            "user": rng.integers(500, size=n).astype(str),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(9, size=n), "D"),
            "w": rng.integers(4, size=n),
            "share": np.where(np.arange(n) < n - 5, 1.0, 0.5),
        },
        index=rng.permutation(n),
    )
    data["x"] = data.x.mask(rng.random(n) < 0.05)
    edges = [0, *np.sort([1, 1, 3, *rng.integers(n, size=4)]), n]
    return data, [data.iloc[first:last] for first, last in pairwise(edges)]


@pytest.mark.parametrize("weights", [None, "w", "share"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(x, df=7) + ns(tied, df=3) + (1|user)",
        "I(y > median(y)) ~ poly(x, 3) + scale(log(x)) + I(tied - quantile(tied, 0.3)) + (1|day)",
        "kind ~ cut(x, 2) + I(x / sd(x)) + offset(center(tied)) + (dummy(kind, 'rare')|user:flag)",
        "y ~ relevel(kind, 'rare') * flag + C(tied > 2, Sum) + C(day) + (kind|user)",
        "y ~ hinge(x) + I(tied %in% c(1, 3)) + user.str.len() + (1|day)",
    ],
)
def test_columns_levels_and_notes_are_those_of_the_whole(formula, weights):
    data, parts = table(len(formula))
    found, arrays = read_in_parts(formula, parts, weights)
    with muted():
        expected = build_design(formula, data, weights=weights, context=OWN)
    assert (found.names, found.notes) == (expected.names, expected.notes)
    assert found.response.categories == expected.response.categories
    for own, known in zip(arrays, arrays_of(expected), strict=True):
        np.testing.assert_allclose(own, known, atol=1e-10)
    for own, known in zip(found.terms, expected.terms, strict=True):
        assert own.labels.equals(known.labels)
    for name, known in expected.spec.described.items():
        own = found.spec.described[name]
        # That of a variable which is cut is a median, to within a few rows in a thousand.
        closely = 1e-2 if known.values is not None else 1e-12
        is_number = isinstance(known.typical, float)
        assert own.typical == (
            pytest.approx(known.typical, closely) if is_number else known.typical
        )
        np.testing.assert_equal([own.low, own.high], [known.low, known.high])


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / max(x))",
        "x.rank()",
        "np.cumsum(x)",
        "cr(x, df=4)",
        "pd.qcut(x, 3)",
        "capped(y)",
        "floored(y)",
        "fenced(y)",
        "is_common(user)",
        "I(w %in% tied)",
        "I([value / len(y) for value in y])",
    ],
)
def test_what_needs_all_the_rows_at_once_is_refused(term):
    with pytest.raises(cde.FormulaError, match="is not offered on a Dask frame"):
        read_in_parts(f"y ~ {term}", table(0)[1][3:])


def test_a_function_is_tried_on_rows_from_several_partitions_together():
    parts = [pd.DataFrame({"y": np.arange(50.0), "x": value}) for value in (1.0, 0.5, 2.0)]
    with pytest.raises(cde.FormulaError, match="is not offered on a Dask frame"):
        read_in_parts("y ~ capped(x)", parts)


def test_gaps_are_counted_over_all_the_partitions():
    data, parts = table(1)
    with pytest.raises(cde.DataError) as expected:
        build_design("y ~ x", data, missing="raise")
    with pytest.raises(cde.DataError) as found:
        read_in_parts("y ~ x", parts, missing="raise")
    assert str(found.value) == str(expected.value)


def test_text_is_judged_by_all_its_rows():
    """One partition is all numbers, and so are most of the labels."""
    data = pd.DataFrame({"y": np.arange(100.0), "size": ["1", "2", "3"] * 3 + ["n/a"] * 91})
    assert read_in_parts("y ~ size", [data[:9], data[9:]])[0].names[-1] == "size[T.n/a]"
    data["size"] = ["n/a", "?", "none"] + ["1"] * 97
    with pytest.raises(cde.DataError, match="mostly numbers"):
        read_in_parts("y ~ size", [data[:3], data[3:]])


def categorised(*categories, ordered=False):
    parts = [pd.DataFrame({"y": 1.0, "g": pd.Categorical(own, own, ordered)}) for own in categories]
    return read_in_parts("y ~ g", parts)


def test_categories_keep_an_order_that_all_partitions_state():
    assert categorised([3, 1, 2], [3, 1, 2])[0].names == ("Intercept", "g[T.1]", "g[T.2]")
    design, arrays = categorised([3, 1], [2, 1])
    assert design.names == ("Intercept", "g[T.2]", "g[T.3]")
    assert [own.tolist() for own in arrays[1:3]] == [[0, 0, 1, 0], [1, 0, 0, 0]]
    with pytest.raises(cde.DataError, match="differ between partitions"):
        categorised([3, 1], [2, 1], ordered=True)


def test_ids_that_a_gap_made_floats_in_one_partition_still_match():
    parts = [pd.DataFrame({"y": 1.0, "g": own}) for own in ([1, 2, 3], [2.0, np.nan, 4.0])]
    design, arrays = read_in_parts("y ~ (1|g)", parts)
    assert design.terms[0].labels.tolist() == [1, 2, 3, 4]
    assert arrays[1].tolist() == [0, 1, 2, 1, 3]
    parts[0]["g"] = [2**60, 2**60 + 1, 3]
    with pytest.raises(cde.DataError, match="too coarse"):
        read_in_parts("y ~ (1|g)", parts)
