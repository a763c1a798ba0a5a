"""A `cached_property` that cannot deadlock workers which are threads of one process."""

import functools
from typing import TYPE_CHECKING, Any


class _Lockless(functools.cached_property):
    """Before Python 3.12 all instances share a lock, which a waiting worker would keep."""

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
