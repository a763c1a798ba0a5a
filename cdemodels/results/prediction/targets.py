"""The rows to predict for, fitted or new, and their linear predictor."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import CDEError, DataError, OptionError, check_choice, muted
from cdemodels.estimation.mixture.groups import Groups
from cdemodels.formula import MISSING, UNSEEN, Term
from cdemodels.results import side_values
from cdemodels.results.findings import random_effects, reported_estimate
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.tables.lazy import collected, is_lazy, is_mentioned


@dataclass(frozen=True)
class Targets:
    """Input rows, of which only the usable ones have arrays.

    Attributes
    ----------
    index
        The labels of all the input rows.
    usable
        Which of them get a prediction.
    eta
        The linear predictor of each usable row.
    exog, terms
        The usable rows' columns of ``exog_names``, and their factors if effects count.
    own
        Their values of the family's own parameters.
    newcomers
        Of a mixture, by factor: the groups that the usable rows with new levels may be in.
    left_out
        If effects do not count: the factors, with every level unseen. None if the data lack the
        columns of their slopes.
    """

    index: pd.Index
    usable: Array
    eta: Array
    exog: Array
    terms: tuple[Term, ...]
    own: side_values.OwnValues
    newcomers: dict[str, Groups] = field(default_factory=dict)
    left_out: tuple[Term, ...] | None = ()

    def every(self, step: int) -> "Targets":
        """Every so many of the usable rows, without their labels."""
        chosen, newcomers = np.arange(len(self.eta)) % step == 0, dict(self.newcomers)
        for term in self.terms:
            if (groups := newcomers.get(term.factor)) and groups.columns.shape[1] > 1:
                columns = groups.columns[:, chosen[term.codes == UNSEEN]]
                newcomers[term.factor] = groups.given(columns)
        terms = tuple(_subset(term, chosen) for term in self.terms)
        left_out = self.left_out and tuple(_subset(term, chosen) for term in self.left_out)
        arrays = chosen[chosen], self.eta[chosen], self.exog[chosen]
        index = pd.RangeIndex(chosen.sum())
        return Targets(index, *arrays, terms, self.own.at(chosen), newcomers, left_out)


def linear_predictor(fit: Fit, prepared: PreparedRows, effects: bool = True) -> Array:
    """Return eta for the rows in use, offset included."""
    rows = prepared.problem.rows
    units, state = fit.outline.units, reported_estimate(fit, prepared).state
    eta = rows.linear_predictor(state.coefficients, state.effects if effects else None)
    eta = units.centre + units.scale * prepared.in_input_order(eta)
    return eta + units.threshold_shift(fit.family, state.coefficients)


def with_columns_collected(fit: Fit, data: Any, *names: Any) -> Any:
    """A lazy frame's columns for all of a fit's formulas, and any that `names` mention."""
    if not is_lazy(data) or fit.outline.spec.layout is not None:
        return data
    columns = {name for spec in fit.outline.specs for name in spec.columns_read(True)}
    return collected(data, lambda name: name in columns or is_mentioned(name, names))


def read_targets(
    fit: Fit,
    prepared: PreparedRows,
    data: Any,
    effects: bool,
    new_levels: str,
    offset: Any,
    groups: Any,
    needs: str,
) -> Targets:
    """Replay the model on new data, or on the data it was fitted to if there are none.

    A lazy frame must have been through `with_columns_collected`. `needs` says which of the family's
    parameters matter; see `side_values.replayed`.
    """
    check_choice("new_levels", new_levels, ("population", "nan", "raise"))
    if not isinstance(effects, bool | np.bool_):
        raise OptionError(f"effects={effects!r} must be True (all factors) or False (none).")
    left_out: tuple[Term, ...] | None
    if data is None:
        if offset is not None or groups is not None:
            raise OptionError("offset and groups describe new rows. Pass those rows as data too.")
        eta = linear_predictor(fit, prepared, effects)
        kept, own = prepared.is_kept, side_values.fitted(fit, prepared)
        terms = prepared.terms if effects else ()
        left_out = () if effects else tuple(map(as_unseen, prepared.terms))
        return Targets(prepared.input_index, kept, eta, prepared.exog, terms, own, {}, left_out)

    new = fit.outline.spec.replay(data, effects=bool(effects), offset=offset, groups=groups)
    usable = np.asarray(~np.isnan(new.exog).any(axis=1))
    own = side_values.replayed(fit, data, len(usable), needs)
    usable &= ~np.isnan(own.values).any(axis=0)
    if new.offset is not None:
        usable &= ~np.isnan(new.offset)
    for term in new.terms:
        usable &= (term.codes != MISSING) & ~np.isnan(multiplier_matrix(term)).any(axis=1)
        unseen = term.codes == UNSEEN
        if new_levels == "nan":
            usable &= ~unseen
        elif new_levels == "raise" and unseen.any():
            raise DataError(
                f"{unseen.sum()} of {len(unseen)} rows have a level of {term.factor!r} that the "
                f"fit did not see, such as {', '.join(map(repr, new.unseen[term.factor]))}. "
                "Pass new_levels='population' to give them no effect, or 'nan' to skip them."
            )

    columns = {}
    for term in new.terms:
        unseen, membership = usable & (term.codes == UNSEEN), fit.outline.membership_of(term.factor)
        if membership is not None and unseen.any():
            columns[term.factor] = membership.columns(data)
            usable &= ~(unseen & np.isnan(columns[term.factor]).any(axis=0))

    exog = new.exog[np.ix_(usable, fit.outline.exog_columns)]
    terms = tuple(_subset(term, usable) for term in new.terms)
    eta = exog @ fit.params[: exog.shape[1]]
    if new.offset is not None:
        eta += new.offset[usable]
    newcomers = {}
    for k, term in enumerate(terms):
        unseen = usable & (new.terms[k].codes == UNSEEN)
        if fit.estimate.groups and unseen.any():
            traits = columns[term.factor][:, unseen] if term.factor in columns else None
            newcomers[term.factor] = fit.estimate.groups[k].given(traits)
    left_out = () if effects else _left_out(fit, data, groups, usable)
    rows = Targets(new.index, usable, eta, exog, terms, own.at(usable), newcomers, left_out)
    return replace(rows, eta=eta + sum(fitted_effects(fit, prepared, rows)))


def as_unseen(term: Term) -> Term:
    return replace(term, codes=np.full_like(term.codes, UNSEEN))


def _left_out(fit: Fit, data: Any, groups: Any, usable: Array) -> tuple[Term, ...] | None:
    try:
        with muted():
            terms = fit.outline.spec.unknown_levels(data, groups)
            return tuple(_subset(term, usable) for term in terms)
    except CDEError:
        return None


def fitted_effects(fit: Fit, prepared: PreparedRows, rows: Targets) -> list[Array]:
    """Return what each factor adds to eta. A new level has its prior mean, which is mostly zero."""
    parts = []
    for k, term in enumerate(rows.terms):
        parts.append(effect_by_row(term, random_effects(fit, prepared)[term.factor].to_numpy()))
        if prior := rows.newcomers.get(term.factor):
            unseen, means = term.codes == UNSEEN, prior.priors.T @ prior.points
            z = multiplier_matrix(term)[unseen] @ fit.outline.outward(k)
            parts[-1][unseen] = (z * means).sum(axis=1)
    return parts


def multiplier_matrix(term: Term) -> Array:
    """Return what multiplies each of a level's effects, as rows by effect columns."""
    ones = np.ones(len(term.codes))
    return np.column_stack([ones if column is None else column for column in term.multipliers])


def effect_by_row(term: Term, effects: Array) -> Array:
    """Return what a table of effects by level adds to each row; zero for unseen levels."""
    seen = term.codes >= 0
    by_row = effects[np.where(seen, term.codes, 0)]
    return np.where(seen, np.einsum("ij,ij->i", multiplier_matrix(term), by_row), 0.0)


def among_all_rows(values: Array, usable: Array, fill: float = np.nan) -> Array:
    """Put the usable rows' values in their places among all the rows."""
    everywhere = np.full((len(usable), *values.shape[1:]), fill)
    everywhere[usable] = values
    return everywhere


def _subset(term: Term, rows: Array) -> Term:
    multipliers = tuple(None if column is None else column[rows] for column in term.multipliers)
    return replace(term, codes=term.codes[rows], multipliers=multipliers)
