"""A fitted model's formula on a planned design, with its columns coded as they were in the fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels.errors import OptionError
from cdemodels.formula import Extras
from cdemodels.model import CDE
from cdemodels.repeated.template import Template
from cdemodels.results.prediction.simulation import planned_trials
from cdemodels.results.records import Fit
from cdemodels.tables.table import Table


def planned_model(fit: Fit, has_trials: bool, given: Mapping[str, Any], data: Any) -> CDE:
    """`given` has the caller's weights, offset, trials and var_weights, or None for the fit's."""
    outline, spec, table = fit.outline, fit.outline.spec, Table(data)
    if spec.formula is None:
        raise OptionError("A planned design needs a fit from a formula. Leave out data.")
    sides = {part.name: part.spec for part in outline.sides if part.spec}
    if any(own.depends_on_rows for side in sides.values() for own in side.learnt.values()):
        raise OptionError(
            "A planned design is not offered if zi= or dispersion= has a spline or a scaled "
            "variable. Compute that as a column, in the fit and in the design."
        )
    fitted: dict[str, Any] = {
        "weights": outline.weights_argument,
        "offset": spec.offset_argument,
        "var_weights": spec.precisions_argument,
    }
    columns = {name: own if given[name] is None else given[name] for name, own in fitted.items()}
    for name, own in columns.items():
        if given[name] is None and own is not None and own not in table:
            raise OptionError(
                f"The fit has {name}=, so the planned design needs that too: pass it."
            )
    trials = given["trials"]
    if has_trials:
        trials = planned_trials(fit, data, trials, np.ones(table.n_rows, bool))
    zi, dispersion = [
        sides[name].formula if name in sides else None for name in ("zi", "dispersion")
    ]
    extras = Extras(zi, dispersion, columns.pop("var_weights"), trials)
    context = spec.context.restore()
    for side in sides.values():
        context.update(side.context.restore())
    right_side = _right_side(spec.formula)
    template = Template.of(right_side, table, outline.family, context, extras, **columns)
    template = replace(template, plan=replace(template.plan, learnt=spec.learnt))
    if outline.family.kind != "ordinal":
        return template.with_placeholder()
    labels = outline.category_labels
    return template.with_placeholder(pd.Categorical(labels, labels, ordered=True))


def _right_side(formula: str) -> str:
    """After the first tilde that is in no bracket and no quotes."""
    depth, quote = 0, ""
    for position, mark in enumerate(formula):
        if mark in "`'\"" and quote in ("", mark):
            quote = "" if quote else mark
        elif not quote and mark == "~" and not depth:
            return formula[position + 1 :]
        elif not quote:
            depth += (mark in "([{") - (mark in ")]}")
    return formula
