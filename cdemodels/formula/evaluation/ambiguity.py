"""Notes on spellings that keep their meaning in Python, where R has another."""

import ast
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from cdemodels.formula.syntax.expression import Expression, Product, name_of
from cdemodels.tables.labels import as_index, tidy
from cdemodels.tables.matching import match

_VECTOR_MAKERS = ("c", "seq", "quantile")
_CONTRASTS_BY_COUNT = re.compile(r"contr\.(treatment|SAS)\(\s*(\d+)\s*\)")


def on_position(name: str, given: Any, categories: Sequence[Any]) -> list[str]:
    """For a number that names a category here, and counts the categories in R."""
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (is_number and given in range(1, len(categories) + 1)):
        return []
    position = int(given) - 1
    if match(as_index(categories), as_index([given]), name)[0] == position:
        return []
    return [
        f"In {name}, {tidy(given)} is the category of that name. In R it is a position, and means "
        f"{tidy(categories[position])!r}. Put the label that you mean in quotation marks."
    ]


def on_contrasts(name: str, categories: Sequence[Any]) -> list[str]:
    found = _CONTRASTS_BY_COUNT.search(name)
    if found is None or int(found[2]) != len(categories):
        return []
    reference = categories[0 if found[1] == "treatment" else -1]
    return [
        f"In {name}, {found[2]} is the reference category. In R it is the number of categories, "
        f"and the reference is {reference!r}. Write Treatment() with the label that you mean."
    ] * (reference != len(categories))


def on_subscripts(expression: Expression, context: Mapping[str, Any]) -> list[str]:
    """For ``q[2]``, unless the expression shows itself to be Python, as with ``q[0]``."""
    names = dict(expression.names)

    def is_vector(node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return names.get(node.func.id) in _VECTOR_MAKERS
        return isinstance(node, ast.Name) and not isinstance(
            context.get(names.get(node.id, "")), Mapping
        )

    positions = [
        part.value
        for node in ast.walk(ast.parse(str(expression.source)))
        if isinstance(node, ast.Subscript) and is_vector(node.value)
        if not any(isinstance(part, ast.Compare) for part in ast.walk(node.slice))
        for part in ast.walk(node.slice)
        if isinstance(part, ast.Constant) and isinstance(part.value, int)
    ]
    return [
        f"In {expression.name}, positions in square brackets count from 0, as in Python, and a "
        "negative one counts from the end. R counts from 1, and leaves a negative one out. To be "
        "sure, put the value in a variable before the fit."
    ] * bool(positions and all(positions))


def on_call(name: str, function: str | None, args: Sequence[Any], result: Any) -> list[str]:
    """`function` is the name of a built-in one, or None."""
    dtypes = [own.dtype for own in args if isinstance(own, pd.Series)]
    labels = [own.categories for own in dtypes if isinstance(own, pd.CategoricalDtype)]
    if function in ("poly", "ifelse") and any(own.dtype.kind in "fiu" for own in labels):
        return [
            f"{name} uses a categorical's labels as numbers, where R uses its codes 1, 2, ... "
            "Write as.numeric(f) for the codes, or f.astype(float) for the labels."
        ]
    if function == "sum" and len(args) > 1 and isinstance(args[0], pd.Series):
        return [f"In {name}, sum(a, b) is Python's, sum(a) + b. For R's write sum(a) + sum(b)."]
    if function is None and str(getattr(result, "dtype", "")) == "float16":
        return [
            f"{name} has only three good digits, as NumPy calculates with booleans in float16. "
            "Wrap them in as.numeric() first."
        ]
    return []


def on_booleans(
    products: Sequence[Product], booleans: Sequence[Expression], coded: Collection[Expression]
) -> list[str]:
    """For a term with a boolean, if the model does not span that term without the boolean."""
    terms = list(map(set, products))
    return [
        f"{flag.name} counts as 0 or 1, so {name_of(product)!r} has no column for the rows where "
        f"it is false. R would add one. Write factor({flag.name}) for R's model, or "
        f"as.numeric({flag.name}) to keep this one."
        for flag in booleans
        for product in products
        if flag in product
        for margin in [set(product) - {flag}]
        if not any(margin <= term and term - margin <= set(coded) for term in terms)
    ]
