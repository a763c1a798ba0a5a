import numpy as np
import pandas as pd
import pytest
from experiments import experiment
from numpy.testing import assert_allclose
from scipy.special import logit  # noqa: F401

import cdemodels as cde


def box_cox(y, power=0.3):
    return (y**power - 1) / power


@pytest.fixture(scope="module")
def times():
    data = experiment(subjects=15, keep=0.8)
    return data.assign(rt=np.exp(6 + 0.1 * data["y"]), p=1 / (1 + np.exp(-data["y"] / 4)))


@pytest.mark.parametrize(
    "left",
    [
        *("log(rt)", "np.log10(rt + 5)", "log(rt, 2)", "log1p(rt)", "sqrt(rt)", "I(-1000 / rt)"),
        *("I(rt / 1000)", "scale(log(rt))", "I(rt - mean(rt))", "box_cox(rt)", "I(1 / (0 - rt))"),
        *("I((rt - 450)^3)", "log(p / (1 - p))", "logit(p)", "np.arcsin(sqrt(p))", "exp(p)"),
    ],
)
def test_transforming_what_was_back_transformed_gives_the_fits_own_scale(times, left):
    res, name = cde.fit(f"{left} ~ a + (1|item)", times), "p" if "(p" in left else "rt"

    def transformed(values):
        parts = tuple(res.model.spec.learnt)
        return res.model.spec.values_at(parts, {name: np.ravel(values)})[parts[0]][:, 0]

    means = [res.marginal_means("a", back_transform=undo).table for undo in (False, True)]
    predicted = [res.predict(averaged=False, back_transform=undo) for undo in (False, True)]
    drawn = [res.simulate(2, seed=0, back_transform=undo) for undo in (False, True)]
    for plain, undone in (predicted, drawn, [table["mean"] for table in means]):
        assert_allclose(transformed(undone), np.ravel(plain), atol=1e-9)
    assert_allclose(np.sort(transformed(means[1].iloc[0, 3:])), means[0].iloc[0, 3:], rtol=1e-6)
    labels = [[predicted[j].name, drawn[j].columns.name, means[j].columns.name] for j in (0, 1)]
    assert labels == [[res.model.endog_names] * 3, [None] * 3]


def test_after_a_log_pairs_are_ratios_and_after_a_root_differences(times):
    res = cde.fit("log2(rt) ~ c + (1|item)", times, reml=True)
    logs, ratios = (
        res.marginal_means("c", back_transform=undo).pairwise() for undo in (False, True)
    )
    assert ratios.index[0] == "c0 / c1" and logs.columns.name == "log2(rt)"
    ends, tests = ["estimate", "ci_lower", "ci_upper"], ["df", "statistic", "pvalue"]
    assert_allclose(ratios[ends], 2 ** logs[ends])
    assert_allclose(ratios[tests], logs[tests], rtol=1e-6)
    assert "log2(rt)" in res.get_margeff().summary().as_text()
    assert res.get_prediction().summary_frame().columns.name == "log2(rt)"
    means = cde.fit("sqrt(rt) ~ a", times).marginal_means("a", back_transform=True)
    assert means.pairwise().loc["a0 - a1", "estimate"] == -np.diff(means.table["mean"])


def test_averaging_gives_the_mean_in_the_original_units(times):
    res = cde.fit("log(rt) ~ a + (1|item)", times, dispersion="~ a")
    rows = pd.DataFrame({"a": ["a0", "a1"], "item": -1})
    variance = res.predict(rows, "var") + res.effect_variance["item"]
    expected = np.exp(res.predict(rows) + variance / 2)
    assert_allclose(res.predict(rows, averaged=True, back_transform=True), expected)
    assert_allclose(
        res.marginal_means("a", averaged=True, back_transform=True).table["mean"], expected
    )


def test_what_cannot_be_undone_is_refused_by_name(times):
    for left in (
        "abs(y)",
        "I(y^2)",
        "I(rt / dose)",
        "pmin(rt, 500)",
        "round(rt)",
        "I(rt + log(rt))",
    ):
        with pytest.raises(cde.OptionError, match="cannot undo") as caught:
            cde.fit(f"{left} ~ a", times).simulate(back_transform=True)
        assert left in str(caught.value)
    with pytest.raises(cde.OptionError, match="cannot undo"):
        cde.fit("I(rt > 450) ~ a", times, "binomial").predict(back_transform=True)
    speed = cde.fit("I(1 / rt) ~ a", times)
    with pytest.raises(cde.OptionError, match="has no mean"):
        speed.predict(averaged=True, back_transform=True)
    with pytest.raises(cde.OptionError, match="is for which='mean'"):
        speed.predict(which="var", back_transform=True)
    with pytest.warns(cde.CDEWarning, match="outside the range"):
        assert cde.fit("sqrt(count) ~ a", times).simulate(seed=0, back_transform=True)[0].min() == 0
    plain = cde.fit("rt ~ a", times)
    pd.testing.assert_series_equal(plain.predict(back_transform=True), plain.predict())


@pytest.mark.parametrize("left", ["log(rt)", "np.log(`r t` + 1)", "`r t`", "scale(rt)"])
def test_a_file_of_format_1_has_only_the_text_of_the_response(times, left):
    res = cde.fit(f"{left} ~ a", times.assign(**{"r t": times["rt"]}))
    expected, label = res.predict(back_transform=True, averaged=False), res.predict().name
    res.model.spec.learnt.clear()
    assert res.predict().name == label
    if left == "scale(rt)":
        with pytest.raises(cde.OptionError, match="cannot undo"):
            res.predict(back_transform=True)
    else:
        assert_allclose(res.predict(back_transform=True), expected)
