"""The functions that every formula can call."""

import builtins
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from cdemodels.formula.evaluation import bases, recoding
from cdemodels.formula.evaluation.reading import Categories
from cdemodels.tables.dtypes import as_series

_FROM_NUMPY = "abs cos exp exp2 expm1 floor log10 log1p log2 sign sin sqrt tan tanh pi"
_FROM_PYTHON = "bool dict float int len list range str sum tuple"
_FROM_FORMULAIC = "cc cr cs standardize contr Treatment Poly Sum Helmert Diff"
_MAX_STEPS = 100_000

WITH_MEMORY = (bases, recoding)
"""The modules whose functions take a `Memory` first."""


def _categories(x: Any, **settings: Any) -> Categories:
    marked = x if isinstance(x, Categories) else Categories(x)
    return replace(marked, **{key: value for key, value in settings.items() if value is not None})


def _c_of_formulaic(data: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    return _categories(data, contrasts=contrasts, levels=levels)


def _factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool | None = None
) -> Categories:
    if labels is not None:
        if levels is None:
            raise ValueError("labels= needs levels=, to say which value gets which label")
        renamed = dict(zip(levels, labels, strict=True))
        x = as_series(x, "x").astype(object).map(lambda value: renamed.get(value, value))
        levels = list(dict.fromkeys(labels))
    marked = _categories(x, levels=levels, ordered=ordered)
    return marked if levels is None else replace(marked, reference=None)


def _ordered(x: Any, levels: Any = None, labels: Any = None) -> Categories:
    return _factor(x, levels, labels, ordered=True)


def _relevel(x: Any, ref: Any) -> Categories:
    return _categories(x, reference=ref)


def _identity(x: Any) -> Any:
    return x


def _log_as_ratio(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _log(x: Any, base: Any = None) -> Any:
    """As in R, exact at the powers of 2 and 10: ``floor(log(1000, 10))`` is 3."""
    x = np.multiply(x, 1.0)
    if np.ndim(base) == 0 and base in (2, 10):
        return np.log2(x) if base == 2 else np.log10(x)
    return _log_as_ratio(x, base)


def _round(x: Any, decimals: int = 0) -> Any:
    """R takes the nearer candidate. NumPy's scaling makes a tie of 0.15, which is just below it."""
    if decimals <= 0 or np.asarray(x).dtype.kind != "f":
        return np.round(x, decimals)
    size, scale = np.abs(x), 10.0**decimals
    low, high = np.floor(size * scale), np.ceil(size * scale)
    below, above = size - low / scale, high / scale - size
    is_low = (below < above) | ((below == above) & (low % 2 == 0))
    return np.sign(x) * np.where(is_low, low, high) / scale


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def _sequence(
    from_: float, to: float, by: float | None = None, length_out: int | None = None
) -> list[float]:
    if length_out is None:
        by = (1 if from_ <= to else -1) if by is None else by
        n_steps = np.floor((to - from_) / by + 1e-10)  # R's allowance for rounding
    elif by is None:
        n_steps = np.ceil(length_out) - 1
        by = (to - from_) / max(n_steps, 1)
    else:
        raise ValueError("seq() takes by= or length.out=, not both")
    if not 0 <= n_steps <= _MAX_STEPS:
        raise ValueError(f"seq() must reach its end in at most {_MAX_STEPS:,} steps")
    steps = np.clip(from_ + by * np.arange(n_steps + 1), min(from_, to), max(from_, to)).tolist()
    return [*steps[:-1], to] if length_out and n_steps else steps


FUNCTIONS_OF_REVISION_1 = {
    "log": _log_as_ratio,
    "round": np.round,
    "as.numeric": lambda x: as_series(x, "x").astype(np.float64),
    "as.integer": lambda x: np.trunc(as_series(x, "x").astype(np.float64)),
}


@cache
def built_in_names() -> dict[str, Any]:
    """Return the built-in functions and constants by name."""
    from formulaic.transforms import TRANSFORMS

    return {
        **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
        **{name: getattr(builtins, name) for name in _FROM_PYTHON.split()},
        **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
        **dict.fromkeys(("TRUE", "T"), True),
        **dict.fromkeys(("FALSE", "F"), False),
        **dict.fromkeys(("factor", "as.factor"), _factor),
        **dict.fromkeys(("ordered", "as.ordered"), _ordered),
        "C": _c_of_formulaic,
        "relevel": _relevel,
        "I": _identity,
        "np": np,
        "pd": pd,
        "c": _combine,
        "seq": _sequence,
        "Inf": np.inf,
        "log": _log,
        "round": _round,
        "ceiling": np.ceil,
        "ifelse": np.where,
        "min": lambda *values: min(map(np.min, values)),
        "max": lambda *values: max(map(np.max, values)),
        "pmin": lambda *values: reduce(np.minimum, values),
        "pmax": lambda *values: reduce(np.maximum, values),
        "as.numeric": recoding.as_numeric,
        "as.integer": recoding.as_integer,
        **{name: getattr(module, name) for module in WITH_MEMORY for name in module.__all__},
    }
