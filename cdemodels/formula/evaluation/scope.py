"""Decide what each name in a formula means: a column, the caller's own, or a built-in."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cdemodels import covariances
from cdemodels.errors import FormulaError, suggest
from cdemodels.formula.evaluation.functions import built_in_names
from cdemodels.formula.evaluation.safety import Untrusted
from cdemodels.formula.syntax import r_names
from cdemodels.formula.syntax.expression import Expression
from cdemodels.formula.syntax.tokens import Token, arguments
from cdemodels.formula.syntax.translate import LABEL_READERS, translate
from cdemodels.tables.table import Table

# These would hide the built-in of the same name, and fail on columns or lose its state.
_IGNORED_PACKAGES = ("math", "formulaic", "patsy")
# Arguments that are never columns, even if they have one value a row.
_SETTINGS = "knots Boundary_knots levels labels probs bins breaks levelsToKeep"
_MAY_CROSS_ROWS = (ast.Attribute, ast.Subscript, ast.In, ast.NotIn, ast.comprehension, ast.MatMult)
_BAR_AS_CALL = re.compile(r"[\w.`]+\s*\(\s*[01]\s*(\+[^|()]*)?\|")


class Scope:
    """Reads the operands of one formula, and collects the caller's values that they use.

    A caller's variable with one value a row joins the table as a column.
    """

    def __init__(self, table: Table, context: Mapping[str, Any] | None) -> None:
        self._table = table
        self._context = {} if context is None else context
        self.used: dict[str, Any] = Untrusted() if isinstance(context, Untrusted) else {}

    def read(self, token: Token) -> Expression:
        """Return the expression that a token stands for."""
        if token.kind in ("word", "quoted"):
            return self._column(token.text.strip("`"), token)
        self._refuse_bar_in_call(token)
        expression, tree = translate(token, self._table.__contains__)
        aliases = dict(expression.names)
        if isinstance(tree, ast.Name):
            column = self._column(aliases.get(tree.id, tree.id), token)
            return replace(column, name=expression.name) if token.kind == "code" else column

        names: dict[str, str] = {}
        variables: dict[str, None] = {}
        for node, parent in _free_names(tree):
            name = names[node.id] = aliases.get(node.id, node.id)
            if isinstance(parent, ast.Call) and parent.func is node:
                self._find_function(name, token)
            elif node.id in aliases and name in self._table:
                variables[name] = None
            elif self._find(name, parent, token):
                return self.read(token)  # Now that it is a column, it gets an alias.
        is_built_in = self.used.keys().isdisjoint(names.values()) and not any(
            isinstance(node, _MAY_CROSS_ROWS) for node in ast.walk(tree)
        )
        if not variables:
            raise token.error(f"{expression.name} uses no column of the data. Name one in it.")
        return replace(
            expression,
            names=tuple(names.items()),
            variables=tuple(variables),
            labelled=_labelled_column(token),
            is_rowwise=is_built_in,
        )

    def is_taken(self, name: str) -> bool:
        """Whether the name is that of a column, or of one of the caller's functions."""
        return name in self._table or self._is_own_function(name)

    def _is_own_function(self, name: str) -> bool:
        own = self._context.get(name)
        return callable(own) and own is not getattr(np, name, None) and not self._is_hidden(name)

    def _refuse_bar_in_call(self, token: Token) -> None:
        if token.kind != "code" or len(token.children) != 2:
            return
        head, inside = token.children
        if inside.kind != "(" or not any(part.is_symbol("|", "||") for part in inside.children):
            return
        name, has_intercept = head.text.strip("`"), _BAR_AS_CALL.match(token.text)
        if covariances.find(name) and not self.is_taken(name):
            raise token.error(f"The random term {token.text} cannot stand here. Remove it.")
        if name in r_names.STRUCTURES and not self.is_taken(name):
            raise token.error(
                f"glmmTMB's covariance structure {name}() is not available. "
                + r_names.STRUCTURES[name]
            )
        is_function = self._is_own_function(name) or name in built_in_names()
        if has_intercept or (name in self._table and not is_function):
            if name in self._table or hasattr(self._context.get(name), "shape"):
                raise token.error("A '+' is missing before this random term.")
            raise token.error(
                f"A random term cannot stand in a call, and there is no column {name!r} to add "
                f"it to.{suggest(name, self._table.names)} Write it like '+ (1|user)'."
            )

    def _column(self, name: str, token: Token) -> Expression:
        if name not in self._table and not self._adopt_column(name, token):
            raise self._unknown(name, token)
        return Expression.of_column(name)

    def _adopt_column(self, name: str, token: Token) -> bool:
        value = self._context.get(name)
        shape = (len(value),) if isinstance(value, list | range) else getattr(value, "shape", ())
        if not isinstance(shape, tuple) or shape[:1] != (self._table.n_rows,):
            return False
        if len(shape) > 1:
            raise token.error(
                f"{name!r} is a whole table. Put its columns in the data and use their own names."
            )
        self._table.add(name, value)
        return True

    def _find(self, name: str, parent: ast.AST, token: Token) -> bool:
        """Look up a name that is not called, and say whether it turned out to be a column."""
        if name in self._context and not self._is_hidden(name):
            is_setting = isinstance(parent, ast.keyword) and parent.arg in _SETTINGS.split()
            if not is_setting and name not in self._table and self._adopt_column(name, token):
                return True
            self.used[name] = self._context[name]
        elif name not in built_in_names():
            if isinstance(parent, ast.Attribute):
                spellings = (name, f"{name}.{parent.attr}")
                name = next((s for s in spellings if suggest(s, self._table.names)), name)
            raise self._unknown(name, token)
        return False

    def _find_function(self, name: str, token: Token) -> None:
        if callable(self._context.get(name)) and not self._is_hidden(name):
            self.used[name] = self._context[name]
        elif name in ("cbind", "offset"):
            raise token.error(
                "cbind() can only be the whole response, and offset() a whole term of the sum."
            )
        elif name in self._table and name not in built_in_names():
            raise token.error(f"{name!r} is a column, not a function. Is a '+' missing after it?")
        elif name in r_names.FUNCTIONS:
            raise token.error(f"R's {name}() is not known here. {r_names.FUNCTIONS[name]}")
        elif name not in built_in_names():
            functions = [key for key, value in self._context.items() if callable(value)]
            raise token.error(
                f"The function {name!r} is not known."
                f"{suggest(name, [*built_in_names(), *functions])} "
                "Define or import it before the fit."
            )

    def _is_hidden(self, name: str) -> bool:
        package = str(getattr(self._context[name], "__module__", "")).partition(".")[0]
        return package in _IGNORED_PACKAGES and name in built_in_names()

    def _unknown(self, name: str, token: Token) -> FormulaError:
        message = self._table.describe_absent(name)
        if getattr(self._context.get(name), "shape", ()):
            message += f" Your variable {name!r} does not have one value for each row."
        at = re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", token.text)
        if at is not None:
            token = replace(token, start=token.start + at.start(), end=token.start + at.end())
        return token.error(message)


def _free_names(tree: ast.expr) -> list[tuple[ast.Name, ast.AST]]:
    """Return each name with its parent, but for those bound by a lambda or a comprehension."""
    nodes = list(ast.walk(tree))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    found = [
        (child, parent)
        for parent in nodes
        for child in ast.iter_child_nodes(parent)
        if isinstance(child, ast.Name) and (child.id not in bound or child.id.startswith("_cde_"))
    ]
    return sorted(found, key=lambda pair: pair[0].col_offset)


def _labelled_column(token: Token) -> str | None:
    given = arguments(token, *LABEL_READERS)
    if given is None or len(given[0]) != 1:
        return None
    first = given[0][0]
    return first.text.strip("`") if first.kind in ("word", "quoted") else _labelled_column(first)
