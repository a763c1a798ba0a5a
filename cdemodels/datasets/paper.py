"""The simulation designs of Takeishi and Sugasawa, section 4."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.datasets._checks import check_count
from cdemodels.errors import OptionError

_Draw = Callable[[np.random.Generator, int], Array]

_LOGISTIC_EFFECTS: dict[int, dict[str, _Draw]] = {
    1: {"a": lambda rng, m: rng.normal(0, 0.5, m), "b": lambda rng, m: rng.normal(0, 1, m)},
    2: {
        "a": lambda rng, m: rng.exponential(1, m) - 1,
        "b": lambda rng, m: 1 - rng.exponential(1, m),
    },
}
_POISSON_EFFECTS: dict[int, dict[str, _Draw]] = {
    1: {
        "a": lambda rng, m: rng.normal(0, 0.2, m),
        "b": lambda rng, m: rng.normal(0, 0.3, m),
        "c": lambda rng, m: rng.normal(0, 0.3, m),
    },
    2: {
        "a": lambda rng, m: rng.exponential(0.2, m) - 0.2,
        "b": lambda rng, m: 0.2 - rng.exponential(0.2, m),
        "c": lambda rng, m: rng.normal(rng.choice([-0.3, 0.3], m), 0.15),
    },
}


def simulate_logistic(
    n: int = 10_000, scenario: int = 1, seed: int = 0, n_levels: int | Sequence[int] | None = None
) -> pd.DataFrame:
    """Simulate the paper's two-way logistic design.

    Parameters
    ----------
    n
        The number of rows. Each gets its levels uniformly at random.
    scenario : {1, 2}
        Normal effects with SDs 0.5 and 1; or centred exponential ones with SD 1, skewed to the
        right for ``a`` and to the left for ``b``.
    seed
        Seeds the random numbers.
    n_levels
        The levels of both factors, or of each. By default ``floor(sqrt(n))``.

    Returns
    -------
    DataFrame
        ``y`` (0 or 1), standard normal ``x1`` to ``x5``, and the factors ``a`` and ``b``.
        ``.attrs["params"]`` has the true coefficients.

    Examples
    --------
    >>> data = simulate_logistic(400)
    >>> data.shape, data["a"].nunique(), data.attrs["params"]["x1"]
    ((400, 8), 20, -1.0)
    """
    n, rng = check_count("n", n), np.random.default_rng(seed)
    levels = math.isqrt(n) if n_levels is None else n_levels
    return _simulate(
        rng,
        n,
        (-1.0, 0.5, 0.0, 0.0, 0.0),
        _scenario(_LOGISTIC_EFFECTS, scenario),
        levels,
        lambda linear: (rng.logistic(size=n) < linear).astype(np.int64),
    )


def simulate_poisson(
    n: int = 5_000, scenario: int = 1, seed: int = 0, n_levels: int | Sequence[int] | None = None
) -> pd.DataFrame:
    """Simulate the paper's three-way Poisson design.

    Parameters
    ----------
    n
        The number of rows. Each gets its levels uniformly at random.
    scenario : {1, 2}
        Normal effects with SDs 0.2, 0.3 and 0.3; or effects that are skewed to the right for
        ``a``, skewed to the left for ``b`` and bimodal for ``c``.
    seed
        Seeds the random numbers.
    n_levels
        The levels of all factors, or of each. By default ``2 * floor(sqrt(n))``.

    Returns
    -------
    DataFrame
        The count ``y``, standard normal ``x1`` to ``x5``, and the factors ``a``, ``b`` and
        ``c``. ``.attrs["params"]`` has the true coefficients.

    Examples
    --------
    >>> data = simulate_poisson(400, n_levels=(5, 6, 7))
    >>> data[["a", "b", "c"]].nunique().tolist()
    [5, 6, 7]
    """
    n, rng = check_count("n", n), np.random.default_rng(seed)
    levels = 2 * math.isqrt(n) if n_levels is None else n_levels
    return _simulate(
        rng,
        n,
        (-0.3, 0.3, 0.0, 0.0, 0.0),
        _scenario(_POISSON_EFFECTS, scenario),
        levels,
        lambda linear: rng.poisson(np.exp(linear)),
    )


def _scenario(scenarios: dict[int, dict[str, _Draw]], scenario: int) -> dict[str, _Draw]:
    if scenario not in (1, 2):
        raise OptionError(f"scenario must be 1 (normal effects) or 2 (skewed), not {scenario!r}.")
    return scenarios[scenario]


def _simulate(
    rng: np.random.Generator,
    n: int,
    slopes: Sequence[float],
    effects: dict[str, _Draw],
    n_levels: int | Sequence[int],
    respond: Callable[[Array], Array],
) -> pd.DataFrame:
    sizes = np.ravel(n_levels).tolist() if np.ndim(n_levels) else [n_levels] * len(effects)
    if len(sizes) != len(effects):
        raise OptionError(f"n_levels must be one number or {len(effects)}, not {n_levels!r}.")
    params = {"Intercept": 1.0}
    linear = np.full(n, params["Intercept"])
    columns: dict[str, Array] = {}
    for j, slope in enumerate(slopes, start=1):
        params[f"x{j}"], columns[f"x{j}"] = slope, rng.standard_normal(n)
        linear += slope * columns[f"x{j}"]
    for (factor, draw), size in zip(effects.items(), sizes, strict=True):
        size = check_count("n_levels", size)
        columns[factor] = rng.integers(size, size=n)
        linear += draw(rng, size)[columns[factor]]
    data = pd.DataFrame({"y": respond(linear), **columns}, copy=False)
    data.attrs["params"] = params
    return data
