"""A `cached_property` that is safe for members of a team."""

import functools
from typing import TYPE_CHECKING, Any


class _Lockless(functools.cached_property):
    """Before Python 3.12 one lock serves all instances, and would be held while a member waits."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[str(self.attrname)] = self.func(instance)
        return value


if TYPE_CHECKING:
    from functools import cached_property
else:
    cached_property = _Lockless

__all__ = ["cached_property"]
