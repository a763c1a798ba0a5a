"""Wald tests of linear hypotheses about the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import OptionError, check_integer, suggest, warn
from cdemodels.formula.syntax.expression import name_of
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.results.constraints import read_constraints
from cdemodels.results.records import Fit
from cdemodels.tables.labels import show

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

P = ParamSpec("P")
T = TypeVar("T")


def t_test(
    fit: Fit, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each of several linear hypotheses ``R @ params = q`` on its own.

    Parameters
    ----------
    r_matrix : str, list of str, array or tuple
        Hypotheses such as ``"age = 0, genre[T.Drama] = genre[T.Comedy]"``, with the names
        as they stand in ``params``; or R, with one column per parameter; or ``(R, q)``.
    cov_p : array, optional
        A covariance to use in place of ``cov_params()``.
    use_t : bool, optional
        Whether to refer to a t distribution, as by default if the fit has `ddf` and `cov_p` is
        not given. Otherwise a t test has ``df_resid`` degrees of freedom.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
        With ``effect``, ``sd``, ``tvalue``, ``pvalue``, ``conf_int()`` and ``summary_frame()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> test = res.t_test("10 * age = 0")
    >>> bool(abs(test.tvalue[0] - res.tvalues["age"]) < 1e-9)
    True
    """
    from statsmodels.stats.contrast import ContrastResults

    matrix, targets = read_constraints(r_matrix, fit.outline.param_names)
    effect = matrix @ fit.params
    sd = np.sqrt(np.diag(_contrast_covariance(fit, matrix, cov_p)))
    statistic = (effect - targets) / sd
    shared = {"effect": effect, "sd": sd, "df_denom": fit.df_resid}
    if fit.covariance.freedom is not None and cov_p is None and use_t in (None, True):
        df = fit.covariance.ddf(matrix)
        shared["df_denom"], use_t = df if len(df) > 1 else float(df[0]), True
    if use_t:
        return ContrastResults(t=statistic, **shared)
    return ContrastResults(statistic=statistic, distribution="norm", **shared)


def _also_in_statsmodels_order(test: Callable[P, T]) -> Callable[P, T]:
    """Read positional arguments as statsmodels does, unless the third is this package's use_f."""

    @wraps(test)
    def reordered(*args: Any, **kwargs: Any) -> T:
        first, rest = args[:3], args[3:]
        if not rest or isinstance(rest[0], bool | np.bool_) or (len(rest) == 1 and rest[0] is None):
            return test(*args, **kwargs)
        names = ("invcov", "use_f", "df_constraints", "scalar")[: len(rest)]
        # In either order, a False in fourth place has always meant a 1 x 1 statistic.
        if len(rest) == 2 and rest[1] is False:
            kwargs.setdefault("scalar", False)
        return test(*first, **dict(zip(names, rest, strict=True)), **kwargs)

    return reordered


