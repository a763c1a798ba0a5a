"""What a result shows when it is the last line of a cell."""

import copy
import html
import pickle

import numpy as np
import pandas as pd
import pytest
from maketables import ETable
from samples import FORMULA, crossed

import cdemodels as cde
from cdemodels.selection import SupportSelection

SMALL = "y ~ x + (1|a) + (1|b)"


@pytest.fixture(scope="module")
def pair():
    return [cde.fit(formula, crossed()) for formula in (SMALL, FORMULA)]


def test_a_comparison_shows_the_formulas_and_the_answer(pair):
    table = cde.compare(*pair)
    assert isinstance(table, pd.DataFrame)
    statistic = 2 * (pair[1].llf - pair[0].llf)
    for shown in (repr(table), html.unescape(table._repr_html_())):
        assert "Best by AIC: model 2. BIC agrees." in shown
        assert SMALL in shown
        assert FORMULA in shown
        assert f"{statistic:.1f}" in shown
    assert max(map(len, repr(table).splitlines())) <= 100


def test_fits_of_one_formula_are_told_apart():
    data = crossed("poisson")
    fits = cde.fit(SMALL, data, "poisson"), cde.fit(SMALL, data, "poisson", zi="~ z")
    shown = repr(cde.compare(*fits))
    assert f"{SMALL}, zi ~ z" in shown


def test_a_comparison_that_is_changed_or_cut_shows_its_own_values(pair):
    table = cde.compare(*pair)
    assert type(table[["aic"]]) is pd.DataFrame
    for twin in (copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        pd.testing.assert_frame_equal(pd.DataFrame(twin), pd.DataFrame(table))
    table["mine"] = 123456
    assert "123456" in repr(table)
    assert "123456" in table._repr_html_()


def test_the_support_aic_can_be_skipped_unless_it_ranks(pair):
    fits = [cde.fit(formula, crossed()) for formula in (SMALL, FORMULA)]
    table = cde.compare(*fits, support_aic=False)
    whole = pd.DataFrame(cde.compare(*pair))
    pd.testing.assert_frame_equal(pd.DataFrame(table), whole.drop(columns="support_aic"))
    assert fits[0].record.findings.keys() < pair[0].record.findings.keys()
    sizes = [cde.fit(SMALL, crossed(), n_support=size) for size in (2, 5)]
    assert "Best by Support AIC: model 2" in repr(cde.compare(*sizes, support_aic=False))
    with pytest.raises(cde.OptionError, match="support_aic"):
        cde.compare(*pair, support_aic="no")


def test_a_bare_result_is_one_line_or_a_table(linear_fit):
    formula = linear_fit.model.formula
    assert repr(linear_fit) == f"<CDEResults {formula}, gaussian, pooled, 1,200 rows>"
    assert f"{linear_fit.params['x']:.4f}" in linear_fit._repr_html_()


def test_tables_by_factor_are_dicts_that_print_under_their_names(slope_fit):
    assert isinstance(slope_fit.cov_re, dict)
    assert repr(slope_fit.cov_re) == f"Subject:\n{slope_fit.cov_re['Subject']}"
    assert repr(slope_fit.random_effects).endswith("[18 rows x 2 columns]")
    assert slope_fit.random_effects._repr_html_().count("<table") == 1


def test_a_choice_of_sizes_shows_the_answer_and_rounded_criteria():
    data = cde.datasets.simulate_groups()
    choice = cde.select_support("y ~ x + (1|shop) + (1|product)", data, method="mixture")
    for shown in (repr(choice), html.unescape(choice._repr_html_())):
        assert "Best by level BIC: n_support={'shop': 3, 'product': 4}." in shown
        assert all(f"{value:,.2f}" in shown for value in choice.table["level_bic"])
        assert f"{choice.table['weight'].iloc[0]:.4f}" not in shown


def test_a_note_that_fits_share_is_shown_once(slope_fit):
    few = {"a": cde.fit(SMALL, crossed(), method="mixture", n_support=2)}
    notes = cde.regression_table(few | {"b": slope_fit, "c": few["a"]}).notes
    assert [own[:5] for own in notes if "lower bound" in own] == ["a, c:"]


def test_names_stay_text(markup_fit, markup):
    table = cde.compare({markup: markup_fit, "other": markup_fit.model.fit()})
    sizes = pd.DataFrame({"aic": [1.0]}, pd.MultiIndex.from_tuples([(2,)], names=[markup]))
    choice = SupportSelection(sizes, markup_fit, "aic")
    for shown in (markup_fit, table, choice, markup_fit.cov_re, markup_fit.random_effects):
        assert markup not in shown._repr_html_()
        assert markup in html.unescape(shown._repr_html_())


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"reml": True}),
        ("ordered_probit", {}),
        ("binomial", {"approximation": "quadrature"}),
        ("binomial", {"approximation": "ep"}),
        ("poisson", {"method": "mixture", "n_support": 2}),
    ],
)
def test_the_plot_of_convergence_rises_to_the_summarys_likelihood(family, options):
    res = cde.fit(FORMULA, crossed(family, n=3000, levels=(400, 150)), family, **options)
    assert np.all(np.diff(res.history) >= -1e-9)
    assert res.history.iloc[0] < res.history.iloc[-1] == pytest.approx(res.llf, abs=1e-6)


def test_a_grid_without_the_factors_gets_the_cure(linear_fit, survey):
    grid = survey[["x", "age", "kind"]].head()
    with pytest.raises(cde.DataError, match=r"'user'.*effects=False"):
        linear_fit.get_prediction(grid)
    assert len(linear_fit.get_prediction(grid, effects=False).summary_frame()) == 5


def test_maketables_shows_our_statistics(linear_fit, ordinal_fit):
    text = ETable([res.for_maketables() for res in (linear_fit, ordinal_fit)]).df.to_string()
    assert "R2" not in text.replace("\N{SUPERSCRIPT TWO}", "2")
    for expected in ("1,200", f"{ordinal_fit.params['x']:.3f}", f"{ordinal_fit.aic:,.2f}"):
        assert expected in text
