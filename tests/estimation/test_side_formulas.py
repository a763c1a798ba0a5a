"""Fits with ``zi=``, ``dispersion=``, ``var_weights=`` and ``trials=``, against other answers."""

import glmmtmb
import numpy as np
import pandas as pd
import pytest
import side_designs
import statsmodels.api as sm
from literal_mixture import hessian, jacobian
from literal_sides import MODELS, Model
from numpy.polynomial.hermite_e import hermegauss
from samples import assert_same_fit, indicators
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm
from side_designs import FORMULA

import cdemodels as cde

each_model = pytest.mark.parametrize("model", MODELS, ids=str)
ZIP, VARIANCES = MODELS[0], MODELS[6]


@pytest.mark.parametrize("name", glmmtmb.CASES)
def test_real_fits_agree_with_r(name):
    res, answer = glmmtmb.CASES[name].fit(), glmmtmb.answers()[name]
    in_errors, relative, llf = glmmtmb.gaps(res, answer)
    assert res.converged and in_errors < 0.05 and relative < 0.03 and llf < 0.1
    assert res.n_params == answer["n_params"]
    deviations = sorted(sd for cov in res.cov_re.values() for sd in np.sqrt(np.diag(cov)))
    np.testing.assert_allclose(deviations, answer["deviations"], rtol=0.01, atol=1e-3)
    if "sigma" in answer:
        assert res.scale**0.5 == pytest.approx(answer["sigma"], rel=1e-3)
    else:
        found = res.get_prediction(glmmtmb.CASES[name].data().head(3), effects=False)
        np.testing.assert_allclose(found.predicted_mean, np.array(answer["predicted"])[:, 0], 1e-3)
        np.testing.assert_allclose(found.se_mean, np.array(answer["predicted"])[:, 1], 0.03)


def assert_is_the_peak(res, errors, loglike, vector, tol):
    assert res.converged and res.n_params == len(vector)
    assert res.llf == pytest.approx(loglike(vector), abs=tol)
    cov = np.linalg.inv(-hessian(loglike, vector))
    expected = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(cov @ jacobian(loglike, vector)[0] / expected, 0, atol=tol)
    np.testing.assert_allclose(errors, expected[: len(errors)], rtol=max(tol, 0.01))


@each_model
def test_without_effects_it_is_the_maximum_likelihood_fit(model):
    data = model.data(sd=(0, 0))
    res = cde.fit("y ~ x + g", data, model.family, **model.options)
    vector, errors = model.estimates(res)
    assert_is_the_peak(res, errors, lambda v: model.by_row(data, v).sum(), vector, 1e-3)


@each_model
def test_quadrature_finds_the_peak_of_the_integral(model):
    data, (nodes, weights) = model.data(n_rows=400, levels=(80, 2), sd=(0.4, 0)), hermegauss(80)
    options = model.options | {"approximation": "quadrature"}
    res = cde.fit("y ~ x + g + (1|a)", data, model.family, **options)
    (vector, errors), members = model.estimates(res), indicators(data["a"])

    def loglike(v):
        by_level = model.by_row(data, v[:-1], v[-1] * nodes[:, None]) @ members
        return logsumexp(by_level, axis=0, b=(weights / weights.sum())[:, None]).sum()

    vector = np.append(vector, res.cov_re["a"].iloc[0, 0] ** 0.5)
    assert_is_the_peak(res, errors, loglike, vector, 0.03)


@each_model
def test_a_mixture_finds_the_peak_of_the_sum(model):
    data = model.data(n_rows=600, levels=(50, 2), sd=(0.7, 0))
    options = {"method": "mixture", "within_variance": False} | model.options
    res = cde.fit("y ~ x + g + (1|a)", data, model.family, 2, **options)
    (vector, errors), members = model.estimates(res), indicators(data["a"])

    def loglike(v):
        points = v[-2] * np.array([1, -np.exp(-v[-1])])
        by_level = model.by_row(data, v[:-2], points[:, None]) @ members
        return logsumexp(by_level + log_softmax([0, v[-1]])[:, None], axis=0).sum()

    (point, low), (_, high) = res.support["a"].to_numpy()
    assert_is_the_peak(res, errors, loglike, np.append(vector, [point, np.log(high / low)]), 1e-3)


@each_model
def test_the_discrete_fit_is_the_best_for_its_memberships(model):
    data = model.data()
    res = cde.fit(FORMULA, data, model.family, (4, 3), method="discrete", **model.options)
    effects = sum(res.random_effects[f]["Intercept"].to_numpy()[data[f]] for f in "ab")
    vector = model.estimates(res)[0]

    def loglike(v):
        return model.by_row(data, v, effects).sum()

    assert res.converged and res.llf == pytest.approx(loglike(vector), abs=1e-3)
    step = np.linalg.solve(hessian(loglike, vector), jacobian(loglike, vector)[0])
    np.testing.assert_allclose(step, 0, atol=1e-3)


