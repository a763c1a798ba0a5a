"""The two tables of several fits: their ranking, and the one that goes into a paper."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._runtime.progress import reporting
from cdemodels.errors import ConvergenceWarning, OptionError, check_flag, check_integer, warn
from cdemodels.estimation.estimators import Feature
from cdemodels.estimation.fit import MixtureEstimate
from cdemodels.estimation.solve.determinant import Likelihood
from cdemodels.report.document import Summary
from cdemodels.report.formatting import format_count
from cdemodels.report.ranking import Ranking, comparison_report
from cdemodels.report.side_by_side import side_by_side
from cdemodels.results.comparison import likelihood_ratio
from cdemodels.results.comparison.bootstrap_tests import check_bootstrap, with_bootstrap_tests
from cdemodels.results.comparison.refitting import finest_approximation, on_one_likelihood
from cdemodels.results.core import CDEResults, sheet_of
from cdemodels.results.distant import hold_same_rows
from cdemodels.results.nesting import Structure, structure_of, widest_span
from cdemodels.results.records import Fit, PreparedRows, refuse_if_updated
from cdemodels.results.refits.parametric import Bootstrap
from cdemodels.results.sketches import LEAST_SPARE, SPARE


def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    support_aic: bool = True,
    bootstrap: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Rank fits of the same rows, best first.

    Parameters
    ----------
    *results : CDEResults
        The fits: one by one, in a list, or in a dict by name.
    names : sequence of str, optional
        The row labels. By default "model 1", "model 2", ... in the order given.
    support_aic : bool
        False leaves that column out, unless it ranks the fits. Under "pooled" and "mixture" it
        costs a run of Algorithm 1.
    bootstrap : int, optional
        Take each test's p-value from this many data sets, such as 999, that are simulated from the
        smaller model and fitted by both. It holds in small samples, and for a variance.
    seed : int
        Seeds those data sets.

    Returns
    -------
    DataFrame
        It shows the formulas, the ranking and the tests. It has one row per fit, with the columns

        - ``n_support``, ``llf``, ``n_params``, ``aic``, ``bic`` and ``support_aic``, and
          ``llf_error`` if a log-likelihood has a Monte Carlo error;
        - ``approximation``, if any fit went beyond Laplace's. The others are refitted to match;
        - ``ranked_by``: "support_aic" if the fits differ only in the size of their supports,
          and otherwise "aic";
        - ``delta`` and ``weight``: that criterion less its best value, and the Akaike weight;
        - ``delta_bic``;
        - ``lr_against``, ``lr_stat``, ``lr_df`` and ``lr_pvalue``, if any fits are nested:
          the likelihood-ratio test of each fit against the largest one nested in it. With
          `bootstrap`, ``lr_pvalue`` is the bootstrap's, ``lr_n_boot`` counts the data sets behind
          it, and ``lr_pvalue_chi2`` is the usual one.

    Raises
    ------
    OptionError
        If the fits differ in their rows, their response or their kind of likelihood.

    Notes
    -----
    Fits by REML are refitted by maximum likelihood, with a warning, unless all the fits are by REML
    and have the same fixed part.

    A mixture can be ranked against normal mixed models: ``bic`` has `nobs` as the sample size of
    both. It is tested only against a mixture of the same sizes, as no chi-squared test holds across
    sizes.

    A test that a variance or a constant zero inflation is zero lies on the boundary, so its p-value
    is conservative unless it is from the bootstrap.

    Log-likelihoods with a Monte Carlo error are refined until that of each difference is below
    0.1. A test is withheld, with a warning, if that is out of reach, or if a fit is below one that
    is nested in it.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> one = cde.fit("rating ~ age + (1|user)", data)
    >>> two = cde.fit("rating ~ age + (1|user) + (1|movie)", data)
    >>> table = cde.compare(one, two, names=["users", "both"])
    >>> list(table.index), table.loc["both", "lr_against"]
    (['both', 'users'], 'users')
    """
    fits = _name_fits(results, names, "model {}")
    for res in fits.values():
        refuse_if_updated(res.model.prepared, "compare")
    for first, second in combinations(fits, 2):
        if reason := _why_incomparable(fits[first], fits[second]):
            raise OptionError(f"{first!r} and {second!r} cannot be compared: {reason}")
    check_flag("support_aic", support_aic)
    progress = "auto" if any(res.record.progress for res in fits.values()) else False
    if bootstrap is not None:
        n_jobs = next(iter(fits.values())).record.n_jobs
        how = Bootstrap(
            check_integer("bootstrap", bootstrap, 1),
            check_integer("seed", seed, 0),
            n_jobs,
            progress,
        )
        for res in fits.values():
            check_bootstrap(res.record, res.model.prepared)
    with reporting(progress, "comparing"):
        alike = on_one_likelihood(fits)
        table = _ranked(alike, support_aic)
        if bootstrap is not None:
            pairs = {name: (res.record, res.model.prepared) for name, res in alike.items()}
            table = with_bootstrap_tests(table, pairs, how)
    by_sizes = table["ranked_by"].iloc[0] == "support_aic"
    models = {name: _description(res, by_sizes) for name, res in fits.items()}
    return Ranking(table).shown_as(comparison_report(table, models))


