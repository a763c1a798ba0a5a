"""`update`, against exact posteriors, dense algebra and refits."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import released_cases
from numpy.testing import assert_allclose
from samples import FAMILIES, FORMULA, crossed, indicators
from scipy import special

import cdemodels as cde
from cdemodels.inference import predictor_variance
from cdemodels.results.updating import held
from cdemodels.storage import fits

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")


def two_days(family="gaussian", n=900, **how):
    """The second has the new levels 0 and 7 of a, and 3 of b. It lacks level 1 of a."""
    data = crossed(family, n, **how).assign(w=lambda d: 1 + d.index // 3 % 3)
    is_later = data["a"].isin([0, 7]) | (data["b"] == 3) | (data.index % 3 == 0)
    return data[~is_later], data[is_later & (data["a"] != 1)]


@pytest.fixture(scope="module")
def days():
    return two_days()


@pytest.fixture(scope="module")
def res(days):
    return cde.fit(FORMULA, days[0])


@pytest.fixture
def reopened(tmp_path):
    def through_a_file(res, **options):
        res.save(tmp_path / "fit.cde")
        return cde.load(tmp_path / "fit.cde", **options)

    return through_a_file


def assert_same_effects(first, second, rtol=1e-9):
    for name in ("random_effects", "random_effects_se"):
        for factor, table in getattr(first, name).items():
            pd.testing.assert_frame_equal(
                table, getattr(second, name)[factor], rtol=rtol, atol=rtol, check_index_type=False
            )


def test_one_gaussian_factor_gets_its_exact_posterior():
    first, later = two_days(slopes=0.4)
    res = cde.fit("y ~ x + z + (1 + x|a)", first, n_support=1, var_weights="w")
    new = res.update(later.iloc[::2]).update(later.iloc[1::2])
    both, gradients, variances = pd.concat([first, later]), [], []
    for level, rows in both.groupby("a"):
        z, w = np.c_[np.ones(len(rows)), rows["x"]], rows["w"].to_numpy() / res.scale
        x = np.c_[z, rows["z"]]
        covariance = np.linalg.inv(np.linalg.inv(res.cov_re["a"]) + z.T * w @ z)
        gain = covariance @ z.T * w
        assert_allclose(
            new.random_effects["a"].loc[level], gain @ (rows["y"] - x @ res.params), 1e-4
        )
        assert_allclose(new.random_effects_se["a"].loc[level], np.diag(covariance) ** 0.5, 1e-4)
        gradients.append(x[0] - z[0] @ gain @ x)
        variances.append(z[0] @ covariance @ z[0])
    expected = np.einsum("ni,ij,nj->n", gradients, res.cov_params(), gradients) + variances
    assert_allclose(
        new.get_prediction(both.groupby("a").head(1).sort_values("a")).se_mean ** 2, expected, 1e-3
    )


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + z + (1|b/a)"])
def test_several_factors_are_close_to_their_joint_posterior(days, formula):
    first, later = days
    res = cde.fit(formula, first.assign(y=lambda d: d["y"] + np.sin(d["a"] * d["b"])), n_support=1)
    later = later.assign(y=lambda d: d["y"] + np.sin(d["a"] * d["b"]))
    both = pd.concat([first.assign(y=res.model.endog), later])
    new = res.update(later)
    terms = new.model.spec.replay(both).terms
    z = np.hstack([indicators(term.codes) for term in terms])
    prior = np.repeat(
        [own.iloc[0, 0] for own in res.cov_re.values()], [len(t.labels) for t in terms]
    )
    covariance = np.linalg.inv(z.T @ z / res.scale + np.diag(1 / prior))
    exact = covariance @ z.T @ (both["y"] - res.predict(both, effects=False)) / res.scale
    found, errors = (
        np.vstack([*own.values()])[:, 0] for own in (new.random_effects, new.random_effects_se)
    )
    assert np.sqrt(np.mean(np.square((found - exact) / errors))) < 0.2
    assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=0.15)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_new_level_with_rare_events_gets_its_posterior_mean(family):
    first = crossed(family, 3000, levels=(300, 2), sd=(1.2, 0))
    res = cde.fit("y ~ x + (1|a)", first, family, n_support=1)
    later = pd.DataFrame({"x": -5.0, "a": np.repeat([-1, -2], 4), "y": [0] * 7 + [1]})
    new, grid = res.update(later), np.linspace(-8, 8, 2001)
    eta = res.params @ [1, -5] + grid
    for level, ys in later.groupby("a")["y"]:
        heights = sum(res.family.objective(np.full(len(eta), y), eta, np.empty(0)) for y in ys)
        density = np.exp(heights - grid**2 / 2 / res.cov_re["a"].iloc[0, 0])
        mean = np.average(grid, weights=density)
        deviation = np.average((grid - mean) ** 2, weights=density) ** 0.5
        assert new.random_effects["a"].loc[level].item() == pytest.approx(
            mean, abs=0.03 * deviation
        )
        assert new.random_effects_se["a"].loc[level].item() == pytest.approx(deviation, rel=0.06)


KINDS = {name: (FORMULA, name, {}) for name in FAMILIES} | {
    "slopes": ("y ~ x + z + (x|a) + (x||b)", "poisson", {}),
    "offsets": ("y ~ x + offset(-0.2 * z) + (1|a) + (1|b)", "poisson", {"offset": "trait"}),
    "weights": (FORMULA, "binomial", {"weights": "w", "approximation": "quadrature"}),
    "counted": ("cbind(y, w - y) ~ x + (1|a) + (1|b)", "binomial", {}),
    "proportions": ("I(y / w) ~ x + (1|a) + (1|b)", "binomial", {"weights": "w"}),
    "labels": ("ifelse(y > 0, 'yes', 'no') ~ x + (1|a) + (1|b)", "probit", {}),
    "stateful": ("scale(y) ~ poly(x, 2) + C(w) + (1|a) + (1|b)", "gaussian", {"reml": True}),
    "zi": (FORMULA, "negative_binomial", {"zi": "~ x", "dispersion": "~ z"}),
    "dispersion": (FORMULA, "gaussian", {"dispersion": "~ x", "var_weights": "w"}),
    "groups": (FORMULA, "poisson", {"method": "mixture", "n_support": 2, "within_variance": True}),
    "points": (
        FORMULA,
        "ordered_logit",
        {"method": "mixture", "n_support": 3, "within_variance": False},
    ),
    "thresholds": (FORMULA, cde.families.OrderedProbit("fixed"), {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_comes_close_to_a_refit_and_can_be_stored(kind, reopened):
    formula, family, options = KINDS[kind]
    first, later = two_days(
        getattr(family, "name", family), sd=(1.0, 0.7), slopes=0.3 * (kind == "slopes")
    )
    res, both = cde.fit(formula, first, family, **options), pd.concat([first, later])
    new, refit = res.update(later), cde.fit(formula, both, family, **options)
    assert new.params.equals(res.params) and new.bse.equals(res.bse)
    assert [*map(list, new.model.levels.values())] == [*map(list, refit.model.levels.values())]
    old, found, best = (own.predict(both, which="linear") for own in (res, new, refit))
    assert (found - best).var() < 0.4 * (old - best).var()
    errors = [own.get_prediction(later, "linear").se_mean.mean() for own in (new, refit)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)
    for twin in (reopened(res).update(later), reopened(new), pickle.loads(pickle.dumps(new))):
        assert_same_effects(twin, new, 1e-6)
        frames = (own.get_prediction(later, averaged=True).summary_frame() for own in (twin, new))
        assert_allclose(*frames, rtol=1e-6, atol=1e-8)
        assert twin.summary().as_text() == new.summary().as_text()


@pytest.mark.parametrize(("within", "slope"), [(0, ""), (0.3, ""), (0.3, " + x")])
def test_a_mixture_of_one_gaussian_factor_gets_its_exact_posterior(within, slope, reopened):
    rng, a = np.random.default_rng(0), np.append(np.arange(900) % 150, np.arange(400) % 200)
    trait, x = rng.normal(size=200), rng.normal(size=len(a))
    u = np.sign(trait + rng.normal(size=200))[:, None] * [1, 0.5] + rng.normal(0, within, (200, 2))
    y = u[a, 0] + bool(slope) * u[a, 1] * x + rng.normal(size=len(a))
    data = pd.DataFrame({"y": y, "x": x, "a": a, "trait": trait[a]})
    how = {"n_support": 2, "within_variance": within > 0, "membership": {"a": "~ trait"}}
    res = cde.fit(f"y ~ x + (1{slope}|a)", data.head(900), method="mixture", **how)
    new = reopened(reopened(res).update(data.iloc[900:1075])).update(data.iloc[1075:])
    points, width = res.support["a"].iloc[:, :-1].to_numpy(), 1 + bool(slope)
    cov = res.cov_within["a"].to_numpy() if within else np.zeros((1, 1))
    for level in (3, 149, 160, 199):
        rows = data[data["a"] == level]
        z, gaps = (
            np.c_[np.ones(len(rows)), rows["x"]][:, :width],
            rows["y"] - res.predict(rows, effects=False),
        )
        gaps, inverse = (
            gaps.to_numpy() - points @ z.T,
            np.linalg.inv(z @ cov @ z.T + res.scale * np.eye(len(z))),
        )
        odds = [0, res.membership_params["a"][1] @ [1, trait[level]]]
        masses = special.softmax(odds - (gaps @ inverse * gaps).sum(axis=1) / 2)
        assert_allclose(new.membership_probabilities("a").loc[level], masses, atol=1e-3)
        assert_allclose(
            new.random_effects["a"].loc[level],
            masses @ (points + gaps @ inverse @ z @ cov),
            atol=1e-3,
        )
    refit = cde.fit(res.model.formula, data, method="mixture", **how)
    for call in (
        lambda fit: fit.get_prediction(data).se_mean,
        lambda fit: fit.random_effects_se["a"],
    ):
        assert np.mean(call(new)) == pytest.approx(np.mean(call(refit)), rel=0.2)
    with pytest.raises(cde.DataError, match="constant within each level"):
        res.update(data.assign(trait=x))


def test_many_small_updates_stay_close_to_one_and_let_go_of_their_batches():
    first, later = two_days("poisson")
    once = many = cde.fit(FORMULA, first, "poisson")
    once = once.update(later)
    for rows in np.array_split(np.arange(len(later)), held._MOST_WAITING):
        many = many.update(later.iloc[rows])
    assert not many.record.findings.waiting and many.n_added == len(later)
    for factor, errors in once.random_effects_se.items():
        gaps = (many.random_effects[factor] - once.random_effects[factor]) / errors
        assert np.sqrt(np.square(gaps).to_numpy().mean()) < 0.25
        assert_allclose(many.random_effects_se[factor], errors, rtol=0.2)


def test_more_rows_of_the_same_pupils_leave_a_schools_error_as_it_is(monkeypatch):
    monkeypatch.setattr(predictor_variance, "_MOST_EFFECTS_TO_INVERT", 0)  # As in a large fit.
    rng, pupil = np.random.default_rng(0), np.arange(9000) % 300
    y = rng.normal(size=300)[pupil] + rng.normal(size=50)[pupil % 50] + rng.normal(size=9000)
    data = pd.DataFrame({"y": y, "a": pupil, "b": pupil % 50})
    formula = "y ~ 1 + (1|a) + (1|b)"
    new = cde.fit(formula, data.head(1000))
    for rows in np.split(np.arange(1000, 9000), 8):
        new = new.update(data.iloc[rows])
    errors = [own.random_effects_se["b"].mean().item() for own in (new, cde.fit(formula, data))]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


def test_the_original_and_the_absent_levels_are_unchanged(res, days):
    twin, rows = pickle.loads(pickle.dumps(res)), days[1].copy()
    new = res.update(rows)
    assert new.random_effects["a"].loc[1].equals(res.random_effects["a"].loc[1])
    assert new.random_effects_se["a"].loc[1].equals(res.random_effects_se["a"].loc[1])
    assert_same_effects(res, twin, 0)
    assert res.predict(rows).equals(twin.predict(rows)) and rows.equals(days[1])
    assert (res.n_added, res.llf, res.notes) == (0, twin.llf, twin.notes)


def test_it_says_what_was_held_and_keeps_what_still_has_a_meaning(res, days):
    new = res.update(days[1].head(100)).update(days[1].iloc[100:150])
    text = new.summary().as_text()
    assert text.count("Updated with") == 1 and "150 further rows" in text and "held" in text
    assert "Log-Likelihood" not in text and "nan" not in text
    for call in (
        lambda fit: fit.marginal_means("x", at={"x": [0, 1]}).table,
        lambda fit: fit.anova(),
        lambda fit: [fit.rsquared_conditional, *fit.icc.values(), fit.nobs],
        lambda fit: fit.support["a"],
        lambda fit: copy.deepcopy(fit).predict(days[0], effects=False),
    ):
        assert_allclose(call(new), call(res))
    assert new.membership_probabilities("a").shape[0] == len(new.memberships["a"]) == 30
    assert new.simulate(data=days[1], effects="fitted").shape == (len(days[1]), 1)
    assert cde.fit(FORMULA, pd.concat(days), start=new).converged
    new.plot_effects()
    plt.close("all")


def test_every_stored_statistic_is_held_or_belongs_to_the_likelihood():
    others = {own.__name__ for own in fits.STATISTICS.values() if own not in held.HELD}
    assert others == {"log_constant", "support_aic"}


@pytest.mark.parametrize(
    "call",
    [
        *("llf", "llf_error", "aic", "bic", "support_aic", "history", "resid", "fittedvalues"),
        *("predict()", "simulate()", "diagnose()", "get_margeff()", "variance_components()"),
        *("get_robustcov_results()", "plot_blocks()", "plot_convergence()", "model.exog"),
    ],
)
def test_what_has_lost_its_meaning_is_refused_by_name(res, days, reopened, call):
    new = res.update(days[1])
    for own in (new, reopened(new)):
        with pytest.raises(cde.CDEError, match=rf"^{call.strip('()')} is not offered after update"):
            eval(f"own.{call}", {"own": own})
    plt.close("all")


def test_comparisons_and_refits_are_refused(res, days, tmp_path):
    new = res.update(days[1])
    for name, call in {
        "compare": lambda: cde.compare(res, new),
        "model.fit": new.model.fit,
        r"save\(rows=True\)": lambda: new.save(tmp_path / "fit.cde", rows=True),
    }.items():
        with pytest.raises(cde.CDEError, match=f"^{name} is not offered after update"):
            call()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (FORMULA, {"method": "smoothed"}, "method='smoothed'"),
        (FORMULA, {"method": "discrete"}, "method='discrete'"),
        ("y ~ x", {}, "has none"),
    ],
)
def test_what_cannot_be_updated_is_refused(days, formula, options, cause):
    with pytest.raises(cde.OptionError, match=cause):
        cde.fit(formula, days[0], **options).update(days[1])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.assign(y=-d["y"]),
        lambda d: d.assign(y=d["y"] + 0.5),
        lambda d: d.assign(x=np.inf),
        lambda d: d.assign(w=-1),
        lambda d: d.assign(w=0),
        lambda d: d.assign(x=d["x"].where(d["a"] != 2)),
        lambda d: d.assign(a=2.0**60),
        lambda d: d.head(0),
    ],
)
def test_bad_rows_get_the_errors_of_a_fit(spoil):
    first, later = two_days("poisson", 300)
    options = {"family": "poisson", "weights": "w", "missing": "raise"}
    with pytest.raises(cde.DataError) as of_fit:
        cde.fit(FORMULA, spoil(later), **options)
    with pytest.raises(cde.DataError) as of_update:
        cde.fit(FORMULA, first, **options).update(spoil(later))
    assert str(of_update.value) == str(of_fit.value)


def test_absent_columns_and_unseen_categories_are_named():
    first, later = two_days("ordered_logit", 300)
    res = cde.fit("y ~ x + C(w) + (1|a)", first, "ordered_logit")
    for rows, cause in [
        *((later.drop(columns=name), f"'{name}'") for name in "yxa"),
        (later.assign(w=9), "did not see: 9"),
        (later.assign(y=9), "did not see: 9"),
        (later.assign(x="text"), "must hold numbers"),
    ]:
        with pytest.raises(cde.CDEError, match=cause):
            res.update(rows)


def test_weights_are_repeats_and_unusable_rows_add_no_level(res, days):
    later = days[1].reset_index(drop=True)
    unusable = later.head(2).assign(a=[98, 99], y=[np.nan, 1.0], w=[1, 0])
    weighted = res.update(pd.concat([later, unusable]), weights="w")
    assert_same_effects(weighted, res.update(later.loc[later.index.repeat(later["w"])]), 1e-4)


def test_a_batch_may_be_one_row_or_have_one_outcome():
    first, later = two_days("poisson")
    first = first.assign(y=first["y"] * (first["w"] > 1), liked=first["y"] > 1)
    for formula, family, options, row in [
        ("liked ~ x + (1|a)", "binomial", {}, {"liked": True}),
        ("y ~ x + (1|a)", "poisson", {"zi": "~ 1"}, {"y": 9}),
        ("y ~ x + (1|a)", "truncated_poisson", {"zi": "~ 1"}, {"y": 9}),
    ]:
        res = cde.fit(formula, first, family, **options)
        high = res.update({"x": [0.0], "a": [99]} | {k: [v] for k, v in row.items()})
        low = res.update(later.head(1).assign(a=99, y=0, liked=False))
        assert (
            high.random_effects["a"].loc[99].item() > 0.05 > low.random_effects["a"].loc[99].item()
        )


def test_labels_match_across_types_and_containers(res, days):
    expected, later = res.update(days[1]), days[1]
    for rows in (
        later.astype({"a": float, "b": str}),
        later.astype({"a": "category"}),
        pl.DataFrame({name: later[name].to_numpy() for name in later}).lazy(),
    ):
        assert_same_effects(res.update(rows), expected)
    named = res.update(later.assign(a=later["a"].astype(object).replace(7, "seven")))
    assert_allclose(named.random_effects["a"].loc["seven"], expected.random_effects["a"].loc[7])


def test_arguments_that_were_arrays_are_asked_for_again(days):
    first, later = days
    given = {"offset": "trait", "weights": "w", "var_weights": "w"}
    expected = cde.fit(FORMULA, first, **given).update(later)
    arrays = {name: first[column].to_numpy() for name, column in given.items()}
    res = cde.CDE(first["y"], first[["x", "z"]], first[["a", "b"]], **arrays).fit()
    assert_same_effects(res.update(later, **given), expected)
    with pytest.raises(cde.DataError, match="pass offset= to update"):
        res.update(later, weights=1, var_weights=1)
    with pytest.raises(cde.OptionError, match="had no trials="):
        res.update(later, trials=3, **given)


def test_files_of_format_1_can_be_updated():
    data = released_cases.survey()
    for name, given in {"zi": {}, "gamma": {}, "trials": {"weights": "w"}}.items():
        old, new = (
            cde.load(released_cases.FOLDER / f"{name}.cde"),
            released_cases.fit_of(name, data),
        )
        assert_same_effects(old.update(data.head(40), **given), new.update(data.head(40)), 0.01)
    with pytest.raises(cde.DataError, match="pass weights= to update"):
        old.update(data)


def test_the_responses_own_function_must_be_supplied_again(days, reopened):
    def exp(y):
        return y / 2

    res = cde.fit("exp(y) ~ x + (1|a)", days[0])
    with pytest.raises(cde.CDEError, match=r"your own 'exp'.*context="):
        reopened(res).update(days[1])
    assert_same_effects(reopened(res, context={"exp": exp}).update(days[1]), res.update(days[1]))


@pytest.mark.parametrize("how", [{}, {"method": "mixture", "n_support": 2}])
def test_the_league_table_has_the_new_rows(days, reopened, how):
    res, both = cde.fit(FORMULA, days[0], weights="w", **how), pd.concat(days)
    new, refit = res.update(days[1]), cde.fit(FORMULA, both, weights="w", **how)
    table, best = new.level_table("a"), refit.level_table("a")
    assert table["n"].to_dict() == both.groupby("a")["w"].sum().to_dict()
    assert_allclose(table["estimate"].sort_index(), new.random_effects["a"]["Intercept"])
    assert table["rank"].corr(best["rank"]) > 0.98
    widths = [(own["rank_upper"] - own["rank_lower"]).mean() for own in (table, best)]
    assert widths[0] == pytest.approx(widths[1], rel=0.25)
    pd.testing.assert_frame_equal(reopened(new).level_table("a").iloc[:, :3], table.iloc[:, :3])


def test_averaged_predictions_follow_rare_events():
    rng, n_levels = np.random.default_rng(0), 1500
    rates = np.exp(rng.normal(-2.5, 1.2, n_levels))
    first, later = (pd.DataFrame({"a": rng.integers(n, size=5000)}) for n in (1000, n_levels))
    first["y"], later["y"] = (rng.poisson(rates[own["a"]]) for own in (first, later))
    res, levels = cde.fit("y ~ 1 + (1|a)", first, "poisson"), {"a": np.arange(n_levels)}
    old, new = (own.predict(levels, averaged=True) for own in (res, res.update(later)))
    is_absent = ~np.isin(levels["a"], later["a"])
    assert_allclose(new[is_absent], old[is_absent], rtol=1e-12)
    # Each level's exact posterior mean, on a grid.
    both = pd.concat([first, later]).groupby("a")["y"].agg(["sum", "size"])
    eta = np.linspace(-10, 4, 500)
    prior = -((eta - res.params.item()) ** 2) / 2 / res.cov_re["a"].iloc[0, 0]
    density = special.softmax(
        np.c_[both["sum"]] * eta - np.c_[both["size"]] * np.exp(eta) + prior, 1
    )
    ratios = new[both.index] / (density @ np.exp(eta))
    assert ratios.mean() == pytest.approx(1, abs=0.03) and ratios.std() < 0.1
