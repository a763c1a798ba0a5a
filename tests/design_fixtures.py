"""Fixtures for the tests of formulas and of tables."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """Sixty clean rows with a column of each ordinary kind."""
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "count": rng.integers(1, 9, n),
            "period": np.tile([1, 2, 3], n // 3),
            "arm": rng.permutation(np.tile(["low", "mid", "high"], n // 3)).tolist(),
            "sex": rng.permutation(np.tile(["F", "M"], n // 2)).tolist(),
            "a": rng.permutation(np.tile([7, 8, 9, 12, 20], n // 5)),
            "b": rng.permutation(np.tile(["p", "q", "r", "s"], n // 4)).tolist(),
        }
    )


@pytest.fixture
def matrix():
    """Stack the fixed columns of a design."""
    return lambda design: np.column_stack(design.columns).astype(float)


@pytest.fixture
def assert_same():
    """Assert that two designs are the same model on the same rows."""

    def check(left, right, *, names=True):
        def arrays(design):
            found = [design.response.values, design.weights, design.offset, *design.columns]
            for term in design.terms:
                found += [term.codes, *term.multipliers]
            return found

        def labels(design):
            terms = [(t.factor, t.columns, t.blocks, t.labels.tolist()) for t in design.terms]
            return design.names, design.response.categories, terms

        for one, other in zip(arrays(left), arrays(right), strict=True):
            assert (one is None) == (other is None)
            if one is not None:
                np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-12)
        if names:
            assert labels(left) == labels(right)

    return check
