"""What a user does with ``zi=``, ``dispersion=``, ``var_weights=`` and ``trials=``."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import side_designs
from literal_mixture import jacobian
from literal_sides import MODELS, Model, log_density
from scipy import stats
from scipy.special import expit
from side_designs import FORMULA

import cdemodels as cde
from cdemodels._runtime.sharing import workers

BOTH = Model("negative_binomial", has_zi=True, has_dispersion=True)


@pytest.fixture(scope="module")
def counts():
    return BOTH.data(n_rows=2000).assign(kind=lambda d: np.array(["p", "q", "r"])[d["b"] % 3])


@pytest.fixture(scope="module")
def inflated(counts):
    return cde.fit(FORMULA, counts, BOTH.family, **BOTH.options)


def test_summaries_and_tables_show_each_formula(inflated, counts):
    text = inflated.summary().as_text()
    assert "zi ~ x; dispersion ~ g" in text
    assert "Zero inflation (logit)" in text and "Dispersion (log theta)" in text
    assert f"{inflated.zi_bse['x']:.4f}" in text and list(inflated.params.index)[1:] == ["x", "g"]
    plain = cde.fit(FORMULA, counts, BOTH.family)
    table = cde.regression_table([plain, inflated]).as_text()
    assert "zi: x" in table and f"{inflated.dispersion_params['g']:.3f}" in table
    assert plain.zi_params.empty and plain.dispersion_bse.empty and not inflated.family_params


def test_a_side_column_stays_text(counts):
    res = cde.fit("y ~ x", counts.assign(**{"<b>$": counts["x"]}), "poisson", zi="~ `<b>$`")
    assert "<b>$" not in res.summary().as_html() and "&lt;b&gt;" in res.summary().as_html()
    assert "<b>$" not in res.summary().as_latex()


@pytest.mark.parametrize("model", MODELS[:6], ids=str)
def test_predicted_counts_are_the_moments_of_the_density(model):
    data = model.data()
    res, new = cde.fit(FORMULA, data, model.family, **model.options), data.head(4)
    eta, k = res.predict(new, which="linear").to_numpy(), np.arange(400)[:, None]
    vector = model.estimates(res)[0]
    effects = eta - res.predict(new, which="linear", effects=False).to_numpy()
    masses = np.exp([model.by_row(new.assign(y=count), vector, effects) for count in k[:, 0]])
    mean = (k * masses).sum(axis=0)
    np.testing.assert_allclose(res.predict(new), mean, rtol=1e-8)
    np.testing.assert_allclose(res.fittedvalues[:4], mean, rtol=1e-8)
    variance = ((k - mean) ** 2 * masses).sum(axis=0)
    np.testing.assert_allclose(res.predict(new, which="var"), variance, rtol=1e-8)
    np.testing.assert_allclose(res.resid_pearson[:4], (new["y"] - mean) / variance**0.5, rtol=1e-8)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_simulations_have_the_predicted_mean_and_variance(model):
    data = model.data()
    res, new = cde.fit(FORMULA, data, model.family, **model.options), data.head(3)
    many = new.loc[new.index.repeat(30_000)]
    draws = res.simulate(data=many, effects="fitted", seed=1)[0].groupby(level=0)
    np.testing.assert_allclose(draws.mean(), res.predict(new), rtol=0.03, atol=0.03)
    np.testing.assert_allclose(draws.var(), res.predict(new, which="var"), rtol=0.08)
    own = res.simulate(effects="fitted", seed=1)[0] - res.fittedvalues
    assert (own**2 / res.predict(which="var")).mean() == pytest.approx(1, abs=0.2)


def test_new_rows_need_only_the_columns_that_matter(counts):
    res = cde.fit("y ~ x + (1|a)", counts, BOTH.family, zi="~ kind", dispersion="~ g")
    new = pd.DataFrame({"x": 0.0, "a": 1, "kind": ["p", None]})
    assert res.predict(new).isna().tolist() == [False, True]
    assert res.predict(new[["x", "a"]], which="linear").notna().all()
    for lacking, which in ((new[["x", "a"]], "mean"), (new, "var")):
        with pytest.raises(cde.CDEError, match="'kind'" if which == "mean" else "'g'"):
            res.predict(lacking, which=which)


def test_an_interval_for_a_new_observation_has_its_own_variance():
    data = Model("gaussian", has_dispersion=True).data()
    res = cde.fit(FORMULA, data, dispersion="~ g", var_weights="w")
    new = pd.DataFrame({"x": 0.0, "g": [0, 1, 1], "w": [1, 1, 4]})
    frame = res.get_prediction(new, effects=False).summary_frame()
    reach = (frame["obs_ci_upper"] - frame["mean"]) / stats.norm.ppf(0.975)
    variance = np.exp(res.dispersion_params @ np.array([[1] * 3, new["g"]])) / new["w"]
    of_effects = sum(res.effect_variance.values())
    np.testing.assert_allclose(reach**2 - frame["mean_se"] ** 2, variance + of_effects)


@pytest.mark.parametrize("method", ["pooled", "mixture", "smoothed"])
def test_intervals_of_the_mean_allow_for_the_zeros(counts, method):
    res = cde.fit(FORMULA, counts, "poisson", zi="~ x", method=method, n_support=3)
    new = pd.DataFrame({"x": [2.0], "g": 1, "a": 1, "b": -1})

    def mean(v):
        return np.exp(v[:3] @ [1, 2, 1]) * expit(-v[3:] @ [1, 2])

    vector = np.concatenate([res.params, res.zi_params])
    slopes = jacobian(mean, vector)[0]
    fixed = res.get_prediction(new, effects=False).summary_frame().iloc[0]
    assert fixed["mean"] == pytest.approx(mean(vector))
    assert fixed["mean_se"] ** 2 == pytest.approx(slopes @ res.record.covariance.joint @ slopes)
    whole = res.get_prediction(new).summary_frame().iloc[0]
    assert whole["mean_se"] / whole["mean"] > fixed["mean_se"] / fixed["mean"]


def test_marginal_means_are_predictions(counts):
    res = cde.fit("y ~ g + (1|a)", counts, "poisson", zi="~ kind")
    table = res.marginal_means(["g", "kind"]).table
    expected = res.get_prediction(table.index.to_frame(), effects=False).summary_frame()
    np.testing.assert_allclose(table.drop(columns="df"), expected, rtol=1e-5)
    constant = cde.fit("y ~ x + (1|a)", counts, "poisson", zi="~ 1")
    expected = constant.params["x"] * constant.predict(effects=False).mean()
    assert constant.get_margeff(effects=False).margeff[0] == pytest.approx(expected, rel=1e-5)


def test_compare_tests_only_what_is_nested(counts, inflated):
    def fit(**options):
        return cde.fit(FORMULA, counts, BOTH.family, **options)

    fits = {"plain": fit(), "zi": fit(zi="~ 1"), "x": fit(zi="~ x"), "g": fit(zi="~ g")}
    table = cde.compare(fits | {"both": inflated})
    assert table["lr_against"].dropna().to_dict() == {
        "zi": "plain",
        "x": "zi",
        "g": "zi",
        "both": "x",
    }
    assert table.loc["both", "lr_stat"] == pytest.approx(2 * (inflated.llf - fits["x"].llf))
    assert table.loc["both", "lr_df"] == 1
    assert "lr_against" not in cde.compare(fits["plain"], fits["x"])


def test_a_side_formula_takes_terms_offsets_functions_and_gaps(counts):
    def twice(values):
        return 2 * values

    data = counts.assign(z=counts["x"].where(counts.index % 10 > 0))
    res = cde.fit("y ~ g", pl.from_pandas(data), "poisson", zi="~ twice(z) + offset(g) + C(kind)")
    assert res.nobs == 1800 and list(res.zi_params.index)[:2] == ["Intercept", "twice(z)"]
    kept, zi = data.dropna(), res.zi_params.to_numpy()
    logit = zi[0] + zi[1] * 2 * kept["z"] + kept["g"] + np.array([0, *zi[2:]])[kept["b"] % 3]
    eta = res.params @ np.array([np.ones(len(kept)), kept["g"]])
    assert res.llf == pytest.approx(log_density("poisson", kept["y"], eta, 0, logit).sum())
    again = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(again.predict(kept), np.exp(eta) * expit(-logit))


def test_other_entry_points_take_them(counts, inflated):
    choice = cde.select_support(FORMULA, counts, "poisson", method="mixture", zi="~ x")
    assert list(choice.best.zi_params.index) == ["Intercept", "x"]
    for start in (inflated, cde.fit(FORMULA, counts, BOTH.family)):
        assert inflated.model.fit(start=start).llf == pytest.approx(inflated.llf, abs=1e-4)
    limits = inflated.variance_components()
    assert (limits["ci_lower"] < [0.5, 0.3]).all() and (limits["ci_upper"] > [0.5, 0.3]).all()
    assert inflated.anova().loc["x", "chi2"] == pytest.approx(inflated.tvalues["x"] ** 2)


def test_a_proportion_is_simulated_as_one(survey):
    data = survey.assign(p=survey["wins"] / 6, n=6)
    res = cde.fit("p ~ x + (1|user)", data, "binomial", trials="n")
    assert set(np.round(6 * res.simulate(seed=0)[0], 9)) == set(range(7))
    assert set(res.simulate(data=data.assign(n=2), seed=0)[0]) == {0, 0.5, 1}


def test_estimates_at_a_limit_are_named():
    data = side_designs.crossed("poisson", level=0.0, seed=1)
    scarce = data.assign(y=np.where(data.index % 4, data["y"], np.maximum(data["y"], 1)))
    assert "Leave out zi=" in cde.fit(FORMULA, scarce, "poisson", zi="~ 1").notes[0]
    half = data.assign(y=np.where(data["g"], data["y"] + 1, data["y"] * (data.index % 2)))
    with pytest.warns(cde.CDEWarning, match="In zi=, 'g' has no finite estimate"):
        cde.fit(FORMULA, half, "poisson", zi="~ g")
    with pytest.warns(cde.CDEWarning, match=r"Dropped 'I\(2 \* x\)' from zi="):
        cde.fit(FORMULA, half, "poisson", zi="~ x + I(2 * x)")


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("y", "gaussian", {"zi": "~ 1"}, "zi= is for the built-in poisson"),
        ("y", "poisson", {"dispersion": "~ g"}, "negative binomial families"),
        ("y", "poisson", {"var_weights": "w"}, r"offset\(log\(exposure\)\)"),
        ("y", "poisson", {"trials": "b"}, 'trials= is for family="binomial"'),
        ("y", "poisson", {"zi": "y ~ x"}, "no response"),
        ("y", "poisson", {"zi": True}, "such as '~ x'"),
        ("y", "poisson", {"zi": "~ (1|a)"}, "no random terms"),
        ("y", "poisson", {"zi": "~ y"}, "has the response as a covariate"),
        ("y", "poisson", {"zi": "~ knd"}, "Did you mean 'kind'"),
        ("y", "zip", {}, "family='poisson' with zi="),
        ("I(y + 1)", "poisson", {"zi": "~ 1"}, "has no zeros"),
        ("y", "truncated_poisson", {}, "as a hurdle"),
        ("I(1 * (y > 0))", "beta", {}, "strictly between 0 and 1"),
        ("y", "gaussian", {"dispersion": "~ 0"}, "has no terms"),
        ("y", "gaussian", {"dispersion": "~ g", "reml": True}, "needs one residual variance"),
        ("y", "gaussian", {"var_weights": "g"}, "must be above zero"),
        ("y", "binomial", {"trials": "g"}, "must be a proportion"),
        ("I(g / 3)", "binomial", {"trials": "b"}, "must be a whole number"),
        ("I(g / 2)", "binomial", {"weights": "w"}, "Trials must be whole"),
        ("I(g / 2)", "binomial", {}, "pass its trials="),
        ("cbind(y, g)", "binomial", {"trials": "b"}, "already gives the trials"),
    ],
)
def test_bad_input_names_the_cause_and_the_cure(counts, response, family, options, message):
    with pytest.raises(cde.CDEError, match=message):
        cde.fit(f"{response} ~ x + g + (1|a)", counts, family, **options)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "truncated_negative_binomial"])
def test_the_residual_variance_is_that_of_all_the_rows(family, monkeypatch):
    data = side_designs.crossed(family, 600, zi=(-0.5, 1.5), spread=(1, 1))
    options = {"zi": "~ x"} | ({"dispersion": "~ g"} if "negative" in family else {})
    first = cde.fit(FORMULA, data.sort_values("x"), family, **options)
    if family == "poisson":
        counted = expit(-first.zi_params["Intercept"] - first.zi_params["x"] * data["x"])
        assert first.residual_variance == pytest.approx(np.log1p(counted.mean() / data["y"].mean()))
    expected = first.icc
    monkeypatch.setattr(workers, "_ROWS_AT_ONCE", 50)
    second = cde.fit(FORMULA, data.sort_values("x", ascending=False), family, **options)
    assert second.icc == pytest.approx(expected, rel=1e-5)
