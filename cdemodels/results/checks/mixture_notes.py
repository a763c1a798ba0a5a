"""What a reader should know about a mixture's groups."""

from collections.abc import Iterator

import numpy as np

from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate, MixtureEstimate
from cdemodels.estimation.mixture.candidates import Comparison
from cdemodels.estimation.mixture.sizes import Candidate, Form
from cdemodels.results.records import Outline
from cdemodels.tables.labels import show


def mixture_warnings(outline: Outline, fit: Estimate) -> Iterator[str]:
    if not isinstance(fit, MixtureEstimate) or fit.comparison is None:
        return
    for name, groups in zip(outline.levels, fit.groups, strict=True):
        if groups.has_infinite_point:
            yield (
                f"A group of {name!r} has no finite point, as when all its outcomes are alike. "
                "The other coefficients hold, but the intercept or thresholds, that factor's "
                'points and SD, and its predictions do not. Use method="pooled" for those.'
            )
        elif groups.has_redundant_group:
            yield (
                f"The data do not support {len(groups.table)} groups of {name!r}: some coincide or "
                "are empty, so their shares and errors mean little. Try a lower n_support."
            )
    if fit.mixture.dependence > tuning.ENTANGLED_SHARE:
        yield (
            "The factors are nested or share so many rows that their effects depend strongly "
            "on one another, but the mixture takes them as independent. So llf may be well below "
            'the likelihood, and the errors too small. Check with method="pooled".'
        )
    preferred = fit.comparison.preferred
    if fit.settings.within_variance is False and preferred and any(preferred.has_within):
        yield (
            f"The data reject exact groups: {_criterion(fit)} prefers "
            f"{_described(outline, preferred)}. So the standard errors of covariates that are "
            "constant within a level may be far too small. Leave out within_variance=False."
        )


def mixture_remarks(outline: Outline, fit: Estimate) -> Iterator[str]:
    if fit.comparison is None:
        return
    yield _finding(outline, fit, fit.comparison.chosen)
    yield from _on_the_choice(outline, fit, fit.comparison)
    if not isinstance(fit, MixtureEstimate):
        return
    for name, groups in zip(outline.levels, fit.groups, strict=True):
        if len(groups.table) > 1 and groups.is_separated(fit.mixture.covariance):
            yield (
                f"The covariates of {name!r} all but decide some levels' groups, so only a weak "
                "prior keeps its membership coefficients finite. Their tests mean little."
            )
    if not fit.mixture.is_exact:
        yield "With effects in several factors, a mixture's log-likelihood is a lower bound."


def _criterion(fit: Estimate) -> str:
    return "BIC" if fit.settings.by_bic else "AIC"


def _in_words(form: Form) -> str:
    size, has_within = form
    if size == 1:
        return "one continuum" if has_within else "no differences"
    return f"{size} {'overlapping' if has_within else 'exact'} groups"


def _described(outline: Outline, candidate: Candidate) -> str:
    pairs = zip(outline.levels, candidate.forms, strict=True)
    return " and ".join(f"{_in_words(form)} for {name!r}" for name, form in pairs)


def _finding(outline: Outline, fit: Estimate, chosen: Candidate) -> str:
    """What was found for each factor, and how sure its levels are of their groups."""
    pairs = zip(outline.levels, chosen.forms, strict=True)
    found = "; ".join(f"{name}: {_in_words(form)}" for name, form in pairs)
    if not fit.groups:
        return f"Effects of {found}. That is the normal mixed model."
    certainties = [
        f"{np.mean(groups.masses.max(axis=0)):.0%} for {name}"
        for name, groups in zip(outline.levels, fit.groups, strict=True)
        if len(groups.table) > 1
    ]
    sure = f" On average a level's likeliest group has a probability of {', '.join(certainties)}."
    return f"Effects of {found}.{sure * bool(certainties)}"


def _on_the_choice(outline: Outline, fit: Estimate, comparison: Comparison) -> Iterator[str]:
    allows_for_it = fit.settings.within_variance is not False
    if chosen := [list(outline.levels)[k] for k in fit.settings.open_sizes]:
        yield f"The number of groups of {show(chosen)} was chosen by {_criterion(fit)}."
        least = comparison.trials[comparison.chosen].cost
        gaps = {
            candidate: abs(trial.cost - least)
            for candidate, trial in comparison.trials.items()
            if candidate.sizes != comparison.chosen.sizes
        }
        second = min(gaps, key=gaps.__getitem__, default=None)
        if second is not None and gaps[second] < tuning.CLOSE_SIZES:
            danger = (
                " The errors take the number of groups as certain, so for a covariate that is "
                "constant within a level they may be far too small."
            )
            yield (
                f"That choice is in doubt: n_support={second.sizes} is only {gaps[second]:.1f} "
                f"behind.{danger * (not allows_for_it)}"
            )
    if allows_for_it and comparison.preferred is not None:
        yield (
            f"{_criterion(fit)} prefers {_described(outline, comparison.preferred)}. The "
            "coefficients' standard errors allow for that, but those of the groups do not."
        )
