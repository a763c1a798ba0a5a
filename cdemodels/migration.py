"""Opens pickled fits, among them those whose classes have since moved or changed.

A pickle stores each class's address and each object's attributes. So this module alone knows the
private attributes of other classes, as they were written.
"""

import importlib
import io
import math
import os
import pickle
import pickletools
import pkgutil
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, reduce
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cdemodels.errors import CDEError
from cdemodels.inference.covariance import scale_correction
from cdemodels.model import CDE
from cdemodels.results.core import CDEResults
from cdemodels.results.prediction.intervals import PredictionResults
from cdemodels.results.records import Fit, Outline, PreparedRows

# A name that has left its module is sought in these parts of the package, by the part it was in.
_NEW_HOMES = {
    "estimation": ("rows", "estimation"),
    "families": ("families", "tables"),
    "formula": ("formula", "tables"),
    "results": ("results", "report", "arguments"),
    "rows": ("rows",),
}
# Old (module, name) to new (module, name), where that search is not enough.
_RENAMED = {
    ("estimation.rows", "Rows"): ("rows.in_memory", "Rows"),
    ("estimation.rows", "Run"): ("migration", "_Lane"),
    ("estimation.newton", "Problem"): ("rows.problem", "LocalProblem"),
    ("results.core", "Fit"): ("migration", "_Attributes"),
    ("results.factors", "FactorView"): ("migration", "_Attributes"),
}
# What `Rows` is rebuilt from, in the order of its constructor.
_ROWS_ARGUMENTS = (
    "layout",
    "starts",
    "index",
    "multipliers",
    "x",
    "n_columns",
    "has_intercept",
    "destination",
    "y",
    "offset",
    "frequencies",
    "trials",
)
# Results that a fit may have cached, and that still mean the same. The likelihood is recomputed,
# as comparisons now need its probes one by one.
_FINDINGS = (
    "memberships",
    "random_effects",
    "random_effects_se",
    "residual_variance",
    "support",
    "support_aic",
)
# How a compressed file begins, and the standard module that reads it.
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "lzma",
    b"]\x00\x00": "lzma",
    b"PK\x03\x04": "zipfile",
    **dict.fromkeys([b"x\x01", b"x^", b"x\x9c", b"x\xda"], "zlib"),
}


def unpickle(file: BinaryIO, head: bytes, name: str, trusted: bool) -> Any:
    """`head` is the start of the file, and `name` what messages call it."""
    compression = next((v for k, v in _COMPRESSIONS.items() if head.startswith(k)), None)
    if not (compression or _begins_a_pickle(head)):
        raise CDEError(
            f"{name} is not a stored fit: it is empty, cut short or another kind of file. "
            "Pass a file written by res.save, pickle.dump or joblib.dump."
        )
    if not trusted:
        raise CDEError(
            f"{name} is {'compressed, and may hold ' if compression else ''}a pickle, which "
            "can run any code when it is opened. If you trust its source, open it with "
            "cde.load(path, trusted=True)."
        )
    try:
        return _read(_decompressed(file, compression) if compression else file)
    except (ImportError, AttributeError) as error:
        raise CDEError(
            f"{name} needs something that is not here: {error}. Define or install it first, "
            "as it was when the file was written."
        ) from error
    except Exception as error:  # Damaged bytes can raise anything.
        raise CDEError(
            f"{name} is cut short, damaged or not a stored fit ({type(error).__name__}: "
            f"{error}). Restore it from a copy, or fit the model again."
        ) from error


def _begins_a_pickle(head: bytes) -> bool:
    """Judge without running anything. Protocols 0 and 1 have no mark, so a few steps are parsed."""
    if head[:1] == pickle.PROTO:
        return b"\x02" <= head[1:2] <= b"\x05"
    try:
        return len(list(islice(pickletools.genops(head), 3))) == 3
    except ValueError:
        return False


def _decompressed(file: BinaryIO, compression: str) -> BinaryIO:
    library = importlib.import_module(compression)
    if compression != "zipfile":
        return io.BytesIO(library.decompress(file.read()))
    with library.ZipFile(file) as archive:
        (member,) = archive.namelist()
        return io.BytesIO(archive.read(member))


class _Lane(NamedTuple):
    """Holds the place of a part of `Rows` that its constructor makes anew."""

    first: int
    last: int
    rows: slice


class _Attributes:
    """Receives the attributes of an object whose class is gone."""


class _WrittenByJoblib(Exception):
    """Its arrays lie between the pickle's steps, where only joblib's own reader finds them."""


@cache
def _find(module: str, name: str) -> Any:
    """Today's place of what was `name` in `module`, a path below the package."""
    module, name = _RENAMED.get((module, name), (module, name))
    with suppress(ImportError, AttributeError):
        return reduce(getattr, name.split("."), importlib.import_module(f"cdemodels.{module}"))
    homes, (outer, *inner) = _NEW_HOMES.get(module.partition(".")[0], ()), name.split(".")
    for candidate in pkgutil.walk_packages([os.path.dirname(__file__)], "cdemodels."):
        if candidate.name.split(".")[1] in homes:
            found = getattr(importlib.import_module(candidate.name), outer, None)
            if getattr(found, "__module__", None) == candidate.name:
                return reduce(getattr, inner, found)
    raise ImportError(f"this version of cdemodels has no {module}.{name}")