@_also_in_statsmodels_order
def wald_test(
    fit: Fit,
    r_matrix: Any,
    cov_p: Any = None,
    use_f: bool | None = None,
    scalar: bool = True,
    *,
    invcov: Any = None,
    df_constraints: int | None = None,
) -> ContrastResults:
    """Test several linear hypotheses ``R @ params = q`` jointly.

    Arguments may also be given in statsmodels' order: ``r_matrix, cov_p, invcov, use_f,
    df_constraints, scalar``.

    Parameters
    ----------
    r_matrix : str, list of str, array or tuple
        As for `t_test`. Hypotheses that follow from the others add no degree of freedom.
    cov_p : array, optional
        A covariance to use in place of ``cov_params()``.
    use_f : bool, optional
        Whether to refer to an F distribution and not to chi-squared, as `use_t` in `t_test`.
    scalar : bool
        If False, the statistic is a 1 x 1 array.
    invcov : array, optional
        The inverse of the covariance of ``R @ params``, to use in place of `cov_p`.
    df_constraints : int, optional
        The degrees of freedom of the test, in place of the rank of R.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
        With ``statistic`` and ``pvalue``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> bool(res.wald_test("Intercept = 0, age = 0").pvalue < 0.001)
    True
    """
    from statsmodels.stats.contrast import ContrastResults

    matrix, targets = read_constraints(r_matrix, fit.outline.param_names)
    value, rank = _wald_statistic(fit, matrix, targets, cov_p)
    if invcov is not None:
        gaps = matrix @ fit.params - targets
        if np.shape(invcov) != (len(gaps),) * 2:
            raise OptionError(f"invcov must be a {len(gaps)} x {len(gaps)} matrix. Or use cov_p=.")
        value = float(gaps @ np.asarray(invcov, dtype=float) @ gaps)
    df = rank if df_constraints is None else check_integer("df_constraints", df_constraints, 1)
    statistic, is_own = value if scalar else np.array([[value]]), cov_p is None and invcov is None
    if fit.covariance.freedom is not None and is_own and use_f in (None, True):
        df_denom, scale = fit.covariance.freedom.of_all(matrix, rank)
        return ContrastResults(F=scale * statistic / df, df_num=df, df_denom=df_denom)
    if use_f:
        return ContrastResults(F=statistic / df, df_num=df, df_denom=fit.df_resid)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def wald_test_terms(
    fit: Fit,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
    scalar: bool = True,
) -> WaldTestResults:
    """Test, for each fixed term, that all its coefficients are zero.

    For a term that is part of an interaction that depends on the coding, and it warns. `anova`
    tests main effects.

    Parameters
    ----------
    skip_single : bool
        Leave out the terms that have one column.
    extra_constraints : list of (str, hypothesis), optional
        Further rows: a label, and hypotheses as for `wald_test`.
    combine_terms : list of str, optional
        Further rows: each tests together all the terms whose name contains that text.
    scalar : bool
        Accepted as in statsmodels. The table always holds scalars.

    Returns
    -------
    statsmodels.stats.contrast.WaldTestResults
        Its ``table`` has the columns ``statistic``, ``pvalue`` and ``df_constraint``; and
        ``df_denom`` if the fit has `ddf`, which makes the statistic F.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + genre + (1|user) + (1|movie)", data)
    >>> list(res.wald_test_terms().table.index)
    ['Intercept', 'age', 'genre']
    """
    from statsmodels.stats.contrast import WaldTestResults

    names, terms = fit.outline.param_names, fit.outline.term_positions
    tested = [(term, rows) for term, rows in terms.items() if len(rows) > 1 or not skip_single]
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        rows = [row for term in terms if text in term for row in terms[term]]
        if not rows:
            raise OptionError(f"No term's name contains {text!r}.{suggest(text, terms)}")
        tested.append((text, rows))
    hypotheses = [(label, np.eye(len(names))[rows]) for label, rows in tested]
    hypotheses += extra_constraints or ()

    tests = [wald_test(fit, hypothesis) for _, hypothesis in hypotheses]
    has_f = fit.covariance.freedom is not None
    table = pd.DataFrame(
        [(test.statistic, float(test.pvalue), *test.dist_args) for test in tests],
        index=[label for label, _ in hypotheses],
        columns=["statistic", "pvalue", "df_constraint", *["df_denom"] * has_f],
    )
    _warn_of_simple_effects(fit, [term for term, _ in tested])
    return WaldTestResults(None, "F" if has_f else "chi2", None, table=table)


def _warn_of_simple_effects(fit: Fit, tested: list[str]) -> None:
    terms = {name_of(product): set(product) for product in fit.outline.spec.fixed.products}
    kept = [terms[name] for name in fit.outline.term_positions]
    inner = [t for t in tested if terms.get(t) and any(terms[t] < other for other in kept)]
    if inner:
        warn(
            f"{show(inner)}: a term that is part of an interaction is tested where the other "
            "variables' columns are zero. Under the default coding that is a simple effect, at "
            "their reference categories. For main effects use anova()."
        )


def _contrast_covariance(fit: Fit, matrix: Array, cov_p: Any) -> Array:
    size = len(fit.params)
    try:
        covariance = np.asarray(fit.covariance.matrix if cov_p is None else cov_p, dtype=float)
    except (TypeError, ValueError):
        covariance = np.empty(0)
    if covariance.shape != (size, size):
        raise OptionError(f"cov_p must be a {size} x {size} matrix, in the order of params.")
    used = matrix.any(axis=0)
    result = matrix[:, used] @ covariance[np.ix_(used, used)] @ matrix[:, used].T
    if not np.isfinite(result).all() or (np.diag(result) <= 0).any():
        raise OptionError(
            "This hypothesis cannot be tested: the covariance gives it no positive variance. "
            "Try another with get_robustcov_results."
        )
    return result


def _wald_statistic(fit: Fit, matrix: Array, targets: Array, cov_p: Any) -> tuple[float, int]:
    from scipy.linalg import qr

    # Redundancy is a property of R alone; judged by the covariance it would depend on units.
    norms = np.linalg.norm(matrix, axis=1)
    matrix, targets = matrix / norms[:, None], targets / norms
    rank = int(np.linalg.matrix_rank(matrix))
    if rank < len(matrix):
        implied = matrix @ np.linalg.lstsq(matrix, targets, rcond=None)[0]
        if np.linalg.norm(implied - targets) > 1e-9 * np.linalg.norm(targets):
            raise OptionError("The hypotheses contradict one another. Remove one of them.")
        independent = qr(matrix.T, mode="r", pivoting=True)[1][:rank]
        matrix, targets = matrix[independent], targets[independent]

    sd, correlation = deviations_and_correlations(_contrast_covariance(fit, matrix, cov_p))
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < 1e-13 * values[-1]:
        raise OptionError(
            f"The covariance is singular for these {rank} hypotheses, as happens with few "
            "clusters or bootstrap draws. Test fewer at once, or use another cov_type."
        )
    z = (matrix @ fit.params - targets) / sd
    return float(((vectors.T @ z) ** 2 / values).sum()), rank
