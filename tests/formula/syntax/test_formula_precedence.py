"""Inside a call, operators bind as in R's table (?Syntax)."""

import numpy as np
import pandas as pd
import pytest

from cdemodels.formula import build_design

# From the loosest to the tightest. "!" and "sign" take one operand.
TABLE = [
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"!": np.logical_not},
    {"<": np.less, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, "/": np.divide},
    {"%%": np.mod, "%/%": np.floor_divide, "%in%": np.isin},
    {"sign": np.negative},
    {"^": np.power},
]
COMPARISON, SPECIAL, SIGN, POWER, ATOM = 3, 6, 7, 8, 9
# Halves and quarters are exact, so that no comparison or remainder turns on rounding.
DATA = pd.DataFrame(np.random.default_rng(0).choice([1, 2, 4, 8], (12, 4)), columns=list("yabk"))


def expression(rng, depth):
    """A random tree's text, with only the brackets that R needs; its rank; and its values."""
    if depth == 0:
        name = rng.choice(["a", "b", "k"])
        return name, ATOM, DATA[name].to_numpy(float)
    rank = rng.choice([*range(len(TABLE)), SPECIAL, SPECIAL])
    symbol = rng.choice(list(TABLE[rank]))

    def operand(least):
        text, own, values = expression(rng, rng.integers(depth))
        return (text if own >= least else f"({text})"), values

    if symbol in ("!", "sign"):
        text, *operands = operand(rank)
        text = symbol.replace("sign", "-") + text
    else:
        # Powers group from the right, comparisons not at all, and the others from the left.
        left = operand(rank + (rank in (COMPARISON, POWER)))
        right = operand(SIGN if rank == POWER else rank + 1)
        if symbol == "%in%":
            right = "c(0, 2, -4)", [0, 2, -4]
        text, operands = (
            rng.choice(["", " "]).join([left[0], symbol, right[0]]),
            (left[1], right[1]),
        )
    with np.errstate(all="ignore"):
        values = TABLE[rank][symbol](*operands).astype(float)
    if "<-" in text or not (np.abs(values) < 1e6).all() or (values % 2.0**-10).any():
        return expression(rng, depth)
    return text, rank, values


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        text, _, expected = expression(rng, 6)
        found = build_design(f"y ~ I({text})", DATA).columns[1]
        np.testing.assert_array_equal(found, expected, err_msg=text)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("10 * a %/% 3", lambda d: 10 * (d.a // 3)),
        ("10 * a // 3", lambda d: 10 * d.a // 3),
        ("3 * a % 5", lambda d: 3 * d.a % 5),
        ("a * (2 %in% c(1, 2))", lambda d: d.a),
        ("a > 1 and (k) %in% c(2, 4)", lambda d: (d.a > 1) & d.k.isin([2, 4])),
        ("pmax(2 * a %% 3, k)", lambda d: np.maximum(2 * (d.a % 3), d.k)),
        ("2 * (a + b).abs() %% 3", lambda d: 2 * ((d.a + d.b) % 3)),
        ("a.map(lambda v: 2 * v %% 3)", lambda d: 2 * (d.a % 3)),
    ],
)
def test_among_pythons_own_syntax(code, expected):
    found = build_design(f"y ~ I({code})", DATA).columns[1]
    np.testing.assert_array_equal(found, expected(DATA))
