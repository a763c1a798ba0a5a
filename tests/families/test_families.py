import math

import numpy as np
import pytest
import statsmodels.api as sm
from literal_sides import log_density
from samples import FAMILIES, FORMULA, METHODS, assert_same_fit, crossed, draw, family_values
from scipy import special, stats

import cdemodels as cde
from cdemodels._runtime import elementary
from cdemodels.families import Family
from cdemodels.families.zeros.inflated import ZeroInflated

INFLATED = [f"{name} zi" for name in FAMILIES if cde.families.get(name).kind == "count"]


def rows_of(name):
    rng = np.random.default_rng(1)
    family, eta = cde.families.get(name.split()[0]), rng.normal(size=300) * 1.5
    values = family_values(family)
    if name in INFLATED:
        family, values = ZeroInflated(family), np.append(-0.7, values)
    return family, family.sample(rng, eta / 2, values), eta, values, rng.random(300)


def test_polynomials_match_the_c_library():
    import numba

    @numba.njit
    def evaluate(x):
        return elementary.exp(x), elementary.log(abs(x)), elementary.mills_ratio(abs(x))

    for x in np.concatenate([np.linspace(-650, 290, 800), np.linspace(-3, 3, 400), [1e-300]]):
        mills = math.sqrt(math.pi / 2) * special.erfcx(abs(x) / math.sqrt(2))
        np.testing.assert_allclose(evaluate(x), [math.exp(x), math.log(abs(x)), mills], rtol=2e-14)


