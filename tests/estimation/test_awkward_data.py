"""Outcomes and designs as users bring them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import FORMULA, METHODS, assert_same_fit, crossed, draw

import cdemodels as cde


def assert_finite(res):
    assert res.converged
    tables = [*res.random_effects.values(), *res.random_effects_se.values(), *res.cov_re.values()]
    for values in [res.params, res.bse, res.fittedvalues, [res.llf, res.support_aic], *tables]:
        assert np.isfinite(np.asarray(values)).all()


@pytest.mark.parametrize(
    ("recode", "success"),
    [
        (lambda y: y > 0, "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "unused", "ill"]), "ill"),
    ],
)
def test_binary_outcomes_in_any_coding(recode, success):
    data = crossed("binomial")
    res = cde.fit(FORMULA, data.assign(y=recode(data["y"])), "binomial")
    assert_same_fit(res, cde.fit(FORMULA, data, "binomial"))
    (line,) = [line for line in res.summary().as_text().splitlines() if "Success" in line]
    assert success in line


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ([0.5, 1, 3.5, 10], ["0.5|1", "1|3.5", "3.5|10"]),
        (pd.Categorical(list("zbma"), list("zbxma"), ordered=True), ["z|b", "b|m", "m|a"]),
        (pd.Categorical([1, 2, 3, 4], [4, 2, 1, 3]), ["1|2", "2|3", "3|4"]),
    ],
)
def test_ordinal_outcomes_in_any_coding(labels, names):
    data = crossed("ordered_logit")
    y = pd.Series(labels).take(data["y"].astype(int)).array
    res = cde.fit(FORMULA, data.assign(y=y), "ordered_logit")
    assert_same_fit(res, cde.fit(FORMULA, data, "ordered_logit"))
    assert res.threshold_names == list(res.family_params) == names


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", [0, 1, 2], "value 2 .*needs 0 or 1"),
        ("binomial", [0, 1, 0.25], "value 0.25 .*cbind"),
        ("binomial", ["a", "b", "c"], "3 labels .*needs two"),
        ("poisson", [0, 1, -3], "value -3 .*whole numbers"),
        ("negative_binomial", [0, 1, 2.5], "value 2.5 .*offset"),
        ("gamma", [1, 2, 0], "value 0 .*above 0"),
        ("gaussian", ["a", "b", "c"], "holds labels .*needs numbers"),
        ("ordered_probit", ["low", "mid", "high"], "no stated order.*ordered=True"),
        ("ordered_probit", np.arange(1500), "1,500 distinct values"),
        ("gaussian", [4.5], "constant: every row in use has 4.5"),
        ("poisson", [0], "constant: every row in use has 0"),
        ("binomial", ["yes"], "constant: every row in use has 'yes'"),
        ("ordered_logit", [3], "constant: every row in use has 3"),
    ],
)
def test_a_response_out_of_range_is_shown(family, y, message):
    with pytest.raises(cde.DataError, match=message):
        cde.fit(FORMULA, crossed().assign(y=np.resize(y, 1500)), family)


def test_bad_trials_are_shown():
    data = crossed("poisson").assign(n=2)
    with pytest.raises(cde.DataError, match=r"value -\d+ .*failures, not the trials"):
        cde.fit("cbind(y, n - y) ~ x + (1|a)", data, "binomial")
    with pytest.raises(cde.DataError, match='Use family="binomial"'):
        cde.fit("cbind(y, n) ~ x + (1|a)", data, "poisson")


@pytest.mark.parametrize("family", ["gaussian", "ordered_probit"])
def test_collinear_and_constant_columns_are_dropped_by_name(family):
    data = crossed(family).assign(both=lambda d: d["x"] - 2 * d["z"] + 1e8, flat=0.1, none=0.0)
    with pytest.warns(cde.CDEWarning, match="Dropped 'flat', 'both', 'none'"):
        res = cde.fit("y ~ flat + x + z + both + none + (1|a) + (1|b)", data, family)
    clean = cde.fit(FORMULA, data, family)
    assert_same_fit(res, clean)
    np.testing.assert_allclose(res.predict(data[:5]), clean.predict(data[:5]), atol=1e-6)


def test_a_raw_polynomial_in_the_year_is_kept():
    data = crossed().assign(year=lambda d: np.round(2010 + 4 * d["x"]))
    raw = cde.fit("y ~ year + I(year^2) + (1|a)", data)
    assert raw.llf == pytest.approx(cde.fit("y ~ poly(year, 2) + (1|a)", data).llf, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_models_without_an_intercept_or_covariates(method, family):
    data = crossed(family).assign(half=lambda d: d["z"] > 0)
    coded, cells = (
        cde.fit(f"y ~ {terms} + (1|a) + (1|b)", data, family, method=method)
        for terms in ("C(half)", "0 + C(half)")
    )
    np.testing.assert_allclose(cells.params, coded.params.cumsum(), atol=1e-4)
    assert cells.aic == pytest.approx(coded.aic, abs=1e-4)
    for formula in ("y ~ (1|a)", "y ~ 0 + (1|a) + (1|b)", "y ~ x - 1 + (1|a)"):
        res = cde.fit(formula, data, family, method=method)
        assert_finite(res)
        assert "Log-Likelihood" in res.summary().as_text()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["binomial", "probit", "poisson", "ordered_logit"])
def test_separation_names_its_column(method, family):
    data = crossed(family)
    data["flag"] = (data["y"] == 0) & (data["z"] > 1)
    with pytest.warns(cde.CDEWarning, match=r"Separation: 'flag[^']*' predicts"):
        res = cde.fit("y ~ x + flag + (1|a) + (1|b)", data, family, method=method)
    assert np.isfinite(res.params).all()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("formula", ["y ~ x + z + (1|a)", "y ~ x + z"])
def test_complete_separation_warns(formula):
    with pytest.warns(cde.CDEWarning, match="Separation: 'x'"):
        cde.fit(formula, crossed().assign(y=lambda d: d["x"] > 0.2), "binomial")


def test_rare_events_are_not_called_separation():
    data = crossed(n=20_000)
    data["y"] = draw(np.random.default_rng(0), "binomial", data["x"] - 7)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_finite(cde.fit(FORMULA, data, "binomial"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["binomial", "cloglog", "poisson", "ordered_probit"])
def test_extreme_levels_singletons_and_islands(method, family):
    data = crossed(family)
    data.loc[data["a"] == 0, "y"] = 0
    data.loc[data["a"] == 1, "y"] = data["y"].max()
    data.loc[:40, "a"] = 100 + np.arange(41)
    island = crossed(family, n=300, seed=1).assign(
        a=lambda d: d["a"] + 500, b=lambda d: d["b"] + 500
    )
    res = cde.fit(FORMULA, pd.concat([data, island]), family, method=method)
    assert_finite(res)
    assert res.params["x"] == pytest.approx(0.5, abs=0.25)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_up_to_a_million(method, family):
    data = crossed()
    eta = 0.5 * data["x"] + 0.4 * data["a"] + np.cos(data["b"])
    data["y"] = draw(np.random.default_rng(0), family, eta)
    assert data["y"].max() > 1e5
    res = cde.fit(FORMULA, data, family, (30, 16), method=method)
    assert_finite(res)
    assert res.params["x"] == pytest.approx(0.5, abs=0.05)


def test_a_poisson_outcome_under_the_negative_binomial_family():
    data = crossed().assign(y=lambda d: np.round(np.exp(1 + d["x"] / 3 + np.sin(d["a"]) / 2)))
    res = cde.fit("y ~ x + (1|a)", data, "negative_binomial")
    assert_same_fit(res, cde.fit("y ~ x + (1|a)", data, "poisson"), 1e-3)
    assert "theta is very large" in res.notes[-1]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("method", METHODS)
def test_an_exact_fit_is_flagged(method):
    data = crossed().assign(y=lambda d: 2 * d["x"] + 1)
    with pytest.warns(cde.CDEWarning, match="fits the response exactly"):
        res = cde.fit(FORMULA, data, method=method)
    np.testing.assert_allclose(res.params, [1, 2, 0], atol=1e-6)


def test_factors_that_cannot_be_estimated():
    data = crossed("poisson").assign(one="x", row=np.arange(1500))
    with pytest.raises(cde.DataError, match="'one' has only one level, 'x'"):
        cde.fit("y ~ x + (1|one)", data)
    with pytest.raises(cde.DataError, match="'row' has one row per level"):
        cde.fit("y ~ x + (1|row)", data)
    assert_finite(cde.fit("y ~ x + (1|row)", data, "poisson"))


def test_too_large_a_support_is_capped():
    with pytest.warns(cde.CDEWarning, match="n_support=20 is capped at the 16 levels of 'b'"):
        res = cde.fit(FORMULA, crossed(), n_support=20)
    assert res.n_support == {"a": 20, "b": 16}


def test_changing_the_data_afterwards_changes_nothing():
    data = crossed("poisson").assign(w=1.0, o=0.1)
    untouched = data.copy(deep=True)
    res = cde.fit(FORMULA, data, "poisson", weights="w", offset="o")
    pd.testing.assert_frame_equal(data, untouched)
    data.loc[:, ["y", "x", "w", "o"]] = 5.0
    assert_same_fit(res, cde.fit(FORMULA, untouched, "poisson", weights="w", offset="o"))
