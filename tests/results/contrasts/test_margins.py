import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from experiments import CROSSED, experiment, fitted
from numpy.testing import assert_allclose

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


@pytest.mark.parametrize("effects", [True, False])
@pytest.mark.parametrize(
    ("response", "family"), [("count", "poisson"), ("I(hit + (y > 0))", "ordered_logit")]
)
def test_they_are_the_mean_slope_of_the_predictions(response, family, effects):
    data = experiment(subjects=20, slope_sd=1.0).assign(w=lambda d: 1 + d["item"] % 3)
    res = cde.fit(f"{response} ~ x + b + offset(dose) + (x|subject)", data, family, weights="w")

    def mean(**columns):
        return np.average(res.predict(data.assign(**columns), effects=effects), weights=data["w"])

    slope = (mean(x=data["x"] + 1e-5) - mean(x=data["x"] - 1e-5)) / 2e-5
    found = res.get_margeff(dummy=True, effects=effects)
    assert_allclose(found.margeff, [slope, mean(b="b1") - mean(b="b0")], rtol=1e-5)


def test_an_ordinal_change_has_the_error_of_the_difference_in_means():
    res = cde.fit("I(hit + (y > 0)) ~ b" + CROSSED, experiment(), "ordered_probit")
    change = res.get_margeff(dummy=True, effects=False)
    assert_allclose(change.margeff_se, res.marginal_means("b").pairwise()["se"], rtol=1e-5)


def test_under_the_identity_link_they_are_the_coefficients_with_their_t_tests():
    res = fitted("unbalanced", reml=True)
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
