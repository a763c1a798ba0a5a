"""Count the columns of a sum of terms before making any, and refuse too many."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cdemodels.errors import DataError
from cdemodels.formula.syntax.algebra import MAX_COLUMNS
from cdemodels.formula.syntax.expression import Expression, Product, name_of

MAX_EFFECTS = 30
MAX_CELLS = 1_000_000_000
ALWAYS_ALLOWED_COLUMNS = 50


class Width(NamedTuple):
    """An expression's number of columns, or of categories."""

    size: int
    is_categorical: bool


def check_size(
    products: Sequence[Product], widths: Mapping[Expression, Width], n_rows: int, factor: str | None
) -> None:
    """Raise if the terms make too many columns. `factor` is None for the fixed part."""
    limit, place, reason = MAX_EFFECTS, f"The effects before the bar of (...|{factor})", ""
    if factor is None:
        limit = min(MAX_COLUMNS, max(MAX_CELLS // n_rows, ALWAYS_ALLOWED_COLUMNS))
        place, reason = "The fixed terms", "" if limit == MAX_COLUMNS else f" for {n_rows:,} rows"
    counts = _count_columns(products, widths, limit)
    total, most = sum(counts), max(counts, default=0)
    if total <= limit:
        return
    widest = products[counts.index(most)]
    if most > limit or 4 * most > total:
        cause = f"{name_of(widest)!r} alone makes {most:,}. {_cure(widest, widths)}"
    else:
        fewer = "slopes" if factor else "terms"
        if len(products[-1]) > 1:
            fewer += ", or interactions of a lower order"
        cause = f"They come from {sum(map(bool, products)):,} terms. Use fewer {fewer}."
    amount = f"at least {most:,}" if most > limit else f"{total:,}"
    raise DataError(
        f"{place} would make {amount} columns, and the limit{reason} is {limit:,}. {cause}"
    )


def _count_columns(
    products: Sequence[Product], widths: Mapping[Expression, Width], limit: int
) -> list[int]:
    """Return how many columns each term adds, up to the first that passes the limit alone.

    A term spans one piece for each subset of its categorical expressions, in which those have
    one column fewer than categories. It adds the pieces that no earlier term spans.
    """
    numbers = {part: number for number, part in enumerate(widths)}
    counts: list[int] = []
    spanned: set[int] = set()
    for product in products:
        whole = math.prod(widths[part].size for part in product)
        if whole > limit:
            return [*counts, whole]
        pieces = {0: 1}  # The width of each, under a key with its expressions' bits set.
        for part in product:
            size, is_categorical = widths[part]
            width = size - is_categorical
            grown = {key | 1 << numbers[part]: n * width for key, n in pieces.items() if width}
            pieces = pieces | grown if is_categorical else grown
        counts.append(sum(n for key, n in pieces.items() if key not in spanned))
        spanned.update(pieces)
    return counts


def _cure(product: Product, widths: Mapping[Expression, Width]) -> str:
    labels = [part for part in product if widths[part].is_categorical]
    if not labels:
        return "Give it fewer columns."
    name = ":".join(part.labelled or part.name for part in labels)
    if len(labels) == 1:
        return f"If it is an id, make it a random effect: (1|{name})."
    sizes = " x ".join(f"{widths[part].size:,}" for part in labels)
    return f"It crosses {sizes} categories. Cross fewer, or make it a random effect: (1|{name})."
