"""REML and its tests beside lmerTest, pbkrtest and emmeans. `experiments.py` has the designs."""

import numpy as np
import pytest
from experiments import DESIGNS, answers, fitted
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")

GAUSSIAN = [name for name, design in DESIGNS.items() if design.family == "gaussian"]
CASES = [
    (name, ddf)
    for name in GAUSSIAN
    for ddf in ("satterthwaite", "kenward-roger")
    if ddf in answers()[name]
]


def numbers(rows):
    return np.array(rows, dtype=float)


def test_the_designs_have_what_their_names_say():
    assert answers()["zero_variance"]["singular"] and answers()["perfect_correlation"]["singular"]
    assert fitted("perfect_correlation", reml=True).record.estimate.ranks == [1, 1]
    assert fitted("empty_cell", reml=True).model.dropped_columns
    assert fitted("probed", reml=True).record.outline.layout.rest_size > 400


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_reml_criterion(name):
    res = fitted(name, reml=True)
    assert res.converged and res.likelihood_kind == "restricted"
    assert -2 * res.llf == pytest.approx(answers()[name]["criterion"], abs=0.02)


@pytest.mark.parametrize(("name", "ddf"), CASES)
def test_coefficients(name, ddf):
    res = fitted(name, reml=True, ddf=ddf)
    params, bse, df = numbers(answers()[name][ddf]["coefficients"]).T
    assert_allclose((res.params - params) / bse, 0, atol=0.005)
    assert_allclose(res.bse, bse, rtol=0.005)
    assert_allclose(res.ddf, df, rtol=0.02)


@pytest.mark.parametrize("name", [name for name in GAUSSIAN if "ml" in answers()[name]])
def test_satterthwaite_after_maximum_likelihood(name):
    df = numbers(answers()[name]["ml"])[:, 2]
    assert_allclose(fitted(name, ddf="satterthwaite").ddf, df, rtol=0.02)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize(("name", "ddf"), CASES)
def test_anova(name, ddf, kind):
    table, expected = fitted(name, reml=True, ddf=ddf).anova(kind), answers()[name][ddf]
    f, df_num, df_denom, pvalue = numbers(expected[f"type{kind}"]["rows"]).reshape(-1, 4).T
    assert list(table.index) == expected[f"type{kind}"]["names"]
    assert table["df_num"].tolist() == df_num.tolist()
    assert_allclose(table["F"].astype(float), f, rtol=0.01)
    assert_allclose(table["df_denom"].astype(float), df_denom, rtol=0.02)
    assert_allclose(table["pvalue"].astype(float), pvalue, rtol=0.02, atol=1e-6)


def assert_same_means(means, expected):
    """Columns are the estimate, its error and df, a comparison's p-value, and the limits."""
    tables = {"table": means.table} | {
        adjust: means.pairwise(adjust).drop(columns="statistic") for adjust in ("tukey", "holm")
    }
    for key, table in tables.items():
        ours, theirs = table.replace(np.inf, np.nan).to_numpy(), numbers(expected[key])
        scaled = (ours / theirs[:, [1]], theirs / theirs[:, [1]])
        assert_allclose(*(both[:, [0, 1]] for both in scaled), atol=0.005)
        assert_allclose(*(both[:, -2:] for both in scaled), atol=0.02)
        assert_allclose(ours[:, 2:-2], theirs[:, 2:-2], rtol=0.02, atol=1e-6)


@pytest.mark.parametrize(("name", "ddf"), [case for case in CASES if DESIGNS[case[0]].means])
def test_marginal_means(name, ddf):
    means = fitted(name, reml=True, ddf=ddf).marginal_means(*DESIGNS[name].means)
    assert_same_means(means, answers()[name][ddf]["means"])


@pytest.mark.parametrize("scale", ["link", "response"])
@pytest.mark.parametrize("name", ["binary", "counts"])
def test_marginal_means_under_a_link(name, scale):
    means = fitted(name).marginal_means(*DESIGNS[name].means, scale=scale)
    assert_same_means(means, answers()[name][scale])


def lme4_name(factor, term):
    if factor == "Residual":
        return "sigma"
    parts = term.removeprefix("corr(").removesuffix(")").split(", ")[::-1]
    parts = [p.replace("Intercept", "(Intercept)").replace("[T.", "").strip("]") for p in parts]
    return f"{'sd' if len(parts) == 1 else 'cor'}_{'.'.join(parts)}|{factor}"


@pytest.mark.parametrize("name", [name for name in DESIGNS if "profile" not in DESIGNS[name].skip])
def test_profile_limits(name):
    table = fitted(name, reml=name in GAUSSIAN).variance_components()
    expected = answers()[name]["profile"]
    # lme4 names a nested factor from the inside out.
    factors = [":".join(factor.split(":")[::-1]) for factor in table["factor"]]
    names = list(map(lme4_name, factors, table["term"]))
    limits = numbers(expected["rows"])[[expected["names"].index(name) for name in names]]
    scale = np.where(table["estimate"] > 0, table["estimate"], limits[:, 1])
    scale[table["term"].str.startswith("corr(")] = 1.0
    assert len(names) == len(expected["names"])
    assert_allclose((table[["ci_lower", "ci_upper"]] - limits) / scale[:, None], 0, atol=0.01)
