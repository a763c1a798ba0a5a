import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from experiments import CROSSED, experiment, fitted
from literal_mixture import jacobian
from numpy.testing import assert_allclose
from scipy.special import expit

import cdemodels as cde


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "method": "eyex"},
        {"at": "median", "method": "dyex"},
        {"at": "zero", "method": "eydx"},
        {"dummy": True, "count": True},
        {"atexog": {2: 0.5}},
    ],
)
@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_without_factors_they_are_statsmodels(family, options):
    data, formula = experiment(subjects=25, items=9), "hit ~ a + x + item"
    theirs = getattr(smf, family)(formula, data).fit(disp=0).get_margeff(**options)
    ours = cde.fit(formula, data, family).get_margeff(**options)
    # statsmodels gives an effect that is zero by construction no z statistic.
    shown = theirs.margeff_se > 0
    frames = (found.summary_frame()[shown] for found in (ours, theirs))
    pd.testing.assert_frame_equal(*frames, rtol=2e-3, atol=1e-5)


# A formula, its family and options, and the names of its effects.
MODELS = [
    ("count ~ x + b + offset(dose) + (x|subject)", "poisson", {}, "x b[T.b1]"),
    ("I(hit + (y > 0)) ~ x * c + (x|subject)", "ordered_logit", {}, "x c[T.c1] c[T.c2]"),
    ("hit ~ a * ns(x, 3) + (dummy(a, 'a1')|item)", "probit", {}, "a[T.a1] x"),
    ("hit ~ a / x + poly(dose, 2) + (1|item)", "binomial", {}, "a[T.a1] dose x"),
    ("count ~ dose + I(dose^2) + offset(log(dose)) + (1|item)", "poisson", {}, "dose"),
    ("count ~ x + b + (1|item)", "poisson", {"zi": "~ C(b, Sum) + dose"}, "x b[T.b1] dose"),
    ("I(count + 1) ~ x", "truncated_negative_binomial", {"dispersion": "~ a"}, "x a[T.a1]"),
    ("count ~ x * a + (x|item)", "poisson", {"method": "mixture", "n_support": 2}, "x a[T.a1]"),
]


@pytest.mark.parametrize(("formula", "family", "options", "names"), MODELS)
@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
def test_they_are_contrasts_of_predictions_also_without_the_table(formula, family, options, names):
    data = experiment(subjects=24, slope_sd=1.0).assign(w=lambda d: 1 + d["item"] % 3)
    res = cde.fit(formula, data, family, weights="w", **options)
    without_table = pickle.loads(pickle.dumps(res))

    def effect(name, **how):
        variable, _, category = name.strip("]").partition("[T.")
        ends = (
            [f"{variable}0", category] if category else [data[variable] + h for h in (-1e-7, 1e-7)]
        )
        low, high = (res.predict(data.assign(**{variable: end}), **how) for end in ends)
        return np.average(high - low, weights=data["w"]) / (1 if category else 2e-7)

    for effects, averaged in [(True, None), (True, False), (False, None), (False, True)]:
        found = res.get_margeff(dummy=True, effects=effects, averaged=averaged)
        how = {"effects": effects, "averaged": effects if averaged is None else averaged}
        assert found.names == names.split()
        assert_allclose(found.margeff, [effect(name, **how) for name in found.names], rtol=2e-4)
        again = without_table.get_margeff(dummy=True, effects=effects, averaged=averaged)
        assert_allclose(again.conf_int(), found.conf_int(), rtol=1e-4, atol=1e-6)


def test_their_errors_are_the_delta_method_through_every_formula():
    data = experiment(subjects=30, items=12).assign(count=lambda d: d["count"] * (d["dose"] > 0.3))
    res = cde.fit("count ~ a * x + I(x^2) + (1|item)", data, "poisson", zi="~ x")
    x, a = data["x"].to_numpy(), (data["a"] == "a1").to_numpy(float)

    def effects(v):
        def mean(a, x):
            eta = v[0] + v[1] * a + v[2] * x + v[3] * x**2 + v[4] * a * x
            return np.mean(np.exp(eta) * expit(-v[5] - v[6] * x))

        return np.array([mean(1, x) - mean(0, x), (mean(a, x + 1e-3) - mean(a, x - 1e-3)) / 2e-3])

    slopes = jacobian(effects, np.concatenate([res.params, res.zi_params]))
    found = res.get_margeff(dummy=True, effects=False)
    assert_allclose(found.margeff_cov, slopes @ res.record.covariance.joint @ slopes.T, rtol=1e-3)


def test_the_error_for_known_levels_is_that_of_fixed_effects_if_they_have_many_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(4, size=1500), "x": rng.normal(size=1500)})
    data["y"] = rng.poisson(np.exp(0.4 * data["x"] + np.array([-1, 0, 1, 2])[data["g"]]))
    theirs = smf.poisson("y ~ x + C(g)", data).fit(disp=0).get_margeff().conf_int()[-1:]
    assert_allclose(
        cde.fit("y ~ x + (1|g)", data, "poisson").get_margeff().conf_int(), theirs, 2e-3
    )


