"""Likelihood-ratio tests, guarded against Monte Carlo error and against local maxima."""

import math
from itertools import combinations, permutations
from typing import Any

from cdemodels.errors import ConvergenceWarning, warn
from cdemodels.estimation.solve.determinant import N_PROBES, Likelihood, has_exact_determinant
from cdemodels.results.distant import needs_rows
from cdemodels.results.findings import likelihood, probed_likelihood
from cdemodels.results.nesting import Structure
from cdemodels.results.records import AbsentRows, Fit, PreparedRows

# The Monte Carlo standard error that a difference of log-likelihoods may have.
_LARGEST_ERROR = 0.1
# Probes x rows to spend on one fit, which is a minute or two.
_MOST_WORK = 1e10
# A model's log-likelihood may be this far below that of one nested in it, as searches stop early.
_SHORTFALL = 0.05


def refined_likelihoods(
    fits: dict[str, Fit], prepared: dict[str, PreparedRows]
) -> dict[str, Likelihood]:
    """Each fit's likelihood, with more random probes until the differences are exact enough."""
    found, n_probes = {name: likelihood(fits[name], prepared[name]) for name in fits}, N_PROBES
    while True:
        errors = {(a, b): found[a].error_against(found[b]) for a, b in permutations(fits, 2)}
        rough = {a for a, b in errors if errors[a, b] >= _LARGEST_ERROR and found[a].error}
        if not rough:
            return found
        # Half as many again as seem needed, as the error is itself an estimate.
        n_probes *= math.ceil(1.5 * (max(errors.values()) / _LARGEST_ERROR) ** 2)
        for name in (name for name in fits if found[name].error):
            if obstacle := _obstacle(prepared[name], n_probes * (name in rough)):
                warn(
                    f"These fits {obstacle} for their log-likelihoods to be refined, so the "
                    f"differences have Monte Carlo errors of up to {max(errors.values()):.2g}, and "
                    "likelihood-ratio tests are withheld. Trust only gaps of many times that, or "
                    "use wald_test."
                )
                return found
        # All get as many, so that those which share their probes go on doing so.
        for name in fits:
            if found[name].error:
                found[name] = probed_likelihood(fits[name], prepared[name], n_probes)


@needs_rows
def _obstacle(prepared: PreparedRows, n_probes: int) -> str | None:
    if isinstance(prepared, AbsentRows):
        return "would have to be saved with rows=True"
    rows = prepared.problem.rows
    is_slow = n_probes * rows.total_rows > _MOST_WORK and not has_exact_determinant(rows, n_probes)
    return "are too large" if is_slow else None


def nested_tests(
    fits: dict[str, Fit], likelihoods: dict[str, Likelihood], structures: dict[str, Structure]
) -> dict[str, dict[str, Any]]:
    """Each fit's test against the largest one nested in it. A withheld test is NaN."""
    from scipy.special import chdtrc

    marginal = [name for name in structures if fits[name].estimate.likelihood_kind == "marginal"]
    marginal.sort(key=lambda name: (fits[name].n_params, likelihoods[name].value), reverse=True)
    tests: dict[str, dict[str, Any]] = {}
    for large, small in combinations(marginal, 2):
        df = fits[large].n_params - fits[small].n_params
        gain = likelihoods[large].value - likelihoods[small].value
        error = likelihoods[large].error_against(likelihoods[small])
        is_below = gain < -_SHORTFALL - 3 * error
        if df == 0 or (large in tests and not is_below):
            continue
        if not structures[large].contains(structures[small]):
            continue
        statistic = max(2 * gain, 0.0) if error < _LARGEST_ERROR else math.nan
        test = {"lr_stat": statistic, "lr_df": df, "lr_pvalue": float(chdtrc(df, statistic))}
        tests.setdefault(large, {"lr_against": small} | test)
        if is_below:
            tests[large] |= {"lr_stat": math.nan, "lr_pvalue": math.nan}
            warn(
                f"{large!r} contains {small!r}, yet its log-likelihood is {-gain:.3g} lower. So it "
                f"is not at its maximum, its rank is too low, and its test is withheld. Refit "
                f"it with start= the fit {small!r}.",
                ConvergenceWarning,
            )
    return tests
