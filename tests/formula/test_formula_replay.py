"""Reading new rows with a fitted spec."""

import copy
import math
import pickle
import threading

import numpy as np
import pandas as pd
import pytest

from cdemodels.errors import CDEWarning, DataError, FormulaError, OptionError
from cdemodels.formula import MISSING, UNSEEN, build_design

FORMULA = "y ~ bs(x, df=5) + scale(z)*arm + factor(period) + offset(log(z)) + (sex|a) + (1|a:b)"


@pytest.fixture
def design(frame):
    return build_design(FORMULA, frame, weights="count")


@pytest.mark.parametrize(
    "one_row",
    [
        lambda d: d.iloc[[7]],
        lambda d: d.iloc[7],
        lambda d: d.iloc[7].to_dict(),
        lambda d: [d.iloc[7].to_dict()],
    ],
)
def test_one_row_without_response_or_weights(frame, design, matrix, one_row):
    new = design.spec.replay(one_row(frame.drop(columns=["y", "count"])))
    np.testing.assert_allclose(new.exog, matrix(design)[[7]])
    np.testing.assert_allclose(new.offset, design.offset[[7]])
    assert [t.codes.tolist() for t in new.terms] == [[t.codes[7]] for t in design.terms]
    assert new.terms[0].multipliers[1].tolist() == [design.terms[0].multipliers[1][7]]
    assert new.unseen == {}


def test_index_of_new_rows(frame, design):
    assert design.spec.replay(frame.iloc[[3, 3, 1]]).index.tolist() == [3, 3, 1]
    assert design.spec.replay(frame.iloc[7]).index.tolist() == [7]
    assert design.spec.replay(frame[:0]).exog.shape == (0, len(design.names))
    assert build_design("y ~ x", frame).spec.replay(frame.x[4:6]).index.tolist() == [4, 5]
    assert build_design("y ~ 1", frame).spec.replay(frame[[]]).exog.shape == (60, 1)


def test_without_effects_the_factors_may_be_absent(frame, design):
    covariates = frame[["x", "z", "arm", "period"]]
    assert design.spec.replay(covariates, effects=False).terms == ()
    with pytest.raises(DataError, match="no column 'a'"):
        design.spec.replay(covariates)


def test_gaps_stay_in_their_rows(frame, design, matrix):
    gapped = ["x", "arm", "z", "a", "sex"]
    data = frame[:6].assign(**{c: frame[c].where(frame.index != i) for i, c in enumerate(gapped)})
    new = design.spec.replay(data)
    assert np.isnan(new.exog[:3]).all()
    np.testing.assert_allclose(new.exog[3:], matrix(design)[3:6])
    assert np.flatnonzero(np.isnan(new.offset)).tolist() == [2]
    assert [np.flatnonzero(t.codes == MISSING).tolist() for t in new.terms] == [[3], [3]]
    assert np.flatnonzero(np.isnan(new.terms[0].multipliers[1])).tolist() == [4]


def test_a_row_of_nothing_but_gaps(frame, design):
    new = design.spec.replay(dict.fromkeys(frame))
    assert np.isnan(new.exog).all() and new.terms[0].codes.tolist() == [MISSING]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arm": "placebo"}, "'arm' has categories that the fit did not see: 'placebo'"),
        ({"period": 9}, r"'factor\(period\)' has categories that the fit did not see: 9"),
        ({"sex": "X"}, "'sex' has categories"),
        ({"x": "1.5"}, "'x' had dtype float64 .* '1.5'"),
        ({"x": np.inf}, "infinite"),
        ({"z": -1.0}, r"log\(z\) is infinite or undefined"),
    ],
)
def test_bad_new_rows(frame, design, change, message):
    with pytest.raises(DataError, match=message):
        design.spec.replay(frame.assign(**change))


def test_unseen_levels_are_named():
    data = {"y": [1, 2, 3], "a": [1, 1, 2], "b": ["p", "q", "p"]}
    spec = build_design("y ~ (1|a/b)", data).spec
    new = spec.replay({"a": [2, 2, 5, 5, 2], "b": ["p", "q", "p", "p", "zz"]})
    assert new.terms[0].codes.tolist() == [1, 1, UNSEEN, UNSEEN, 1]
    assert new.terms[1].codes.tolist() == [2, UNSEEN, UNSEEN, UNSEEN, UNSEEN]
    assert new.unseen == {"a": [5], "a:b": ["2:q", "5:p", "2:zz"]}


