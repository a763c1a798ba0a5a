"""What a formula may say, and the errors for what it may not."""

import formulaic
import numpy as np
import pytest

from cdemodels.errors import FormulaError
from cdemodels.formula import build_design


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x + z",
        "0 + arm + sex",
        "x*arm*sex",
        "arm:sex",
        "x:arm - 1",
        "arm/x",
        "arm + x %in% arm",
        "(x + z + sex)**2 - x:z",
        "(x + z + sex)^2",
        "x:z + arm + x",
        "C(period) + np.log(z) + I(x**2) + {x+z}",
        'C(arm, Treatment("mid"))*x',
        "C(arm, contr.sum) + C(b, contr.helmert) + C(period, contr.poly)",
        "0 + C(arm, Sum)",
        "C(arm, levels=['mid', 'low', 'high'])",
        "C(sex, {'gap': [-0.5, 0.5]})",
        "bs(x,df=5) + center(z)",
        "0 + bs(z, df=5, include_intercept=True, lower_bound=0, upper_bound=6)",
        "cr(z, df=4) + standardize(x)",
        "poly(x, 3):sex + scale(z)",
        "Q('x')",
    ],
)
def test_columns_and_names_are_formulaics(frame, matrix, right):
    expected = formulaic.model_matrix(right, frame)
    design = build_design(f"y ~ {right}", frame)
    assert design.names == tuple(expected.columns)
    np.testing.assert_allclose(matrix(design), expected.to_numpy(float), atol=1e-12)
    np.testing.assert_allclose(design.spec.replay(frame.iloc[5:6]).exog, matrix(design)[5:6])


@pytest.mark.parametrize(
    ("written", "clean"),
    [
        ("y~(1|a)+x+(1|b)", "y ~ x + (1|a) + (1|b)"),
        ("\n y\t~ x +\r\n ( 1 | a )\n + (1 |\n b) ", "y ~ x + (1|a) + (1|b)"),
        ("y\u00a0~\u00a0log (z)", "y ~ log(z)"),
        ("y ~ x + ((1|a)) + (z + (1|b))", "y ~ x + z + (1|a) + (1|b)"),
        ("y ~ (1|a)", "y ~ 1 + (1|a)"),
        ("y ~ (1|a) - 1 + x", "y ~ 0 + x + (1|a)"),
        ("y ~ -1 + x", "y ~ x + 0"),
        ("y ~ x + x", "y ~ x"),
        ("y ~ (x - 1) + (1|a)", "y ~ 0 + x + (1|a)"),
        ("y ~ (1|a/b)", "y ~ (1|a) + (1|a:b)"),
        ("y ~ (1|a/b/sex)", "y ~ (1|a) + (1|a:b) + (1|a:b:sex)"),
        ("y ~ (1|(a:b)/sex)", "y ~ (1|a:b) + (1|a:b:sex)"),
        ("y ~ (1|interaction(a, b))", "y ~ (1|a:b)"),
        ("y ~ (1|factor(a)) + (1|as.factor(b):C(sex))", "y ~ (1|a) + (1|b:sex)"),
        ("`y` ~ `x` + (1|`a`)", "y ~ x + (1|a)"),
        ("y ~ (x|a)", "y ~ (1 + x|a)"),
        ("y ~ (x - 1|a)", "y ~ (0 + x|a)"),
        ("y ~ (x||a)", "y ~ (1|a) + (0 + x|a)"),
        ("y ~ . - period - count - arm - sex + (1|a) + (1|b)", "y ~ x + z + (1|a) + (1|b)"),
    ],
)
def test_spellings_of_one_model(frame, assert_same, written, clean):
    assert_same(build_design(written, frame), build_design(clean, frame))


def test_dot_leaves_out_columns_with_another_role(frame):
    data = frame[["y", "x", "z", "count", "period", "a"]]
    design = build_design("log(z) ~ . + offset(period) + (1|a)", data, weights="count")
    assert design.names == ("Intercept", "y", "x")
    assert build_design("y ~ . + (1|a)", frame[["y", "a"]]).names == ("Intercept",)


