"""Predictions that are averaged over the effects, and intervals for a new observation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import FAMILIES, crossed
from scipy import stats
from scipy.special import expit

import cdemodels as cde

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
GRID = np.linspace(-8, 8, 641)
DENSITY = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def sparse(family, seed=0, n_levels=1500, n_rows=6000, sd=1.3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.integers(n_levels, size=n_rows), "x": rng.normal(size=n_rows)})
    eta = 0.4 * data["x"] + rng.normal(0, sd, n_levels)[data["a"]] - 3
    return data.assign(
        y=rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    )


@pytest.fixture(scope="module")
def rare():
    return cde.fit("y ~ x + (1|a)", sparse("binomial"), "binomial")


@pytest.mark.parametrize(
    ("family", "options"), [*((name, {}) for name in FAMILIES), ("poisson", {"zi": "~ z"})]
)
def test_a_new_level_is_averaged_over_its_normal_prior(family, options):
    data = crossed(family, n=600, slopes=0.5).assign(shift=0.0)
    data["y"] = data["y"] * (data.index % 4 > 0) if options else data["y"]
    res = cde.fit("y ~ x + (x|a)", data, family, offset="shift", **options)
    new = pd.DataFrame({"x": [-2.0, 0.0, 1.5], "z": 1.0, "a": -1, "shift": 0.0})
    z = np.column_stack([np.ones(3), new["x"]])
    sd = np.sqrt(np.diag(z @ res.cov_re["a"].to_numpy() @ z.T))
    on_grid = new.loc[new.index.repeat(len(GRID))].assign(shift=np.outer(sd, GRID).ravel())

    def by_hand(values):
        return np.moveaxis(np.reshape(values.to_numpy(), (3, len(GRID), -1)), 1, 2) @ DENSITY

    mean, variance = (res.predict(on_grid, which, averaged=False) for which in ("mean", "var"))
    expected = {"mean": by_hand(mean), "var": by_hand(variance + mean**2) - by_hand(mean) ** 2}
    if res.family.kind in ("binary", "ordinal"):
        expected["prob"] = by_hand(res.predict(on_grid, "prob", averaged=False))
    if options:
        expected["mean-main"] = by_hand(res.predict(on_grid, "mean-main"))
    for which, values in expected.items():
        for how in ({}, {"effects": False}):
            found = res.predict(new, which, averaged=True, **how)
            assert_allclose(found.to_numpy().reshape(3, -1), values, rtol=2e-4, atol=1e-7)
    at = {"x": new["x"], "shift": 0} | ({"z": 1} if options else {})
    means = res.marginal_means("x", at=at, averaged=True).table.drop(columns="df")
    frame = res.get_prediction(new, effects=False, averaged=True).summary_frame()
    assert_allclose(means, frame.iloc[:, :4], rtol=1e-5)
    assert_allclose(frame[["mean"]], expected["mean"], rtol=2e-4)


def test_an_averaged_logistic_curve_is_smooth_through_its_middle():
    res = cde.fit("y ~ x + (1|a)", crossed("binomial", sd=(1.5, 0)), "binomial")
    x = -res.params["Intercept"] / res.params["x"] + np.array([-1e-6, 1e-6, 1e-2])
    errors = res.marginal_means("x", at={"x": x}, averaged=True).table["se"]
    assert_allclose(errors, errors.iloc[-1], rtol=1e-3)


def test_a_seen_level_is_averaged_over_its_posterior(rare):
    data, effects = sparse("binomial"), GRID * rare.effect_variance["a"] ** 0.5
    p = expit(rare.predict(which="linear", effects=False).to_numpy()[:, None] + effects)
    rows = pd.DataFrame(np.log(np.where(data[["y"]], p, 1 - p)))
    posterior = np.exp(rows.groupby(data["a"]).transform("sum")) * DENSITY
    exact = (posterior * p).sum(axis=1) / posterior.sum(axis=1)
    assert_allclose(rare.predict(averaged=True), exact, rtol=0.03)
    assert rare.predict(data.tail(1), averaged=True).item() == pytest.approx(
        rare.predict(averaged=True).iloc[-1], rel=1e-9
    )
    plain, averaged = (rare.get_prediction(data.head(), averaged=flag) for flag in (False, True))
    assert_allclose(averaged.predicted_mean, exact[:5], rtol=0.03)
    assert_allclose(averaged.conf_int(), plain.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("method", ["pooled", "mixture", "smoothed", "discrete"])
def test_each_method_averages_to_the_response_and_to_its_own_simulations(method, tmp_path):
    data = sparse("poisson", n_levels=300, n_rows=3000).assign(b=lambda d: d.index % 4)
    res = cde.fit("y ~ x + (1|a) + (1|b)", data, "poisson", method=method, n_support=3)
    assert res.predict(averaged=True).mean() == pytest.approx(data["y"].mean(), rel=0.02)
    new = pd.DataFrame({"x": 2.0, "a": -1 - np.arange(100_000), "b": 1})
    draws = res.simulate(data=new, effects="fitted", seed=0)[0]
    assert res.predict(new[:1], averaged=True).item() == pytest.approx(draws.mean(), rel=0.04)
    res.save(tmp_path / "fit.cde")
    rows = pd.concat([data.head(), new[:1]])
    frames = (
        fit.get_prediction(rows, averaged=True).summary_frame()
        for fit in (res, cde.load(tmp_path / "fit.cde"))
    )
    assert_allclose(*frames)


def test_the_error_of_an_average_allows_for_the_variance(rare):
    """The intercept and the variance are each uncertain, but the data fix the overall rate."""
    data = sparse("binomial")
    rates = data.groupby("a")["y"].agg(["sum", "size"])
    direct = np.sqrt(np.square(rates["sum"] - rates["size"] * data["y"].mean()).sum()) / len(data)
    found = cde.fit("y ~ 1 + (1|a)", data, "binomial").get_prediction(
        data[:1], effects=False, averaged=True
    )
    assert found.se_mean.item() == pytest.approx(direct, rel=0.05)
    # With precise levels the mean is lognormal's, whose log has variance (v + v**2 / 2) / levels.
    data = sparse("poisson", n_levels=60, n_rows=600).assign(shift=8.0)
    data["y"] = np.random.default_rng(0).poisson(np.exp(5 + stats.norm.ppf((data["a"] + 0.5) / 60)))
    res = cde.fit("y ~ 1 + (1|a)", data, "poisson")
    found, v = res.get_prediction(data[:1], effects=False, averaged=True), res.effect_variance["a"]
    assert (found.se_mean / found.predicted_mean).item() ** 2 == pytest.approx(
        (v + v**2 / 2) / 60, rel=0.02
    )


@pytest.mark.parametrize(
    ("family", "options", "level"),
    [
        ("poisson", {}, 0),
        ("poisson", {}, 7),
        ("negative_binomial", {"dispersion": "~ z"}, 3),
        ("truncated_poisson", {"zi": "~ z"}, 2),
    ],
)
def test_a_new_counts_limits_are_the_quantiles_of_simulated_ones(family, options, level):
    data = crossed(family, n=3000, levels=(300, 2), sd=(0.8, 0)).assign(shift=0.0)
    data["y"] = data["y"] * (data.index % 4 > 0) if "zi" in options else data["y"]
    res = cde.fit("y ~ x + (1|a)", data, family, offset="shift", **options)
    new = pd.DataFrame({"x": 1.0, "z": 0.5, "a": -1 - np.arange(100_000), "shift": level})
    expected = res.simulate(data=new, seed=0)[0].quantile([0.05, 0.95], interpolation="higher")
    for effects in (True, False):
        frame = res.get_prediction(new[:1], effects=effects, averaged=True).summary_frame(0.1)
        assert_allclose(frame.iloc[0, 4:], expected, rtol=0.03, atol=1)
    if "dispersion" in options:
        assert res.get_prediction(
            new[:1].drop(columns="z"), averaged=True
        ).summary_frame().shape == (1, 4)


def test_without_effects_a_new_observation_still_varies_with_its_level(slope_fit):
    new = pd.DataFrame({"Days": [0.0, 9.0], "Subject": -1})
    unknown, unseen = (
        slope_fit.get_prediction(new, effects=flag).summary_frame() for flag in (False, True)
    )
    assert_allclose(unknown.iloc[:, 4:], unseen.iloc[:, 4:])
    res = cde.fit("y ~ z + (x|a)", crossed(slopes=0.5))
    assert "obs_ci_lower" not in res.get_prediction({"z": 0}, effects=False).summary_frame()
    with pytest.raises(cde.DataError, match="random slopes"):
        res.predict({"z": 0}, effects=False, averaged=True)


def test_predict_points_to_averaging_once_where_it_matters(binary_fit):
    res = cde.fit("y ~ x + (1|a)", sparse("binomial"), "binomial")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        binary_fit.predict(), res.predict(averaged=False), res.predict(which="linear")
        assert not caught
        first, second = res.predict(), res.predict(which="prob")
    assert len(caught) == 1 and "averaged=True" in str(caught[0].message)
    assert_allclose(first, res.fittedvalues), assert_allclose(second[1], first)


def test_new_rows_without_their_precision_weights_are_told(survey):
    for weights, cure in [
        ("exposure", "Add the column 'exposure'"),
        (survey["exposure"], "name a column"),
    ]:
        res, new = cde.fit("y ~ x + (1|item)", survey, var_weights=weights), survey[["x", "item"]]
        for call in (res.get_prediction, lambda rows, res=res: res.simulate(data=rows)):
            with pytest.warns(cde.CDEWarning, match=cure):
                call(new)


def test_the_calibration_plot_has_each_bins_means(rare, survey, markup_fit):
    def points(ax):
        return ax.lines[0].get_xydata()

    data = sparse("binomial")
    rows = pd.DataFrame({"p": rare.predict(averaged=True), "y": data["y"]})
    expected = rows.groupby(pd.qcut(rows["p"], 10), observed=True).mean()
    gappy = pd.concat([data, data[:3].assign(y=np.nan), data[:3].assign(x=np.nan)])
    for given in (None, gappy):
        assert_allclose(points(rare.plot_calibration(given)), expected)
    # Trials count as rows, and an ordinal response by its scores.
    data = survey.assign(losses=survey["item"] % 5)
    for left, family, mean in [
        (
            "cbind(wins, losses)",
            "binomial",
            data["wins"].sum() / (data["wins"] + data["losses"]).sum(),
        ),
        ("stars", "ordered_logit", data["stars"].mean()),
    ]:
        res = cde.fit(f"{left} ~ x + (1|item)", data, family)
        for given in (None, data):
            assert_allclose(
                points(res.plot_calibration(given, n_bins=1)), [[mean, mean]], rtol=0.01
            )
    markup_fit.plot_calibration().figure.canvas.draw()
    with pytest.raises(cde.CDEError, match="'y'"):
        rare.plot_calibration(sparse("binomial").drop(columns="y"))
