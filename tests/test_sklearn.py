"""The scikit-learn estimators."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import crossed
from sklearn.compose import make_column_transformer
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import cdemodels as cde
from cdemodels.sklearn import CDEClassifier, CDERegressor

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
RIGHT = "x + z + (1|a) + (1|b)"
REFUSED = {
    "check_dtype_object": "A dict as a label is a DataError, and not a TypeError.",
    "check_classifiers_classes": "Three classes of text have no order.",
}


def split(family="gaussian", **design):
    data = crossed(family, **design)
    return data.drop(columns="y"), data["y"]


@estimator_checks.parametrize_with_checks(
    [CDERegressor(), CDEClassifier()], expected_failed_checks=lambda estimator: REFUSED
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [CDERegressor, CDEClassifier])
def test_its_check_of_column_names(kind):
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, kind())


def test_every_option_of_a_fit_is_a_parameter_with_its_default():
    ours = CDERegressor().get_params()
    for name, argument in inspect.signature(cde.fit).parameters.items():
        if name not in ("formula", "data", "family", "weights", "missing"):
            assert ours[name] == argument.default


@pytest.mark.parametrize("family", ["gaussian", "poisson", "ordered_probit"])
def test_a_regressor_is_the_weighted_fit(family):
    (X, y), weights = split(family), 1 + np.arange(1500) % 3
    before = X.copy()
    res = cde.fit(f"y ~ {RIGHT}", X.assign(y=y), family, weights=weights)
    # A column called y is no response, and y's own index does not count.
    given = X.assign(y=0).set_axis(X.index[::-1])
    estimator = CDERegressor(f"~ {RIGHT}", family).fit(given, y, sample_weight=weights)
    assert_allclose(estimator.predict(given), res.predict(X, averaged=True), rtol=1e-9)
    pd.testing.assert_frame_equal(X, before)


def test_polars_frames_and_arrays():
    X, y = split()
    expected = CDERegressor(RIGHT).fit(X, y).predict(X)
    frame = pl.from_pandas(X)
    assert_allclose(CDERegressor(RIGHT).fit(frame, pl.Series(y)).predict(frame), expected)
    by_place = CDERegressor("x0 + x1 + (1|x3) + (1|x4)").fit(X.to_numpy(), list(y))
    assert_allclose(by_place.predict(X.to_numpy()), expected)


@pytest.mark.parametrize("labels", [["yes", "no"], [False, True], [7, -1]])
def test_binary_classes_of_any_type(labels):
    X, y = split("binomial")
    res = cde.fit(f"y ~ {RIGHT}", X.assign(y=y), "binomial")
    chance = res.predict(X, averaged=True)
    assert_allclose(
        CDEClassifier(RIGHT, averaged=False).fit(X, y).predict_proba(X)[:, 1], res.fittedvalues
    )
    estimator = CDEClassifier(RIGHT).fit(X, np.array(labels)[y.astype(int)])
    assert list(estimator.classes_) == sorted(labels)
    assert_allclose(estimator.predict_proba(X)[:, sorted(labels).index(labels[1])], chance, 1e-5)
    assert_array_equal(estimator.predict(X), np.array(labels)[(chance > 0.5).astype(int)])


def test_ordered_text_keeps_its_order_in_the_model_and_is_sorted_outside():
    X, y = split("ordered_logit")
    names = ["poor", "fair", "good", "best"]
    codes = pd.factorize(y, sort=True)[0]
    grades = pd.Series(pd.Categorical.from_codes(codes, names, ordered=True))
    by_number, by_name = (CDEClassifier(RIGHT).fit(X, own) for own in (codes, grades))
    assert list(by_name.classes_) == sorted(names)
    losses = log_loss(grades, by_name.predict_proba(X)), log_loss(codes, by_number.predict_proba(X))
    assert losses[0] == pytest.approx(losses[1])
    with pytest.raises(cde.DataError, match="no stated order"):
        CDEClassifier(RIGHT).fit(X, grades.astype(str))


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize("order", [[1, 2, 0], ["yes", "no"]])
@pytest.mark.parametrize("contain", [pd.DataFrame, pa.table, lambda y: pa.array(y["y"])])
def test_a_stated_order_is_kept_in_any_container(contain, order):
    X, y = split()
    grades = pd.qcut(y, len(order), labels=order).to_frame("y")
    assert CDEClassifier("x").fit(X, contain(grades)).results_.model.categories == tuple(order)


def test_unnamed_columns_keep_their_categories_and_a_number_weights_every_row():
    X, y = split()
    unnamed = pd.DataFrame({0: pd.qcut(X.x, 3, labels=[5, 9, 1])})
    res = CDERegressor().fit(unnamed, y, sample_weight=2).results_
    assert list(res.params.index) == ["Intercept", "x0[T.9]", "x0[T.1]"]
    assert res.nobs == 2 * len(y)


def test_a_class_without_weight_keeps_its_column():
    X, y = split("ordered_logit")
    estimator = CDEClassifier(RIGHT).fit(X, y, sample_weight=y != y.min())
    probabilities = estimator.predict_proba(X)
    assert probabilities.shape[1] == y.nunique() and not probabilities[:, 0].any()
    assert_allclose(probabilities.sum(axis=1), 1)


def test_cross_validation_by_group_predicts_new_levels_as_a_loop_does():
    (X, y), folds, expected = split(), GroupKFold(3), []
    for train, test in folds.split(X, y, X["a"]):
        res = cde.fit(f"y ~ {RIGHT}", X.assign(y=y).iloc[train])
        expected.append(-((res.predict(X.iloc[test]) - y.iloc[test]) ** 2).mean())
    how = {"groups": X["a"], "cv": folds, "scoring": "neg_mean_squared_error"}
    assert_allclose(cross_val_score(CDERegressor(RIGHT), X, y, **how), expected)
    with pytest.raises(cde.DataError, match="did not see"):
        CDERegressor(RIGHT, new_levels="raise").fit(X, y).predict(X.assign(a=-1))


def test_a_search_over_a_pipeline_finds_the_true_formula():
    X, y = split("binomial", sd=(1.0, 1.0))
    scaling = make_column_transformer(
        (StandardScaler(), ["x", "z"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scaling.set_output(transform="pandas"), CDEClassifier())
    grid = {"cdeclassifier__formula": ["x + z", RIGHT, "x + (1|a)"]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=KFold(3), error_score="raise")
    search.fit(X, y, cdeclassifier__sample_weight=np.ones(len(y)))
    assert search.best_params_ == {"cdeclassifier__formula": RIGHT}


def test_the_callers_functions_are_found_here_and_given_to_other_processes():
    def half(x):
        return x / 2

    X, y = split()
    expected = cross_val_score(CDERegressor("x + (1|a)"), X, y, cv=2)
    how = {"cv": 2, "error_score": "raise"}
    assert_allclose(cross_val_score(CDERegressor("half(x) + (1|a)"), X, y, **how), expected)
    given = CDERegressor("h(x) + (1|a)", context={"h": half})
    assert_allclose(cross_val_score(given, X, y, n_jobs=2, **how), expected)


def test_bad_input_names_its_cause():
    X, y = split()
    gappy = X.assign(x=X["x"].where(X.index != 3))
    for call, cause in [
        (lambda: CDERegressor(f"y ~ {RIGHT}").fit(X, y), "no left side"),
        (lambda: CDERegressor(RIGHT).fit(X, y[1:]), "1,499 values"),
        (lambda: CDERegressor(RIGHT).fit(pl.from_pandas(X).lazy(), y), "DataFrame or an array"),
        (lambda: CDERegressor(RIGHT, offset=y).fit(X, y), "name a column"),
        (lambda: CDERegressor(RIGHT).fit(gappy, y), "missing='drop'"),
        (lambda: CDERegressor(RIGHT, missing="drop").fit(gappy, y).predict(gappy), "in 1 of"),
        (lambda: CDEClassifier(RIGHT, "poisson").fit(X, y > 0), "CDERegressor"),
        (lambda: CDEClassifier(RIGHT, "probit").fit(X, X["b"]), "takes two"),
    ]:
        with pytest.raises(cde.CDEError, match=cause):
            call()


def test_scikit_learn_is_optional():
    script = "import sys; sys.modules['sklearn'] = None; import cdemodels; import cdemodels.sklearn"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("ImportError: cdemodels.sklearn needs")
