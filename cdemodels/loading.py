"""Opens what was stored: a saved fit, or a pickle."""

import math
import os
from collections.abc import Mapping
from typing import Any, BinaryIO

from cdemodels import migration
from cdemodels.errors import CannotOpen, CDEError, OptionError, check_flag
from cdemodels.model import restored_model
from cdemodels.results.core import CDEResults
from cdemodels.results.saving import archive, files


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
    name = repr(files.file_name(path))
    check_flag("trusted", trusted)
    if not isinstance(context, Mapping | None):
        raise OptionError(f"context must be a dict by name, not a {type(context).__name__}.")
    with open(path, "rb") as file:
        head = file.read(4096)
        file.seek(0)
        if not archive.is_archive(head):
            return migration.unpickle(file, head, name, trusted)
        try:
            return _open_saved(file, name, context or {}, trusted)
        except CannotOpen:
            raise
        except Exception as error:  # Damaged bytes can raise anything.
            raise CDEError(
                f"{name} is cut short, damaged or altered ({str(error)[:200]}). Restore it from a "
                "copy, or fit the model again."
            ) from error


def _open_saved(file: BinaryIO, name: str, context: Mapping[str, Any], trusted: bool) -> CDEResults:
    saved = files.read(file, name, context, trusted)
    settings, levels = saved.estimate.settings, saved.outline.levels
    # Whether a size was given is known only of a mixture. Of the others, the default was not.
    is_mixture, given = settings.method == "mixture", {}
    for k, (factor, size) in enumerate(zip(levels, settings.sizes, strict=True)):
        if k not in settings.open_sizes and (is_mixture or size != math.isqrt(len(levels[factor]))):
            given[factor] = size
    model = restored_model(saved.prepared(), saved.n_rows, saved.n_missing)
    model = model.with_support(given, criterion="bic" if settings.by_bic else "aic")
    return CDEResults(model, saved.fit())
