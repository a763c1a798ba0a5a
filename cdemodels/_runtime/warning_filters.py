"""Removes the warning filters that pandas and numba leave behind when fits overlap.

Both use `warnings.catch_warnings`. If two threads leave such blocks out of turn, one block's
settings stay for good. Putting everything back as it was would also undo what the user's other
threads have done meanwhile, so only those libraries' own settings are taken out.
"""

import warnings
from typing import Any

# The action and category of their filters, none of which names a message or a module.
_COMPILER_FILTER = ("always", "NumbaWarning")
_LIBRARY_FILTERS = {
    _COMPILER_FILTER,
    ("always", "DeprecationWarning"),
    ("ignore", "UserWarning"),
    ("ignore", "VisibleDeprecationWarning"),
}
# numba also points these at a list, where every later warning would vanish.
_DISPLAY_HOOKS = ("showwarning", "_showwarnmsg_impl")


class FilterSnapshot:
    """How warnings were handled before the fits began."""

    def __init__(self) -> None:
        self._list, self._entries = warnings.filters, list(warnings.filters)
        self._hooks = {name: getattr(warnings, name, None) for name in _DISPLAY_HOOKS}

    def remove_stranded(self) -> None:
        filters: Any = warnings.filters
        # A block that was left out of turn leaves its own copy of the list behind.
        if filters is self._list:
            return
        for entry in [entry for entry in filters if entry not in self._entries]:
            action, message, category, module, _ = entry
            kind = action, getattr(category, "__name__", None)
            if kind in _LIBRARY_FILTERS and message is None and module is None:
                filters.remove(entry)
                if kind == _COMPILER_FILTER:
                    vars(warnings).update(self._hooks)