def _description(res: CDEResults, has_own_sizes: bool) -> list[str]:
    outline = res.record.outline
    formulas = [f"{part.name} {part.spec.formula}" for part in outline.sides if part.spec]
    formulas += [f"membership of {own.factor} {own.spec.formula}" for own in outline.membership]
    link = f" ({res.family.link})" * (res.family.kind == "binary")
    sizes = " x ".join(map(str, res.n_support.values()))
    return [
        res.model.formula or f"{res.model.endog_names} on {', '.join(res.model.exog_names)}",
        ", ".join(formulas),
        res.family.name + link,
        res.method,
        f"{sizes} points" if sizes and (has_own_sizes or not res.record.estimate.is_normal) else "",
    ]


def _ranked(fits: dict[str, CDEResults], with_support_aic: bool) -> pd.DataFrame:
    for name, res in fits.items():
        if not res.converged:
            warn(f"{name!r} did not converge, so its rank may be wrong.", ConvergenceWarning)

    records = {name: res.record for name, res in fits.items()}
    prepared = {name: res.model.prepared for name, res in fits.items()}
    likelihoods = likelihood_ratio.refined_likelihoods(records, prepared)
    rows = [_criteria(res, likelihoods[name]) for name, res in fits.items()]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    if not table["llf_error"].any():
        del table["llf_error"]
    structures = _structures(records, prepared)
    criterion = "support_aic" if _differ_only_in_support(fits, structures) else "aic"
    if with_support_aic or criterion == "support_aic":
        table["support_aic"] = [res.support_aic for res in fits.values()]
    if any(res.approximation in ("quadrature", "ep") for res in fits.values()):
        table["approximation"] = list(map(_approximation, fits.values()))
    table["ranked_by"] = criterion
    table["delta"], table["weight"] = akaike_weights(table[criterion])
    table["delta_bic"] = table["bic"] - table["bic"].min()
    if tests := likelihood_ratio.nested_tests(records, likelihoods, structures):
        table = table.join(pd.DataFrame.from_dict(tests, orient="index"))
    return table.sort_values(criterion, kind="stable")


def regression_table(
    *results: Any,
    names: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
    title: str = "",
) -> Summary:
    """Put the coefficients, variances and criteria of several fits side by side.

    Parameters
    ----------
    *results : CDEResults
        The fits: one by one, in a list, or in a dict by name.
    names : sequence of str, optional
        The column headings. By default (1), (2), ...
    keep : sequence of str, optional
        The coefficients to show, in order. By default all.
    labels : dict, optional
        The text to show in place of a coefficient's or another row's name.
    digits : int
        Decimal places. A number gets more if its standard error would round to zero.
    stars : bool
        Whether to mark p-values below 0.05, 0.01 and 0.001.
    title : str
        A line above the table.

    Returns
    -------
    Summary
        Prints as text and shows as HTML; it also has ``as_latex()`` and ``as_markdown()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> small = cde.fit("rating ~ 1 + (1|user) + (1|movie)", data)
    >>> large = cde.fit("rating ~ age + (1|user) + (1|movie)", data)
    >>> table = cde.regression_table(small, large, names=["null", "age"], labels={"age": "Age"})
    >>> table.as_text().splitlines()[1].split()
    ['null', 'age']
    """
    check_integer("digits", digits, 0)
    fits = _name_fits(results, names, "({})")
    sheets = {name: sheet_of(res) for name, res in fits.items()}
    return side_by_side(sheets, keep, labels, digits, stars, title, _notes_on_criteria(fits))


def _notes_on_criteria(fits: dict[str, CDEResults]) -> list[str]:
    """Warn the reader where two fits of one response have criteria that cannot be compared."""
    notes = []
    for pair in combinations(fits, 2):
        first, second = both = [fits[name] for name in pair]
        if first.model.endog_names != second.model.endog_names:
            continue
        if not _have_same_rows(first, second):
            notes.append("Criteria do not compare between fits of different rows or weights.")
        elif (first.family.kind == "continuous") != (second.family.kind == "continuous"):
            notes.append("Criteria do not compare between a continuous and a discrete family.")
        elif finest_approximation(dict(zip(pair, both, strict=True)))[1]:
            notes.append(
                "The likelihoods were approximated in different ways, so these criteria do not "
                "compare. cde.compare gives ones that do."
            )
    return list(dict.fromkeys(notes))


