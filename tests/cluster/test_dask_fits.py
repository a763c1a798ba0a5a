"""A fit on three workers is the fit in memory."""

import pickle
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from on_dask import assert_close, cut, local_client
from samples import FAMILIES, FORMULA, crossed

import cdemodels as cde
from cdemodels._runtime.sharing import scratch
from cdemodels.cluster import exchange, worker_tasks
from cdemodels.cluster.shares import SharedRows
from cdemodels.errors import muted
from cdemodels.rows.arranging import arrange

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")


@pytest.fixture(scope="module", autouse=True)
def client():
    with local_client(3, processes=False) as client:
        yield client


def models(formula, data, *args, edges=(100, 100, 103), **given):
    return [cde.CDE.from_formula(formula, own, *args, **given) for own in (cut(data, *edges), data)]


def fits(pair, **options):
    return [model.fit(**options) for model in pair]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family):
    pair = models(FORMULA, crossed(family, n=1200, levels=(40, 30)), family)
    found, expected = fits(pair)
    assert_close(found, expected)
    # With its default `tol` spelt out, a small model in memory takes the same steps as on Dask.
    assert found.summary().as_text() == pair[1].fit(tol=1e-7).summary().as_text()


def test_large_sums_travel_in_pieces_and_in_several_rounds(monkeypatch):
    pair = models(FORMULA, crossed("poisson", n=1200, levels=(40, 30)), "poisson")
    pair[0].fit()
    at_once = pair[0].prepared.traffic
    monkeypatch.setattr(exchange, "_PIECE_BYTES", 100)
    monkeypatch.setattr(exchange, "_ROUND_BYTES", 2000)
    found, expected = fits(pair)
    assert pair[0].prepared.traffic[0].rounds > at_once[0].rounds
    assert pair[0].prepared.traffic[0].sent > at_once[0].sent
    assert_close(found, expected)


@pytest.mark.parametrize(
    ("family", "formula"),
    [("ordered_probit", FORMULA), ("poisson", "y ~ x + trait + (x|a) + (1|b)")],
)
def test_the_papers_estimators(family, formula):
    pair = models(formula, crossed(family, n=2000, slopes=0.4), family, n_support=(4, 3))
    for method in ("discrete", "smoothed"):
        found, expected = fits(pair, method=method)
        assert_close(found, expected)
        assert found.notes == expected.notes
    assert found.support_aic == pytest.approx(expected.support_aic)
    assert found.memberships["a"].equals(expected.memberships["a"])
    for name in "ab":
        tables = [res.membership_probabilities(name) for res in (found, expected)]
        np.testing.assert_allclose(*tables, atol=1e-6)
    errors = [res.get_prediction(crossed(n=50), "linear").se_mean for res in (found, expected)]
    np.testing.assert_allclose(*errors, rtol=1e-5)


def test_slopes_on_a_large_sparse_design():
    """It takes probes, conjugate gradients and Lanczos' determinant, and files for its rows."""
    data = crossed("poisson", n=20_000, levels=(3000, 1400), slopes=0.3)
    pair = models("y ~ x + z + (x|a) + (x|b)", data, "poisson")
    found, expected = fits(pair, approximation="laplace")
    assert found.llf_error > 0
    assert_close(found, expected, 0.01)
    np.testing.assert_allclose(found.random_effects_se["a"], expected.random_effects_se["a"], 0.01)


@pytest.mark.parametrize(
    ("approximation", "formula"),
    [("auto", FORMULA), ("quadrature", "y ~ x + (x|a)"), ("ep", FORMULA)],
)
def test_few_binary_rows_a_level(approximation, formula):
    data = crossed("binomial", n=2400, levels=(600, 40), sd=(1.8, 0.8), slopes=0.8)
    found, expected = fits(models(formula, data, "binomial"), approximation=approximation)
    assert found.approximation == expected.approximation != "laplace"
    assert_close(found, expected, 0.01)


