"""Split a formula into its response, fixed part, offsets and bars."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cdemodels import covariances
from cdemodels.errors import FormulaError
from cdemodels.formula.syntax.algebra import Read, expand, mentions_intercept
from cdemodels.formula.syntax.expression import Expression, Product, name_of, variables_of
from cdemodels.formula.syntax.tokens import Token, arguments, span, split, tokenize
from cdemodels.formula.syntax.translate import CATEGORY_MAKERS

_BARS = ("|", "||")
_EXAMPLE = "'y ~ x + (1|user) + (1|item)'"


class ParsedTerm(NamedTuple):
    """Effects that may be correlated with each other, and the form of their covariance."""

    effects: tuple[Product, ...]
    structure: type[covariances.Structure] = covariances.Unstructured


@dataclass(frozen=True)
class RandomPart:
    """All the bars on one factor: its parts (a, b for ``a:b``) and its independent terms."""

    factor: Product
    terms: tuple[ParsedTerm, ...]

    @property
    def effects(self) -> list[Product]:
        return [product for term in self.terms for product in term.effects]


@dataclass(frozen=True)
class ParsedFormula:
    """What a model is made of. The response has two expressions for successes and failures."""

    response: tuple[Expression, ...]
    fixed: tuple[Product, ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomPart, ...]


def parse(
    formula: str,
    read: Read,
    columns: Sequence[str],
    is_taken: Callable[[str], bool] = lambda name: False,
) -> ParsedFormula:
    """Parse a formula, in which ``.`` may stand for any of `columns`.

    A name that `is_taken` by a column or by a user's function is no covariance structure.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as {_EXAMPLE}, not a {type(formula).__name__}."
        )
    left, right = _sides(formula)
    fixed: list[Token] = []
    bars: list[Token] = []
    offset_tokens: list[Token] = []
    _sort_summands(_calls_as_bars(right, is_taken), fixed, bars, offset_tokens)

    response = _response(left, read)
    offsets = tuple(map(read, offset_tokens))
    random = _random_parts(bars, read)
    taken = set(variables_of([response, offsets, *(part.factor for part in random)]))
    products = expand(tuple(fixed), read, dot=[name for name in columns if name not in taken])
    if len(response) == 1 and response in products:
        name = name_of(response)
        raise left.error(f"The response {name!r} is also a covariate. Remove it there.")
    return ParsedFormula(response, products, offsets, random)


def parse_one_sided(argument: str, formula: str, read: Read) -> ParsedFormula:
    """Parse the formula of an argument such as ``zi=``, which has fixed terms and offsets alone."""
    tokens = tokenize(formula) if isinstance(formula, str) else ()
    if len(tokens) < 2 or [i for i, token in enumerate(tokens) if token.is_symbol("~")] != [0]:
        given = repr(formula) if isinstance(formula, str | bool) else f"a {type(formula).__name__}"
        raise FormulaError(
            f"{argument}= takes a formula with no response, such as '~ x' or for a constant "
            f"'~ 1', not {given}."
        )
    fixed: list[Token] = []
    bars: list[Token] = []
    offsets: list[Token] = []
    _sort_summands(tokens[1:], fixed, bars, offsets)
    if bars:
        raise bars[0].error(
            f"{argument}= takes no random terms. Remove it, or for a few levels write C(factor)."
        )
    for token in itertools.chain(*(token.walk() for token in fixed)):
        if token.text == ".":
            raise token.error(f"'.' cannot stand in {argument}=. Write the terms out.")
    return ParsedFormula((), expand(tuple(fixed), read, dot=()), tuple(map(read, offsets)), ())


def _sides(formula: str) -> tuple[Token, tuple[Token, ...]]:
    tokens = tokenize(formula)
    tildes = [i for i, token in enumerate(tokens) if token.is_symbol("~")]
    if not tildes:
        raise FormulaError(f"The formula {formula!r} has no '~'. Write it like {_EXAMPLE}.")
    if len(tildes) > 1:
        raise tokens[tildes[1]].error("A formula has only one '~'. Join terms with '+'.")
    left, tilde, right = tokens[: tildes[0]], tokens[tildes[0]], tokens[tildes[0] + 1 :]
    if not left:
        raise tilde.error("The formula has no response. Name it before the '~'.")
    if not right:
        raise tilde.error("Nothing follows the '~'. Write '~ 1' for an intercept alone.")
    return span(left), right


def _response(left: Token, read: Read) -> tuple[Expression, ...]:
    counts = arguments(left, "cbind")
    if counts is None:
        return (read(left),)
    if len(counts) != 2 or not all(counts):
        raise left.error("cbind() takes two columns: cbind(successes, failures).")
    # R lets the columns be named: cbind(yes = a, no = b).
    counts = [c[2:] if len(c) > 2 and c[1].is_symbol("=") else c for c in counts]
    return tuple(read(span(count)) for count in counts)


def _is_bar(token: Token) -> bool:
    return token.kind == "(" and any(child.is_symbol(*_BARS) for child in token.children)


def _calls_as_bars(tokens: tuple[Token, ...], is_taken: Callable[[str], bool]) -> tuple[Token, ...]:
    """Turn each ``structure(x | g)`` into a bar whose text starts with the structure's name."""

    def rewritten(token: Token) -> Token:
        if token.kind == "(":
            return replace(token, children=_calls_as_bars(token.children, is_taken))
        if token.kind == "code" and len(token.children) == 2:
            name, inside = token.children
            if _is_bar(inside) and covariances.find(name.text) and not is_taken(name.text):
                return replace(inside, start=token.start)
        return token

    return tuple(map(rewritten, tokens))


