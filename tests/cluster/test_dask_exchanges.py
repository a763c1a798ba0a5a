"""Workers that disagree raise an error, and records are split and joined as their types say."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from on_dask import assert_close, cut, local_client
from samples import FORMULA, crossed

import cdemodels as cde
from cdemodels._base.types import Array
from cdemodels._runtime.sharing import workers
from cdemodels.cluster import exchange
from cdemodels.cluster.plugin import SharesPlugin
from cdemodels.results.distant import needs_rows
from cdemodels.rows.levels import ByEffect, ByLevel


@pytest.fixture(scope="module")
def client():
    with local_client(3, processes=False) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    return crossed(n=1200, levels=(30, 40))


@pytest.fixture(scope="module")
def model(client, data):
    return cde.CDE.from_formula(FORMULA, cut(data, 500))


def first_level(prepared):
    layout = prepared.outline.layout
    return layout.factors[layout.lead].held.start


def level_means(prepared):
    rows = prepared.problem.rows
    return [rows.level_totals(k, rows.y.__getitem__) / 10 for k in range(2)]


@dataclass
class Undeclared:
    means: Array


class Plain:
    def __init__(self, means):
        self.means = means


@dataclass
class Declared:
    of_lead: ByLevel
    by_factor: list[ByLevel]
    effects: ByEffect
    absent: ByLevel | None = None


@needs_rows
def undeclared(prepared, kind):
    means = level_means(prepared)[prepared.outline.layout.lead]
    return {
        "record": Undeclared(means),
        "object": Plain(means[:3]),
        "array": means[:3],
        "number": means.mean(),
        "table": pd.DataFrame({"name": "mean", "value": means[:2]}),
        "text": str(first_level(prepared)),
        "keys": {first_level(prepared): 0},
        "length": [0] * first_level(prepared),
        "type": first_level(prepared) or None,
    }[kind]


@needs_rows
def declared(prepared):
    means, layout = level_means(prepared), prepared.outline.layout
    return {"nested": (Declared(means[layout.lead], means, layout.join(means)),)}


@needs_rows
def matches_own_part(prepared, given):
    (own,), (given,) = declared(prepared)["nested"], given["nested"]
    arrays = [[record.of_lead, *record.by_factor, record.effects] for record in (own, given)]
    return all(map(np.array_equal, *arrays))


@needs_rows
def misdeclared(prepared):
    means, layout = level_means(prepared), prepared.outline.layout
    return Declared(means[layout.rest[0]], means, layout.join(means))


@pytest.mark.parametrize(
    "kind", ["record", "object", "array", "number", "table", "text", "keys", "length", "type"]
)
def test_a_result_that_differs_between_workers_is_refused(model, kind):
    named = "Undeclared.means" if kind == "record" else "the result"
    with pytest.raises(cde.CDEError, match=f"disagree on {named}"):
        undeclared(model.prepared, kind)


@needs_rows
def alike(prepared):
    return Plain(level_means(prepared)[0]), pd.Series([1.0, np.nan]), slice(2), "text", None


def test_a_result_that_is_the_same_on_all_workers_comes_back(model, data):
    found, expected = map(alike, (model.prepared, cde.CDE.from_formula(FORMULA, data).prepared))
    np.testing.assert_allclose(found[0].means, expected[0].means)
    assert found[1].equals(expected[1])
    assert found[2:] == expected[2:]


def test_declared_fields_are_joined_and_cut(model, data):
    found = declared(model.prepared)
    (joined,) = found["nested"]
    (expected,) = declared(cde.CDE.from_formula(FORMULA, data).prepared)["nested"]
    # The order of the lead's levels depends on how they are shared out.
    np.testing.assert_allclose(np.sort(joined.of_lead), np.sort(expected.of_lead))
    np.testing.assert_array_equal(joined.by_factor[1], joined.of_lead)
    np.testing.assert_allclose(joined.by_factor[0], expected.by_factor[0])
    np.testing.assert_array_equal(joined.effects, np.concatenate(joined.by_factor[::-1]))
    assert matches_own_part(model.prepared, found)
    assert matches_own_part(model.prepared, given=found)


def test_a_field_that_is_wrongly_declared_split_is_refused(model):
    with pytest.raises(cde.CDEError, match=r"parts of Declared\.of_lead do not add up"):
        misdeclared(model.prepared)


@needs_rows
def out_of_step(prepared, how):
    is_odd = first_level(prepared) > 0
    if how == "label":
        workers.total("apples" if is_odd else "pears", 1.0)
    elif how == "shape":
        workers.total("apples", np.ones((2, 300) if is_odd else (300, 2)))
    elif how == "size":
        workers.total("apples", np.ones(600 if is_odd else 1))
    elif is_odd:
        workers.total("apples", 1.0)


@pytest.mark.parametrize("how", ["label", "shape", "size", "one more"])
def test_workers_that_ask_for_different_sums_raise_an_error(model, how, monkeypatch):
    monkeypatch.setattr(exchange, "_PIECE_BYTES", 100)
    with pytest.raises(cde.CDEError, match=r"fell out of step\. They asked to .*add 'apples'"):
        out_of_step(model.prepared, how)
    assert model.fit().converged


def test_another_model_leaves_the_plugin_and_its_rows_in_place(client, model, data):
    def plugins():
        return client.run(lambda dask_worker: id(dask_worker.plugins[SharesPlugin.name]))

    before = plugins()
    cde.CDE.from_formula(FORMULA, cut(data))
    assert plugins() == before


def test_the_plugin_can_be_removed_and_comes_back_when_it_is_needed(client, model, data):
    client.unregister_worker_plugin(SharesPlugin.name)
    is_handled = client.run(lambda dask_worker: exchange.HANDLER in dask_worker.handlers)
    assert not any(is_handled.values())
    expected = cde.fit(FORMULA, data)
    with ThreadPoolExecutor(2) as pool:
        fits = [pool.submit(model.fit), pool.submit(cde.fit, FORMULA, cut(data))]
    for found in fits:
        assert_close(found.result(), expected)
