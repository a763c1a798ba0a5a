"""Restricted likelihoods compare only under one fixed part. Other fits are made again."""

import numpy as np

from cdemodels.errors import muted, warn
from cdemodels.results.comparison.nesting import row_order
from cdemodels.results.core import CDEResults


def on_one_likelihood(fits: dict[str, CDEResults]) -> dict[str, CDEResults]:
    """The fits, with any by REML refitted by maximum likelihood unless they compare as they are."""
    restricted, (first, *others) = [name for name in fits if fits[name].reml], fits.values()
    is_mixed = len(restricted) < len(fits)
    if not restricted or (not is_mixed and all(_same_fixed_part(first, res) for res in others)):
        return fits
    warn(
        f"Refitted {', '.join(map(repr, restricted))} by maximum likelihood, as REML's criteria "
        + ("do not compare with it." if is_mixed else "do not compare across fixed parts.")
    )
    return fits | {name: _by_maximum_likelihood(fits[name]) for name in restricted}


def _same_fixed_part(first: CDEResults, second: CDEResults) -> bool:
    """The very columns, in any order: even recoding them moves the restricted likelihood."""
    one, other = first.model, second.model
    order = row_order(other.prepared, one.prepared)
    if order is None or set(one.exog_names) != set(other.exog_names):
        return False
    columns = [other.exog_names.index(name) for name in one.exog_names]
    offsets = [np.zeros(m.n_rows) if m.offset is None else m.offset for m in (one, other)]
    ours = np.column_stack([one.exog, offsets[0]])
    theirs = np.column_stack([other.exog[:, columns], offsets[1]])[order]
    return bool((np.abs(ours - theirs) <= 1e-10 * np.abs(ours).max(axis=0)).all())


def _by_maximum_likelihood(res: CDEResults) -> CDEResults:
    settings = res.record.estimate.settings
    options = {name: getattr(settings, name) for name in ("n_starts", "maxiter", "tol", "seed")}
    with muted():
        return res.model.fit(start=res, n_jobs=res.record.n_jobs, **options)