class _Redirecting:
    """Sends an unpickler to today's places."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("cdemodels."):
            return _find(module.removeprefix("cdemodels."), name)
        if module == "joblib.numpy_pickle" and isinstance(self, _Unpickler):
            raise _WrittenByJoblib
        return super().find_class(module, name)  # type: ignore[misc]


class _Unpickler(_Redirecting, pickle.Unpickler):
    pass


def _read(file: BinaryIO) -> Any:
    reader: Any = _Unpickler(file)
    try:
        contents = reader.load()
    except _WrittenByJoblib:
        from joblib.numpy_pickle import NumpyUnpickler

        file.seek(0)
        # The third argument differs between versions of joblib, and None suits them all.
        reader = type("_JoblibUnpickler", (_Redirecting, NumpyUnpickler), {})("", file, None)
        contents = reader.load()
    # The memo lists every object that was read, however deep it lies.
    _upgrade(reader.memo.copy().values())
    return contents


def _upgrade(objects: Iterable[Any]) -> None:
    """Bring old objects up to date in place, parts before wholes."""
    steps = [
        (_find("formula.context", "Snapshot"), "_pickled", _upgrade_snapshot),
        (_find("estimation.rows", "Rows"), "_lanes", _upgrade_rows),
        (CDE, "_problem", _upgrade_model),
        (CDEResults, "_fit", _upgrade_results),
        (PredictionResults, "_res", _upgrade_prediction),
    ]
    kinds = tuple(kind for kind, _, _ in steps)
    ours = [found for found in objects if isinstance(found, kinds)]
    for kind, old_attribute, upgrade in steps:
        for found in ours:
            if isinstance(found, kind) and old_attribute in vars(found):
                upgrade(found, vars(found))


def _upgrade_snapshot(snapshot: Any, state: dict[str, Any]) -> None:
    """A caller's variable is a pickle within the pickle, and may itself hold a fit."""
    import cloudpickle

    for name, value in state["_pickled"].items():
        if b"cdemodels." in value:
            # The tables do not need it. A prediction will name what is missing.
            with suppress(Exception):
                state["_pickled"][name] = cloudpickle.dumps(_read(io.BytesIO(value)))


def _upgrade_rows(rows: Any, state: dict[str, Any]) -> None:
    arguments = [state[name] for name in _ROWS_ARGUMENTS]
    state.clear()
    type(rows).__init__(rows, *arguments)


def _upgrade_model(model: CDE, state: dict[str, Any]) -> None:
    problem = state.pop("_problem")
    rows = problem.rows
    _add_extreme_shares(rows, model.family)
    outline = Outline(
        spec=model.spec,
        family=model.family,
        units=state.pop("_units"),
        layout=rows.layout,
        levels=model.levels,
        effect_names=state.pop("_effect_names"),
        endog_names=model.endog_names,
        categories=model.categories,
        design_names=model.design_names,
        nobs=int(rows.nobs) if rows.nobs.is_integer() else rows.nobs,
        df_model=rows.n_columns - rows.has_intercept,
        notes=state.pop("_notes"),
    )
    model.prepared = PreparedRows(
        outline,
        problem,
        model.index,
        model.input_index,
        model.kept,
        is_intercept=state.pop("_intercepts"),
        exact_endog=state.pop("_endog"),
        source=state.pop("_source"),
    )
    # Whether a size was given was not stored. A mixture may choose those that are the default.
    sizes = zip(model.n_support.values(), rows.layout.factors, strict=True)
    state["_open_sizes"] = tuple(k for k, (n, f) in enumerate(sizes) if n == math.isqrt(f.n_levels))
    for name in ("_param_names", "_threshold_names", "fingerprint"):
        state.pop(name, None)


def _add_extreme_shares(rows: Any, family: Any) -> None:
    """The share of levels whose likelihood has no maximum, which steers a refit's search."""
    escape = family.escape(rows.y)
    for k, factor in enumerate(rows.layout.factors):
        if "extreme_share" not in vars(factor):
            codes = rows.codes(k)
            is_extreme = np.bincount(codes, rows.weights) == 0
            if escape is not None:
                is_extreme |= np.abs(np.bincount(codes, escape)) == np.bincount(codes)
            vars(factor)["extreme_share"] = float(is_extreme.mean())


def _upgrade_results(res: CDEResults, state: dict[str, Any]) -> None:
    old, prepared = state.pop("_fit"), res.model.prepared
    correction = scale_correction(prepared.problem, old.estimate)
    notes = (*vars(res.model)["_support_notes"], *old.notes)
    res.record = Fit(prepared.outline, old.estimate, old.covariance, correction, notes, old.n_jobs)
    res.record.findings.update({name: state[name] for name in _FINDINGS if name in state})
    for name in ("_params", "_constant", "_likelihood", "_factors", "family_values", "cov_re"):
        state.pop(name, None)


def _upgrade_prediction(prediction: PredictionResults, state: dict[str, Any]) -> None:
    state["_fit"] = state.pop("_res").record
    del state["_covariance"]
