"""Writing a fit to a file, and reading it back."""

import os
from collections.abc import Mapping
from typing import Any, BinaryIO

from cdemodels._runtime.progress import reporting
from cdemodels.errors import OptionError, check_flag
from cdemodels.results.distant import DistantRows, not_on_dask
from cdemodels.results.saving import archive, consistency, outside, schema
from cdemodels.results.saving.contents import Saved
from cdemodels.results.saving.values import Reader, Writer


def file_name(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}.")
    return os.fsdecode(path)


def save(res: Any, path: str | os.PathLike[str], rows: bool = False) -> None:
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
    name, writer = file_name(path), Writer()
    if check_flag("rows", rows) and isinstance(res.model.prepared, DistantRows):
        raise not_on_dask("save(rows=True)", "Leave out rows=True.")
    with reporting(res.record.progress, "saving"):
        saved = Saved.of(res.record, res.model, bool(rows))
    fit = schema.encode(saved, Saved, writer, outside.translations({}, False))
    archive.write(name, {"indexes": writer.indexes, "fit": fit}, writer.buffers)


def read(file: BinaryIO, name: str, context: Mapping[str, Any], trusted: bool) -> Saved:
    """Damage raises any exception."""
    document, arrays = archive.read(file, name)
    reader = Reader(arrays, document["indexes"], context)
    saved = schema.decode(document["fit"], Saved, reader, outside.translations(context, trusted))
    consistency.check(saved)
    outside.check_formulas(saved.outline.specs, trusted)
    return saved
