"""Checks on callers' arguments: levels of confidence, names, keywords and support sizes."""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Real
from statistics import NormalDist
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_integer, suggest

P = ParamSpec("P")
T = TypeVar("T")

# R's names for arguments that have another one here, and what to do for those that have none.
_R_SPELLINGS = {
    "REML": "reml",
    "lmer.df": "ddf",
    "na.action": "missing",
    "nAGQ": "approximation",
    "verbose": "progress",
    "ncpus": "n_jobs",
    "nsim": "n_sim",
    "newdata": "data",
    "newparams": "params",
    "re.form": "effects",
    "use.u": "effects",
    "allow.new.levels": "new_levels",
    "specs": "variables",
    "type": "scale which",
    "level": "alpha",
    "ziformula": "zi",
    "exog.infl": "zi",
    "dispformula": "dispersion",
    "freq.weights": "weights",
}
_R_ADVICE = {
    "control": "Pass maxiter= and tol= to the fit.",
    "subset": "Filter the data first.",
    "contrasts": "Write C(x, Sum) in the formula. anova() is the same under any coding.",
    "random": "Write random terms in the formula, such as (1|subject).",
    "ddf": "Pass ddf= to the fit.",
}


def critical_value(alpha: float) -> float:
    """Return the half-width, in standard errors, of a normal interval at level 1 - alpha."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(
            f"alpha={alpha!r} must lie between 0 and 1. Use alpha=0.05 for 95% intervals."
        )
    return -NormalDist().inv_cdf(float(alpha) / 2)


def critical_values(alpha: float, df: Array) -> Array:
    """Return the same for t intervals. Infinite degrees of freedom give the normal one."""
    normal = critical_value(alpha)
    if np.isinf(df).all():
        return np.full(np.shape(df), normal)
    from scipy.special import stdtrit

    return -stdtrit(df, float(alpha) / 2)


def two_sided_pvalues(statistics: Array, df: Array) -> Array:
    """Return the p-values of t statistics, or of z statistics where `df` is infinite."""
    if np.isinf(df).all():
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistics])
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistics))


def check_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise Python's error for an unknown keyword, with a pointer if it is R's or misspelt."""
    for name in given:
        if name not in known:
            ours = set(_R_SPELLINGS.get(name.replace("_", "."), "").split()).intersection(known)
            advice = f"Write {min(ours)}= here." if ours else _R_ADVICE.get(name)
            pointer = f" {advice}" if advice else suggest(name, known)
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}.{pointer}")


def with_pointers(function: Callable[P, T]) -> Callable[P, T]:
    """Have a function's keywords checked by `check_keywords`."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(function.__name__, kwargs, known)
        return function(*args, **kwargs)

    return checked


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


def support_sizes(
    n_support: Any, n_levels: Mapping[str, int]
) -> tuple[dict[str, int], tuple[int, ...], list[str]]:
    """Each factor's number of support points; which were left out; and a note on any capped."""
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
    return sizes, tuple(k for k, name in enumerate(n_levels) if asked.get(name) is None), notes
