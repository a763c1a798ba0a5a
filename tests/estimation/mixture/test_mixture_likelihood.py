"""The mixture's estimates, errors and likelihood, against slow literal versions."""

import numpy as np
import pandas as pd
import pytest
from literal_mixture import Literal, grouped, hessian, jacobian
from samples import FAMILIES, assert_same_fit

import cdemodels as cde
from cdemodels.estimation import tuning

WITH_DENSITIES = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "ordered_probit"]
ONE, TWO = "y ~ x + trait + (1|a)", "y ~ x + trait + (1|a) + (1|b)"


def mixture(formula, data, family="gaussian", n_support=2, **options):
    options = {"method": "mixture", "within_variance": False} | options
    return cde.fit(formula, data, family, n_support, **options)


def assert_is_the_peak(res, sides=None, rtol=2e-3, off=2e-3):
    """Its `llf`, probabilities and errors are those of the literal bound, whose slope is zero."""
    literal = Literal(res, sides)
    masses = [res.membership_probabilities(f).to_numpy() for f in res.n_support]
    bound, settled = literal.mean_field(literal.fitted, masses)
    assert res.converged and res.llf == pytest.approx(bound, abs=1e-6)
    assert res.n_params == len(literal.fitted)
    for ours, theirs in zip(masses, settled, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)

    def height(vector):
        return literal.mean_field(vector, settled)[0]

    covariance = np.linalg.inv(-hessian(height, literal.fitted))
    errors = np.sqrt(np.diag(covariance))
    step = covariance @ jacobian(lambda v: np.array([height(v)]), literal.fitted)[0]
    np.testing.assert_allclose(step / errors, 0, atol=off)
    np.testing.assert_allclose(res.bse, errors[: len(res.params)], rtol=rtol)
    for k, name in enumerate(res.n_support):
        slopes = jacobian(lambda v, k=k: literal.support(v, k), literal.fitted)
        expected = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
        np.testing.assert_allclose(res.support_se[name].to_numpy().ravel(), expected, rtol=rtol)
    return np.split(errors, literal.edges)


@pytest.mark.parametrize("family", WITH_DENSITIES)
def test_one_factor_equals_a_literal_em_and_its_hessian(family):
    data = grouped(family, n=900, points=((-1.6, 0, 1.6), (0,)), seed=1)
    res = mixture(ONE, data, family, 3)
    params, support, llf = Literal(res).em([-1.5, 0, 1.5])
    assert res.llf == pytest.approx(llf, abs=1e-5)
    np.testing.assert_allclose(res.params, params, atol=2e-3)
    np.testing.assert_allclose(res.support["a"], support, atol=2e-3)
    assert_is_the_peak(res)
    assert not any("bound" in note for note in res.notes)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_slopes_weights_and_offsets_equal_a_literal_em(family):
    data = grouped(family, n=500, points=((-0.5, 0.5), (0,)), slope=0.6)
    data = data.assign(w=1 + data.index % 3, o=0.1 * (data.index % 5))
    res = mixture("y ~ x + trait + (1 + x|a)", data, family, weights="w", offset="o")
    params, support, llf = Literal(res).em([[-0.5, 0], [1, 1]])
    assert res.llf == pytest.approx(llf, abs=1e-5)
    np.testing.assert_allclose(res.params, params, atol=1e-3)
    np.testing.assert_allclose(res.support["a"], support, atol=1e-3)
    assert_is_the_peak(res)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "ordered_logit"])
def test_crossed_errors_are_the_hessian_of_the_bound(family):
    data = grouped(family, n=700, levels=(90, 50), points=((-0.8, 0.8), (-0.6, 0.6)), seed=2)
    # How levels move one another is exact for the first two, and close for the others.
    rtol = 2e-3 if family in ("gaussian", "poisson") else 2e-2
    assert_is_the_peak(mixture(TWO, data, family), rtol=rtol)


def test_three_factors_with_slopes_on_two():
    data = grouped("gaussian", n=400, levels=(40, 25), slope=0.5, seed=3)
    data["c"] = data.index % 20
    data["y"] += np.where(data["c"] < 8, 0.9, 0.0) + 0.6 * data["x"] * (data["c"] < 8)
    assert_is_the_peak(mixture("y ~ x + (1 + x|a) + (1|b) + (1 + x|c)", data))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_membership_coefficients_are_the_peak_of_the_likelihood(family):
    data = grouped(family, n=1500, levels=(150, 10), points=((-2, 0, 2), (0,)), seed=4)
    data["side"] = 50 + 10 * data["side"]
    res = mixture(ONE, data, family, 3, membership={"a": "~ side"})
    side = data.groupby("a")["side"].first().to_numpy()
    # The literal model counts from the middle, so that its differences keep their digits.
    centred = mixture(ONE, data, family, 3, membership={"a": "~ I((side - 50) / 10)"})
    sides = {"a": np.column_stack([np.ones(150), (side - 50) / 10])}
    errors = assert_is_the_peak(centred, sides, rtol=5e-3, off=5e-3)[-1]
    np.testing.assert_allclose(centred.membership_bse["a"].to_numpy().ravel(), errors, rtol=5e-3)
    intercepts, slopes = res.membership_params["a"].to_numpy()
    expected = [intercepts + 50 * slopes, 10 * slopes]
    np.testing.assert_allclose(centred.membership_params["a"], expected, atol=1e-3)
    assert list(res.membership_params["a"].index) == ["Intercept", "side"]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordered_probit"])
