"""What the caller chose for a fit."""

from dataclasses import dataclass

METHODS = ("pooled", "smoothed", "discrete")
APPROXIMATIONS = ("auto", "laplace", "ep")
DEFAULT_MAXITER = 500


@dataclass(frozen=True)
class Settings:
    method: str
    sizes: tuple[int, ...]
    n_starts: int = 1
    maxiter: int = DEFAULT_MAXITER
    tol: float | None = None
    seed: int = 0
    approximation: str = "auto"
