"""The solvers against dense algebra and against each other, on random designs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import draw
from scipy import linalg, sparse

import cdemodels as cde
from cdemodels._runtime.panels import panel_zeros
from cdemodels.estimation.solve import choice
from cdemodels.estimation.solve.cholesky import Dense, Sparse
from cdemodels.estimation.solve.direct import DirectSolver
from cdemodels.estimation.solve.iterative import IterativeSolver, NestedSolver
from cdemodels.estimation.solve.probes import Probes
from cdemodels.inference.small_sample import traces


def random_design(rng):
    """Up to four factors, each crossed, nested or along a chain, with unequal levels."""
    n = int(rng.integers(60, 400))
    place = np.sort(rng.random(n) ** rng.uniform(1, 3))
    data, terms = {"x": rng.normal(size=n), "z": rng.normal(size=n)}, []
    for name in "abcd"[: rng.integers(1, 5)]:
        n_levels, mixing = rng.integers(4, 30), rng.choice([0, 0.1, 10])
        data[name] = ((place + mixing * rng.random(n)) % 1 * n_levels).astype(int)
        terms.append(f"({rng.choice(['1', '1', 'x', '0 + z', 'x + z'])}|{name})")
    data |= {"y": rng.poisson(2, n), "w": rng.integers(1, 4, n)}
    formula = "y ~ x + " + " + ".join(terms)
    return cde.CDE.from_formula(formula, pd.DataFrame(data), "poisson", weights="w")


def whitened_design(rows, roots):
    z = np.zeros((rows.n_rows, rows.layout.size))
    for k, factor in enumerate(rows.layout.factors):
        columns = factor.of(np.arange(rows.layout.size))[rows.codes(k)]
        np.put_along_axis(z, columns, rows.multipliers_of(k).T @ roots[k], axis=1)
    return z


def make(kind, rows, *given):
    if kind == "iterative":
        return IterativeSolver(rows, *given)
    if kind == "nested" and rows.layout.rest:
        # Any blocks will do that hold whole levels.
        layout, links = rows.layout, rows.linked_pairs(1.0).toarray()
        halves = layout.join([np.arange(f.n_levels).repeat(f.width) % 2 for f in layout.factors])
        links &= halves[layout.lead_size :] == halves[layout.lead_size :, None]
        return NestedSolver(Sparse(layout, sparse.csr_matrix(links)), rows, *given)
    if kind == "dense" or not rows.layout.rest:
        return DirectSolver(Dense(rows.layout), rows, *given)
    plan = Sparse(rows.layout, rows.linked_pairs(1.0))
    return DirectSolver(pickle.loads(pickle.dumps(plan)), rows, *given)


@pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
@pytest.mark.parametrize("kind", ["dense", "sparse", "iterative", "nested"])
@pytest.mark.parametrize("seed", range(25))
def test_each_solver_agrees_with_dense_algebra(kind, seed):
    rng = np.random.default_rng(seed)
    problem = random_design(rng).prepared.problem
    rows, layout = problem.rows, problem.rows.layout
    # Some covariances are singular.
    roots = [
        rng.normal(size=(f.width, f.width)) * rng.choice([0, 0.1, 1, 1, 3], f.width)
        for f in layout.factors
    ]
    sums = rows.sums(problem.family, np.array([0.3, 0.2]), 0.3 * rng.normal(size=layout.size))
    prior = layout.join(
        [np.repeat(rng.uniform(0.05, 3, f.n_levels), f.width) for f in layout.factors]
    )
    solver = make(kind, rows, sums, roots, prior if seed % 3 == 0 else None)
    z = whitened_design(rows, roots)
    a = np.diag(prior) if seed % 3 == 0 else np.eye(layout.size)
    a += z.T * sums.weights @ z
    inverse, close = np.linalg.inv(a), {"rtol": 1e-8, "atol": 1e-8}

    rhs = panel_zeros(layout.size, 11)
    rhs[:, :11] = rng.normal(size=(layout.size, 11))
    every_level = Probes(layout, {k: layout.factors[k].n_levels for k in layout.rest}, seed)
    solution, selected = solver.solve_and_invert(rhs, np.full(11, 1e-22), every_level, 1e-22)
    assert_allclose(solution.vectors, inverse @ rhs[:, :11], **close)
    assert_allclose(solution.forms, rhs[:, :11].T @ inverse @ rhs[:, :11], **close)
    if solver.is_exact:
        assert_allclose(solver.logdet, np.linalg.slogdet(a)[1], **close)

    leverages, lead = solver.leverages(selected), layout.lead
    for k, (factor, edf) in enumerate(
        zip(layout.factors, solver.edf_matrices(selected, leverages), strict=True)
    ):
        own = factor.of(np.arange(layout.size))
        expected = inverse[own[:, :, None], own[:, None]]
        found = solver.lead_variances(leverages.coupling_covariances)
        assert_allclose(found if k == lead else selected.blocks(k), expected, **close)
        assert_allclose(edf, (np.eye(factor.width) - expected).sum(axis=0), **close)

    h = np.einsum("ri,ij,rj->r", z, inverse, z)
    at = problem.family, np.array([0.3, 0.2]), np.zeros(layout.size)
    slopes = h * rows.weights * np.exp(rows.columns() @ at[1])
    found = solver.leverages(selected, at=at).by_coefficient
    assert_allclose(found, -rows.columns().T @ slopes / 2, **close)

    n = layout.lead_size
    schur = np.linalg.inv(inverse[n:, n:])
    if layout.rest:
        on_diagonal = linalg.block_diag(*(b for k in layout.rest for b in solver.block_inverses[k]))
        assert_allclose(np.linalg.inv(on_diagonal), schur * same_level(layout), 1e-7, 1e-7)


def same_level(layout):
    factors = (layout.factors[k] for k in layout.rest)
    return linalg.block_diag(*(np.ones((f.width,) * 2) for f in factors for _ in range(f.n_levels)))


def movers(family="gaussian", n_workers=1500, n_firms=500, seed=0):
    """Most workers stay with their firm, and the others move to a near one."""
    rng = np.random.default_rng(seed)
    steps = rng.integers(-3, 4, (4, n_workers)) * (rng.random((4, n_workers)) < 0.2)
    firm = (rng.integers(n_firms, size=n_workers) + steps.cumsum(axis=0)).ravel() % n_firms
    worker, x = np.tile(np.arange(n_workers), 4), rng.normal(size=4 * n_workers)
    eta = 0.3 * x + 0.8 * rng.normal(size=n_workers)[worker]
    eta += (rng.normal(size=(n_firms, 2))[firm] * np.c_[0.5 + 0 * x, 0.3 * x]).sum(axis=1)
    columns = {"worker": worker, "firm": firm, "region": firm // 25, "size": np.sin(firm)}
    return pd.DataFrame({"y": draw(rng, family, eta), "x": x, **columns})


def chosen(formula, data):
    rows = cde.CDE.from_formula(formula, data).prepared.problem.rows
    return type(choice.factorisation(rows, choice.EVERY_ITERATION))


def test_the_choice_follows_the_design():
    data = movers(n_workers=6000, n_firms=2000)
    data["random"] = np.random.default_rng(1).integers(2000, size=len(data))
    assert chosen("y ~ (1|worker) + (1|firm)", data) is Sparse
    assert chosen("y ~ (1|worker) + (1|region)", data) is Dense
    assert chosen("y ~ (1|worker) + (1|random)", data) is type(None)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {"reml": True}), ("poisson", {}), ("binomial", {"approximation": "ep"})],
)
def test_a_sparse_fit_is_the_iterative_one_and_ignores_the_seed(family, options, monkeypatch):
    formula = "y ~ x + size + (1|worker) + (x|firm) + (1|region)"
    model = cde.CDE.from_formula(formula, movers(family), family)
    direct, again = (model.fit(seed=seed, **options) for seed in (0, 1))
    assert direct.llf_error == 0
    for name in ["llf", "params", "bse", "pvalues"]:
        assert np.array_equal(getattr(direct, name), getattr(again, name))
    assert direct.random_effects_se["firm"].equals(again.random_effects_se["firm"])
    monkeypatch.setattr(choice, "factorisation", lambda rows, effort: None)
    iterative = model.fit(**options)
    assert iterative.llf == pytest.approx(direct.llf, abs=4 * iterative.llf_error + 0.1)
    assert iterative.llf_error > 0
    assert_allclose((iterative.params - direct.params) / direct.bse, 0, atol=0.05)
    assert_allclose(iterative.bse, direct.bse, rtol=0.03)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize(
    "random", ["(1|worker) + (x|firm)", "(x|firm)", "(1|worker) + (size|region) + (1|noise)"]
)
def test_degrees_of_freedom_by_differences_are_those_by_every_column(random, ddf, monkeypatch):
    data = movers(n_workers=400, n_firms=380).assign(noise=np.repeat(np.arange(4), 400))
    data["y"] -= data.groupby("noise")["y"].transform("mean")
    res = cde.fit(f"y ~ x + size + {random}", data, reml=True, ddf=ddf)
    monkeypatch.setattr(traces, "_LEVELS_BY_SETS", (1e9, 1e9))
    exact = res.get_robustcov_results("marginal")
    assert not res.ddf.equals(exact.ddf)
    assert_allclose(res.ddf, exact.ddf, rtol=1e-5)


def test_nested_factors_cut_the_monte_carlo_error_of_the_likelihood(monkeypatch):
    rng, pupil = np.random.default_rng(0), np.tile(np.arange(4000), 3)
    school = np.where(rng.random(12_000) < 0.03, rng.integers(40, size=12_000), pupil % 40)
    columns = {"pupil": pupil, "school": school, "district": school // 4}
    columns |= {
        "teacher": school * 15 + rng.integers(15, size=12_000),
        "year": np.arange(12_000) // 2000,
    }
    y = sum(0.5 * rng.normal(size=4000)[codes] for codes in columns.values())
    data = pd.DataFrame(columns).assign(y=rng.normal(y, 0.5))
    formula = "y ~ " + " + ".join(f"(1|{name})" for name in columns)
    exact = cde.fit(formula, data).llf
    monkeypatch.setattr(choice, "factorisation", lambda rows, effort: None)
    nested = cde.fit(formula, data)
    assert nested.llf == pytest.approx(exact, abs=4 * nested.llf_error + 0.02)
    monkeypatch.setattr(choice, "_NESTED_SHARE", 0)
    assert 0 < nested.llf_error < cde.fit(formula, data).llf_error / 3
