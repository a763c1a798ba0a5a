"""Compile an expression so that it calculates as R does, row by row."""

import ast
import operator
from functools import lru_cache, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from cdemodels.formula.evaluation.reading import Categories
from cdemodels.formula.syntax.translate import LABEL_READERS
from cdemodels.tables.dtypes import has_wide_integers
from cdemodels.tables.labels import tidy

CALLED = "_cde_called_"
"""Prefixes a name that is called, as the caller's ``scale = 2`` must not hide ``scale()``."""

_VECTORS = (pd.Series, pd.Index, np.ndarray, list, tuple, set, range)
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean"}
_METHODS_ON_LABELS = ("astype", "isin", "map", "replace")
_FLOAT = np.dtype(np.float64)  # For a mere type, pandas swaps the warning filters of all threads.


def _widen(value: Any, kinds: str = "iuf") -> Any:
    """Calculate in float64: integers overflow in silence."""
    is_array = isinstance(value, pd.Series | np.ndarray)
    is_narrow = is_array and value.dtype.kind in kinds and value.dtype != _FLOAT
    is_wide = isinstance(value, pd.Series) and has_wide_integers(value)
    return value.astype(_FLOAT) if is_narrow or is_wide else value


def as_floats(function: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Widen the arguments of NumPy's exp, sqrt and the like, which take booleans as float16."""
    loops = function.types if isinstance(function, np.ufunc) else []
    if not any(loop.endswith("d->d") for loop in loops) or any("?" in loop for loop in loops):
        return args
    return tuple(
        float(own) if isinstance(own, bool | np.bool_) else _widen(own, "iufb") for own in args
    )


def _comparable(*sides: Any) -> list[Any]:
    """As in R, a factor compares by its labels, and numbers compare with text as text."""
    plain = [side.values if isinstance(side, Categories) else side for side in sides]
    kinds = list(map(_kind, plain))
    if "string" not in kinds:
        return plain
    return [_as_text(s) if kind in _NUMBERS else s for s, kind in zip(plain, kinds, strict=True)]


def _kind(side: Any) -> str:
    side = getattr(getattr(side, "dtype", None), "categories", side)
    return pd.api.types.infer_dtype(side if isinstance(side, _VECTORS) else [side])


def _as_text(side: Any) -> Any:
    if not isinstance(side, _VECTORS):
        return str(side).upper() if isinstance(side, bool | np.bool_) else str(tidy(side))
    codes, numbers = pd.factorize(pd.Series(side if hasattr(side, "dtype") else list(side)))
    return pd.Series(np.array(list(map(_as_text, numbers.tolist())), object)[codes])


def _is_in(values: Any, among: Any) -> Any:
    found = pd.Series(values).isin(among if pd.api.types.is_list_like(among) else [among])
    return found if pd.api.types.is_list_like(values) else bool(found.any())


HELPERS: dict[str, Any] = {
    "_cde_same": lambda value: value,
    "_cde_widen": _widen,
    "_cde_operand": lambda value: _widen(value, "iufb"),  # True + True is 2
    "_cde_and": lambda *values: reduce(np.logical_and, values),
    "_cde_or": lambda *values: reduce(np.logical_or, values),
    "_cde_not": np.logical_not,
    "_cde_in": lambda *sides: _is_in(*_comparable(*sides)),
    "_cde_equal": lambda *sides: operator.eq(*_comparable(*sides)),
    "_cde_divisible": lambda value: value if _kind(value) == "integer" else _widen(value, "fb"),
}
HELPERS_OF_REVISION_1 = HELPERS | {
    "_cde_in": _is_in,
    "_cde_equal": operator.eq,
    "_cde_divisible": HELPERS["_cde_same"],
}


@lru_cache(maxsize=512)
def compile_source(source: str, names: tuple[tuple[str, str], ...]) -> CodeType:
    """Return code that needs `HELPERS`, and ``_cde_call(number, function, *args, **kwargs)``."""
    tree = _Rewriter(dict(names)).visit(ast.parse(source, mode="eval"))
    _hide_literals(tree)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _hide_literals(tree: ast.AST) -> None:
    """Keep the compiler from warning of ``x is 1``, ``2(x)`` or ``2[x]``.

    To mute a warning would mute it in every thread. What is an error still is when it runs.
    """

    def hide(node: ast.expr) -> ast.expr:
        is_opaque = isinstance(node, ast.Name | ast.Attribute | ast.Call)
        return node if is_opaque else _call("_cde_same", node)

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Call):
            node.func = hide(node.func)
        elif isinstance(node, ast.Subscript):
            node.value = hide(node.value)
        elif isinstance(node, ast.Compare):
            node.left, *node.comparators = map(hide, (node.left, *node.comparators))


def _call(helper: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(args), [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, names: dict[str, str]) -> None:
        self.names = names
        self.n_calls = 0

    def _exact(self, node: ast.expr) -> Any:
        """Visit a place where integers must stay integers."""
        return node if isinstance(node, ast.Name) else self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _call("_cde_widen", node)

    def visit_Lambda(self, node: ast.expr) -> ast.expr:
        # Calls in here run many times, so there is no one result to remember.
        return node

    visit_ListComp = visit_GeneratorExp = visit_SetComp = visit_DictComp = visit_Lambda

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.Mod | ast.FloorDiv):
            left, right = (_call("_cde_divisible", self._exact(n)) for n in (node.left, node.right))
            return _call("_cde_widen", ast.BinOp(left, node.op, right))
        left, right = (_call("_cde_operand", self._exact(n)) for n in (node.left, node.right))
        if isinstance(node.op, ast.Pow):  # Python would work out 9^9^9 digit by digit.
            return ast.BinOp(left, node.op, ast.BinOp(right, ast.Mult(), ast.Constant(1.0)))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_cde_not", self._exact(node.operand))
        return ast.UnaryOp(node.op, _call("_cde_operand", self._exact(node.operand)))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        helper = "_cde_and" if isinstance(node.op, ast.And) else "_cde_or"
        return _call(helper, *map(self._exact, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        operands = [self._exact(operand) for operand in (node.left, *node.comparators)]
        tests: list[ast.expr] = []
        for left, relation, right in zip(operands, node.ops, operands[1:], strict=False):
            helper = "_cde_in" if isinstance(relation, ast.In | ast.NotIn) else "_cde_equal"
            if isinstance(relation, ast.In | ast.Eq):
                tests.append(_call(helper, left, right))
            elif isinstance(relation, ast.NotIn | ast.NotEq):
                tests.append(_call("_cde_not", _call(helper, left, right)))
            else:
                tests.append(ast.Compare(left, [relation], [right]))
        return _call("_cde_and", *tests)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return ast.Subscript(self._exact(node.value), self._exact(node.slice), node.ctx)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        visit = self._exact if node.attr in _METHODS_ON_LABELS else self.visit
        return ast.Attribute(visit(node.value), node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = self.names.get(node.func.id) if isinstance(node.func, ast.Name) else None
        visit = self._exact if name in LABEL_READERS else self.visit
        function = self._exact(node.func)
        if isinstance(function, ast.Name) and name is not None:
            function = ast.Name(CALLED + function.id, ast.Load())
        args = [function, *map(visit, node.args)]
        keywords = [ast.keyword(k.arg, visit(k.value)) for k in node.keywords]
        self.n_calls += 1
        call = _call("_cde_call", ast.Constant(self.n_calls), *args)
        call.keywords = keywords
        return call
