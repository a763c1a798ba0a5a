"""The simulation designs of Takeishi and Sugasawa, section 4, and made-up ratings and sales."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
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

_GENRES = {"Action": 0.0, "Comedy": -0.15, "Drama": 0.3, "Horror": -0.35, "Romance": 0.1}
_PER_YEAR = 0.008
_MALE = -0.1
_THRESHOLDS = {"1|2": -1.5, "2|3": -0.8, "3|4": 0.15, "4|5": 1.2}
_USER_SD, _MOVIE_SD = 0.45, 0.5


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
    n, rng = _check_count("n", n), np.random.default_rng(seed)
    levels = math.isqrt(n) if n_levels is None else n_levels
    effects = _scenario(_LOGISTIC_EFFECTS, scenario)
    data, linear = _draw_design(rng, n, (-1.0, 0.5, 0.0, 0.0, 0.0), effects, levels)
    data.insert(0, "y", (rng.logistic(size=n) < linear).astype(np.int64))
    return data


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
    n, rng = _check_count("n", n), np.random.default_rng(seed)
    levels = 2 * math.isqrt(n) if n_levels is None else n_levels
    effects = _scenario(_POISSON_EFFECTS, scenario)
    data, linear = _draw_design(rng, n, (-0.3, 0.3, 0.0, 0.0, 0.0), effects, levels)
    data.insert(0, "y", rng.poisson(np.exp(linear)))
    return data


def _scenario(scenarios: dict[int, dict[str, _Draw]], scenario: int) -> dict[str, _Draw]:
    if scenario not in (1, 2):
        raise OptionError(f"scenario must be 1 (normal effects) or 2 (skewed), not {scenario!r}.")
    return scenarios[scenario]


def _draw_design(
    rng: np.random.Generator,
    n: int,
    slopes: Sequence[float],
    effects: dict[str, _Draw],
    n_levels: int | Sequence[int],
) -> tuple[pd.DataFrame, Array]:
    """Return the covariates and factors, and the linear predictor."""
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
        size = _check_count("n_levels", size)
        columns[factor] = rng.integers(size, size=n)
        linear += draw(rng, size)[columns[factor]]
    data = pd.DataFrame(columns, copy=False)
    data.attrs["params"] = params
    return data, linear


def simulate_ratings(
    n: int = 20_000, n_users: int = 500, n_movies: int = 300, seed: int = 0
) -> pd.DataFrame:
    """Simulate ratings from an ordered probit model with user and movie effects.

    The effects are normal, with SDs 0.45 and 0.5. Some users and movies are much more active
    than others, and a user may rate a movie twice.

    Parameters
    ----------
    n
        The number of ratings.
    n_users, n_movies
        How many there are to draw from.
    seed
        Seeds the random numbers.

    Returns
    -------
    DataFrame
        ``rating`` (1 to 5), ``user``, ``movie``, the user's ``age`` and ``gender``, and the
        movie's ``genre``. ``.attrs["params"]`` has the true coefficients and thresholds.

    Examples
    --------
    >>> simulate_ratings().columns.tolist()
    ['rating', 'user', 'movie', 'age', 'gender', 'genre']
    """
    n = _check_count("n", n)
    n_users, n_movies = _check_count("n_users", n_users), _check_count("n_movies", n_movies)
    rng = np.random.default_rng(seed)
    age = np.minimum(16 + rng.gamma(3, 6, n_users), 80).astype(np.int64)
    is_male = rng.integers(2, size=n_users)
    genre = rng.permutation(n_movies) % len(_GENRES)
    by_user = _PER_YEAR * age + _MALE * is_male + rng.normal(0, _USER_SD, n_users)
    by_movie = np.array(list(_GENRES.values()))[genre] + rng.normal(0, _MOVIE_SD, n_movies)
    user, movie = _draw_unevenly(rng, n_users, n), _draw_unevenly(rng, n_movies, n)
    liking = by_user[user] + by_movie[movie] + rng.standard_normal(n)
    data = pd.DataFrame(
        {
            "rating": 1 + np.searchsorted(list(_THRESHOLDS.values()), liking),
            "user": user + 1,
            "movie": movie + 1,
            "age": age[user],
            "gender": np.array(["F", "M"], dtype=object)[is_male[user]],
            "genre": np.array(list(_GENRES), dtype=object)[genre[movie]],
        }
    )
    genres = {f"genre[T.{name}]": value for name, value in list(_GENRES.items())[1:]}
    data.attrs["params"] = {"age": _PER_YEAR, "gender[T.M]": _MALE, **genres, **_THRESHOLDS}
    return data


def simulate_groups(
    n: int = 4_000, n_shops: int = 400, n_products: int = 120, seed: int = 0
) -> pd.DataFrame:
    """Simulate sales by shops of three kinds, of products of four kinds.

    Parameters
    ----------
    n
        The number of rows. Each gets its shop and product uniformly at random.
    n_shops, n_products
        The levels of the two factors.
    seed
        Seeds the random numbers.

    Returns
    -------
    DataFrame
        The gaussian ``y``, a standard normal ``x``, the factors ``shop`` and ``product``, and each
        shop's ``latitude``. A shop's effect is -1.2, 0 or 1.2, and likelier to be high in the
        north. ``.attrs["params"]`` has the true slope.

    Examples
    --------
    >>> simulate_groups().columns.tolist()
    ['y', 'x', 'shop', 'product', 'latitude']
    """
    n, rng = _check_count("n", n), np.random.default_rng(seed)
    n_shops, n_products = _check_count("n_shops", n_shops), _check_count("n_products", n_products)
    latitude = rng.uniform(45, 55, n_shops).round(2)
    odds = np.outer(latitude - 50, [-1, 0, 1]) + np.array([0, 1, 0])
    by_shop = np.array([-1.2, 0, 1.2])[(odds + rng.gumbel(size=odds.shape)).argmax(axis=1)]
    by_product = rng.choice([-0.8, 0, 0.8, 1.6], n_products, p=[0.35, 0.35, 0.2, 0.1])
    shop, product = rng.integers(n_shops, size=n), rng.integers(n_products, size=n)
    x = rng.standard_normal(n)
    y = rng.normal(5 + 0.5 * x + by_shop[shop] + by_product[product])
    data = pd.DataFrame(
        {"y": y, "x": x, "shop": shop + 1, "product": product + 1, "latitude": latitude[shop]}
    )
    data.attrs["params"] = {"x": 0.5}
    return data


def _draw_unevenly(rng: np.random.Generator, n_levels: int, n: int) -> Array:
    activity = rng.lognormal(0, 0.7, n_levels)
    return rng.choice(n_levels, size=n, p=activity / activity.sum())


def _check_count(argument: str, value: Any) -> int:
    """Return a positive whole number as an int, so that ``n=1e6`` works."""
    if not isinstance(value, numbers.Real) or value % 1 != 0 or value < 1:
        raise OptionError(f"{argument} must be a positive whole number, not {value!r}.")
    return int(float(value))
