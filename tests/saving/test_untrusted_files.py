"""Files that are damaged, forged or too new, and formulas that are code."""

import copy
import json
import os
import pickle
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
import saved_cases
from samples import FORMULA, crossed

import cdemodels as cde
from cdemodels.storage import archive, files, schema, stored, values

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")
FIXTURES = sorted((saved_cases.FOLDER / f"version_{stored.VERSION}").glob("*.cde"))
each_fixture = pytest.mark.parametrize("source", FIXTURES, ids=lambda path: path.stem)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.cde"


def parts_of(path):
    with open(path, "rb") as file:
        return archive.read(file, "")


def forge(path, document, arrays):
    """With a checksum that is right."""
    archive.write(str(path), document, [bytes(arrays)])


@pytest.mark.parametrize(
    "term",
    ["log(w, 2)", "np.log1p(w)", "I(x > cutoff & z < 1)", "cut(x, breaks)", "tanh(x * np.pi)"],
)
def test_built_in_functions_and_plain_variables_need_nothing(path, monkeypatch, term):
    data, cutoff, breaks = crossed().assign(w=lambda d: d["z"] ** 2), 0.5, [-np.inf, 0, np.inf]
    res = cde.fit(f"y.clip(-9, 9) ~ {term} + (1|a)", data)
    res.save(path)
    expected = res.predict(data)
    monkeypatch.setattr(pickle, "loads", None)
    loaded = cde.load(path, context={"cutoff": -cutoff, "breaks": breaks[:2]})
    np.testing.assert_array_equal(loaded.predict(data), expected)


@pytest.mark.parametrize(
    "term", ["x.clip(0)", "np.nan_to_num(x)", "pd.cut(x, [-9, 0, 9])", "I([v > 0 for v in x])"]
)
@pytest.mark.parametrize("place", ["y ~ {} + (1|a)", "y ~ (0 + {}|a)", "dispersion"])
def test_other_code_needs_trust(path, term, place):
    data, is_side = crossed(), place == "dispersion"
    res = cde.fit(
        FORMULA if is_side else place.format(term),
        data,
        dispersion=f"~ {term}" if is_side else None,
    )
    res.save(path)
    with pytest.raises(cde.CDEError, match=r"could run any code.*trusted=True"):
        cde.load(path)
    frames = [fit.get_prediction(data).summary_frame() for fit in (cde.load(path, True), res)]
    np.testing.assert_allclose(*frames, rtol=1e-11)


def test_the_callers_functions_and_tables_are_supplied_again(path):
    data = crossed()
    bonus = data.groupby("a")[["trait"]].first()

    def half(x):
        return x / 2

    def looked_up(ids, table):
        return table["trait"].reindex(ids.astype(int)).to_numpy()

    res = cde.fit("half(y) ~ half(x) + looked_up(a, bonus) + (1|a)", data)
    res.save(path)
    with pytest.raises(cde.CDEError, match=r"your own 'looked_up', 'bonus',.*context="):
        cde.load(path, trusted=True, context={"half": half})
    loaded = cde.load(path, context={"half": half, "looked_up": looked_up, "bonus": bonus})
    np.testing.assert_array_equal(loaded.predict(data), res.predict(data))
    cde.fit("half(y) ~ x + (1|a)", data).save(path)
    assert cde.load(path).model.endog_names == "half(y)"


def test_a_function_that_hides_a_built_in_is_not_replaced_by_it(path):
    def log(x):
        return x**3

    cde.fit("y ~ log(x) + (1|a)", crossed()).save(path)
    with pytest.raises(cde.CDEError, match="your own 'log'"):
        cde.load(path)


def test_the_callers_family_is_supplied_again(path):
    @dataclass(frozen=True)
    class Doubled(cde.families.Poisson):
        times: float = 1.0

        def mean(self, eta, values):
            return self.times * super().mean(eta, values)

    data = crossed("poisson")
    res = cde.fit(FORMULA, data, Doubled(2.0))
    res.save(path)
    with pytest.raises(cde.CDEError, match="your own 'Doubled'"):
        cde.load(path)
    for given in (Doubled, Doubled()):
        loaded = cde.load(path, context={"Doubled": given})
        np.testing.assert_array_equal(loaded.predict(data), res.predict(data))


