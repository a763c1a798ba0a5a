"""What the caller chose for a fit. `CDE.fit` has the defaults."""

import math
from dataclasses import dataclass
from numbers import Real

from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_choice, check_flag, check_integer

APPROXIMATIONS = ("auto", "laplace", "quadrature", "ep")
DDF_METHODS = ("auto", "satterthwaite", "kenward-roger")
DEFAULT_MAXITER = 500


@dataclass(frozen=True)
class Settings:
    """Most are arguments of `CDE.fit`. The mixture's refer to factors by their positions.

    Attributes
    ----------
    open_sizes, by_bic
        The factors whose numbers of groups a mixture is to choose, and whether by BIC or by AIC.
    membership
        Pairs of a factor and the covariates that inform its groups. Those are (columns, levels),
        orthonormal, and begin with a column of ones.
    """

    method: str
    sizes: tuple[int, ...]
    n_starts: int
    maxiter: int
    tol: float | None
    seed: int
    approximation: str
    reml: bool = False
    ddf: str | None = "auto"
    open_sizes: tuple[int, ...] = ()
    by_bic: bool = True
    membership: tuple[tuple[int, Array], ...] = ()
    within_variance: bool | str = "auto"

    def __post_init__(self) -> None:
        check_choice("approximation", self.approximation, APPROXIMATIONS)
        object.__setattr__(self, "reml", check_flag("reml", self.reml))
        if not isinstance(self.within_variance, str):
            flag = check_flag("within_variance", self.within_variance)
            object.__setattr__(self, "within_variance", flag)
        elif self.within_variance != "auto":
            raise OptionError(
                f'within_variance={self.within_variance!r} must be True, False or "auto".'
            )
        if self.ddf is not None:
            check_choice("ddf", self.ddf, DDF_METHODS)
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 < self.tol < math.inf):
            raise OptionError(f"tol={self.tol!r} is not valid. Give a positive number, or None.")
        for name, smallest in (("n_starts", 1), ("maxiter", 1), ("seed", 0)):
            object.__setattr__(self, name, check_integer(name, getattr(self, name), smallest))
