import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense_laplace import row_terms
from samples import FORMULA, METHODS, crossed, draw, indicators
from scipy import linalg
from statsmodels.tools.numdiff import approx_hess

import cdemodels as cde

WITH_TRAIT = "y ~ x + trait + (1|a) + (1|b)"
COV_TYPES = ["marginal", "plugin", "sandwich", "bootstrap", "cluster"]


@pytest.mark.parametrize("method", METHODS)
def test_plugin_is_a_glm_with_the_effects_as_an_offset(method):
    data = crossed("poisson")
    res = cde.fit(FORMULA, data, "poisson", method=method, cov_type="plugin")
    offset = res.linear_predictor() - res.linear_predictor(effects=False)
    glm = smf.glm("y ~ x + z", data, family=sm.families.Poisson(), offset=offset)
    expected = np.linalg.inv(-glm.hessian(res.params.to_numpy()))
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-6)


@pytest.mark.parametrize("penalty", [1, 100])
def test_sandwich_is_the_matrix_of_theorem_two(penalty):
    data = crossed("binomial")
    res = cde.fit(FORMULA, data, "binomial", method="discrete", cov_type="sandwich")
    members = [res.memberships[name].to_numpy()[data[name]] for name in "ab"]
    design = np.hstack([data[["x", "z"]], *map(indicators, members)])
    shares = [res.support[name]["share"].to_numpy() for name in "ab"]
    gap, mean = np.concatenate([[0, 0], shares[0], -shares[1]]), res.fittedvalues.to_numpy()
    hessian = design.T @ (design * (mean * (1 - mean))[:, None]) + penalty * len(data) * np.outer(
        gap, gap
    )
    influence = np.linalg.solve(hessian, design.T * res.resid.to_numpy())
    reported = np.vstack([np.abs(gap), np.eye(2, len(gap))]) @ influence
    np.testing.assert_allclose(res.cov_params(), reported @ reported.T, rtol=1e-5)


