"""Cuts records between the members of a team, and joins them again."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.discrete.sweeps import DiscreteFit
from cdemodels.estimation.fit import DiscreteEstimate, Estimate, NormalEstimate
from cdemodels.estimation.solve.start import State
from cdemodels.inference.predictor_variance import EffectsPosterior
from cdemodels.results.records import Fit
from cdemodels.rows.layout import Factor, Layout


def with_lead(record: Any, layout: Layout, change: Callable[[Array], Array]) -> Any:
    """Replace, in a fixed order, every array that has a row for each of the lead's levels."""
    if not layout.factors:
        return record

    def again(part: Any) -> Any:
        return with_lead(part, layout, change)

    def flat(array: Array) -> Array:
        n_lead, others = len(array) - layout.rest_size, array.shape[1:]
        lead = change(
            array[:n_lead].reshape(n_lead // layout.lead_width, layout.lead_width, *others)
        )
        return np.concatenate(
            [lead.reshape(len(lead) * layout.lead_width, *others), array[n_lead:]]
        )

    def by_factor(parts: Sequence[Any], *names: str) -> list[Any]:
        def changed(part: Any) -> Any:
            if not names:
                return change(part)
            return replace(part, **{name: change(getattr(part, name)) for name in names})

        return [changed(part) if k == layout.lead else part for k, part in enumerate(parts)]

    match record:
        case Fit():
            return replace(record, estimate=again(record.estimate))
        case State():
            return replace(record, effects=flat(record.effects))
        case DiscreteFit():
            return replace(record, supports=by_factor(record.supports, "members"))
        case EffectsPosterior():
            slopes, shared = flat(record.slopes), flat(record.shared)
            return replace(record, slopes=slopes, shared=shared, stacks=by_factor(record.stacks))
        case Estimate():
            record = replace(record, state=again(record.state), restart=again(record.restart))
    match record:
        case DiscreteEstimate():
            supports = by_factor(record.supports, "members")
            return replace(record, first_stage=again(record.first_stage), supports=supports)
        case NormalEstimate(second_peak=peak, grid=grid):
            return replace(
                record,
                shaped_priors=by_factor(record.shaped_priors, "means", "variances"),
                second_peak=peak and peak._replace(state=again(peak.state)),
                grid=grid and grid._replace(sizes=change(grid.sizes)),
            )
    return record


def lead_arrays(record: Any, layout: Layout) -> list[Array]:
    found: list[Array] = []

    def keep(array: Array) -> Array:
        found.append(array)
        return array

    with_lead(record, layout, keep)
    return found


def joined(first: Any, layout: Layout, by_member: Sequence[list[Array]]) -> Any:
    """From the first member's record, and the `lead_arrays` of all."""
    arrays = zip(*by_member, strict=True)
    return with_lead(first, layout, lambda _: np.concatenate(next(arrays)))


def joined_layout(layouts: Sequence[Layout]) -> Layout:
    first = layouts[0]
    if not first.factors:
        return first
    leads, factors = [own.factors[first.lead] for own in layouts], list(first.factors)
    rank = np.concatenate([own.rank + np.int32(own.held.start) for own in leads])
    lead = Factor(*(getattr(leads[0], field.name) for field in fields(Factor)))
    factors[first.lead] = replace(lead, n_levels=len(rank), rank=rank)
    return Layout.of(factors, first.order[::-1])


def with_outline(record: Any, outline: Any) -> Any:
    """A fit travels without its outline, of which each side has its own."""
    return replace(record, outline=outline) if isinstance(record, Fit) else record
