"""Algorithms 1 and 2."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from literal import Literal
from samples import FAMILIES, FORMULA, assert_same_fit, crossed, draw
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cdemodels as cde

LINKS = sm.families.links
GLM_FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(LINKS.Probit()),
    "cloglog": sm.families.Binomial(LINKS.CLogLog()),
    "poisson": sm.families.Poisson(),
}
PAPERS_FAMILIES = ["gaussian", "binomial", "poisson", "ordered_probit"]


def one_point_fits(family, data):
    yield cde.fit(FORMULA, data, family, n_support=1, method="discrete")
    yield cde.fit(FORMULA, data, family, n_support=1, method="smoothed")
    yield cde.fit("y ~ x + z", data, family)


@pytest.mark.parametrize("family", GLM_FAMILIES)
def test_one_point_or_no_factor_is_a_glm(family):
    data = crossed(family)
    glm = smf.glm("y ~ x + z", data, family=GLM_FAMILIES[family]).fit(method="newton", tol=1e-12)
    for res in one_point_fits(family, data):
        assert_same_fit(res, glm)
        assert res.scale == pytest.approx(glm.scale)
        assert (res.df_model, res.df_resid) == (glm.df_model, glm.df_resid)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_one_point_is_an_ordered_model(link):
    data = crossed(f"ordered_{link}")
    model = OrderedModel(data["y"], data[["x", "z"]], distr=link)
    theirs = model.fit(method="newton", disp=False)
    for res in one_point_fits(f"ordered_{link}", data):
        assert list(res.params.index) == ["x", "z", "0|1", "1|2", "2|3"]
        thresholds = model.transform_threshold_params(theirs.params)[1:-1]
        np.testing.assert_allclose(res.params, [*theirs.params[:2], *thresholds], atol=1e-5)
        np.testing.assert_allclose(res.bse[:3], theirs.bse[:3], rtol=1e-4)
        assert res.aic == pytest.approx(theirs.aic)
        np.testing.assert_allclose(res.predict(which="prob"), theirs.predict(), atol=1e-5)


def test_one_point_is_a_negative_binomial_regression():
    data = crossed("negative_binomial")
    theirs = smf.negativebinomial("y ~ x + z", data).fit(method="newton", disp=False)
    for res in one_point_fits("negative_binomial", data):
        np.testing.assert_allclose([*res.params, res.family_params["alpha"]], theirs.params, 1e-5)
        assert res.aic == pytest.approx(theirs.aic)


def test_one_point_is_a_gamma_regression():
    data = crossed("gamma")
    theirs = smf.glm("y ~ x + z", data, family=sm.families.Gamma(LINKS.Log())).fit(tol=1e-13)
    for res in one_point_fits("gamma", data):
        np.testing.assert_allclose(res.params, theirs.params, rtol=1e-5)
        heights = [theirs.model.loglike(theirs.params, res.scale * c) for c in (0.99, 1, 1.01)]
        assert res.llf == pytest.approx(heights[1])
        assert np.argmax(heights) == 1


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_point_per_level_is_a_dummy_variable_fit(family):
    data = crossed(family)
    res = cde.fit(FORMULA, data, family, n_support=(30, 16), method="discrete", cov_type="sandwich")
    formula = "y ~ x + z + C(a, Sum) + C(b, Sum)"
    dummies = smf.glm(formula, data, family=GLM_FAMILIES[family]).fit(cov_type="HC0", tol=1e-12)
    names = ["Intercept", "x", "z"]
    np.testing.assert_allclose(res.params, dummies.params[names], atol=1e-6)
    np.testing.assert_allclose(res.bse, dummies.bse[names], rtol=1e-5)
    np.testing.assert_allclose(res.fittedvalues, dummies.fittedvalues, atol=1e-5)
    assert res.llf == pytest.approx(dummies.llf)
    assert res.n_params == len(dummies.params) + (family == "gaussian")


@pytest.mark.parametrize("family", PAPERS_FAMILIES)
def test_the_literal_algorithm_cannot_improve_on_ours(family):
    """The tolerance is 1e-8 in the paper's objective, the mean log-likelihood of a row."""
    data = crossed(family, n=900)
    res = cde.fit(FORMULA, data, family, method="discrete")
    literal = Literal(res, data, family, ["x", "z"], ["a", "b"])
    before = literal.objective()
    assert before == pytest.approx(res.llf / len(data))
    literal.sweep()
    assert literal.objective() - before < 1e-8


def test_the_literal_algorithm_does_improve_on_an_unfinished_fit():
    data = crossed("poisson", n=900)
    with pytest.warns(cde.ConvergenceWarning):
        res = cde.fit(FORMULA, data, "poisson", method="discrete", maxiter=1)
    literal = Literal(res, data, "poisson", ["x", "z"], ["a", "b"])
    before = literal.objective()
    literal.sweep()
    assert literal.objective() - before > 1e-6


@pytest.mark.parametrize("family", PAPERS_FAMILIES)
@pytest.mark.parametrize("n_support", [None, (50, 4)], ids=["exact", "interpolated"])
def test_smoothing_matches_the_literal_algorithm(family, n_support):
    data = crossed(family, n=2400, levels=(60, 16))
    model = cde.CDE.from_formula(FORMULA, data, family, n_support)
    literal = Literal(model.fit("discrete"), data, family, ["x", "z"], ["a", "b"])
    res, (effects, slopes) = model.fit("smoothed"), literal.smoothed()
    np.testing.assert_allclose(res.params[["x", "z"]], slopes, atol=1e-5)
    for k, name in enumerate("ab"):
        ours, probabilities = res.random_effects[name], res.membership_probabilities(name)
        np.testing.assert_allclose(ours["Intercept"], effects[k] - effects[k].mean(), atol=1e-6)
        np.testing.assert_allclose(probabilities, literal.pseudo_posterior(k), atol=1e-6)
        np.testing.assert_allclose(
            probabilities @ res.support[name][["Intercept"]], ours, atol=1e-9
        )


