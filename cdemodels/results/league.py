"""A league table of a factor's levels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value
from cdemodels._base.types import Array
from cdemodels._runtime.matrices import square_root
from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import ConvergenceWarning, OptionError, check_choice, warn
from cdemodels.estimation.fit import MixtureEstimate
from cdemodels.estimation.mixture.solution import MixtureFit
from cdemodels.inference.ranks import Effects, GroupedEffects, NormalEffects, effect_and_rank_limits
from cdemodels.report.noted_table import NotedTable
from cdemodels.results import findings
from cdemodels.results.distant import needs_rows
from cdemodels.results.prediction.seen_levels import effects_posterior
from cdemodels.results.records import Fit, PreparedRows

# Marks the random numbers of the draws, which must not repeat those that simulated the data.
_STREAM = 11
# A smaller alpha would need more than 100,000 draws.
_LEAST_ALPHA = 1e-4


def level_table(
    fit: Fit, prepared: PreparedRows, factor: str, term: str | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Tabulate each level's effect and rank, with intervals from their joint posterior.

    Parameters
    ----------
    factor : str
    term : str, optional
        Which of the factor's effects, such as a slope. By default the first, usually "Intercept".
    alpha : float
        The intervals have level ``1 - alpha``, each for its own level.

    Returns
    -------
    DataFrame
        Indexed by label, as `random_effects` is. ``n`` counts the level's observations, and
        ``estimate`` and ``se`` are as in `random_effects` and `random_effects_se`. ``ci_lower``
        and ``ci_upper`` also allow for the coefficients being estimated. ``rank`` is 1 for the
        largest estimate, and lies between ``rank_lower`` and ``rank_upper``. If the effects' prior
        is not lme4's normal one, a note beneath the table says so. It is in ``attrs["note"]``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> res.level_table("movie").sort_values("rank")["rank"].head(3).tolist()
    [1, 2, 3]
    """
    k, a = _position(fit, factor, term)
    critical_value(alpha)
    if alpha < _LEAST_ALPHA:
        raise OptionError(f"alpha must be at least {_LEAST_ALPHA:g} for intervals from draws.")
    if not fit.estimate.converged:
        warn("The fit did not converge, so its ranks may mislead.", ConvergenceWarning)
    places = fit.outline.layout.factors[k].rank
    sizes = findings.level_sizes(fit, prepared)[k][places]
    table = NotedTable(
        {
            "n": sizes if (sizes % 1).any() else sizes.astype(np.int64),
            "estimate": findings.random_effects(fit, prepared)[factor].iloc[:, a],
            "se": findings.random_effects_se(fit, prepared)[factor].iloc[:, a],
        }
    )
    estimates, errors = table["estimate"].to_numpy(), table["se"].to_numpy()
    # Drawn in this order, the limits do not depend on the levels' labels.
    order = np.lexsort((errors, estimates))
    rng = np.random.default_rng([fit.estimate.settings.seed, _STREAM])
    with using_threads(fit.n_jobs), reporting(fit.progress, "ranks"):
        effects: Effects
        if isinstance(fit.estimate, MixtureEstimate):
            effects = _of_mixture(fit.estimate.mixture, k, fit.outline.outward(k)[a], places[order])
        else:
            effects = _normal(fit, prepared, k, a, places[order], estimates[order], errors[order])
        limits = effect_and_rank_limits(effects, len(order), alpha, rng)
    ends, rank_ends = (own[:, np.argsort(order)] for own in limits)
    table["ci_lower"], table["ci_upper"] = ends
    table["rank"], last_of_tie = (
        table["estimate"].rank(method=end, ascending=False).astype(np.int64)
        for end in ("min", "max")
    )
    table["rank_lower"] = np.minimum(rank_ends[0], table["rank"])
    table["rank_upper"] = np.maximum(rank_ends[1], last_of_tie)
    table.attrs["note"] = _note(fit, k, a)
    return table


