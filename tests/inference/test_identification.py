"""Variances that the design cannot tell apart."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import draw

import cdemodels as cde


def panel(family, n_waves, n_people=150):
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(n_people), n_waves), np.tile(np.arange(n_waves), n_people)
    y = draw(rng, family, rng.normal(0, 0.7, n_people)[g] + 0.2 * t)
    columns = {"y": y, "g": g, "t": t, "x": rng.normal(size=len(g)), "row": np.arange(len(g))}
    return pd.DataFrame(columns).assign(
        twin=-g, arm=g % 2, site=g % 6, item=rng.integers(20, size=len(g)), half=t % 2, copies=3
    )


def flagged(random, family="gaussian", n_waves=2, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = cde.fit(f"y ~ t + {random}", panel(family, n_waves), family, maxiter=5, **options)
    notes = [note for note in res.notes if "cannot identify" in note]
    assert set(notes) <= {str(warning.message) for warning in caught}
    return [name for name in res.cov_re if any(repr(name) in note for note in notes)]


@pytest.mark.parametrize(
    ("random", "family", "n_waves", "expected"),
    [
        ("(t|g)", "gaussian", 2, ["g"]),
        ("(t|g) + (1|item)", "gaussian", 2, ["g"]),
        ("(t|g)", "gamma", 2, ["g"]),
        ("(t|g)", "ordered_probit", 2, ["g"]),
        ("(t||g)", "binomial", 2, ["g"]),
        ("(0 + C(t)|g)", "gaussian", 3, ["g"]),
        ("(1|g) + (1|twin)", "poisson", 4, ["g", "twin"]),
        ("(arm|g)", "poisson", 4, ["g"]),
        ("(0 + C(arm)|g)", "gaussian", 4, ["g"]),
        ("(half|g) + (1|g:half)", "gaussian", 6, ["g", "g:half"]),
        ("C(site) + (1|site) + (1|g)", "gaussian", 3, ["site"]),
        ("(1|row) + (1|g)", "binomial", 4, ["row"]),
        ("(1|row)", "negative_binomial", 2, ["row"]),
        ("(t|g)", "gaussian", 3, []),
        ("(t||g)", "gaussian", 2, []),
        ("(x|g)", "gaussian", 2, []),
        ("(t|g)", "poisson", 2, []),
        ("(1|row) + (1|g)", "poisson", 2, []),
        ("(1|g) + (1|site) + (1|item)", "binomial", 2, []),
        ("arm + (1|site)", "gaussian", 2, []),
    ],
)
def test_exactly_the_confounded_factors_are_named(random, family, n_waves, expected):
    assert flagged(random, family, n_waves) == expected


def test_copies_of_a_row_identify_its_own_variance():
    assert flagged("(t|g)", "binomial", weights="copies") == []


def test_a_few_informative_levels_among_many_are_enough():
    data = panel("gaussian", 2, 5000)
    extra = data.tail(6).assign(t=2, y=lambda table: table["y"] + table["x"])
    res = cde.fit("y ~ t + (t|g)", pd.concat([data, extra]))
    assert not any("cannot identify" in note for note in res.notes)