@pytest.mark.parametrize("groups", ["a", ["a", "b"], "school"])
def test_cluster_matches_statsmodels(groups):
    data = crossed("poisson").assign(school=lambda frame: frame["a"] // 3)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    res = cde.fit(FORMULA, data, "poisson", n_support=1, method="discrete", **options)
    glm = smf.glm("y ~ x + z", data, family=sm.families.Poisson())
    theirs = glm.fit(cov_type="cluster", cov_kwds={"groups": data[groups].to_numpy()})
    np.testing.assert_allclose(res.cov_params(), theirs.cov_params(), rtol=1e-5)
    by_array = res.get_robustcov_results("cluster", groups=data[groups].to_numpy())
    np.testing.assert_allclose(by_array.bse, res.bse)


def test_pooled_cluster_is_the_robust_generalised_least_squares_covariance():
    data = crossed(n=600)
    res = cde.fit("y ~ x + trait + (1|a)", data)
    robust = res.get_robustcov_results("cluster", use_correction=False)
    levels, exog = indicators(data["a"]), res.model.exog
    marginal = res.scale * np.eye(len(data)) + res.cov_re["a"].iloc[0, 0] * levels @ levels.T
    whitened, residuals = np.linalg.solve(marginal, exog), data["y"] - exog @ res.params.to_numpy()
    influence = linalg.solve(exog.T @ whitened, whitened.T * residuals.to_numpy()) @ levels
    np.testing.assert_allclose(robust.cov_params(), influence @ influence.T, rtol=1e-4)
    assert (res.cov_type, robust.cov_type) == ("marginal", "cluster")
    with pytest.raises(cde.CDEError, match="Leave out use_t"):
        res.get_robustcov_results("cluster", use_t=True)


def test_one_way_clusters_are_not_inflated_by_another_factors_effects():
    res = cde.fit(FORMULA, crossed(levels=(100, 30), sd=(0.6, 5.0)))
    clustered = res.get_robustcov_results("cluster", groups="a")
    np.testing.assert_allclose(clustered.bse[["x", "z"]], res.bse[["x", "z"]], rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_two_way_clusters_hold_where_large_effects_set_the_weights(seed):
    data = crossed("poisson", levels=(60, 40), sd=(0.9, 0.7), seed=seed)
    res = cde.fit(FORMULA, data, "poisson")
    np.testing.assert_allclose(res.get_robustcov_results("cluster").bse, res.bse, rtol=0.35)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordered_probit"])
def test_covariances_that_see_the_levels_agree_when_the_model_is_right(family):
    res = cde.fit(WITH_TRAIT, crossed(family, n=6000, levels=(200, 100)), family)
    for kind, options in [("cluster", {}), ("bootstrap", {"n_boot": 150})]:
        np.testing.assert_allclose(
            res.get_robustcov_results(kind, **options).bse, res.bse, rtol=0.3
        )
    with pytest.warns(cde.CDEWarning, match="treats the effects as known"):
        by_row = res.get_robustcov_results("bootstrap", n_boot=60, resample="rows")
    assert by_row.bse["x"] == pytest.approx(res.bse["x"], rel=0.3)
    assert by_row.bse["trait"] < 0.75 * res.bse["trait"]


def test_the_bootstrap_weights_a_nested_factor_through_its_parent():
    data = crossed(n=3000, levels=(300, 20), sd=(1.0, 0.0)).assign(school=lambda d: d["a"] // 3)
    data["y"] += np.random.default_rng(1).normal(size=100)[data["school"]] / 2
    res = cde.fit("y ~ x + trait + (1|a) + (1|school)", data)
    np.testing.assert_allclose(res.get_robustcov_results("bootstrap").bse, res.bse, rtol=0.2)


def test_the_papers_bootstrap_is_near_its_sandwich_and_is_seeded():
    res = cde.fit(FORMULA, crossed("poisson"), "poisson", method="smoothed", cov_type="sandwich")
    first, again, other = (
        res.get_robustcov_results("bootstrap", n_boot=60, seed=s) for s in (1, 1, 2)
    )
    np.testing.assert_allclose(first.bse[["x", "z"]], res.bse[["x", "z"]], rtol=0.3)
    assert "rows" in first.cov_description
    assert first.bse.equals(again.bse)
    assert not first.bse.equals(other.bse)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", COV_TYPES)
def test_treating_effects_as_known_names_the_columns_that_suffer(method, kind):
    options = {"n_boot": 12} if kind == "bootstrap" else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = cde.fit(WITH_TRAIT, crossed(), method=method, cov_type=kind, cov_kwds=options)
    found = [str(w.message) for w in caught if "as known" in str(w.message)]
    sees_levels = kind == "marginal" or (method == "pooled" and kind in ("bootstrap", "cluster"))
    assert len(found) == (not sees_levels)
    assert np.isfinite(res.bse).all()
    for message in found:
        assert "'trait' (levels of 'a')" in message
        assert "'x'" not in message
        assert message in res.notes


def test_row_level_covariates_raise_no_warning_even_in_tiny_levels():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cde.fit(FORMULA, crossed(levels=(1000, 10)), method="smoothed").notes == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "sandwhich"}, "Did you mean 'sandwich'"),
        ({"cov_type": "bootstrap", "cov_kwds": {"nboot": 9}}, "Did you mean 'n_boot'"),
        ({"cov_type": "bootstrap", "cov_kwds": {"n_boot": 1}}, "from 2 up"),
        ({"cov_kwds": {"groups": "a"}}, "has no option 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1] * 1500}}, "only one cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "1,?500"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "nope"}}, "nope"),
        ({"method": "smooth"}, "Did you mean 'smoothed'"),
        ({"approximation": "agq"}, "Choose from"),
        ({"maxiter": 0}, "maxiter"),
        ({"tol": -1}, "positive"),
        ({"seed": None}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress"),
        ({"n_support": 0}, "from 1 up"),
        ({"n_support": (3,)}, "2 factors"),
        ({"n_support": {"aa": 3}}, "Did you mean 'a'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(cde.CDEError, match=message):
        cde.fit(FORMULA, crossed(), **options)


def rare_events(family, n_levels=1500, size=20):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(n_levels), size)
    x = rng.normal(size=len(g))
    eta = (-2.3 + 0.4 * rng.normal(size=n_levels)[g] + 0.2 * x) * (1 if family == "probit" else 2)
    return pd.DataFrame({"y": draw(rng, family, eta), "x": x, "g": g})


def errors_from_hessian(loglike, point):
    return np.sqrt(np.diag(np.linalg.inv(-approx_hess(point, loglike, 1e-3))))


@pytest.mark.parametrize("family", ["binomial", "probit", "cloglog", "poisson"])
def test_errors_under_rare_events_allow_for_the_variance(family):
    data = rare_events(family)
    res = cde.fit("y ~ x + (1|g)", data, family, approximation="laplace")
    y, g = data["y"].to_numpy(), data["g"].to_numpy()

    def laplace(point):
        fixed, modes = res.model.exog @ point[:2], np.zeros(g.max() + 1)
        for _ in range(12):
            heights, scores, weights = row_terms(family, y, fixed + point[2] * modes[g], [])
            curvature = 1 + point[2] ** 2 * np.bincount(g, weights)
            modes += ((point[2] * np.bincount(g, scores) - modes) / curvature).clip(-1, 1)
        return heights.sum() - (modes @ modes + np.log(curvature).sum()) / 2

    point = np.r_[res.params, np.sqrt(res.cov_re["g"].iloc[0, 0])]
    np.testing.assert_allclose(res.bse, errors_from_hessian(laplace, point)[:2], rtol=0.03)
