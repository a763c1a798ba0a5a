"""Writing a fit to a file, and opening whatever was stored."""

import os
from collections.abc import Mapping
from typing import Any, BinaryIO

from cdemodels._runtime.progress import reporting
from cdemodels.errors import CannotOpen, CDEError, OptionError, check_flag
from cdemodels.results import findings
from cdemodels.results.core import CDEResults
from cdemodels.results.distant import DistantRows, not_on_dask
from cdemodels.results.nesting import structure_of
from cdemodels.results.prediction.seen_levels import effects_posterior
from cdemodels.results.records import AbsentRows, refuse_if_updated
from cdemodels.storage import archive, consistency, conversion, fits, models, schema, stored
from cdemodels.storage.outside import Supplied
from cdemodels.storage.specs import check_formulas
from cdemodels.storage.unpickling import unpickle
from cdemodels.storage.values import Reader, Writer, needs_upgrade

# A saved fit can be tested against one of about this many columns. It never keeps more sums than
# half its rows, which they would otherwise give away.
_SKETCH_DEPTH = 256
# The features that this reader knows, of those that a file may list under `requires`.
_FEATURES: frozenset[str] = frozenset()


def _file_name(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}.")
    return os.fsdecode(path)


def save(res: CDEResults, path: str | os.PathLike[str], rows: bool = False) -> None:
    """Write the fit to one file of JSON and plain arrays, which `cdemodels.load` opens.

    The file holds the levels' labels and their effects. It holds no code, so the formula's own
    functions must be supplied again on loading.

    Parameters
    ----------
    path : str or path
        By convention it ends in ".cde". A file there is replaced whole, or not at all.
    rows : bool
        Keep the fitted rows too, for residuals, checks, other covariances and refits.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(path := pathlib.Path(folder, "ratings.cde"))
    ...     cde.load(path).params.equals(res.params)
    True
    """
    name, writer = _file_name(path), Writer()
    if check_flag("rows", rows) and isinstance(res.model.prepared, DistantRows):
        raise not_on_dask("save(rows=True)", "Leave out rows=True.")
    if rows:
        refuse_if_updated(res.model.prepared, "save(rows=True)")
    with reporting(res.record.progress, "saving"):
        record = _file_record(res, bool(rows))
    document = schema.encode(record, stored.File, writer)
    archive.write(name, {"indexes": writer.indexes} | document, writer.buffers)


def _file_record(res: CDEResults, has_rows: bool) -> stored.File:
    fit, prepared, posterior = res.record, res.model.prepared, None
    data = stored.Data(model=models.model_record(fit.outline, for_pickle=False))
    if has_rows:
        data.rows = models.rows_record(prepared)
    # A fit that was loaded without its rows has all the findings that it will ever have.
    if not isinstance(prepared, AbsentRows):
        finders = findings.likelihood, findings.reported_estimate, *fits.BY_LEVEL.values()
        for find in (*finders, *fits.STATISTICS.values()):
            find(fit, prepared)
    if not has_rows:
        depth = max(min(_SKETCH_DEPTH, res.model.n_rows // 2), 1)
        data.summary = models.summary_record(prepared, structure_of(fit, prepared, depth))
        if fit.outline.levels and not fit.estimate.groups:
            posterior = effects_posterior(fit, prepared).abridged(fit.outline.layout)
    record = fits.fit_record(fit, has_rows, False, posterior)
    return stored.File(data=data, sample=models.sample_record(res.model), fit=record)


def load(
    path: str | os.PathLike[str], trusted: bool = False, *, context: Mapping[str, Any] | None = None
) -> Any:
    """Open a fit that was saved or pickled by this version of cdemodels or an earlier one.

    Parameters
    ----------
    path : str or path
        A file from `CDEResults.save`. Or one from ``pickle.dump``, ``joblib.dump`` or
        ``pandas.to_pickle``, perhaps compressed.
    trusted : bool
        Pass True to let the file run any code. A pickle needs that, and so does a formula that
        does more than call functions on columns, such as ``x.clip(0)``.
    context : dict, optional
        For a saved fit, by name: your own functions and tables that its formulas use, and the
        class of your own family. The file can call any function in it.

    Returns
    -------
    CDEResults
        Or whatever else was pickled, such as a model, a summary, or a dict of fits.

    Raises
    ------
    CDEError
        If the file is damaged, is from a newer version, or needs `trusted` or `context`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import cdemodels as cde
    >>> def decades(age):
    ...     return age / 10
    >>> res = cde.fit("rating ~ decades(age) + (1|user)", cde.datasets.simulate_ratings())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(path := pathlib.Path(folder, "ratings.cde"))
    ...     len(cde.load(path, context={"decades": decades}).predict({"age": 30, "user": 1}))
    1
    """
    name = repr(_file_name(path))
    check_flag("trusted", trusted)
    if not isinstance(context, Mapping | None):
        raise OptionError(f"context must be a dict by name, not a {type(context).__name__}.")
    with open(path, "rb") as file:
        head = file.read(4096)
        file.seek(0)
        if not archive.is_archive(head):
            return unpickle(file, head, name, trusted)
        try:
            return _open_saved(file, name, Supplied(context or {}, trusted))
        except CannotOpen:
            raise
        except Exception as error:  # Damaged bytes can raise anything.
            raise CDEError(
                f"{name} is cut short, damaged or altered ({str(error)[:200]}). Restore it from a "
                "copy, or fit the model again."
            ) from error


def _open_saved(file: BinaryIO, name: str, supplied: Supplied) -> CDEResults:
    """Damage raises any exception."""
    document, arrays = archive.read(file, name)
    if unknown := set(document.get("requires", ())) - _FEATURES:
        raise needs_upgrade(", ".join(map(repr, sorted(unknown))))
    reader = Reader(arrays, document["indexes"], supplied.context)
    if document["version"] == 1:
        converted = conversion.file(conversion.of_json(document["fit"], reader))
        record = schema.decode(converted, stored.File)
    else:
        record = schema.decode(document, stored.File, reader)
    consistency.check_data(record.data, record.sample)
    prepared = models.restore_data(record.data, supplied)
    consistency.check_fit(record.fit, record.data, prepared.outline)
    fit = fits.restore_fit(prepared.outline, record.fit, supplied)
    check_formulas(fit.outline.specs, supplied.trusted)
    return CDEResults(models.restore_model(prepared, record.sample), fit)