def nodes(tree, trail=()):
    yield trail, tree
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield from nodes(tree[key], (*trail, key))


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("open('{}', 'w')", []),
        ("open('{}', 'w')", [["open", "open"]]),
        ("__import__('os').mkdir('{}')", [["__import__", "__import__"]]),
        ("np.savetxt('{}', _cde_0_)", [["np", "np"]]),
        ("_cde_0_.to_csv('{}')", []),
        ("np.round('{}')", [["np", "x"]]),
        ("(lambda: open('{}', 'w'))()", []),
        ("f'{{_cde_0_.to_csv({0!r})}}'", []),
        ("__builtins__['open']('{}', 'w')", [["__builtins__", "__builtins__"]]),
        ("_cde_call(1, 2, '{}')", [["_cde_call", "_cde_call"]]),
    ],
)
def test_a_forged_formula_does_not_run(path, source, names):
    cde.fit("y ~ abs(x) + (1|a)", crossed()).save(path)
    (document, arrays), mark = parts_of(path), path.with_name("mark")
    for _, node in nodes(document):
        if isinstance(node, dict) and node.get("source"):
            node.update(source=source.format(str(mark)), names=[["_cde_0_", "x"], *names])
    forge(path, document, arrays)
    with pytest.raises(cde.CDEError, match=r"any code|your own"):
        cde.load(path)
    assert not mark.exists()


def test_a_forged_response_does_not_run_in_a_simulation(path):
    data = crossed("binomial")
    cde.fit("cbind(y, 3 - y) ~ x + (1|a)", data, "binomial").save(path)
    (document, arrays), mark = parts_of(path), path.with_name("mark")
    document["data"]["model"]["response"] = f"cbind(y.to_csv({str(mark)!r}), y)"
    forge(path, document, arrays)
    with pytest.raises(cde.CDEError, match="any code"):
        cde.load(path).simulate(data=data)
    assert not mark.exists()


@each_fixture
def test_any_cut_or_changed_byte_is_refused(path, source):
    whole, rng = source.read_bytes(), np.random.default_rng(0)
    ends = [*range(0, 120, 3), *range(len(whole) - 260, len(whole), 3)]
    for place in [*ends, *rng.integers(len(whole), size=40)]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in (whole[:place], flipped, whole[:place] + b"\0" + whole[place:]):
            path.write_bytes(damaged)
            with pytest.raises(cde.CDEError):
                cde.load(path)


