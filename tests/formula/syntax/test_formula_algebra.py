"""The operators against R's terms() and model.matrix(), and the limits on size."""

import itertools

import numpy as np
import pandas as pd
import pytest
from make_r_terms import ANSWERS, formulas, sample_data

from cdemodels.errors import DataError, FormulaError
from cdemodels.formula import build_design, design_from_arrays
from cdemodels.formula.columns import coding, size

FROM_R = [line.split("\t") for line in ANSWERS.read_text().splitlines()]
DATA = sample_data()


def terms_of(coded):
    return [{part.name for part in product} for product in coded.products]


def as_sets(labels):
    return [set(label.split(":")) - {"1"} for label in labels.split()]


def span_of(columns):
    """The rank, and what the columns leave of y."""
    matrix = np.column_stack([np.zeros(len(DATA)), *columns])
    solution, _, rank, _ = np.linalg.lstsq(matrix, DATA.y, rcond=None)
    return rank, pytest.approx(np.sum((DATA.y - matrix @ solution) ** 2), abs=1e-5)


def every_cell(terms):
    """Each term's numbers, multiplied, within each cell of its categories."""
    for term in terms:
        slope = DATA[sorted(term & set("xz"))].prod(axis=1)
        cells = DATA.assign(all=0).groupby(["all", *sorted(term & set("abc"))]).ngroup()
        yield from (slope * (cells == cell) for cell in cells.unique())


def r_mistakes_a_margin(terms):
    """R drops a dummy of b from a:b after x:a, as though x:a spanned a."""
    return any(
        margin < earlier and (earlier - margin) & set("xz")
        for earlier, later in itertools.combinations(terms, 2)
        for margin in (later - {name} for name in later & set("abc"))
        if margin
    )


def test_the_answers_are_for_the_generated_formulas():
    assert [right for right, *_ in FROM_R] == formulas()


def test_terms_and_spans_are_those_of_r():
    for right, labels, rank, left in FROM_R:
        design, terms = build_design(f"y ~ {right}", DATA), as_sets(labels)
        assert terms_of(design.spec.fixed) == terms, right
        span = span_of(design.columns)
        assert span == (int(rank), float(left)) or r_mistakes_a_margin(terms), right
        assert span[0] == len(design.names) == span_of(every_cell(terms))[0], right


def test_operators_mean_the_same_before_a_bar():
    for right, labels, rank, _ in FROM_R[:100]:
        if 0 < int(rank) <= 24:
            (grouping,) = build_design(f"y ~ ({right} | b)", DATA).spec.groupings
            assert terms_of(grouping.codings[0]) == as_sets(labels), right


def test_columns_are_counted_exactly(monkeypatch):
    for right in [right for right, labels, *_ in FROM_R[:100] if labels]:
        monkeypatch.undo()
        n_columns = len(build_design(f"y ~ {right}", DATA).names)
        monkeypatch.setattr(size, "MAX_COLUMNS", n_columns)
        assert len(build_design(f"y ~ {right}", DATA).names) == n_columns
        monkeypatch.setattr(size, "MAX_COLUMNS", n_columns - 1)
        with pytest.raises(DataError, match=f" {n_columns} columns"):
            build_design(f"y ~ {right}", DATA)


def joined(sign, stem, n):
    return sign.join(f"{stem}{i}" for i in range(n))


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(200, 60))).add_prefix("x")
    labels = pd.DataFrame(rng.choice(["p", "q"], (200, 25))).add_prefix("c")
    rows = np.arange(200)
    return numbers.join(labels).assign(y=1.0, g=rows % 40, h=rows % 37)


@pytest.mark.parametrize(
    ("right", "n_columns"),
    [
        (f"({joined('+', 'x', 7)})^6", 127),
        (f"({joined('+', 'x', 9)})^99", 512),
        (f"({joined('+', 'x', 12)})^4", 794),
        (f"{joined('*', 'x', 10)} - ({joined('+', 'x', 10)})^9", 2),
    ],
)
def test_high_orders_within_the_limit(wide, right, n_columns):
    assert len(build_design(f"y ~ {right}", wide).names) == n_columns


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (f"x50 + {joined('*', 'x', 40)}", r"^'x0\*x1\*.* too many terms"),
        (f"{joined('*', 'c', 12)} + x0", r"^'c0\*c1\*.*c11' makes too many terms"),
        (f"({joined('+', 'x', 60)})^30", r"^'\(x0\+x1.* too many terms"),
        ("x0 + .^2", r"^'\.\^2' makes too many terms"),
        (f"({joined('*', 'x', 12)}):({joined('*', 'c', 12)})", "too many terms"),
        (f"({joined('*', 'x', 20)} || g)", "too many terms"),
        (joined(":", "c", 25), r"'c0:c1:.*c24' alone makes 33,554,432"),
        ("C(g)*C(h)", r"'C\(g\):C\(h\)' alone.*40 x 37 categories.*\(1\|g:h\)"),
        ("poly(x0, 40):bs(x1, df=40)", r"bs\(x1, df=40\)' alone makes 1,600. Give it fewer"),
        (f"C(g)*({joined('+', 'x', 30)})", "1,240 columns.*limit is 1,000.*from 61 terms"),
        (f"({joined('+', 'x', 30)}|g)", r"bar of \(...\|g\).*31 columns.*is 30.*fewer slopes\."),
        (f"({joined('*', 'c', 9)}|g:h)", r"bar of \(...\|g:h\).*is 30"),
        ("(C(h)|g)", r"bar of \(...\|g\).*'C\(h\)' alone makes 37"),
    ],
)
def test_big_formulas_are_refused_before_they_are_coded(wide, monkeypatch, right, message):
    def only_small(products, categorical):
        assert products == ((),)
        return [[()]]

    monkeypatch.setattr(coding, "choose_coding", only_small)
    with pytest.raises(DataError, match=message) as caught:
        build_design(f"y ~ {right}", wide)
    assert "rows" not in str(caught.value)


def test_too_many_terms_are_also_a_fault_of_the_formula(wide):
    with pytest.raises(FormulaError, match=r"\n +\^{3}$"):
        build_design("y ~ x0 + .^3", wide)


def test_too_many_columns_of_an_array():
    with pytest.raises(DataError, match=r"1,201 columns.*from 1,200 terms"):
        design_from_arrays(np.arange(3.0), np.zeros((3, 1_200)), None)


def test_rows_are_blamed_only_where_they_set_the_limit(wide, monkeypatch):
    monkeypatch.setattr(size, "MAX_CELLS", 200 * 55)
    with pytest.raises(DataError, match="limit for 200 rows is 55"):
        build_design(f"y ~ {joined('+', 'x', 60)}", wide)
