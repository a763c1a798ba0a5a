import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from experiments import CROSSED, experiment, fitted
from numpy.testing import assert_allclose
from scipy import stats

import cdemodels as cde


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


def test_means_that_the_model_makes_equal_differ_by_nothing():
    res = cde.fit("y ~ c:x" + CROSSED, experiment(), reml=True)
    pairs = res.marginal_means("c", at={"x": 0}).pairwise()
    assert (pairs["estimate"] == 0).all() and (pairs["pvalue"] == 1).all()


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
        (lambda res: res.marginal_means("a").pairwise("Tukey"), "Did you mean 'tukey'"),
        (lambda res: res.marginal_means("a").contrast([1, 2, 3]), "needs 2 finite weights"),
        (lambda res: res.marginal_means("a").contrast({"a7": 1}), "no mean 'a7'"),
        (lambda res: res.marginal_means("a").contrast([1, -1], "tukey"), "for all pairs"),
    ],
)
def test_bad_requests_name_the_cause(call, message):
    with pytest.raises(cde.CDEError, match=message):
        call(fitted("unbalanced"))
