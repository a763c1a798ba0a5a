import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from experiments import CROSSED, experiment
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

import cdemodels as cde

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")

CODINGS = ["C({}, Sum)", "C({}, Helmert)", "C({}, Poly)", "relevel(factor({0}), ref='{0}1')"]


@pytest.mark.parametrize("empty", [None, "a0c0", "a1c1"])
@pytest.mark.parametrize("coding", CODINGS)
def test_the_coding_does_not_matter(coding, empty):
    data, formula = experiment(1, subjects=18, keep=0.7, empty=empty), "y ~ {} * {} + {} * x"
    plain = cde.fit(formula.format(*"acc") + CROSSED, data, reml=True)
    coded = cde.fit(formula.format(*map(coding.format, "acc")) + CROSSED, data, reml=True)
    for kind in (2, 3):
        assert_allclose(coded.anova(kind), plain.anova(kind), rtol=1e-3)


@pytest.mark.parametrize(("kind", "seed"), [(2, 0), (3, 1), (3, 2)])
def test_without_factors_it_is_statsmodels_anova_under_sum_contrasts(kind, seed):
    data = experiment(seed, subjects=24, keep=0.7)
    ols = smf.ols("y ~ C(a, Sum) * C(b, Sum) * C(c, Sum) + bs(x, df=4)", data).fit()
    theirs = anova_lm(ols, typ=kind).drop(["Intercept", "Residual"], errors="ignore")
    ours = cde.fit("y ~ a * b * c + bs(x, df=4)", data, reml=True).anova(kind)
    assert_allclose(
        *(
            np.sort(t.to_numpy(), axis=0)
            for t in (ours[["F", "df_num", "pvalue"]], theirs[["F", "df", "PR(>F)"]])
        ),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("response", "family"), [("hit", "binomial"), ("I(hit + (y > 0))", "ordered_logit")]
)
def test_type_3_is_the_wald_test_under_sum_contrasts(response, family):
    data = experiment(subjects=24, keep=0.8)
    coded = cde.fit(f"{response} ~ C(a, Sum) * C(c, Sum) + (1|subject)", data, family)
    table = cde.fit(f"{response} ~ a * c + (1|subject)", data, family).anova()
    assert_allclose(table["chi2"], coded.wald_test_terms().table["statistic"][-3:], rtol=5e-3)


def test_a_term_is_averaged_over_one_nested_in_it():
    nested, crossed = (
        cde.fit(f"y ~ {fixed}" + CROSSED, experiment(keep=0.7), reml=True).anova()
        for fixed in ("a / c", "a * c")
    )
    assert_allclose(nested.loc["a"], crossed.loc["a"], rtol=1e-4)
    assert nested.loc["a:c", "df_num"] == 4


@pytest.mark.parametrize("names", ["pqrs", "srqp", "qspr"])
def test_a_term_that_is_aliased_with_later_ones_is_averaged_over_them(names):
    data = experiment(subjects=24, keep=0.8)
    is_treated = data["item"] > 1
    data = data.assign(
        treated=np.where(is_treated, "yes", "no"),
        source=np.where(is_treated, (data["item"] % 3).map(names.__getitem__), names[3]),
        rate=np.where(is_treated, data["a"], names[0]),
    )
    res = cde.fit("y ~ treated + source * rate + (1|subject)", data, reml=True)
    cells = data.groupby(["treated", "source", "rate"]).ngroup()
    by_cell = cde.fit("y ~ 0 + C(cell) + (1|subject)", data.assign(cell=cells), reml=True)
    expected = by_cell.t_test([-1, *[1 / 6] * 6]).tvalue[0] ** 2
    assert res.anova().loc["treated", "F"] == pytest.approx(expected, rel=1e-4)
    assert res.marginal_means("treated").pairwise()["statistic"].item() ** 2 == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("basis", ["ns(x, 3)", "bs(x, df=4)", "cr(x, df=3)"])
def test_a_term_is_tested_where_a_splines_variable_is_zero_or_else_at_its_mean(basis):
    data = experiment(subjects=24)
    for shift, at in [(0, {"x": 0}), (50, None)]:
        res = cde.fit(f"y ~ a * {basis} + (1|item)", data.assign(x=data["x"] + shift))
        with cde.errors.muted() as told:
            found = res.anova().loc["a", "pvalue"]
        assert found == pytest.approx(res.marginal_means("a", at=at).pairwise()["pvalue"].item())
        assert any("zero lies outside" in message for message, _ in told) == bool(shift)


def test_collinear_and_constant_terms_have_no_row_and_arrays_work():
    data = experiment().assign(twice=lambda d: 2e6 * d["x"], same="k")
    table = cde.fit("y ~ x + twice + same + c" + CROSSED, data, reml=True).anova()
    pd.testing.assert_frame_equal(table, cde.fit("y ~ x + c" + CROSSED, data, reml=True).anova())
    arrays = cde.CDE(data["y"], data[["x", "half"]], data[["subject"]]).fit(reml=True)
    assert_allclose(arrays.anova("II")["pvalue"], arrays.pvalues[1:])


def test_what_cannot_be_tested_is_refused():
    trend = np.array([[-1.0], [0.0], [1.0]])  # noqa: F841
    with pytest.raises(cde.OptionError, match="do not tell all their categories apart"):
        cde.fit("y ~ C(c, trend)" + CROSSED, experiment()).anova()
    with pytest.raises(cde.OptionError, match="Choose 2 or 3"):
        cde.fit("y ~ c", experiment()).anova(1)
