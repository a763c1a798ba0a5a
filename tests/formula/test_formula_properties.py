"""Seeded properties of the parser and of the designs that it gives."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from cdemodels.errors import CDEError
from cdemodels.formula import build_design

RNG = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=24),
        "x": RNG.uniform(1, 2, 24),
        "n.obs": RNG.integers(1, 6, 24),
        "g": np.tile([3, 5, 9], 8),
        "h": np.repeat(["p", "q", "r", "s"], 6).tolist(),
    }
)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=250)

PIECES = st.sampled_from(
    [
        *("y", "x", "g", "h", "n.obs", "`x`", "nope", ".", "0", "1", "2", "1.5", "'p'", " ", "\n"),
        *("+", "-", "*", "/", ":", "^", "**", "|", "||", "~", ",", "=", ">", "%in%", "&", "!"),
        *("(", ")", "[", "]", "{", "}", "`", "'", "\\", "#", "(1|g)", "(x|h)", "lambda"),
        *("I(", "log(", "C(", "factor(", "offset(", "cbind(", "bs(", "poly(", "relevel(", "c("),
    ]
)
FUNCTIONS = [
    *("I", "log", "C", "factor", "ordered", "relevel", "offset", "cbind"),
    *("bs", "ns", "cr", "poly", "scale", "c", "ifelse", "max", "cut", "dummy", "seq"),
]
CODE = st.recursive(
    st.sampled_from(["x", "g", "h", "n.obs", "2", "3", "'p'", "TRUE", "None", "Sum", "[]"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner),
        st.builds("{}({}, {})".format, st.sampled_from(FUNCTIONS), inner, inner),
        st.builds("I({} {} {})".format, inner, st.sampled_from([*"+-*/^>&|", "%in%"]), inner),
    ),
    max_leaves=3,
)
SUMS = st.recursive(
    st.sampled_from(["x", "g", "h", "n.obs", "factor(g)", "ns(x, 2)", "0", "1", "."]) | CODE,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from([*"+++-*:/", "%in%"]), inner),
        st.builds("({}){}".format, inner, st.sampled_from(["", "^2"])),
        st.builds("({}{}{})".format, inner, st.sampled_from(["|", "||"]), inner),
    ),
    max_leaves=5,
)


def check_result_or_error(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            design = build_design(formula, DATA)
        except CDEError as error:
            assert str(error)
            return
        new = design.spec.replay(DATA)
    assert len(set(design.names)) == len(design.columns) == new.exog.shape[1]
    for column, replayed in zip(design.columns, new.exog.T, strict=True):
        assert np.isfinite(column).all()
        np.testing.assert_allclose(replayed, column, atol=1e-12)
    for term, replayed in zip(design.terms, new.terms, strict=True):
        assert sorted(sum(term.blocks, ())) == list(range(len(term.columns))) != []
        np.testing.assert_array_equal(replayed.codes, term.codes)


@seeded
@given(st.sampled_from(["y ~ ", ""]), st.lists(PIECES, max_size=9))
def test_any_run_of_tokens(start, pieces):
    check_result_or_error(start + "".join(pieces))


@seeded
@given(st.text(max_size=12), st.sampled_from(["{}", "y ~ {}", "y ~ I({})", "y ~ (1|{})", "{} ~ x"]))
def test_any_text(text, template):
    check_result_or_error(template.format(text))


@seeded
@given(st.just("y") | CODE, SUMS)
def test_any_well_bracketed_formula(left, right):
    check_result_or_error(f"{left} ~ {right}")


@settings(seeded, max_examples=25)
@given(st.permutations(range(24)), st.permutations(["k", "l", "m"]), st.integers(-8, 8))
def test_row_order_labels_and_units_do_not_change_the_design(order, names, power):
    formula = "y ~ ns(x, 3) + poly(n.obs, 2) + h + (scale(x)|g)"
    labels = dict(zip([3, 5, 9], names, strict=True))
    changed = DATA.assign(g=DATA.g.map(labels), x=DATA.x * 10.0**power).iloc[order]
    before, after = build_design(formula, DATA), build_design(formula, changed)
    np.testing.assert_allclose(after.columns, np.array(before.columns)[:, order], atol=1e-9)
    (old,), (new,) = before.terms, after.terms
    assert new.labels[new.codes].tolist() == [labels[g] for g in old.labels[old.codes[order]]]
    np.testing.assert_allclose(new.multipliers[1], old.multipliers[1][order], atol=1e-9)
