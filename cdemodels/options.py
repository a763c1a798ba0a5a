"""From the caller's `n_support` to a size for each factor."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from cdemodels.errors import OptionError, check_integer, suggest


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