@pytest.mark.parametrize("family", PAPERS_FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_well_separated_memberships_are_recovered(family, seed):
    rng = np.random.default_rng(seed)
    data = crossed(n=40_000, levels=(60, 50), seed=seed)
    truth = {
        "a": rng.permutation(np.repeat([0, 1, 2], [45, 10, 5])),
        "b": rng.permutation(np.repeat([0, 1, 2, 3], [4, 6, 30, 10])),
    }
    eta = 0.5 * data["x"] + 1.2 * truth["a"][data["a"]] + truth["b"][data["b"]] - 2.2
    res = cde.fit(FORMULA, data.assign(y=draw(rng, family, eta)), family, (3, 4), method="discrete")
    for name, members in truth.items():
        np.testing.assert_array_equal(res.memberships[name], members)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_the_objective_never_falls_and_the_parts_agree(family, seed):
    data = crossed(family, n=700, levels=(150, 20), sd=(1.0, 0.7), seed=seed)
    data["c"] = np.random.default_rng(seed).integers(9, size=len(data))
    res = cde.fit(FORMULA + " + (1|c)", data, family, method="discrete")
    assert res.converged
    assert np.diff(res.history).min() > -1e-8
    assert res.n_support == {"a": 12, "b": 4, "c": 3}
    for name, support in res.support.items():
        effects, members = res.random_effects[name]["Intercept"], res.memberships[name]
        assert support["Intercept"].is_monotonic_increasing
        np.testing.assert_allclose(support["Intercept"].to_numpy()[members], effects)
        np.testing.assert_allclose(support["share"], np.bincount(members) / len(members))
        assert abs(effects.mean()) < 1e-9
        assert effects.abs().max() < 20
    assert res.support_aic == pytest.approx(res.aic)


def test_more_starts_never_do_worse_and_sometimes_better():
    gains = []
    for seed in range(4):
        model = cde.CDE.from_formula(FORMULA, crossed(levels=(100, 60), seed=seed))
        gains.append(model.fit("discrete", n_starts=5).llf - model.fit("discrete").llf)
    assert min(gains) > -1e-6
    assert max(gains) > 0.01


@pytest.mark.parametrize("family", ["gaussian", "ordered_probit"])
@pytest.mark.parametrize("method", ["pooled", "smoothed"])
def test_a_warm_start_stays_at_the_solution(family, method):
    data = crossed(family, levels=(100, 20))
    cold = cde.fit(FORMULA, data, family, method=method)
    rebuilt = cde.fit(
        FORMULA, data.sample(frac=1, random_state=0), family, method=method, start=cold
    )
    for warm in (cold.model.fit(method, start=cold), rebuilt):
        assert warm.n_iter <= 1 < cold.n_iter
        assert_same_fit(warm, cold, 1e-3)


def test_starts_from_other_models_and_from_numbers():
    data = crossed("poisson")
    cold = cde.fit(FORMULA, data, "poisson")
    smaller = cde.fit("y ~ x + (1|a)", data[data["a"] < 20], "poisson", method="smoothed")
    for start in (smaller, [0.0, 1.0, 0.0], {"x": 0.4}, cold.params):
        assert_same_fit(cde.fit(FORMULA, data, "poisson", start=start), cold, 1e-3)
    for start, message in [
        ([1.0], "3 numbers"),
        ({"xx": 1}, "Did you mean 'x'"),
        ([np.nan] * 3, "finite"),
    ]:
        with pytest.raises(cde.CDEError, match=message):
            cde.fit(FORMULA, data, "poisson", start=start)
    with pytest.raises(cde.CDEError, match="start is a poisson fit"):
        cde.fit(FORMULA, data, start=cold)


@pytest.mark.parametrize("method", ["pooled", "smoothed", "discrete"])
def test_an_unfinished_fit_warns_and_says_so(method):
    with pytest.warns(cde.ConvergenceWarning, match="Raise maxiter"):
        res = cde.fit(
            FORMULA, crossed("poisson", levels=(200, 30)), "poisson", method=method, maxiter=1
        )
    assert not res.converged
    assert "did not converge" in " ".join(res.summary().as_text().split())


def test_thresholds_can_be_held_at_those_of_the_model_without_effects():
    data = crossed("ordered_probit")
    plain = cde.fit("y ~ x + z", data, "ordered_probit")
    held = cde.fit(FORMULA, data, cde.families.OrderedProbit("fixed"), method="smoothed")
    assert held.family_params == pytest.approx(plain.family_params)
    assert list(held.params.index) == ["Intercept", "x", "z"]
    chosen = held.predict(which="prob").to_numpy()[np.arange(len(data)), data["y"].astype(int)]
    assert held.llf == pytest.approx(np.log(chosen).sum())
    with pytest.raises(cde.CDEError, match="needs 3 thresholds"):
        cde.fit(FORMULA, data, cde.families.OrderedProbit([0, 1]))


def test_the_array_constructor_matches_the_formula():
    data = crossed("binomial")
    arrays = [data[columns].to_numpy() for columns in ("y", ["x", "z"], ["a", "b"])]
    res = cde.CDE(*arrays, family="binomial", n_support=(4, 3)).fit("smoothed")
    assert_same_fit(res, cde.fit(FORMULA, data, "binomial", {"a": 4, "b": 3}, method="smoothed"))
    np.testing.assert_allclose(res.model.exog[:, 1:], arrays[1], atol=1e-12)
    pd.testing.assert_index_equal(res.params.index, pd.Index(["Intercept", "x1", "x2"]))
