"""League tables. The coverage of their intervals is measured in benchmarks/league_tables.py."""

import numpy as np
import pandas as pd
import pytest
from league_tables import ranks_run
from numpy.testing import assert_allclose
from on_dask import cut, local_client
from samples import FAMILIES, FORMULA, METHODS, crossed, indicators
from scipy.stats import norm, rankdata

import cdemodels as cde
from cdemodels.inference import ranks

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
ENDS, RANK_ENDS = ["ci_lower", "ci_upper"], ["rank_lower", "rank_upper"]


@pytest.mark.parametrize("term", ["Intercept", "x"])
def test_the_limits_are_those_of_the_mixed_model_equations(term):
    """Each level of a meets few of b, so their effects are strongly correlated."""
    data = crossed(n=300, levels=(30, 12), slopes=0.8, sd=(0.8, 1.5))
    data["b"] = data["a"] // 3 + data.index % 3
    data["y"] += np.random.default_rng(1).normal(0, 1.5, 12)[data["b"]]
    res = cde.fit("y ~ x + trait + (x|a) + (1|b)", data, n_support=1)
    own = indicators(data["a"])[:, :, None] * np.c_[np.ones(300), data["x"]][:, None]
    design = np.hstack([own.reshape(300, -1), indicators(data["b"]), res.model.exog])
    precision = design.T @ design / res.scale
    precision[:60, :60] += np.kron(np.eye(30), np.linalg.inv(res.cov_re["a"]))
    precision[60:72, 60:72] += np.eye(12) / res.cov_re["b"].iloc[0, 0]
    covariance, at = np.linalg.inv(precision), slice(term == "x", 60, 2)
    means = (covariance @ design.T @ data["y"] / res.scale)[at]

    table = res.level_table("a", term, alpha=0.1)
    reach = norm.ppf(0.95) * np.sqrt(np.diag(covariance)[at])
    assert_allclose(table[ENDS].T, [means - reach, means + reach], atol=1e-3)
    drawn = np.random.default_rng(0).multivariate_normal(means, covariance[at, at], 20_000)
    places = rankdata(-drawn, axis=1)[:, :, None]
    mid_p = (places < np.arange(1, 31)).mean(axis=0) + (places == np.arange(1, 31)).mean(axis=0) / 2
    expected = np.transpose([1 + (mid_p < 0.05).sum(axis=1), (mid_p <= 0.95).sum(axis=1)])
    gaps = np.abs(table[RANK_ENDS].to_numpy() - expected)
    assert gaps.max() <= 1 and gaps.mean() < 0.2
    assert table.attrs["note"] == ""


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_rank_intervals_hold_the_true_ranks(family):
    runs = [ranks_run("100 x 30 crossed", family, "pooled", run)[0] for run in range(8)]
    assert 0.93 < pd.DataFrame(runs)["ranks"].mean() < 0.98


@pytest.mark.parametrize(
    ("family", "method"),
    [(name, "pooled") for name in FAMILIES[::3]] + [("poisson", m) for m in [*METHODS, "mixture"]],
)
def test_the_table_is_coherent_and_survives_saving_without_rows(family, method, tmp_path):
    data = crossed(family, n=600, slopes=0.5).assign(w=lambda d: 1 + d.index % 3)
    res = cde.fit("y ~ x + (x|a) + (1|b)", data, family, weights="w", method=method, n_support=3)
    res.save(tmp_path / "fit")
    for factor, term in [("a", "x"), ("b", "Intercept")]:
        table = res.level_table(factor, term)
        assert list(table) == ["n", "estimate", "se", *ENDS, "rank", *RANK_ENDS]
        assert table["n"].tolist() == data.groupby(factor)["w"].sum().tolist()
        assert table["estimate"].equals(res.random_effects[factor][term])
        assert table["se"].equals(res.random_effects_se[factor][term])
        assert table["rank"].tolist() == rankdata(-table["estimate"], "min").tolist()
        assert table.eval("1 <= rank_lower <= rank <= rank_upper").all()
        assert table.eval("ci_lower < estimate < ci_upper").all()
        loaded = cde.load(tmp_path / "fit").level_table(factor, term)
        pd.testing.assert_frame_equal(loaded, table, atol=1e-6)
        top = table.sort_values("rank").head()
        assert "lme4's normal" in " ".join(repr(top).split()) and "lme4" in top._repr_html_()


def test_row_order_labels_and_a_covariate_s_origin_do_not_matter():
    data = crossed(n=500)
    other = data.sample(frac=1, random_state=0).assign(a=lambda d: -d["a"], x=lambda d: d["x"] + 9)
    first, second = (cde.fit(FORMULA, own).level_table("a") for own in (data, other))
    assert_allclose(second[::-1], first, atol=1e-4)


def test_levels_without_variance_could_have_any_rank():
    half = crossed(n=200)
    data = pd.concat([half.assign(twin=name) for name in "pqr"])
    table = cde.fit("y ~ x + (1|a) + (1|twin)", data).level_table("twin")
    assert table[["rank", *RANK_ENDS]].to_numpy().tolist() == [[1, 1, 3]] * 3
    assert "cannot be ranked" in table.attrs["note"]


def test_grouped_effects_are_drawn_by_their_chances_a_few_draws_at_a_time(monkeypatch):
    monkeypatch.setattr(ranks, "_ENTRIES_AT_ONCE", 100)
    points = ranks.NormalEffects(np.array([0.0, 1.0]), np.zeros(2), np.zeros((2, 0)))
    high = np.array([0, 0, 0.005, 0.3, 1, 1])
    effects = ranks.GroupedEffects(points, np.array([1 - high, high]))
    ends, places = ranks.effect_and_rank_limits(effects, 6, 0.05, np.random.default_rng(0))
    assert ends.T.tolist() == [[0, 0]] * 3 + [[0, 1]] + [[1, 1]] * 2
    assert places.T.tolist() == [[3, 6]] * 3 + [[1, 6]] + [[1, 3]] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("users",), "Did you mean 'user'"),
        (("user", "x"), "Choose from 'Intercept'"),
        (("user", None, 5), "between 0 and 1"),
        (("user", None, 1e-9), "at least 0.0001"),
    ],
)
def test_bad_arguments_are_named(linear_fit, arguments, message):
    with pytest.raises(cde.OptionError, match=message):
        linear_fit.level_table(*arguments)


def test_a_dask_fit_gives_the_same_tables():
    data = crossed("poisson", n=600, slopes=0.5)
    with local_client(2, processes=False):
        found, expected = (
            cde.fit("y ~ x + (x|a) + (1|b)", own, "poisson") for own in (cut(data, 200), data)
        )
        for factor in "ab":
            tables = [res.level_table(factor) for res in (found, expected)]
            assert_allclose(*(own.drop(columns=RANK_ENDS) for own in tables), atol=1e-3)
            assert_allclose(*(own[RANK_ENDS] for own in tables), atol=1)
        assert_allclose(found.icc_interval(), expected.icc_interval(), atol=1e-3)


def test_a_mixture_of_one_normal_group_gives_the_mixed_model_s_table():
    model = cde.CDE.from_formula("y ~ x + trait + (1|a)", crossed(n=400), n_support=1)
    mixture, pooled = (model.fit(method).level_table("a") for method in ("mixture", "pooled"))
    assert_allclose(mixture[ENDS], pooled[ENDS], atol=0.02)
    assert_allclose(mixture[RANK_ENDS], pooled[RANK_ENDS], atol=1)
    assert mixture.attrs["note"] == ""
