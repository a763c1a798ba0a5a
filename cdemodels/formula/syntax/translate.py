"""Turn a name or a call, in R's or Python's spelling, into Python source over named columns."""

import ast
import keyword
import re
import tokenize
from collections.abc import Callable

from cdemodels.formula.syntax.expression import Expression
from cdemodels.formula.syntax.tokens import PIECE, Token

REVISION = 2
"""Raise it when an expression's values change, and keep the old ones for the fits stored before."""

CATEGORY_MAKERS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
LABEL_READERS = (*CATEGORY_MAKERS, "dummy")

# Python's "and", "or" and "not" bind as loosely as R's &, | and !; they are made to work
# row by row when the expression is compiled.
_R_OPERATORS = {
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%in%": " in ",
    "%%": "%",
    "%/%": "//",
}
_SPECIAL_OPERATORS = ("%in%", "%%", "%/%")
_SYNTAX_WORDS = ("and", "or", "not", "in", "if", "else", "for", "is")
_PATSY_QUOTE = re.compile(r"""\bQ\(\s*(["'])([^"'`]*)\1\s*\)""")
_ALIAS = re.compile(r"\b_cde_(\d+)_\b")

# Python's parser warns of a stray backslash, and of a keyword that touches a number. Both are
# respelt beforehand, as muting a warning would mute it in every thread.
_STRING_PREFIX = re.compile(r"""(\w*)(?:''|"")?$""")
_ESCAPE = re.compile(r"\\([4-7][0-7]{2}|.)", re.DOTALL)
_BYTE_ESCAPES = "\r\n\\'\"abfnrtvx01234567"
_NUMBER_AT_KEYWORD = re.compile(rf"^{tokenize.Number}(?=and|else|for|i[fns]|not|or)")


def translate(token: Token, is_column: Callable[[str], bool]) -> tuple[Expression, ast.expr]:
    """Return the expression of a token, and its syntax tree.

    Every column, backticked name and dotted function gets an alias that Python accepts.
    The expression's `names` has those; the caller has yet to sort them into columns and others.
    """
    text = token.text[1:-1] if token.kind == "{" else token.text
    source, spellings = _to_python(_bracketed(_PATSY_QUOTE.sub(r"`\2`", text)), is_column)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
        source = ast.unparse(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise token.error(
            f"{token.text!r} is not a valid expression. Check its commas and operators, and put "
            "a name with spaces or symbols in backticks."
        ) from error
    names = tuple((f"_cde_{i}_", spelling.strip("`")) for i, spelling in enumerate(spellings))
    name = _display_name(text, source, spellings)
    return Expression(name, source, names, revision=REVISION), tree


def _bracketed(text: str) -> str:
    """Put brackets round each use of R's %in%, %% and %/%.

    Only powers and signs bind more tightly than these, unlike Python's in, % and //.
    """
    pieces: list[str] = []
    # For each depth of brackets: where its operand began, and whether we have opened one there.
    starts, is_open, wants_operand = [0], [False], True
    for piece in PIECE.finditer(text):
        word, is_space = piece[0], piece.lastgroup == "space"
        is_operator = piece.lastgroup == "symbol" or word in _SYNTAX_WORDS
        binds_tightly = word in ("^", "**") or (wants_operand and word in ("+", "-", "~"))
        if word in ("(", "[", "{"):
            starts.append(len(pieces) + 1)
            is_open.append(False)
        elif is_operator and not binds_tightly:
            pieces += ")" * is_open[-1]
            is_open[-1] = word in _SPECIAL_OPERATORS
            if is_open[-1]:
                pieces.insert(starts[-1], "(")
            elif word in (")", "]", "}"):
                del starts[-1], is_open[-1]
            else:
                starts[-1] = len(pieces) + 1
        pieces.append(word)
        wants_operand = wants_operand if is_space else is_operator and word not in (")", "]", "}")
    return "".join(pieces) + ")" * is_open[-1]


def _to_python(text: str, is_column: Callable[[str], bool]) -> tuple[str, list[str]]:
    spellings: list[str] = []

    def alias(spelling: str) -> str:
        if spelling not in spellings:
            spellings.append(spelling)
        return f"_cde_{spellings.index(spelling)}_"

    def word(name: str, following: str) -> str:
        if re.match(r"=(?!=)", following):
            return "from_" if name == "from" else name.replace(".", "_")
        if following.startswith("("):
            if name.startswith(("as.", "is.")):
                return alias(name)
        elif is_column(name) and name not in _SYNTAX_WORDS:
            return alias(name)
        owner = name
        while "." in owner:
            owner = owner.rpartition(".")[0]
            # In np.log(x), np is the module even if a column has that name.
            if owner not in ("np", "pd", "contr") and is_column(owner):
                return alias(owner) + name[len(owner) :]
        is_reserved = keyword.iskeyword(name) and following[:1] in ("", ",", ")")
        if is_reserved and name not in ("True", "False", "None"):
            return alias(name)
        return _NUMBER_AT_KEYWORD.sub(r"\g<0> ", name)

    pieces = []
    for piece in PIECE.finditer(text):
        if piece.lastgroup == "quoted":
            pieces.append(alias(piece[0]))
        elif piece.lastgroup == "word":
            pieces.append(word(piece[0], text[piece.end() :].lstrip()))
        elif piece.lastgroup == "string":
            pieces.append(_mend_escapes(piece[0], "".join(pieces[-2:])))
        elif piece.lastgroup == "space":
            pieces.append(" ")
        elif piece[0] == "#":
            pieces.append("?")  # a syntax error, where Python would skip the rest in silence
        else:
            pieces.append("**" if piece[0] == "^" else _R_OPERATORS.get(piece[0], piece[0]))
    return "".join(pieces), spellings


def _mend_escapes(literal: str, before: str) -> str:
    """Spell out the backslashes that Python keeps with a warning, as in ``"\\d"``."""
    prefix = _STRING_PREFIX.findall(before)[0].lower()
    if prefix in ("r", "rb", "br", "rf", "fr"):
        return literal
    known = _BYTE_ESCAPES + ("" if prefix == "b" else "NuU")

    def mend(escape: re.Match[str]) -> str:
        if len(escape[1]) == 3:  # an octal number beyond one byte
            return chr(int(escape[1], 8))
        return escape[0] if escape[1] in known else "\\" + escape[0]

    return _ESCAPE.sub(mend, literal)


def _display_name(text: str, source: str, spellings: list[str]) -> str:
    """Space an expression as formulaic does, but keep the user's own operators."""
    symbols = {piece[0] for piece in PIECE.finditer(text) if piece.lastgroup == "symbol"}
    if symbols & set(_R_OPERATORS) or _PATSY_QUOTE.search(text):
        return " ".join(text.split())
    if "from_" not in text:
        source = source.replace("from_=", "from=")
    if "^" in symbols:
        source = source.replace(" ** ", "^")
    by_alias = {f"_cde_{i}_": spelling for i, spelling in enumerate(spellings)}
    return _ALIAS.sub(lambda alias: by_alias.get(alias[0], alias[0]), source)
