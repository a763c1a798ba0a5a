"""Checks on callers' arguments: levels of confidence, names, and support sizes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from statistics import NormalDist
from typing import Any

import pandas as pd

from cdemodels.errors import OptionError, check_integer, suggest


def critical_value(alpha: float) -> float:
    """Return the half-width, in standard errors, of a normal interval at level 1 - alpha."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(
            f"alpha={alpha!r} must lie between 0 and 1. Use alpha=0.05 for 95% intervals."
        )
    return -NormalDist().inv_cdf(float(alpha) / 2)


def pick_names(kind: str, wanted: str | Sequence[str], known: Sequence[str]) -> list[str]:
    """Return one name or several as a list, having checked that the model has them."""
    names = (
        list(wanted) if hasattr(wanted, "__iter__") and not isinstance(wanted, str) else [wanted]
    )
    if not names:
        raise OptionError(f"The list is empty: name at least one {kind}.")
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)
    return [str(name) for name in names]


def unknown_name(kind: str, name: object, known: Sequence[str]) -> OptionError:
    """Build the error for a name that the model does not have."""
    listing = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
    return OptionError(
        f"The model has no {kind} {name!r}.{suggest(name, known)} It has {listing or 'none'}."
    )


def support_sizes(n_support: Any, n_levels: Mapping[str, int]) -> tuple[dict[str, int], list[str]]:
    """Each factor's number of support points, and a note on any that had to be capped."""
    if isinstance(n_support, Mapping | pd.Series):
        asked = dict(n_support)
        for name in asked:
            if name not in n_levels:
                raise OptionError(
                    f"n_support names {name!r}, which is not a factor of the model."
                    f"{suggest(name, n_levels)} The factors are {list(n_levels)}."
                )
    elif isinstance(n_support, Iterable) and not isinstance(n_support, str):
        given = list(n_support)
        if len(given) != len(n_levels):
            raise OptionError(
                f"n_support has {len(given)} entries, but the model has {len(n_levels)} factors, "
                f"{list(n_levels)}. Give one for each, in that order, or one number for all."
            )
        asked = dict(zip(n_levels, given, strict=True))
    else:
        asked = dict.fromkeys(n_levels, n_support)
    sizes, notes = {}, []
    for name, count in n_levels.items():
        size = asked.get(name)
        size = math.isqrt(count) if size is None else check_integer("n_support", size, 1)
        if size > count:
            notes.append(f"n_support={size} is capped at the {count} levels of {name!r}.")
        sizes[name] = min(size, count)
    return sizes, notes
