"""`fit_many`: one model for each of many responses."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from cdemodels import families
from cdemodels._base.arguments import check_keywords
from cdemodels._runtime.parallel import on_dask_client
from cdemodels.errors import DataError, warn
from cdemodels.formula import Extras, capture_context
from cdemodels.model import FIT_OPTIONS
from cdemodels.repeated.each_response import Reader, SingleFits
from cdemodels.repeated.many_results import ManyResults
from cdemodels.repeated.response_columns import Columns
from cdemodels.repeated.template import Template, right_side_of
from cdemodels.results.contrasts.anova import term_hypotheses
from cdemodels.results.refits.refit_table import CONSTANT, MISSING, Refits
from cdemodels.tables.lazy import collected_for
from cdemodels.tables.table import Table, is_table

_OF_THE_MODEL = ("n_support", "weights", "offset", "missing")
# The one warning at the end quotes this many kinds of flag, and of message.
_MOST_QUOTED = 4


def fit_many(
    formula: str, data: Any, responses: Any, family: Any = "gaussian", **options: Any
) -> ManyResults:
    """Fit one model to each of many responses, such as genes, voxels or metrics.

    Each response gets the fit that `cdemodels.fit` would give it. One that is constant, all
    missing, invalid or separated, or that does not converge, is flagged and does not stop the run.
    With a Dask client, the work is done on its cluster.

    Parameters
    ----------
    formula : str
        Without a response, such as ``"~ treatment + (1|donor)"``.
    data : DataFrame
        The covariates and factors, which all the responses share.
    responses : array, sparse matrix or table
        A row for each row of `data`, and a column for each response. A response's missing values
        are left out of its own fit. An entry that a sparse matrix does not store is zero.
    family : str or Family
    var_weights : str, array or table, optional
        Precision weights: one column for all the responses, or a column for each.
    **options
        Any other argument of `cdemodels.fit`, such as ``reml=True`` or ``offset=``.

    Returns
    -------
    ManyResults

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_poisson(200, n_levels=10)
    >>> responses = cde.fit("y ~ x1 + (1|a)", data, "poisson").simulate(50, seed=0)
    >>> fits = cde.fit_many("~ x1 + (1|a)", data, responses, "poisson")
    >>> fits.params.shape
    (50, 2)
    >>> list(fits.table("x1"))
    ['estimate', 'se', 'statistic', 'ddf', 'pvalue', 'fdr', 'flag']
    """
    check_keywords("fit_many", options, [*_OF_THE_MODEL, *Extras._fields, *FIT_OPTIONS])
    right_side, family = right_side_of(formula, "fit_many"), families.get(family)
    table = Table(collected_for(data, formula, options))
    columns, precisions = Columns(responses, table, "responses"), None
    extras = Extras(*(options.pop(name, None) for name in Extras._fields))
    if is_table(extras.var_weights) or len(getattr(extras.var_weights, "shape", ())) == 2:
        precisions = _precisions_of(columns, extras.var_weights, table)
        # Unequal, because a design with one row a level is refused unless they are.
        extras = extras._replace(var_weights=1.0 + np.arange(table.n_rows) % 2)
    arguments = {name: options.pop(name) for name in _OF_THE_MODEL if name in options}
    naming = [options.get("cov_kwds"), options.get("membership")]
    template = Template.of(
        right_side, table, family, capture_context(), extras, naming=naming, **arguments
    )
    model = template.with_placeholder(_categories(columns, template))
    n_jobs, progress = options.pop("n_jobs", None), options.pop("progress", "auto")
    single = SingleFits(template, model, options)
    hypotheses = {t: m for t, m in term_hypotheses(model.prepared.outline, 3).items() if len(m)}
    refitter = single.refitter(list(hypotheses.values()))
    reader = Reader(single, columns, precisions)
    with on_dask_client():
        found = refitter.run(reader, len(columns.names), n_jobs, progress, "fitting")
    _report(found, columns.names)
    return ManyResults(model, columns.names, found, hypotheses, reader.result)


def _precisions_of(responses: Columns, given: Any, table: Table) -> Columns:
    precisions = Columns(given, table, "var_weights")
    is_named = not any(isinstance(own.names, pd.RangeIndex) for own in (responses, precisions))
    if len(precisions.names) != len(responses.names) or (
        is_named and not precisions.names.equals(responses.names)
    ):
        raise DataError(
            "var_weights must have the columns of the responses, in their order. For weights "
            "that all the responses share, give a column's name or a one-dimensional array."
        )
    return precisions


def _categories(columns: Columns, template: Template) -> pd.Series | None:
    """The labels that all the responses share, if the family has any."""
    kind = template.family.kind
    if kind == "ordinal" or (kind == "binary" and columns.numbers(np.zeros(1, int)) is None):
        return columns.categories()
    return None


def _report(found: Refits, names: pd.Index) -> None:
    """One warning for the whole run, or an error if it is the call that is at fault."""
    is_error = np.isnan(found.llf) & ~np.isin(found.flags, (CONSTANT, MISSING))
    if np.isnan(found.llf).all() and is_error.any():
        first = int(is_error.argmax())
        raise DataError(f"No response could be fitted. For {names[first]!r}: {found.flags[first]}")
    flags = Counter(np.where(is_error, "with an error", found.flags)[found.flags != ""])
    sound = found.warnings[found.flags == ""]
    messages = Counter(own.split(". ")[0].rstrip(".") for each in sound for own in set(each))
    parts = [f"{count:,} {flag}" for flag, count in flags.most_common()]
    text = [
        f"{flags.total():,} of {len(names):,} responses are flagged: {', '.join(parts)}. The "
        "result's flags has each one's reason."
    ] * bool(flags)
    text += [f'{n:,} of the fits warned: "{own}."' for own, n in messages.most_common(_MOST_QUOTED)]
    if text:
        warn(" ".join(text) + " The result's warnings has them all." * bool(messages))
