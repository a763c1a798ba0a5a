"""Seeded property tests: things that must not change a fit."""

import numpy as np
import pandas as pd
import pytest
from samples import FAMILIES, FORMULA, METHODS, assert_same_fit, crossed

import cdemodels as cde

# Small enough for exact algebra, and large enough for probes.
SIZES = [{"n": 900}, {"n": 6000, "levels": (600, 420)}]


def long_tailed(family, seed, **size):
    data = crossed(family, seed=seed, **size)
    keep = np.random.default_rng(seed).random(len(data)) < (1 + data["b"] % 7) / 7
    return data[keep]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordered_probit"])
@pytest.mark.parametrize("method", ["pooled", "smoothed"])
@pytest.mark.parametrize("size", SIZES, ids=["exact", "probed"])
@pytest.mark.parametrize("seed", range(2))
def test_row_order_labels_and_term_order(family, method, size, seed):
    data = long_tailed(family, seed, **size)
    rng = np.random.default_rng(seed)
    names = np.array([f"id{number}" for number in rng.permutation(1000)])
    other = data.sample(frac=1, random_state=seed).assign(
        a=lambda d: names[d["a"]], b=lambda d: -d["b"]
    )
    first = cde.fit(FORMULA, data, family, method=method)
    second = cde.fit("y ~ (1|b) + x + (1|a) + z", other, family, method=method)
    assert_same_fit(first, second)
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues[data.index], atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "ordered_logit"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e8), (-3, 7)])
def test_units_of_a_covariate(family, method, scale, shift):
    data = crossed(family)
    first = cde.fit(FORMULA, data, family, method=method)
    second = cde.fit(FORMULA, data.assign(x=data["x"] * scale + shift), family, method=method)
    assert second.params["x"] * scale == pytest.approx(first.params["x"], rel=1e-6)
    assert second.bse["x"] * abs(scale) == pytest.approx(first.bse["x"], rel=1e-6)
    assert second.llf == pytest.approx(first.llf, abs=1e-4)
    np.testing.assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", SIZES, ids=["exact", "probed"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e8)])
def test_units_of_a_gaussian_response(method, size, scale, shift):
    data = crossed(**size)
    first = cde.fit(FORMULA, data, method=method)
    second = cde.fit(FORMULA, data.assign(y=data["y"] * scale + shift), method=method)
    np.testing.assert_allclose((second.params - [shift, 0, 0]) / scale, first.params, atol=1e-6)
    np.testing.assert_allclose(second.bse / scale, first.bse, rtol=1e-5)
    np.testing.assert_allclose(
        second.random_effects["a"] / scale, first.random_effects["a"], atol=1e-5
    )
    assert second.llf + len(data) * np.log(scale) == pytest.approx(first.llf, abs=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", METHODS)
def test_frequency_weights_equal_repeated_rows(family, method):
    data = crossed(family, n=700)
    data["copies"] = np.random.default_rng(0).integers(4, size=len(data))
    weighted = cde.fit(FORMULA, data, family, weights="copies", method=method)
    repeated = cde.fit(FORMULA, data.loc[data.index.repeat(data["copies"])], family, method=method)
    assert_same_fit(weighted, repeated)
    assert weighted.bic == pytest.approx(repeated.bic)
    for kind, options in [("sandwich", {}), ("cluster", {"groups": "a"})]:
        assert_same_fit(
            *(res.get_robustcov_results(kind, **options) for res in (weighted, repeated))
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["pooled", "smoothed"])
def test_an_offset_shifts_its_coefficient(family, method):
    data = crossed(family)
    plain = cde.fit(FORMULA, data, family, method=method, n_support=(30, 1))
    shifted = cde.fit(
        FORMULA, data, family, method=method, n_support=(30, 1), offset=0.3 * data["x"]
    )
    np.testing.assert_allclose(
        shifted.params + 0.3 * (plain.params.index == "x"), plain.params, atol=1e-4
    )
    assert shifted.llf == pytest.approx(plain.llf, abs=1e-4)
    np.testing.assert_allclose(shifted.model.offset, 0.3 * data["x"])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_binomial_trials_equal_their_single_rows(link):
    data = crossed(link, n=3000, levels=(12, 8)).assign(x=lambda d: d["x"] > 0)
    cells = data.groupby(["a", "b", "x"], as_index=False)["y"].agg(["sum", "size"])
    cells = pd.concat([cells, cells[:1].assign(sum=0, size=0)])
    single = cde.fit("y ~ x + (1|a) + (1|b)", data, link)
    grouped = cde.fit("cbind(sum, size - sum) ~ x + (1|a) + (1|b)", cells, link)
    np.testing.assert_allclose(grouped.params, single.params, atol=1e-4)
    np.testing.assert_allclose(grouped.bse, single.bse, rtol=0.01)
