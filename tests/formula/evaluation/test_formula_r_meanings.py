"""A spelling from R has R's values, or keeps Python's with a warning."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdemodels as cde
from cdemodels.errors import muted
from cdemodels.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::cdemodels.CDEWarning")

DATA = pd.DataFrame(
    {
        "y": [0.3, 1.2, -0.4, 2.0, 0.9, 1.1],
        "x": [0.15, 0.25, 0.35, -0.45, 2.675, 1.0],
        "k": [0, 1, 2, 0, 1, 2],
        "text": ["1", "2", "01", "1", "3", "2"],
        "flag": [True, False, False, True, True, False],
        "dose": pd.Categorical([0, 5, 20, 5, 0, 20], [0, 1, 5, 20]),
        "arm": pd.Categorical(["lo", "hi", "lo", "hi", "hi", "lo"], ["lo", "hi"]),
        "size": [1, 10, 999, 1000, 10**6, 10**9],
        "single": np.float32([100.5, 7.25, 3, 1000, 55, 0.5]),
    }
)
FLAG = DATA.flag.to_numpy(float)
CONTEXT = {"ends": [0.0, 0.3, 1.0], "by_key": {1: 0.3}, "own_exp": lambda v: np.exp(v)}


def design(right):
    return build_design(f"y ~ {right}", DATA, context=CONTEXT)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("log1p(flag)", np.log(2) * FLAG),
        ("exp(round(flag))", np.exp(FLAG)),
        ("np.sqrt(arm.cat.codes + arm.cat.codes)", np.sqrt([0, 2, 0, 2, 2, 0])),
        ("np.sin(arm.cat.codes)", np.sin([0, 1, 0, 1, 1, 0])),
        ("I(k * exp(TRUE))", DATA.k * np.e),
        ("I(single %% 0.7)", DATA.single.astype(float) % 0.7),
        ("floor(log(size, 10))", [0, 1, 2, 3, 6, 9]),
        ("round(x, 1)", [0.1, 0.2, 0.3, -0.4, 2.7, 1]),
        ("round(x, 2)", [0.15, 0.25, 0.35, -0.45, 2.67, 1]),
        ("as.numeric(arm)", [1, 2, 1, 2, 2, 1]),
        ("as.integer(cut(k, c(-1, 0, 2)))", [1, 2, 2, 1, 2, 2]),
        ("I(k == '1')", [0, 1, 0, 0, 1, 0]),
        ("I(text != 1)", [0, 1, 1, 0, 1, 1]),
        ("I(text %in% c(1, 3))", [1, 0, 0, 1, 1, 0]),
        ("I(dose %in% c('5', '20'))", [0, 1, 1, 1, 0, 1]),
        ("I(flag == 'TRUE')", FLAG),
        ("ifelse(factor(k) == 2, 7, 0)", [0, 0, 7, 0, 0, 7]),
        ("factor(relevel(arm, 'hi'), levels=c('lo', 'hi'))", [0, 1, 0, 1, 1, 0]),
    ],
)
def test_values_are_those_of_r(code, expected):
    fitted = design(code)
    assert_allclose(fitted.columns[1], expected, rtol=1e-14)
    assert_allclose(fitted.spec.replay(DATA[3:]).exog[:, 1], np.asarray(expected)[3:], rtol=1e-14)


def test_the_codes_of_a_categorical_count_its_unused_categories_and_hold_for_new_rows():
    with pytest.warns(cde.CDEWarning, match="codes 1, 2, ..., and not its labels 0, 1, 5, 20"):
        fitted = design("as.numeric(dose)")
    assert fitted.columns[1].tolist() == [1, 3, 4, 3, 1, 4]
    assert fitted.spec.replay({"dose": [20, 1]}).exog[:, 1].tolist() == [4, 2]


@pytest.mark.parametrize(
    ("code", "message", "last_column"),
    [
        ("relevel(factor(k), ref=2)", "position, and means 1", DATA.k == 1),
        ("relevel(factor(k, levels=c(2, 1, 0)), 1)", "position, and means 2", DATA.k == 0),
        ("dummy(k, 1)", "position, and means 0", DATA.k == 1),
        ("C(k + 1, contr.treatment(3))", "the reference is 1", DATA.k == 1),
        ("I(k > quantile(k, c(0, 0.5))[1])", "count from 0", DATA.k == 2),
        ("I(x > ends[1])", "count from 0", DATA.x > 0.3),
        ("I(x > ends[-1])", "counts from the end", DATA.x > 1),
        ("I(k / sum(k, 2))", "sum", DATA.k / 8),
        ("poly(dose, 1, raw=TRUE)", "where R uses its codes", DATA.dose.astype(int)),
        ("own_exp(flag)", "three good digits", np.exp(DATA.flag)),
        ("0 + flag", "no column for the rows where it is false", FLAG),
        ("x:flag", "'x:flag' has no column", DATA.x * FLAG),
        ("flag + arm:I(x > 0.2)", r"factor\(I\(x > 0.2\)\)", [0, 1, 0, 0, 1, 0]),
    ],
)
def test_a_fair_meaning_in_python_is_kept_with_a_warning(code, message, last_column):
    with pytest.warns(cde.CDEWarning, match=message):
        fitted = design(code)
    assert len(fitted.notes) == 1
    assert_allclose(fitted.columns[-1], np.asarray(last_column, float))
    assert_allclose(fitted.spec.replay(DATA).exog[:, -1], np.asarray(last_column, float))


def test_slopes_offsets_and_side_formulas_are_warned_of_too():
    assert len(design("x + offset(k * ends[0])").notes) == 0
    with muted():
        assert len(design("(0 + flag|k) + offset(k * ends[1])").notes) == 2
        extras = cde.formula.Extras(dispersion="~ offset(as.numeric(dose))")
        assert len(build_design("y ~ x", DATA, extras=extras).notes) == 1


@pytest.mark.parametrize(
    "right",
    [
        "relevel(factor(k), ref='2') + relevel(factor(k + 1), 2) + dummy(size, 1000)",
        "C(k + 1, Treatment(3)) + C(k + 1, contr.SAS(3))",
        "I(x > ends[0] & x < ends[1]) + I(x > by_key[1]) + text.str[-1].str.len()",
        "flag * x + arm / flag + x:factor(flag) + k:as.numeric(flag)",
    ],
)
def test_no_warning_where_there_is_one_meaning(right):
    assert design(right).notes == ()


def test_booleans_are_warned_of_exactly_when_a_factor_would_span_more():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": 0.0, "x": rng.normal(size=200), "f": rng.choice(list("abc"), 200)})
    data["p"], data["q"] = rng.random((2, 200)) < 0.5
    as_factors = data.astype({"p": "category", "q": "category"})
    for _ in range(40):
        terms = [rng.choice(list("xfpq"), rng.integers(1, 3), replace=False) for _ in range(4)]
        formula = f"y ~ {rng.integers(2)} + " + " + ".join(map(":".join, terms))
        with muted():
            ours, of_r = (build_design(formula, own) for own in (data, as_factors))
        ranks = [np.linalg.matrix_rank(np.column_stack(own.columns)) for own in (ours, of_r)]
        assert bool(ours.notes) == (ranks[0] < ranks[1]), formula


def test_a_trimmed_mean_is_refused():
    with pytest.raises(cde.FormulaError, match="no trim"):
        design("I(x - mean(x, 0.1))")


def test_a_stored_fit_keeps_the_meanings_that_it_was_fitted_with(tmp_path):
    """The file is of "y ~ 0 + " and these terms, by the version before the meanings changed."""
    as_fitted = {
        "I(10 * size %/% 7 %% 3)": 10 * DATA["size"] // 7 % 3,
        "as.numeric(dose)": DATA.dose.astype(float),
        "log1p(flag)": np.log1p(DATA.flag).astype(float),
        "round(x, 1)": np.round(DATA.x, 1),
        "ifelse(k == '1', x, k)": DATA.k,
    }
    res = cde.load(Path(__file__).with_name("revision_1.cde"))
    expected = pd.DataFrame(as_fitted) @ res.params
    res.save(tmp_path / "again.cde")
    for own in (res, cde.load(tmp_path / "again.cde"), pickle.loads(pickle.dumps(res))):
        assert_allclose(own.predict(DATA), expected, rtol=1e-12)
