"""Advice and notes must be safe to follow."""

import numpy as np
import pandas as pd
import pytest
import side_designs
from samples import crossed
from scipy.special import expit

import cdemodels as cde

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")


def all_advice(res):
    return " ".join(res.diagnose()["advice"])


def trial(seed, n_subjects=400, n_visits=5):
    """Subjects drop out after a bad outcome, which is missing at random."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(3, size=n_subjects)
    y = rng.normal(0, 1.5, (n_subjects, 1)) + rng.normal(size=(n_subjects, n_visits))
    y -= 0.2 * np.outer(arm, range(n_visits))
    stays = np.cumprod(rng.random(y.shape) > expit(y - 2), axis=1)
    subject, week = np.nonzero(np.insert(stays[:, :-1], 0, 1, axis=1))
    return pd.DataFrame({"id": subject, "week": week, "arm": arm[subject], "y": y[subject, week]})


@pytest.mark.parametrize("fixed", ["arm * week", "C(arm) * C(week)", "week:C(arm)"])
def test_under_dropout_the_model_is_to_be_kept(fixed):
    advice = all_advice(cde.fit(f"y ~ {fixed} + (1|id)", trial(0)))
    assert "drop out" in advice and "keep the model" in advice
    assert "add its mean" not in advice and "transform" not in advice


def test_a_level_mean_comes_with_its_warning_however_unequal_the_levels():
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(150), rng.integers(2, 30, 150))
    centres = rng.normal(size=150)[a]
    data = pd.DataFrame({"a": a, "x": centres + rng.normal(size=len(a))})
    data["y"] = centres + rng.normal(size=len(a))
    advice = all_advice(cde.fit("y ~ x + (1|a)", data))
    assert "+ x_by_a" in advice and "lagged response" in advice


def test_zero_inflation_is_not_advised_where_it_would_be_estimated_at_zero():
    n_advised = 0
    for seed in range(6):
        rng = np.random.default_rng([1, seed])
        data = pd.DataFrame({"a": rng.integers(20, size=1500), "x": rng.normal(size=1500)})
        mean = np.exp(1.5 * data["x"] + rng.normal(0, 0.4, 20)[data["a"]])
        data["y"] = rng.negative_binomial(mean / 3, 1 / 4)  # The variance is four times the mean.
        res = cde.fit("y ~ x + (1|a)", data, "negative_binomial")
        advice = all_advice(res) + " ".join(res.notes)
        inflated = cde.fit("y ~ x + (1|a)", data, "negative_binomial", zi="~ 1")
        assert not ('zi="~ 1"' in advice and "Leave out zi=" in " ".join(inflated.notes))
        n_advised += "unlikely to help" in advice
    assert n_advised >= 3
    cured = cde.fit("y ~ x + (1|a)", data, "negative_binomial", dispersion="~ x")
    assert cured.diagnose().loc["zeros", "advice"] == ""


def test_advice_on_unequal_variance_keeps_the_dispersion_formula_and_suits_the_response():
    data = side_designs.crossed("gaussian", spread=(0, 1.5)).assign(w=lambda d: 1 + d["a"] % 2)
    res = cde.fit(side_designs.FORMULA, data, dispersion="~ x + offset(log(w))")
    assert "dispersion='~ x + offset(log(w)) + g'" in all_advice(res)
    assert "reml=False" in all_advice(cde.fit(side_designs.FORMULA, data, reml=True))
    skewed = data.assign(y=np.exp(data["y"] / 3))
    assert "gamma" in all_advice(cde.fit(side_designs.FORMULA, skewed))
    assert "gamma" not in all_advice(cde.fit(side_designs.FORMULA, skewed.assign(y=skewed.y - 2)))


def test_counts_that_vary_too_little_are_not_given_more_variance_or_few_clusters():
    data = crossed(levels=(50, 6))
    data["y"] = np.random.default_rng(0).binomial(12, expit(data["x"] / 3 + 1))
    few, many = (all_advice(cde.fit(f"y ~ x + (1|{f})", data, "poisson")) for f in "ba")
    assert "varies less" in few and "negative_binomial" not in few
    assert "cluster" not in few and "cluster" in many


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(x + side|a)", "drop 'side', with 0%"),
        ("(side + x||a)", "drop 'side', with 0%"),
        ("(I(side + 2000) + x|a)", "drop 'I(side + 2000)', with 0%"),
        ("(0 + side|a)", "That holds for 'side'"),
    ],
)
def test_a_singular_fit_names_the_effect_to_drop(term, expected):
    half = crossed(n=800, slopes=0.5)
    data = pd.concat([half.assign(side=-1.0), half.assign(side=1.0)])
    assert expected in " ".join(cde.fit(f"y ~ x + side + {term}", data).notes)


def test_a_large_slope_is_kept_though_its_correlation_is_perfect():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.repeat(range(30), 10), "x": np.tile(np.arange(10.0) - 4, 30)})
    data["y"] = rng.normal(size=30)[data["a"]] * (1 + data["x"]) + np.tile(rng.normal(size=10), 30)
    notes = " ".join(cde.fit("y ~ x + (x|a)", data).notes)
    assert "determine 'x', but dropping that would lose" in notes and "use ||" in notes
