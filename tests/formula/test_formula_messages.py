"""R's names get a pointer, and reading a formula leaves the warning filters alone."""

import warnings

import numpy as np
import pytest

import cdemodels as cde
from cdemodels.errors import FormulaError, OptionError
from cdemodels.formula import build_design
from cdemodels.formula.evaluation import r_semantics
from cdemodels.formula.syntax import r_names
from cdemodels.formula.syntax.tokens import tokenize
from cdemodels.formula.syntax.translate import translate


@pytest.mark.parametrize(
    ("name", "pointer"),
    [
        ("nbinom2", "Use family='negative_binomial'"),
        ("MASS::negative.binomial(2)", "Use family='negative_binomial'"),
        ("glmer.nb", "Use family='negative_binomial'"),
        ("nbinom1", "not available.*'negative_binomial'"),
        ("quasipoisson", "not available.*'negative_binomial'"),
        ("quasibinomial", "not available.*effect for each row"),
        ("betabinomial", "not available.*effect for each row"),
        ("binomial(link = 'probit')", "Use family='probit'"),
        ("binomial('cloglog')", "Use family='cloglog'"),
        ("binomial(link='log')", "log link is lacking"),
        ("Gamma(link='log')", "Use family='gamma'"),
        ("Gamma(inverse)", "inverse link is lacking"),
        ("poisson()", "Use family='poisson'"),
        ("cumulative(probit)", "Use family='ordered_probit'"),
        ("clmm", "'ordered_logit'.*'ordered_probit'"),
        ("inverse.gaussian", "not available.*'gamma'"),
        ("beta_family", "Use family='beta'"),
        ("truncated_nbinom2", "Use family='truncated_negative_binomial'"),
        ("tweedie", "not available"),
        ("tweedie", "not available"),
        ("lognormal", r"log\(y\)"),
        ("multinomial", "not available"),
    ],
)
def test_families_of_r(name, pointer):
    with pytest.raises(OptionError, match=pointer) as caught:
        cde.families.get(name)
    assert "Did you mean" not in str(caught.value)


def test_a_registered_family_may_take_a_name_of_r(monkeypatch):
    monkeypatch.setitem(cde.families.registry._families, "tweedie", cde.families.Gamma())
    assert cde.families.get("Tweedie") == cde.families.Gamma()


@pytest.mark.parametrize("effects", ["0 + arm", "arm + 0", "1", "x"])
@pytest.mark.parametrize("name", r_names.STRUCTURES)
def test_covariance_structures(frame, name, effects):
    with pytest.raises(FormulaError, match=rf"^glmmTMB's covariance structure {name}\(\) is not"):
        build_design(f"y ~ x + {name}({effects} | a)", frame, context={"exp": np.exp})


@pytest.mark.parametrize(
    ("formula", "pointer"),
    [
        ("y ~ s(x)", r"ns\(x, df=4\)"),
        ("Surv(z, count) ~ x", "Survival models"),
        ("count | trials(a) ~ x", "cbind"),
        ("y ~ x + Error(a/b)", "random term"),
        ("y ~ (1|mm(a, b))", "Multiple membership"),
        ("y ~ splines::ns(x, 3)", "name alone"),
        ("y ~ x (z|a)", r"'\+' is missing"),
        ("y ~ ar2(0 + arm|a)", "cannot stand in a call"),
    ],
)
def test_functions_of_r(frame, formula, pointer):
    with pytest.raises(FormulaError, match=pointer):
        build_design(formula, frame)


def test_the_callers_functions_may_take_names_of_r(frame):
    context = dict.fromkeys(("s", "us"), np.abs)
    design = build_design("y ~ s(x) + us(x > 0 | z > 3)", frame, context=context)
    np.testing.assert_array_equal(
        design.columns[1:], [frame.x.abs(), (frame.x > 0) | (frame.z > 3)]
    )


@pytest.fixture
def strict():
    """Make every warning an error, so that code which Python warns of cannot compile."""
    r_semantics.compile_source.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (r"v.str.count('\d')", [2, 0, 0]),
        (r"v.str.count(r'\d')", [2, 0, 0]),
        (r"v.str.count(r'''\d''')", [2, 0, 0]),
        (r"v.str.count('\\d')", [2, 0, 0]),
        (r"v.str.count('\t|\u00e9|\777')", [0, 3, 0]),
        (r"I(v == 'a\q')", [0, 0, 1]),
        ("x.map(lambda k: 1if k > 1else 0)", [0, 1, 1]),
        ("x.map(lambda k: k is 'a')", [0, 0, 0]),
        ("I(x * [1, 2][1])", [2, 4, 6]),
    ],
)
def test_code_that_python_warns_of(strict, code, expected):
    data = {"y": [0, 1, 2], "x": [1, 2, 3], "v": ["12", "\té\u01ff", "a\\q"]}
    assert build_design(f"y ~ {code}", data).columns[1].tolist() == expected


@pytest.mark.parametrize("code", ["I(x + 2[0])", "x.map(lambda k: 2(k))", "I(x + [1]['a'])"])
def test_misused_literals_are_errors_and_not_warnings(strict, frame, code):
    with pytest.raises(FormulaError, match="TypeError"):
        build_design(f"y ~ {code}", frame)


def test_compiling_leaves_the_warning_filters_alone(strict, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        expression, _ = translate(tokenize(r"len('\d')")[0], lambda name: False)
        code = r_semantics.compile_source(expression.source, expression.names)
    names = {**r_semantics.HELPERS, "_cde_call": lambda number, function, *args: function(*args)}
    assert eval(code, names) == 2
