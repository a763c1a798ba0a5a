"""`update`, and what its result takes over from the earlier one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from cdemodels._runtime.threads import using_threads
from cdemodels.errors import OptionError
from cdemodels.estimation.estimators import Feature
from cdemodels.estimation.fit import MixtureEstimate
from cdemodels.results import findings
from cdemodels.results.checks import diagnosis
from cdemodels.results.contrasts.two_valued import two_valued
from cdemodels.results.prediction.seen_levels import effects_posterior, level_posteriors
from cdemodels.results.records import AbsentRows, Fit, PreparedRows
from cdemodels.results.updating.batch import read_batch
from cdemodels.results.updating.step import Step

# These describe the coefficients, the variances or the fitted rows, and so stay as they were.
HELD = (
    *(findings.residual_variance, findings.fixed_variance, findings.column_means),
    *(findings.mean_offset, findings.small_sample_notes, two_valued),
    *(diagnosis.overdispersion_notes, diagnosis.zero_notes),
)
# Errors and intervals wait until first use, and keep their batches until then. After this many
# updates they are computed, so that the batches can go.
_MOST_WAITING = 20
_NOTE = "Updated with "


def updated(
    fit: Fit, prepared: PreparedRows, n_rows: int, data: Any, given: dict[str, Any]
) -> tuple[Fit, AbsentRows]:
    """The new fit, and what stands for its rows. `given` has the other arguments of `update`."""
    if not fit.outline.levels:
        raise OptionError("update improves the random effects, and this model has none. Refit it.")
    fit.estimator.require(Feature.UPDATE)
    batch = read_batch(fit.outline, n_rows, data, given)
    with using_threads(fit.n_jobs):
        step = Step(fit, findings.reported_estimate(fit, prepared), batch)
    n_added = len(batch.exog) + (prepared.n_added if isinstance(prepared, AbsentRows) else 0)
    note = (
        f"{_NOTE}{n_added:,} further rows, which only the random effects have seen. The "
        "coefficients, their errors, the variances, the family's parameters and the counts of "
        "observations are held as they were fitted."
    )
    notes = (*(own for own in fit.notes if not own.startswith(_NOTE)), note)
    new = replace(fit, outline=batch.outline, estimate=vars(step).pop("estimate"), notes=notes)
    held = "params", "side_params", "cov_re"
    vars(new).update({name: getattr(fit, name) for name in held})
    new.findings[findings.reported_estimate.__name__] = new.estimate
    _defer_findings(new, fit, prepared, step)
    counts = prepared.n_input_rows, prepared.has_trials, prepared.fingerprint
    return new, AbsentRows(replace(batch.outline, membership=()), *counts, None, n_added)


def _defer_findings(new: Fit, fit: Fit, prepared: PreparedRows, step: Step) -> None:
    """Put off the findings, as they may need passes over the fitted rows, which are slow."""

    def earlier(finder: Any) -> Callable[[], Any] | None:
        """A function for the earlier fit's finding, or None if it was stored without it."""
        name = finder.__name__
        if name in fit.findings.waiting:
            return fit.findings.waiting[name]
        if name in fit.findings:
            return partial(lambda value: value, fit.findings[name])
        return None if isinstance(prepared, AbsentRows) else partial(finder, fit, prepared)

    def defer(finder: Any, change: Callable[..., Any], *sources: Any) -> Any:
        if all(sources):
            own = cache(lambda: change(*(source() for source in sources)))
            new.findings.waiting[finder.__name__] = own
            return own

    for finder in HELD:
        if source := earlier(finder):
            new.findings.waiting[finder.__name__] = source
    defer(findings.level_sizes, step.sizes, earlier(findings.level_sizes))
    if isinstance(new.estimate, MixtureEstimate):
        errors = partial(findings.standard_errors, new.outline)
        defer(findings.effect_errors, errors, new.estimate.mixture.posterior_covariances)
    else:
        before = earlier(effects_posterior)
        after = defer(effects_posterior, step.posterior, before)
        defer(findings.effect_errors, step.errors, earlier(findings.effect_errors), before, after)
        if not fit.family.is_location_scale:
            defer(level_posteriors, step.moments, earlier(level_posteriors))
    new.findings.depth = fit.findings.depth + 1
    if new.findings.depth >= _MOST_WAITING:
        new.findings.settle()
