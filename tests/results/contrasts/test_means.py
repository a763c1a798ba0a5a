import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from experiments import CROSSED, experiment, fitted
from numpy.testing import assert_allclose
from scipy import stats

import cdemodels as cde
from cdemodels.results.contrasts import multiplicity


@pytest.mark.parametrize("seed", range(3))
def test_means_are_average_predictions_over_the_whole_grid(seed):
    data = experiment(seed, subjects=18, keep=0.7).assign(period=lambda d: d["item"] % 4)
    formula = "count ~ C(c, Helmert) * bs(x, df=3) + a * b + factor(period) + offset(dose)"
    with cde.errors.muted():
        res = cde.fit(formula + " + (1|subject)", data.assign(b=data["x"] > 1), "poisson")
    means = res.marginal_means("c", by="x", at={"x": [0.5, 1.5]}, scale="link")
    cells = product(["c0", "c1", "c2"], [0.5, 1.5], ["a0", "a1"], [False, True], range(4))
    grid = pd.DataFrame(cells, columns=["c", "x", "a", "b", "period"])
    eta = res.predict(grid.assign(dose=data["dose"].mean()), "linear", effects=False)
    assert_allclose(means.table["mean"].sort_index(), eta.groupby([grid["c"], grid["x"]]).mean())
    rates = res.marginal_means("c", by="x", at={"x": [0.5, 1.5]}, offset=0).table["mean"]
    assert_allclose(rates, np.exp(means.table["mean"] - data["dose"].mean()))


def test_an_ordinal_mean_is_the_expected_score_with_its_thresholds_uncertainty(survey):
    res = cde.fit("stars ~ kind + x + (1|user)", survey, "ordered_probit")
    rows = pd.DataFrame({"kind": ["a", "b", "c d"], "x": survey["x"].mean()})
    expected = res.get_prediction(rows, effects=False).summary_frame()
    assert_allclose(res.marginal_means("kind").table.drop(columns="df"), expected, rtol=1e-5)
    latent = res.marginal_means("kind", scale="link").pairwise("none").iloc[0]
    assert_allclose(latent[["estimate", "se"]], [-res.params.iloc[0], res.bse.iloc[0]])


def test_tukeys_method_is_scipys_in_a_one_way_design():
    data = experiment(keep=0.5)
    ours = cde.fit("y ~ c", data, reml=True).marginal_means("c").pairwise()
    theirs = stats.tukey_hsd(*(rows["y"] for _, rows in data.groupby("c")))
    upper = np.triu_indices(3, 1)
    assert_allclose(ours["pvalue"], theirs.pvalue[upper], rtol=1e-6)
    assert_allclose(ours["ci_lower"], theirs.confidence_interval().low[upper], rtol=1e-6)


def test_custom_contrasts_are_t_tests_however_they_are_written():
    res = fitted("balanced", reml=True, ddf="kenward-roger")
    means, test = res.marginal_means(["a", "b"]), res.t_test("a[T.a1]:b[T.b1]")
    expected = [test.effect[0], test.sd[0], test.df_denom, test.tvalue[0], test.pvalue]
    by_cell = {("a0", "b0"): 1, ("a0", "b1"): -1, "a1 b0": -1, "a1 b1": 1}
    for weights in ([1, -1, -1, 1], np.array([[1, -1, -1, 1]]), by_cell, {"both": by_cell}):
        assert_allclose(means.contrast(weights).iloc[0, :5], expected)
    within = res.marginal_means("a", by="b").contrast({"rise": {"a1": 1, "a0": -1}})
    assert within.loc[("rise", "b0"), "estimate"] == pytest.approx(res.params["a[T.a1]"])
    raw, bonferroni = (means.pairwise(adjust)["pvalue"] for adjust in (None, "bonferroni"))
    assert_allclose(bonferroni, np.minimum(6 * raw, 1))
    assert pickle.loads(pickle.dumps(means)).table.equals(means.table)


def test_an_empty_cell_is_nan_with_a_warning_but_collinear_numbers_do_no_harm():
    with pytest.warns(cde.CDEWarning, match="'c2' cannot be estimated"):
        table = fitted("empty_cell").marginal_means("c").table
    assert table["mean"].isna().tolist() == [False, False, True]
    data = experiment().assign(twin=lambda d: 3 - 2 * d["x"])
    for response, family in [("y", "gaussian"), ("I(hit + (y > 0))", "ordered_logit")]:
        with pytest.warns(cde.CDEWarning, match="Dropped 'twin'"):
            res = cde.fit(f"{response} ~ c + x + twin + (1|item)", data, family)
        plain = cde.fit(f"{response} ~ c + x + (1|item)", data, family)
        assert_allclose(res.marginal_means("c").table, plain.marginal_means("c").table)
    with pytest.warns(cde.CDEWarning, match="cannot be estimated"):
        apart = res.marginal_means("c", at={"x": 5}, scale="link")
    assert_allclose(apart.pairwise(), plain.marginal_means("c", scale="link").pairwise())


