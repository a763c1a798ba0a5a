"""Made-up film ratings, for examples that run offline."""

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.datasets._checks import check_count

_GENRES = {"Action": 0.0, "Comedy": -0.15, "Drama": 0.3, "Horror": -0.35, "Romance": 0.1}
_PER_YEAR = 0.008
_MALE = -0.1
_THRESHOLDS = {"1|2": -1.5, "2|3": -0.8, "3|4": 0.15, "4|5": 1.2}
_USER_SD, _MOVIE_SD = 0.45, 0.5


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
    n = check_count("n", n)
    n_users, n_movies = check_count("n_users", n_users), check_count("n_movies", n_movies)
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


def _draw_unevenly(rng: np.random.Generator, n_levels: int, n: int) -> Array:
    activity = rng.lognormal(0, 0.7, n_levels)
    return rng.choice(n_levels, size=n, p=activity / activity.sum())
