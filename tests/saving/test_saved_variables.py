"""A formula's variable comes back from a file as what it was, or else is asked for by name."""

import collections
import typing

import numpy as np
import pandas as pd
import pytest
from samples import crossed

import cdemodels as cde
from cdemodels.storage import archive


class Limits(typing.NamedTuple):
    low: float
    high: float


class Wide(Limits):
    @property
    def reach(self):
        return self.high - self.low


class Lenient(dict):
    def __missing__(self, key):
        return 7


class Money(float):
    cents = property(lambda self: 100 * self)


class Code(str):
    size = property(len)


Pair = collections.namedtuple("Pair", "low high")
HELD = {
    "named tuple": ("pmin(x, v.high)", Pair(-1.0, 1.0)),
    "typed named tuple": ("pmin(x, v.high)", Limits(-1.0, 1.0)),
    "nested": ("pmin(x, v['p'][0].high)", {"p": [Pair(-1.0, 1.0)]}),
    "counter": ("I(g.map(v))", collections.Counter("ppq")),
    "default dict": ("I(g.map(v))", collections.defaultdict(float, p=2.0)),
    "ordered dict": ("I(g.map(v))", collections.OrderedDict(r=1, p=2, q=4)),
    "named series": ("I(x * len(v.name))", pd.Series([1.0], name="four")),
    "text scalars": ("I(g == v[0].item())", list(np.array(["p", "q"]))),
    "series of objects": ("I(g.map(v))", pd.Series({"p": "u", "q": "u", "r": "v"}, dtype=object)),
    "dates": ("pmin(x, v[0].day)", pd.date_range("2024", periods=2, tz="Europe/Paris")),
    "text array": ("I(g == np.char.lower(v)[0])", np.array(["P", "Q"])),
}
ASKED_FOR = {
    "tuple with a property": ("pmin(x, v.reach)", Wide(-1.0, 0.5)),
    "dict subclass": ("I(g.map(v))", Lenient(p=1)),
    "own factory": ("I(g.map(v))", collections.defaultdict(lambda: 3.0, p=2.0)),
    "float subclass": ("pmin(x, v.cents)", Money(0.01)),
    "text subclass in a list": ("pmin(x, v[0].size)", [Code("a")]),
    "masked array": ("pmin(x, v.mean())", np.ma.array([0.0, 1.0, 50.0], mask=[0, 0, 1])),
    "matrix": ("pmin(x, (v * v)[0, 0])", np.array([[0.5, 1.0], [1.0, 0.0]]).view(np.matrix)),
}


@pytest.fixture(scope="module")
def data():
    return crossed(n=300).assign(g=lambda d: np.array(["p", "q", "r"])[d.index % 3])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", HELD | ASKED_FOR)
def test_a_variable_keeps_its_type(kind, data, tmp_path):
    (term, v), path = (HELD | ASKED_FOR)[kind], tmp_path / "fit.cde"
    res = cde.fit(f"y ~ {term} + (1|a)", data)
    res.save(path)
    assert cde.load(path, True, context={"v": v}).predict(data).equals(res.predict(data))
    if kind in HELD:
        assert cde.load(path, True).predict(data).equals(res.predict(data))
    else:
        with pytest.raises(cde.CDEError, match=r"your own 'v'.*context="):
            cde.load(path, True)


def test_a_variable_that_a_file_has_flattened_can_be_supplied_again(data, tmp_path):
    v, path = collections.Counter("ppq"), tmp_path / "fit.cde"
    res = cde.fit("y ~ I(g.map(v)) + (1|a)", data)
    res.save(path)
    with open(path, "rb") as file:
        document, arrays = archive.read(file, "")
    values = document["data"]["model"]["formula"]["context"]["values"]
    (values["v"],) = values["v"]["counter"]  # As format 1 held it.
    archive.write(str(path), document, [bytes(arrays)])
    assert cde.load(path, True, context={"v": v}).predict(data).equals(res.predict(data))
    with pytest.raises(cde.CDEError, match="undefined"):
        cde.load(path, True, context={"v": v + v}).predict(data)
