"""R's functions and operators, the response, and the caller's own names."""

import math

import numpy as np
import pandas as pd
import pytest

from cdemodels.errors import CDEWarning, DataError, FormulaError
from cdemodels.formula import build_design, capture_context

# From R 4.2.2: each transform fitted on FITTED, and then predicted at NEW.
FITTED = [1, 2, 2, 3.5, 5, 8, 13, 21, 22, 30]
NEW = [-4, 6, 37]
FROM_R = {
    "bs(x, df=5)": [
        [-30.51389, 4.657567, -0.1436782, 0, 0],
        [0.250731, 0.6304171, 0.1165098, 0.002342096, 0],
        [0, -0.02625435, 0.4260765, -2.213582, 2.813759],
    ],
    "bs(x, knots=c(4, 10), degree=2)": [
        [-7.037037, 0.9259259, 0, 0],
        [0.2962963, 0.6780627, 0.02564103, 0],
        [0, 0.09423077, -0.9167308, 1.8225],
    ],
    "bs(x, df=5, intercept=TRUE, Boundary.knots=c(0, 25))": [
        [5.832, -5.33888, 0.52736, -0.02048, 0],
        [0, 0.54872, 0.38266, 0.068495, 0.000125],
        [0, -0.13824, 1.31328, -4.27104, 4.096],
    ],
    "bs(x, degree=1, knots=5)": [[-1.25, 0], [0.96, 0.04], [-0.28, 1.28]],
    "ns(x, df=3)": [
        [0.3227389, -0.8258318, 0.5030929],
        [-0.1047316, 0.5684599, -0.3448764],
        [-0.6660309, 0.4689613, 1.19707],
    ],
    "ns(x, 1)": [[-0.1382386], [0.1382386], [0.9953177]],
    "ns(x, 2)": [[-0.3505107, 0.1936154], [0.3242015, -0.1641551], [0.05624416, 1.368932]],
    "ns(x, df=5)": [
        [0, 0, 0.8092211, -2.64836, 1.839139],
        [0.6857993, 0.1537698, -0.03607811, 0.1236397, -0.08586089],
        [0, 0, -0.9188296, 0.620715, 1.298115],
    ],
    "ns(x, knots=c(4, 10), intercept=TRUE)": [
        [-1.660993, -0.5819595, 1.338507, -0.7565474],
        [0.7209453, 0.07008786, 0.1640951, -0.09163457],
        [0, -0.6365915, 0.4141604, 1.222431],
    ],
    "ns(x, 3, Boundary.knots=c(2, 25))": [
        [0.4997415, -1.267637, 0.7678955],
        [-0.1054368, 0.5758877, -0.3473565],
        [-1.252217, 0.5422082, 1.710009],
    ],
    "poly(x, 3)": [
        [-0.4788999, 1.015304, -2.294869],
        [-0.154222, -0.1704604, 0.3862375],
        [0.8522795, 1.807942, 3.464406],
    ],
    "poly(x, 2, raw=TRUE)": [[-4, 16], [6, 36], [37, 1369]],
    "scale(x)": [[-1.4367], [-0.462666], [2.556838]],
    "scale(x, center=FALSE)": [[-0.2615969], [0.3923953], [2.419771]],
    "scale(x, scale=FALSE)": [[-14.75], [-4.75], [26.25]],
}


