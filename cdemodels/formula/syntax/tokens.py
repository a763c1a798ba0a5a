"""Cut a formula into tokens that remember where they stand.

formulaic's tokenizer keeps a call as one string, where bars and R's operators must be found.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from cdemodels.errors import FormulaError

PIECE = re.compile(
    r"""(?P<space>\s+|\\\n)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<quoted>`[^`]*`)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<word>[\w.]+)
    |(?P<symbol>%in%|%/%|%%|\*\*|\|\||&&|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_MAX_DEPTH = 40


@dataclass(frozen=True)
class Token:
    """A stretch of a formula.

    Attributes
    ----------
    kind
        A group name of `PIECE`; an opening bracket, for it and all that it holds; or "code",
        for a name with the calls, subscripts and attributes that follow it.
    children
        The tokens between brackets, or the links of a piece of code.
    """

    kind: str
    formula: str
    start: int
    end: int
    children: tuple[Token, ...] = ()

    @property
    def text(self) -> str:
        return self.formula[self.start : self.end]

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols

    def walk(self) -> Iterator[Token]:
        """Yield this token and those in its round brackets, but none inside a call."""
        yield self
        if self.kind == "(":
            for child in self.children:
                yield from child.walk()

    def error(self, message: str) -> FormulaError:
        """Return an error that shows the formula with this token underlined."""
        line = re.sub(r"\s", " ", self.formula)
        marks = " " * self.start + "^" * max(self.end - self.start, 1)
        return FormulaError(f"{message}\n\n    {line}\n    {marks}")


def span(tokens: tuple[Token, ...]) -> Token:
    """Return a run of tokens as one."""
    if len(tokens) == 1:
        return tokens[0]
    return Token("code", tokens[0].formula, tokens[0].start, tokens[-1].end, tokens)


def tokenize(formula: str) -> tuple[Token, ...]:
    """Return the outermost tokens of a formula."""
    openers: list[Token] = []
    levels: list[list[Token]] = [[]]
    for piece in PIECE.finditer(formula):
        token = Token(str(piece.lastgroup), formula, piece.start(), piece.end())
        if token.is_symbol("'", '"', "`"):
            raise token.error("This quotation mark is never closed. Add its partner.")
        if token.is_symbol(*_CLOSERS):
            if len(openers) == _MAX_DEPTH:
                raise token.error(f"Brackets are nested more than {_MAX_DEPTH} deep. Remove some.")
            openers.append(token)
            levels.append([])
        elif token.is_symbol(*_CLOSERS.values()):
            if not openers or _CLOSERS[openers[-1].text] != token.text:
                raise token.error("This bracket closes nothing. Remove it or add its partner.")
            opener, inside = openers.pop(), tuple(levels.pop())
            _append(levels[-1], Token(opener.text, formula, opener.start, token.end, inside))
        elif token.kind != "space":
            _append(levels[-1], token)
    if openers:
        raise openers[-1].error("This bracket is never closed. Add its partner.")
    return tuple(levels[0])


def _append(tokens: list[Token], token: Token) -> None:
    """Add a token, joining a call, subscript or attribute to the name before it."""
    if tokens and tokens[-1].kind in ("word", "quoted", "code") and tokens[-1].text != ".":
        last = tokens[-1]
        is_attribute = token.kind == "word" and token.text[0] == "." and token.start == last.end
        if token.kind in ("(", "[") or is_attribute:
            tokens[-1] = span((*(last.children or (last,)), token))
            return
    tokens.append(token)


def split(tokens: tuple[Token, ...], symbol: str) -> list[tuple[Token, ...]]:
    """Split a run of tokens at a symbol."""
    cuts = [i for i, token in enumerate(tokens) if token.is_symbol(symbol)]
    return [tokens[before + 1 : after] for before, after in pairwise([-1, *cuts, len(tokens)])]


def arguments(token: Token, *functions: str) -> list[tuple[Token, ...]] | None:
    """Return the arguments if the token is one call of one of these functions."""
    links = token.children
    if token.kind != "code" or len(links) != 2 or links[1].kind != "(":
        return None
    return split(links[1].children, ",") if links[0].text in functions else None
