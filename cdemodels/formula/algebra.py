"""Expand ``a*b``, ``a/b`` and ``(a + b)^2`` into products, and choose their coding.

formulaic does both, on stand-in names, so that it never has to read R's spellings or the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache

import pandas as pd

from cdemodels.errors import FormulaError
from cdemodels.formula.expression import Expression
from cdemodels.formula.tokens import Token

Product = tuple[Expression, ...]
"""One term of a formula. The empty product is the intercept."""

_SIGNS = ("+", "-")
_POWERS = ("^", "**")
_OPERATORS = (*_SIGNS, *_POWERS, "*", "/", ":", "%in%")
_MAX_PRODUCTS = 100_000


def expand(
    tokens: tuple[Token, ...], read: Callable[[Token], Expression], dot: Sequence[str]
) -> tuple[Product, ...]:
    """Return the terms of a sum in order of degree. `dot` has the columns that ``.`` means."""
    writer = _StandInWriter(read, dot)
    text = writer.write(tokens) if tokens else "1"
    try:
        terms = _expand(text)
    except Exception as error:  # formulaic also raises TypeError and StopIteration
        raise FormulaError(
            f"The terms of {tokens[0].formula!r} cannot be expanded. Write them out with '+'."
        ) from error
    expressions = list(writer.positions)
    return tuple(tuple(expressions[i] for i in term) for term in terms)


def mentions_intercept(brackets: Token) -> bool:
    """Say whether a token is a sum in brackets that has a 0 or a 1 among its terms."""
    inside = brackets.children if brackets.kind == "(" else ()
    return any(
        token.text in ("0", "1") and (i == 0 or inside[i - 1].is_symbol(*_SIGNS))
        for i, token in enumerate(inside)
    )


class _StandInWriter:
    """Checks the grammar of a sum, and writes it with v0, v1, ... for its expressions."""

    def __init__(self, read: Callable[[Token], Expression], dot: Sequence[str]) -> None:
        self.read, self.dot = read, dot
        self.positions: dict[Expression, int] = {}

    def write(self, tokens: tuple[Token, ...]) -> str:
        words: list[str] = []
        wants_operand = True
        for i, token in enumerate(tokens):
            before = tokens[i - 1] if i else None
            if token.kind == "symbol":
                _check_operator(token, before, wants_operand)
                words.append(token.text)
            elif not wants_operand:
                raise token.error(
                    f"An operator is missing before {token.text!r}. Join terms with '+', and "
                    "put a name with spaces in backticks."
                )
            elif before is not None and before.is_symbol(*_POWERS):
                words.append(_exponent(token, tokens[i - 2], words[-2]))
            elif token.kind == "number":
                words.append(_intercept(token, tokens[max(i - 1, 0) : i + 2]))
            else:
                words.append(self._operand(token))
            wants_operand = token.kind == "symbol"
        if wants_operand:
            raise tokens[-1].error(f"A term is missing after {tokens[-1].text!r}.")
        return " ".join(words)

    def _operand(self, token: Token) -> str:
        if token.kind == "(" and token.children:
            inside = self.write(token.children)
            if mentions_intercept(token):
                raise token.error("The intercept's '1' or '0' belongs outside brackets. Move it.")
            return f"({inside})"
        if token.text == ".":
            names = [self._stand_in(Expression.of_column(name)) for name in self.dot]
            return f"({' + '.join(names) or '1 - 1'})"
        if token.kind in ("(", "[", "string"):
            raise token.error(
                f"{token.text} is not a term. Name a column, in backticks if it has spaces."
            )
        return self._stand_in(self.read(token))

    def _stand_in(self, expression: Expression) -> str:
        return f"v{self.positions.setdefault(expression, len(self.positions))}"


def _check_operator(token: Token, before: Token | None, wants_operand: bool) -> None:
    if not token.is_symbol(*_OPERATORS):
        raise token.error(
            f"{token.text!r} is not a formula operator. Put arithmetic and comparisons inside "
            "I(), and a name with symbols in backticks."
        )
    is_sign = token.is_symbol(*_SIGNS) and (before is None or before.is_symbol(*_SIGNS))
    if wants_operand and not is_sign:
        raise token.error(f"A term is missing before {token.text!r}.")


def _intercept(token: Token, neighbours: tuple[Token, ...]) -> str:
    stands_alone = all(other is token or other.is_symbol(*_SIGNS) for other in neighbours)
    if token.text not in ("0", "1") or not stands_alone:
        raise token.error(
            "A number in a formula is 1 or 0, to keep or drop the intercept. Put arithmetic "
            "inside I(), as in I(x / 10), and a column named by a number in backticks."
        )
    return token.text


def _exponent(token: Token, base: Token, written_base: str) -> str:
    n_names = written_base.count("v")
    if n_names < 2:
        raise token.error(
            f"Outside a call, '^' crosses terms and is no power. Write I({base.text}^{token.text})."
        )
    if not token.text.isdecimal() or len(token.text) > 3 or int(token.text) == 0:
        raise token.error("The order of interactions must be 1, 2, 3, ..., as in (a + b + c)^2.")
    order = min(int(token.text), n_names)
    if n_names**order > _MAX_PRODUCTS:
        raise token.error("This makes too many interactions. Lower the order.")
    return str(order)


@lru_cache(maxsize=256)
def _expand(text: str) -> tuple[tuple[int, ...], ...]:
    from formulaic import Formula

    return tuple(
        tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
        for term in Formula(text)  # type: ignore[attr-defined]
    )


def choose_coding(
    products: Sequence[Product], categorical: Collection[Expression]
) -> list[list[tuple[tuple[Expression, bool], ...]]]:
    """Say which categorical expressions give up a category, so that no column is redundant.

    Returns
    -------
    list
        For each product, its groups of columns; for each group, the expressions multiplied
        and whether each is reduced.
    """
    if not categorical:
        return [[tuple((part, False) for part in product)] for product in products]
    expressions = list(dict.fromkeys(part for product in products for part in product))
    terms = tuple(tuple(map(expressions.index, product)) for product in products)
    codings = _choose_coding(terms, tuple(part in categorical for part in expressions))
    return [
        [tuple((expressions[i], reduced) for i, reduced in group) for group in groups]
        for groups in codings
    ]


@lru_cache(maxsize=256)
def _choose_coding(
    terms: tuple[tuple[int, ...], ...], is_categorical: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    from formulaic import Formula

    stand_ins = pd.DataFrame(
        {
            f"v{i}": pd.Categorical(["a", "b"]) if categorical else [0.0, 1.0]
            for i, categorical in enumerate(is_categorical)
        }
    )
    written = [":".join(f"v{i}" for i in term) or "1" for term in terms]
    formula = Formula(written, _ordering="none")  # type: ignore[call-arg]
    matrix = formula.get_model_matrix(stand_ins, output="numpy", context={})
    return [
        [
            [(int(scoped.factor.expr[1:]), scoped.reduced) for scoped in group.factors]
            for group in term.scoped_terms
        ]
        for term in matrix.model_spec.structure  # type: ignore[union-attr]
    ]