@pytest.mark.parametrize("call", FROM_R)
def test_transforms_give_the_columns_of_r(call):
    spec = build_design(f"y ~ 0 + {call}", {"y": FITTED, "x": FITTED}).spec
    np.testing.assert_allclose(spec.replay({"x": NEW}).exog, FROM_R[call], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("call", ["bs(x, df=6)", "ns(x, df=4)"])
@pytest.mark.parametrize("sign", [1, -1])
def test_ties_at_a_boundary_leave_no_empty_spline_column(matrix, call, sign):
    x = sign * np.r_[np.zeros(15), np.arange(1, 31)]
    columns = matrix(build_design(f"y ~ {call}", {"y": x, "x": x}))
    assert np.linalg.matrix_rank(columns) == columns.shape[1]


@pytest.mark.parametrize(
    "call", ["scale(x)", "poly(x, 3)", "bs(x, df=6)", "ns(x, 4)", "I((x - median(x)) / sd(x))"]
)
def test_weights_equal_repeated_rows_in_transforms(frame, matrix, call):
    weights = frame["count"].to_numpy() - 1
    weighted = build_design(f"y ~ {call}", frame, weights=weights)
    repeated = build_design(f"y ~ {call}", frame.loc[frame.index.repeat(weights)])
    np.testing.assert_allclose(
        matrix(weighted).repeat(weights[weights > 0], axis=0), matrix(repeated), atol=1e-10
    )
    np.testing.assert_allclose(weighted.spec.grid("x")[1], repeated.spec.grid("x")[1], atol=1e-10)


def test_transforms_ignore_fractional_weights(frame, matrix):
    weighted = build_design("y ~ scale(x)", frame, weights="z")
    np.testing.assert_array_equal(matrix(weighted), matrix(build_design("y ~ scale(x)", frame)))


def test_polynomials_far_from_zero(frame, matrix):
    shifted = build_design("y ~ poly(count, 3)", frame.assign(count=frame["count"] + 10**8))
    expected = matrix(build_design("y ~ poly(count, 3)", frame))
    np.testing.assert_allclose(matrix(shifted), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("I(count^2)", lambda d: d["count"] ** 2),
        ("I(-count^2 + 1)", lambda d: 1 - d["count"] ** 2),
        ("I(2 * count^(-1))", lambda d: 2 / d["count"]),
        ("I((x + z)^2)", lambda d: (d.x + d.z) ** 2),
        ("I(z^2^0.5)", lambda d: d.z ** math.sqrt(2)),
        ("I(x > 0 & z < 3 | period == 1)", lambda d: (d.x > 0) & (d.z < 3) | (d.period == 1)),
        ("I(!x > 0)", lambda d: d.x <= 0),
        ("I(~(x > 0))", lambda d: d.x <= 0),
        ("I(2 < z < 3)", lambda d: d.z.between(2, 3)),
        ("I((x > 0) + (z > 2))", lambda d: (d.x > 0) * 1 + (d.z > 2)),
        ('I(arm %in% c("low", "a^b"))', lambda d: d.arm == "low"),
        ("I(count %% 3 + count %/% 3)", lambda d: d["count"] % 3 + d["count"] // 3),
        ("ifelse(sex == 'M', pmin(z, 2), 0)", lambda d: (d.sex == "M") * d.z.clip(upper=2)),
        ("log(z, base=2)", lambda d: np.log2(d.z)),
        ("as.numeric(x > 0)", lambda d: d.x > 0),
        ("as.integer(x)", lambda d: d.x.astype(int)),
        ("I(x - mean(x))", lambda d: d.x - d.x.mean()),
        ("I(x / max(z))", lambda d: d.x / d.z.max()),
        ("arm.str.len()", lambda d: d.arm.str.len()),
        ("z.map(lambda v: v + 1)", lambda d: d.z + 1),
    ],
)
def test_expressions_calculate_as_in_r_and_keep_their_spelling(frame, code, expected):
    design = build_design(f"y ~ {code}", frame)
    assert design.names[1] == code
    np.testing.assert_allclose(design.columns[1], expected(frame).astype(float))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "int64", "Int16", "float32"])
def test_integers_do_not_overflow(dtype):
    data = pd.DataFrame({"y": [0, 1], "u": [100, 3], "v": [120, 4]}, dtype=dtype)
    design = build_design("y ~ I(u^12) + I(u - v) + np.power(u, 30) + u:v", data)
    np.testing.assert_allclose([c[0] for c in design.columns[1:]], [1e24, -20, 1e60, 12_000])


@pytest.mark.parametrize(
    ("call", "others"),
    [
        ("factor(period)", [2, 3]),
        ("as.factor(period)", [2, 3]),
        ("ordered(period)", [2, 3]),
        ("factor(period * 2)", [4, 6]),
        ("relevel(arm, ref='mid')", ["high", "low"]),
        ("relevel(factor(period), '2')", [1, 3]),
        ("factor(arm, levels=c('low', 'unused', 'mid', 'high'))", ["mid", "high"]),
        ("factor(period, levels=c(3, 2, 1), labels=c('c', 'b', 'a'))", ["b", "a"]),
    ],
)
def test_categories(frame, matrix, call, others):
    design = build_design(f"y ~ {call}", frame)
    assert design.names[1:] == tuple(f"{call}[T.{label}]" for label in others)
    for row in range(3):
        np.testing.assert_array_equal(
            design.spec.replay(frame.iloc[row]).exog[0], matrix(design)[row]
        )


def test_relevel_moves_the_dummies_with_their_names(frame):
    design = build_design("y ~ relevel(arm, 'mid')", frame)
    np.testing.assert_array_equal(design.columns[1:], [frame.arm == "high", frame.arm == "low"])


