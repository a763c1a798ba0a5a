"""The simulators, and the MovieLens loader on made-up files."""

import hashlib
import shutil
import zipfile

import numpy as np
import pandas as pd
import pooch
import pytest
import statsmodels.api as sm

from cdemodels import datasets
from cdemodels.datasets import movielens
from cdemodels.errors import DataError, OptionError

SIMULATORS = [datasets.simulate_logistic, datasets.simulate_poisson, datasets.simulate_ratings]


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_the_seed_decides_the_data(simulate):
    pd.testing.assert_frame_equal(simulate(300, seed=1), simulate(3e2, seed=1))
    assert not simulate(300, seed=1).equals(simulate(300, seed=2))
    assert all(type(value) is float for value in simulate(300).attrs["params"].values())


def test_default_sizes_are_the_papers():
    logistic, poisson = datasets.simulate_logistic(), datasets.simulate_poisson()
    assert logistic.columns.tolist() == ["y", "x1", "x2", "x3", "x4", "x5", "a", "b"]
    assert (len(logistic), *logistic[["a", "b"]].nunique()) == (10_000, 100, 100)
    assert (len(poisson), *poisson[["a", "b", "c"]].nunique()) == (5_000, 140, 140, 140)
    assert list(logistic.attrs["params"].values()) == [1, -1, 0.5, 0, 0, 0]
    assert list(poisson.attrs["params"].values()) == [1, -0.3, 0.3, 0, 0, 0]


@pytest.mark.parametrize(
    ("simulate", "family"),
    [
        (datasets.simulate_logistic, sm.families.Binomial()),
        (datasets.simulate_poisson, sm.families.Poisson()),
    ],
)
def test_a_glm_finds_the_true_slopes(simulate, family):
    data = simulate(20_000, n_levels=1)
    fit = sm.GLM(data.y, sm.add_constant(data.filter(like="x")), family).fit()
    truth = list(data.attrs["params"].values())
    assert (abs(fit.params - truth) < 4 * fit.bse).iloc[1:].all()


@pytest.mark.parametrize(
    ("scenario", "sds", "skews"),
    [(1, [0.2, 0.3, 0.3], [0, 0, 0]), (2, [0.2, 0.2, 0.335], [1, -1, 0])],
)
def test_shapes_of_the_poisson_effects(scenario, sds, skews):
    data = datasets.simulate_poisson(300_000, scenario, n_levels=400)
    effects = pd.DataFrame({factor: np.log(data.groupby(factor).y.mean()) for factor in "abc"})
    np.testing.assert_allclose(effects.std(), sds, rtol=0.2)
    assert np.trunc(effects.skew()).clip(-1, 1).tolist() == skews


def test_shapes_of_the_logistic_effects():
    def logits(scenario):
        data = datasets.simulate_logistic(300_000, scenario, n_levels=300)
        shares = pd.DataFrame({factor: data.groupby(factor).y.mean() for factor in "ab"})
        return np.log(shares + 1e-3) - np.log(1 - shares + 1e-3)

    assert logits(1).a.std() / logits(1).b.std() == pytest.approx(0.46, abs=0.08)
    assert logits(2).a.skew() > 1 and logits(2).b.skew() < -1


def test_ratings_have_covariates_of_users_and_of_movies():
    data = datasets.simulate_ratings()
    assert (len(data), sorted(data.rating.unique())) == (20_000, [1, 2, 3, 4, 5])
    assert data.groupby("user")[["age", "gender"]].nunique().max(axis=None) == 1
    assert data.groupby("movie").genre.nunique().max() == 1
    means = data.groupby("genre").rating.mean()
    assert means["Drama"] > means["Horror"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be a positive whole"),
        ({"scenario": 3}, "scenario must be 1"),
        ({"n_levels": (3, 4, 5)}, "one number or 2"),
        ({"n_levels": 2.5}, "n_levels must be a positive whole"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        datasets.simulate_logistic(**options)


@pytest.fixture
def folder(tmp_path):
    def movie(number, title, genre):
        flags = "|".join(str(int(k == genre)) for k in range(19))
        return f"{number}|{title}|01-Jan-2001||none|{flags}\n"

    folder = tmp_path / "ml-100k"
    folder.mkdir()
    (folder / "u.data").write_text("2\t1\t5\t10\n1\t2\t3\t11\n1\t1\t4\t12\n")
    (folder / "u.user").write_text("1|91|F|none|00123\n2|92|M|astronaut|04567\n")
    items = movie(1, '"Café', 8) + movie(2, "Moon", 15)
    (folder / "u.item").write_text(items, encoding="latin-1")
    return folder


@pytest.fixture
def archive(folder, tmp_path):
    with zipfile.ZipFile(tmp_path / "made-up.zip", "w") as zipped:
        for file in folder.iterdir():
            zipped.write(file, f"ml-100k/{file.name}")
    return tmp_path / "made-up.zip"


def test_movielens_from_a_folder_or_an_archive(folder, archive):
    data = datasets.load_movielens(folder)
    assert data.shape == (3, 26)
    assert data.iloc[0, :7].tolist() == [5, 2, 1, 92, "M", "astronaut", "04567"]
    assert data.iloc[:, 7:25].idxmax(axis=1).tolist() == ["Drama", "SciFi", "Drama"]
    assert all(name.isidentifier() for name in data)
    for path in str(archive), folder.parent:
        pd.testing.assert_frame_equal(datasets.load_movielens(path), data)


def test_a_movies_genre_is_its_rarest_one(folder):
    flags = ["|".join(str(int(k in own)) for k in range(19)) for own in ({6, 8}, {0}, {8})]
    lines = [f"{number}|Title|01-Jan-2001||none|{own}\n" for number, own in enumerate(flags, 1)]
    (folder / "u.item").write_text("".join(lines))
    assert datasets.load_movielens(folder)["genre"].tolist() == ["Crime", "Unknown", "Crime"]


def test_movielens_files_that_are_absent_or_wrong(folder):
    with pytest.raises(DataError, match=r"no u\.data, u\.user, u\.item in"):
        datasets.load_movielens(folder / "nowhere")
    for content in "1,2,3\n", "9\t1\t5\t10\n":
        (folder / "u.data").write_text(content)
        with pytest.raises(DataError, match="not those of MovieLens 100K"):
            datasets.load_movielens(folder)


@pytest.fixture
def downloads(archive, tmp_path, monkeypatch):
    """Serve the made-up archive in place of the network, and record each request."""
    urls = []

    def download(self, url, output_file, *args, **kwargs):
        urls.append(url)
        shutil.copy(archive, output_file)

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", download)
    monkeypatch.setenv("CDEMODELS_DATA", str(tmp_path / "cache"))
    return urls


def test_movielens_is_downloaded_once(downloads, archive, monkeypatch):
    checksum = hashlib.md5(archive.read_bytes()).hexdigest()
    monkeypatch.setattr(movielens, "_CHECKSUM", f"md5:{checksum}")
    assert len(datasets.load_movielens()) == len(datasets.load_movielens()) == 3
    assert downloads == ["https://files.grouplens.org/datasets/movielens/ml-100k.zip"]


def test_a_failed_download_says_what_to_do(downloads, archive):
    with pytest.raises(DataError, match=r"(?s)could not be downloaded.*MD5.*pass its path"):
        datasets.load_movielens()
    archive.unlink()
    with pytest.raises(DataError, match="could not be downloaded"):
        datasets.load_movielens()
