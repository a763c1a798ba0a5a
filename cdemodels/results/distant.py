"""Rows that a Dask cluster holds: how work gets to them, and what is refused there."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

from cdemodels.errors import OptionError
from cdemodels.estimation.estimators import Feature, estimator_named
from cdemodels.results.records import Outline, PreparedRows

P = ParamSpec("P")
T = TypeVar("T")

_IN_MEMORY = "Fit a sample in memory for that, such as data.sample(frac=0.01).compute()."
_ROW_BY_ROW = "Its rows stay on the cluster, where res.predict(data) gives a lazy column."
_CURES = dict.fromkeys(("fittedvalues", "resid", "linear_predictor"), _ROW_BY_ROW) | dict.fromkeys(
    ("get_prediction", "simulate"), "Pass it data that are in memory."
)
_NEED_COLUMNS = ("sandwich", "bootstrap", "parametric", "cluster")


class NeedsLocalRows(OptionError):
    """A method that catches this can raise it again with its own name in the message."""


def not_on_dask(what: str, cure: str | None = None) -> OptionError:
    cure = cure or _CURES.get(what, _IN_MEMORY)
    return OptionError(f"{what} is not offered for a fit on a Dask frame. {cure}")


def check_offered(method: Any = None, cov_type: Any = None, membership: Any = None) -> None:
    if method is not None and not estimator_named(method).supports(Feature.DASK):
        raise not_on_dask(f'method="{method}"')
    if membership is not None:
        raise not_on_dask("membership=")
    if isinstance(cov_type, str) and cov_type in _NEED_COLUMNS:
        raise not_on_dask(f"cov_type={cov_type!r}", 'Use "marginal" or "plugin".')


class DistantRows:
    """Stands in for the `PreparedRows` of a model of a Dask frame, which is its `source`."""

    outline: Outline
    source: Any
    n_input_rows: int
    has_trials: bool
    fingerprint: int
    column_checksums: dict[str | None, int]

    def run(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Call a `needs_rows` function on every share of the rows at once."""
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in {*dir(PreparedRows), *PreparedRows.__annotations__}:
            raise AttributeError(name)
        raise NeedsLocalRows(*not_on_dask(f"model.{name}").args)

    def __reduce__(self) -> NoReturn:
        raise not_on_dask("Pickling", "Use res.save(path) and cde.load(path).")


def hold_same_rows(first: Any, second: Any) -> bool:
    """Whether both are on Dask, with the same responses and values of the columns that both read.

    Their fingerprints may still differ: after a merge, a row's label depends on the columns read.
    """
    if not (isinstance(first, DistantRows) and isinstance(second, DistantRows)):
        return False
    others = second.column_checksums
    return all(others.get(name, own) == own for name, own in first.column_checksums.items())


def needs_rows(function: Callable[P, T]) -> Callable[P, T]:
    """Make a module's function run where the rows are held. One argument must be those rows.

    On a cluster each process calls it, with its own share of those rows and of any record that has
    something for each of the lead's levels. So it must sum through the methods of the rows and of
    the factors, and return the same on all of them, apart from fields of type `ByLevel` or
    `ByEffect`.
    """

    @wraps(function)
    def located(*args: P.args, **kwargs: P.kwargs) -> T:
        for argument in args:
            if isinstance(argument, DistantRows):
                return argument.run(function, args, kwargs)
        return function(*args, **kwargs)

    return located
