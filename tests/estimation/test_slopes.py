import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import FAMILIES, METHODS, crossed

import cdemodels as cde

SLOPES = "y ~ x + z + (1 + x|a) + (1 + x|b)"
COLUMNS = ["Intercept", "x"]
pytestmark = pytest.mark.filterwarnings("ignore:The plugin covariance")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", METHODS)
def test_every_family_and_method_carries_slopes(family, method):
    data = crossed(family, n=3000, slopes=0.5)
    res = cde.fit(SLOPES, data, family, method=method)
    assert res.converged
    assert res.llf > cde.fit("y ~ x + z + (1|a) + (1|b)", data, family, method=method).llf + 10
    eta = res.predict(data, which="linear", effects=False).to_numpy()
    for name in "ab":
        assert list(res.support[name]) == [*COLUMNS, "share"]
        assert list(res.cov_re[name]) == list(res.random_effects_se[name]) == COLUMNS
        own = res.random_effects[name].loc[data[name]].to_numpy()
        eta = eta + own[:, 0] + own[:, 1] * data["x"].to_numpy()
        points = res.support[name][COLUMNS].to_numpy()
        if method == "discrete":
            np.testing.assert_allclose(points[res.memberships[name]], res.random_effects[name])
            assert np.diff(res.history).min() > -1e-8
        if method == "smoothed":
            implied = res.membership_probabilities(name) @ points
            np.testing.assert_allclose(implied, res.random_effects[name], atol=1e-9)
    np.testing.assert_allclose(res.linear_predictor(), eta, atol=1e-9)


def test_a_vector_point_per_level_is_a_fit_with_interactions():
    data = crossed(slopes=0.5)
    res = cde.fit(SLOPES, data, n_support=(30, 16), method="discrete")
    theirs = smf.ols("y ~ z + x * (C(a, Sum) + C(b, Sum))", data).fit()
    np.testing.assert_allclose(res.params, theirs.params[res.params.index], atol=1e-6)
    assert res.aic == pytest.approx(theirs.aic + 2)


def test_vector_memberships_are_recovered():
    rng = np.random.default_rng(0)
    data, truth = crossed(n=6000, levels=(60, 10)), rng.integers(4, size=60)
    points = np.array([[-1.0, 0.0], [0.0, 1.0], [0.1, -1.0], [1.0, 0.5]])[truth][data["a"]]
    data["y"] = rng.normal(points[:, 0] + points[:, 1] * data["x"], 0.5)
    res = cde.fit("y ~ x + (x|a)", data, n_support=4, method="discrete")
    table = pd.crosstab(res.memberships["a"].to_numpy(), truth)
    assert table.shape == (4, 4)
    assert np.count_nonzero(table) == 4


@pytest.mark.parametrize("method", ["pooled", "smoothed"])
def test_correlated_slopes_do_not_depend_on_units(method):
    data = crossed(slopes=0.5)
    first = cde.fit(SLOPES, data, method=method)
    second = cde.fit(SLOPES, data.assign(x=1e4 * data["x"] + 1e7), method=method)
    assert second.llf == pytest.approx(first.llf, abs=1e-5)
    assert second.cov_re["a"].loc["x", "x"] * 1e8 == pytest.approx(first.cov_re["a"].loc["x", "x"])


def test_a_singular_covariance_is_a_note():
    half = crossed(n=800)
    data = pd.concat([half.assign(side=-1.0), half.assign(side=1.0)])
    res = cde.fit("y ~ x + side + (side|a)", data)
    assert res.converged
    assert np.linalg.matrix_rank(res.cov_re["a"], tol=1e-9) == 1
    assert "singular (rank 1 of 2)" in " ".join(res.summary().as_text().split())
    assert res.llf == pytest.approx(cde.fit("y ~ x + side + (1|a)", data).llf, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("term", "columns", "n_covariances"),
    [
        ("(0 + x|a)", ["x"], 1),
        ("(x + z||a)", ["Intercept", "x", "z"], 3),
        ("(x * z|a)", ["Intercept", "x", "z", "x:z"], 10),
        ("(kind|a)", ["Intercept", "kind[T.q]"], 3),
        ("(kind||a)", ["Intercept", "kind[p]", "kind[q]"], 4),
    ],
)
def test_kinds_of_slope(method, term, columns, n_covariances):
    data = crossed(slopes=0.5).assign(kind=lambda d: np.where(d["x"] > 0, "p", "q"))
    res = cde.fit(f"y ~ x + {term}", data, method=method)
    assert res.converged
    assert list(res.random_effects["a"]) == columns
    np.testing.assert_allclose(res.predict(data), res.fittedvalues, atol=1e-8)
    if method == "pooled":
        assert res.n_params == 3 + n_covariances


def test_a_collinear_slope_is_refused():
    with pytest.raises(cde.DataError, match="slope 'twice' of 'a' is constant, or collinear"):
        cde.fit("y ~ x + (x + twice|a)", crossed().assign(twice=lambda d: 2 * d["x"]))