@each_model
@pytest.mark.parametrize(
    "options",
    [{"method": "smoothed"}, {"method": "mixture"}, {"approximation": "ep"}],
    ids=["smoothed", "mixture", "ep"],
)
def test_the_other_estimators_are_near_the_pooled_fit(model, options):
    own = cde.CDE.from_formula(FORMULA, model.data(n_rows=2500), model.family, **model.options)
    res, (expected, errors) = own.fit(**options), model.estimates(own.fit())
    found, own_errors = model.estimates(res)
    assert res.converged
    np.testing.assert_allclose(((found - expected)[: len(errors)] / errors)[1:], 0, atol=1)
    np.testing.assert_allclose(own_errors[1:], errors[1:], rtol=0.15)


@pytest.mark.parametrize("model", MODELS[1::3], ids=str)
@pytest.mark.parametrize("method", ["pooled", "mixture"])
def test_weights_equal_copies_in_any_order(model, method):
    data = model.data(n_rows=500).assign(n=np.arange(500) % 3)
    copies = data.loc[data.index.repeat(data["n"])].sample(frac=1, random_state=0)
    options = model.options | {"method": method, "n_support": 2}
    weighted = cde.fit(FORMULA, data, model.family, weights="n", **options)
    plain = cde.fit(FORMULA, copies, model.family, **options)
    assert_same_fit(weighted, plain, 2e-3)
    for ours, theirs in zip(model.estimates(weighted), model.estimates(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("model", [ZIP, VARIANCES], ids=str)
@pytest.mark.parametrize("cov_type", ["sandwich", "cluster", "bootstrap", "parametric"])
def test_every_covariance_covers_the_side_formulas(model, cov_type):
    res = cde.fit(FORMULA, model.data(levels=(60, 40)), model.family, **model.options)
    given = {"groups": "a"} if cov_type == "cluster" else {}
    if cov_type in ("bootstrap", "parametric"):
        given = {"n_boot": 40 if cov_type == "parametric" else 600, "n_jobs": 1}
    robust = res.get_robustcov_results(cov_type, **given)
    ours, usual = model.estimates(robust)[1][1:], model.estimates(res)[1][1:]
    np.testing.assert_allclose(ours, usual, rtol=0.4)
    assert not np.allclose(ours[-2:], usual[-2:], rtol=1e-3)


def test_a_zero_inflated_regression_equals_statsmodels():
    data = ZIP.data(sd=(0, 0))
    res = cde.CDE(data["y"], data[["x", "g"]], None, "poisson", zi="~ x").fit()
    columns = sm.add_constant(data[["x", "g"]])
    theirs = sm.ZeroInflatedPoisson(data["y"], columns, columns[["const", "x"]]).fit(
        method="bfgs", gtol=1e-9, maxiter=500, disp=0
    )
    np.testing.assert_allclose([*res.zi_params, *res.params], theirs.params, atol=1e-5)
    for which in ("mean", "mean-main", "prob-main", "var"):
        np.testing.assert_allclose(res.predict(which=which), theirs.predict(which=which), rtol=1e-4)


def test_precision_weights_are_those_of_weighted_least_squares():
    data = Model("gaussian").data()
    res = cde.fit("y ~ x + g", data, var_weights="w")
    theirs = sm.WLS.from_formula("y ~ x + g", data, weights=data["w"]).fit()
    for name in ("params", "bse", "llf", "scale"):
        np.testing.assert_allclose(getattr(res, name), getattr(theirs, name), rtol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_scale_of_precision_weights_changes_only_the_dispersion(family):
    data = Model(family).data()
    plain, scaled = (cde.fit(FORMULA, data, family, var_weights=c * data["w"]) for c in (1, 1e9))
    assert_same_fit(plain, scaled, 1e-4)
    assert scaled.scale == pytest.approx(1e9 * plain.scale, rel=1e-4)
    sign = "" if family == "gamma" else "-"
    as_offset = cde.fit(FORMULA, data, family, dispersion=f"~ offset({sign}log(w))")
    assert as_offset.llf == pytest.approx(plain.llf, abs=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "beta", "negative_binomial"])
def test_a_constant_dispersion_is_the_plain_fit(family):
    data = Model(family).data()
    plain, constant = (
        cde.fit(FORMULA, data, family),
        cde.fit(FORMULA, data, family, dispersion="~1"),
    )
    assert_same_fit(plain, constant, 5e-3)
    assert constant.dispersion_params["Intercept"] == pytest.approx(
        plain.family_values[0], abs=1e-4
    )


def test_the_units_of_the_response_and_of_a_side_column_change_nothing():
    data = VARIANCES.data()
    res = cde.fit(FORMULA, data, dispersion="~ x")
    moved = data.assign(y=1e6 * data["y"] + 1e8, far=1e-4 * data["x"] + 50)
    other = cde.fit(FORMULA, moved, dispersion="~ far")
    np.testing.assert_allclose(other.tvalues[1:], res.tvalues[1:], rtol=1e-4)
    assert other.dispersion_params["far"] == pytest.approx(1e4 * res.dispersion_params["x"], 1e-3)
    assert other.llf + len(data) * np.log(1e6) == pytest.approx(res.llf, abs=1e-4)


def test_three_ways_to_give_trials_agree(survey):
    data, fixed = survey.assign(n=6 + survey["count"]), "~ x + (1|user)"
    data["p"] = data["wins"] / data["n"]
    counted = cde.fit(f"cbind(wins, n - wins) {fixed}", data, "binomial")
    for given in ({"trials": "n"}, {"weights": "n"}, {"trials": data["n"].to_numpy()}):
        res = cde.fit(f"p {fixed}", data, "binomial", **given)
        assert_same_fit(res, counted, 1e-9)
        assert res.nobs == len(data)
    doubled = cde.fit(f"p {fixed}", data, "binomial", trials="n", weights=np.full(len(data), 2))
    assert_same_fit(doubled, cde.fit(f"p {fixed}", pd.concat([data] * 2), "binomial", trials="n"))


def test_the_threads_change_no_bit():
    data = ZIP.data(n_rows=120_000, levels=(3000, 200))
    one, two = (cde.fit(FORMULA, data, "poisson", zi="~ x", n_jobs=n) for n in (1, 2))
    assert one.zi_params.equals(two.zi_params) and one.bse.equals(two.bse)


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize("seed", range(16))
def test_awkward_zero_inflation_never_falls_below_the_plain_fit(seed):
    """Few rows a level, large effects, and anything from no extra zeros to most."""
    rng = np.random.default_rng(seed)
    family = ["poisson", "negative_binomial"][seed % 2]
    design = {
        "levels": (rng.choice([8, 40, 150]), rng.choice([3, 20])),
        "sd": rng.uniform(0, 1.3, 2),
    }
    design |= {"level": rng.uniform(-0.5, 2.5), "zi": (rng.uniform(-4, 1), 0), "seed": seed}
    data = side_designs.crossed(family, 500, **design)
    plain, inflated = (cde.fit(FORMULA, data, family, zi=zi) for zi in (None, "~ 1"))
    assert inflated.converged and np.isfinite([*inflated.bse, *inflated.zi_bse]).all()
    assert cde.compare({"plain": plain, "zi": inflated}).loc["zi", "lr_stat"] >= 0


@pytest.mark.parametrize("empty", [0, 2])
@pytest.mark.parametrize(
    ("family", "options"),
    [("truncated_poisson", {}), ("truncated_negative_binomial", {"dispersion": "~ C(year)"})],
)
def test_a_hurdle_s_counts_are_fitted_without_a_category_of_zeros(family, options, empty):
    data = side_designs.crossed(family, zi=(-1, 0)).assign(year=lambda d: d.index % 4)
    data["y"] *= data["year"] != empty
    formula = "y ~ C(year) + x + (1|a)"
    with pytest.warns(cde.CDEWarning) as caught:
        res = cde.fit(formula, data, family, zi="~ C(year)", **options)
    assert "among the counts above zero" in str(caught[0].message)
    counts = cde.fit(formula, data[data["y"] > 0], family, **options)
    np.testing.assert_allclose(res.llf, counts.llf + zero_part(data), atol=0.02)
    for found, expected in [(res.params, counts.params), (res.bse, counts.bse)]:
        assert found["x"] == pytest.approx(expected["x"], rel=2e-3)
    assert res.predict(data)[data["year"] == empty].max() < 1e-3
    means = res.marginal_means("year", scale="link").table["mean"]
    assert means.isna().tolist() == [year == empty for year in range(4)]


def zero_part(data):
    shares = (data["y"] > 0).groupby(data["year"]).transform("mean")
    return np.log(shares.where(data["y"] > 0, 1 - shares)).sum()


def test_unequal_weights_tell_a_row_s_own_effect_from_its_residual():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"row": range(90), "n": rng.choice([1, 4, 50], 90), "same": 3})
    data["y"] = rng.normal(1, np.sqrt(0.3 + 4 / data["n"]))

    def deviance(point):
        sds = np.sqrt(np.exp(point[1]) + np.exp(point[2]) / data["n"])
        return -2 * norm.logpdf(data["y"], point[0], sds).sum()

    best = minimize(deviance, [0, 0, 0])
    for options in [{"var_weights": "n"}, {"dispersion": "~ offset(-log(n))"}]:
        res = cde.fit("y ~ 1 + (1|row)", data, **options)
        assert res.llf == pytest.approx(-best.fun / 2, abs=1e-4) and not res.record.notes
        assert res.cov_re["row"].iloc[0, 0] == pytest.approx(np.exp(best.x[1]), rel=1e-2)
    for options in [{"var_weights": "same"}, {"dispersion": "~ C(n) + offset(-log(n))"}]:
        with pytest.raises(cde.DataError, match="one row per level"):
            cde.fit("y ~ 1 + (1|row)", data, **options)
    assert not cde.fit("y ~ 1 + (0 + I(n ^ -0.5)|row)", data).record.notes