def test_workers_with_no_memory_to_spare_give_the_same_fit(monkeypatch):
    monkeypatch.setattr(worker_tasks, "_FOR_WORK", 0)
    monkeypatch.setattr(worker_tasks, "_TRIM_FROM", 0)
    monkeypatch.setattr(scratch, "_SMALL_BYTES", 1000)
    data = crossed("binomial", n=2400, levels=(600, 40), sd=(1.8, 0.8))
    assert_close(*fits(models(FORMULA, data, "binomial"), approximation="quadrature"), 0.01)


@pytest.mark.parametrize("n_others", [60, 1000], ids=["direct", "iterative"])
def test_an_iteration_sends_nothing_for_each_of_the_leads_levels(n_others):
    bytes_by_round = []
    for n_levels in (2000, 16_000):
        data = crossed(n=48_000, levels=(n_levels, n_others))
        model = cde.CDE.from_formula(FORMULA, cut(data), "gaussian")
        model.fit()
        bytes_by_round.append(max(own.sent / own.rounds for own in model.prepared.traffic))
    assert bytes_by_round[1] < 1.5 * bytes_by_round[0]


def test_small_sample_inference():
    data = crossed(n=300, levels=(14, 9), slopes=0.5)
    pair = models("y ~ x + trait + (x|a) + (1|b)", data)
    for ddf in ("satterthwaite", "kenward-roger"):
        found, expected = fits(pair, reml=True, ddf=ddf)
        assert_close(found, expected)
        np.testing.assert_allclose(found.ddf, expected.ddf, rtol=1e-4)
    tables = [res.variance_components(method="wald") for res in (found, expected)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)
    pd.testing.assert_frame_equal(found.anova(), expected.anova(), rtol=1e-4)


def test_side_formulas_weights_and_offsets():
    rng, data = np.random.default_rng(1), crossed("negative_binomial")
    data = data.assign(y=data.y * (rng.random(len(data)) > 0.3), w=rng.integers(3, size=len(data)))
    given = {"weights": "w", "offset": "trait", "zi": "~ x", "dispersion": "~ scale(z)"}
    found, expected = fits(models(FORMULA, data, "negative_binomial", **given))
    assert_close(found, expected)
    np.testing.assert_allclose(found.zi_bse, expected.zi_bse, rtol=1e-4)
    assert found.icc == pytest.approx(expected.icc, rel=1e-4)
    assert found.model.fingerprint == expected.model.fingerprint


def test_precision_weights_and_trials():
    rng, data = np.random.default_rng(2), crossed()
    data = data.assign(n=rng.integers(1, 6, len(data)))
    assert_close(*fits(models(FORMULA, data, var_weights="n")))
    # No proportion of the first partition is a fraction, but its weights are trials all the same.
    data["y"] = rng.binomial(data.n, 1 / (1 + np.exp(-3 * data.y))) / data.n
    data = data.sort_values("n")
    found, expected = fits(models(FORMULA, data, "binomial", weights="n"))
    assert_close(found, expected)
    assert found.notes == expected.notes


@pytest.mark.parametrize("seed", range(3))
def test_the_partitioning_does_not_matter(seed):
    """Text ids, gaps, a level with half the rows, and partitions that lack whole categories."""
    rng, data = np.random.default_rng(seed), crossed("ordered_logit", seed=seed)
    data["a"] = np.where(rng.random(len(data)) < 0.5, "huge", "u" + data.a.astype(str))
    data["kind"] = rng.choice(["p", "q", "r"], len(data), p=[0.7, 0.28, 0.02])
    for name in ("x", "a", "kind"):
        data[name] = data[name].mask(rng.random(len(data)) < 0.03)
    data = data.sort_values(["y", "kind", "x"][seed], na_position="first")
    edges = np.sort([0, 20, 20, *rng.integers(len(data), size=3 * seed)])
    formula = "y ~ kind + bs(x, df=5) + poly(z, 2) + (1|a) + (1|b) + (1|b:kind)"
    found, expected = fits(models(formula, data, "ordered_logit", edges=edges))
    assert_close(found, expected)
    assert found.model.n_missing == expected.model.n_missing > 0
    tables = [res.marginal_means("kind", scale="linear").table for res in (found, expected)]
    pd.testing.assert_frame_equal(*tables, atol=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z",
        "y ~ 0 + x + I(2 * x) + trait + (1|a)",
        "y ~ x + (1|two)",
        "y ~ x + (1|a) + (1|nest) + (1|twin)",
        "y ~ x + (1|noise) + (1|b)",
    ],
)
def test_awkward_models(formula):
    """No factor; collinearity; fewer levels than workers; twin factors; a lead of no variance."""
    data = crossed()
    data = data.assign(two=data.a % 2, nest=data.a // 3, twin=data.a // 3 + 100)
    data["noise"] = data.groupby("b").y.rank().sub(1).mod(40) if "noise" in formula else 0
    if "noise" in formula:
        data["y"] -= data.groupby("noise").y.transform("mean")
    found, expected = fits(models(formula, data))
    assert found.notes == expected.notes
    assert found.llf == pytest.approx(expected.llf, abs=1e-4)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-5)