def test_an_empty_cell_in_zi_spoils_only_its_own_mean():
    data = experiment(subjects=30, empty="a0c2").assign(
        count=lambda d: d["count"] * (d["dose"] > 0.3)
    )
    with pytest.warns(cde.CDEWarning):
        res = cde.fit("count ~ a + c", data, "poisson", zi="~ a * c")
        table = res.marginal_means(["a", "c"]).table["mean"]
    assert table.isna().tolist() == [False, False, True, False, False, False]
    assert_allclose(table.dropna(), res.predict(table.dropna().index.to_frame()))


def test_means_that_the_model_makes_equal_differ_by_nothing():
    res = cde.fit("y ~ c:x" + CROSSED, experiment(), reml=True)
    pairs = res.marginal_means("c", at={"x": 0}).pairwise()
    assert (pairs["estimate"] == 0).all() and (pairs["pvalue"] == 1).all()


@pytest.mark.parametrize("fixed", ["zone / area + a", "zone + area + a", "a * (area + zone)"])
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_nested_variable_is_averaged_within_its_nest(fixed):
    data = experiment(subjects=30, keep=0.8).assign(
        area=lambda d: (d["subject"] % 5).map("pqrst".__getitem__)
    )
    data["zone"] = np.where(data["area"] < "r", "in", "out")
    res = cde.fit(f"y ~ {fixed} + (1|item)", data)
    cells = data[["zone", "area", "a"]].drop_duplicates()
    predicted = (
        cells.assign(y=res.predict(cells, effects=False)).groupby(["zone", "area", "a"])["y"].mean()
    )
    by_zone = predicted.groupby(["zone", "a"]).mean()
    assert_allclose(res.marginal_means(["zone", "a"]).table["mean"], by_zone)
    assert_allclose(res.marginal_means("a").table["mean"], by_zone.groupby("a").mean())
    areas = res.marginal_means("area", by="zone")
    assert_allclose(areas.table["mean"], predicted.groupby("area").mean())
    assert list(areas.pairwise().index.get_level_values(0)) == ["p - q", "r - s", "r - t", "s - t"]
    whole = [res.predict(data.assign(a=a), effects=False).mean() for a in ("a0", "a1")]
    assert_allclose(res.marginal_means("a", weights="proportional").table["mean"], whole)
    with pytest.raises(cde.OptionError, match="never occur together"):
        res.marginal_means("a", at={"zone": "in", "area": "t"})


def test_proportional_weights_give_the_mean_prediction_for_the_fitted_rows():
    data = experiment(subjects=24, keep=0.6).assign(w=lambda d: 1 + d["item"] % 3)
    res = cde.fit("count ~ a * C(b, Sum) * c + x + (1|item)", data, "poisson", weights="w")
    linear = [res.predict(data.assign(a=a), "linear", effects=False) for a in ("a0", "a1")]
    found = res.marginal_means("a", scale="link", weights="proportional").table
    assert_allclose(found["mean"], np.average(linear, axis=1, weights=data["w"]))
    assert found.columns.name == "count, log scale"


@pytest.mark.parametrize("term", ["cut(x, c(-Inf, 0.5, 1.5, Inf))", "I(x > dose)", "factor(x > 1)"])
def test_a_binned_term_has_the_means_of_a_column_of_its_bins(term):
    data = experiment(subjects=20)
    bins = {
        "c": np.digitize(data["x"], [0.5, 1.5]),
        "I": data["x"] > data["dose"],
        "f": data["x"] > 1,
    }
    inline = cde.fit(f"y ~ a * {term} + (1|item)", data)
    column = cde.fit("y ~ a * C(bin) + (1|item)", data.assign(bin=bins[term[0]]))
    assert_allclose(
        inline.marginal_means("a", by=term).table, column.marginal_means("a", by="bin").table
    )
    last = inline.marginal_means(term).table.index[-1:].tolist()
    chosen = inline.marginal_means("a", at={term: last}).table
    assert_allclose(chosen, column.marginal_means("a", by="bin").table[-2:])


def test_offsets_follow_the_grid():
    data = experiment(subjects=30).assign(days=lambda d: 1 + d["item"])
    data["count"] *= data.index % 3 > 0
    formula = "count ~ a + offset(log(dose)) + (1|item)"
    res = cde.fit(formula, data, "poisson", offset="days", zi="~ x + offset(x)")
    at = {"dose": [0.2, 0.9], "days": 2, "x": 0.5}
    table = res.marginal_means("dose", by="a", at=at).table
    rows = table.index.to_frame().assign(days=2, x=0.5)
    assert_allclose(table["mean"], res.predict(rows, effects=False, averaged=False))
    with pytest.raises(cde.OptionError, match="also on 'days'"):
        res.marginal_means("a", at={"dose": 1})


