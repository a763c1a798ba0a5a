"""A mixture's groups, memberships, predictions, comparisons and warnings, as a user meets them."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from literal_mixture import Literal, grouped, hessian, jacobian
from scipy.special import softmax

import cdemodels as cde

FORMULA = "y ~ x + (1|shop) + (1|product)"
NORTH = {"shop": "~ latitude"}
EXACT = {"method": "mixture", "within_variance": False}


@pytest.fixture(scope="module")
def sales():
    return cde.datasets.simulate_groups()


@pytest.fixture(scope="module")
def plain(sales):
    return cde.fit(FORMULA, sales, method="mixture")


@pytest.fixture(scope="module")
def informed(sales):
    return cde.fit(FORMULA, sales, method="mixture", membership=NORTH)


def priors(res, latitudes):
    intercepts, slopes = res.membership_params["shop"].to_numpy()
    return softmax(np.pad(intercepts + np.outer(latitudes, slopes), ((0, 0), (1, 0))), axis=1)


def test_it_chooses_the_sizes_that_are_left_out(sales, plain):
    assert plain.n_support == {"shop": 3, "product": 4} and plain.likelihood_kind == "marginal"
    assert (plain.cov_type, plain.n_params) == ("marginal", 3 + 4 + 6)
    np.testing.assert_allclose(np.diff(plain.support["shop"]["Intercept"]), 1.2, atol=0.1)
    partly = cde.fit(FORMULA, sales, n_support={"shop": 2}, method="mixture")
    assert partly.n_support == {"shop": 2, "product": 4}
    assert "The number of groups of 'product' was chosen by BIC." in partly.notes


def test_effects_and_memberships_follow_from_the_probabilities(plain):
    table, points = plain.membership_probabilities("shop"), plain.support["shop"]["Intercept"]
    np.testing.assert_allclose(plain.random_effects["shop"]["Intercept"], table @ points)
    assert plain.memberships["shop"].tolist() == table.idxmax(axis=1).tolist()
    np.testing.assert_allclose(table.mean(), plain.support["shop"]["share"], atol=1e-5)
    # A level that is sure of its group is as uncertain as that group's point.
    surest = table.max(axis=1).idxmax()
    error = plain.support_se["shop"]["Intercept"][plain.memberships["shop"][surest]]
    assert plain.random_effects_se["shop"]["Intercept"][surest] == pytest.approx(error, rel=1e-2)


def test_the_summary_shows_groups_and_membership_as_text(sales):
    data = sales.rename(columns={"latitude": "<b>$lat"})
    res = cde.fit(
        FORMULA, data, n_support=(3, 4), method="mixture", membership={"shop": "~ `<b>$lat`"}
    )
    lines = [line.split() for line in res.summary().as_text().splitlines()]
    (line,) = [words for words in lines if words[:4] == ["2", "vs", "0:", "<b>$lat"]]
    assert float(line[4]) == pytest.approx(res.membership_params["shop"].iloc[1, 1], abs=1e-4)
    (line,) = [words for words in lines if words[:3] == ["product", "0", "Intercept"]]
    assert float(line[4]) == pytest.approx(res.support_se["product"].iloc[0, 0], abs=1e-4)
    assert "<b>" not in res.summary().as_html() and "$lat" not in res.summary().as_latex().replace(
        "\\$", ""
    )


def test_a_spline_in_location_places_levels_of_five_rows_better():
    rng = np.random.default_rng(0)
    east, north = rng.random((2, 600))
    group = (np.hypot(east - 0.5, north - 0.5) < 0.38) ^ (rng.random(600) < 0.03)
    level = np.repeat(np.arange(600), 5)
    data = pd.DataFrame({"site": level, "east": east[level], "north": north[level]})
    data["y"] = rng.poisson(np.exp(0.8 * group[level]))
    model = cde.CDE.from_formula("y ~ (1|site)", data, "poisson", n_support=2)
    maps = None, {"site": "~ bs(east, df=3) * bs(north, df=3)"}
    wrong = [(model.fit("mixture", membership=m).memberships["site"] != group).mean() for m in maps]
    assert wrong[1] < wrong[0] * 2 / 3


def test_a_new_level_is_predicted_from_its_covariates(informed):
    new = pd.DataFrame({"x": 0.0, "shop": [-1, -2, -3, 1], "product": -1})
    new["latitude"] = [46, 54, np.nan, np.nan]
    expected = priors(informed, [46, 54]) @ informed.support["shop"]["Intercept"].to_numpy()
    seen = informed.random_effects["shop"]["Intercept"][1]
    found = informed.predict(new) - informed.params["Intercept"]
    np.testing.assert_allclose(found, [*expected, np.nan, seen])
    assert found[1] - found[0] > 1.5
    assert informed.predict(new.drop(columns="latitude").tail(1)).notna().all()
    with pytest.raises(cde.DataError, match=r"new level of 'shop'.*no column 'latitude'"):
        informed.predict(new.drop(columns="latitude"))


def test_prediction_errors_are_the_delta_method_and_the_doubt_about_the_group():
    data = grouped("gaussian", n=600, levels=(100, 5), points=((-1, 1), (0,)))
    res = cde.fit("y ~ x + (1|a)", data, n_support=2, **EXACT, membership={"a": "~side"})
    side = np.column_stack([np.ones(100), data.groupby("a")["side"].first()])
    literal, seen = Literal(res, {"a": side}), res.membership_probabilities("a").to_numpy()
    covariance = np.linalg.inv(-hessian(lambda v: literal.mean_field(v, [seen])[0], literal.fitted))

    def moments(vector):
        beta, _, (points,), _ = literal.unpack(vector)
        masses = np.vstack([seen[99], softmax([0, vector[-2] + 0.7 * vector[-1]])])
        return beta @ [1, 2] + masses @ points[:, 0], masses.prod(axis=1) * np.ptp(points) ** 2

    slopes = jacobian(lambda v: moments(v)[0], literal.fitted)
    expected = np.sqrt(np.diag(slopes @ covariance @ slopes.T) + moments(literal.fitted)[1])
    new = pd.DataFrame({"x": 2.0, "a": [99, -1], "side": 0.7})
    np.testing.assert_allclose(res.get_prediction(new).se_mean, expected, rtol=1e-3)


def test_simulated_levels_take_their_groups_from_their_covariates(sales, informed):
    points = informed.support["shop"]["Intercept"].to_numpy()
    fixed = informed.predict(sales, effects=False)
    gaps = informed.simulate(60, seed=0).mean(axis=1) - fixed
    expected = priors(informed, sales["latitude"]) @ points
    assert np.polyfit(expected, gaps, 1)[0] == pytest.approx(1, abs=0.05)

    plan = pd.DataFrame({"x": 0.0, "shop": -1 - np.arange(4000), "product": 1})
    plan["latitude"] = np.tile([46, 54], 2000)
    for effects in ("new", "fitted"):
        draws = informed.simulate(effects=effects, data=plan, seed=0)[0]
        gap = np.diff(draws.groupby(plan["latitude"]).mean())
        assert gap == pytest.approx(np.diff(priors(informed, [46, 54]) @ points), abs=0.12)
    with pytest.raises(cde.DataError, match="constant within each level"):
        informed.simulate(data=plan.assign(shop=-1))


def test_a_pickle_keeps_the_membership_formula_and_the_callers_function(sales):
    def squared(values):
        return (values - 50) ** 2

    side = {"shop": "~ latitude + squared(latitude)"}
    res = cde.fit(
        FORMULA, pl.from_pandas(sales), n_support=(3, 4), method="mixture", membership=side
    )
    again, new = pickle.loads(pickle.dumps(res)), sales.head().assign(shop=-1)
    assert again.predict(new).equals(res.predict(new))
    assert str(again.summary()) == str(res.summary())
    with pytest.raises(cde.OptionError, match="or loaded, has none"):
        again.model.fit("mixture", membership=side)


def test_membership_reads_only_the_rows_in_use_and_drops_collinear_columns(sales, informed):
    extra = sales.head(2).assign(y=np.nan, latitude=[0.0, np.nan])
    data = pd.concat([extra, sales], ignore_index=True)
    with pytest.warns(cde.CDEWarning, match=r"Dropped 'I\(2 \* latitude\)' from the membership"):
        res = cde.fit(
            FORMULA, data, method="mixture", membership={"shop": "~ latitude + I(2 * latitude)"}
        )
    pd.testing.assert_frame_equal(res.membership_params["shop"], informed.membership_params["shop"])


def test_a_category_that_decides_the_group_leaves_a_finite_fit():
    data = grouped("gaussian", n=900, levels=(90, 5), points=((0,), (0,)))
    data["region"] = np.where(data["a"] % 3, "north", "south")
    data["y"] += 2 * (data["region"] == "south")
    res = cde.fit("y ~ x + trait + (1|a)", data, method="mixture", membership={"a": "~ region"})
    assert res.converged and res.memberships["a"].tolist() == [1, 0, 0] * 30
    assert any("all but decide" in note for note in res.notes)
    assert res.membership_params["a"].loc["region[T.south]", 1] > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"membership": {"shop": "~ latitude + x"}},
            "column 'x' varies within the levels of 'shop'",
        ),
        ({"membership": {"product": "~ bs(latitude, df=4)"}}, "column 'latitude' varies"),
        ({"membership": {"shop": "~ gappy"}}, "'gappy' is missing .* 'shop': 7"),
        ({"membership": {"shop": "~ lattitude"}}, "Did you mean 'latitude'"),
        ({"membership": {"shops": "~ latitude"}}, "Did you mean 'shop'"),
        ({"membership": {"shop": "y ~ latitude"}}, "no response"),
        ({"membership": {"shop": "latitude"}}, "no response"),
        ({"membership": {"shop": ["latitude"]}}, "no response"),
        ({"membership": {"shop": "~ (1|product)"}}, "no random term"),
        ({"membership": {"shop": "~ ."}}, "Write the terms out"),
        ({"membership": {"shop": "~ C(shop)"}}, "as many columns"),
        ({"membership": "~ latitude"}, "must be a dict"),
        ({"membership": NORTH, "method": "pooled"}, 'needs method="mixture"'),
        ({"reml": True}, 'needs method="pooled"'),
        ({"cov_type": "cluster"}, "not offered"),
        ({"cov_type": "bootstrap"}, "not offered"),
        ({"cov_type": "sandwich"}, "not offered"),
    ],
)
def test_bad_options(sales, options, message):
    data = sales.assign(gappy=sales["latitude"].where(sales["shop"] != 7))
    with pytest.raises(cde.CDEError, match=message):
        cde.fit(FORMULA, data, **{"method": "mixture"} | options)


def test_too_many_combinations_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.integers(40, size=300) for name in "abcd"})
    with pytest.raises(cde.OptionError, match="smaller n_support"):
        cde.fit("I(a > 20) ~ (1|a) + (1|b) + (1|c) + (1|d)", data, "binomial", 30, **EXACT)


def test_the_parametric_bootstrap_agrees_with_louis():
    data = grouped("poisson", n=600, levels=(60, 5), points=((-0.5, 0.5), (0,)))
    res = cde.fit("y ~ x + trait + (1|a)", data, "poisson", 2, method="mixture")
    drawn = res.get_robustcov_results("parametric", n_boot=80, progress=False)
    np.testing.assert_allclose(drawn.bse, res.bse, rtol=0.25)


def test_the_other_tools_take_a_mixture(sales, plain):
    assert plain.anova().loc["x", "chi2"] == pytest.approx(plain.tvalues["x"] ** 2)
    assert plain.get_margeff().margeff[0] == pytest.approx(plain.params["x"])
    assert plain.resid.std() == pytest.approx(1, abs=0.08) and 0 < plain.icc["shop"] < 1
    assert cde.fit(FORMULA, sales, method="mixture", start=plain).llf == pytest.approx(plain.llf)
    assert cde.fit(FORMULA, sales, start=plain).llf == pytest.approx(cde.fit(FORMULA, sales).llf)
    assert cde.fit("y ~ x", sales, method="mixture").llf == cde.fit("y ~ x", sales).llf
    with pytest.raises(cde.OptionError, match="no intervals"):
        plain.variance_components()


def test_compare_tells_groups_from_a_continuum(sales, plain):
    table = cde.compare({"groups": plain, "normal": cde.fit(FORMULA, sales)})
    assert table.index[0] == table["bic"].idxmin() == "groups" and "lr_stat" not in table
    penalties = (table["bic"] + 2 * table["llf"]) / table["n_params"]
    np.testing.assert_allclose(penalties, np.log(len(sales)))

    smooth = cde.datasets.simulate_logistic(4000, n_levels=(200, 40))
    model = cde.CDE.from_formula("y ~ x1 + x2 + (1|a) + (1|b)", smooth, "binomial")
    with pytest.warns(cde.CDEWarning, match="reject exact groups: BIC prefers one continuum"):
        exact = model.fit(**EXACT)
    assert model.fit("mixture").params.equals(model.fit().params)
    table = cde.compare({"mixture": exact, "pooled": model.fit()})
    assert table["bic"].idxmin() == "pooled"
    assert table["approximation"].to_dict() == {"pooled": "quadrature", "mixture": "lower bound"}


def test_mixtures_are_tested_only_within_their_sizes(sales, plain, informed):
    fewer = cde.fit(FORMULA, sales, n_support=(2, 4), method="mixture")
    null = cde.fit("y ~ (1|shop) + (1|product)", sales, n_support=(3, 4), method="mixture")
    fits = {"informed": informed, "plain": plain, "fewer": fewer, "null": null}
    table = cde.compare(fits | {"glm": cde.fit("y ~ x", sales)})
    assert table["lr_against"].dropna().to_dict() == {"informed": "plain", "plain": "null"}
    assert table.loc["informed", "lr_df"] == 2
    assert set(cde.compare(plain, fewer)["ranked_by"]) == {"aic"}
    with pytest.raises(cde.OptionError, match="different kinds of likelihood"):
        cde.compare(plain, cde.fit(FORMULA, sales, method="discrete"))


def test_doubtful_fits_warn():
    rng, level = np.random.default_rng(0), np.repeat(np.arange(200), 10)
    data = pd.DataFrame({"g": level, "school": level // 4, "x": rng.normal(size=2000)})
    data["same"] = np.tile(rng.normal(size=10), 200)
    with pytest.warns(cde.CDEWarning, match="do not support 2 groups of 'g'"):
        cde.fit("same ~ (1|g)", data, n_support=2, method="mixture")
    data["count"] = rng.poisson(3 * (level % 4 > 0))
    with pytest.warns(cde.CDEWarning, match="no finite point"):
        res = cde.fit("count ~ x + (1|g)", data, "poisson", method="mixture")
    others = cde.fit("count ~ x", data[level % 4 > 0], "poisson")
    assert res.bse["x"] == pytest.approx(others.bse["x"], rel=1e-3)
    data["y"] = rng.normal(rng.integers(2, size=200)[level] + 2 * (level // 4 % 2))
    with pytest.warns(cde.CDEWarning, match="nested"):
        cde.fit("y ~ (1|school/g)", data, method="mixture")
    with pytest.warns(cde.ConvergenceWarning, match="Raise maxiter"):
        assert not cde.fit("y ~ (1|g)", data, n_support=4, method="mixture", maxiter=1).converged


@pytest.mark.parametrize("method", ["mixture", "discrete", "pooled"])
def test_the_block_plot_has_each_pairs_mean_and_size(sales, method):
    data = sales.rename(columns={"shop": "$a^$"}).assign(w=1 + sales.index % 2)
    res = cde.fit(
        "y ~ (1|`$a^$`) + (1|product)", data, n_support=(3, 4), weights="w", method=method
    )
    groups = [data[name].map(members) for name, members in res.memberships.items()]
    sums = data.assign(total=data["y"] * data["w"])[["total", "w"]].groupby(groups).sum()
    ax = res.plot_blocks()
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.images[0].get_array(), (sums["total"] / sums["w"]).unstack())
    assert ax.texts[0].get_text().endswith(f"n = {sums['w'].iloc[0]:,}")
    assert f"({(res.memberships['product'] == 0).sum()})" in ax.get_xticklabels()[0].get_text()
    assert res.plot_blocks("product").images[0].get_array().shape == (4, 1)
    with pytest.raises(cde.OptionError, match="two different"):
        res.plot_blocks(["product", "product"])
    plt.close("all")


def test_a_close_choice_of_sizes_is_noted():
    for gap, is_close in ((0.35, True), (1.0, False)):
        data = grouped("gaussian", points=((-gap, gap), (0, 0)), levels=(30, 5), seed=2)
        choice = cde.select_support("y ~ x + trait + (1|a)", data, method="mixture")
        assert (choice.table["delta"].iloc[1] < 6) == is_close
        assert any("in doubt" in note for note in choice.best.notes) == is_close
