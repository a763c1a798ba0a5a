"""Fits with registered covariance structures, against dense likelihoods that scipy maximises."""

import pickle

import numpy as np
import on_dask
import pandas as pd
import pytest
import trial_structures
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve, toeplitz
from scipy.optimize import minimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

import cdemodels as cde
from cdemodels import covariances

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
TIMES = np.array([0.0, 1.0, 2.5, 4.5])
LAGS = toeplitz(np.arange(4))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(covariances.catalogue, "_structures", {"us": covariances.Unstructured})
    for kind in trial_structures.ALL:
        covariances.register(kind)


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """The dense matrices are small, and BLAS's threads make them far slower on a busy machine."""
    with threadpool_limits(1):
        yield


def visits(rho=0.6, sd=1.0, n_subjects=25, seed=0):
    """Two rows at each of four times, with some lost, and raters crossed with the subjects."""
    rng = np.random.default_rng(seed)
    g, visit = np.divmod(np.arange(8 * n_subjects) // 2, 4)
    effects = sd * rng.multivariate_normal(np.zeros(4), rho**LAGS, n_subjects)
    x, rater = rng.normal(size=len(g)), rng.integers(6, size=len(g))
    eta = 0.5 * x + 0.2 * visit + effects[g, visit] + 0.7 * rng.normal(size=6)[rater]
    y, hit = 10 + 3 * (eta + rng.normal(size=len(g))), rng.binomial(1, expit(eta))
    data = {"y": y, "hit": hit, "x": x, "g": g, "visit": visit, "t": TIMES[visit], "rater": rater}
    return pd.DataFrame(data)[rng.random(len(g)) < 0.95 - 0.1 * visit]


def formula(name, response="y"):
    return f"{response} ~ x + t + {name}(0 + factor(t) | g) + (1|rater)"


def autocorrelations(partial):
    """Durbin and Levinson's recursion, from partial autocorrelations between -1 and 1."""
    rho, phi = [1.0], np.empty(0)
    for k, p in enumerate(partial):
        rho.append(phi @ rho[:0:-1] + p * np.prod(1 - partial[:k] ** 2))
        phi = np.append(phi - p * phi[::-1], p)
    return toeplitz(rho)


# For each structure: its number of SDs, the bounds of the rest, and the correlations from those.
FORMS = {
    "diag": (4, [], lambda r: np.eye(4)),
    "homcs": (1, [(-1 / 3, 1)], lambda r: np.where(LAGS, r[0], 1)),
    "cs": (4, [(-1 / 3, 1)], lambda r: np.where(LAGS, r[0], 1)),
    "homtoep": (1, [(-1, 1)] * 3, autocorrelations),
    "toep": (4, [(-1, 1)] * 3, autocorrelations),
    "ar1": (1, [(-1, 1)], lambda r: r[0] ** LAGS),
    "ou": (1, [(0, 1)], lambda r: r[0] ** np.abs(TIMES - TIMES[:, None])),
}


class Dense:
    """The parameters are the residual SD, the raters' SD, the term's SDs and its correlations."""

    def __init__(self, data, name, reml=False):
        self.data, self.reml = data, reml
        self.x = np.column_stack([np.ones(len(data)), data.x, data.t])
        self.n_sd, bounds, self.correlations = FORMS[name]
        self.bounds = [(0.1, None)] + [(0, None)] * (1 + self.n_sd) + bounds
        self.same_g, self.same_rater = (
            np.equal.outer(*[data[f].values] * 2) for f in ("g", "rater")
        )

    def sigma(self, p):
        sd = p[2 : 2 + self.n_sd] * np.ones(4)
        return np.outer(sd, sd) * self.correlations(p[2 + self.n_sd :])

    def of_effects(self, p):
        own = self.sigma(p)[np.ix_(self.data.visit, self.data.visit)]
        return own * self.same_g + p[1] ** 2 * self.same_rater

    def gls(self, p):
        root = cho_factor(self.of_effects(p) + p[0] ** 2 * np.eye(len(self.x)))
        solved = cho_solve(root, self.x)
        cov = np.linalg.inv(self.x.T @ solved)
        return root, cov @ solved.T @ self.data.y.values, cov

    def loglik(self, p):
        root, beta, cov = self.gls(p)
        resid, n = self.data.y.values - self.x @ beta, len(self.x) - 3 * self.reml
        logdet = 2 * np.log(np.diag(root[0])).sum() - self.reml * np.linalg.slogdet(cov)[1]
        return -(resid @ cho_solve(root, resid) + logdet + n * np.log(2 * np.pi)) / 2

    def maximum(self, held=None, start=0.3):
        bounds = [(held[j],) * 2 if j in (held or {}) else own for j, own in enumerate(self.bounds)]
        first = np.where(np.arange(len(bounds)) < 2 + self.n_sd, 2.0, start)
        options = {"ftol": 1e-13, "gtol": 1e-7}
        found = minimize(lambda p: -self.loglik(p), first, bounds=bounds, options=options)
        return found.x, -found.fun


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_each_structure_reaches_the_dense_maximum(name, reml):
    data = visits()
    res, dense = cde.fit(formula(name), data, reml=reml), Dense(data, name, reml)
    best, loglik = dense.maximum()
    assert res.converged and res.n_params == 3 + len(best)
    assert_allclose(res.llf, loglik, atol=1e-5)
    assert_allclose(res.cov_re["g"], dense.sigma(best), atol=5e-3)
    assert_allclose(res.params, dense.gls(best)[1], atol=1e-3)
    assert_allclose(res.bse, np.diag(dense.gls(best)[2]) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(("rho", "sd", "seed"), [(1, 1, 1), (-1, 1, 2), (0, 0, 3), (0, 0, 4)])
@pytest.mark.parametrize("name", FORMS)
def test_a_maximum_on_the_boundary_is_found(name, rho, sd, seed):
    data = visits(rho, sd, seed=seed)
    res, dense = cde.fit(formula(name), data), Dense(data, name)
    assert res.converged and "rater" in res.summary().as_text()
    assert res.llf > max(dense.maximum(start=start)[1] for start in (-0.3, 0.8)) - 1e-4


@pytest.fixture
def fitted():
    data = visits()
    return cde.fit(formula("ar1"), data, reml=True), Dense(data, "ar1", reml=True)


def central(function, point, step=1e-3):
    moves = step * np.eye(len(point))
    return np.array([(function(point + m) - function(point - m)) / (2 * step) for m in moves])


@pytest.mark.parametrize("name", ["ar1", "cs", "homtoep"])
def test_satterthwaites_degrees_of_freedom_follow_the_structure(name):
    data = visits()
    res, dense = cde.fit(formula(name), data, reml=True), Dense(data, name, reml=True)
    best = dense.maximum()[0]
    cov = np.linalg.inv(-central(lambda p: central(dense.loglik, p), best))
    slopes = central(lambda p: np.diag(dense.gls(p)[2]), best)
    expected = 2 * np.diag(dense.gls(best)[2]) ** 2 / np.einsum("ia,ij,ja->a", slopes, cov, slopes)
    assert_allclose(res.ddf, expected, rtol=2e-3)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_compound_symmetry_equals_nested_intercepts(ddf):
    data = visits()
    own = cde.fit(formula("homcs"), data, reml=True, ddf=ddf)
    nested = cde.fit("y ~ x + t + (1|g/visit) + (1|rater)", data, reml=True, ddf=ddf)
    assert_allclose(
        [own.llf, *own.bse, *own.ddf], [nested.llf, *nested.bse, *nested.ddf], rtol=1e-3
    )
    assert_allclose(own.rsquared_conditional, nested.rsquared_conditional, rtol=1e-3)


def test_a_binary_response_reaches_the_maximum_of_laplaces_formula():
    data = visits(rho=0.3, sd=1.5, n_subjects=40, seed=2)
    res = cde.fit(formula("ar1", "hit"), data, "binomial", approximation="laplace")
    dense, y = Dense(data, "ar1"), data.hit.values

    def loglik(p):
        fixed, prior, effects = dense.x @ p[:3], dense.of_effects(np.r_[0, p[3:]]), 0 * y
        for _ in range(7):
            mean = expit(fixed + effects)
            system = np.eye(len(y)) + (mean * (1 - mean))[:, None] * prior
            dual = np.linalg.solve(system, y - mean + mean * (1 - mean) * effects)
            effects = prior @ dual
        of_rows = y @ (fixed + effects) - np.logaddexp(0, fixed + effects).sum()
        return of_rows - (dual @ effects + np.linalg.slogdet(system)[1]) / 2

    cov = res.cov_re["g"].to_numpy()
    own = np.r_[
        res.params, res.cov_re["rater"].iloc[0] ** 0.5, cov[0, 0] ** 0.5, cov[1, 0] / cov[0, 0]
    ]
    assert_allclose(res.llf, loglik(own), atol=1e-5)
    assert_allclose(central(loglik, own), 0, atol=5e-3)
    errors = np.diag(np.linalg.inv(-central(lambda p: central(loglik, p), own)))[:3] ** 0.5
    assert_allclose(res.bse, errors, rtol=0.01)


@pytest.mark.parametrize("approximation", ["quadrature", "ep"])
def test_finer_approximations_keep_the_structure(approximation):
    data = visits(sd=1.5, n_subjects=80).query("visit < 2")
    how = {"family": "binomial", "approximation": approximation, "cov_type": "sandwich"}
    own, other = (
        cde.fit(f"hit ~ x + {name}(0 + factor(t) | g)", data, **how) for name in ("ar1", "homcs")
    )
    assert own.converged and own.n_params == 4
    assert_allclose([own.llf, *own.bse], [other.llf, *other.bse], rtol=2e-3)
    errors = [res.get_prediction(data, averaged=True).se_mean for res in (own, other)]
    assert_allclose(*errors, rtol=0.01)


def test_the_variance_table_has_a_row_for_each_parameter(fitted):
    res, dense = fitted
    table = res.variance_components(method="profile-reml").set_index("term")
    assert table.index.tolist() == ["sd", "rho", "Intercept", "Residual"]
    best, peak = dense.maximum()
    for j, name in ((2, "sd"), (3, "rho")):
        assert_allclose(table.estimate[name], best[j], atol=1e-3)
        for limit in table.loc[name, ["ci_lower", "ci_upper"]]:
            assert_allclose(2 * (peak - dense.maximum({j: limit})[1]), 3.8415, atol=0.02)
    error = np.linalg.inv(-central(lambda p: central(dense.loglik, p), best))[2, 2] ** 0.5
    upper = res.variance_components(method="wald").ci_upper[0]
    assert_allclose(upper, best[2] * np.exp(1.96 * error / best[2]), rtol=2e-3)
    assert (res.icc_interval().diff(axis=1).ci_upper > 0).all()


def test_a_correlation_stops_at_the_structures_own_bound():
    data = visits(seed=5)
    data["y"] -= data.groupby(["g", "visit"]).y.transform("mean").groupby(data.g).transform("mean")
    res = cde.fit("y ~ homcs(0 + factor(t) | g)", data, reml=True)
    assert "the limit that homcs() allows" in " ".join(res.summary().as_text().split())
    table = res.variance_components().set_index("term")
    assert_allclose(table.loc["rho", ["estimate", "ci_lower"]].astype(float), -1 / 3, atol=1e-4)
    wald = res.variance_components(method="wald").set_index("term")
    assert wald.loc["rho", ["ci_lower", "ci_upper"]].tolist() == [-1, 1]
    assert np.isfinite(res.pvalues).all()


def test_a_variance_at_its_bound_is_exactly_zero():
    res = cde.fit(formula("cs"), visits(0, 0, seed=3))
    assert (res.cov_re["g"].to_numpy()[:2] == 0).all()


def test_the_columns_units_do_not_matter_to_a_diagonal_structure():
    data = visits().assign(t=lambda d: 1e4 * d.t)
    own, bars = (
        cde.fit(f"y ~ x + {term}", data, reml=True) for term in ("diag(t + x|g)", "(t + x||g)")
    )
    assert_allclose([own.llf, *own.bse, *own.ddf], [bars.llf, *bars.bse, *bars.ddf], rtol=1e-3)
    assert_allclose(
        own.variance_components().ci_upper, bars.variance_components().ci_upper, rtol=5e-3
    )


def test_compare_knows_which_structures_are_nested(tmp_path):
    data, terms = visits(), {name: f"{name}(0 + factor(t) | g)" for name in (*FORMS, "us")}
    terms |= {"intercept": "(1|g)", "both": f"(1|g) + {terms['ar1']}"}
    fits = {name: cde.fit(f"y ~ x + {term}", data) for name, term in terms.items()}
    fits["homtoep"].save(tmp_path / "fit.cde")
    fits["saved"] = cde.load(tmp_path / "fit.cde")

    def is_tested(small, large):
        table = cde.compare({small: fits[small], large: fits[large]})
        return "lr_df" in table and table.lr_df.notna().any()

    nested = "ar1<us ar1<saved homcs<cs diag<cs intercept<homcs intercept<ar1 ar1<both both<homtoep"
    assert all(is_tested(*pair.split("<")) for pair in nested.split())
    apart = "ar1<cs ar1<diag intercept<diag ou<homtoep both<cs homtoep<cs"
    assert not any(is_tested(*pair.split("<")) for pair in apart.split())


def test_predictions_and_simulations_use_the_structure(fitted):
    res, dense = fitted
    data, best = dense.data, dense.maximum()[0]
    normal = cde.fit(formula("ar1"), data, reml=True, n_support=1)
    root, beta, _ = dense.gls(best)
    blup = dense.of_effects(best) @ cho_solve(root, data.y.values - dense.x @ beta)
    assert_allclose(normal.predict(data), dense.x @ beta + blup, atol=5e-3)
    assert np.isfinite(res.get_prediction(data).se_mean).all()
    first = (data.g == 0).values
    draws = np.asarray(normal.simulate(4000, effects="new", seed=0))[first]
    expected = (dense.of_effects(best) + best[0] ** 2 * np.eye(len(data)))[np.ix_(first, first)]
    assert_allclose(np.cov(draws), expected, atol=0.08 * expected.max())
    assert np.isfinite(res.update(data.assign(g=data.g + 10)).predict(data)).all()


@pytest.mark.parametrize("rows", [False, True])
def test_a_stored_fit_names_its_structures(rows, tmp_path):
    data, path = visits(), tmp_path / "fit.cde"
    res = cde.fit("y ~ x + (0 + x|g) + ar1(0 + factor(t) | g)", data)
    res.save(path, rows=rows)
    for back in (cde.load(path), pickle.loads(pickle.dumps(res))):
        assert back.summary().as_text() == res.summary().as_text()
        assert_allclose(back.predict(data), res.predict(data))
    if rows:
        assert_allclose(cde.load(path).model.fit().llf, res.llf)
    del covariances.catalogue._structures["ar1"]
    with pytest.raises(cde.CDEError, match=r"covariance structure 'ar1'.*register it"):
        cde.load(path)


def test_the_iterative_solver_and_dask_take_a_structure():
    data = visits(n_subjects=3000)
    data["rater"] = np.random.default_rng(0).integers(1500, size=len(data))
    res = cde.fit(formula("ar1"), data)
    covariance = res.cov_re["g"].to_numpy()
    assert res.converged and abs(covariance[1, 0] / covariance[0, 0] - 0.6) < 0.05
    with on_dask.local_client(2, processes=False):
        on_dask.assert_close(cde.fit(formula("ar1"), on_dask.cut(data, 9000)), res, share=0.02)


def test_only_parameters_of_the_structure_must_be_identified():
    data = visits().drop_duplicates(["g", "visit"])
    notes = {name: cde.fit(formula(name), data).summary().as_text() for name in ("ar1", "homcs")}
    assert "identif" in notes["homcs"] and "identif" not in notes["ar1"]


@pytest.mark.parametrize("method", ["mixture", "smoothed", "discrete"])
def test_other_methods_refuse_a_structure_by_name(method):
    with pytest.raises(cde.OptionError, match=rf"not offered for method='{method}'.* ar1\(\)"):
        cde.fit(formula("ar1"), visits(), method=method)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("ar1(1|g)", {}, "needs at least 2 effects"),
        ("ar1(0 + factor(t) || g)", {}, "Write one bar"),
        ("x:ar1(0 + factor(t) | g)", {}, "can only be added"),
        ("(ar1(0 + factor(t) | g) | rater)", {}, "cannot stand"),
        ("x", {"dispersion": "~ ar1(0 + factor(t) | g)"}, "cannot stand here"),
    ],
)
def test_misplaced_structures_are_refused(term, options, message):
    with pytest.raises(cde.FormulaError, match=message):
        cde.fit(f"y ~ {term}", visits(), **options)


def test_the_registry_checks_what_it_is_given():
    with pytest.raises(cde.OptionError, match="built-in"):
        covariances.register(covariances.Unstructured)
    for wrong in (covariances.Structure, trial_structures.AR1(("a", "b"))):
        with pytest.raises(cde.OptionError, match="subclass of Structure"):
            covariances.register(wrong)
