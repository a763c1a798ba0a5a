"""Expand ``a*b``, ``a/b`` and ``(a + b)^2`` into products, as R's ``terms()`` does.

formulaic's operators give other terms than R's, and expand without a limit on their number.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

from cdemodels.errors import DataError, FormulaError
from cdemodels.formula.syntax.expression import Expression, Product
from cdemodels.formula.syntax.tokens import Token, span

Read = Callable[[Token], Expression]
"""Turns a name or a call into an expression."""

_Terms = dict[int, tuple[int, ...]]
"""Terms in order. Each lists its expressions' numbers, under a key with those bits set.

Sets of expressions as keys would be five times slower on a large formula.
"""

MAX_COLUMNS = 1_000
_MAX_TERMS_ON_THE_WAY = 5 * MAX_COLUMNS  # Some may yet be subtracted.

_SIGNS = ("+", "-")
_POWERS = ("^", "**")
_OPERATORS = (*_SIGNS, *_POWERS, "*", "/", ":", "%in%")
_LOOSEST_FIRST = (("*", "/"), ("%in%",), (":",))


class TooManyTerms(FormulaError, DataError):
    """The limit on columns is passed by the formula alone, whatever the data hold."""


def expand(tokens: tuple[Token, ...], read: Read, dot: Sequence[str]) -> tuple[Product, ...]:
    """Return the terms of a sum in order of degree. `dot` has the columns that ``.`` means."""
    _check_grammar(tokens)
    expander = _Expander(read, dot)
    terms = sorted(expander.sum(tokens, MAX_COLUMNS).values(), key=len)
    expressions = list(expander.numbers)
    products = tuple(tuple(expressions[i] for i in term) for term in terms)
    return ((), *products) if expander.has_intercept else products


def mentions_intercept(brackets: Token) -> bool:
    """Say whether a token is a sum in brackets that has a 0 or a 1 among its terms."""
    inside = brackets.children if brackets.kind == "(" else ()
    return any(
        token.text in ("0", "1") and (i == 0 or inside[i - 1].is_symbol(*_SIGNS))
        for i, token in enumerate(inside)
    )


class _Expander:
    """Works out the terms of tokens that have passed `_check_grammar`."""

    def __init__(self, read: Read, dot: Sequence[str]) -> None:
        self.read, self.dot = read, dot
        self.numbers: dict[Expression, int] = {}
        self.has_intercept = True

    def sum(self, tokens: tuple[Token, ...], limit: int = _MAX_TERMS_ON_THE_WAY) -> _Terms:
        terms: _Terms = {}
        largest, largest_size = tokens, 0
        for signs, summand in _runs(tokens, _SIGNS):
            if summand[0].kind == "number":
                self.has_intercept = (summand[0].text == "1") == (signs.count("-") % 2 == 0)
                continue
            found = self._chain(summand, 0)
            # A sign with nothing on its left removes from nothing: a + -b is a, whatever b is.
            if "-" in (signs if summand[0] is tokens[len(signs)] else signs[1:]):
                continue
            if signs[:1] == ["-"]:
                for key in found:
                    terms.pop(key, None)
                continue
            _add(terms, found.items())
            if len(found) > largest_size:
                largest, largest_size = summand, len(found)
            if len(terms) > _MAX_TERMS_ON_THE_WAY:
                break
        if len(terms) > limit:
            raise _too_many(largest if 2 * largest_size > limit else tokens)
        return terms

    def _chain(self, tokens: tuple[Token, ...], rank: int) -> _Terms:
        """Apply the operators of one rank from left to right, after those that bind tighter."""
        if rank == len(_LOOSEST_FIRST):
            return self._power(tokens)
        (_, first), *others = _runs(tokens, _LOOSEST_FIRST[rank])
        terms = self._chain(first, rank + 1)
        for (operator,), operand in others:
            terms = _apply(operator, terms, self._chain(operand, rank + 1), tokens)
        return terms

    def _power(self, tokens: tuple[Token, ...]) -> _Terms:
        terms = base = self._operand(tokens[0])
        if len(tokens) > 1:
            n_expressions = len(_merge(base.values()))
            for _ in range(1, min(int(tokens[2].text), n_expressions)):
                terms = _interact(base, terms, tokens)
        return terms

    def _operand(self, token: Token) -> _Terms:
        if token.kind == "(":
            return self.sum(token.children)
        is_dot = token.text == "."
        expressions = map(Expression.of_column, self.dot) if is_dot else [self.read(token)]
        numbers = (self.numbers.setdefault(part, len(self.numbers)) for part in expressions)
        return {1 << number: (number,) for number in numbers}


def _runs(
    tokens: tuple[Token, ...], symbols: tuple[str, ...]
) -> list[tuple[list[str], tuple[Token, ...]]]:
    """Split at some symbols, and return each stretch with the symbols just before it."""
    runs, before = [], []
    for is_symbol, run in itertools.groupby(tokens, lambda token: token.is_symbol(*symbols)):
        if is_symbol:
            before = [token.text for token in run]
        else:
            runs.append((before, tuple(run)))
    return runs


def _apply(operator: str, left: _Terms, right: _Terms, source: tuple[Token, ...]) -> _Terms:
    if operator == ":" or not left:
        return _interact(left, right, source)
    if operator == "%in%":
        return _interact(_as_one(right), left, source)
    if operator == "/":
        return _add(left, _interact(_as_one(left), right, source).items())
    crossed = _interact(left, right, source)
    return _add(left, itertools.chain(right.items(), crossed.items()))


def _add(terms: _Terms, others: Iterable[tuple[int, tuple[int, ...]]]) -> _Terms:
    for key, term in others:
        terms.setdefault(key, term)
    return terms


def _merge(terms: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(itertools.chain.from_iterable(terms)))


def _as_one(terms: _Terms) -> _Terms:
    """Return the one interaction of everything in some terms."""
    merged = _merge(terms.values())
    return {sum(1 << number for number in merged): merged}


def _interact(left: _Terms, right: _Terms, source: tuple[Token, ...]) -> _Terms:
    if len(left) * len(right) > MAX_COLUMNS**2:
        raise _too_many(source)
    terms: _Terms = {}
    for left_key, left_term in left.items():
        for right_key, right_term in right.items():
            if (key := left_key | right_key) not in terms:
                terms[key] = _merge((left_term, right_term))
        if len(terms) > _MAX_TERMS_ON_THE_WAY:
            raise _too_many(source)
    return terms


def _too_many(source: tuple[Token, ...]) -> TooManyTerms:
    culprit = span(source)
    shown = culprit.text if len(culprit.text) <= 60 else f"{culprit.text[:56]} ..."
    message = (
        f"{shown!r} makes too many terms: the limit is {MAX_COLUMNS:,} columns. Use fewer "
        "variables, or interactions of a lower order, as in (a + b + c)^2."
    )
    return TooManyTerms(*culprit.error(message).args)


def _check_grammar(tokens: tuple[Token, ...]) -> None:
    wants_operand = True
    for i, token in enumerate(tokens):
        before = tokens[i - 1] if i else None
        if token.kind == "symbol":
            _check_operator(token, before, wants_operand)
        elif not wants_operand:
            raise token.error(
                f"An operator is missing before {token.text!r}. Join terms with '+', and "
                "put a name with spaces in backticks."
            )
        elif before is not None and before.is_symbol(*_POWERS):
            _check_exponent(token, tokens[i - 2])
        elif token.kind == "number":
            _check_intercept(token, tokens[max(i - 1, 0) : i + 2])
        elif token.kind == "(" and token.children:
            _check_grammar(token.children)
            if mentions_intercept(token):
                raise token.error("The intercept's '1' or '0' belongs outside brackets. Move it.")
        elif token.kind in ("(", "[", "string"):
            raise token.error(
                f"{token.text} is not a term. Name a column, in backticks if it has spaces."
            )
        wants_operand = token.kind == "symbol"
    if tokens and wants_operand:
        raise tokens[-1].error(f"A term is missing after {tokens[-1].text!r}.")


def _check_operator(token: Token, before: Token | None, wants_operand: bool) -> None:
    if not token.is_symbol(*_OPERATORS):
        raise token.error(
            f"{token.text!r} is not a formula operator. Put arithmetic and comparisons inside "
            "I(), and a name with symbols in backticks."
        )
    if before is not None and before.text == token.text == ":":
        raise span((before, token)).error(
            "R's 'package::' has no meaning here. Write the function's name alone."
        )
    is_sign = token.is_symbol(*_SIGNS) and (before is None or before.is_symbol(*_SIGNS))
    if wants_operand and not is_sign:
        raise token.error(f"A term is missing before {token.text!r}.")


def _check_intercept(token: Token, neighbours: tuple[Token, ...]) -> None:
    stands_alone = all(other is token or other.is_symbol(*_SIGNS) for other in neighbours)
    if token.text not in ("0", "1") or not stands_alone:
        raise token.error(
            "A number in a formula is 1 or 0, to keep or drop the intercept. Put arithmetic "
            "inside I(), as in I(x / 10), and a column named by a number in backticks."
        )


def _check_exponent(token: Token, base: Token) -> None:
    operands = [part for part in base.walk() if part.kind not in ("(", "symbol", "number")]
    if len(operands) < 2 and all(part.text != "." for part in operands):
        raise token.error(
            f"Outside a call, '^' crosses terms and is no power. Write I({base.text}^{token.text})."
        )
    if not token.text.isdecimal() or len(token.text) > 3 or int(token.text) == 0:
        raise token.error("The order of interactions must be 1, 2, 3, ..., as in (a + b + c)^2.")