def test_offsets(frame):
    named = build_design("y ~ offset(x)", frame, offset="z").spec
    np.testing.assert_allclose(named.replay(frame[:3]).offset, (frame.x + frame.z)[:3])
    np.testing.assert_allclose(named.replay(frame[["x"]], offset=0).offset, frame.x)

    given = build_design("y ~ x", frame, offset=frame.z).spec
    assert given.replay(frame[:2], offset=[1, 2]).offset.tolist() == [1, 2]
    np.testing.assert_allclose(given.replay(frame, offset="z").offset, frame.z)
    with pytest.raises(DataError, match=r"offset was an array.*pass offset="):
        given.replay(frame)
    with pytest.raises(OptionError, match="Leave out offset="):
        build_design("y ~ offset(x)", frame).spec.replay(frame, offset=frame.x)
    with pytest.raises(OptionError, match="given as arrays"):
        named.replay(frame, groups=frame.a)


@pytest.mark.parametrize(
    "code", ["I(x - x.mean())", "I(x / np.std(x))", "I(x > quantile(x, 0.3))", "cr(x, df=3)"]
)
def test_summaries_are_those_of_the_fitted_rows(frame, matrix, code, recwarn):
    design = build_design(f"y ~ {code}", frame)
    np.testing.assert_allclose(design.spec.replay(frame[:2]).exog, matrix(design)[:2])
    assert not recwarn


@pytest.mark.parametrize("code", ["zscore(x)", "x.rank()", "abs(x).cumsum()"])
def test_functions_of_all_rows_warn_on_new_rows(frame, code):
    context = {"zscore": lambda values: (values - values.mean()) / values.std()}
    spec = build_design(f"y ~ {code}", frame, context=context).spec
    with pytest.warns(CDEWarning, match="depends on all the rows"):
        spec.replay(frame[:5])


@pytest.mark.parametrize(
    "clone", [lambda s: s, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_spec_keeps_the_callers_values_as_they_were(frame, matrix, clone):
    shift, knots = [1.0], [2.0, 3.0]

    def moved(values):
        return values + shift[0]

    context = {"moved": moved, "twice": lambda v: 2 * v, "m": math, "knots": knots}
    formula = "y ~ moved(x) + twice(z) + I(count * m.pi) + ns(z, knots=knots) + C(arm, Sum) + (x|b)"
    design = build_design(formula, frame, context={**context, "unused": threading.Lock()})
    shift[0], knots[0] = 100.0, 1.5
    np.testing.assert_allclose(clone(design.spec).replay(frame).exog, matrix(design))


def test_a_value_that_cannot_be_pickled_is_named(frame, matrix):
    lock = threading.Lock()
    design = build_design("y ~ f(x)", frame, context={"f": lambda v: v + lock.locked()})
    np.testing.assert_allclose(copy.deepcopy(design.spec).replay(frame).exog, matrix(design))
    with pytest.raises(FormulaError, match="'f', which cannot be pickled"):
        pickle.dumps(design.spec)


def test_spec_holds_no_rows(frame):
    many = pd.concat([frame] * 200)
    spec = build_design(FORMULA, many, offset=many.x, context={"many": many}).spec
    assert len(pickle.dumps(spec)) < 10_000


def test_terms_and_variables(design):
    spec = design.spec
    assert (spec.formula, spec.variables) == (FORMULA, ("x", "z", "arm", "period"))
    assert sum(spec.term_columns.values(), ()) == design.names
    assert spec.term_columns["scale(z):arm"] == ("scale(z):arm[T.low]", "scale(z):arm[T.mid]")


def test_grid_over_a_range(frame):
    frame.loc[:40, "arm"] = "mid"
    spec = build_design("y ~ bs(x, df=5) + z + arm + (1|a)", frame, offset=frame.z).spec
    values, exog = spec.grid("bs(x,df=5)", n=7)
    np.testing.assert_allclose(values, np.linspace(frame.x.min(), frame.x.max(), 7))
    typical = {"x": values, "z": frame.z.mean(), "arm": "mid"}
    np.testing.assert_allclose(exog, spec.replay(typical, effects=False, offset=0).exog)


def test_grid_over_categories(frame):
    frame = frame.assign(flag=frame.x > 0, day=pd.date_range("2020", periods=60, freq="7D"))
    spec = build_design("y ~ factor(period) + arm + flag + C(z > 2) + I(day.dt.month)", frame).spec
    values, exog = spec.grid("factor(period)")
    assert (values.tolist(), values.dtype) == ([1, 2, 3], object)
    assert exog[:, 1:3].tolist() == [[0, 0], [1, 0], [0, 1]]
    assert spec.grid("arm")[0].tolist() == ["high", "low", "mid"]
    assert spec.grid("flag")[0].tolist() == [False, True]
    values, exog = spec.grid("z")
    np.testing.assert_array_equal(exog[:, 6], values > 2)
    np.testing.assert_array_equal(spec.grid("day")[1][:, 7], frame.day.dt.month)


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("scale(z):arm", 9, "several variables"),
        ("perod", 9, "mean 'period'"),
        ("x", 1, "at least 2"),
    ],
)
def test_bad_grids(design, name, n, message):
    with pytest.raises(OptionError, match=message):
        design.spec.grid(name, n)
