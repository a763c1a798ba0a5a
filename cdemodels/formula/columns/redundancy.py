"""Choose the dummies that leave no column redundant.

formulaic does it, on stand-in names, so that it never has to read R's spellings or the rows.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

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
    parts = dict.fromkeys(part for product in products for part in product)
    stand_ins = {part: f"{'c' if part in categorical else 'x'}{i}" for i, part in enumerate(parts)}
    meanings = {name: part for part, name in stand_ins.items()}
    terms = tuple(tuple(stand_ins[part] for part in product) for product in products)
    return [
        [tuple((meanings[f.factor.expr], f.reduced) for f in g.factors) for g in term.scoped_terms]
        for term in _structure(terms)
    ]


@lru_cache(maxsize=256)
def _structure(terms: tuple[tuple[str, ...], ...]) -> Any:
    """Return formulaic's plan for terms in the categories c0, c1, ... and numbers x0, x1, ..."""
    from formulaic import Formula

    kinds = {"c": pd.Categorical(["a", "b"]), "x": [0.0, 1.0]}
    rows = pd.DataFrame({name: kinds[name[0]] for term in terms for name in term})
    written = [":".join(term) or "1" for term in terms]
    formula: Any = Formula(written, _ordering="none")  # type: ignore[call-arg]
    return formula.get_model_matrix(rows, output="numpy", context={}).model_spec.structure