def test_awkward_names(frame, matrix):
    names = {"y": "test score", "x": "x.1", "z": "a|b~(c)", "a": "school.id", "count": "class"}
    data = frame.rename(columns={**names, "period": 2020, "sex": "größe"})
    design = build_design(
        "`test score` ~ x.1 + I(x.1^2) + log(`a|b~(c)`) + class + log(class) + `2020` + größe"
        " + I(x.1.abs()) + (1|school.id)",
        data,
    )
    assert design.response.name == "test score"
    assert design.names[1:7] == ("x.1", "I(x.1^2)", "log(`a|b~(c)`)", "class", "log(class)", "2020")
    assert design.terms[0].factor == "school.id"
    np.testing.assert_allclose(matrix(design)[:, [3, 8]].T, [np.log(frame.z), frame.x.abs()])


def test_a_column_may_share_its_name_with_a_function_or_an_argument(frame):
    data = frame.rename(columns={"z": "log", "x": "df", "period": "C"})
    design = build_design("y ~ log(log) + C(C) + ns(df, df=2)", data)
    np.testing.assert_allclose(design.columns[1], np.log(frame.z))
    assert len(design.names) == 6


def test_no_fixed_part_and_no_factors(frame):
    assert build_design("y ~ 0 + (1|a)", frame).names == ()
    assert build_design("y ~ x", frame).terms == ()


def test_force_intercept(frame, assert_same):
    forced = build_design("y ~ 0 + arm + x", frame, force_intercept=True)
    assert_same(forced, build_design("y ~ arm + x", frame))


def test_crossed_levels_are_the_pairs_that_occur(frame):
    term = build_design("y ~ (1|a:b)", frame).terms[0]
    assert term.labels[term.codes].tolist() == (frame.a.astype(str) + ":" + frame.b).tolist()
    assert len(term.labels) == frame.groupby(["a", "b"]).ngroups


def test_crossed_levels_that_read_alike_stay_apart():
    data = {"y": [1.0, 2.0], "a": ["u:v", "u"], "b": ["w", "v:w"]}
    assert build_design("y ~ (1|a:b)", data).terms[0].labels.tolist() == [
        ("u", "v:w"),
        ("u:v", "w"),
    ]


@pytest.mark.parametrize(
    ("bars", "columns", "blocks"),
    [
        ("(x|a)", "Intercept x", ((0, 1),)),
        ("(0 + x|a)", "x", ((0,),)),
        ("(x + z|a)", "Intercept x z", ((0, 1, 2),)),
        ("(x*z||a)", "Intercept x z x:z", ((0,), (1,), (2,), (3,))),
        ("(0 + x + z||a)", "x z", ((0,), (1,))),
        ("(x|a) + (0 + z|a)", "Intercept x z", ((0, 1), (2,))),
        ("(sex|a)", "Intercept sex[T.M]", ((0, 1),)),
        ("(0 + sex|a)", "sex[F] sex[M]", ((0, 1),)),
        ("(sex||a)", "Intercept sex[F] sex[M]", ((0,), (1, 2))),
        ("(x:sex|a)", "Intercept x:sex[F] x:sex[M]", ((0, 1, 2),)),
        ("(1|a:b) + (0 + x|b:a)", "Intercept x", ((0,), (1,))),
    ],
)
def test_slopes_mean_what_they_do_in_lme4(frame, bars, columns, blocks):
    (term,) = build_design(f"y ~ {bars}", frame).terms
    assert (term.columns, term.blocks) == (tuple(columns.split()), blocks)


def test_multipliers(frame):
    for term in build_design("y ~ (log(z)*sex|a/b)", frame).terms:
        assert term.multipliers[0] is None
        male = frame.sex == "M"
        expected = [np.log(frame.z), male, np.log(frame.z) * male]
        np.testing.assert_allclose(term.multipliers[1:], expected)
        assert {column.dtype for column in term.multipliers[1:]} == {np.dtype(float)}


