"""A column, or a piece of code over columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Expression:
    """One operand of a formula: ``age``, ``log(age)``, ``factor(period)``.

    Attributes
    ----------
    name
        How it is shown.
    source
        Python source; None for a bare column.
    names
        Pairs of an identifier in `source` and the name that the user wrote for it.
    variables
        Those of the user's names that are columns.
    labelled
        The column, if this is that column read as categories, as in ``factor(period)``.
    is_rowwise
        Whether it is certain, without trying, that no row's value depends on other rows.
    revision
        Of the rules by which it is calculated. A stored fit keeps those that it was fitted by.
    """

    name: str
    source: str | None
    names: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    variables: tuple[str, ...] = ()
    labelled: str | None = field(default=None, compare=False)
    is_rowwise: bool = field(default=True, compare=False)
    revision: int = field(default=1, compare=False)

    @classmethod
    def of_column(cls, column: str, name: str | None = None) -> Expression:
        return cls(column if name is None else name, None, variables=(column,))


Product = tuple[Expression, ...]
"""One term of a formula. The empty product is the intercept."""


def name_of(product: Product) -> str:
    return ":".join(part.name for part in product) or INTERCEPT


def variables_of(products: Sequence[Product]) -> tuple[str, ...]:
    """Return the data columns that some products use, in order of appearance."""
    return tuple(dict.fromkeys(v for product in products for e in product for v in e.variables))