def test_dunnetts_method_is_scipys_in_a_one_way_design():
    data = experiment(keep=0.5).assign(arm=lambda d: d["a"] + d["b"])
    means = cde.fit("y ~ arm", data, reml=True).marginal_means("arm")
    first, control, *others = (rows["y"] for _, rows in data.groupby("arm"))
    theirs = stats.dunnett(first, *others, control=control, random_state=0)
    ours = means.pairwise(control="a0b1")
    assert list(ours.index) == ["a0b0 - a0b1", "a1b0 - a0b1", "a1b1 - a0b1"]
    assert_allclose(ours["pvalue"], theirs.pvalue, atol=1e-3)
    assert_allclose(ours["ci_lower"], theirs.confidence_interval().low, atol=5e-3)
    assert_allclose(
        means.contrast(np.eye(4)[1:] - np.eye(4)[0], "dunnett"), means.pairwise("dunnett")
    )


def test_a_number_gets_a_ribbon_and_contrasts_their_intervals(markup):
    data = experiment().assign(a=lambda d: d["a"] + markup, rt=lambda d: np.exp(d["y"]))
    res = cde.fit("log(rt) ~ a * x" + CROSSED, data)
    means = res.marginal_means("x", by="a", at={"x": np.linspace(0, 2, 9)})
    ax = means.plot()
    edges = np.concatenate([band.get_paths()[0].vertices[:, 1] for band in ax.collections])
    assert set(edges) == set(means.table[["ci_lower", "ci_upper"]].to_numpy().ravel())
    assert ax.get_ylabel().startswith("log(rt)")
    means = res.marginal_means("a", by="x", at={"x": [0, 1]}, back_transform=True)
    ax = means.plot_contrasts()
    ax.figure.canvas.draw()
    bars = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(bars, means.pairwise()[["ci_lower", "ci_upper"]])
    assert (
        ax.get_xlabel().startswith("Ratio of rt") and markup in ax.get_yticklabels()[0].get_text()
    )


def test_the_plot_shows_the_table_and_keeps_text_literal(markup):
    data = experiment().assign(b=lambda d: "_" + d["b"] + markup, c=lambda d: d["c"] + markup)
    means = cde.fit("y ~ b * c" + CROSSED, data, reml=True).marginal_means("c", by="b")
    ax = means.plot()
    ax.figure.canvas.draw()
    bars = np.concatenate([lines.get_segments() for lines in ax.collections])
    assert_allclose(bars[:, :, 1], means.table[["ci_lower", "ci_upper"]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == sorted(set(data["b"]))
    assert "<b>" not in means._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.marginal_means("subject"), "not a variable or term of the fixed part"),
        (lambda res: res.marginal_means("x"), "Choose its values with at="),
        (lambda res: res.marginal_means("a", by="a"), "only once"),
        (lambda res: res.marginal_means([]), "at least one"),
        (lambda res: res.marginal_means("a", at={"x": np.nan}), "missing one"),
        (lambda res: res.marginal_means("a", at={"c": "c9"}), "c9"),
        (lambda res: res.marginal_means("a", at=[1]), "at must be a dict"),
        (lambda res: res.marginal_means("a", scale="log"), "'response', 'link'"),
        (lambda res: res.marginal_means("a", weights="cells"), "'equal', 'proportional'"),
        (lambda res: res.marginal_means("a", scale="link", averaged=True), "Leave out scale="),
        (lambda res: res.marginal_means("a").pairwise(control="a7"), "no mean 'a7'"),
        (lambda res: res.marginal_means("a").pairwise("Tukey"), "Did you mean 'tukey'"),
        (lambda res: res.marginal_means("a").contrast([1, 2, 3]), "needs 2 finite weights"),
        (lambda res: res.marginal_means("a").contrast({"a7": 1}), "no mean 'a7'"),
        (lambda res: res.marginal_means("a").contrast([1, -1], "tukey"), "for all pairs"),
    ],
)
def test_bad_requests_name_the_cause(call, message):
    with pytest.raises(cde.CDEError, match=message):
        call(fitted("unbalanced"))


def test_tukeys_intervals_repeat_exactly_and_leave_the_global_generator_alone():
    df, before = np.array([5.0, 9.0, 40.0]), np.random.get_state()[1:3]
    found = [multiplicity.adjusted("tukey", np.ones(3), df, 3, 0.05, None)[1] for _ in range(2)]
    assert (found[0] == found[1]).all()
    assert_allclose(found[0], stats.studentized_range.ppf(0.95, 3, df) / 2**0.5, rtol=1e-4)
    assert all(map(np.array_equal, np.random.get_state()[1:3], before))