def test_columns_can_be_named_and_held_as_before():
    data = experiment(subjects=25).assign(step=lambda d: d["item"] - 4.0)
    res = cde.fit("y ~ log(dose) * c + ns(x, 2) + step + I(step > 0) + floor(step / 2)", data)
    b = res.params

    def effects(**how):
        return res.get_margeff(**how).summary_frame()["dy/dx"]

    assert list(effects().index) == ["log(dose)", "c[T.c1]", "c[T.c2]", "x", "step", "I(step > 0)"]
    assert effects()["step"] == pytest.approx(b["step"])
    held = effects(atexog={"c[T.c2]": 1, 1: -2.0, "ns(x, 2)[1]": 0, "ns(x, 2)[2]": 0})
    assert held["log(dose)"] == pytest.approx(b["log(dose)"] + b["log(dose):c[T.c2]"])
    assert held["c[T.c1]"] == pytest.approx(b["c[T.c1]"] - 2 * b["log(dose):c[T.c1]"])
    assert held["x"] == 0
    around = res.predict(
        data.head(2).assign(x=data["x"].mean() + np.array([-1e-5, 1e-5]), dose=1, step=1)
    )
    assert effects(at="mean")["x"] == pytest.approx(np.diff(around)[0] / 2e-5, rel=1e-4)


def test_dummies_of_ones_own_are_switched_off_like_a_factors():
    first, *others = (
        cde.fit(f"hit ~ {fixed} + x", experiment(), "binomial").get_margeff(dummy=True)
        for fixed in ("c", "dummy(c)", "I(c == 'c1') + I(c == 'c2')")
    )
    for found in others:
        assert_allclose(found.conf_int(), first.conf_int(), rtol=1e-5)


def test_a_table_that_has_changed_is_not_used():
    data = experiment()
    curved, product = (cde.fit(f"y ~ {fixed}", data) for fixed in ("bs(x, df=4) * a", "x:dose"))
    before = curved.get_margeff().margeff
    assert product.get_margeff().margeff[0] == pytest.approx(
        product.params.iloc[1] * data["dose"].mean()
    )
    curved.model.prepared.source["x"] *= 0.5
    assert_allclose(curved.get_margeff().margeff, before, rtol=1e-5)
    with pytest.warns(cde.CDEWarning, match="x:dose are moved one at a time"):
        found = pickle.loads(pickle.dumps(product)).get_margeff()
    assert found.names == ["x:dose"] and found.margeff[0] == pytest.approx(product.params.iloc[1])


def test_an_effect_that_needs_an_empty_cell_is_nan_with_a_warning():
    with pytest.warns(cde.CDEWarning, match="cannot be estimated"):
        found = fitted("empty_cell").get_margeff(dummy=True)
    assert np.isnan(found.margeff).tolist() == [True, False, True]
    data = experiment().assign(twin=lambda d: 3 - 2 * d["x"])
    with pytest.warns(cde.CDEWarning, match="Dropped 'twin'"):
        res = cde.fit("y ~ x + twin", data)
    assert_allclose(res.get_margeff().margeff, res.params[1:])


def test_an_ordinal_change_has_the_error_of_the_difference_in_means():
    res = cde.fit("I(hit + (y > 0)) ~ b" + CROSSED, experiment(), "ordered_probit")
    change = res.get_margeff(dummy=True, effects=False)
    assert_allclose(change.margeff_se, res.marginal_means("b").pairwise()["se"], rtol=1e-5)


def test_under_the_identity_link_they_are_the_coefficients_with_their_t_tests():
    res = cde.fit("y ~ a + C(c, Sum) + x" + CROSSED, experiment(keep=0.7), reml=True)
    found = res.get_margeff()
    assert_allclose(found.conf_int(), res.conf_int()[1:], atol=1e-5)
    assert "P>|t|" in found.summary().as_text()


def test_bad_requests_name_the_cause():
    for options, message in [
        ({"at": "all"}, "Choose from 'overall'"),
        ({"method": "eyex", "dummy": True}, "no discrete form"),
        ({"method": "eydx", "atexog": {"x": -50}}, "means above zero"),
        ({"atexog": {99: 1}}, "no column 99"),
        ({"atexog": [1, 2]}, "must be a dict"),
    ]:
        with pytest.raises(cde.OptionError, match=message):
            fitted("unbalanced").get_margeff(**options)


def test_the_summary_gives_ratios_on_request(ordinal_fit):
    for name, heading in [("binary", "odds ratio"), ("counts", "rate ratio")]:
        res = fitted(name)
        table = res.summary(0.1, exponentiate=True).tables[2]
        expected = np.exp(np.column_stack([res.params, res.conf_int(0.1)]))
        assert_allclose(np.array(table.rows)[:, 1:].astype(float), expected, atol=1e-4)
        assert table.header[1] == heading and heading not in res.summary().as_text()
    with pytest.raises(cde.OptionError, match="Under the probit link"):
        ordinal_fit.summary(exponentiate=True)
