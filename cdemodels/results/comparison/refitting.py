"""Fits whose likelihoods do not compare as they are, made again so that they do."""

from cdemodels.errors import CDEError, muted, warn
from cdemodels.results.core import CDEResults
from cdemodels.results.nesting import have_same_columns, structure_of
from cdemodels.results.records import AbsentRows
from cdemodels.results.sketches import SPARE
from cdemodels.rows.integrating.rules import MOST_AXES


def finest_approximation(fits: dict[str, CDEResults]) -> tuple[str, list[str]]:
    """The most accurate approximation in use, and the fits that have another."""
    used = {
        name: res.approximation for name, res in fits.items() if not res.family.is_location_scale
    }
    finest = next((kind for kind in ("quadrature", "ep") if kind in used.values()), "laplace")
    if any(fits[name].record.estimate.groups for name in used):
        finest = "quadrature"  # A mixture's sums have none of Laplace's error.
    widths = (fits[name].record.outline.layout.lead_width for name in used)
    if finest == "quadrature" and max(widths) > MOST_AXES:
        finest = "ep"
    return finest, [name for name in used if used[name] not in (None, finest)]


def on_one_likelihood(fits: dict[str, CDEResults]) -> dict[str, CDEResults]:
    """The fits, all restricted or none, and with the finest approximation that any has.

    An approximation's error in `llf` can dwarf any difference between them.
    """
    fits = _unrestricted(fits)
    finest, others = finest_approximation(fits)
    _require_rows(fits, others, f"approximation={finest!r}")
    if forced := [n for n in others if fits[n].record.estimate.settings.approximation != "auto"]:
        warn(
            f"Refitted {', '.join(map(repr, forced))} with approximation={finest!r}, to match "
            "another fit. To compare them by a different one, give it to them all."
        )
    return fits | {name: _refitted(fits[name], finest) for name in others}


def _unrestricted(fits: dict[str, CDEResults]) -> dict[str, CDEResults]:
    """Restricted likelihoods compare only with each other, and under one fixed part."""
    restricted = [name for name in fits if fits[name].reml]
    is_mixed = len(restricted) < len(fits)
    if not restricted or len(fits) == 1 or (not is_mixed and _same_fixed_part([*fits.values()])):
        return fits
    _require_rows(fits, restricted, "reml=False")
    warn(
        f"Refitted {', '.join(map(repr, restricted))} by maximum likelihood, as REML's criteria "
        + ("do not compare with it." if is_mixed else "do not compare across fixed parts.")
    )
    return fits | {name: _refitted(fits[name], "auto") for name in restricted}


def _same_fixed_part(fits: list[CDEResults]) -> bool:
    """Even recoding the columns moves the restricted likelihood."""
    structures = [structure_of(res.record, res.model.prepared, SPARE) for res in fits]
    return have_same_columns([res.record for res in fits], structures)


def _require_rows(fits: dict[str, CDEResults], names: list[str], option: str) -> None:
    for name in names:
        if isinstance(fits[name].model.prepared, AbsentRows):
            raise CDEError(
                f"To compare with the others, {name!r} must be fitted again with {option}, but it "
                f"was saved without its rows. Save it with rows=True, or fit it with {option}."
            )


def _refitted(res: CDEResults, approximation: str) -> CDEResults:
    """The same model, fitted by maximum likelihood with this approximation."""
    settings = res.record.estimate.settings
    options = {name: getattr(settings, name) for name in ("n_starts", "maxiter", "tol", "seed")}
    options |= {"n_jobs": res.record.n_jobs, "progress": res.record.progress}
    with muted():
        return res.model.fit(start=res, approximation=approximation, **options)