def test_nested_factors_get_the_exact_likelihood():
    data = crossed(n=18_000, levels=(6000, 10)).assign(b=lambda data: data.a // 2)
    found, expected = fits(models(FORMULA, data))
    assert found.llf_error == expected.llf_error == 0
    assert_close(found, expected, 0.01)


def test_a_term_of_many_categories_is_held_as_codes():
    data = crossed(n=18_000, levels=(300, 20))
    # Each worker lacks most of the categories.
    data["place"] = data.a // 10
    found, expected = fits(models("y ~ x + C(place) + (1|a) + (1|b)", data))
    assert expected.model.prepared.problem.rows.indicators is not None
    assert_close(found, expected)


def test_warnings_come_from_all_the_rows():
    rng, data = np.random.default_rng(3), crossed("negative_binomial", n=4000, sd=(0.3, 0.3))
    data["y"] = rng.poisson(np.exp(2 + data.x / 2)) * (rng.random(len(data)) > 0.4)
    data["flag"] = (data.y == 0) & (data.a == 7)
    for family, word in (("poisson", "overdispersed"), ("negative_binomial", "more zeros")):
        pair, given = models("y ~ x + flag + (1|a) + (1|b)", data, family), []
        for model in pair:
            with muted() as warnings:
                notes = model.fit().notes
            given.append((warnings, notes))
        assert given[0] == given[1]
        assert word in "".join(notes)
        assert "Separation" in warnings[0][0]


@pytest.fixture(scope="module")
def rated():
    data = crossed("binomial", n=3000, levels=(60, 40))
    data["y"] = np.where(data.y, "yes", "no")
    return data, *fits(models(FORMULA, data, "binomial"), approximation="laplace")


def test_compare_tests_nested_fits_and_refits_them_to_match(rated):
    data, *larger = rated
    smaller = fits(models("y ~ x + (1|a)", data, "binomial"), approximation="quadrature")
    found, expected = (pd.DataFrame(cde.compare(*own)) for own in zip(larger, smaller, strict=True))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-3)
    assert found["lr_against"].iloc[0] == "model 2"
    # A fit in memory of the same rows compares too.
    assert cde.compare(larger[0], smaller[1], support_aic=False)["lr_df"].iloc[0] == 2


def test_starts_and_other_covariances(rated):
    data, found, expected = rated
    other = cde.fit("y ~ x + (1|a)", data, "binomial")
    for start in (other, {"x": 0.4}):
        assert_close(found.model.fit(start=start, approximation="laplace"), expected, 0.01)
    errors = [res.get_robustcov_results("plugin").bse for res in (found, expected)]
    np.testing.assert_allclose(*errors, rtol=1e-5)


def test_a_saved_fit_opens_without_the_cluster(rated, tmp_path):
    data, found, expected = rated
    found.save(tmp_path / "fit.cde")
    loaded = cde.load(tmp_path / "fit.cde")
    assert_close(loaded, expected)
    assert loaded.summary().as_text() == expected.summary().as_text()
    assert loaded.rsquared_marginal == pytest.approx(expected.rsquared_marginal)
    tables = [res.get_prediction(data[:20]).summary_frame() for res in (loaded, found, expected)]
    for table in tables[:2]:
        pd.testing.assert_frame_equal(table, tables[2], atol=1e-6)


