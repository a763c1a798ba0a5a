"""`fit_many` beside single fits, which for these comparisons use the general search alone."""

import threading

import awkward
import numpy as np
import pandas as pd
import polars as pl
import pytest
from experiments import experiment
from numpy.testing import assert_allclose
from on_dask import local_client
from samples import FAMILIES, crossed
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import cdemodels as cde
from cdemodels._runtime import parallel
from cdemodels.errors import muted
from cdemodels.results.refits import engine

RIGHT = "~ a + c + x + (x|subject) + (1|item)"


def simulated(formula, data, family="gaussian", n=4, **options):
    with muted():
        return cde.fit(formula, data, family, **options).simulate(n, seed=1)


def assert_as_single(fits, name, single, errors=0.01):
    shown = single.params.index
    assert_allclose((fits.params.loc[name, shown] - single.params) / single.bse, 0, atol=0.01)
    assert_allclose(fits.bse.loc[name, shown], single.bse, rtol=errors)
    assert_allclose(fits.ddf.loc[name, shown], single.ddf, rtol=0.01)
    assert_allclose(fits.pvalues.loc[name, shown], single.pvalues, atol=0.01)
    assert fits.llf[name] == pytest.approx(single.llf, abs=2e-3)


def assert_all_as_single(right, data, responses, family="gaussian", **options):
    with muted():
        fits = cde.fit_many(right, data, responses, family, **options)
        for j, (name, y) in enumerate(responses.items()):
            own = dict(options)
            if np.ndim(own.get("var_weights")) == 2:
                own["var_weights"] = own["var_weights"][:, j]
            single = cde.fit("y" + right, data.assign(y=y), family, tol=1e-8, **own)
            assert_as_single(fits, name, single, errors=0.02)
            assert fits.converged[name]
    return fits


@pytest.fixture
def n_alone(monkeypatch):
    """A list that grows by one for each response that no batch fitted."""
    calls, alone = [], engine._alone
    monkeypatch.setattr(engine, "_alone", lambda *given: calls.append(1) or alone(*given))
    return calls


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_with_an_offset_and_gaps(family):
    data = crossed(family, n=240, levels=(12, 6))
    data["o"] = data["z"] / 3
    responses = simulated("y ~ x + offset(o) + (1|a) + (1|b)", data, family, 2)
    responses.iloc[::7, 1] = np.nan
    fits = assert_all_as_single("~ x + (1|a) + (1|b)", data, responses, family, offset="o")
    single = fits.result(1)
    assert single.nobs == 205 and single.model.formula == "`1` ~ x + (1|a) + (1|b)"
    assert_allclose(
        fits.effect_sd.loc[1] ** 2, [c.iloc[0, 0] for c in single.cov_re.values()], atol=2e-3
    )
    if single.family.kind != "ordinal":
        assert fits.family_params.loc[1].to_dict() == pytest.approx(single.family_params, rel=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"reml": True}, {"ddf": "satterthwaite"}, {"reml": True, "ddf": None}]
)
def test_gaussian_responses_on_any_scale_need_no_single_fit(options, n_alone):
    data = experiment(keep=0.8, slope_sd=0.7).assign(w=lambda d: 1 + d["item"] % 3)
    data.iloc[3, data.columns.get_loc("x")] = np.nan
    responses = simulated("y" + RIGHT, data).reindex(data.index) * [1, 1e-6, 1e5, 1] + [
        0,
        0,
        0,
        1e6,
    ]
    responses.iloc[10:25, 2] = np.nan
    precisions = np.random.default_rng(0).gamma(3, size=responses.shape) * [1, 50, 1, 1e-3]
    precisions[5, 0] = np.nan
    for weights in {}, {"weights": "w", "var_weights": "dose"}, {"var_weights": precisions}:
        fits = assert_all_as_single(RIGHT, data, responses, **options, **weights)
        single = fits.result(2)
        assert fits.family_params.loc[2, "sigma2"] == pytest.approx(single.scale, rel=1e-3)
        found, expected = fits.table("c").loc[2], single.anova().loc["c"]
        assert_allclose(found[["statistic", "pvalue"]].tolist(), expected.iloc[[0, -1]], rtol=5e-3)
    assert not n_alone


