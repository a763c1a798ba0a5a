import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cdemodels as cde
from cdemodels.results.constraints import read_constraints


@pytest.fixture(scope="module")
def twins(survey):
    formula = "count ~ kind + x + x:z"
    glm = smf.glm(formula, survey, family=sm.families.Poisson()).fit()
    return cde.fit(formula, survey, family="poisson"), glm


@pytest.mark.parametrize("hypothesis", ["x = 0.2", "kind[T.b] = kind[T.c d], 2 * x:z = x - 0.3"])
@pytest.mark.parametrize("small_sample", [False, True])
def test_tests_equal_those_of_statsmodels(twins, hypothesis, small_sample):
    ours, theirs = (res.t_test(hypothesis, use_t=small_sample) for res in twins)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=2e-3)
    ours, theirs = (res.wald_test(hypothesis, use_f=small_sample, scalar=True) for res in twins)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=2e-3)
    assert "test" in str(ours)


@pytest.mark.parametrize("options", [{}, {"skip_single": True, "combine_terms": ["x"]}])
def test_terms_equal_those_of_statsmodels(twins, options):
    ours, theirs = (res.wald_test_terms(scalar=True, **options).table for res in twins)
    assert sorted(ours.index) == sorted(theirs.index)
    columns = ["statistic", "df_constraint"]
    assert_allclose(ours.loc[theirs.index, columns], theirs[columns].astype(float), rtol=2e-3)


def test_thresholds_can_be_named(ordinal_fit):
    low, middle, _ = ordinal_fit.threshold_names
    contrast = np.array([0, 0, 0, -1, 1, 0])
    test = ordinal_fit.t_test(f"{middle} - {low} = 1")
    assert_allclose(test.effect, contrast @ ordinal_fit.params)
    assert_allclose(test.sd**2, contrast @ ordinal_fit.cov_params() @ contrast)
    assert list(ordinal_fit.wald_test_terms().table.index) == ["x", "kind"]


@pytest.mark.parametrize(
    ("hypothesis", "matrix", "targets"),
    [
        ("a = -1e-3", [[1, 0, 0]], [-0.001]),
        ("a = -(1|2 + 1)", [[1, 0, 1]], [-1]),
        ("a = bs(a, df=3)[1] = 2", [[1, -1, 0], [0, 1, 0]], [0, 2]),
        ("(a = 0), (`1|2` * -2 = 1)", [[1, 0, 0], [0, 0, -2]], [0, 1]),
        (["a", "1|2 = 3"], [[1, 0, 0], [0, 0, 1]], [0, 3]),
        ({"a": -2}, [[1, 0, 0]], [-2]),
        (([0, 1, 0], 4), [[0, 1, 0]], [4]),
        (pd.Series({"1|2": 1, "a": -1}), [[-1, 0, 1]], [0]),
    ],
)
def test_ways_to_write_a_hypothesis(hypothesis, matrix, targets):
    read = read_constraints(hypothesis, ["a", "bs(a, df=3)[1]", "1|2"])
    assert_allclose(read[0], matrix)
    assert_allclose(read[1], targets)


def test_a_redundant_hypothesis_adds_nothing(linear_fit):
    plain = linear_fit.wald_test("x = 0, age = 0")
    redundant = linear_fit.wald_test("x = 0, age = 0, x + age = 0")
    assert redundant.df_denom == 2
    assert redundant.statistic == pytest.approx(plain.statistic)


def test_the_joint_test_ignores_units(survey, linear_fit):
    data = survey.assign(x=survey["x"] * 1e8, age=survey["age"] * 1e-8)
    rescaled = cde.fit(linear_fit.model.formula, data)
    statistics = [res.wald_test("x, age").statistic for res in (linear_fit, rescaled)]
    assert_allclose(*statistics, rtol=1e-3)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("agee = 0", "no parameter 'agee'. Did you mean 'age'"),
        ("b1 = 0", "no parameter 'b1'"),
        ("x * age = 0", "linear equations"),
        ("x =", "linear equations"),
        ([1, 0], "5 columns"),
        ("x = x", "must involve a parameter"),
        ("", "must involve a parameter"),
        ("x = 0, x = 1", "contradict"),
    ],
)
def test_bad_hypotheses(linear_fit, hypothesis, message):
    with pytest.raises(cde.CDEError, match=message):
        linear_fit.wald_test(hypothesis)


def test_a_singular_covariance_is_refused(linear_fit):
    with pytest.raises(cde.CDEError, match="singular"):
        linear_fit.wald_test("x, age", cov_p=np.ones((5, 5)))


def test_wald_test_takes_statsmodels_arguments_in_order_and_its_own(linear_fit):
    both, test = "x = 0.5, age = 0", linear_fit.wald_test
    chi2, f = test(both).statistic, test(both, use_f=True).statistic
    assert (
        test(both, None, None, True).statistic == test(both, None, True).statistic == f == chi2 / 2
    )
    assert (
        test(both, None, True, False).statistic.shape
        == test(both, None, None, False).statistic.shape
        == (1, 1)
    )
    inverse = np.linalg.inv(linear_fit.cov_params().loc[["x", "age"], ["x", "age"]])
    assert test(both, None, 4 * inverse, True, 1).statistic == pytest.approx(4 * chi2)
    with pytest.raises(cde.OptionError, match="2 x 2"):
        test(both, invcov=np.eye(3))
