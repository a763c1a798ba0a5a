"""Read the response of new rows as that of the fitted rows was read."""

import re
from typing import Any

from cdemodels.errors import FormulaError
from cdemodels.families.response import Response
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.evaluation.reading import one_column, read_numbers
from cdemodels.formula.evaluation.scope import Scope
from cdemodels.formula.extras import with_trials
from cdemodels.formula.syntax.expression import Product
from cdemodels.formula.syntax.parser import parse
from cdemodels.formula.syntax.tokens import tokenize
from cdemodels.results.records import Outline
from cdemodels.tables.gaps import CompleteRows
from cdemodels.tables.labels import as_index
from cdemodels.tables.matching import find_categories
from cdemodels.tables.table import Table


def response_parts(outline: Outline, table: Table) -> Product:
    """The expression on the left of the formula, or the two of ``cbind``."""
    spec, name = outline.spec, outline.endog_names
    if spec.formula is None:
        left = name if name.startswith("cbind(") else f"`{name}`"
    else:
        tilde = next(token for token in tokenize(spec.formula) if token.is_symbol("~"))
        left = spec.formula[: tilde.start]
    if lacking := [word for word in re.findall(r"\w+", left) if word in spec.context.absent]:
        raise FormulaError(
            f"The response {outline.endog_names} uses your own {lacking[0]!r}. To read it, "
            "supply that to cde.load in context=."
        )
    parts = parse(f"{left} ~ 1", Scope(table, spec.context.restore()).read, ()).response
    # The fit's own expressions come with their stored state, such as the mean of scale(y).
    fitted = {own.name: own for own in spec.learnt}
    return tuple(fitted.get(part.name, part) for part in parts)


def read_response(
    outline: Outline, parts: Product, evaluate: Evaluator, rows: CompleteRows, trials: str | None
) -> Response:
    name, family, known = outline.endog_names, outline.family, outline.categories
    _require_stored_state(outline, parts, rows)
    if family.kind == "ordinal" or (known is not None and known != (0, 1)):
        column = one_column(evaluate(parts[0]), name)
        return Response(name, find_categories(column, as_index(known or ()), name).astype(float))
    values, *failures = (read_numbers(evaluate(part), part.name) for part in parts)
    response = Response(name, values, trials=values + failures[0] if failures else None)
    if trials is not None:
        response = with_trials(response, rows, trials)
    if outline.has_zi:
        # A batch need not have any zeros, and under zi= a truncated family allows them.
        family = getattr(family, "counts", family)
    return family.prepare(response)


def _require_stored_state(outline: Outline, parts: Product, rows: CompleteRows) -> None:
    """A file of format 1 lacks the response's stored state, such as the mean of scale(y)."""
    for part in parts:
        if part.source is not None and part not in outline.spec.learnt:
            found: dict[Any, Any] = {}
            Evaluator(rows, outline.spec.context.restore(), found)(part)
            if any(found[part].states.values()) or found[part].summaries:
                raise FormulaError(
                    f"The response {part.name} depends on the fitted rows, in a way that the fit's "
                    "file does not record. Fit the model again."
                )
