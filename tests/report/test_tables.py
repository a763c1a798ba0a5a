import copy
import pickle

import pandas as pd
import pytest
from maketables import ETable
from maketables.extractors import PluginExtractor
from samples import crossed
from statsmodels.iolib.summary2 import summary_col

import cdemodels as cde


def cells(report):
    (table,) = report.tables
    return {row[0]: list(row[1:]) for row in table.rows}


def test_fits_are_aligned_by_name(linear_fit, ordinal_fit, slope_fit):
    report = cde.regression_table(
        {"linear": linear_fit, "ordinal": ordinal_fit, "sleep": slope_fit}
    )
    rows = cells(report)
    assert list(report.tables[0].header) == ["", "linear", "ordinal", "sleep"]
    assert rows["x"] == [f"{res.params['x']:.3f}***" for res in (linear_fit, ordinal_fit)] + [""]
    assert f"({slope_fit.bse['Days']:.3f})" in report.as_text()
    assert list(rows).index("Days") < list(rows).index("2.5|3")
    assert rows["SD(Days | Subject)"][2] == f"{slope_fit.cov_re['Subject'].iloc[1, 1] ** 0.5:.3f}"
    assert float(rows["Corr(Intercept, Days | Subject)"][2]) == pytest.approx(0.08, abs=0.05)
    assert rows["Observations"] == ["1,200", "1,200", "180"]
    assert rows["Levels: user"] == ["40", "40", ""]


def test_keep_labels_digits_and_stars(linear_fit):
    options = {"keep": ["age", "x"], "labels": {"x": "Dose"}, "digits": 2, "stars": False}
    rows = cells(cde.regression_table(linear_fit, **options))
    assert list(rows)[:3] == ["age", "", "Dose"] and "Intercept" not in rows
    assert rows["Dose"] == [f"{linear_fit.params['x']:.2f}"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["agee"]}, "Did you mean 'age'"),
        ({"labels": {"agee": "Age"}}, "Did you mean 'age'"),
        ({"names": ["one"]}, "1 labels for 2 fits"),
        ({"names": ["a", "a"]}, "used 2 times"),
        ({"digits": -1}, "digits"),
    ],
)
def test_bad_options(linear_fit, options, message):
    with pytest.raises(cde.CDEError, match=message):
        cde.regression_table(linear_fit, linear_fit, **options)


def test_summary_col(linear_fit, ordinal_fit):
    (table,) = summary_col([linear_fit, ordinal_fit]).tables
    assert list(table.loc["x"]) == [f"{res.params['x']:.4f}" for res in (linear_fit, ordinal_fit)]
    assert list(table.loc["2.5|3"]) == ["", f"{ordinal_fit.params['2.5|3']:.4f}"]
    assert list(table.loc["N"]) == ["1200", "1200"]


def test_maketables(linear_fit, ordinal_fit):
    text = ETable([linear_fit, ordinal_fit], model_stats=["N", "aic"]).df.to_string()
    assert f"{ordinal_fit.params['x']:.3f}" in text and "1,200" in text


def test_maketables_plugin_interface(ordinal_fit):
    plugin = PluginExtractor()
    row = plugin.coef_table(ordinal_fit).loc["x"]
    assert row["se"] == ordinal_fit.bse["x"]
    assert row["ci90u"] == ordinal_fit.conf_int(0.1).loc["x", 1]
    assert plugin.depvar(ordinal_fit) == "stars"
    assert [plugin.stat(ordinal_fit, key) for key in ("N", "ll", "r2")] == [
        1200,
        ordinal_fit.llf,
        None,
    ]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_report_and_predict_as_the_original(survey, clone):
    formula = "stars ~ bs(age, df=4) + scale(x) + kind + (1 + z|user) + (1|item)"
    res = cde.fit(formula, survey, family="ordered_logit")
    twin = clone(res)
    assert twin.summary().as_text() == clone(res.summary()).as_text()
    frames = [fit.get_prediction(survey.head()).summary_frame() for fit in (res, twin)]
    pd.testing.assert_frame_equal(*frames)


def test_criteria_that_do_not_compare_are_noted():
    data = crossed("poisson", n=300)

    def notes(*fits):
        return " ".join(cde.regression_table(*fits).notes)

    def fit(data=data, family="poisson", formula="y ~ x + (1|a)", **options):
        return cde.fit(formula, data, family, **options)

    laplace = fit(approximation="laplace")
    assert "approximated in different ways" in notes(laplace, fit(approximation="quadrature"))
    assert "different rows" in notes(laplace, fit(data[1:]))
    assert "continuous and a discrete" in notes(laplace, fit(family="gaussian"))
    assert "compare" not in notes(laplace, laplace, fit(family="gaussian", formula="z ~ (1|a)"))
