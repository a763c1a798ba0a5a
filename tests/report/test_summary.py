import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import cdemodels as cde
from cdemodels.report.document import Summary, Table
from cdemodels.report.formatting import format_number


def numbers_after(label, text):
    (line,) = [line for line in text.splitlines() if line.startswith(f"{label}  ")]
    return [float(word.strip("<%")) for word in re.findall(r"\S*\d\S*", line[len(label) :])]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_table_shows_the_estimates(linear_fit):
    res = linear_fit
    summary = res.summary(alpha=0.1)
    text = str(summary)
    assert text == repr(summary) == summary.as_text()
    assert summary._repr_html_() == summary.as_html()
    assert max(map(len, text.splitlines())) == 78
    assert res.model.formula in text and "[0.05" in text and f"{res.aic:,.2f}" in text
    columns = (res.params, res.bse, res.tvalues, res.pvalues, *res.conf_int(0.1).T.iloc)
    expected = [column["kind[T.b]"] for column in columns]
    assert numbers_after("kind[T.b]", text) == pytest.approx(expected, abs=1e-3)


def test_factors_have_their_sizes_deviations_and_shares(linear_fit):
    user, item = (cov.iloc[0, 0] for cov in linear_fit.cov_re.values())
    share = 100 * user / (user + item + linear_fit.scale)
    row = numbers_after("user", linear_fit.summary().as_text())
    assert row == pytest.approx([40, user**0.5, share], rel=3e-3)


@pytest.mark.parametrize(
    ("formula", "options", "title", "method"),
    [
        ("y ~ x + (1|user)", {}, "Linear Mixed Model", "ML"),
        ("y ~ x + (1|user)", {"reml": True}, "Linear Mixed Model", "REML"),
        ("count ~ x + (1|user)", {"family": "poisson"}, "Generalized Linear Mixed Model", "ML"),
        ("stars ~ x + (1|user)", {"family": "ordered_probit"}, "Ordinal Mixed Model", "ML"),
        ("count ~ x", {"family": "poisson"}, "Generalized Linear Model", "ML"),
        ("y ~ x + (1|user)", {"method": "smoothed"}, "Crossed Discretized Effects", "smoothed"),
    ],
)
def test_a_summary_is_titled_for_its_model(survey, formula, options, title, method):
    summary = cde.fit(formula, survey, **options).summary()
    assert summary.title == f"{title} Regression Results"
    assert re.search(r"Method: +(\w+)", summary.as_text())[1] == method
    assert ("Support" in summary.as_text()) == (method == "smoothed")


def test_slopes_have_deviations_and_correlations(slope_fit):
    lines = slope_fit.summary().as_text().splitlines()
    (row,) = [line.split() for line in lines if re.match(r"\s+Days", line)]
    # lme4's maximum-likelihood fit.
    assert float(row[1]) == pytest.approx(5.717, rel=0.1)
    assert float(row[2]) == pytest.approx(0.08, abs=0.05)


def test_thresholds_success_and_dropped_rows_are_stated(ordinal_fit, survey):
    text = ordinal_fit.summary().as_text()
    assert text.index("kind[T.c d]") < text.index("Thresholds:") < text.index("2.5|3")
    data = survey.assign(x=[np.nan] * 7 + list(survey["x"].iloc[7:]))
    text = cde.fit("liked ~ x + (1|user)", data, family="binomial").summary().as_text()
    for pattern in (r"Success: +yes", r"Rows Dropped: +7\b", r"No. Observations: +1,193"):
        assert re.search(pattern, text)


def test_a_fit_that_stopped_early_says_so(survey):
    with pytest.warns(cde.CDEWarning):
        res = cde.fit("count ~ x + (1|user) + (1|item)", survey, family="poisson", maxiter=1)
    text = res.summary().as_text()
    assert re.search(r"Converged: +NO", text)
    assert res.notes and all(note in " ".join(text.split()) for note in res.notes)


def test_support_aic_is_shown_where_it_is_free(linear_fit, survey):
    assert "Support AIC" not in linear_fit.summary().as_text()
    res = cde.fit("y ~ x + (1|user)", survey, method="smoothed")
    assert re.search(rf"Support AIC: +{res.support_aic:,.2f}", res.summary().as_text())


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1e9])
def test_tiny_and_huge_coefficients_keep_their_digits(survey, scale):
    res = cde.fit("y ~ x", survey.assign(x=survey["x"] / scale))
    shown = numbers_after("x", res.summary().as_text())[:2]
    assert shown == pytest.approx([res.params["x"], res.bse["x"]], rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0, None, "0.0000"),
        (-1e-7, 0.3, "0.0000"),
        (2.5e-5, None, "2.500e-05"),
        (1.0000123, 2e-6, "1.0000123"),
        (123456.7, 3.0, "123456.7000"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_number_formats(value, error, text):
    assert format_number(value, error) == text


def test_markup_stays_text_in_html(markup_fit, markup):
    page = Page(markup_fit.summary(title=markup).as_html())
    assert page.tags == {"div", "table", "thead", "tbody", "tr", "th", "td"}
    assert {markup, f"y{markup}", f"x{markup}", f"g{markup}"} <= set(page.texts)


def test_markup_stays_text_in_markdown():
    table = Table(["a", "b"], [["<b>&_%$|", "two\nlines"]], "lr")
    lines = Summary("", "", [table], ["- not a list"]).as_markdown().splitlines()
    cells = [cell.strip() for cell in lines[2].split(" | ")]
    assert cells == [r"| &lt;b&gt;&amp;\_%\$\|", r"two\\nlines |"]
    assert lines[-1] == r"\- not a list"


def test_markup_stays_text_in_latex():
    table = Table((), [["[a]<b>&_%$|", "-1.5"]], "lr")
    row = r"{[}a{]}\textless{}b\textgreater{}\&\_\%\$\textbar{} & $-$1.5 \\"
    assert row in Summary("", "", [table]).as_latex().splitlines()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("longtable", [False, True])
def test_latex_compiles(markup_fit, markup, ordinal_fit, slope_fit, tmp_path, longtable):
    reports = [markup_fit.summary(title=markup), ordinal_fit.summary(), slope_fit.summary()]
    reports.append(cde.regression_table(markup_fit, slope_fit, names=[markup, "[2]"]))
    body = "\n".join(report.as_latex(longtable) for report in reports)
    preamble = r"\documentclass{article}" + r"\usepackage{longtable}" * longtable
    source = rf"{preamble}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "report.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "report.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_a_summary_needs_no_slow_import():
    script = (
        "import sys, cdemodels as cde\n"
        "data = cde.datasets.simulate_ratings()\n"
        "str(cde.fit('rating ~ age + (1|user) + (1|movie)', data).summary())\n"
        "print(sorted({'statsmodels', 'matplotlib', 'scipy.stats'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