@pytest.mark.parametrize(
    ("right", "family", "options"),
    [
        (RIGHT, "gaussian", {"reml": True, "ddf": "kenward-roger"}),
        ("~ a + x", "gaussian", {}),
        ("~ x + (1|subject)", "gaussian", {"dispersion": "~ a"}),
        ("~ scale(x) + (1|subject)", "gaussian", {}),
        ("~ x + (1|subject)", "gaussian", {"cov_type": "cluster", "cov_kwds": {"groups": "item"}}),
        ("~ x + (1|subject)", "gaussian", {"method": "smoothed"}),
        ("~ x + (1|subject)", "poisson", {"zi": "~ 1"}),
        ("~ x + (1|subject)", "poisson", {"approximation": "quadrature"}),
    ],
)
def test_what_a_batch_cannot_do_is_fitted_singly(right, family, options):
    data = experiment(slope_sd=0.7)
    y = data["y"] if family == "gaussian" else data["count"] * (data["dose"] > 0.3)
    responses = pd.DataFrame(
        {"whole": y * 30 if family == "gaussian" else y, "gaps": y.mask(data["dose"] > 0.8)}
    )
    assert_all_as_single(right, data, responses, family, **options)


@pytest.mark.parametrize("seed", [10, 26, 40, 65, 95, 115, 122, 185, 215, 230, 10841, 11140, 20030])
def test_designs_with_several_peaks(seed):
    design = awkward.awkward(seed)
    responses = design.data[["y"]]
    assert_all_as_single(
        design.formula[1:], design.data, responses, design.family, approximation="laplace"
    )


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_quadrature_is_used_where_a_single_fit_uses_it(family, n_alone):
    rng, data = np.random.default_rng(3), pd.DataFrame({"g": np.arange(120) // 3})
    data["x"] = rng.normal(size=120)
    eta = 0.5 * data["x"].to_numpy() + rng.normal(-0.5, 1.3, (6, 40))[:, data["g"]]
    draws = (
        rng.logistic(eta) > 0
        if family == "binomial"
        else rng.negative_binomial(1, 1 / (1 + np.exp(eta - 1)))
    )
    fits = cde.fit_many("~ x + (1|g)", data, draws.T, family)
    assert (fits.approximation == "quadrature").any() and len(n_alone) < 2
    for j, used in fits.approximation.items():
        assert fits.result(j).approximation == used
        single = cde.fit("y ~ x + (1|g)", data.assign(y=draws[j]), family, approximation=used)
        assert_as_single(fits, j, single, errors=0.03)


def test_proportions_labels_and_a_category_that_one_response_lacks():
    data = experiment().assign(n=lambda d: d["count"] + 3)
    shares = pd.DataFrame({"p": data["count"] / data["n"], "q": data["hit"] / data["n"]})
    assert_all_as_single("~ x + (1|subject)", data, shares, "binomial", trials="n")
    words = pd.DataFrame({"p": data["y"] > 0, "q": data["y"] > 1}).map(
        lambda v: "yes" if v else "no"
    )
    assert_all_as_single("~ x + (1|subject)", data, words, "binomial")
    kind = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    grades = pd.DataFrame({"p": pd.cut(data["y"], [-9, 0, 1, 9], labels=kind.categories)}).astype(
        kind
    )
    grades["q"] = grades["p"].mask(grades["p"] == "high", "mid")
    fits = assert_all_as_single("~ x + (1|subject)", data, grades, "ordered_logit")
    assert fits.params["mid|high"].isna().tolist() == [False, True]


def test_troubled_responses_are_flagged_and_reported_once():
    data = experiment()
    good = data["count"].astype(float)
    responses = pd.DataFrame(
        {
            "good": good,
            "constant": 2.0,
            "empty": np.nan,
            "separated": good * (data["a"] == "a0"),
            "one arm": good.where(data["a"] == "a0"),
            "negative": good - 1,
            "infinite": good.replace(0, np.inf),
            "words": data["a"],
            "also good": good[::-1].to_numpy(),
        }
    )
    with pytest.warns(
        cde.CDEWarning, match="7 of 9 responses are flagged: 3 with an error"
    ) as caught:
        fits = cde.fit_many("~ a + x + (1|subject)", data, responses, "poisson")
    assert len(caught) == 1 and repr(fits).endswith("9 responses, 7 flagged>")
    starts = [
        "",
        "constant",
        "all missing",
        "separated",
        "its rows do not",
        "The response 'negative'",
        "The response 'infinite'",
        "'words' must hold",
        "",
    ]
    assert all(flag.startswith(start) for flag, start in zip(fits.flags, starts, strict=True))
    table = fits.table("x")
    assert (
        fits.converged.equals(table["fdr"].notna().rename("converged"))
        and fits.converged.sum() == 2
    )
    assert_allclose(
        table["fdr"].dropna(), multipletests(table["pvalue"].dropna(), method="fdr_bh")[1]
    )
    with pytest.warns(cde.CDEWarning, match="1 not converged"):
        cde.fit_many("~ x + (1|subject)", data, responses[["good"]], "poisson", maxiter=1)
    with pytest.raises(cde.DataError, match=r"could be fitted\. For 'y': .*whole numbers"):
        cde.fit_many("~ x + (1|subject)", data, data[["y", "x"]], "poisson")


def test_a_covariate_from_a_common_seed_draws_no_warning():
    data = experiment()
    fits = cde.fit_many("~ x + (1|subject)", data, data["y"].to_numpy(), maxiter=100)
    assert fits.warnings.tolist() == [()]


def test_any_container_gives_the_same_and_is_left_as_it_was():
    data = experiment()
    frame = simulated("count ~ x + (1|subject)", data, "poisson").rename(columns="gene {}".format)
    array = frame.to_numpy().copy()
    expected = cde.fit_many("~ x + (1|subject)", data, frame, "poisson")
    containers = [
        array,
        array.astype(np.int16),
        array.tolist(),
        sparse.csr_matrix(array),
        sparse.coo_array(array),
        frame.astype("Int64"),
        pl.from_pandas(frame),
        frame.to_dict("list"),
    ]
    for responses in containers:
        fits = cde.fit_many("~ x + (1|subject)", pl.from_pandas(data), responses, "poisson")
        assert_allclose(fits.params, expected.params, rtol=1e-9)
    assert np.array_equal(array, frame) and list(fits.params.index) == list(frame)
    assert_allclose(fits.result("gene 2").params, expected.params.loc["gene 2"], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda y: {"formula": "y ~ x + (1|item)"}, cde.FormulaError, "without a response"),
        (lambda y: {"responses": y.to_numpy().T}, cde.DataError, "Transpose"),
        (lambda y: {"responses": y[::-1]}, cde.DataError, "index of 'responses' differs"),
        (lambda y: {"responses": y[["y", "y"]]}, cde.DataError, "several columns named 'y'"),
        (lambda y: {"var_weights": y[["dose", "y"]]}, cde.DataError, "in their order"),
        (lambda y: {"rmel": True}, TypeError, "reml"),
        (lambda y: {"family": "poisson", "reml": True}, cde.OptionError, "gaussian family"),
        (lambda y: {"start": [0, 0]}, cde.OptionError, "own start"),
    ],
)
def test_bad_calls_are_refused(change, error, message):
    data = experiment()
    call = {"formula": "~ x + (1|item)", "data": data, "responses": data[["y", "dose"]]}
    with pytest.raises(error, match=message):
        cde.fit_many(**call | change(call["responses"]))


def test_threads_processes_and_a_cluster_give_the_same(monkeypatch):
    data = experiment()
    responses = np.random.default_rng(0).normal(size=(len(data), 500))

    def both(**options):
        batched = cde.fit_many("~ x + (1|subject) + (1|item)", data, responses, **options)
        return batched.bse, cde.fit_many("~ x", data, responses[:, :6], **options).bse

    expected = both(n_jobs=1)
    monkeypatch.setattr(parallel, "_START_SECONDS", 0.0)
    assert all(map(pd.DataFrame.equals, both(n_jobs=2), expected))
    with local_client(2, False) as client:
        assert all(map(pd.DataFrame.equals, both(), expected))
        assert client.cluster.scheduler.n_tasks > 0


def test_an_interrupt_stops_the_run(monkeypatch):
    data, calls, together = experiment(), [], engine._together

    def interrupted(*given):
        calls.append(1)
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        return together(*given)

    caller = threading.current_thread()
    monkeypatch.setattr(engine, "_together", interrupted)
    responses = np.random.default_rng(0).normal(size=(len(data), 30_000))
    with pytest.raises(KeyboardInterrupt):
        cde.fit_many("~ x + (1|subject) + (1|item)", data, responses, n_jobs=2)
    assert len(calls) <= 8
