import re
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from literal_mixture import grouped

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
        (FORMULA, {"criterion": "bic"}, 'needs method="mixture"'),
        (FORMULA, {"method": "mixture", "criterion": "BIC"}, "Did you mean 'bic'"),
    ],
)
def test_bad_options(clustered, formula, options, message):
    with pytest.raises(cde.CDEError, match=message):
        cde.select_support(formula, clustered, **options)


def test_the_papers_criterion_says_when_the_largest_wins(clustered):
    with pytest.warns(cde.CDEWarning, match=r'\(5, 6\), is the largest.*method="mixture"'):
        choice = cde.select_support(FORMULA, clustered, candidates=[(2, 2), (5, 6)])
    assert "is the largest" in repr(choice) and "is the largest" in choice._repr_html_()
    with warnings.catch_warnings():
        warnings.simplefilter("error", cde.CDEWarning)
        (note,) = cde.select_support(FORMULA, clustered, candidates=[(3, 4), (1, 30)]).notes
    assert "favours large sizes" in note and 'method="mixture"' in note


def test_aic_picks_the_fit_with_the_least_aic(clustered):
    choice = cde.select_support(FORMULA, clustered, method="mixture", criterion="aic")
    by_bic = cde.fit(FORMULA, clustered, method="mixture")
    assert choice.criterion == "aic" and choice.table["aic"].is_monotonic_increasing
    assert choice.table["aic"].iloc[0] == pytest.approx(choice.best.aic)
    # Here a fifth group of b is worth AIC's price, and not BIC's.
    assert choice.best.aic < by_bic.aic and choice.best.bic > by_bic.bic


def test_a_mixture_searches_each_factor_from_one_upward(clustered):
    choice = cde.select_support(FORMULA, clustered, method="mixture")
    table, best = choice.table, choice.best
    assert table.index[0] == tuple(best.n_support.values()) == (3, 4)
    assert set(table.index) == {
        (1, 1),
        *((g, 4) for g in range(1, 5)),
        *((3, h) for h in range(1, 6)),
    }
    assert table["within_variance"][[(3, 4), (1, 4), (1, 1)]].tolist() == [(), ("a",), ("a", "b")]
    for shown in (repr(choice), repr(table), choice._repr_html_(), table._repr_html_()):
        assert re.findall(r"\w*[ab]ic\b", shown) == ["level_bic"]
    assert choice.criterion == "level_bic" and table["level_bic"].is_monotonic_increasing
    assert table.iloc[0][["llf", "aic", "bic"]].tolist() == pytest.approx(
        [best.llf, best.aic, best.bic]
    )
    other = cde.fit(FORMULA, clustered, n_support=(2, 4), method="mixture")
    own = 2 + 2 * bool(other.cov_within["a"].iloc[0, 0])
    penalty = 3 * np.log(len(clustered)) + own * np.log(60) + 6 * np.log(60**2 / 36)
    assert table.loc[(2, 4), "level_bic"] == pytest.approx(penalty - 2 * other.llf)
    for ax, sizes, name in zip(choice.plot(), (4, 5), "ab", strict=True):
        assert list(ax.lines[0].get_xdata()) == list(range(1, sizes + 1))
        assert np.argmin(ax.lines[0].get_ydata()) == sizes - 2 and name in ax.get_xlabel()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordered_probit"])
@pytest.mark.parametrize("sizes", [(1, 1), (3, 2)])
def test_bic_finds_the_true_sizes(family, sizes):
    points = [np.linspace(-1.5, 1.5, size) * (size > 1) for size in sizes]
    data = grouped(family, n=4000, levels=(120, 50), points=points, seed=7)
    choice = cde.select_support("y ~ x + trait + (1|a) + (1|b)", data, family, method="mixture")
    assert choice.table.index[0] == sizes


def test_a_mixture_takes_candidates_and_chooses_what_they_leave_out(clustered):
    with pytest.warns(cde.CDEWarning, match="leave out candidates"):
        choice = cde.select_support(
            FORMULA, clustered, candidates=[1, 2], method="mixture", within_variance=False
        )
    assert list(choice.table.index) == [(2, 2), (1, 1)]
    choice = cde.select_support(FORMULA, clustered, candidates={"a": [2, 3, 5]}, method="mixture")
    assert choice.best.n_support == {"a": 3, "b": 4}
    assert set(choice.table.index.get_level_values("a")) == {2, 3, 5}
