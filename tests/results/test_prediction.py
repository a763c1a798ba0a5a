import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import cdemodels as cde


def by_hand(res, data):
    """The linear predictor of a model of x and kind, from its labelled estimates."""
    b = res.params
    eta = b.get("Intercept", 0) + b["x"] * data["x"] + b.get("age", 0) * data["age"]
    eta += data["kind"].map(lambda kind: b.get(f"kind[T.{kind}]", 0.0))
    for factor, effects in res.random_effects.items():
        eta += data[factor].map(effects["Intercept"])
    return eta.to_numpy()


def test_prediction_adds_the_labelled_estimates(linear_fit, survey):
    for predicted in (linear_fit.predict(), linear_fit.predict(survey), linear_fit.fittedvalues):
        assert predicted.index.equals(survey.index)
        assert_allclose(predicted, by_hand(linear_fit, survey), atol=1e-9)


def test_one_row_with_one_category_and_no_response(linear_fit, survey):
    row = survey.loc[survey["kind"] == "c d", ["x", "age", "kind", "user", "item"]].head(1)
    assert_allclose(linear_fit.predict(row), by_hand(linear_fit, row))


def test_no_rows_give_no_predictions(ordinal_fit, survey):
    assert ordinal_fit.predict(survey.head(0), which="prob").shape == (0, 4)
    assert ordinal_fit.get_prediction(survey.head(0)).summary_frame().shape == (0, 4)


def test_missing_values_keep_their_rows_on_a_repeated_index(linear_fit, survey):
    new = survey.head(5).set_axis([7, 7, 3, 3, 7]).copy()
    expected = by_hand(linear_fit, new).copy()
    for row, column in enumerate(["x", "kind", "user"]):
        new.iloc[row, new.columns.get_loc(column)] = np.nan
        expected[row] = np.nan
    before = new.copy()
    predicted = linear_fit.predict(new)
    assert list(predicted.index) == [7, 7, 3, 3, 7]
    assert_allclose(predicted, expected)
    assert_allclose(linear_fit.get_prediction(new).predicted_mean, expected)
    pd.testing.assert_frame_equal(new, before)


def test_dropped_rows_are_missing_in_predict_and_absent_from_residuals(survey):
    data = survey.assign(x=survey["x"].mask(survey["x"] > 2))
    res = cde.fit("grade ~ x + (1|user)", data, family="ordered_logit")
    for which in ("mean", "class"):
        assert res.predict(which=which).isna().equals(data["x"].isna())
    assert res.resid.index.equals(data.dropna().index)
    assert res.get_prediction().summary_frame()["mean_se"].isna().equals(data["x"].isna())


def test_unseen_levels(linear_fit, survey):
    seen = survey.head(2)
    new = seen.assign(user=["stranger", seen["user"].iloc[1]])
    own = linear_fit.random_effects["user"].loc[seen["user"].iloc[0], "Intercept"]
    assert_allclose(linear_fit.predict(new), by_hand(linear_fit, seen) - [own, 0])
    assert list(linear_fit.predict(new, new_levels="nan").isna()) == [True, False]
    with pytest.raises(cde.CDEError, match=r"1 of 2 rows.*'user'.*'stranger'"):
        linear_fit.predict(new, new_levels="raise")


def test_unseen_fixed_category_is_named(linear_fit, survey):
    with pytest.raises(cde.CDEError, match="opera"):
        linear_fit.predict(survey.head(1).assign(kind="opera"))


def test_without_effects_the_factors_are_not_needed(binary_fit):
    predicted = binary_fit.predict(pd.DataFrame({"x": [2.0]}), effects=False)
    assert_allclose(predicted, expit(binary_fit.params @ [1, 2]))


def test_splines_and_offsets_replay_on_a_subset(survey):
    formula = "count ~ bs(age, df=4) + scale(x) + offset(log(exposure)) + (1|user)"
    res = cde.fit(formula, survey, family="poisson")
    few = survey.head(3)
    assert_allclose(res.predict(few), res.fittedvalues.iloc[:3])
    assert_allclose(res.predict(few.assign(exposure=2 * few["exposure"])), 2 * res.predict(few))


