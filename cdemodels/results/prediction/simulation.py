"""New responses drawn from a fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import OptionError, check_choice, check_integer
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.results.findings import support
from cdemodels.results.prediction.targets import effect_by_row, linear_predictor
from cdemodels.results.records import Fit, PreparedRows


def simulate(
    fit: Fit,
    prepared: PreparedRows,
    n_sim: int = 1,
    effects: str = "new",
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw responses for the rows in use, at the estimated parameters.

    Parameters
    ----------
    n_sim : int
        How many data sets to draw.
    effects : {"new", "fitted"}
        "new" draws every level's effects afresh for each data set: from a normal with
        covariance ``cov_re`` under "pooled", and from the support under the other methods.
        "fitted" keeps the estimated effects.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    DataFrame
        One column per data set, in the response's own labels; the number of successes for
        ``cbind(successes, failures)``. A row with a frequency weight gets one draw.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", data, family="ordered_probit")
    >>> draws = res.simulate(3, seed=0)
    >>> draws.shape == (len(data), 3), set(draws[0]) == set(data["rating"])
    (True, True)
    """
    check_integer("n_sim", n_sim, 1)
    check_choice("effects", effects, ("new", "fitted"))
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(
            f"seed={seed!r} must be a whole number, 0 or more, or a NumPy Generator."
        ) from None
    known_part = linear_predictor(fit, prepared, effects == "fitted")
    redrawn = prepared.terms if effects == "new" else ()
    draws = {}
    for number in range(n_sim):
        eta = known_part + sum(
            effect_by_row(term, _draw_effects(fit, prepared, term.factor, rng)) for term in redrawn
        )
        draws[number] = _draw_response(fit, prepared.trials, eta, rng)
    return pd.DataFrame(draws, index=prepared.index)


def _draw_effects(fit: Fit, prepared: PreparedRows, factor: str, rng: np.random.Generator) -> Array:
    n_levels = len(fit.outline.levels[factor])
    if fit.estimate.is_pooled:
        # Through the correlations, so that the units of the slopes do not matter.
        deviations, correlations = deviations_and_correlations(fit.cov_re[factor])
        values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
        root = deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
        return rng.standard_normal((n_levels, len(root))) @ root.T
    # By position, as a slope may itself be called "share".
    table = support(fit, prepared)[factor].to_numpy()
    return rng.choice(table[:, :-1], size=n_levels, p=table[:, -1] / table[:, -1].sum())


def _draw_response(fit: Fit, trials: Array | None, eta: Array, rng: np.random.Generator) -> Any:
    values = fit.family.sample(rng, eta, fit.family_values, trials)
    if trials is not None:
        return np.rint(values).astype(np.int64)
    if fit.family.kind in ("binary", "ordinal"):
        return fit.outline.labels_at(np.rint(values).astype(np.int64))
    return values
