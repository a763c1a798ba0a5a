"""The determinant in llf, and tests that rest on it."""

import numpy as np
import pandas as pd
import pytest
from samples import draw

import cdemodels as cde
from cdemodels.estimation.marginal import multistart
from cdemodels.estimation.solve import choice, determinant
from cdemodels.estimation.solve.cholesky import Dense, Sparse
from cdemodels.results.comparison import likelihood_ratio


def layout(family="gaussian", n=3000, seed=0):
    """`a` holds `b` holds `c`. `near` is crossed with `c` along a chain, and `far` at random."""
    rng, row = np.random.default_rng(seed), np.arange(n)
    columns = {"a": row // 120, "b": row // 12, "c": row // 3, "year": row % 7}
    columns |= {"near": (row + rng.integers(20, size=n)) // 10, "far": rng.permutation(row) // 8}
    x, z = rng.normal(size=(2, n))
    eta = sum(0.5 * rng.normal(size=n)[codes] for codes in columns.values())
    eta += 0.4 * x * rng.normal(size=n)[columns["b"]]
    return pd.DataFrame({"y": draw(rng, family, eta), "x": x, "z": z, **columns})


def factorise_by(monkeypatch, plan):
    monkeypatch.setattr(choice, "factorisation", plan)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "random",
    ["(1|a) + (1|b) + (1|c)", "(1|a) + (x|b) + (1|c) + (1|year)", "(x|c) + (1|near)"],
)
def test_the_sparse_determinant_is_the_dense_one(family, random, monkeypatch):
    res = cde.fit(f"y ~ x + {random}", layout(family), family, approximation="laplace")
    factorise_by(monkeypatch, lambda rows, effort: Dense(rows.layout))
    dense = res.llf
    links = res.model.prepared.problem.rows.linked_pairs(1.0)
    factorise_by(monkeypatch, lambda rows, effort: Sparse(rows.layout, links))
    again = res.get_robustcov_results("marginal")
    assert again.llf_error == 0
    assert again.llf == pytest.approx(dense, abs=1e-6)


def test_a_large_nested_design_has_an_exact_likelihood_and_a_sparse_crossed_one_has_not():
    data = layout(n=60_000)
    assert cde.fit("y ~ (1|a) + (1|b) + (1|c)", data).llf_error == 0
    assert cde.fit("y ~ (1|far) + (1|c)", data).llf_error > 0


def test_probes_in_narrow_batches_give_the_same_likelihood(monkeypatch):
    res = cde.fit("y ~ (1|far) + (1|c)", layout(n=60_000))
    wide = res.llf, res.llf_error
    monkeypatch.setattr(determinant, "_NARROW_FROM", 0)
    again = res.get_robustcov_results("marginal")
    assert wide[1] > 0.01
    assert (again.llf, again.llf_error) == pytest.approx(wide, abs=1e-3)


@pytest.mark.parametrize("random", ["(1|b) + (1|far)", "(x|b) + (1|far)", "(1|b)"])
def test_a_factor_without_variance_leaves_the_likelihood_alone(random):
    half = layout().assign(dead=np.arange(3000))
    data = pd.concat(
        [half.assign(y=half["y"] + 3), half.assign(y=half["y"] - 3)], ignore_index=True
    )
    data = data.assign(w=1 + data["b"] % 2, shift=0.1 * data["z"])
    small, large = (
        cde.fit(f"y ~ x + {random}{more}", data, weights="w", offset="shift")
        for more in ("", " + (1|dead)")
    )
    assert large.cov_re["dead"].iloc[0, 0] == 0
    assert (large.llf, large.llf_error) == (pytest.approx(small.llf, abs=0.05), 0)
    assert cde.compare(small, large)["lr_pvalue"].max() > 0.75


@pytest.fixture
def noisy_pair(monkeypatch):
    """Two nested fits whose likelihoods need probes, and their exact statistic."""
    data = layout()
    fits = [cde.fit(f"y ~ (1|b) + (1|far){more}", data) for more in ("", " + (1|near)")]
    exact = 2 * (fits[1].llf - fits[0].llf)
    monkeypatch.setattr(determinant, "_LARGEST_DENSE", 0)
    factorise_by(
        monkeypatch, lambda rows, effort: Dense(rows.layout) if effort.size > 128 else None
    )
    fits = [res.get_robustcov_results("marginal") for res in fits]
    assert np.hypot(*(res.llf_error for res in fits)) > 0.2
    return fits, exact


def test_compare_refines_until_the_difference_is_exact_enough(noisy_pair):
    fits, exact = noisy_pair
    table = cde.compare(fits)
    assert table["lr_stat"].max() == pytest.approx(exact, abs=0.6)
    assert 0 < table["llf_error"].max() < 0.1
    np.testing.assert_allclose(table["aic"], 2 * (table["n_params"] - table["llf"]))


def test_compare_factorises_where_that_is_quicker_than_more_probes(noisy_pair, monkeypatch):
    fits, exact = noisy_pair
    monkeypatch.setattr(determinant, "_LARGEST_DENSE", 8000)
    table = cde.compare(fits)
    assert table["lr_stat"].max() == pytest.approx(exact, abs=1e-4)
    assert "llf_error" not in table


def test_a_test_that_cannot_be_refined_is_withheld(noisy_pair, monkeypatch):
    monkeypatch.setattr(likelihood_ratio, "_MOST_WORK", 0)
    with pytest.warns(cde.CDEWarning, match="withheld"):
        table = cde.compare(noisy_pair[0])
    assert table["lr_pvalue"].isna().all() and table["lr_df"].max() == 1


def test_a_model_below_one_nested_in_it_is_not_passed_over(monkeypatch):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(100), 10)
    between = rng.normal(size=100)[g]
    x = between + 0.15 * rng.normal(size=1000)
    y = 3 * between - x + 0.2 * rng.normal(size=1000)
    data = {"y": y, "x": x, "z": rng.normal(size=1000), "g": g}
    small = cde.fit("y ~ x + (1|g)", data)
    monkeypatch.setattr(multistart, "alternative_starts", lambda *given: [])
    monkeypatch.setattr(multistart, "gaussian_peaks", lambda *given: None)
    large = cde.fit("y ~ x + z + (1|g)", data)
    with pytest.warns(cde.ConvergenceWarning, match="'model 2' contains 'model 1'.*start="):
        assert cde.compare(small, large)["lr_pvalue"].isna().all()
    cured = large.model.fit(start=small)
    assert 0 <= cde.compare(small, cured)["lr_stat"].max() < 4
