"""`refit`, and the parametric bootstraps of tests and variances."""

import numpy as np
import pandas as pd
import pytest
from experiments import CROSSED, experiment
from numpy.testing import assert_allclose
from scipy import stats

import cdemodels as cde
from cdemodels.estimation.marginal.quadrature import Quadrature

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")


@pytest.fixture(scope="module")
def data():
    data = experiment(keep=0.9, slope_sd=0.5)
    data["grade"] = pd.cut(data["y"], [-9, 0, 1, 9], labels=["low", "mid", "high"])
    data = data.assign(
        word=np.where(data["hit"], "yes", "no"), n=data["count"] + 2, w=1 + data["hit"]
    )
    return data.assign(x=data["x"].mask(data["dose"] > 0.95), share=data["count"] / data["n"])


@pytest.mark.parametrize(
    ("left", "new", "family", "options"),
    [
        ("log(dose)", "new", "gaussian", {"reml": True, "offset": "half", "weights": "w"}),
        ("y", "new", "gaussian", {"var_weights": "dose", "reml": True}),
        ("y", "new", "gaussian", {"dispersion": "~ a"}),
        ("y", "new", "gaussian", {"dispersion": "~ 0 + dose"}),
        ("y", "new", "gaussian", {"method": "smoothed"}),
        ("y", "new", "gaussian", {"method": "mixture", "membership": {"subject": "~ c"}}),
        ("word", "new", "binomial", {}),
        ("cbind(count, n - count)", "cbind(new, n - new)", "binomial", {}),
        ("share", "new", "binomial", {"trials": "n"}),
        ("grade", "new", "ordered_logit", {}),
        ("count", "new", "poisson", {"zi": "~ 1"}),
    ],
)
def test_a_refit_is_the_fit_of_that_response(data, left, new, family, options, tmp_path):
    res = cde.fit(f"{left} ~ x" + CROSSED, data, family, **options)
    before, y = res.params, res.simulate(seed=2)[0]
    y = 40 * y + 7 if family == "gaussian" and "0 +" not in str(options) else y
    found = res.refit(y)
    expected = cde.fit(f"{new} ~ x" + CROSSED, data.assign(new=y), family, **options)
    found.save(tmp_path / "refit", rows=True)
    for own in found, cde.load(tmp_path / "refit"), res.refit(y.reindex(data.index)):
        assert_allclose((own.params - expected.params) / expected.bse, 0, atol=0.01)
        assert_allclose(own.bse, expected.bse, rtol=0.01)
        assert_allclose(own.dispersion_params, expected.dispersion_params, atol=0.01)
        assert_allclose(own.resid, expected.resid, atol=0.01 * expected.resid.std())
        assert (own.llf, own.scale) == pytest.approx((expected.llf, expected.scale), rel=1e-3)
    assert res.params.equals(before) and res.refit(y).model.fingerprint != res.model.fingerprint


def test_a_refit_refuses_what_it_cannot_use(data):
    counts, grades = (
        cde.fit(f"{left} ~ x + (1|item)", data, family)
        for left, family in [("count", "poisson"), ("grade", "ordered_logit")]
    )
    cases = [
        (counts, data["count"].to_numpy()[5:9], "has 4 values"),
        (counts, data["count"][::-1], "index of 'y' differs"),
        (counts, data[["count", "n"]], "fit_many"),
        (counts, data["count"].mask(data["hit"] == 1), "is missing in"),
        (counts, data["y"], "whole numbers"),
        (counts, 0 * data["count"], "constant"),
        (grades, data["word"], "not one of the model's categories"),
        (grades, data["grade"].mask(data["grade"] == "mid", "low"), "lacks the category 'mid'"),
    ]
    for res, y, message in cases:
        with pytest.raises(cde.DataError, match=message):
            res.refit(y)
    with pytest.warns(cde.CDEWarning, match="does not keep the options"):
        assert counts.get_robustcov_results("cluster").refit(data["n"]).cov_type == "marginal"


def one_way(n_groups=8, size=4, sd=0.5, seed=4):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    return pd.DataFrame(
        {"g": g, "arm": g % 2, "y": rng.normal(0, sd, n_groups)[g] + rng.normal(size=len(g))}
    )