def test_collinear_columns_are_skipped(survey):
    data = survey.assign(twice=2 * survey["x"])
    with pytest.warns(cde.CDEWarning, match="twice"):
        res = cde.fit("y ~ x + twice + z + (1|user)", data)
    assert_allclose(res.predict(data), res.fittedvalues, atol=1e-9)


def test_a_model_from_arrays_predicts_with_groups(survey):
    exog, groups = sm.add_constant(survey[["x"]].to_numpy()), survey[["item"]].to_numpy()
    res = cde.CDE(survey["y"].to_numpy(), exog, groups).fit()
    assert_allclose(res.predict(exog[:4], groups=groups[:4]), res.fittedvalues[:4])


def test_slopes_multiply_their_covariate(slope_fit):
    intercept, slope = slope_fit.params + slope_fit.random_effects["Subject"].loc[308]
    new = pd.DataFrame({"Days": [0, 12, np.nan], "Subject": 308})
    assert_allclose(slope_fit.predict(new), [intercept, intercept + 12 * slope, np.nan])


def test_ordinal_predictions_use_the_labels(ordinal_fit, survey):
    cuts = [-np.inf, *ordinal_fit.params[ordinal_fit.threshold_names], np.inf]
    expected = np.diff(ndtr(cuts - by_hand(ordinal_fit, survey)[:, None]))
    labels = np.array([1, 2.5, 3, 5])
    probabilities = ordinal_fit.predict(survey, which="prob")
    assert list(probabilities.columns) == list(labels)
    assert_allclose(probabilities, expected, atol=1e-9)
    assert_allclose(ordinal_fit.predict(), expected @ labels)
    assert_allclose(ordinal_fit.predict(which="class"), labels[expected.argmax(axis=1)])
    deviation = np.sqrt(expected @ labels**2 - (expected @ labels) ** 2)
    assert_allclose(ordinal_fit.resid_pearson, (survey["stars"] - expected @ labels) / deviation)


def test_a_row_without_trials_has_no_residual(survey):
    data = survey.assign(losses=survey["losses"].where(survey["wins"] > 0, 0))
    res = cde.fit("cbind(wins, losses) ~ x + (1|item)", data, family="binomial")
    empty = data.index[data["wins"] == 0].intersection(res.model.index)
    assert np.isfinite(res.resid_pearson).all()
    assert not res.resid[empty].any() and not res.resid_pearson[empty].any()


def test_text_categories_are_scored_from_one(survey):
    res = cde.fit("grade ~ x + (1|user)", survey, family="ordered_logit")
    assert_allclose(res.predict(), res.predict(which="prob")[["low", "mid", "high"]] @ [1, 2, 3])
    assert res.predict(which="class").dtype == survey["grade"].dtype


def test_binary_predictions_use_the_labels(binary_fit):
    assert_allclose(binary_fit.predict(which="prob")["yes"], binary_fit.predict())
    assert ((binary_fit.predict(which="class") == "yes") == (binary_fit.predict() > 0.5)).all()


@pytest.mark.parametrize(
    ("ours", "theirs", "family"),
    [
        ("count", "count", sm.families.Poisson()),
        ("cbind(wins, losses)", "wins + losses", sm.families.Binomial()),
    ],
)
def test_without_factors_everything_equals_a_glm(survey, ours, theirs, family):
    res = cde.fit(f"{ours} ~ x + kind", survey, family=family)
    glm = smf.glm(f"{theirs} ~ x + kind", survey, family=family).fit()
    assert_allclose(res.fittedvalues, glm.fittedvalues, rtol=1e-4)
    assert_allclose(res.resid_pearson, glm.resid_pearson, atol=1e-3)
    frame = res.get_prediction(survey.head()).summary_frame(alpha=0.1)
    expected = glm.get_prediction(survey.head()).summary_frame(alpha=0.1)
    pd.testing.assert_frame_equal(frame, expected.set_axis(frame.index), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "means"}, "Did you mean 'mean'"),
        ({"which": "prob"}, "binary or ordinal"),
        ({"new_levels": "zero"}, "population"),
        ({"effects": ["user"]}, "True .* or False"),
        ({"offset": [1.0]}, "Pass those rows as data"),
    ],
)
def test_bad_options(linear_fit, options, message):
    with pytest.raises(cde.CDEError, match=message):
        linear_fit.predict(**options)
