"""Checks on the arguments that several parts share."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist

from cdemodels.errors import OptionError, suggest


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
