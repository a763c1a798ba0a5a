"""Responses for a model's own rows, drawn from given parameters, to be fitted again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import OptionError
from cdemodels.estimation.fit import Estimate
from cdemodels.inference.covariance import scale_correction
from cdemodels.results.records import PreparedRows
from cdemodels.results.refits.engine import Responses
from cdemodels.rows.problem import LocalProblem

# The most rows into which frequency weights are expanded.
_MOST_COPIES = 20_000_000


def check_drawable(prepared: PreparedRows, what: str, cure: str) -> None:
    """Refuse frequency weights that cannot be expanded into rows."""
    rows = prepared.problem.rows
    if rows.frequencies is not None and (
        (rows.frequencies % 1).any() or rows.nobs > max(_MOST_COPIES, rows.n_rows)
    ):
        raise OptionError(
            f"{what} draws a response for each copy of a row, so the weights must be whole "
            f"numbers that sum to at most {_MOST_COPIES:,}. {cure}"
        )


def places_of_copies(counts: Array, rows: Array) -> Array:
    """Once each row stands `counts` times in a run, the places of the copies of these rows."""
    firsts, own = counts.cumsum() - counts, counts[rows]
    return np.repeat(firsts[rows] - (own.cumsum() - own), own) + np.arange(own.sum())


def with_copies(prepared: PreparedRows) -> PreparedRows:
    """The same data with a row for each copy, as each copy needs its own response."""
    rows = prepared.problem.rows
    if rows.frequencies is None:
        return prepared
    counts = rows.frequencies.astype(np.int64)
    taken, firsts = np.repeat(np.arange(rows.n_rows), counts), np.append(0, counts.cumsum())
    names = "index", "multipliers", "y", "offset", "trials", "side"
    arrays = {name: getattr(rows, name) for name in names}
    copies = {name: v.take(taken, axis=-1) for name, v in arrays.items() if v is not None}
    copies |= rows.fixed_part_at(taken) | {
        "destination": places_of_copies(counts, rows.destination)
    }
    rows = replace(rows, starts=firsts[rows.starts], frequencies=None, **copies)
    index, problem = pd.RangeIndex(len(taken)), LocalProblem(rows, prepared.problem.family)
    return PreparedRows(
        prepared.outline, problem, index, index, None, prepared.is_intercept, None, None
    )


@dataclass(frozen=True)
class Draws:
    """Response number j depends only on the seed and on j. `coefficients` are internal."""

    prepared: PreparedRows
    coefficients: Array
    effects: Callable[[np.random.Generator], Array]
    seed: int

    @classmethod
    def of(cls, prepared: PreparedRows, fit: Estimate, seed: int) -> "Draws":
        """From a fit's estimates, for rows that are `with_copies`."""
        coefficients = fit.restart.coefficients.copy()
        coefficients[-1:] += np.log(scale_correction(prepared.problem, fit))
        return cls(
            prepared, coefficients, partial(fit.drawn_effects, prepared.outline.layout), seed
        )

    def __call__(self, numbers: Array) -> Responses:
        rows, units = self.prepared.problem.rows, self.prepared.outline.units
        family, drawn = rows.family_for(self.prepared.problem.family), []
        values = self.coefficients[rows.n_columns :]
        for number in numbers:
            rng = np.random.default_rng([self.seed, 6, number])
            eta = rows.linear_predictor(self.coefficients, self.effects(rng))
            try:
                with np.errstate(over="raise"):
                    drawn.append(family.sample(rng, eta, values, rows.trials))
            except OptionError:
                raise
            except (FloatingPointError, ValueError) as error:
                raise OptionError(
                    f"No response can be drawn where the linear predictor is {eta.max():.3g} "
                    f"({error}). Check that the parameters are on the scale of the link."
                ) from None
        y = np.array(drawn, float) / (1 if rows.trials is None else np.maximum(rows.trials, 1))
        return Responses((units.centre + units.scale * y)[:, rows.destination])
