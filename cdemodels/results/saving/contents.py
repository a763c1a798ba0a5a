"""What a file holds of a fit, and the way between that and the two records."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from cdemodels._types import Array
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.determinant import Likelihood
from cdemodels.families.varying.regressed import Predictor, Regressed
from cdemodels.inference.predictor_variance import EffectsPosterior
from cdemodels.results import findings
from cdemodels.results.checks import diagnosis
from cdemodels.results.contrasts import reference_grid
from cdemodels.results.nesting import Structure, structure_of
from cdemodels.results.prediction.intervals import effects_posterior
from cdemodels.results.records import AbsentRows, Covariance, Fit, Outline, PreparedRows
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem

# A saved fit can be tested against one of about this many columns. It never keeps more sums than
# half its rows, which they would otherwise give away.
_SKETCH_DEPTH = 256


@dataclass(frozen=True)
class Findings:
    """The results of these names that pass over the rows. All others follow from them."""

    likelihood: Likelihood
    log_constant: float
    support_aic: float
    residual_variance: float | None
    fixed_variance: float
    reported_estimate: Estimate
    effect_errors: list[Array]
    column_means: Array
    mean_offset: float
    two_valued: tuple[str, ...]
    small_sample_notes: tuple[str, ...]
    overdispersion_notes: tuple[str, ...]
    zero_notes: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit, prepared: PreparedRows) -> Findings:
        finders = vars(findings) | vars(diagnosis) | vars(reference_grid)
        return cls(*(finders[field.name](fit, prepared) for field in fields(cls)))


@dataclass(frozen=True)
class WithRows:
    """`PreparedRows`, with the `predictors` of any side formulas."""

    rows: Rows
    predictors: tuple[Predictor, ...]
    index: pd.Index
    input_index: pd.Index
    kept: Array | None
    is_intercept: list[list[bool]]
    exact_endog: Array | None


@dataclass(frozen=True)
class WithoutRows:
    """What takes their place in `compare` and `get_prediction`."""

    n_input_rows: int
    has_trials: bool
    fingerprint: int
    structure: Structure
    posterior: EffectsPosterior | None


@dataclass(frozen=True)
class Saved:
    """The root of a file. It has one of the last two."""

    outline: Outline
    estimate: Estimate
    covariance: Covariance
    scale_correction: float
    notes: tuple[str, ...]
    shows_progress: bool
    n_rows: int
    n_missing: int
    findings: Findings
    with_rows: WithRows | None
    without_rows: WithoutRows | None

    @classmethod
    def of(cls, fit: Fit, model: Any, rows: bool) -> Saved:
        prepared, estimate = model.prepared, fit.estimate
        with_rows = _with_rows(prepared) if rows else None
        found = Findings.of(fit, prepared)
        if estimate.is_pooled and not rows:
            # The modes would serve only a warm start, for which the reported effects do as well.
            reported = found.reported_estimate
            restart = replace(reported.restart, effects=reported.state.effects)
            estimate = replace(reported, restart=restart, grid=None)
            found = replace(found, reported_estimate=estimate)
        return cls(
            *(fit.outline, estimate, fit.covariance, fit.scale_correction, fit.notes),
            *(bool(fit.progress), model.n_rows, model.n_missing, found, with_rows),
            None if rows else _without_rows(fit, prepared, model.n_rows),
        )

    def fit(self) -> Fit:
        learnt = self.outline, self.estimate, self.covariance, self.scale_correction, self.notes
        fit = Fit(*learnt, None, "auto" if self.shows_progress else False)
        fit.findings.update(vars(self.findings))
        if self.without_rows is not None:
            fit.findings[effects_posterior.__name__] = self.without_rows.posterior
        return fit

    def prepared(self) -> Any:
        outline, own, summary = (
            replace(self.outline, membership=()),
            self.with_rows,
            self.without_rows,
        )
        if summary is not None:
            counts = summary.n_input_rows, summary.has_trials, summary.fingerprint
            return AbsentRows(outline, *counts, summary.structure)
        assert own is not None
        family: Any = outline.distribution
        if own.predictors:
            has_formula = any(part.spec is not None for part in outline.sides)
            family = Regressed(family, own.predictors, has_formula)
        problem = LocalProblem(replace(own.rows, layout=outline.layout), family)
        labels = own.index, own.input_index, own.kept
        return PreparedRows(outline, problem, *labels, own.is_intercept, own.exact_endog, None)


def _with_rows(prepared: PreparedRows) -> WithRows:
    family = prepared.problem.family
    return WithRows(
        prepared.problem.rows,
        family.predictors if isinstance(family, Regressed) else (),
        *(prepared.index, prepared.input_index, prepared.kept),
        *(prepared.is_intercept, prepared.exact_endog),
    )


def _without_rows(fit: Fit, prepared: PreparedRows, n_rows: int) -> WithoutRows:
    structure = structure_of(fit, prepared, max(min(_SKETCH_DEPTH, n_rows // 2), 1))
    has_posterior = bool(fit.outline.levels) and fit.estimate.latent is None
    posterior = (
        effects_posterior(fit, prepared).abridged(fit.outline.layout) if has_posterior else None
    )
    counts = prepared.n_input_rows, prepared.has_trials, prepared.fingerprint
    return WithoutRows(*counts, structure, posterior)
