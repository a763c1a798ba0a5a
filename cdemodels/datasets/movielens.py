"""MovieLens 100K, from a local copy or from GroupLens."""

import csv
import io
import os
import zipfile
from pathlib import Path, PurePosixPath

import pandas as pd

from cdemodels.errors import DataError

_URL = "https://files.grouplens.org/datasets/movielens/ml-100k.zip"
_CHECKSUM = "md5:0e33842e24a9c977be4e0107933c0723"
_FILES = ("u.data", "u.user", "u.item")
_GENRES = (
    *("Action", "Adventure", "Animation", "Children", "Comedy", "Crime", "Documentary", "Drama"),
    *("Fantasy", "FilmNoir", "Horror", "Musical", "Mystery", "Romance", "SciFi", "Thriller"),
    *("War", "Western"),
)


def load_movielens(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the 100,000 ratings of MovieLens 100K, with their users' and movies' details.

    The data belong to GroupLens, University of Minnesota. Their licence asks for credit, and
    forbids redistribution and commercial use without permission.

    Parameters
    ----------
    path
        The ``ml-100k`` folder or ``ml-100k.zip``. By default the archive (5 MB) is downloaded
        once, to the user's cache folder or to ``$CDEMODELS_DATA``.

    Returns
    -------
    DataFrame
        ``rating``, ``user``, ``movie``, ``age``, ``gender``, ``occupation``, ``zip_code``
        (text), and 0 or 1 for each of 18 genres: ``Action``, ``Adventure``, ``Animation``,
        ``Children``, ``Comedy``, ``Crime``, ``Documentary``, ``Drama``, ``Fantasy``,
        ``FilmNoir``, ``Horror``, ``Musical``, ``Mystery``, ``Romance``, ``SciFi``,
        ``Thriller``, ``War`` and ``Western``. Last comes ``genre``, which names one of each
        movie's genres: the one that the fewest movies have, as that is the most telling. A crime
        drama is thus ``"Crime"``, and a movie with no genre is ``"Unknown"``.
    """
    source = _download() if path is None else Path(path).expanduser()
    files = _read_files(source)
    try:
        ratings = _parse(files["u.data"], "\t", ["user", "movie", "rating", "_time"])
        users = _parse(files["u.user"], "|", ["user", "age", "gender", "occupation", "zip_code"])
        unused = ["_title", "_released", "_on_video", "_url", "_unknown_genre"]
        movies = _parse(files["u.item"], "|", ["movie", *unused, *_GENRES])
        movies["genre"] = _rarest_genre(movies)
        data = ratings.merge(users, how="left", on="user", validate="many_to_one")
        data = data.merge(movies, how="left", on="movie", validate="many_to_one")
        if data.isna().any(axis=None):
            raise ValueError("some ratings have no user or no movie")
    except ValueError as error:
        raise DataError(
            f"The files in {source} are not those of MovieLens 100K ({error}). "
            f"Get a fresh copy from {_URL}."
        ) from error
    return data[["rating", *data.columns.drop("rating")]]


def _rarest_genre(movies: pd.DataFrame) -> pd.Series:
    flags = movies[list(_GENRES)]
    flags = flags[flags.sum().sort_values(kind="stable").index]
    return flags.idxmax(axis=1).where(flags.any(axis=1), "Unknown")


def _download() -> Path:
    import pooch

    folder = os.environ.get("CDEMODELS_DATA") or pooch.os_cache("cdemodels")
    try:
        return Path(pooch.retrieve(_URL, _CHECKSUM, fname="ml-100k.zip", path=folder))
    except (OSError, ValueError) as error:
        raise DataError(
            f"MovieLens 100K could not be downloaded ({error}). Fetch {_URL} yourself, and pass "
            "its path to load_movielens()."
        ) from error


def _read_files(source: Path) -> dict[str, bytes]:
    if source.is_file() and zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            members = {PurePosixPath(member).name: member for member in archive.namelist()}
            files = {name: archive.read(members[name]) for name in _FILES if name in members}
    else:
        folder = source / "ml-100k" if (source / "ml-100k").is_dir() else source
        files = {name: (folder / name).read_bytes() for name in _FILES if (folder / name).is_file()}
    absent = [name for name in _FILES if name not in files]
    if absent:
        raise DataError(
            f"There is no {', '.join(absent)} in {source}. Pass the ml-100k folder or "
            "ml-100k.zip, or no path to download it."
        )
    return files


def _parse(content: bytes, separator: str, names: list[str]) -> pd.DataFrame:
    """Read one file, without the columns whose names start with an underscore."""
    table = pd.read_csv(
        io.BytesIO(content.removeprefix(b"\xef\xbb\xbf")),
        sep=separator,
        header=None,
        dtype=str,
        encoding="latin-1",
        keep_default_na=False,
        quoting=csv.QUOTE_NONE,
    )
    table.columns = names
    table = table[[name for name in names if not name.startswith("_")]]
    numeric = table.columns.difference(["gender", "occupation", "zip_code"])
    return table.astype(dict.fromkeys(numeric, "int64"))
