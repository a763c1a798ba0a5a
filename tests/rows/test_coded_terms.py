"""Terms of many categories give the same fits as codes as they do as dense columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_fit, crossed

import cdemodels as cde
from cdemodels.inference.checking import factor_checks
from cdemodels.rows import sorted_rows
from cdemodels.rows.arranging import categories

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")


def with_kinds(family):
    data, rng = crossed(family, slopes=0.4), np.random.default_rng(1)
    kind = (11 * rng.random(len(data)) ** 2).astype(int)
    shop, n = rng.choice(list("pqrs"), len(data)), rng.integers(4, size=len(data))
    return data.assign(kind=kind, shop=shop, n=n, price=1e6 + np.sqrt(kind), far=1e7 + data["z"])


@pytest.fixture
def both(monkeypatch):
    def fits(formula, family="gaussian", **options):
        dense = cde.fit(formula, with_kinds(family), family, **options)
        with monkeypatch.context() as patch:
            patch.setattr(categories, "_LEAST_COLUMNS", 2)
            patch.setattr(categories, "_LEAST_ENTRIES", 0)
            coded = cde.fit(formula, with_kinds(family), family, **options)
        assert coded.model.prepared.problem.rows.indicators is not None
        assert dense.model.prepared.problem.rows.indicators is None
        return coded, dense

    return fits


@pytest.mark.parametrize(
    "fixed",
    [
        "x + C(kind) + far",
        "0 + C(kind)",
        "C(kind) * shop + x:shop",
        "C(kind, Sum) + C(shop, Helmert) + x",
        "price + C(kind) + x + I(2 * x)",
        "C(kind) + price + C(kind // 3)",
    ],
)
@pytest.mark.parametrize("random", ["", "+ (x|a) + (1|b)"])
def test_any_coding_has_the_same_fit_and_drops_the_same_columns(both, fixed, random):
    coded, dense = both(f"y ~ {fixed} {random}", weights="n")
    assert coded.model.dropped_columns == dense.model.dropped_columns
    assert_same_fit(coded, dense, 1e-5)
    np.testing.assert_allclose(coded.model.exog, dense.model.exog, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("ordered_logit", {}),
        ("binomial", {"approximation": "quadrature"}),
        ("binomial", {"approximation": "ep"}),
        ("negative_binomial", {"dispersion": "~ z"}),
        ("poisson", {"method": "mixture", "n_support": 2}),
        ("poisson", {"method": "smoothed", "cov_type": "sandwich"}),
        ("gaussian", {"reml": True}),
        ("gaussian", {"cov_type": "cluster"}),
        ("gaussian", {"cov_type": "parametric", "cov_kwds": {"n_boot": 5}, "weights": "n"}),
    ],
)
def test_every_estimator_and_result_agrees(both, family, options):
    coded, dense = both("y ~ x + C(kind) + shop + (1|a) + (1|b) + (1|n)", family, **options)
    assert_same_fit(coded, dense, 1e-4)
    for result in (
        lambda res: res.get_prediction().summary_frame().dropna(),
        lambda res: pickle.loads(pickle.dumps(res)).resid,
        lambda res: res.diagnose()["pvalue"],
    ):
        np.testing.assert_allclose(result(coded), result(dense), rtol=1e-3, atol=1e-4)


def test_a_wide_term_is_held_as_codes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=20_000), "kind": rng.integers(100, size=20_000)})
    res = cde.fit("y ~ 0 + C(kind)", data)
    assert res.model.prepared.problem.rows.x.size < len(data)
    np.testing.assert_allclose(res.params, data.groupby("kind")["y"].mean(), atol=1e-12)


@pytest.mark.parametrize("random", ["(1|a) + (1|b)", "(x|a) + (x|b)"])
def test_kernels_for_one_shape_agree_with_those_for_any(monkeypatch, random):
    model = cde.CDE.from_formula(f"y ~ x + {random}", crossed("poisson", slopes=0.4), "poisson")
    general = model.fit(approximation="quadrature")
    assert np.isfinite(general.llf)
    monkeypatch.setattr(sorted_rows, "_SPECIALISED_FROM", (0, 0))
    assert_same_fit(model.fit(approximation="quadrature"), general, 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "ordered_probit"])
def test_the_checks_are_the_same_a_few_columns_at_a_time(both, family, monkeypatch):
    coded, dense = both("y ~ x + C(kind) + shop + (x|a) + (1|b)", family)
    expected = dense.diagnose().filter(like="within-between", axis=0)
    monkeypatch.setattr(factor_checks, "_ENTRIES_AT_ONCE", 0)
    for res in (coded, dense):
        found = res.diagnose().loc[expected.index]
        np.testing.assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-3)