@pytest.mark.parametrize(
    ("formula", "token", "message"),
    [
        ("y ~ x*(1|a)", "(1|a)", "can only be added"),
        ("y ~ (1|a):x", "(1|a)", "can only be added"),
        ("y ~ x - (1|a)", "(1|a)", "can only be added"),
        ("y ~ x*(z + (1|a))", "(1|a)", "can only be added"),
        ("y ~ x + 1|a", "|", "needs brackets"),
        ("y ~ x (1|a)", "x (1|a)", "'+' is missing"),
        ("y ~ (1|a) + (1 | a)", "(1 | a)", "intercept by 'a' is repeated"),
        ("y ~ (1|a) + (x|a)", "(x|a)", "(0 + x|a)"),
        ("y ~ (1|a/b) + (1|b:a)", "(1|b:a)", "is repeated"),
        ("y ~ (x|a) + (0 + x|a)", "(0 + x|a)", "slope of 'x' by 'a' is repeated"),
        ("y ~ (1|a|b)", "|", "only one bar"),
        ("y ~ (1|a + b)", "a + b", "(1|a) + (1|b)"),
        ("y ~ (1|)", "(1|)", "effects, a bar and a factor"),
        ("y ~ (0|a)", "(0|a)", "no effects"),
        ("y ~ ((1|b)|a)", "(1|b)", "inside a random term"),
        ("y ~ x + (1|a", "(", "never closed"),
        ("y ~ x + 1|a)", ")", "closes nothing"),
        ("y ~ `x", "`", "never closed"),
        ("y ~ x +", "+", "term is missing after"),
        ("y ~ x + * z", "*", "term is missing before"),
        ("y ~ x z", "z", "operator is missing"),
        ("y ~ x, z", ",", "not a formula operator"),
        ("y ~ x > 0", ">", "inside I()"),
        ("y ~ x/10", "10", "I(x / 10)"),
        ("y ~ x + x^2", "2", "I(x^2)"),
        ("y ~ (x + z)^0.5", "0.5", "order of interactions"),
        ("y ~ (0 + x)*z", "(0 + x)", "outside brackets"),
        ("y ~ 'x'", "'x'", "backticks"),
        ("y ~ x ~ z", "~", "only one '~'"),
        ("~ x", "~", "no response"),
        ("y ~", "~", "'~ 1'"),
        ("y ~ x + y", "y", "also a covariate"),
        ("y ~ perod", "perod", "Did you mean 'period'?"),
        ("y ~ log(Count + 1)", "Count", "Did you mean 'count'?"),
        ("y ~ (1|A)", "A", "Did you mean 'a'?"),
        ("y ~ qqq", "qqq", "The columns are: 'y', 'x'"),
        ("y ~ sqr(z)", "sqr(z)", "Did you mean 'sqrt'?"),
        ("y ~ x(z)", "x(z)", "a column, not a function"),
        ("y ~ log(z +)", "log(z +)", "not a valid expression"),
        ("y ~ I(2)", "I(2)", "uses no column"),
        ("y ~ x:offset(z)", "offset(z)", "offset can only be added"),
        ("y ~ offset()", "offset()", "one argument"),
        ("cbind(count) ~ x", "cbind(count)", "cbind(successes, failures)"),
        ("y ~ cbind(x, z)", "cbind(x, z)", "whole response"),
    ],
)
def test_errors_point_at_the_token(frame, formula, token, message):
    with pytest.raises(FormulaError) as caught:
        build_design(formula, frame)
    text, _, shown, marks = str(caught.value).split("\n")
    assert message in text
    assert shown[marks.index("^") : len(marks)] == token


@pytest.mark.parametrize(("formula", "message"), [("y + x", "has no '~'"), (None, "a string")])
def test_not_a_formula(frame, formula, message):
    with pytest.raises(FormulaError, match=message):
        build_design(formula, frame)
