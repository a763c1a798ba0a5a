"""The registry of estimators: its table of features is true, and no other code names a method."""

import ast
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from on_dask import cut, local_client

import cdemodels as cde
from cdemodels import covariances
from cdemodels.estimation.estimators import ESTIMATORS, Feature

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")

PACKAGE = Path(cde.__file__).parent
FORMULA = "y ~ x + (1|shop)"
# Clear groups, since a mixture that finds none is the normal mixed model and has its intervals.
DATA = cde.datasets.simulate_groups(n=1200, n_shops=80, n_products=1)


def fit(method, data=DATA, **options):
    return cde.fit(FORMULA, data, n_support=3, method=method, **options)


fitted = cache(fit)


def on_dask(method):
    with local_client(1, processes=False):
        return fit(method, cut(DATA, 600)).bse


def with_covariance(kind, **keywords):
    return lambda method: fit(method, cov_type=kind, cov_kwds=keywords).bse


def with_structure(method):
    class Own(covariances.Unstructured):
        name, is_unstructured = "own", False

    with mock.patch.dict(covariances.catalogue._structures, own=Own):
        return cde.fit("y ~ x + own(x | shop)", DATA, method=method).llf


# Each use of a feature gives some numbers.
USES = {
    Feature.REML: lambda method: fit(method, reml=True).llf,
    Feature.SMALL_SAMPLE_TESTS: lambda method: fit(method, ddf="satterthwaite").ddf,
    Feature.VARIANCE_INTERVALS: lambda method: fitted(method).variance_components()["ci_lower"],
    Feature.WITHIN_VARIANCE: lambda method: fit(method, within_variance=True).cov_within["shop"],
    Feature.MEMBERSHIP: lambda method: fit(method, membership={"shop": "~ latitude"}).llf,
    Feature.CHOICE_OF_GROUPS: lambda method: (
        cde.select_support(FORMULA, DATA, method=method, criterion="aic").best.llf
    ),
    Feature.STRUCTURES: with_structure,
    Feature.UPDATE: lambda method: fitted(method).update(DATA.head(50)).random_effects["shop"],
    Feature.POWER: lambda method: fitted(method).power("x", n_sim=4),
    Feature.BOOTSTRAP_TESTS: lambda method: cde.compare(
        cde.fit("y ~ 1 + (1|shop)", DATA, n_support=3, method=method),
        fitted(method),
        support_aic=False,
        bootstrap=3,
    )["lr_n_boot"],
    Feature.DASK: on_dask,
    Feature.MARGINAL: with_covariance("marginal"),
    Feature.PLUGIN: with_covariance("plugin"),
    Feature.SANDWICH: with_covariance("sandwich"),
    Feature.CLUSTER: with_covariance("cluster"),
    Feature.BOOTSTRAP: with_covariance("bootstrap", n_boot=4, n_jobs=1),
    Feature.PARAMETRIC: with_covariance("parametric", n_boot=4, n_jobs=1),
}


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("feature", Feature, ids=lambda feature: feature.name)
def test_a_feature_works_or_is_refused_by_name_as_the_table_says(feature, method):
    if ESTIMATORS[method].supports(feature):
        assert np.isfinite(np.asarray(USES[feature](method))).all()
        return
    with pytest.raises(cde.OptionError, match="is not offered") as refusal:
        USES[feature](method)
    message = str(refusal.value)
    assert feature.value in message and method in message
    if feature is not Feature.DASK:
        assert all(f'"{m}"' in message for m, own in ESTIMATORS.items() if own.supports(feature))


@pytest.mark.parametrize("method", ESTIMATORS)
def test_the_default_covariance_is_the_one_in_the_table(method):
    assert fitted(method).cov_type == ESTIMATORS[method].cov_type


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("cov_type", ["sandwich", "parametric"])
def test_without_factors_every_method_has_every_covariance(method, cov_type):
    options = {"n_boot": 4, "n_jobs": 1} if cov_type == "parametric" else {}
    res = cde.fit("y ~ x", DATA, method=method, cov_type=cov_type, cov_kwds=options)
    assert (res.bse > 0).all()


@pytest.mark.parametrize("within_variance", [True, False])
def test_a_mixture_with_a_forced_kind_of_group_can_be_diagnosed(within_variance):
    checks = fit("mixture", within_variance=within_variance).diagnose()
    assert checks["pvalue"].equals(fitted("mixture").diagnose()["pvalue"])


def method_names_in(node):
    return [n for n in ast.walk(node) if isinstance(n, ast.Constant) and n.value in ESTIMATORS]


def test_a_method_is_named_only_in_the_registry_or_as_an_argument():
    """So there is no comparison with its name, and no list or dict of names to look it up in."""
    # Stored records have a field called "mixture", and the old formats will never change.
    allowed = {"estimators.py", "conversion.py"}
    found = []
    for path in (path for path in PACKAGE.rglob("*.py") if path.name not in allowed):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        arguments = {
            value
            for node in ast.walk(tree)
            if isinstance(node, ast.keyword | ast.arguments)
            for value in ast.iter_child_nodes(node)
        }
        found += [f"{path.name}:{n.lineno}" for n in method_names_in(tree) if n not in arguments]
    assert found == []
