"""What a model may read beside its formula: side formulas, precision weights and trials."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, FormulaError, OptionError
from cdemodels.families.response import Response, snap_to_whole
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.columns.coding import CodedColumns, fit_coding
from cdemodels.formula.columns.variables import describe_variables
from cdemodels.formula.evaluation.context import Snapshot
from cdemodels.formula.evaluation.evaluate import Evaluator
from cdemodels.formula.evaluation.reading import read_numbers
from cdemodels.formula.evaluation.scope import Scope
from cdemodels.formula.spec import Spec
from cdemodels.formula.syntax.expression import Product
from cdemodels.formula.syntax.parser import ParsedFormula, parse_one_sided
from cdemodels.tables.gaps import CompleteRows, name_row
from cdemodels.tables.table import Table

# As in R, a proportion times its trials may be this far from a whole number.
_SUCCESS_ERROR = 1e-3


class Extras(NamedTuple):
    """The caller's arguments, as in `cdemodels.fit`."""

    zi: Any = None
    dispersion: Any = None
    var_weights: Any = None
    trials: Any = None

    @property
    def given(self) -> list[str]:
        return [name for name, value in zip(self._fields, self, strict=True) if value is not None]


NO_EXTRAS = Extras()


@dataclass(frozen=True)
class Side:
    """The columns of a *side formula*, which is the formula of ``zi=`` or ``dispersion=``."""

    columns: tuple[Array, ...]
    offset: Array | None
    spec: Spec


class SideFormula(NamedTuple):
    """A side formula that has been parsed, with the caller's values that it uses."""

    text: str
    parsed: ParsedFormula
    context: Mapping[str, Any]

    def read(self, rows: CompleteRows, layout: ArrayLayout | None, notes: list[str]) -> Side:
        evaluate = Evaluator(rows, self.context, {})
        spec, columns, _ = fit_fixed_part(self.text, self.parsed, evaluate, layout, notes)
        offset = total_offset(self.parsed.offsets, evaluate)
        notes += evaluate.notes
        return Side(columns, offset, replace(spec, context=spec.context.frozen()))


def fit_fixed_part(
    text: str | None,
    parsed: ParsedFormula,
    evaluate: Evaluator,
    layout: ArrayLayout | None,
    notes: list[str],
) -> tuple[Spec, tuple[Array, ...], tuple[CodedColumns, ...]]:
    """A formula's `Spec` without random terms, its columns, and those that categories determine.

    The caller freezes the spec's context, once every expression has been evaluated.
    """
    fixed, coded = fit_coding(parsed.fixed, evaluate, notes, None)
    columns = tuple(fixed.columns(evaluate, coded))
    described, context = describe_variables(fixed, coded, evaluate.rows), Snapshot(evaluate.context)
    read = described, evaluate.learnt, context, layout
    return Spec(text, fixed, (), parsed.offsets, None, *read), columns, fixed.coded_columns(coded)


def total_offset(parts: Product, evaluate: Evaluator) -> Array | None:
    offsets = [read_numbers(evaluate(part), part.name) for part in parts]
    return reduce(np.add, offsets) if offsets else None


def parse_sides(
    extras: Extras, table: Table, context: Mapping[str, Any] | None, main: ParsedFormula
) -> dict[str, SideFormula]:
    """The side formulas by their arguments' names. As in glmmTMB, ``zi="~ 0"`` means none."""
    sides = {}
    for name, text in {"zi": extras.zi, "dispersion": extras.dispersion}.items():
        if text is None:
            continue
        scope = Scope(table, context)
        side = SideFormula(text, parse_one_sided(name, text, scope.read), scope.used)
        if len(main.response) == 1 and main.response in side.parsed.fixed:
            raise FormulaError(f"{name}={text!r} has the response as a covariate. Remove it there.")
        if side.parsed.fixed or side.parsed.offsets:
            sides[name] = side
        elif name == "dispersion":
            raise FormulaError(f"dispersion={text!r} has no terms. Write '~ 1' for a constant.")
    return sides


def is_proportion(values: Array) -> bool:
    """Whether some values lie strictly between 0 and 1."""
    between = values[(values > 0) & (values < 1)]
    return bool((snap_to_whole(between) % 1).any())


def with_trials(response: Response, rows: CompleteRows, name: str) -> Response:
    """Turn a proportion into successes, out of the trials in the column `name`."""
    if response.trials is not None:
        raise OptionError(f"{response.name} already gives the trials. Leave out trials=.")
    if response.categories is not None:
        raise DataError(
            f"With trials= the response must be a proportion, but {response.name!r} holds labels. "
            "To count a row several times, pass weights=."
        )
    trials = snap_to_whole(read_numbers(rows.columns[name], name))
    return successes_of(response, trials, name, rows.index)


def successes_of(response: Response, trials: Array, name: str, index: pd.Index) -> Response:
    shares = response.values
    successes = np.rint(shares * trials) + 0.0

    def require(valid: Array, needs: str, cure: str) -> None:
        if not valid.all():
            at = int(np.argmin(valid))
            raise DataError(
                f"{needs}, but {response.name!r} is {shares[at]:.10g} and {name!r} is "
                f"{trials[at]:.10g} in {name_row(index, at)}. {cure}"
            )

    cure = 'For proportions that are not counts of trials, use family="beta".'
    require((trials >= 0) & (trials % 1 == 0), "Trials must be whole numbers from 0 up", cure)
    require(
        (successes >= 0) & (successes <= trials),
        "With trials the response must be a proportion, from 0 to 1",
        "For a count of successes write I(y / n), or cbind(y, n - y) without trials=.",
    )
    require(
        np.abs(shares * trials - successes) <= _SUCCESS_ERROR,
        "A proportion times its trials must be a whole number",
        f"If it was rounded, compute the counts and write cbind(successes, failures). {cure}",
    )
    return replace(response, values=successes, trials=trials)
