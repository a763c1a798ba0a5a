"""Weights and offsets, and what building a design may cost."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cdemodels.errors import DataError, FormulaError
from cdemodels.formula import build_design


@pytest.mark.parametrize("right", ["name", "factor(name)", "C(name, Sum)", "x:name", "(name|x)"])
def test_an_id_as_a_fixed_term_is_refused_before_it_is_allocated(right):
    data = pd.DataFrame({"y": 0.0, "x": 1.0, "name": [f"u{i}" for i in range(5_000)]})
    build_design("y ~ C(x)*y.abs()", {"y": [0, 1], "x": [0, 1]})  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=r"5,00\d columns.*limit.*\(1\|name\)"):
            build_design(f"y ~ {right}", data)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_offsets_add_up(frame):
    design = build_design("y ~ offset(log(z)) + x + offset(period)", frame, offset="count")
    np.testing.assert_allclose(design.offset, np.log(frame.z) + frame.period + frame["count"])
    assert design.names == ("Intercept", "x")


@pytest.mark.parametrize("argument", ["weights", "offset"])
def test_forms_of_weights_and_offsets(frame, argument):
    data = frame.sample(frac=1, random_state=0)
    for given in "z", data.z, data.z.to_numpy(), data.z.tolist(), pl.Series(data.z.to_numpy()):
        design = build_design("y ~ x", data, **{argument: given})
        np.testing.assert_array_equal(getattr(design, argument), data.z)
    for given, message in [
        (frame.z, r"index of .* differs.*\.loc\[data.index\]"),
        (np.ones(5), "5 values, but the data have 60 rows"),
        (np.ones((60, 2)), "one value a row"),
        ("cont", "Did you mean 'count'"),
        ("arm", "'arm' must hold numbers"),
        (np.full(60, np.inf), "infinite"),
    ]:
        with pytest.raises(DataError, match=message):
            build_design("y ~ x", data, **{argument: given})


@pytest.mark.parametrize(("weights", "message"), [("x", "negative, but 'x' is -"), (0, "is zero")])
def test_bad_weights(frame, weights, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ 1", frame, weights=weights)


def test_a_column_named_intercept(frame):
    with pytest.raises(FormulaError, match="would be named 'Intercept'"):
        build_design("y ~ Intercept", frame.assign(Intercept=1))


def test_float_columns_are_not_copied():
    n = 400_000
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.random(n), "x": rng.random(n), "a": rng.integers(900, size=n) * 2}
    )
    build_design("y ~ x + (x|a)", data[:10])
    tracemalloc.start()
    design = build_design("y ~ x + (x|a)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n
    for array in design.columns[1], design.terms[0].multipliers[1]:
        assert np.shares_memory(array, data.x.to_numpy())
    np.testing.assert_array_equal(design.terms[0].labels[design.terms[0].codes], data.a)


def test_slow_libraries_are_imported_on_first_use():
    code = "import sys, cdemodels.formula, cdemodels.datasets; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    slow = {"formulaic", "narwhals", "pooch", "scipy.stats", "scipy.interpolate", "statsmodels"}
    assert not slow & set(run.stdout.split())
