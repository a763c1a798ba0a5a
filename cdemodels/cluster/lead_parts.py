"""Cuts records between the workers, and joins what the workers return.

A field is split if its type says so: see `rows.levels.ByLevel` and `ByEffect`. Everything else must
be the same on all the workers, which is checked. So a split field that is not declared is an error.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.cluster.exchange import OutOfStep, out_of_step
from cdemodels.results.records import Fit
from cdemodels.rows.layout import Factor, Layout
from cdemodels.rows.levels import Axis

# Rounding may make the workers' copies differ by this share of their size, or by this much.
_RELATIVE_GAP, _ABSOLUTE_GAP = 1e-4, 1e-9


class _Place(NamedTuple):
    """The field that a value is in, its declared axis, and its position in the nearest list."""

    name: str = "the result"
    axis: Axis | None = None
    position: int | None = None

    def lead_rows(self, layout: Layout) -> int:
        """The rows that each of the lead's levels has in an array here. Zero if it is not split."""
        if self.axis is Axis.EFFECTS:
            return layout.lead_width
        is_lead = bool(layout.factors) and self.position in (None, layout.lead)
        return int(self.axis is Axis.LEVELS and is_lead)


def _axis_of(hint: Any) -> Axis | None:
    if isinstance(hint, Axis):
        return hint
    return next(filter(None, map(_axis_of, get_args(hint))), None)


@cache
def _declared_axes(kind: Any) -> dict[str, Axis | None]:
    """For each field. Those that the constructor does not take are caches, and are left behind."""
    hints = get_type_hints(kind, include_extras=True)
    names = [own.name for own in fields(kind) if own.init] if is_dataclass(kind) else kind._fields
    return {name: _axis_of(hints.get(name)) for name in names}


def _merged(copies: Sequence[Any], merge: Callable[[Any, _Place], Any], place: _Place) -> Any:
    """One record from several of the same structure. `merge` gets the copies of each value."""
    first = copies[0]
    kind: Any = type(first)
    if any(type(own) is not kind for own in copies):
        raise _differing(place)
    if hasattr(kind, "__dataclass_fields__") or hasattr(kind, "_fields"):
        values = {}
        for name, axis in _declared_axes(kind).items():
            inner = _Place(f"{kind.__name__}.{name}", axis, place.position)
            values[name] = _merged([getattr(own, name) for own in copies], merge, inner)
        return kind(**values)
    if isinstance(first, dict):
        _require_same([list(own) for own in copies], place)
        merged = copy.copy(first)
        merged.update({key: _merged([own[key] for own in copies], merge, place) for key in first})
        return merged
    if kind in (list, tuple):
        _require_same([len(own) for own in copies], place)
        return kind(
            _merged(items, merge, place._replace(position=k) if kind is list else place)
            for k, items in enumerate(zip(*copies, strict=True))
        )
    return merge(copies, place)


def _differing(place: _Place) -> OutOfStep:
    return out_of_step(f"They disagree on {place.name}, which is not declared to be split.")


def _require_same(copies: Sequence[Any], place: _Place) -> None:
    if any(own != copies[0] for own in copies):
        raise _differing(place)


def _common(copies: Sequence[Any], place: _Place) -> Any:
    """The first of some copies that must be equal."""
    first = copies[0]
    if isinstance(first, pd.DataFrame | pd.Series):
        _merged([pd.DataFrame(own).to_dict("split") for own in copies], _common, place)
        return first
    if hasattr(first, "__dict__") and type(first).__eq__ is object.__eq__ and not callable(first):
        _merged([vars(own) for own in copies], _common, place)
        return first
    _require_same([np.shape(own) for own in copies], place)
    are_equal: Callable[[Any], Any] = partial(np.array_equal, first)
    if np.asarray(first).dtype.kind == "f":
        size = np.max(np.abs(first), initial=0.0, where=np.isfinite(first))
        gap = _RELATIVE_GAP * size + _ABSOLUTE_GAP
        are_equal = partial(np.allclose, first, rtol=0.0, atol=gap, equal_nan=True)
    if not all(map(are_equal, copies[1:])):
        raise _differing(place)
    return first


def cut(record: Any, layout: Layout, levels: slice) -> Any:
    """The record of a worker that holds these of the lead's levels."""

    def cut_array(copies: Sequence[Array], place: _Place) -> Any:
        value, width = copies[0], place.lead_rows(layout)
        if not width or value is None:
            return value
        rest = value[layout.factors[layout.lead].n_levels * width :]
        return np.concatenate([value[levels.start * width : levels.stop * width], rest])

    return _merged([record], cut_array, _Place())


def joined(records: Sequence[Any], layout: Layout) -> Any:
    """The record for all the lead's levels, from that of each worker."""

    def join_arrays(copies: Sequence[Array], place: _Place) -> Any:
        if not (width := place.lead_rows(layout)) or copies[0] is None:
            return _common(copies, place)
        n_rest = layout.rest_size if place.axis is Axis.EFFECTS else 0
        leads, rests = zip(*(np.split(own, [len(own) - n_rest]) for own in copies), strict=True)
        if sum(map(len, leads)) != layout.factors[layout.lead].n_levels * width:
            raise out_of_step(f"Their parts of {place.name} do not add up to the lead's levels.")
        return np.concatenate([*leads, _common(rests, place)])

    return _merged(records, join_arrays, _Place())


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
    """A fit travels without its outline, as the client and each worker have their own."""
    return replace(record, outline=outline) if isinstance(record, Fit) else record
