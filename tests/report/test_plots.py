import io
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import cdemodels as cde


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def bars(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def test_coefficients_leave_out_the_thresholds(ordinal_fit):
    _, given = plt.subplots()
    ax = ordinal_fit.plot_coefficients(ax=given, alpha=0.1)
    assert ax is given and labels(ax) == ["x", "kind[T.b]", "kind[T.c d]"]
    assert_allclose(bars(ax), ordinal_fit.conf_int(0.1).iloc[:3])
    assert labels(ordinal_fit.plot_coefficients(keep=["2.5|3"])) == ["2.5|3"]


def test_histograms_count_the_levels_and_mark_the_support(linear_fit):
    axes = linear_fit.plot_effects()
    assert [ax.get_title() for ax in axes] == ["user", "item"]
    assert [sum(bar.get_height() for bar in ax.patches) for ax in axes] == [40, 15]
    assert_allclose(axes[0].lines[0].get_xdata(), linear_fit.support["user"]["Intercept"])


def test_caterpillars_sort_and_label_the_slopes(slope_fit):
    assert len(slope_fit.plot_effects(kind="caterpillar")) == 2
    ax = slope_fit.plot_effects("Subject", kind="caterpillar", column="Days")
    slopes = slope_fit.random_effects["Subject"]["Days"].sort_values()
    errors = slope_fit.random_effects_se["Subject"]["Days"][slopes.index]
    assert labels(ax) == [str(level) for level in slopes.index]
    assert_allclose(bars(ax)[:, 1], slopes + norm.ppf(0.975) * errors)


@pytest.mark.parametrize(("height", "n_named"), [(1, 2), (4, 17), (15, 120)])
def test_a_caterpillar_names_the_levels_that_fit_and_the_extremes(survey, height, n_named):
    res = cde.fit("y ~ x + (1|user:kind)", survey)
    figure, ax = plt.subplots(figsize=(4, height))
    res.plot_effects(kind="caterpillar", ax=ax)
    effects = res.random_effects["user:kind"]["Intercept"].sort_values()
    assert_allclose(ax.lines[0].get_xdata(), effects)
    places = ax.get_yticks().astype(int)
    assert labels(ax) == [str(level) for level in effects.index[places]]
    assert len(places) >= n_named - 2 and (places[0], places[-1]) == (0, 119)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(below.y1 <= above.y0 + 1 for below, above in pairwise(boxes))


def test_a_terms_curve_is_centred_on_the_fitted_rows(survey):
    res = cde.fit("y ~ x + I(x**2) + kind + (1|user)", survey)
    ax = res.plot_term("x")
    x, curve = ax.lines[0].get_data()
    contrasts = np.column_stack([x - survey["x"].mean(), x**2 - (survey["x"] ** 2).mean()])
    names = [name for name in res.params.index if "x" in name]
    assert_allclose(curve, contrasts @ res.params[names], atol=1e-9)
    variance = contrasts[-1] @ res.cov_params().loc[names, names] @ contrasts[-1]
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.ptp(band[band[:, 0] == x[-1], 1]), 2 * norm.ppf(0.975) * variance**0.5)


def test_an_interaction_is_shown_at_the_commonest_category(survey):
    data = survey.assign(year=survey["x"] + 2000, late=survey["z"] > -1)
    res = cde.fit("y ~ year * late + (1|user)", data)
    year, curve = res.plot_term("year").lines[0].get_data()
    assert_allclose(curve, (year - year.mean()) * res.params.filter(like="year").sum(), atol=1e-8)


def test_a_categorical_term_has_a_point_per_category(linear_fit):
    ax = linear_fit.plot_term("kind")
    points = ax.lines[0].get_xdata()
    assert labels(ax) == ["a", "b", "c d"]
    assert points[1] - points[0] == pytest.approx(linear_fit.params["kind[T.b]"])


def test_convergence_shows_the_history(binary_fit):
    ax = binary_fit.plot_convergence()
    assert_allclose(ax.lines[0].get_ydata(), binary_fit.history)
    assert "converged" in ax.get_title()


def test_markup_is_drawn_as_text(markup_fit, markup):
    axes = {
        "x": markup_fit.plot_coefficients(),
        "g": markup_fit.plot_effects(),
        "14": markup_fit.plot_effects(kind="caterpillar"),
    }
    for prefix, ax in axes.items():
        drawing = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(drawing, format="svg")
        escaped = markup.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        assert f">{prefix}{escaped}<" in drawing.getvalue()


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("plot_effects", {"factor": "users"}, "Did you mean 'user'"),
        ("plot_effects", {"kind": "hist"}, "caterpillar"),
        ("plot_effects", {"column": "x"}, "no effect 'x'"),
        ("plot_effects", {"ax": "left"}, "2 panels"),
        ("plot_term", {"name": "agee"}, "Did you mean 'age'"),
        ("plot_coefficients", {"alpha": 5}, "between 0 and 1"),
    ],
)
def test_bad_options_leave_no_figure(linear_fit, plot, options, message):
    with pytest.raises(cde.CDEError, match=message):
        getattr(linear_fit, plot)(**options)
    assert not plt.get_fignums()
