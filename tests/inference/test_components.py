import numpy as np
import pandas as pd
import pytest
import side_designs
from dense_gaussian import Dense
from experiments import CROSSED, experiment, fitted
from numpy.testing import assert_allclose
from samples import crossed
from scipy import stats
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import cdemodels as cde
from cdemodels.estimation.marginal.laplace import Laplace
from cdemodels.inference.components import Share, evaluator_of
from cdemodels.results import variances

ENDS = ["ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def sloped():
    data = experiment(2, subjects=10, items=8, slope_sd=1.5)
    return cde.fit("y ~ x + c + (x|subject) + (1|item)", data, reml=True)


@pytest.mark.parametrize("method", ["profile", "profile-reml"])
@pytest.mark.parametrize("name", ["sloped", "no_intercept", "perfect_correlation"])
def test_the_literal_likelihood_falls_by_the_right_amount_at_each_limit(name, method, sloped):
    res = sloped if name == "sloped" else fitted(name, reml=True)
    table, dense, reml = res.variance_components(0.1, method), Dense(res), method != "profile"
    peak, critical = dense.least_deviance(table, reml), stats.chi2.ppf(0.9, 1)
    for row, ends in enumerate(table[ENDS].to_numpy()):
        for end in ends:
            fall = dense.least_deviance(table, reml, row, end) - peak
            if end in (-1, 0, 1):
                assert fall < critical
            else:
                assert fall == pytest.approx(critical, abs=0.01)


def test_wald_limits_come_from_the_literal_curvature(sloped):
    table, dense = sloped.variance_components(method="wald"), Dense(sloped)
    is_sd = ~table["term"].str.startswith("corr(").to_numpy()
    point = np.where(is_sd, np.log(table["estimate"].abs()), np.arctanh(table["estimate"] * ~is_sd))

    def natural(values):
        return np.where(is_sd, np.exp(values), np.tanh(values))

    hessian = approx_hess(point, lambda values: dense.deviance(natural(values), True) / 2, 1e-3)
    reach = 1.96 * np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert_allclose(table[ENDS].T, [natural(point - reach), natural(point + reach)], 0.02, 0.01)
    assert table["term"].tolist() == [
        "Intercept",
        "x",
        "corr(Intercept, x)",
        "Intercept",
        "Residual",
    ]


@pytest.mark.parametrize("name", ["slopes", "zero_variance", "counts"])
def test_integrating_the_gradient_gives_the_limits_that_the_value_does(name, monkeypatch):
    exact = fitted(name).variance_components()
    monkeypatch.setattr(Laplace, "has_exact_value", False)
    assert_allclose(fitted(name).variance_components()[ENDS], exact[ENDS], atol=2e-3)


@pytest.mark.parametrize("method", ["profile", "wald"])
def test_intervals_respect_the_boundary(method):
    zero = fitted("zero_variance").variance_components(method=method).iloc[1]
    assert zero["estimate"] == zero["ci_lower"] == 0 < zero["ci_upper"] < 1
    perfect = fitted("perfect_correlation").variance_components(method=method).iloc[2]
    assert [abs(perfect["estimate"]), *perfect[ENDS]] == pytest.approx([1, -1, 1])


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("hit", "probit", {"approximation": "quadrature"}),
        ("I(count + 0.5)", "gamma", {}),
        ("count", "negative_binomial", {}),
        ("I(hit + (y > 0))", "ordered_logit", {}),
    ],
)
def test_with_many_levels_both_methods_agree_in_other_families(response, family, options):
    res = cde.fit(f"{response} ~ x + (1|subject)", experiment(subjects=150), family, **options)
    profile, wald = (res.variance_components(method=method) for method in ("profile", "wald"))
    assert_allclose(profile[ENDS], wald[ENDS], rtol=0.04)
    assert profile["estimate"].item() ** 2 == pytest.approx(res.cov_re["subject"].iloc[0, 0])


def test_what_has_no_intervals_is_refused():
    for res, method, message in [
        (cde.fit("y ~ x", experiment()), "profile", "no factors"),
        (cde.fit("y ~ x" + CROSSED, experiment(), method="discrete"), "wald", "See cov_re"),
        (fitted("balanced"), "profile-reml", "needs a fit with reml=True"),
        (fitted("maximal", maxiter=1), "wald", "did not converge"),
        (fitted("balanced"), "Wald", "Did you mean 'wald'"),
    ]:
        with pytest.raises(cde.OptionError, match=message):
            res.variance_components(method=method)


def test_rsquared_of_the_sleep_study_is_the_published_one(sleep):
    """As MuMIn and performance give it, with Johnson's mean variance for the slopes."""
    res = cde.fit("Reaction ~ Days + (Days|Subject)", sleep, reml=True)
    assert_allclose([res.rsquared_marginal, res.rsquared_conditional], [0.279, 0.799], atol=5e-4)
    assert res.icc == {"Subject": pytest.approx(0.722, abs=5e-4)}


