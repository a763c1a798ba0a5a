"""Reading linear hypotheses, written with parameter names or given as matrices."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names, unknown_name
from cdemodels._base.types import Array
from cdemodels.errors import CDEError, OptionError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_constraints(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypotheses ``R @ params = q``."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    aliases = [f"b{position}" for position in range(len(names))]
    try:
        parsed = LinearConstraints.from_spec(_for_formulaic(hypotheses, names), aliases)
        matrix = np.asarray(parsed.constraint_matrix, dtype=float)
        targets = np.asarray(parsed.constraint_values, dtype=float)
    except CDEError:
        raise
    except (FormulaicError, ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
        raise OptionError(
            f"Cannot read the hypothesis {hypotheses!r}. Write linear equations such as "
            f"'a = 0, b = 2 * c', or give a matrix with {len(names)} columns, one per parameter."
        ) from None
    is_finite = np.isfinite(matrix).all() and np.isfinite(targets).all()
    if not (len(matrix) and is_finite and matrix.any(axis=1).all()):
        raise OptionError(
            f"Each hypothesis must involve a parameter, with finite numbers; got {hypotheses!r}."
        )
    return matrix, targets


def _for_formulaic(hypotheses: Any, names: list[str]) -> Any:
    if isinstance(hypotheses, pd.Series):
        hypotheses = hypotheses.to_frame().T
    if isinstance(hypotheses, pd.DataFrame) and not isinstance(hypotheses.columns, pd.RangeIndex):
        pick_names("parameter", list(hypotheses.columns), names)
        return hypotheses.reindex(columns=names, fill_value=0.0).to_numpy()
    if isinstance(hypotheses, str):
        return _with_aliases(hypotheses, names)
    if isinstance(hypotheses, dict):
        return _with_aliases(", ".join(f"{k} = {v}" for k, v in hypotheses.items()), names)
    if isinstance(hypotheses, list | tuple) and all(isinstance(h, str) for h in hypotheses):
        return _with_aliases(", ".join(hypotheses), names)
    return hypotheses


def _with_aliases(text: str, names: list[str]) -> str:
    """Rewrite names such as ``1|2``, which formulaic would split, as b0, b1, ..."""
    # A name that is itself a number needs backticks.
    bare = sorted((n for n in names if not re.fullmatch(_NUMBER, n)), key=len, reverse=True)
    token = re.compile(
        rf"(?P<name>{'|'.join(map(re.escape, bare)) or '(?!)'})(?=[-+*/=,)\s]|$)"
        r"|`(?P<quoted>[^`]*)`"
        rf"|(?P<number>{_NUMBER})(?=[-+*/=,)\s]|$)"
        r"|(?P<operator>[-+*/=,()])"
        r"|(?P<unknown>[^-+*/=,\s]+)"
    )
    pieces: list[str] = []
    for match in token.finditer(text):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "number":
            pieces.append(np.format_float_positional(float(word), trim="0"))
        elif kind == "operator":
            pieces.append(word)
        elif word in names:
            pieces.append(f"b{names.index(word)}")
        else:
            raise unknown_name("parameter", word, names)
    # formulaic misreads a sign that follows another operator.
    rewritten = re.sub(r"([-+*/]) ([-+]) ([\w.]+)", r"\1 (\2\3)", " ".join(pieces))
    return ", ".join(map(_unchained, rewritten.split(","))) if pieces else ""


def _unchained(equation: str) -> str:
    """Spell ``a = b = c`` as two equations: formulaic would read it as ``a - b - c = 0``."""
    first, *others = equation.split("=")
    if not others:
        return first
    if first.count("(") > first.count(")"):
        first, *others = equation.strip().removeprefix("(").removesuffix(")").split("=")
    return ", ".join(f"({left}) = ({right})" for left, right in pairwise([first, *others]))