@pytest.mark.parametrize(
    ("right", "error", "message"),
    [
        ("log(x)", DataError, r"log\(x\) is infinite or undefined .* nan in row \d+, where x = -"),
        ("log(period - 1)", DataError, "-inf in row 0, where period = 1"),
        ("pd.cut(z, [2, 3])", DataError, "undefined"),
        ("scale(log(x))", FormulaError, "not finite"),
        ("log(arm)", FormulaError, "'arm' holds .* not numbers"),
        ("mean(x)", FormulaError, "one value for each of the 60 rows"),
        ("poly(period, 3)", FormulaError, "less than the number of distinct"),
        ("bs(x, df=2)", FormulaError, "df must be a whole number from 3"),
        ("ns(z, knots=9)", FormulaError, "knots must lie strictly between"),
        ("relevel(arm, 'Mdi')", DataError, "'Mdi' does not occur"),
        ("factor(arm, levels=['low'])", DataError, "not among its levels: 'high', 'mid'"),
        ("factor(arm, levels=[])", FormulaError, "levels must be a list"),
        ("factor(arm, levels=3)", FormulaError, "levels must be a list"),
        ("C(arm, Treatment('none'))", FormulaError, "contrasts of .* do not suit"),
        ("offset(arm)", DataError, "'arm' must hold numbers"),
        ("(1|poly(x, 2))", FormulaError, "several columns"),
        ("I(z * 1e200):I(x * 1e200)", DataError, "too large"),
    ],
)
def test_errors_of_transforms(frame, right, error, message):
    with pytest.raises(error, match=message):
        build_design(f"y ~ {right}", frame)


@pytest.mark.parametrize(
    ("left", "expected", "categories", "ordered"),
    [
        ("count", lambda d: d["count"], None, False),
        ("log(z)", lambda d: np.log(d.z), None, False),
        ("count >= 4", lambda d: d["count"] >= 4, (False, True), False),
        ("I(count >= 4)", lambda d: d["count"] >= 4, (False, True), False),
        ("sex", lambda d: d.sex == "M", ("F", "M"), False),
        ("factor(period)", lambda d: d.period - 1, (1, 2, 3), False),
        ("ordered(period)", lambda d: d.period - 1, (1, 2, 3), True),
        ("ordered(sex, levels=['M', 'F'])", lambda d: d.sex == "F", ("M", "F"), True),
    ],
)
def test_responses(frame, left, expected, categories, ordered):
    response = build_design(f"{left} ~ x", frame).response
    assert (response.name, response.categories, response.ordered) == (left, categories, ordered)
    assert response.values.dtype == np.float64
    np.testing.assert_allclose(response.values, expected(frame).astype(float))


def test_ordered_categorical_response_loses_unused_categories():
    y = pd.Categorical(["top", "low", None, "top"], ["low", "mid", "top"], ordered=True)
    response = build_design("y ~ 1", {"y": y}).response
    assert (response.categories, response.ordered) == (("low", "top"), True)
    assert response.values.tolist() == [1, 0, 1]


def test_ordered_text_is_numeric_or_warned_about(frame):
    digits = build_design("ordered(y) ~ 1", {"y": ["10", "9", "1"]})
    assert digits.response.categories == ("1", "9", "10")
    with pytest.warns(CDEWarning, match="alphabetical order: 'high', 'low', 'mid'"):
        build_design("ordered(arm) ~ x", frame)


def test_cbind(frame):
    response = build_design("cbind(period, count+3-period) ~ x", frame).response
    assert response.name == "cbind(period, count + 3 - period)"
    np.testing.assert_array_equal(response.values, frame.period)
    np.testing.assert_array_equal(response.trials, frame["count"] + 3)


def test_callers_functions_and_variables(frame):
    def shifted(values, by):
        return values + by

    step, x, scale, log = 2, "hidden by the column", 3.0, math.log  # noqa: F841
    formula = "y ~ shifted(x, step) + scale(z) + log(z * scale)"
    design = build_design(formula, frame, context=capture_context())
    np.testing.assert_allclose(design.columns[1], frame.x + 2)
    np.testing.assert_allclose(design.columns[3], np.log(frame.z * 3))


def test_callers_array_is_a_column(frame, assert_same):
    frame.loc[3, "y"] = np.nan
    formula = "y ~ extra + log(extra) + x:log(extra)"
    design = build_design(formula, frame, context={"extra": frame.z.to_numpy()})
    assert_same(design, build_design(formula, frame.assign(extra=frame.z)))
    with pytest.raises(DataError, match="no column 'extra'"):
        design.spec.replay(frame)


@pytest.mark.parametrize(
    ("right", "message"),
    [("short", "does not have one value for each row"), ("I(whole['x'])", "a whole table")],
)
def test_callers_arrays_that_cannot_be_columns(frame, right, message):
    with pytest.raises(FormulaError, match=message):
        build_design(f"y ~ {right}", frame, context={"short": np.ones(3), "whole": frame})


def test_a_function_that_writes_to_its_argument_leaves_the_data_alone(frame):
    def clipped(values):
        values[values < 0] = 0
        return values

    before = frame.copy()
    design = build_design("y ~ clipped(x) + x", frame, context={"clipped": clipped})
    pd.testing.assert_frame_equal(frame, before)
    np.testing.assert_array_equal(design.columns[1:], [frame.x.clip(lower=0), frame.x])