@pytest.mark.parametrize(
    ("which", "how"),
    [("mean", {}), ("prob", {"averaged": True}), ("class", {"averaged": True, "effects": False})],
)
def test_predictions_are_lazy(rated, which, how):
    data, found, expected = rated
    new = data.drop(columns="y").assign(a=data.a + 3, x=data.x.mask(data.index == 5))
    for res in (found, expected):
        lazy = res.predict(cut(new, 0, 4, 900), which=which, **how)
        assert isinstance(lazy, dd.Series | dd.DataFrame)
        computed, known = (
            pd.DataFrame(v) for v in (lazy.compute(), expected.predict(new, which, **how))
        )
        pd.testing.assert_frame_equal(computed, known, atol=1e-6)


def test_the_fitted_frame_is_the_default_for_predictions(rated):
    _, found, expected = rated
    np.testing.assert_allclose(found.predict().compute(), expected.predict(), atol=1e-6)


def unreadable(data):
    def fail(_):
        raise AssertionError("The frame was read.")

    return dd.from_map(fail, [0], meta=data.iloc[:0])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "mixture"}, 'method="mixture" is not offered'),
        ({"membership": {"a": "~ trait"}}, "membership= is not offered"),
        *(
            ({"cov_type": kind}, f"cov_type='{kind}' is not offered")
            for kind in ("sandwich", "cluster", "bootstrap", "parametric")
        ),
        ({"weights": np.ones(3000)}, "weights= as values is not offered"),
        ({"offset": 2.0}, "offset= as values is not offered"),
        ({"method": "smooth"}, "Did you mean 'smoothed'"),
        ({"cov_type": "plug"}, "Did you mean 'plugin'"),
    ],
)
def test_options_are_refused_before_any_row_is_read(rated, options, named):
    with pytest.raises(cde.OptionError, match=named):
        cde.fit(FORMULA, unreadable(rated[0]), "binomial", **options)


def test_results_that_need_whole_columns_are_refused_by_name(rated, monkeypatch, tmp_path):
    data, found, _ = rated
    res = found.model.fit(approximation="laplace")
    monkeypatch.setattr(SharedRows, "run", lambda *_: pytest.fail("Work was sent first."))
    names = "fittedvalues resid resid_pearson resid_deviance resid_quantile linear_predictor"
    names += " diagnose plot_diagnostics get_margeff get_prediction simulate plot_blocks"
    refused = {name: lambda name=name: getattr(res, name)() for name in names.split()} | {
        "model.exog": lambda: res.model.exog,
        "model.index": lambda: res.model.index,
        "cov_type='cluster'": lambda: res.get_robustcov_results("cluster"),
        'method="mixture"': lambda: res.model.fit("mixture"),
        r"save\(rows=True\)": lambda: res.save(tmp_path / "fit.cde", rows=True),
        "refit": lambda: res.refit(data["y"]),
        "power": lambda: res.power("x"),
        "bootstrap=": lambda: cde.compare(res, res, bootstrap=9),
        'method="bootstrap"': lambda: res.variance_components(method="bootstrap"),
        "Pickling": lambda: pickle.dumps(res),
        "select_support": lambda: cde.select_support(FORMULA, unreadable(data), "binomial"),
    }
    for name, use in refused.items():
        with pytest.raises(cde.OptionError, match=f"^{name} is not offered for a fit on a Dask"):
            use()
    with pytest.raises(cde.DataError, match="offered only to"):
        res.get_prediction(cut(data))


