"""Labels for the fits that a caller passes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from cdemodels.errors import OptionError
from cdemodels.results.core import CDEResults


def name_fits(
    results: tuple[Any, ...], names: Sequence[str] | None, default: str
) -> dict[str, CDEResults]:
    """Label fits given one by one, in a list or in a dict; `default` formats a position."""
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
