"""Lazy Polars frames and DuckDB relations give only the columns in use, in one collection."""

import duckdb
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from samples import FORMULA, assert_same_fit, crossed

import cdemodels as cde
from cdemodels.tables import lazy


def in_polars(data):
    # To compute this column is an error.
    return pl.from_pandas(data).lazy().with_columns(log=(pl.col("a").cast(str) + "!").cast(int))


def in_duckdb(data):
    return duckdb.from_df(data).project("*, (a::text || '!')::int AS log")


each_kind = pytest.mark.parametrize("query", [in_polars, in_duckdb])


@pytest.fixture(scope="module")
def data():
    return crossed().assign(
        w=lambda d: 1 + d.index % 3, site=lambda d: (d.index % 7).map("s{}".format)
    )


@pytest.fixture
def collections(monkeypatch):
    """How many columns each one had."""
    counts = []
    for name in ("_from_polars", "_from_duckdb"):

        def counting(frame, positions, collect=getattr(lazy, name)):  # noqa: B008
            counts.append(len(positions))
            return collect(frame, positions)

        monkeypatch.setattr(lazy, name, counting)
    return counts


@each_kind
@pytest.mark.parametrize(
    ("options", "n_columns"),
    [
        ({}, 5),
        ({"weights": "w", "dispersion": "~ site"}, 7),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "site"}}, 6),
        ({"method": "mixture", "n_support": 2, "membership": {"a": "~ trait"}}, 6),
    ],
)
def test_fits_and_predictions(data, collections, query, options, n_columns):
    formula = "y ~ log(abs(x)) + z + (1|a) + (1|b)"
    res, expected = (cde.fit(formula, own, **options) for own in (query(data), data))
    assert_same_fit(res, expected)
    new = data.head(20).assign(a=lambda d: -1 - d["a"])
    for call in (
        lambda fit, rows: fit.get_prediction(rows).summary_frame(),
        lambda fit, rows: fit.simulate(data=rows, seed=0),
    ):
        assert_allclose(call(res, query(new)), call(expected, new), rtol=1e-6)
    assert len(collections) == 3 and collections[0] == n_columns


@each_kind
def test_odd_names_and_no_columns(data, query):
    odd = data.rename(columns={"x": "^x.1$", "b": "a b"})
    res = cde.fit("y ~ `^x.1$` + z + (1|a) + (1|`a b`)", query(odd))
    assert_same_fit(res, cde.fit(FORMULA, data))
    null = cde.CDE.from_formula("y ~ (1|a)", query(data)).fit()
    assert_allclose(null.predict(query(data), effects=False), np.full(1500, null.params.iloc[0]))


def test_a_dot_and_arrays_take_every_column(data):
    few = data[["y", "x", "z"]]
    assert_same_fit(cde.fit("y ~ .", pl.from_pandas(few).lazy()), cde.fit("y ~ x + z", few))
    model = cde.CDE(data["y"].to_numpy(), duckdb.from_df(few[["x", "z"]]), data["a"].to_numpy())
    assert_same_fit(model.fit(), cde.fit("y ~ x + z + (1|a)", data))


@each_kind
def test_choosing_the_support(data, query):
    tables = [cde.select_support(FORMULA, d, method="mixture").table for d in (query(data), data)]
    assert_allclose(*(table["llf"] for table in tables))


@each_kind
def test_errors_know_the_columns_that_were_left(data, query):
    with pytest.raises(cde.FormulaError, match="Did you mean 'trait'"):
        cde.fit("y ~ trat + (1|a)", query(data))
    with pytest.raises(cde.DataError, match=r"'site' was not collected.*cde\.fit itself"):
        cde.fit(FORMULA, query(data)).get_robustcov_results("cluster", groups="site")
    with pytest.raises(cde.DataError, match="query failed"):
        cde.fit("y ~ log + (1|a)", query(data))


def test_an_enum_keeps_its_order_as_an_ordinal_response(data):
    graded = data.assign(y=np.array(["low", "mid", "high"])[np.digitize(data.x, [-0.5, 0.5])])
    relation = duckdb.from_df(graded).project("z, y::ENUM('none', 'low', 'mid', 'high') AS y")
    model = cde.CDE.from_formula("y ~ z", relation, "ordered_logit")
    assert model.categories == ("low", "mid", "high")
