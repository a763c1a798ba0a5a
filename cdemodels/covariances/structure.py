"""What a covariance structure must provide."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from cdemodels._base.types import Array

# A numerical derivative steps by this share of a parameter's size, which counts as at least this.
_RELATIVE_STEP, _LEAST_SIZE = 1e-5, 1e-2


@dataclass(frozen=True)
class Structure:
    """A map from free parameters θ to the covariance of one level's effects.

    A subclass sets `name`, and defines `parameter_names`, `covariance` and `parameters`. Unless its
    covariance is linear in θ, it defines `boundary` too. Every positive multiple of one of its
    covariances must be another, as a gaussian response is standardised before the fit.

    Attributes
    ----------
    effects
        The names of the effects, such as ``("time[1]", "time[2]")``.
    name
        What a formula calls it, as in ``name(0 + time | subject)``.
    is_unstructured
        Whether it allows every covariance, and so survives any change of basis. Any other
        structure is given covariances of the effects as the user wrote them.
    """

    effects: tuple[str, ...]
    name: ClassVar[str] = ""
    is_unstructured: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return len(self.effects)

    def parameter_names(self) -> dict[str, tuple[int, int]]:
        """A name for each parameter, and the entry of the covariance that is reported under it.

        An entry on the diagonal is reported as a standard deviation, any other as a correlation.
        """
        raise NotImplementedError

    def covariance(self, theta: Array) -> Array:
        raise NotImplementedError

    def parameters(self, covariance: Array) -> Array:
        """θ for any positive definite matrix: exact if it has this structure, and else near it."""
        raise NotImplementedError

    def boundary(self, theta: Array) -> Array:
        """A symmetric matrix, affine in θ, that is positive semidefinite just where θ is valid.

        For simple bounds it is diagonal, such as ``np.diag([variance, 1 + rho, 1 - rho])``.
        """
        return self.covariance(theta)

    def derivatives(self, theta: Array) -> Array:
        """(parameters, width, width): the derivatives of the covariance."""
        return differentiate(self.covariance, theta)


def differentiate(
    function: Callable[[Array], Array], theta: Array, relative_step: float = _RELATIVE_STEP
) -> Array:
    """Second-order differences. They step away from zero, so that no variance turns negative."""
    steps, here = np.copysign(relative_step * (np.abs(theta) + _LEAST_SIZE), theta), function(theta)
    slopes = [
        (4 * (function(theta + move) - here) - (function(theta + 2 * move) - here)) / (2 * step)
        for step, move in zip(steps, np.diag(steps), strict=True)
    ]
    return np.array(slopes)


class CovarianceTerm(NamedTuple):
    """Some of a factor's effects, and their structure. They are independent of its other effects.

    ``(1 | g) + ar1(0 + time | g)`` has two such terms, and so has ``(x || g)``.
    """

    columns: slice
    structure: Structure

    @property
    def positions(self) -> tuple[int, ...]:
        return tuple(range(self.columns.start, self.columns.stop))

    @property
    def block(self) -> tuple[slice, slice]:
        """Its part of the factor's covariance."""
        return self.columns, self.columns


def consecutive_terms(structures: Iterable[Structure]) -> tuple[CovarianceTerm, ...]:
    """The terms of a factor whose effects are those of each structure in turn."""
    terms, first = [], 0
    for structure in structures:
        terms.append(CovarianceTerm(slice(first, first + structure.width), structure))
        first += structure.width
    return tuple(terms)
