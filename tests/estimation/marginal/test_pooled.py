"""The pooled step, against dense linear algebra and known truths."""

import numpy as np
import pandas as pd
import pytest
from samples import FAMILIES, FORMULA, assert_same_fit, crossed, draw, indicators
from scipy import linalg

import cdemodels as cde
from cdemodels.estimation.solve import choice

SLOPES = "y ~ x + z + (x|a) + (x|b)"


def dense_laplace(res, data, params=None, scales=(1.0, 1.0)):
    """The Laplace likelihood, the effects' modes, and their covariance, with dense matrices."""
    params = res.params if params is None else params
    values = params[res.threshold_names].to_numpy() if res.threshold_names else res.family_values
    fixed = (
        params.get("Intercept", 0.0) + data[["x", "z"]].to_numpy() @ params[["x", "z"]].to_numpy()
    )
    multipliers = data.assign(Intercept=1.0)
    designs, priors = [], []
    for (name, cov), scale in zip(res.cov_re.items(), scales, strict=True):
        own = indicators(data[name])[:, :, None] * multipliers[cov.columns].to_numpy()[:, None]
        designs.append(own.reshape(len(data), -1))
        priors.append(np.kron(np.eye(own.shape[1]), cov * scale))
    design, prior, y = np.hstack(designs), linalg.block_diag(*priors), data["y"].to_numpy()
    modes, precision = np.zeros(len(prior)), np.linalg.inv(prior)
    for _ in range(25):
        score, weights = res.family.derivatives(y, fixed + design @ modes, values)
        hessian = design.T @ (design * weights[:, None]) + precision
        modes += np.clip(np.linalg.solve(hessian, design.T @ score - precision @ modes), -1, 1)
    joint = (
        res.family.loglike(y, fixed + design @ modes, values).sum() - modes @ precision @ modes / 2
    )
    return joint - np.linalg.slogdet(hessian @ prior)[1] / 2, modes, np.linalg.inv(hessian)


def flat(tables):
    return np.concatenate([table.to_numpy().ravel() for table in tables.values()])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("formula", [FORMULA, SLOPES], ids=["intercepts", "slopes"])
def test_the_fit_maximises_the_laplace_likelihood(family, formula):
    data = crossed(family, n=2000, levels=(24, 14), slopes=0.6 * (formula == SLOPES))
    res = cde.fit(formula, data, family, n_support=1)
    best, modes, covariance = dense_laplace(res, data)
    assert res.llf == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(flat(res.random_effects), modes, atol=1e-4)
    np.testing.assert_allclose(flat(res.random_effects_se), np.sqrt(np.diag(covariance)), rtol=1e-3)
    nudge = 0.01 * res.bse * np.random.default_rng(0).normal(size=len(res.bse))
    for sign in (-1, 1):
        assert dense_laplace(res, data, res.params + sign * nudge)[0] < best
        assert dense_laplace(res, data, scales=(1 + sign * 0.005, 1))[0] < best
        assert dense_laplace(res, data, scales=(1, 1 + sign * 0.005))[0] < best


def test_gaussian_covariance_is_that_of_generalised_least_squares():
    data = crossed(n=600)
    res = cde.fit("y ~ x + trait + (1|a) + (1|b)", data)
    marginal = res.scale * np.eye(len(data))
    for name, cov in res.cov_re.items():
        marginal += cov.iloc[0, 0] * indicators(data[name]) @ indicators(data[name]).T
    exog = res.model.exog
    expected = np.linalg.inv(exog.T @ np.linalg.solve(marginal, exog))
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "ordered_probit"])
@pytest.mark.parametrize(
    "formula", [FORMULA + " + (1|near)", SLOPES], ids=["nearly nested", "slopes"]
)
def test_iterative_solves_and_probes_agree_with_exact_algebra(family, formula, monkeypatch):
    rng = np.random.default_rng(3)
    data = crossed(family, n=12_000, levels=(400, 220), slopes=0.4 * (formula == SLOPES))
    data["near"] = np.where(
        rng.random(len(data)) < 0.1, rng.integers(90, size=len(data)), data["b"] % 90
    )
    model = cde.CDE.from_formula(formula, data, family)
    monkeypatch.setattr(choice, "factorisation", lambda rows, effort: None)
    probed = model.fit()
    llf, error, errors = probed.llf, probed.llf_error, flat(probed.random_effects_se)
    monkeypatch.undo()
    monkeypatch.setattr(choice, "EVERY_ITERATION", choice.ONCE)
    exact = model.fit()
    assert exact.llf_error == 0 < error < 1
    assert llf == pytest.approx(exact.llf, abs=4 * error + 0.05)
    np.testing.assert_allclose((probed.params - exact.params) / exact.bse, 0, atol=0.02)
    np.testing.assert_allclose(probed.bse, exact.bse, rtol=0.02)
    np.testing.assert_allclose(flat(probed.cov_re), flat(exact.cov_re), atol=0.004)
    assert np.median(np.abs(errors - flat(exact.random_effects_se))) < 0.01


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_variance_at_zero_is_reported_as_zero(family):
    half = crossed(family, n=600)
    data = pd.concat([half.assign(twin=0), half.assign(twin=1)], ignore_index=True)
    res = cde.fit(FORMULA + " + (1|twin)", data, family)
    assert res.converged
    assert res.cov_re["twin"].iloc[0, 0] == 0
    assert (res.random_effects["twin"] == 0).all(axis=None)
    assert res.notes == ("The variance of 'twin' is estimated at zero (a singular fit).",)
    assert_same_fit(res, cde.fit(FORMULA, data, family), 2e-3)
    np.testing.assert_allclose(res.membership_probabilities("twin").sum(axis=1), 1)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordered_probit"])
@pytest.mark.parametrize("shape", ["skewed", "bimodal"])
def test_the_support_improves_on_a_normal_prior(family, shape):
    rng = np.random.default_rng(4)
    data = crossed(n=20_000, levels=(1000, 40))
    skewed, bimodal = rng.exponential(size=1000), rng.normal(rng.choice([-1, 1], 1000), 0.3)
    truth = 0.7 * (skewed if shape == "skewed" else bimodal)
    truth -= truth.mean()
    data["y"] = draw(rng, family, 0.5 * data["x"] + truth[data["a"]] + np.sin(data["b"]) / 2)
    shaped, normal = (cde.fit(FORMULA, data, family, size) for size in (None, 1))
    errors = [np.std(res.random_effects["a"]["Intercept"] - truth) for res in (shaped, normal)]
    assert errors[0] < 0.99 * errors[1]
    pd.testing.assert_series_equal(shaped.params, normal.params)

    support, probabilities = shaped.support["a"], shaped.membership_probabilities("a")
    assert len(support) == 31
    assert support["Intercept"].is_monotonic_increasing
    assert support["share"].sum() == pytest.approx(1)
    np.testing.assert_array_equal(probabilities.idxmax(axis=1), shaped.memberships["a"])
    implied = probabilities @ support["Intercept"]
    assert np.corrcoef(implied, shaped.random_effects["a"]["Intercept"])[0, 1] > 0.93


def test_support_aic_is_that_of_algorithm_one():
    model = cde.CDE.from_formula(FORMULA, crossed("poisson"), "poisson")
    discrete = model.fit("discrete")
    assert discrete.aic == pytest.approx(-2 * discrete.llf + 2 * (3 + (5 - 1) + (4 - 1)))
    for method in ("pooled", "smoothed"):
        assert model.fit(method).support_aic == pytest.approx(discrete.aic)
