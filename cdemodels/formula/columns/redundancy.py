"""Choose the dummies that leave no column redundant.

formulaic does it, on stand-in names, so that it never has to read R's spellings or the rows.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache

import pandas as pd

from cdemodels.formula.syntax.expression import Expression, Product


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
