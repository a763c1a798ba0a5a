"""What a formula from an untrusted file may do: call functions on columns, and no more."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdemodels.errors import CannotOpen
from cdemodels.formula.evaluation.functions import built_in_names
from cdemodels.formula.syntax.expression import Expression

# With NumPy's elementwise functions, these may be written as np.name.
_FROM_NUMPY = "clip e inf max maximum mean median min pi quantile round std where"
_CONTRASTS = ("SAS", "custom", "diff", "helmert", "poly", "sum", "treatment")
_PLAIN_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Load, ast.List, ast.Tuple, ast.Dict, ast.Set),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_ALIAS = re.compile(r"_cde_\d+_")
_LONGEST_SOURCE = 100_000


class Untrusted(dict[str, Any]):
    """The caller's values for a formula that is to be checked before it runs."""


def numpy_function(name: str) -> Any:
    """The one of this name that counts as built in, or None."""
    found = vars(np).get(name)
    return found if isinstance(found, np.ufunc) or name in _FROM_NUMPY.split() else None


def check_safe(expression: Expression, context: Mapping[str, Any]) -> None:
    """Raise unless it has only constants, operators, its own names, and calls of those."""
    if expression.source is not None and (fault := _fault(expression, context)):
        raise CannotOpen(
            f"{expression.name} {fault}, and so could run any code. If you trust the file's "
            "source, open it with cde.load(path, trusted=True)."
        )


def _fault(expression: Expression, context: Mapping[str, Any]) -> str | None:
    source, names = str(expression.source), dict(expression.names)
    for identifier, name in expression.names:
        if not _ALIAS.fullmatch(identifier) and (identifier != name or name.startswith("_cde_")):
            return f"renames {name!r}"
    try:
        tree = ast.parse(source, mode="eval") if len(source) <= _LONGEST_SOURCE else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        tree = None
    if tree is None:
        return "cannot be checked"

    def is_built_in(node: ast.Attribute) -> bool:
        # A column is never under its own name, but always under an alias.
        if not isinstance(node.value, ast.Name) or _ALIAS.fullmatch(node.value.id):
            return False
        owner = context.get(node.value.id, built_in_names().get(node.value.id))
        if owner is np:
            return numpy_function(node.attr) is not None
        return owner is built_in_names()["contr"] and node.attr in _CONTRASTS

    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            if not is_built_in(node):
                return f"reads the attribute {node.attr!r}"
        elif isinstance(node, ast.Name):
            # Any other name would be looked up among Python's built-ins.
            if node.id not in names or node.id == "__builtins__":
                return f"uses the undeclared name {node.id!r}"
        elif isinstance(node, ast.Call):
            if not isinstance(node.func, ast.Name | ast.Attribute):
                return "calls the result of an expression"
        elif not isinstance(node, (*_PLAIN_SYNTAX, ast.keyword)):
            return f"has more than functions and operators (a {type(node).__name__})"
    return None
