import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import cdemodels as cde

FORMULA = "y ~ x + (1|a) + (1|b)"


@pytest.fixture(scope="module")
def clustered():
    """Effects on 3 and 4 true support points."""
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(60 * 36), 36)
    x = rng.normal(size=len(a))
    y = x + 1.5 * (a % 3) + 1.2 * (b % 4) + rng.normal(size=len(a))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def test_the_true_support_beats_every_smaller_one(clustered):
    grid = {"b": range(1, 5), "a": [1, 2, 3]}
    choice = cde.select_support(FORMULA, clustered, candidates=grid)
    table = choice.table
    assert len(table) == 12 and table.index.names == ["a", "b"]
    assert table.index[0] == (3, 4) and table["weight"].iloc[0] > 0.99
    assert table["support_aic"].is_monotonic_increasing and table["converged"].all()
    assert (choice.best.method, choice.best.n_support) == ("pooled", {"a": 3, "b": 4})
    assert choice.best.support_aic == pytest.approx(table["support_aic"].iloc[0], abs=0.01)

    # With one point per factor, the model is a plain regression.
    assert table.loc[(1, 1), "support_aic"] == pytest.approx(cde.fit("y ~ x", clustered).aic)
    ax = choice.plot()
    assert sorted(ax.lines[0].get_xdata()) == list(table["delta"])
    assert "support_aic" in repr(choice) and "<table" in choice._repr_html_()


def test_the_default_candidates_are_the_papers(clustered):
    choice = cde.select_support(FORMULA, clustered, method="smoothed", cov_type="sandwich")
    assert set(choice.table.index) == {(7, 6), (5, 4), (10, 7), (20, 20), (40, 36)}
    assert (choice.best.method, choice.best.cov_type) == ("smoothed", "sandwich")


def test_workers_give_the_same_table(clustered):
    candidates = [2, (3, 4), {"a": 2, "b": 3}, (2, 2)]
    tables = [
        cde.select_support(FORMULA, clustered, candidates=candidates, n_jobs=n).table
        for n in (1, 2)
    ]
    assert len(tables[0]) == 3
    pd.testing.assert_frame_equal(*tables)


def test_threads_leave_the_warning_filters_alone(clustered):
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        cde.select_support(FORMULA, clustered, candidates=range(1, 9), n_jobs=4)
    assert warnings.filters == before


def test_the_formula_is_evaluated_once_with_the_callers_variables(clustered):
    calls = []

    def counted(x):
        calls.append(len(x))
        return x

    formula = "y ~ counted(x) + (1|a)"
    cde.CDE.from_formula(formula, clustered)
    once = len(calls)
    cde.select_support(formula, clustered, candidates=[2, 3, 4])
    assert len(calls) == 2 * once > 0


def test_slopes_have_vector_supports(sleep):
    choice = cde.select_support("Reaction ~ Days + (Days|Subject)", sleep, candidates=[1, 4])
    assert choice.best.support["Subject"].shape == (4, 3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "no factor"),
        (FORMULA, {"candidates": []}, "empty"),
        (FORMULA, {"candidates": 3}, "must be a list"),
        (FORMULA, {"candidates": [(1, 2, 3)]}, "n_support"),
        (FORMULA, {"candidates": {"aa": [2]}}, "Did you mean 'a'"),
        (FORMULA, {"candidates": {"a": [0]}}, "n_support"),
        (FORMULA, {"n_support": 3}, "as candidates"),
        (FORMULA, {"method": "pool"}, "Did you mean 'pooled'"),
    ],
)
def test_bad_options(clustered, formula, options, message):
    with pytest.raises(cde.CDEError, match=message):
        cde.select_support(formula, clustered, **options)