def rezipped(path, members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(FIXTURES[0]) as old, zipfile.ZipFile(path, "w", compression) as new:
        for name, content in ({name: old.read(name) for name in old.namelist()} | members).items():
            new.writestr(name, content)
    return path


def test_a_newer_file_asks_for_an_upgrade(path):
    with pytest.raises(cde.CDEError, match=r"version 99, which is newer.*Upgrade"):
        cde.load(rezipped(path, {"cdemodels.json": json.dumps({"version": 99})}))


@pytest.mark.parametrize(
    ("members", "compression", "cause"),
    [
        ({"arrays.bin": 2**27}, zipfile.ZIP_DEFLATED, "larger than its contents"),
        ({"more.pkl": 10}, zipfile.ZIP_DEFLATED, "members"),
        ({}, zipfile.ZIP_BZIP2, "unknown way"),
        ({}, zipfile.ZIP_STORED, "checksum"),
    ],
)
def test_an_oversized_or_repacked_file_is_refused_unread(path, members, compression, cause):
    rezipped(path, {name: bytes(size) for name, size in members.items()}, compression)
    with pytest.raises(cde.CDEError, match=cause):
        cde.load(path, trusted=True)


def test_arrays_that_compress_too_well_are_stored(path, monkeypatch):
    monkeypatch.setattr(archive, "_ALLOWANCES", dict.fromkeys(archive._ALLOWANCES, 0))
    document, arrays = parts_of(FIXTURES[0])
    forge(path, document, bytes(arrays) + bytes(10**6))
    assert cde.load(path).llf == cde.load(FIXTURES[0]).llf


ODD = [None, -1, 0, 1, 7, 2**40, 1e308, "", "|O", [], {}, [[]], {"array": ["<f8", [10**12], 0]}]


@pytest.mark.parametrize("source", [*FIXTURES, saved_cases.FOLDER / "version_1" / "rows.cde"])
def test_a_forged_document_is_refused_or_harmless(path, source):
    """Harmless: it may raise when it is used, but it never crashes or hangs."""
    (whole, arrays), rng, n_refused = parts_of(source), np.random.default_rng(1), 0
    places, new = [trail for trail, _ in nodes(whole) if trail], saved_cases.survey().head(3)
    for _ in range(150):
        document = parent = copy.deepcopy(whole)
        *trail, key = places[rng.integers(len(places))]
        for step in trail:
            parent = parent[step]
        if rng.random() < 0.2:
            del parent[key]
        else:
            parent[key] = ODD[rng.integers(len(ODD))]
        forge(path, document, arrays)
        try:
            res = cde.load(path)
        except cde.CDEError:
            n_refused += 1
            continue
        with suppress(Exception), np.errstate(all="ignore"):
            res.summary(), res.get_prediction(new).summary_frame(), res.resid
    assert n_refused > 100


@pytest.mark.parametrize(
    ("version", "trail"),
    [
        *((1, ("fit", "with_rows", "rows", name)) for name in ("starts", "index", "destination")),
        *((2, ("data", "rows", "terms", k, name)) for k in (0, 1) for name in ("levels", "order")),
        (2, ("data", "rows", "positions")),
    ],
)
def test_forged_positions_never_reach_a_kernel(path, version, trail):
    document, arrays = parts_of(saved_cases.FOLDER / f"version_{version}" / "rows.cde")
    ((dtype, _, offset),) = reduce(getitem, trail, document).values()
    arrays[offset:][:16].view(dtype)[1] = np.iinfo(dtype).max
    forge(path, document, arrays)
    with pytest.raises(cde.CDEError, match="do not agree"):
        cde.load(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(
    path, linear_fit, slope_fit, monkeypatch
):
    linear_fit.save(path)
    path.chmod(0o600)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*fit\.cde"):
        patch.setattr(os, "fsync", full)
        slope_fit.save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)
    mode = path.stat().st_mode
    linear_fit.save(path)
    assert (path.stat().st_mode, path.read_bytes()) == (mode, before)


def test_bad_arguments(path, linear_fit):
    for call, cause in [
        (lambda: linear_fit.save(3), "name of a file"),
        (lambda: linear_fit.save(path, rows="no"), "True or False"),
        (lambda: cde.load(FIXTURES[0], context=[abs]), "dict by name"),
    ]:
        with pytest.raises(cde.OptionError, match=cause):
            call()
    with pytest.raises(FileNotFoundError, match="absent"):
        linear_fit.save(path.parent / "absent" / "fit.cde")


def test_a_field_can_be_added_without_a_new_version(path):
    document, arrays = parts_of(FIXTURES[0])
    for record in (document, document["fit"], *document["fit"]["terms"], document["data"]["model"]):
        record["added_later"] = {"a kind of value that is new too": [1]}
    forge(path, document, arrays)
    assert cde.load(path).summary().as_text() == cde.load(FIXTURES[0]).summary().as_text()


@pytest.mark.parametrize(
    ("trail", "change"),
    [
        ((), {"requires": ["smooths"]}),
        (("data", "model", "terms", 0), {"structure": "ar1"}),
        (("data", "model", "formula", "expressions", 0), {"revision": 99}),
    ],
)
def test_what_a_reader_may_not_pass_over_asks_for_an_upgrade(path, trail, change):
    document, arrays = parts_of(FIXTURES[0])
    reduce(getitem, trail, document).update(change)
    forge(path, document, arrays)
    with pytest.raises(cde.CDEError, match=r"does not know. Upgrade"):
        cde.load(path)


def test_rows_may_be_stored_in_any_order(path):
    res = cde.fit("y ~ x + (x|a) + (1|b)", crossed(n=300, slopes=0.3), dispersion="~ z")
    record, writer = files._file_record(res, has_rows=True), values.Writer()
    rows, order = record.data.rows, record.data.rows.positions
    rows.positions, rows.response, rows.columns = (
        np.arange(300),
        rows.response[order],
        rows.columns[order],
    )
    rows.sides[0].columns, rows.terms[0].multipliers = (
        own[:, order] for own in (rows.sides[0].columns, rows.terms[0].multipliers)
    )
    for term in rows.terms:
        term.levels = term.levels[order]
    document = schema.encode(record, stored.File, writer)
    archive.write(str(path), {"indexes": writer.indexes} | document, writer.buffers)
    assert cde.load(path).resid_pearson.equals(res.resid_pearson)


def test_long_arrays_are_shuffled_unless_they_repeat_and_cannot_multiply():
    rng, writer = np.random.default_rng(0), values.Writer()
    arrays = [rng.normal(size=(7000, 3)).T, rng.choice(rng.normal(size=50), 5000)]
    written = writer(arrays)
    assert [next(iter(own)) for own in written] == ["shuffled", "array"]
    reader = values.Reader(np.frombuffer(b"".join(writer.buffers), np.uint8), [], {})
    assert all(map(np.array_equal, reader(written), arrays))
    with pytest.raises(ValueError, match="overlap"):
        reader({"shuffled": ["<f8", [20_000], 8]})


def test_a_file_never_unpickles(path):
    class Marks:
        def __reduce__(self):
            return os.mkdir, (str(path.with_name("mark")),)

    cde.fit("y ~ abs(x) + (1|a)", data := crossed()).save(path)
    document, arrays = parts_of(path)
    pickled = {"abs": {"bytes": [pickle.dumps(Marks()).hex()]}}
    document["data"]["model"]["formula"]["context"] |= {"pickled": pickled, "is_trusted": True}
    forge(path, document, arrays)
    pickle.loads(pickle.dumps(cde.load(path))).predict(data)
    assert not path.with_name("mark").exists()


def test_every_field_of_every_record_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^#+ `(\w+)`\n(.*?)(?=^#|\Z)", page, re.M | re.S))
    records = {name: own for name, own in vars(stored).items() if is_dataclass(own)}
    assert sections.keys() == records.keys()
    for name, record in records.items():
        lacking = [own for own in schema.fields_of(record) if f"`{own}`" not in sections[name]]
        assert lacking == [], name
