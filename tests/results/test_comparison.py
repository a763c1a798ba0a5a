import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import cdemodels as cde


def test_a_true_level_constant_covariate_wins(linear_fit, survey):
    without = cde.fit("y ~ x + kind + (1|user) + (1|item)", survey)
    table = cde.compare(without, linear_fit, names=["without", "with"])
    assert list(table.index) == ["with", "without"]
    assert set(table["ranked_by"]) == {"aic"}
    gap = without.aic - linear_fit.aic
    assert_allclose(table["delta"], [0, gap])
    assert_allclose(table["weight"], 1 / (1 + np.exp([-gap / 2, gap / 2])))
    assert_allclose(table["support_aic"], [linear_fit.support_aic, without.support_aic])
    best = table.iloc[0]
    assert (best["lr_against"], best["lr_df"]) == ("without", 1)
    assert best["lr_pvalue"] == pytest.approx(chi2.sf(gap + 2, 1))


def test_the_test_of_a_random_slope_equals_that_of_lme4(slope_fit, sleep):
    best = cde.compare(cde.fit("Reaction ~ Days + (1|Subject)", sleep), slope_fit).iloc[0]
    assert (best.name, best["lr_df"]) == ("model 2", 2)
    assert best["lr_stat"] == pytest.approx(42.139, abs=0.1)


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ("x + (1|user)", "bs(x, df=4) + (1|user)", True),
        ("I(x + z) + (1|user)", "x + z + (1|user)", True),
        ("x", "x + (1|user)", True),
        ("1 + (1|user)", "0 + kind + (1|user)", True),
        ("offset(x) + (1|user)", "x + (1|user)", True),
        ("x + (x||user)", "x + (x|user)", True),
        ("x + (1|user)", "x + z + (1|renamed)", True),
        ("z + (1|user)", "x + age + (1|user)", False),
        ("I(z + 1e8) + (1|user)", "x + age + (1|user)", False),
        ("offset(z) + (1|user)", "x + (1|user)", False),
        ("x + (1|user)", "x + z + (1|item)", False),
        ("x + (x|user)", "x + z + kind + (x||user)", False),
        ("x + (0 + z|user)", "x + (x|user)", False),
    ],
)
@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
def test_only_nested_models_are_tested(survey, small, large, nested):
    data = survey.assign(renamed=survey["user"].str[::-1])
    fits = [cde.fit(f"y ~ {side}", data) for side in (small, large)]
    assert fits[0].n_params < fits[1].n_params
    assert ("lr_pvalue" in cde.compare(fits)) == nested


def test_a_shared_column_name_is_not_nesting(survey):
    small = cde.fit("y ~ x + (1|user)", survey.assign(x=survey["age"]))
    assert "lr_pvalue" not in cde.compare(small, cde.fit("y ~ x + z + (1|user)", survey))


def test_different_links_are_ranked_but_not_tested(binary_fit, survey):
    probit = cde.fit("liked ~ x + z + (1|user) + (1|item)", survey, family="probit")
    table = cde.compare(binary_fit, probit)
    assert "lr_pvalue" not in table and table["aic"].is_monotonic_increasing


def test_shuffled_rows_are_matched_by_their_index(linear_fit, survey):
    shuffled = survey.sort_index()
    formula = "y ~ x + (1|user) + (1|item)"
    assert cde.compare(linear_fit, cde.fit(formula, shuffled))["lr_df"].iloc[0] == 3
    unlabelled = [data.set_axis([0] * len(data)) for data in (survey, shuffled)]
    fits = [cde.fit(linear_fit.model.formula, unlabelled[0]), cde.fit(formula, unlabelled[1])]
    with pytest.warns(cde.CDEWarning, match="not checked for nesting"):
        table = cde.compare(fits)
    assert "lr_df" not in table


@pytest.mark.parametrize("method", ["pooled", "smoothed"])
def test_fits_that_differ_only_in_support_are_ranked_by_it(survey, method):
    formula = "y ~ x + (1|user) + (1|item)"
    table = cde.compare([cde.fit(formula, survey, n_support=g, method=method) for g in (1, 5, 2)])
    assert set(table["ranked_by"]) == {"support_aic"}
    assert list(table["n_support"]) == [(5, 5), (2, 2), (1, 1)]
    assert_allclose(table["delta"], table["support_aic"] - table["support_aic"].min())


def test_a_plain_regression_compares_with_a_conditional_likelihood(survey):
    discrete = cde.fit("y ~ x + (1|user)", survey, method="discrete")
    table = cde.compare(cde.fit("y ~ x", survey), discrete)
    assert table.index[0] == "model 2" and "lr_stat" not in table


@pytest.mark.parametrize(
    ("formula", "rows", "options", "reason"),
    [
        ("count ~ x + (1|user)", slice(1, 1000), {}, r"different rows \(1,000 and 999\)"),
        ("count ~ x + (1|user)", slice(1, 1001), {}, "rows, their weights or the values"),
        ("wins ~ x + (1|user)", slice(1000), {}, r"different responses \(count and wins\)"),
        ("count ~ x + (1|user)", slice(1000), {"method": "discrete"}, "marginal.*conditional"),
        ("count ~ x + (1|user)", slice(1000), {"family": "poisson"}, "density"),
    ],
)
def test_incomparable_fits_are_refused(survey, formula, rows, options, reason):
    first = cde.fit("count ~ x + (1|user)", survey.iloc[:1000])
    with pytest.raises(cde.CDEError, match=reason):
        cde.compare(first, cde.fit(formula, survey.iloc[rows], **options))


def test_only_fits_are_accepted(linear_fit):
    with pytest.raises(cde.CDEError, match="Argument 2 is a CDE, not a fit"):
        cde.compare(linear_fit, linear_fit.model)
    with pytest.raises(cde.CDEError, match="No fits"):
        cde.compare()
