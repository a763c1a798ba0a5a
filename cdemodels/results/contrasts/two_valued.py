"""Which numeric variables have only two values, and so count as categorical in marginal means."""

from contextlib import suppress

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import CDEError, muted
from cdemodels.estimation import tuning
from cdemodels.formula import Spec
from cdemodels.formula.syntax.expression import name_of, variables_of
from cdemodels.results.contrasts.formulas import Formula
from cdemodels.results.distant import needs_rows
from cdemodels.results.findings import kept_in_fit
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.side_values import columns_at
from cdemodels.rows.arranging.side_columns import SidePart


@kept_in_fit
@needs_rows
def two_valued(fit: Fit, prepared: PreparedRows) -> tuple[str, ...]:
    """The numeric variables that have only two values in the fitted rows."""
    outline, found = fit.outline, []
    for side in (None, *(part for part in outline.sides if part.spec is not None)):
        spec = Formula.of(outline, side).spec
        for name in (name for name, own in spec.described.items() if own.values is None):
            # The formula need not be defined where the other variables are at their means.
            with muted(), suppress(CDEError):
                found += [name] * _has_two_values(prepared, spec, side, name)
    return tuple(found)


def _has_two_values(prepared: PreparedRows, spec: Spec, side: SidePart | None, name: str) -> bool:
    """The variable itself is not kept, so this looks at the columns that it alone makes."""
    kept = prepared.outline.exog_columns if side is None else side.kept
    names = [spec.fixed.names[j] for j in kept]
    own = [name_of(p) for p in spec.fixed.products if variables_of([p]) == (name,)]
    positions = [names.index(c) for term in own for c in spec.term_columns[term] if c in names]
    if not positions:
        return False
    low, high = spec.grid(name, 2)[1][:, kept[positions]]
    reach = tuning.ALIASED * np.abs(high - low)

    def is_neither(span: slice) -> Array:
        if side is None:
            columns = prepared.exog_at(positions, span)
        else:
            columns = columns_at(prepared, side, span)[:, positions]
        return ~(np.minimum(np.abs(columns - low), np.abs(columns - high)) <= reach)

    return not prepared.problem.rows.largest(is_neither)