def test_rsquared_under_a_link_counts_weights_and_leaves_out_the_offset():
    data = experiment().assign(w=lambda d: 1 + d["item"] % 3)
    res = cde.fit("hit ~ x + c + offset(dose)" + CROSSED, data, "binomial", weights="w")
    fixed = np.repeat(res.model.exog @ res.params, data["w"]).var(ddof=1)
    effects = np.array([cov.iloc[0, 0] for cov in res.cov_re.values()])
    left = effects.sum() + np.pi**2 / 3
    assert res.rsquared_marginal == pytest.approx(fixed / (fixed + left))
    assert res.rsquared_conditional == pytest.approx((fixed + effects.sum()) / (fixed + left))
    assert_allclose(list(res.icc.values()), effects / left)


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize("method", ["profile", "wald"])
def test_separation_leaves_a_variance_unbounded_only_if_it_takes_all_the_rows(method):
    data = experiment().assign(is_sure=lambda d: d["x"] > 1)
    res = cde.fit("I(x > 0) ~ x" + CROSSED, data, "probit")
    assert res.variance_components(method=method)[ENDS].to_numpy().tolist() == [[0, np.inf]] * 2
    data["hit"] |= data["is_sure"]
    partly, rest = (
        cde.fit(f"hit ~ {fixed} + (1|subject)", own, "logit", approximation="laplace")
        for fixed, own in [("is_sure", data), ("1", data[~data["is_sure"]])]
    )
    assert_allclose(*(r.variance_components(method=method)[ENDS] for r in (partly, rest)), 0.02)


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize(("family", "seed"), [("gamma", 7), ("negative_binomial", 3)])
def test_a_profile_brings_a_dispersion_back_from_its_limit(family, seed):
    """As a row's own effect shrinks, the family's dispersion must take over its variance."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"row": range(200)})
    data["y"] = side_designs.draw(rng, family, rng.normal(2, 0.7, 200), 3.0)
    res = cde.fit("y ~ 1 + (1|row)", data, family, approximation="laplace")
    assert max(res.family_params.values()) > 1e4
    lower = res.variance_components()["ci_lower"].item()
    likelihood = evaluator_of(res.model.prepared.problem, res.record.estimate)

    def deviance(coefficients):
        at = likelihood.evaluate(np.append(coefficients, lower**2), np.zeros(200), 1e-10)
        return -2 * at.value

    least = minimize(deviance, [2.0, 1.0], method="Nelder-Mead", options={"fatol": 1e-4}).fun
    fall = least + 2 * (res.llf - res.record.findings["log_constant"])
    assert fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


@pytest.mark.parametrize("reml", [False, True])
def test_the_literal_likelihood_falls_by_the_right_amount_at_the_icc_s_limits(reml):
    data = crossed(n=150, levels=(15, 10), sd=(1, 0.8)).assign(y=lambda d: 50 * d["y"])
    res = cde.fit("y ~ x + (1|a) + (1|b)", data, reml=reml)
    table, dense = res.icc_interval(0.1), Dense(res)
    assert table["estimate"].to_dict() == res.icc

    def least_deviance(k, share):
        def deviance(logs):
            other, residual = np.exp(logs)
            parts = np.insert([other, residual], k, share / (1 - share) * (other + residual))
            return dense.deviance(np.sqrt(parts), reml)

        return minimize(deviance, np.log([res.scale] * 2), method="Nelder-Mead").fun

    for k, (estimate, *ends) in enumerate(table.to_numpy()):
        falls = [least_deviance(k, end) - least_deviance(k, estimate) for end in ends]
        assert_allclose(falls, stats.chi2.ppf(0.9, 1), atol=0.01)


def test_with_a_fixed_residual_the_icc_s_limits_follow_from_the_sd_s():
    res = cde.fit("hit ~ x + (1|subject)", experiment(), "binomial")
    squares = res.variance_components()[ENDS] ** 2
    assert_allclose(res.icc_interval()[ENDS], squares / (squares + np.pi**2 / 3), atol=1e-3)
    zero = fitted("zero_variance").icc_interval().iloc[1]
    assert zero["estimate"] == zero["ci_lower"] == 0 < zero["ci_upper"] < 1


def test_the_icc_s_gradient_follows_the_mean_count_and_theta():
    data = crossed("negative_binomial", n=400, slopes=0.5)
    res = cde.fit("y ~ x + (x|a) + (1|b)", data, "negative_binomial")
    likelihood = evaluator_of(res.model.prepared.problem, res.record.estimate)
    share = Share(0, variances._residual_function(res.record, res.model.prepared))
    point = likelihood.parameters_of(res.record.estimate.state)
    value, gradient = share.at(likelihood, point)
    assert value == pytest.approx(res.icc["a"], rel=1e-4) and gradient[0] > 0
    expected = approx_fprime(point, lambda own: share.at(likelihood, own)[0], 1e-5, centered=True)
    assert_allclose(gradient, expected.ravel(), atol=1e-6)