def _is_special(token: Token) -> bool:
    return _is_bar(token) or arguments(token, "offset") is not None


def _sort_summands(
    tokens: tuple[Token, ...], fixed: list[Token], bars: list[Token], offsets: list[Token]
) -> None:
    """Move the bars and offsets out of a sum, leaving the fixed part."""
    for i, token in enumerate(tokens):
        if token.is_symbol(*_BARS):
            raise token.error("A bar needs brackets round its term. Write it like '+ (1|user)'.")
        special = next(filter(_is_special, token.walk()), None)
        is_added = (i == 0 or tokens[i - 1].is_symbol("+")) and (
            i == len(tokens) - 1 or tokens[i + 1].is_symbol("+", "-")
        )
        if special is None and not (is_added and mentions_intercept(token)):
            fixed.append(token)
            continue
        if special is not None and not is_added:
            if not _is_bar(special):
                raise special.error("An offset can only be added to a formula, with '+'.")
            raise special.error(
                f"The random term {special.text} can only be added to a formula, with '+'. "
                "For a slope that varies by level, write it like '(1 + x|user)'."
            )
        plus = (fixed.pop(),) if i > 0 else ()
        if special is not token:
            _sort_summands((*plus, *token.children), fixed, bars, offsets)
        elif _is_bar(token):
            bars.append(token)
        elif (argument := _only_argument(token, "offset")) is not None:
            offsets.append(argument)
        else:
            raise token.error("offset() takes one argument, as in offset(log(exposure)).")


def _only_argument(token: Token, *functions: str) -> Token | None:
    given = arguments(token, *functions) or []
    return span(given[0]) if len(given) == 1 and given[0] else None


def _random_parts(bars: Collection[Token], read: Read) -> tuple[RandomPart, ...]:
    parts: dict[frozenset[Expression], RandomPart] = {}
    for bar in bars:
        terms, factors = _read_bar(bar, read)
        for factor in factors:
            earlier = parts.get(frozenset(factor), RandomPart(factor, ()))
            seen = {frozenset(product) for product in earlier.effects}
            for product in RandomPart(factor, terms).effects:
                if frozenset(product) in seen:
                    raise bar.error(_repeat_message(product, factor))
            parts[frozenset(factor)] = RandomPart(earlier.factor, earlier.terms + terms)
    return tuple(parts.values())


def _repeat_message(product: Product, factor: Product) -> str:
    name = name_of(factor)
    if product:
        return f"The slope of {name_of(product)!r} by {name!r} is repeated. Keep only one."
    return (
        f"The intercept by {name!r} is repeated. Keep only one; a slope without an intercept "
        f"is written '(0 + x|{name})'."
    )


def _read_bar(bar: Token, read: Read) -> tuple[tuple[ParsedTerm, ...], list[Product]]:
    """Return the terms before the bar, and the factors after it."""
    at, *others = (i for i, token in enumerate(bar.children) if token.is_symbol(*_BARS))
    if others:
        raise bar.children[others[0]].error(
            "A random term has only one bar. Give each factor its own: '(1|a) + (1|b)'."
        )
    left, symbol, right = bar.children[:at], bar.children[at], bar.children[at + 1 :]
    if not left or not right:
        raise bar.error("A random term has effects, a bar and a factor, as in '(1|user)'.")
    for token in itertools.chain(*(token.walk() for token in (*left, *right))):
        if _is_special(token) or token.text == ".":
            raise token.error(f"{token.text!r} cannot stand inside a random term. Move it out.")
    effects = expand(left, read, dot=())
    if not effects:
        raise bar.error("This random term has no effects. Write '(1|...)' for an intercept.")
    structure = covariances.find(bar.text.partition("(")[0].strip())
    if symbol.text == "||" and structure is not None:
        raise symbol.error(f"{structure.name}() sets the correlations itself. Write one bar.")
    blocks = [effects] if symbol.text == "|" else [(product,) for product in effects]
    terms = tuple(ParsedTerm(block, structure or covariances.Unstructured) for block in blocks)
    return terms, _factors(right, read, bar)


def _factors(tokens: tuple[Token, ...], read: Read, bar: Token) -> list[Product]:
    """Return a and a:b for ``a/b``."""
    factors: list[Product] = []
    for nested in split(tokens, "/"):
        crossed = [_factor_operand(operand, read, bar) for operand in split(nested, ":")]
        outer = factors[-1] if factors else ()
        for parts in itertools.product(*crossed):
            factors.append(tuple(dict.fromkeys(itertools.chain(outer, *parts))))
    return factors


def _factor_operand(tokens: tuple[Token, ...], read: Read, bar: Token) -> list[Product]:
    if len(tokens) != 1 or tokens[0].kind not in ("word", "quoted", "code", "(", "{"):
        raise (span(tokens) if tokens else bar).error(
            "After the bar comes one factor: 'a', 'a:b' or 'a/b'. For crossed factors write "
            "'(1|a) + (1|b)', and put a name with spaces or symbols in backticks."
        )
    token = tokens[0]
    if token.kind == "(":
        return _factors(token.children, read, bar)
    crossed = arguments(token, "interaction")
    if crossed is not None and all(crossed):
        return [tuple(read(span(part)) for part in crossed)]
    return [(read(_only_argument(token, *CATEGORY_MAKERS) or token),)]