def test_the_bootstrap_test_of_a_variance_is_the_exact_f_test():
    data = one_way(sd=0.8)
    exact = stats.f_oneway(*data["y"].to_numpy().reshape(8, 4)).pvalue
    fits = cde.fit("y ~ 1", data), cde.fit("y ~ 1 + (1|g)", data.sample(frac=1, random_state=0))
    table = cde.compare(*fits, bootstrap=999)
    row = table.loc["model 2"]
    assert 0.01 < exact < 0.3 and row["lr_n_boot"] == 999 and "P (bootstrap)" in repr(table)
    assert abs(row["lr_pvalue"] - exact) < 3 * np.sqrt(exact / 999)
    assert row["lr_pvalue_chi2"] == cde.compare(*fits).loc["model 2", "lr_pvalue"] > 2 * exact


def test_the_bootstrap_test_of_a_level_covariate_is_the_exact_t_test():
    data = one_way(sd=3.0, seed=1).assign(w=1).eval("y = y + 4 * arm")
    means = data.groupby("g")["y"].mean()
    exact = stats.ttest_ind(means[::2], means[1::2]).pvalue
    fits = [cde.fit(f"y ~ {x} + (1|g)", data, weights="w", reml=True) for x in ("1", "arm")]
    found = [cde.compare(*fits, bootstrap=3000, seed=s).loc["model 2"] for s in (0, 0, 1)]
    assert abs(found[0]["lr_pvalue"] - exact) < 3 * np.sqrt(exact / 3000)
    assert found[0]["lr_pvalue_chi2"] < 0.7 * exact
    assert found[0]["lr_pvalue"] == found[1]["lr_pvalue"] != found[2]["lr_pvalue"]


def test_weighted_rows_in_two_orders_test_as_their_copies_do(data):
    def pvalue(rows, **options):
        small = cde.fit("count ~ 1 + (1|subject)", rows, "poisson", **options)
        large = cde.fit("count ~ dose + (1|subject)", rows[::-1], "poisson", **options)
        return cde.compare(small, large, bootstrap=600).loc["model 2"]

    weighted = pvalue(data, weights="w")
    assert 0.05 < weighted["lr_pvalue_chi2"] < 0.95
    assert weighted["lr_pvalue"] == pytest.approx(weighted["lr_pvalue_chi2"], abs=0.07)


def test_fits_by_quadrature_are_tested_without_it(data, monkeypatch):
    options = {"family": "binomial", "approximation": "quadrature"}
    fits = [cde.fit(f"hit ~ {x}" + CROSSED, data, **options) for x in ("1", "dose")]
    monkeypatch.setattr(Quadrature, "evaluate", lambda *given: pytest.fail("That is slow."))
    row = cde.compare(*fits, bootstrap=400).loc["model 2"]
    assert row["lr_pvalue"] == pytest.approx(row["lr_pvalue_chi2"], abs=0.08)


def test_bootstrap_tests_are_refused_where_they_mean_nothing(data):
    small, large = (cde.fit(f"y ~ {x} + (1|item)", data) for x in ("a", "c"))
    with pytest.raises(cde.OptionError, match="none of these fits is nested"):
        cde.compare(small, large, bootstrap=9)
    with pytest.raises(cde.OptionError, match="bootstrap=True"):
        cde.compare(small, large, bootstrap=True)
    with pytest.raises(cde.OptionError, match="not offered for method='discrete'"):
        cde.compare(small.model.fit("discrete"), large.model.fit("discrete"), bootstrap=9)


def test_bootstrap_intervals_have_the_percentiles_of_the_mean_squares():
    res = cde.fit("I(10 * y) ~ 1 + (1|g)", one_way(10, 5, sd=2.0), reml=True)
    table = res.variance_components(0.1, "bootstrap", n_boot=3000)
    between, within = table["estimate"] ** 2
    rng = np.random.default_rng(0)
    residual = within * rng.chisquare(40, 10**5) / 40
    effect = ((within + 5 * between) * rng.chisquare(9, 10**5) / 9 - residual).clip(0) / 5
    expected = np.sqrt(np.quantile([effect, residual], [0.05, 0.95], axis=1)).T
    assert_allclose(table[["ci_lower", "ci_upper"]], expected, rtol=0.04)


def test_bootstrap_intervals_of_slopes_are_near_the_profiles(slope_fit):
    table = slope_fit.variance_components(method="bootstrap")
    profile = slope_fit.variance_components()
    widths = profile["ci_upper"] - profile["ci_lower"]
    for end in ("ci_lower", "ci_upper"):
        assert (abs(table[end] - profile[end]) < 0.35 * widths).all()