def _name_fits(
    results: tuple[Any, ...], names: Sequence[str] | None, default: str
) -> dict[str, CDEResults]:
    """Label fits given one by one, in a list or in a dict; `default` formats a position."""
    fits = list(results)
    if len(fits) == 1 and isinstance(fits[0], dict):
        names = list(fits[0]) if names is None else names
        fits = list(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = list(fits[0])
    if not fits:
        raise OptionError("No fits were given. Pass the results of cde.fit.")
    for position, fit in enumerate(fits, 1):
        if not isinstance(fit, CDEResults):
            raise OptionError(
                f"Argument {position} is a {type(fit).__name__}, not a fit. "
                "Pass the results of cde.fit or CDE.fit, and labels as names=[...]."
            )
    if names is None:
        names = [default.format(position + 1) for position in range(len(fits))]
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != len(fits):
        raise OptionError(f"names has {len(labels)} labels for {len(fits)} fits. Give one each.")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise OptionError(f"The name {label!r} is used {count} times. Give each fit its own.")
    return dict(zip(labels, fits, strict=True))


def _criteria(res: CDEResults, likelihood: Likelihood) -> dict[str, Any]:
    correction = 2 * (res.llf - likelihood.value)
    return {
        "n_support": tuple(res.n_support.values()),
        "llf": likelihood.value,
        "llf_error": likelihood.error,
        "n_params": res.n_params,
        "aic": res.aic + correction,
        "bic": res.bic + correction,
    }


def _approximation(res: CDEResults) -> str:
    estimate = res.record.estimate
    is_bound = isinstance(estimate, MixtureEstimate) and not estimate.mixture.is_exact
    return res.approximation or ("lower bound" if is_bound else "exact")


def akaike_weights(criterion: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return each value's distance from the best, and its Akaike weight."""
    delta = criterion - criterion.min()
    evidence = np.exp(-delta / 2)
    return delta, evidence / evidence.sum()


def _have_same_rows(first: CDEResults, second: CDEResults) -> bool:
    one, other = first.model, second.model
    return one.fingerprint == other.fingerprint or hold_same_rows(one.prepared, other.prepared)


def _why_incomparable(first: CDEResults, second: CDEResults) -> str | None:
    one, other = first.model, second.model
    if (first.family.kind == "continuous") != (second.family.kind == "continuous"):
        return (
            f"they have different kinds of likelihood ({first.family.name} and "
            f"{second.family.name}), and a density is not on the scale of a probability. "
            "Compare their predictions for held-out rows instead."
        )
    if not _have_same_rows(first, second):
        if one.n_rows != other.n_rows:
            return (
                f"they use different rows ({format_count(one.n_rows)} and "
                f"{format_count(other.n_rows)}). Fit both to the same data, first dropping the "
                "rows that have a missing value in either model."
            )
        if one.endog_names != other.endog_names:
            return (
                f"they have different responses ({one.endog_names} and {other.endog_names}). "
                "Fit both to the same one."
            )
        return (
            "their rows, their weights or the values of their responses differ. Rows are known "
            "by their index labels. Fit both to the same data frame."
        )
    # Without factors the two kinds of likelihood are the same thing.
    kinds = {first.likelihood_kind, second.likelihood_kind}
    if first.cov_re and second.cov_re and len(kinds) > 1 and "conditional" in kinds:
        return (
            f"they have different kinds of likelihood: {first.likelihood_kind} for "
            f"method={first.method!r} and {second.likelihood_kind} for method={second.method!r}. "
            "Fit both with the same method."
        )
    return None


def _structures(fits: dict[str, Fit], prepared: dict[str, PreparedRows]) -> dict[str, Structure]:
    """Return the structure of each fit whose rows can be matched with the first fit's."""
    first, width = next(iter(fits)), max(map(widest_span, fits.values()))
    found = {name: structure_of(fit, prepared[name], width + SPARE) for name, fit in fits.items()}
    structures = {}
    for name, own in found.items():
        if own.identity != found[first].identity:
            warn(
                f"The rows of {name!r} and {first!r} are in different orders and their indexes do "
                f"not match them up, so {name!r} is not checked for nesting. Use one data frame."
            )
        elif own.depth < width + LEAST_SPARE and len(fits) > 1:
            warn(
                f"{name!r} was saved without its rows, so beside a fit of {width} columns it is "
                "not checked for nesting. Save it with rows=True."
            )
        else:
            structures[name] = own
    return structures


def _differ_only_in_support(fits: dict[str, CDEResults], structures: dict[str, Structure]) -> bool:
    # A method that can choose its groups has a likelihood of its own for that.
    can_choose = (res.record.estimator.supports(Feature.CHOICE_OF_GROUPS) for res in fits.values())
    if len(structures) < len(fits) or any(can_choose):
        return False
    first, *others = structures.values()
    return (
        len({frozenset(res.n_support.items()) for res in fits.values()}) > 1
        and len({res.method for res in fits.values()}) == 1
        and all(first.contains(other) and other.contains(first) for other in others)
    )
