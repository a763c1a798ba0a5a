import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense_gaussian import Dense
from experiments import CROSSED, experiment, fitted
from numpy.testing import assert_allclose
from scipy import stats

import cdemodels as cde
from cdemodels.estimation.solve import choice
from cdemodels.inference.small_sample import traces

FORMULA = "y ~ a * b" + CROSSED
METHODS = ["satterthwaite", "kenward-roger"]


@pytest.mark.parametrize("seed", range(6))
def test_the_fit_is_the_peak_of_the_literal_restricted_likelihood(seed):
    data = experiment(seed, subjects=6 + seed, items=6, keep=0.7, slope_sd=0.3 * seed)
    fixed = ["0", "1", "x + c", "a * b + x"][seed % 4]
    res = cde.fit(f"y ~ {fixed} + (x|subject) + (1|item)", data, reml=True, ddf=METHODS[seed % 2])
    dense, table = Dense(res), res.variance_components(method="wald").fillna(0.0)
    assert -2 * res.llf == pytest.approx(dense.deviance(table["estimate"].to_numpy(), True))
    assert -2 * res.llf < dense.least_deviance(table, True) + 1e-4
    assert res.history.iloc[-1] == pytest.approx(res.llf, abs=1e-3)


@pytest.mark.parametrize("ddf", METHODS)
def test_a_paired_design_gives_the_paired_t_test(ddf):
    data = experiment(subjects=9).groupby(["subject", "a"], as_index=False)["y"].mean()
    res = cde.fit("y ~ a + (1|subject)", data, reml=True, ddf=ddf)
    paired = stats.ttest_rel(*data.pivot(index="a", columns="subject", values="y").to_numpy()[::-1])
    assert_allclose([res.ddf.iloc[1], res.pvalues.iloc[1]], [8, paired.pvalue], rtol=1e-3)
    assert_allclose(res.conf_int().iloc[1], paired.confidence_interval(), atol=1e-4)


