"""New responses drawn from a fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import OptionError, check_choice, check_integer
from cdemodels.results.outcomes import labels_at
from cdemodels.results.rows import effect_by_row
from cdemodels.results.variance import square_root

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults


def simulate(
    res: CDEResults,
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
    model = res.model
    known_part = res.linear_predictor(effects == "fitted")
    redrawn = model.terms if effects == "new" else ()
    draws = {}
    for number in range(n_sim):
        eta = known_part + sum(
            effect_by_row(term, _draw_effects(res, term.factor, rng)) for term in redrawn
        )
        draws[number] = _draw_response(res, eta, rng)
    return pd.DataFrame(draws, index=model.index)


def _draw_effects(res: CDEResults, factor: str, rng: np.random.Generator) -> Array:
    shape = res.random_effects[factor].shape
    if res.method == "pooled":
        return rng.standard_normal(shape) @ square_root(res.cov_re[factor]).T
    # By position, as a slope may itself be called "share".
    support = res.support[factor].to_numpy()
    return rng.choice(support[:, :-1], size=shape[0], p=support[:, -1] / support[:, -1].sum())


def _draw_response(res: CDEResults, eta: Array, rng: np.random.Generator) -> Any:
    trials = res.model.trials
    values = res.family.sample(rng, eta, res.family_values, trials)
    if trials is not None:
        return np.rint(values).astype(np.int64)
    if res.family.kind in ("binary", "ordinal"):
        return labels_at(res, np.rint(values).astype(np.int64))
    return values
