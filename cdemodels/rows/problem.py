"""The rows together with their family: what an estimator is given."""

from dataclasses import dataclass
from typing import TypeVar

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import mirrored
from cdemodels.families.base import Family
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.protocol import Passes


@dataclass(frozen=True)
class Problem:
    """Coefficients come in two kinds. *Locations* move eta: the columns' and any thresholds.

    *Dispersion parameters*, such as a log variance, come last, and are updated separately unless
    the family is coupled. The coefficients of ``zi=`` and ``dispersion=`` are among them.
    """

    rows: Passes
    family: Family

    def n_locations(self, coefficients: Array) -> int:
        return len(coefficients) if self.family.has_thresholds else self.rows.n_columns

    def n_coupled(self, coefficients: Array) -> int:
        """The coefficients that are updated together, and that a covariance covers."""
        return len(coefficients) if self.family.is_coupled else self.n_locations(coefficients)

    def concave(self, curvature: Array) -> Array:
        """The levels' blocks of Z'WZ, made positive semidefinite if the family is not concave."""
        return curvature if self.family.is_concave else mirrored(curvature)

    def admits(self, coefficients: Array) -> bool:
        return self.family.admits(coefficients[self.rows.n_columns :])


@dataclass(frozen=True)
class LocalProblem(Problem):
    """One whose rows are in memory, for what needs whole columns."""

    rows: Rows


Posed = TypeVar("Posed", bound=Problem)
