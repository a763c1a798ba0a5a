"""Fits any number of responses on one design, and keeps a row of results for each.

A small model's responses are fitted in batches. Those that a batch leaves in doubt, and all those
of any other model, are fitted one by one. So each row is what a single fit would give.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.parallel import Way, spread
from cdemodels._runtime.progress import advance, reach, reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import CDEError, muted
from cdemodels.estimation.batch.batch_fits import Batch, batch_for
from cdemodels.estimation.batch.peaks import BatchFits
from cdemodels.estimation.estimators import ESTIMATORS
from cdemodels.estimation.settings import Settings
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.refits.other_response import standardised, with_response
from cdemodels.results.refits.refit_table import CONSTANT, MISSING, UNFITTED, Refits

# With more rows than this a single fit keeps the cores busy, and copies of the rows take memory.
_MOST_COPIED_ROWS = 1_000_000


class Responses(NamedTuple):
    """(responses, rows in the caller's order), as the family sees them, with NaN for a gap.

    `errors` has, by position, why a response could not be read.
    """

    values: Array
    precisions: Array | None = None
    errors: dict[int, str] = {}  # noqa: RUF012


FitAlone = Callable[[Array, Array | None], tuple[Fit, PreparedRows]]


def on_same_rows(prepared: PreparedRows, fit: Callable[[PreparedRows], Fit]) -> FitAlone:
    """For responses that are complete, and have no precisions of their own."""
    return partial(_on_same_rows, prepared, fit)


def _on_same_rows(
    prepared: PreparedRows, fit: Callable[[PreparedRows], Fit], values: Array, precisions: object
) -> tuple[Fit, PreparedRows]:
    rows = with_response(prepared, values)
    return fit(rows), rows


@dataclass
class Refitter:
    """A prepared design, and how to fit a response on it.

    Attributes
    ----------
    fit_alone
        Fits one response, with any precisions of its own.
    hypotheses
        Matrices of combinations of the coefficients. Each is tested jointly against zero.
    is_plain
        Whether the covariance is the marginal one, with z tests or Satterthwaite's.
    takes_gaps
        Whether a response's columns stay as they are when some of its rows are missing.
    """

    prepared: PreparedRows
    settings: Settings
    fit_alone: FitAlone
    hypotheses: Sequence[Array] = ()
    is_plain: bool = True
    takes_gaps: bool = True
    batch: Batch | None = field(init=False)

    def __post_init__(self) -> None:
        problem = self.prepared.problem
        self._n_values = len(problem.rows.start(problem.family)) - problem.rows.n_columns
        settings = self.settings
        is_plain = self.is_plain and settings.ddf != "kenward-roger"
        is_served = is_plain and ESTIMATORS[settings.method].has_normal_effects
        self.batch = batch_for(problem, settings) if is_served else None

    def run(
        self,
        read: Callable[[Array], Responses],
        count: int,
        n_jobs: int | None,
        progress: bool | str,
        stage: str,
    ) -> Refits:
        """`read` gives the responses that have these numbers, and may be asked for one again."""
        table, n_done = self._empty(count), 0
        is_large = self.prepared.problem.rows.n_rows > _MOST_COPIED_ROWS and not n_jobs
        rounds = [(_together, self.batch.size, Way.THREADS)] if self.batch else []
        rounds.append((_alone, 1, Way.IN_TURN if is_large else Way.PROCESSES))
        with using_threads(n_jobs), reporting(progress, stage):
            for work, size, way in rounds:
                left = np.flatnonzero(table.flags == UNFITTED)
                parts = [left[first : first + size] for first in range(0, len(left), size)]
                for part, found in zip(parts, spread(work, self, read, parts, way), strict=True):
                    table.put(part, found)
                    n_done += int((found.flags != UNFITTED).sum())
                    reach(n_done / count, stage)
                    advance()
        return table

    def _empty(self, count: int) -> Refits:
        return Refits.empty(count, self.prepared.outline, self._n_values, len(self.hypotheses))

    def screened(self, responses: Responses) -> Refits:
        """A table in which the responses that cannot be fitted are flagged."""
        values, table = responses.values, self._empty(len(responses.values))
        lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        is_constant = lowest == highest
        if self.prepared.has_trials:
            is_constant &= np.isin(lowest, (0, 1))
        table.flags[is_constant], table.flags[np.isnan(lowest)] = CONSTANT, MISSING
        for position, error in responses.errors.items():
            table.flags[position] = error
        return table


def _alone(refitter: Refitter, responses: Responses) -> Refits:
    table, (values, precisions, _) = refitter.screened(responses), responses
    if table.flags[0] != UNFITTED:
        return table
    with muted() as warnings, np.errstate(all="ignore"):
        try:
            fit, rows = refitter.fit_alone(values[0], None if precisions is None else precisions[0])
            table.record(fit, rows, refitter.prepared.outline, refitter.hypotheses)
        except (CDEError, np.linalg.LinAlgError) as error:
            table.flags[0] = str(error)
    known = refitter.prepared.outline.notes
    table.warnings[0] = tuple(message for message, _ in warnings if message not in known)
    return table


def _together(refitter: Refitter, responses: Responses) -> Refits:
    table, outline = refitter.screened(responses), refitter.prepared.outline
    values, precisions, _ = responses
    is_ready = table.flags == UNFITTED
    if not refitter.takes_gaps:
        is_ready &= ~np.isnan(values).any(axis=1)
    for category in range(len(outline.category_labels)) if outline.family.kind == "ordinal" else ():
        is_ready &= (values == category).any(axis=1)
    if is_ready.any() and (precisions is None or outline.family.is_location_scale):
        in_order = np.ix_(is_ready, np.argsort(refitter.prepared.problem.rows.destination))
        precisions = np.ones(1) if precisions is None else precisions[in_order]
        # If the arithmetic breaks down, the responses are left to single fits.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            is_done, found = _in_one_batch(refitter, values[in_order], precisions)
            table.put(np.flatnonzero(is_ready)[is_done], found)
    return table


def _in_one_batch(refitter: Refitter, y: Array, precisions: Array) -> tuple[Array, Refits]:
    """Which responses the batch has fitted, and their table. `y` is in the rows' sorted order."""
    rows, outline, batch = refitter.prepared.problem.rows, refitter.prepared.outline, refitter.batch
    assert batch is not None
    is_used = ~np.isnan(y)
    y = np.where(is_used, y, np.nanmax(y, axis=1, keepdims=True))
    trials = None if rows.trials is None else np.tile(rows.trials, len(y))
    constants = batch.family.log_constant(y.ravel(), trials).reshape(y.shape)
    centre, scale = np.zeros(len(y)), np.ones(len(y))
    if batch.family.is_location_scale:
        y -= outline.units.scale * batch.rows.offset
        centre, scale = standardised(rows, y, is_used * batch.rows.weights)
        y = (y - centre[:, None]) / scale[:, None]
        constants -= np.log(scale)[:, None]
    if is_used.all() and precisions.size == 1:
        fits = batch.fit(y)  # The responses then share their cross-products.
    else:
        fits = batch.fit(y, is_used, np.where(is_used, precisions, 1.0))
    frequencies = is_used if rows.frequencies is None else is_used * rows.frequencies
    fits = fits._replace(value=fits.value + (frequencies * constants).sum(axis=1))
    done = fits.is_done
    given = centre[done], scale[done], outline, refitter.settings, refitter.hypotheses
    return done, Refits.of_batch(BatchFits(*(own[done] for own in fits)), *given)
