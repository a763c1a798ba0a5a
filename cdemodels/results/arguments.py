"""Checks on the arguments that several parts of the results share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from cdemodels.errors import OptionError, suggest

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults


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


def name_fits(
    results: tuple[Any, ...], names: Sequence[str] | None, default: str
) -> dict[str, CDEResults]:
    """Label fits given one by one, in a list or in a dict; `default` formats a position."""
    from cdemodels.results.core import CDEResults

    fits = list(results)
    if len(fits) == 1 and isinstance(fits[0], dict):
        names = list(fits[0]) if names is None else names
        fits = list(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = list(fits[0])
    if not fits:
        raise OptionError("No fits were given. Pass the results of cde.fit.")
    for position, fit in enumerate(fits, 1):
        if not isinstance(fit, CDEResults):
            raise OptionError(
                f"Argument {position} is a {type(fit).__name__}, not a fit. "
                "Pass the results of cde.fit or CDE.fit, and labels as names=[...]."
            )
    if names is None:
        names = [default.format(position + 1) for position in range(len(fits))]
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != len(fits):
        raise OptionError(f"names has {len(labels)} labels for {len(fits)} fits. Give one each.")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise OptionError(f"The name {label!r} is used {count} times. Give each fit its own.")
    return dict(zip(labels, fits, strict=True))
