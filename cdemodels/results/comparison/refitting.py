"""Fits whose likelihoods do not compare as they are, made again so that they do."""

import numpy as np

from cdemodels.errors import muted, warn
from cdemodels.results.comparison.nesting import row_order
from cdemodels.results.core import CDEResults
from cdemodels.rows.integrating.rules import MOST_AXES


def on_one_likelihood(fits: dict[str, CDEResults]) -> dict[str, CDEResults]:
    return _on_one_approximation(_unrestricted(fits))


def _on_one_approximation(fits: dict[str, CDEResults]) -> dict[str, CDEResults]:
    """An approximation's error in `llf` can dwarf any difference, so all take the finest in use."""
    used = {
        name: res.approximation for name, res in fits.items() if not res.family.is_location_scale
    }
    finest = next((kind for kind in ("quadrature", "ep") if kind in used.values()), "laplace")
    if any(fits[name].record.estimate.latent for name in used):
        finest = "quadrature"  # A mixture's sums have none of Laplace's error.
    if (
        finest == "quadrature"
        and max(fits[name].record.outline.layout.lead_width for name in used) > MOST_AXES
    ):
        finest = "ep"
    others = [name for name in used if used[name] not in (None, finest)]
    forced = [
        name for name in others if fits[name].record.estimate.settings.approximation != "auto"
    ]
    if forced:
        warn(
            f"Refitted {', '.join(map(repr, forced))} with approximation={finest!r}, to match "
            "another fit. To compare pooled fits by a different one, give it to them all."
        )
    return fits | {name: _refitted(fits[name], finest) for name in others}


def _unrestricted(fits: dict[str, CDEResults]) -> dict[str, CDEResults]:
    """Restricted likelihoods compare only with each other, and under one fixed part."""
    restricted, (first, *others) = [name for name in fits if fits[name].reml], fits.values()
    is_mixed = len(restricted) < len(fits)
    if not restricted or (not is_mixed and all(_same_fixed_part(first, res) for res in others)):
        return fits
    warn(
        f"Refitted {', '.join(map(repr, restricted))} by maximum likelihood, as REML's criteria "
        + ("do not compare with it." if is_mixed else "do not compare across fixed parts.")
    )
    return fits | {name: _refitted(fits[name], "auto") for name in restricted}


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


def _refitted(res: CDEResults, approximation: str) -> CDEResults:
    """By maximum likelihood."""
    settings = res.record.estimate.settings
    options = {name: getattr(settings, name) for name in ("n_starts", "maxiter", "tol", "seed")}
    options |= {"n_jobs": res.record.n_jobs, "progress": res.record.progress}
    with muted():
        return res.model.fit(start=res, approximation=approximation, **options)
