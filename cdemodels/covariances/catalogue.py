"""The registry of covariance structures, by the names that formulas and stored fits use."""

from cdemodels.covariances.structure import Structure
from cdemodels.covariances.unstructured import Unstructured
from cdemodels.errors import OptionError

_structures: dict[str, type[Structure]] = {kind.name: kind for kind in (Unstructured,)}
_BUILT_IN = frozenset(_structures)


def register(kind: type[Structure]) -> type[Structure]:
    """A class decorator that makes a structure available as ``name(effects | factor)``."""
    if not (isinstance(kind, type) and issubclass(kind, Structure) and kind.name.isidentifier()):
        raise OptionError(f"{kind!r} must be a subclass of Structure, with one word as its `name`.")
    if kind.name in _BUILT_IN:
        raise OptionError(f"{kind.name!r} is a built-in structure. Give yours another name.")
    _structures[kind.name] = kind
    return kind


def find(name: str) -> type[Structure] | None:
    return _structures.get(name)