@pytest.mark.parametrize("seed", range(2))
def test_a_crossed_llf_is_just_below_the_exact_sum(family, seed):
    data = grouped(family, n=160, levels=(14, 8), points=((-0.9, 0.9), (-0.7, 0.7)), seed=seed)
    res = mixture("y ~ x + (1|a) + (1|b)", data, family)
    literal = Literal(res)
    assert -1e-6 < literal.exact(literal.fitted) - res.llf < 0.25
    assert any("lower bound" in note for note in res.notes)


def test_with_one_group_in_the_other_factor_llf_is_exact():
    data = grouped("binomial", n=300, levels=(20, 6))
    res = mixture(TWO, data, "binomial", (2, 1))
    assert_same_fit(res, mixture(ONE, data, "binomial"), 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_group_each_is_a_plain_regression(family):
    data = grouped(family, n=400)
    res, plain = mixture(TWO, data, family, 1), cde.fit("y ~ x + trait", data, family)
    assert (res.llf, res.n_params) == (pytest.approx(plain.llf), plain.n_params)
    np.testing.assert_allclose(res.params, plain.params, atol=1e-5)


def test_binomial_trials_equal_their_single_rows():
    data = grouped("binomial", n=2400, levels=(30, 12)).assign(x=lambda d: d["x"] > 0)
    cells = data.groupby(["a", "b", "x"])["y"].agg(["sum", "size"]).reset_index()
    short = mixture("cbind(sum, size - sum) ~ x + (1|a) + (1|b)", cells, "binomial")
    long = mixture("y ~ x + (1|a) + (1|b)", data, "binomial")
    np.testing.assert_allclose(short.params, long.params, atol=1e-4)
    np.testing.assert_allclose(short.bse, long.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "same", "n_params"),
    [
        ("y ~ 0 + x + (1|a) + (1|b)", "y ~ x + (1|a) + (1|b)", 7),
        ("y ~ (1 + x|a) + (1 + x|b)", "y ~ x + (1 + x|a) + (1 + x|b)", 9),
    ],
)
def test_the_points_take_over_a_mean_that_the_formula_lacks(formula, same, n_params):
    data = grouped("gaussian", slope=0.5)
    res, other = mixture(formula, data), mixture(same, data)
    assert (res.llf, res.n_params) == (pytest.approx(other.llf), n_params)
    new = pd.DataFrame({"x": [1.0, 2.0], "a": [0, -1], "b": [-1, -1]})
    frames = [fit.get_prediction(new).summary_frame() for fit in (res, other)]
    np.testing.assert_allclose(*frames, atol=1e-4)


def test_units_labels_and_order_change_nothing():
    data = grouped("gaussian", seed=5)
    res = cde.fit(TWO, data, method="mixture")
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 1e6 + 1e3 * d["y"])
    other["a"] = "level " + (1000 - other["a"]).astype(str)
    moved = cde.fit("y ~ x + trait + (1|b) + (1|a)", other, method="mixture")
    assert moved.n_support == res.n_support == {"a": 2, "b": 2}
    np.testing.assert_allclose(moved.bse, 1e3 * res.bse, rtol=1e-4)
    np.testing.assert_allclose(moved.support["a"] / [1e3, 1], res.support["a"], atol=1e-5)


def test_the_shortcuts_for_many_rows_find_the_same_fit(monkeypatch):
    data = grouped("poisson", n=6000, levels=(300, 60), points=((-1, 0, 1), (-0.5, 0.5)))
    thorough = cde.fit(TWO, data, "poisson", method="mixture")
    monkeypatch.setattr(tuning, "CHEAP_MIXTURE_ROWS", 0)
    quick = cde.fit(TWO, data, "poisson", method="mixture")
    assert quick.n_support == thorough.n_support == {"a": 3, "b": 2}
    assert_same_fit(quick, thorough, 0.05)
    assert quick.llf == pytest.approx(thorough.llf, abs=0.01)


def test_the_threads_change_no_bit():
    data = grouped("binomial", n=110_000, levels=(3000, 100))
    one, two = (mixture(TWO, data, "binomial", n_jobs=n) for n in (1, 2))
    assert one.params.equals(two.params) and one.bse.equals(two.bse) and one.llf == two.llf


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize("seed", range(18))
@pytest.mark.parametrize("within_variance", [False, "auto"])
def test_awkward_designs_climb_to_a_finite_table(seed, within_variance):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    levels = rng.integers(3, 60), rng.integers(3, 12)
    points = [rng.normal(size=rng.integers(1, 4)) for _ in range(2)]
    data = grouped(family, int(rng.integers(100, 400)), levels, points, seed)
    res = mixture(
        "y ~ x + (1|a) + (1|b)", data, family, [None, 3][seed % 2], within_variance=within_variance
    )
    assert res.converged and (np.diff(res.history) > -1e-8).all()
    assert res.llf >= cde.fit("y ~ x", data, family).llf - 1e-6
    assert np.isfinite(res.conf_int().to_numpy()).all()
    for name, support in res.support.items():
        assert support["share"].sum() == pytest.approx(1)
        assert support["Intercept"] @ support["share"] == pytest.approx(0, abs=1e-9)
        np.testing.assert_allclose(res.membership_probabilities(name).sum(axis=1), 1)