@pytest.mark.parametrize("ddf", METHODS)
@pytest.mark.parametrize("subjects", [4, 5, 7])
def test_a_balanced_design_gives_the_exact_f_test_however_few_its_levels(ddf, subjects):
    data = experiment(subjects=subjects).assign(y=lambda d: d["y"] + d["subject"] // 3 * 3)
    res = cde.fit("y ~ c + (1|subject)", data, reml=True, ddf=ddf)
    means = data.groupby(["subject", "c"], as_index=False)["y"].mean()
    exact = smf.ols("y ~ c", means).fit()
    expected = [exact.fvalue, 2, subjects - 3, exact.f_pvalue]
    assert_allclose(res.anova().loc["c"], expected, rtol=2e-3)


@pytest.mark.parametrize("ddf", METHODS)
def test_without_factors_it_is_least_squares(ddf):
    data = experiment(keep=0.3)
    res, ols = cde.fit("y ~ c + x", data, reml=True, ddf=ddf), smf.ols("y ~ c + x", data).fit()
    assert_allclose(res.ddf, ols.df_resid)
    assert_allclose(res.pvalues, ols.pvalues)
    assert_allclose(res.wald_test(np.eye(4)[1:]).pvalue, ols.f_pvalue)
    assert -2 * res.llf == pytest.approx(Dense(res).deviance(np.sqrt([ols.scale]), True))
    assert_allclose(res.get_prediction().summary_frame(), ols.get_prediction().summary_frame())


@pytest.mark.parametrize("ddf", METHODS)
def test_weights_are_copies_and_units_do_not_matter(ddf):
    data = experiment(1, keep=0.7, slope_sd=1.0)
    data["w"], formula = 1 + np.arange(len(data)) % 3, "y ~ c + x + (x|subject) + (1|item)"
    weighted = cde.fit(formula, data, weights="w", reml=True, ddf=ddf)
    copies = data.loc[data.index.repeat(data["w"])]
    assert weighted.llf == pytest.approx(cde.fit(formula, copies, reml=True).llf)
    scaled = copies.assign(y=copies["y"] * 1e-7 + 1e-3, x=copies["x"] * 1e6)
    other = cde.fit(formula, scaled, reml=True, ddf=ddf)
    assert_allclose(other.ddf, weighted.ddf, rtol=1e-3)
    assert_allclose(other.anova(), weighted.anova(), rtol=1e-3)


@pytest.mark.parametrize("ddf", METHODS)
@pytest.mark.parametrize("name", ["maximal", "zero_variance", "perfect_correlation"])
def test_iterative_solves_in_small_batches_give_the_exact_answer(name, ddf, monkeypatch):
    exact = fitted(name, reml=True, ddf=ddf)
    monkeypatch.setattr(choice, "factorisation", lambda rows, effort: None)
    monkeypatch.setattr(traces, "_PROBE_ENTRIES", 1)
    iterative = exact.get_robustcov_results("marginal")
    assert not iterative.ddf.equals(exact.ddf)
    assert_allclose(iterative.ddf, exact.ddf, rtol=2e-3)
    assert_allclose(iterative.bse, exact.bse, rtol=1e-4)


def test_kenward_roger_with_probes_is_that_with_every_column(monkeypatch):
    monkeypatch.setattr(choice, "factorisation", lambda rows, effort: None)
    probed = fitted("probed", reml=True, ddf="kenward-roger")
    monkeypatch.setattr(traces, "_LEVELS_BY_SETS", (1e9, 1e9))
    exact = probed.get_robustcov_results("marginal")
    assert not probed.ddf.equals(exact.ddf)
    assert_allclose(probed.ddf, exact.ddf, rtol=0.01)


@pytest.mark.parametrize("ddf", METHODS)
def test_a_factor_that_the_fixed_part_absorbs_is_named_and_leaves_the_other_tests(ddf):
    data = experiment(keep=0.8)
    with pytest.warns(cde.CDEWarning, match="cannot identify the variances of 'c'"):
        res = cde.fit("y ~ c + x + (1|c) + (1|item)", data, reml=True, ddf=ddf)
    plain = cde.fit("y ~ c + x + (1|item)", data, reml=True, ddf=ddf)
    assert res.converged
    assert_allclose([res.ddf["x"], res.bse["x"]], [plain.ddf["x"], plain.bse["x"]], rtol=1e-2)


def test_the_degrees_of_freedom_reach_every_table_and_plot():
    res = fitted("balanced", reml=True)
    name, t = "b[T.b1]", stats.t(res.ddf["b[T.b1]"])
    pvalue, limits = 2 * t.sf(abs(res.tvalues[name])), res.conf_int().loc[name]
    assert res.use_t and res.pvalues[name] == pytest.approx(pvalue)
    assert_allclose(limits, res.params[name] + res.bse[name] * t.ppf([0.025, 0.975]))
    assert_allclose(res.t_test(np.eye(4)).conf_int(), res.conf_int())
    assert_allclose([res.t_test(name).pvalue, res.wald_test(name).pvalue], pvalue)
    assert res.t_test(name, use_t=False).distribution == "norm"
    assert res.wald_test(name, use_f=False).distribution == "chi2"
    with pytest.warns(cde.CDEWarning, match="'a', 'b': a term that is part of an interaction"):
        row = res.wald_test_terms().table.loc["b"]
    assert_allclose(row[["pvalue", "df_denom"]], [pvalue, res.ddf[name]])
    text = res.summary().as_text()
    assert all(part in text for part in ("P>|t|", "Satterthwaite", "REML", f"{limits[0]:.4f}"))
    assert re.search(r"Method +REML", cde.regression_table(res).as_text())
    bars = res.plot_coefficients(keep=[name]).collections[0].get_segments()[0]
    assert_allclose(bars[:, 0], limits)
    base = res.get_prediction({"a": "a0", "b": "b0"}, effects=False)
    assert_allclose(base.conf_int()[0], res.conf_int().loc["Intercept"])
    assert pickle.loads(pickle.dumps(res)).anova().equals(res.anova())


def test_z_tests_remain_by_default_on_request_and_for_robust_covariances():
    res, plain = fitted("balanced", reml=True), fitted("balanced", reml=True, ddf=None)
    robust = res.get_robustcov_results("cluster", groups="subject")
    for other in (fitted("balanced"), plain, robust):
        assert not other.use_t and np.isinf(other.ddf).all()
    assert_allclose(plain.bse, res.bse, rtol=1e-10)
    assert robust.get_robustcov_results("marginal").ddf.equals(res.ddf)


def test_a_z_table_with_few_degrees_of_freedom_names_the_cure():
    res = fitted("balanced")
    (note,) = res.notes
    assert "'b[T.b1]' have few degrees of freedom (the least is about 8)" in note
    assert "reml=True" in res.summary().as_text() and "reml=True" in str(cde.regression_table(res))
    with pytest.warns(cde.CDEWarning, match="reml=True"):
        assert list(res.anova()) == ["chi2", "df_num", "pvalue"]
    assert "cde.compare" in fitted("counts").notes[-1]
    assert "few degrees" in cde.fit("y ~ x", experiment().head(20)).notes[0]
    within = cde.fit("y ~ x" + CROSSED, experiment())
    assert within.notes == fitted("balanced", reml=True).notes == fitted("probed").notes == ()


def test_compare_refits_unless_the_fixed_parts_are_the_same(recwarn):
    data = experiment()
    formulas = [FORMULA, "y ~ a + b" + CROSSED, "y ~ a * b + (1|subject)"]
    (full, main, fewer), by_ml = (
        [cde.fit(formula, data, reml=reml) for formula in formulas] for reml in (True, False)
    )
    shuffled = cde.fit(formulas[2], data.sample(frac=1, random_state=0), reml=True)
    for other in (fewer, shuffled):
        assert_allclose(cde.compare(full, other).sort_index()["llf"], [full.llf, fewer.llf])
    assert not recwarn.list
    with pytest.warns(cde.CDEWarning, match="Refitted 'model 1', 'model 2' by maximum likelihood"):
        table = cde.compare(full, main)
    pd.testing.assert_frame_equal(table, cde.compare(*by_ml[:2]), rtol=1e-5)
    rescaled = cde.fit("y ~ x" + CROSSED, data.assign(x=2 * data["x"]), reml=True)
    for pair in [(full, by_ml[0]), (cde.fit("y ~ x" + CROSSED, data, reml=True), rescaled)]:
        with pytest.warns(cde.CDEWarning, match="Refitted"):
            assert cde.compare(*pair)["delta"].max() < 1e-5
    assert full.reml


def test_select_support_passes_reml_on():
    best = cde.select_support(FORMULA, experiment(), candidates=[2, 3], reml=True).best
    assert_allclose(best.ddf, fitted("balanced", reml=True).ddf, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reml": "yes"}, "must be True or False"),
        ({"reml": True, "family": "binomial"}, "for the gaussian family, not binomial"),
        ({"ddf": "satterthwaite", "family": "poisson"}, "for the gaussian family"),
        ({"reml": True, "method": "smoothed"}, 'needs method="pooled"'),
        ({"ddf": "kenward-roger"}, "needs reml=True"),
        ({"reml": True, "ddf": "Kenward-Roger"}, "Did you mean 'kenward-roger'"),
        ({"ddf": "satterthwaite", "cov_type": "cluster"}, "does not hold for cov_type='cluster'"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(cde.OptionError, match=message):
        cde.fit("hit ~ a" + CROSSED, experiment(), **options)


def test_reml_needs_a_residual_degree_of_freedom():
    with pytest.raises(cde.DataError, match="more observations than coefficients"):
        cde.fit("y ~ x", experiment().head(2), reml=True)


def test_rs_spellings_get_a_pointer():
    res = fitted("balanced")
    for call, pointer in [
        (lambda: cde.fit(FORMULA, None, REML=True), "Write reml= here"),
        (lambda: cde.fit(FORMULA, None, na_action="omit"), "Write missing= here"),
        (lambda: res.model.fit(REML=False), "Write reml= here"),
        (lambda: res.predict(type="response"), "Write which= here"),
        (lambda: res.simulate(nsim=2), "Write n_sim= here"),
        (lambda: res.anova(ddf="Kenward-Roger"), "Pass ddf= to the fit"),
        (lambda: res.marginal_means("a", type="response"), "Write scale= here"),
    ]:
        with pytest.raises(TypeError, match=pointer):
            call()