@pytest.mark.parametrize(
    ("change", "family"),
    [
        (lambda data: data.assign(y=data.y.mask(data.index == 1400, -1)), "poisson"),
        (lambda data: data.assign(y=3), "poisson"),
        (lambda data: data.assign(x=data.x.mask(data.index == 1400, np.inf)), "poisson"),
        (lambda data: data.assign(b=4), "poisson"),
        (lambda data: data.assign(a=data.index), "gaussian"),
        (lambda data: data.iloc[:0], "poisson"),
    ],
)
def test_bad_data_get_the_error_that_they_get_in_memory(change, family):
    data, messages = change(crossed("poisson")), []
    for own in (cut(data, 0, 700), data):
        with pytest.raises(cde.DataError) as caught:
            cde.fit(FORMULA, own, family)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_the_limit_on_rows_is_for_each_process(monkeypatch):
    data = crossed(n=1500)
    monkeypatch.setattr(arrange, "_MOST_ROWS", 1000)
    assert cde.fit(FORMULA, cut(data)).nobs == 1500
    with pytest.raises(cde.DataError, match="would hold 1,500 rows"):
        cde.fit(FORMULA, data)
    monkeypatch.setattr(arrange, "_MOST_ROWS", 100)
    with pytest.raises(cde.DataError, match="enough workers"):
        cde.fit(FORMULA, cut(data))


def test_a_frame_that_has_changed_when_it_is_read_again_is_refused(tmp_path):
    data = crossed()
    data.to_pickle(tmp_path / "rows")
    frame = dd.from_map(pd.read_pickle, [tmp_path / "rows"], meta=data[:0])
    model = cde.CDE.from_formula(FORMULA, frame)
    one = data.index == 7
    for changed in (
        data[1:],
        data.assign(y=data.y + one),
        data.assign(x=data.x + 1e-6 * one),
        data.assign(z=data.z.to_numpy()[::-1]),
        data.assign(b=data.b.mask(one, (data.b + 1) % 16)),
    ):
        model.prepared.release()
        changed.to_pickle(tmp_path / "rows")
        with pytest.raises(cde.DataError, match="other rows when it was read again"):
            model.fit()
    # The order of the rows, and the last bits of a computed column, may vary between readings.
    data.assign(x=np.nextafter(data.x, 9))[::-1].to_pickle(tmp_path / "rows")
    assert_close(model.fit(), cde.fit(FORMULA, data))


def test_a_frame_that_changes_after_its_census_is_refused():
    data = crossed()
    frame = dd.from_map(lambda _: data.assign(x=data.x + time.perf_counter()), [0], meta=data[:0])
    with pytest.raises(cde.DataError, match="other rows when it was read again"):
        cde.fit(FORMULA, frame)


def test_a_later_change_to_the_callers_variable_does_not_reach_the_fit():
    data, knot, formula = crossed(), np.array(0.5), "y ~ pmax(x, knot) + (1|a)"
    cap, side = np.array(1.0), {"dispersion": "~ pmin(z, cap)"}
    in_memory = cde.CDE.from_formula(formula, data, **side)
    pair = cde.CDE.from_formula(formula, cut(data), **side), in_memory
    pair[0].prepared.release()
    knot += 1
    cap += 1
    assert_close(*fits(pair))


@pytest.mark.parametrize("family", ["poisson", "truncated_poisson"])
def test_zeros_may_all_lie_in_the_last_rows(family):
    data = crossed("poisson").sort_values("y", ascending=False, ignore_index=True)
    assert_close(*fits(models("y ~ x + (1|a)", data, family, zi="~ z")))


def test_fits_compare_when_dask_has_labelled_their_rows_differently():
    data = crossed("binomial")

    def fitted(formula, rows):
        return cde.fit(formula, cut(rows, 700), "binomial", approximation="laplace")

    relabelled, larger = data.set_axis(data.index % 700), fitted("y ~ x + z + (1|a)", data)
    table = cde.compare(larger, fitted("y ~ x + (1|a)", relabelled), support_aic=False)
    assert table["lr_df"].max() == 1
    other_rows = relabelled.assign(y=data.y.to_numpy()[::-1])
    with pytest.raises(cde.OptionError, match="responses differ"):
        cde.compare(larger, fitted("y ~ x + (1|a)", other_rows))
