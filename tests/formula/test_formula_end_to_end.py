"""Every ordinary input fits, and predicts, as its clean form does."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cdemodels as cde

FORMULA = "rating ~ age + genre + (1|user) + (1|movie)"
DATA = cde.datasets.simulate_ratings(1_500, n_users=40, n_movies=30)


@pytest.fixture(scope="module")
def clean():
    return cde.fit(FORMULA, DATA)


def assert_same_fit(res, expected):
    np.testing.assert_allclose((res.params.values - expected.params) / expected.bse, 0, atol=1e-3)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-3)
    assert res.llf == pytest.approx(expected.llf, abs=1e-2)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(dict.fromkeys(["user", "movie", "genre"], "category")),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.assign(user=d.user + 2**62, movie=pd.to_datetime(d.movie, unit="D")),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pa.table(d.to_dict("list")),
        lambda d: d.to_dict("list"),
    ],
)
def test_containers_and_dtypes(clean, change):
    res = cde.fit(FORMULA, change(DATA))
    assert res.params.index.equals(clean.params.index)
    assert_same_fit(res, clean)
    np.testing.assert_allclose(res.predict(change(DATA[:9])), clean.fittedvalues[:9], atol=1e-4)


def test_rows_with_gaps(clean):
    extra = DATA[:3].assign(
        age=[np.nan, 30, 30], user=[999, np.nan, 999], genre=["New", "New", None]
    )
    res = cde.fit(FORMULA, pd.concat([extra, DATA]))
    assert res.nobs == len(DATA)
    assert_same_fit(res, clean)


def test_arrays(clean):
    exog = pd.get_dummies(DATA[["age", "genre"]], drop_first=True).to_numpy(float)
    groups = DATA[["user", "movie"]].to_numpy()
    res = cde.CDE(DATA.rating.to_numpy(), exog, groups).fit()
    assert_same_fit(res, clean)
    predicted = res.predict(exog[:4], groups=groups[:4])
    np.testing.assert_allclose(predicted, clean.fittedvalues[:4], atol=1e-4)


@settings(derandomize=True, database=None, deadline=None, max_examples=6)
@given(st.integers(0, 999), st.sampled_from([1e-8, 1.0, 1e8]))
def test_row_order_labels_and_units(clean, seed, unit):
    names = np.random.default_rng(seed).permutation(100).astype(str)
    data = DATA.assign(user=names[DATA.user], movie=-DATA.movie / 2, age=DATA.age * unit)
    res = cde.fit(FORMULA, data.sample(frac=1, random_state=seed))
    assert res.params["age"] * unit == pytest.approx(clean.params["age"], rel=1e-3)
    np.testing.assert_allclose(res.fittedvalues.sort_index(), clean.fittedvalues, atol=1e-3)


def test_weights_equal_repeated_rows():
    formula = "rating ~ ns(age, 3) + (1|user) + (1|movie)"
    weights = np.arange(len(DATA)) % 3
    repeated = DATA.loc[DATA.index.repeat(weights)]
    assert_same_fit(cde.fit(formula, DATA, weights=weights), cde.fit(formula, repeated))


def test_binary_responses():
    right = "~ age + (1|user) + (1|movie)"
    liked = DATA.rating >= 4
    data = DATA.assign(hit=liked * 1, liked=liked, answer=np.where(liked, "yes", "no"))
    expected = cde.fit(f"hit {right}", data, family="binomial")
    for left in "rating >= 4", "liked", "answer", "factor(hit)", "cbind(hit, 1 - hit)":
        assert_same_fit(cde.fit(f"{left} {right}", data, family="binomial"), expected)


def test_an_ordinal_model_ignores_a_dropped_intercept():
    expected = cde.fit(FORMULA, DATA, family="ordered_probit")
    formula = "ordered(rating) ~ 0 + age + genre + (1|user) + (1|movie)"
    assert_same_fit(cde.fit(formula, DATA, family="ordered_probit"), expected)


def test_the_callers_names_are_found_and_travel_with_the_results():
    start = 30

    def past(age):
        return np.maximum(age - start, 0)

    res = cde.fit("rating ~ past(age) + offset(age / start) + (1|user)", DATA)
    data = DATA.assign(older=past(DATA.age), known=DATA.age / 30)
    assert_same_fit(res, cde.fit("rating ~ older + (1|user)", data, offset="known"))
    start = 0
    new = DATA[:5].assign(user=DATA.user.astype(str))
    for kept in res, copy.deepcopy(res), pickle.loads(pickle.dumps(res)):
        np.testing.assert_allclose(kept.predict(new), res.fittedvalues[:5])
