"""From `cov_type` and `cov_kwds` to a covariance of the reported coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import clip_eigenvalues, symmetric
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import DataError, OptionError, check_choice, check_integer, suggest, warn
from cdemodels.estimation.estimators import ESTIMATORS, Feature
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.settings import Settings
from cdemodels.formula import read_groups
from cdemodels.inference import covariance
from cdemodels.inference.bootstrap import bootstrap
from cdemodels.inference.diagnostics import between_level_columns
from cdemodels.inference.small_sample.freedom import degrees_of_freedom
from cdemodels.inference.small_sample.restriction import final_covariance
from cdemodels.results.distant import needs_rows
from cdemodels.results.records import Covariance, Fit, PreparedRows
from cdemodels.results.refits.drawing import check_drawable
from cdemodels.results.refits.parametric import Bootstrap, left_out_note, parametric_covariance
from cdemodels.tables.labels import show

_MOST_NAMES = 8
_KEYWORDS = {
    "marginal": (),
    "plugin": (),
    "sandwich": (),
    "bootstrap": ("n_boot", "resample", "seed", "n_jobs", "progress"),
    "parametric": ("n_boot", "seed", "n_jobs", "progress"),
    "cluster": ("groups", "use_correction"),
}


def takes_options(kind: str) -> bool:
    return bool(_KEYWORDS[kind])


def check_small_sample(prepared: PreparedRows, settings: Settings, kind: str | None) -> None:
    """Refuse `reml` and `ddf` where they have no meaning."""
    rows, family = prepared.problem.rows, prepared.problem.family
    ddf = None if settings.ddf == "auto" else settings.ddf
    if not (settings.reml or ddf):
        return
    asked = "reml=True" if settings.reml else f"ddf={ddf!r}"
    if prepared.outline.family.is_location_scale and not family.is_location_scale:
        raise OptionError(
            f"{asked} needs one residual variance, and dispersion= gives several. Leave one of "
            "them out. If the variances' ratios are known, pass var_weights=, which works with it."
        )
    if not family.is_location_scale:
        raise OptionError(
            f"{asked} is for the gaussian family, not {family.name}. Leave it out, and test terms "
            "with cde.compare."
        )
    feature = Feature.REML if settings.reml else Feature.SMALL_SAMPLE_TESTS
    ESTIMATORS[settings.method].require(feature)
    if ddf == "kenward-roger" and not settings.reml:
        raise OptionError('ddf="kenward-roger" needs reml=True. Add that, or use "satterthwaite".')
    if ddf and _ddf_for(settings, "marginal" if kind is None else kind) != ddf:
        raise OptionError(
            f"ddf={ddf!r} does not hold for cov_type={kind!r}. Leave one of them out."
        )
    if rows.nobs <= rows.n_columns:
        raise DataError(
            f"{asked} needs more observations than coefficients, but there are {rows.nobs:g} for "
            f"{rows.n_columns}. Drop some terms."
        )


def _ddf_for(settings: Settings, kind: str) -> str | None:
    """The method for degrees of freedom, which only the model-based covariances have."""
    asked = settings.ddf
    if asked is None or (asked == "auto" and not settings.reml):
        return None
    if kind == "marginal" and asked == "kenward-roger":
        return asked
    return "satterthwaite" if kind in ("marginal", "parametric") else None


class CovarianceRequest:
    """A covariance type with all its options, checked before any time is spent on the fit."""

    def __init__(
        self,
        prepared: PreparedRows,
        settings: Settings,
        kind: str | None,
        given: Mapping[str, Any],
        n_jobs: int | None,
        progress: bool | str,
    ) -> None:
        estimator = ESTIMATORS[settings.method]
        kind = estimator.cov_type if kind is None else kind
        check_choice("cov_type", kind, _KEYWORDS)
        if prepared.outline.levels:
            estimator.require(Feature[kind.upper()])
        if not isinstance(given, Mapping):
            raise OptionError(f"cov_kwds must be a dict, not {type(given).__name__}.")
        for name in given:
            if name not in _KEYWORDS[kind]:
                raise OptionError(
                    f"cov_type={kind!r} has no option {name!r}.{suggest(name, _KEYWORDS[kind])} "
                    f"It takes {', '.join(_KEYWORDS[kind]) or 'none'}."
                )
        options = {"n_jobs": n_jobs, "progress": progress, **given}
        if kind == "bootstrap":
            resample = options.setdefault("resample", estimator.resample)
            check_choice("resample", resample, ("rows", "levels"))
        if kind == "parametric":
            check_drawable(prepared, 'cov_type="parametric"', 'Use "bootstrap".')
        if "n_boot" in _KEYWORDS[kind]:
            options["n_boot"] = check_integer("n_boot", options.get("n_boot", 200), 2)
            options["seed"] = check_integer("seed", options.get("seed", settings.seed), 0)
        if kind == "cluster":
            options["groups"] = _cluster_codes(prepared, options.get("groups"))
        self.prepared, self.kind, self.options = prepared, kind, options

    def compute(self, fit: Estimate) -> Covariance:
        prepared, notes = self.prepared, list[str]()
        with using_threads(self.options["n_jobs"]):
            internal, description = self._internal(fit, notes)
            if not self._allows_for_effects(fit):
                notes += _between_level_notes(prepared, self.kind)
        if self.kind in ("bootstrap", "cluster") and fit.approximation == "ep":
            notes.append(
                f"The {self.kind} covariance holds the variances at their estimates. With so "
                "little data in a level its errors are too small, above all the intercept's. Use "
                'cov_type="marginal", or approximation="quadrature".'
            )
        values = np.linalg.eigvalsh(internal)
        if len(values) and values[0] < -1e-10 * values[-1]:
            internal = clip_eigenvalues(internal)
            notes.append(
                f"The {self.kind} covariance had negative eigenvalues, which were set to zero, so "
                'some errors may be too small. It needs more levels or draws; or use "marginal".'
            )
        for note in notes:
            warn(note)
        jacobian = prepared.outline.jacobian(len(internal))
        matrix, freedom = jacobian @ internal @ jacobian.T, None
        if ddf := _ddf_for(fit.settings, self.kind):
            with using_threads(self.options["n_jobs"]):
                freedom, marginal = degrees_of_freedom(prepared.problem, fit, ddf, jacobian)
            matrix = marginal if self.kind == "marginal" else matrix
        matrix, n = symmetric(matrix), len(prepared.outline.param_names)
        joint = matrix if prepared.problem.family.is_coupled else None
        return Covariance(self.kind, matrix[:n, :n], description, tuple(notes), freedom, joint)

    def _internal(self, fit: Estimate, notes: list[str]) -> tuple[Array, str]:
        problem, options = self.prepared.problem, self.options
        if self.kind == "parametric":
            matrix, n_kept = parametric_covariance(self.prepared, fit, Bootstrap(**options))
            notes += left_out_note(n_kept, options["n_boot"], "the errors may be too small")
            return matrix, f"parametric bootstrap ({n_kept})"
        if self.kind == "bootstrap":
            how = dict(options)
            by_level = how.pop("resample") == "levels" and bool(self.prepared.outline.levels)
            matrix = bootstrap(problem, fit, by_level, **how)
            return matrix, f"bootstrap ({'levels' if by_level else 'rows'}, {options['n_boot']})"
        if self.kind == "cluster":
            groups = options["groups"]
            matrix = covariance.cluster(problem, fit, groups, options.get("use_correction", True))
            return matrix, f"cluster ({' x '.join(f'{codes.max() + 1:,}' for codes in groups)})"
        if self.kind == "sandwich":
            return covariance.sandwich(problem, fit), self.kind
        # Degrees of freedom bring the final covariance with them, which saves a solve here.
        needs_final = fit.settings.reml and fit.settings.ddf is None
        marginal = final_covariance if needs_final else covariance.marginal
        matrix = (covariance.plugin if self.kind == "plugin" else marginal)(problem, fit)
        return matrix * covariance.scale_correction(problem, fit), self.kind

    def _allows_for_effects(self, fit: Estimate) -> bool:
        """Whether this covariance allows for the levels being a sample from a population."""
        if self.kind == "bootstrap":
            return self.options["resample"] == "levels"
        return self.kind == "marginal" or (
            self.kind in ("cluster", "parametric") and fit.is_marginal
        )


@needs_rows
def other_covariance(
    fit: Fit, prepared: PreparedRows, kind: str, given: Mapping[str, Any]
) -> Covariance:
    how = kind, given, fit.n_jobs, fit.progress
    return CovarianceRequest(prepared, fit.estimate.settings, *how).compute(fit.estimate)


def _groupings(groups: Any) -> list[Any]:
    """Split a list of names. Anything else, a longer list of text included, is read whole."""
    if not isinstance(groups, list | tuple) or len(groups) > _MOST_NAMES:
        return [groups]
    if not groups:
        raise OptionError("groups is empty. Name at least one column to cluster by.")
    return list(groups) if all(isinstance(name, str) for name in groups) else [groups]


def _cluster_codes(prepared: PreparedRows, groups: Any) -> list[Array]:
    """Cluster codes in the model's own row order. The default is its factors."""
    rows, factors = prepared.problem.rows, list(prepared.outline.levels)
    if groups is None and not factors:
        raise OptionError('The model has no factor to cluster by. Pass cov_kwds={"groups": ...}.')
    found = []
    for group in _groupings(factors if groups is None else groups):
        if isinstance(group, str) and group in factors:
            found.append(rows.codes(factors.index(group)))
            continue
        for codes in read_groups(prepared.source, group, prepared.kept):
            if len(codes) != rows.n_rows:
                raise DataError(
                    f"groups has {len(codes):,} rows, but the model has {rows.n_rows:,}. Give "
                    "one label for each row of the data."
                )
            found.append(np.empty_like(codes))
            found[-1][rows.destination] = codes
    if any(codes.min() == codes.max() for codes in found):
        raise DataError("groups has only one cluster. Cluster by something that varies.")
    return found


def _between_level_notes(prepared: PreparedRows, kind: str) -> list[str]:
    outline = prepared.outline
    if not outline.levels:
        return []
    found = between_level_columns(prepared.problem, outline.units)
    parts = [
        f"{show([outline.exog_names[column] for column in columns])} (levels of {name!r})"
        for name, columns in zip(outline.levels, found, strict=True)
        if len(columns)
    ]
    if not parts:
        return []
    return [
        f"The {kind} covariance treats the effects as known, so its standard errors are too small "
        f"for covariates that vary mostly between levels: {'; '.join(parts)}. Use "
        'method="pooled" with cov_type="marginal".'
    ]