@pytest.mark.parametrize("name", FAMILIES + INFLATED)
def test_derivatives_match_finite_differences(name):
    family, y, eta, values, weights = rows_of(name)
    step = 1e-5
    score, curvature = family.derivatives(y, eta, values)
    rise = family.objective(y, eta + step, values) - family.objective(y, eta - step, values)
    fall = (
        family.derivatives(y, eta - step, values)[0] - family.derivatives(y, eta + step, values)[0]
    )
    np.testing.assert_allclose(score, rise / (2 * step), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(curvature, fall / (2 * step), rtol=1e-6, atol=1e-8)

    # The base class gets these by finite differences.
    arguments = (y, eta, values, weights)
    exact, numeric = (
        family.curvature_slopes(*arguments),
        Family.curvature_slopes(family, *arguments),
    )
    if len(values):
        exact += (*family.parameter_terms(*arguments), family.value_scores(y, eta, values))
        numeric += Family.parameter_terms(family, *arguments)
        numeric += (Family.value_scores(family, y, eta, values),)
    for ours, theirs in zip(exact, numeric, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES + INFLATED)
@pytest.mark.parametrize("far", [-40.0, 40.0])
def test_derivatives_stay_finite_and_right_in_the_tails(name, far):
    family, y, _, values, weights = rows_of(name)
    eta = np.full(len(y), far)
    terms = family.terms(y, eta, values, weights if len(values) else None)
    slopes = family.curvature_slopes(y, eta, values, weights)
    assert all(np.isfinite(part).all() for part in (*terms[:3], *(terms[3] or ()), *slopes))
    assert (terms.curvature >= 0).all() or not family.is_concave
    rise = family.objective(y, eta + 1e-4, values) - family.objective(y, eta - 1e-4, values)
    np.testing.assert_allclose(terms.score, rise / 2e-4, rtol=1e-6, atol=1e-9)


def ordered(distribution):
    def log_density(y, eta, cuts):
        cuts, y = np.concatenate([[-np.inf], cuts, [np.inf]]), y.astype(int)
        return np.log(distribution.cdf(cuts[y + 1] - eta) - distribution.cdf(cuts[y] - eta))

    return log_density


DENSITIES = {
    "gaussian": lambda y, eta, v: stats.norm.logpdf(y, eta, np.exp(v[0] / 2)),
    "binomial": lambda y, eta, v: stats.bernoulli.logpmf(y, special.expit(eta)),
    "probit": lambda y, eta, v: special.log_ndtr((2 * y - 1) * eta),
    "cloglog": lambda y, eta, v: np.where(y, stats.gumbel_l.logcdf(eta), stats.gumbel_l.logsf(eta)),
    "poisson": lambda y, eta, v: stats.poisson.logpmf(y, np.exp(eta)),
    "negative_binomial": lambda y, eta, v: stats.nbinom.logpmf(
        y, np.exp(v), special.expit(v - eta)
    ),
    "gamma": lambda y, eta, v: stats.gamma.logpdf(y, np.exp(v), scale=np.exp(eta - v)),
    **{
        name: lambda y, eta, v, name=name: log_density(name, y, eta, v.sum())
        for name in ("beta", "truncated_poisson", "truncated_negative_binomial")
    },
    "ordered_probit": ordered(stats.norm),
    "ordered_logit": ordered(stats.logistic),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_log_likelihood_matches_scipy(name):
    family, y, eta, values, _ = rows_of(name)
    expected = DENSITIES[name](y, eta, values)
    np.testing.assert_allclose(family.loglike(y, eta, values), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_have_the_stated_mean_and_variance(name):
    family, eta = cde.families.get(name), np.full(100_000, 0.4)
    y, values = draw(np.random.default_rng(2), name, eta), family_values(family)
    assert y.mean() == pytest.approx(family.mean(eta[:1], values)[0], abs=0.02)
    assert y.var() == pytest.approx(family.variance(eta[:1], values)[0], rel=0.03)


@pytest.mark.parametrize("name", FAMILIES + INFLATED)
def test_the_tails_are_those_of_the_samples(name):
    family, y, eta, values, _ = rows_of(name)
    draws = family.sample(np.random.default_rng(3), np.repeat(eta[:8], 40_000), values)
    draws = draws.reshape(8, -1).T
    found = [(draws < y[:8]).mean(axis=0), (draws > y[:8]).mean(axis=0)]
    np.testing.assert_allclose(family.tails(y[:8], eta[:8], values), found, atol=0.01)


def test_negative_binomial_becomes_poisson_without_losing_digits():
    _, y, eta, _, _ = rows_of("poisson")
    limit = cde.families.get("negative_binomial").loglike(y, eta, np.array([30.0]))
    np.testing.assert_allclose(limit, stats.poisson.logpmf(y, np.exp(eta)), atol=1e-9)


class PlainGamma(Family):
    name, link = "plain_gamma", "log"

    def objective(self, y, eta, values):
        return stats.gamma.logpdf(y, np.exp(values[0]), scale=np.exp(eta - values[0]))

    def derivatives(self, y, eta, values):
        ratio, shape = y * np.exp(-eta), np.exp(values[0])
        return shape * (ratio - 1), shape * ratio

    def mean(self, eta, values):
        return np.exp(eta)

    def start(self, y, weights):
        return cde.families.Gamma().start(y, weights)


@pytest.mark.parametrize("method", METHODS)
def test_a_numpy_family_fits_as_the_built_in_one_does(method):
    data = crossed("gamma", n=600)
    cde.families.register(PlainGamma)
    own = cde.fit(FORMULA, data, "plain_gamma", method=method)
    assert_same_fit(own, cde.fit(FORMULA, data, "gamma", method=method), 2e-3)
    assert "plain_gamma" in own.summary().as_text()
    with pytest.raises(cde.CDEError, match="no `sample` method"):
        own.simulate()


def test_overriding_a_built_in_family_takes_effect():
    class Halved(cde.families.Poisson):
        def objective(self, y, eta, values):
            return super().objective(y, eta, values) / 2

        def derivatives(self, y, eta, values):
            return tuple(part / 2 for part in super().derivatives(y, eta, values))

    data = crossed("poisson")
    whole, halved = (cde.fit("y ~ x", data, family) for family in ("poisson", Halved()))
    np.testing.assert_allclose(halved.bse, whole.bse * np.sqrt(2))


def test_registry_refuses_bad_entries():
    with pytest.raises(cde.CDEError, match="built-in"):
        cde.families.register(PlainGamma(), "poisson")
    with pytest.raises(cde.CDEError, match="Subclass"):
        cde.families.register(len)
    with pytest.raises(cde.CDEError, match="Did you mean 'poisson'"):
        cde.families.get("poison")


@pytest.mark.parametrize(
    ("theirs", "name"),
    [
        (sm.families.Gaussian(), "gaussian"),
        (sm.families.Binomial(), "logit"),
        (sm.families.Binomial(sm.families.links.Probit()), "probit"),
        (sm.families.Binomial(sm.families.links.CLogLog()), "cloglog"),
        (sm.families.Poisson, "poisson"),
        (sm.families.NegativeBinomial(alpha=1.0), "negative_binomial"),
        (sm.families.Gamma(sm.families.links.Log()), "gamma"),
    ],
)
def test_statsmodels_families_are_understood(theirs, name):
    assert cde.families.get(theirs) == cde.families.get(name)


def test_statsmodels_options_that_we_lack_are_not_ignored():
    with pytest.raises(cde.CDEError, match="not available with the Cauchy link"):
        cde.families.get(sm.families.Binomial(sm.families.links.Cauchy()))
    with pytest.raises(cde.CDEError, match="Tweedie family has no counterpart"):
        cde.families.get(sm.families.Tweedie())
    with pytest.warns(cde.CDEWarning, match="always estimated"):
        cde.families.get(sm.families.NegativeBinomial(alpha=0.3))