def _position(fit: Fit, factor: str, term: str | None) -> tuple[int, int]:
    names = fit.outline.effect_names
    if not names:
        raise OptionError("The model has no factors, and so no levels. Add a term like (1|user).")
    check_choice("factor", factor, names)
    if term is not None:
        check_choice("term", term, names[factor])
    return list(names).index(factor), 0 if term is None else names[factor].index(term)


def _of_mixture(mixture: MixtureFit, k: int, direction: Array, levels: Array) -> Effects:
    """The posterior of ``direction @ effects`` for these levels, with the points uncertain too."""
    groups = mixture.groups[k]
    if (own := groups.levels) is not None:
        variances = (own.covariances[levels] @ direction @ direction).clip(0)
        loadings = direction @ own.slopes[levels] @ square_root(mixture.covariance)
        return NormalEffects(own.means[levels] @ direction, variances, loadings)
    covariance = mixture.point_covariance(k)
    root = square_root(np.einsum("a,gahb,b->gh", direction, covariance, direction))
    points = NormalEffects(groups.points @ direction, np.zeros(len(root)), root)
    return GroupedEffects(points, groups.masses[:, levels])


def _normal(
    fit: Fit, prepared: PreparedRows, k: int, a: int, levels: Array, means: Array, errors: Array
) -> NormalEffects:
    """Effects with these means and conditional errors, and the mixed model's correlations."""
    variances, shared, slopes = (own[levels] for own in _of_one_effect(fit, prepared, k, a))
    deviations = np.sqrt(variances + np.square(shared).sum(axis=1))
    ratios = errors / np.where(deviations > 0, deviations, np.inf)
    covariance = fit.covariance.covering(slopes)
    inward = np.linalg.inv(fit.outline.jacobian(len(covariance)))
    by_coefficient = slopes @ square_root(inward @ covariance @ inward.T)
    loadings = np.hstack([shared * ratios[:, None], by_coefficient])
    effects = NormalEffects(means, variances * ratios**2, loadings)
    if fit.estimate.is_marginal:
        return effects
    points = np.unique(findings.support(fit, prepared)[list(fit.outline.levels)[k]].iloc[:, a])
    if len(points) == 1:
        return effects
    # A point stands for all the effects that are nearer to it than to the next.
    widths = np.interp(means, points, np.gradient(points))
    return replace(effects, variances=effects.variances + widths**2 / 12)


@needs_rows
def _of_one_effect(fit: Fit, prepared: PreparedRows, k: int, a: int) -> tuple[Array, Array, Array]:
    """The parts of the effects' posterior for the caller's effect a of factor k."""
    posterior, factor = effects_posterior(fit, prepared), fit.outline.layout.factors[k]
    direction = fit.outline.outward(k)[a]
    variances = (posterior.stacks[k] @ direction @ direction).clip(0)
    shared, slopes = (direction @ factor.of(own) for own in (posterior.shared, posterior.slopes))
    return factor.whole(variances), factor.whole(shared), factor.whole(slopes)


def _note(fit: Fit, k: int, a: int) -> str:
    estimate, name = fit.estimate, list(fit.outline.levels)[k]
    size = estimate.settings.sizes[k]
    if fit.cov_re[name].iloc[a, a] <= 0:
        return (
            "These effects are estimated to have no variance, so the levels cannot be ranked. "
            "Their intervals take that estimate as certain."
        )
    if estimate.groups and size > 1:
        prior = f"is a mixture of {size} groups"
    elif not estimate.is_marginal:
        prior = f"is even over {size} points, so a level with few rows is hardly shrunk"
    elif estimate.is_normal and size > estimate.ranks[k]:
        prior = "takes its shape from the data"
    else:
        return ""
    return (
        f"The prior of these effects {prior}. It is not lme4's normal one, so effects and ranks "
        'can differ from those of ranef(). method="pooled" with n_support=1 gives those.'
    )
