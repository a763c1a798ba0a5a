"""The checks of a model, and their residuals. Their rates are measured in benchmarks/checks.py."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import side_designs
import statsmodels.api as sm
from checks import DEPARTURES, DESIGNS, TRUE_MODELS, simulated
from literal_sides import MODELS
from samples import FORMULA, crossed
from scipy import stats

import cdemodels as cde


def advised(table):
    return list(table.index[table["advice"] != ""])


def test_true_models_seldom_get_advice_and_their_pvalues_are_not_small():
    tables = [simulated(m, DESIGNS["sparse"], i).diagnose() for i, m in enumerate(TRUE_MODELS * 3)]
    table = pd.concat(tables)
    assert len(table) > 150 and len(advised(table)) <= 0.03 * len(table)
    assert (table["pvalue"] < 0.1).mean() < 0.15 and np.isfinite(table["statistic"]).all()


CURES = {
    "heavy tails": "Look for outliers",
    "curve": "bs(x, df=4)",
    "overdispersion": 'family="negative_binomial"',
    "unequal spread": "dispersion='~ g'",
    "extra zeros": 'zi="~ 1"',
    "skewed effects": 'method="mixture"',
    "confounded level": "data.groupby('a')['x'].transform('mean')",
}


@pytest.mark.parametrize("departure", DEPARTURES)
def test_each_departure_gets_its_cure(departure):
    check, families = DEPARTURES[departure]
    table = simulated(families[0], DESIGNS["dense"], 0, departure).diagnose()
    assert list(table) == ["statistic", "pvalue", "advice"]
    assert table.loc[check, "pvalue"] < 1e-3 and CURES[departure] in table.loc[check, "advice"]
    assert " ".join(table.loc[check, "advice"].split()) in " ".join(repr(table).split())


@pytest.mark.parametrize("departure", ["curve", "unequal spread", "extra zeros"])
def test_a_departure_too_small_to_matter_gets_no_advice(departure):
    check, families = DEPARTURES[departure]
    table = simulated(families[0], (300_000, 3000, 300), 0, departure, 0.06).diagnose()
    assert table.loc[check, "pvalue"] < 1e-3 and advised(table) == []


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_within_between_is_mundlaks_test_and_its_advice_cures_it(family):
    data = crossed(family, levels=(100, 16))
    data["x"] += cde.fit(FORMULA, data, family).random_effects["a"].to_numpy()[data["a"], 0]
    found = cde.fit("y ~ x + (1|a) + (1|b)", data, family).diagnose().loc["within-between: a"]
    data["x_by_a"] = data.groupby("a")["x"].transform("mean")
    cured = cde.fit("y ~ x + x_by_a + (1|a) + (1|b)", data, family)
    assert "+ x_by_a" in found["advice"]
    assert found["statistic"] == pytest.approx(cured.params["x_by_a"], rel=0.1)
    assert "within-between: a" not in advised(cured.diagnose())


def test_the_advice_leads_from_poisson_to_the_true_model():
    data = side_designs.crossed("negative_binomial", 3000, level=1.8, zi=(-0.5, 0), spread=(1.4, 0))
    poisson = cde.fit(side_designs.FORMULA, data, "poisson")
    assert "overdispersed" in poisson.summary().as_text()
    pearson = (poisson.resid_pearson**2).sum() / (len(data) - 3)
    assert float(poisson.notes[0].split("dispersion is ")[1][:4]) == pytest.approx(
        pearson, rel=0.02
    )
    inflated = cde.fit(side_designs.FORMULA, data, "negative_binomial")
    assert 'zi="~ 1"' in inflated.diagnose().loc["zeros", "advice"]
    assert 'zi="~ 1"' in " ".join(inflated.notes)
    right = cde.fit(side_designs.FORMULA, data, "negative_binomial", zi="~ 1")
    assert advised(right.diagnose()) == [] and not right.notes
    assert right.family_params["theta"] == pytest.approx(4, rel=0.15)


def test_overdispersed_trials_are_noted_and_rare_events_are_not():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.binomial(30, rng.beta(3, 3, 400)), "a": np.arange(400) % 40})
    assert "overdispersed" in cde.fit("cbind(y, 30 - y) ~ (1|a)", data, "binomial").notes[-1]
    data = pd.DataFrame({"x": np.linspace(-12, 2, 400)})
    data["y"] = rng.poisson(np.exp(data["x"])) + (data.index == 0)
    res = cde.fit("y ~ x", data, "poisson")
    assert (res.resid_pearson**2).mean() > 3 and not res.notes


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("binomial", sm.families.Binomial()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_deviance_residuals_equal_statsmodels(name, theirs):
    data = crossed(name).set_axis(range(3000, 0, -2))
    res = cde.fit(FORMULA, data, name)
    expected = theirs.resid_dev(data["y"], res.fittedvalues)
    np.testing.assert_allclose(res.resid_deviance, expected, atol=1e-5)
    assert res.resid_deviance.index.equals(data.index)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_quantile_residuals_are_normal_and_every_model_can_be_checked(model):
    data = model.data(n_rows=3000)
    if model.has_weights:
        data["w"] = 1 + data["w"] / 100
    res = cde.fit(side_designs.FORMULA, data, model.family, **model.options)
    assert stats.kstest(res.resid_quantile, "norm").pvalue > 0.01
    assert res.resid_quantile.equals(res.resid_quantile)
    assert np.corrcoef(res.resid_quantile, res.resid_deviance)[0, 1] > 0.5 * (not model.has_zi)
    assert advised(res.diagnose(alpha=0.001)) == []


def test_a_count_s_quantile_residual_lies_within_its_own_probability():
    data = crossed("poisson")
    res = cde.fit(FORMULA, data, "poisson")
    low, high = (stats.poisson.cdf(data["y"] - step, res.fittedvalues) for step in (1, 0))
    places = (stats.norm.cdf(res.resid_quantile) - low) / (high - low)
    assert places.min() > 0 and places.max() < 1 and stats.kstest(places, "uniform").pvalue > 0.01


@pytest.mark.parametrize("method", ["mixture", "smoothed"])
def test_other_methods_are_checked_as_the_normal_mixed_model_is(method):
    model = cde.CDE.from_formula(FORMULA, crossed("poisson"), "poisson")
    table, pooled = model.with_support(3).fit(method).diagnose(), model.fit().diagnose()
    assert not any("shape" in check for check in table.index)
    np.testing.assert_allclose(table["pvalue"], pooled.loc[table.index, "pvalue"], atol=1e-3)


def test_weights_count_as_copies_and_must_be_whole():
    data = side_designs.crossed("poisson", 400, zi=(-2, 0))
    weighted = cde.fit("y ~ x", data, "poisson", weights=np.full(400, 3)).diagnose()
    copies = cde.fit("y ~ x", pd.concat([data] * 3), "poisson").diagnose()
    assert weighted.loc["zeros", "pvalue"] == pytest.approx(copies.loc["zeros", "pvalue"], rel=1e-4)
    with pytest.warns(cde.CDEWarning), pytest.raises(cde.CDEError, match="as var_weights="):
        cde.fit("y ~ x", data, "poisson", weights=np.full(400, 1.5)).diagnose()


def test_the_plots_show_the_residuals_the_counts_and_each_effect():
    data = crossed("poisson", slopes=0.5)
    axes = cde.fit("y ~ x + (x|a) + (1|b)", data, "poisson").plot_diagnostics()
    titles = ["Residuals", "Trend and variability", "Counts", "a", "a", "b"]
    assert [ax.get_title() for ax in axes] == titles
    assert axes[2].patches[0].get_height() == (data["y"] == 0).sum()
    assert axes[2].lines[0].get_ydata().sum() == pytest.approx(len(data))
    assert len(axes[5].lines[-1].get_ydata()) == 16
    plt.close("all")


def test_a_user_s_text_stays_text(markup_fit, markup):
    markup_fit.plot_diagnostics()[0].figure.canvas.draw()
    plt.close("all")
    assert "<b>" not in markup_fit.diagnose()._repr_html_()
    assert f"within-between: g{markup}" in markup_fit.diagnose().index
