"""The search over each factor's number of groups, its variance within them, and the starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import clip_eigenvalues
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Ascent, Context, Position, maximise_bound
from cdemodels.estimation.mixture.groups import CONSTANT, Groups, Parabolas
from cdemodels.estimation.mixture.redundancy import Redundancy
from cdemodels.estimation.mixture.seeding import BinnedLevels, Seed
from cdemodels.estimation.mixture.skewness import skewness_loss
from cdemodels.estimation.mixture.within import free_entries
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.layout import Factor
from cdemodels.rows.problem import Problem

# On few rows, a search tries this many random starts as well.
_EXTRA_STARTS = 2
# The default `tol` on few rows, and on many, where it is 0.05 standard errors.
_MIXTURE_TOL, _LARGE_MIXTURE_TOL = 1e-9, 1e-3
# On many rows, sizes are compared to this `tol`, which is a few percent of a group's penalty.
_SIZE_TOL = 0.3
# Sizes go up by one as far as this, and then by this factor, until this many have failed to gain.
_SINGLE_SIZES, _SIZE_GROWTH, _FAILED_SIZES = 8, 1.25, 2

Sizes = tuple[int, ...]
# One factor's number of groups, and whether its levels vary within them.
Form = tuple[int, bool]

# Fits that are further behind in BIC have no weight in the covariance.
PLAUSIBLE_BIC = 18.0
# A start for the other kind of group, exact or overlapping, is fitted only if its approximate
# criterion is within this much of the best: on many rows, where the same goes for other sizes, and
# on few.
_PROMISING, _WORTH_TRYING = 9.0, 30.0
# With fewer levels, a binary covariate can take the place of a step between groups. That is a peak
# of its own, so even a large fit tries a second start.
_FEW_LEVELS = 500
# From so many levels on, BIC seldom finds groups among normal effects.
_ENOUGH_LEVELS = 60
# Overlapping groups lie on flat ridges, so on few rows they are compared to this tolerance.
_OVERLAP_TOL = 1e-3
# Where q is only normal, the last digits come slowly and mean nothing.
_NORMAL_TOL = 1e-7
# A fit that ignores skewness is also a little off the maximum that allows for it. In comparisons it
# is credited with this share of the loss besides, which is twice what ten binary rows a level need.
_OFF_MAXIMUM = 0.1
# The quadrature nodes are chosen for this quantile of the levels' posterior variances.
_WIDE_LEVELS = 0.9


class Candidate(NamedTuple):
    """For each factor, its number of groups and whether its levels vary within them."""

    sizes: Sizes
    has_within: tuple[bool, ...]

    @classmethod
    def of(cls, forms: list[Form]) -> Candidate:
        return cls(*map(tuple, zip(*forms, strict=True)))

    @classmethod
    def normal(cls, n_factors: int) -> Candidate:
        """The normal mixed model."""
        return cls.of([(1, True)] * n_factors)

    @property
    def forms(self) -> list[Form]:
        return list(zip(self.sizes, self.has_within, strict=True))


@dataclass(frozen=True)
class Trial:
    """The best fit of a candidate. `cost` and `bic` lack what all the candidates share.

    `cost` is the criterion that chooses: AIC, or BIC with any surcharge. `credit` is the
    part of `bound` that serves only for comparisons.
    """

    bound: float
    cost: float
    bic: float
    n_params: int
    converged: bool
    credit: float = 0.0

    def with_bound(self, bound: float) -> Trial:
        fall = 2 * (bound - self.bound)
        return replace(self, bound=bound, cost=self.cost - fall, bic=self.bic - fall)


def sizes_to_try() -> Iterator[int]:
    """Sizes from one upward, in ever longer strides."""
    yield from range(1, _SINGLE_SIZES)
    yield from (round(_SINGLE_SIZES * _SIZE_GROWTH**i) for i in count())


def count_parameters(factor: Factor, form: Form, n_columns: int) -> int:
    """The parameters beyond one exact group's. The membership formula has `n_columns`."""
    size, has_within = form
    return (size - 1) * (factor.width + n_columns) + has_within * len(free_entries(factor)[0])


def parameter_price(factor: Factor, settings: Settings) -> float:
    """BIC's penalty for a parameter of a factor's groups. The levels are the sample for it.

    Few levels fall into clusters by chance, above all where covariates can shift them. So below
    `_ENOUGH_LEVELS` the price rises again, if there is a continuum to choose instead.
    """
    if settings.within_variance is False:
        return math.log(factor.n_levels)
    return math.log(max(factor.n_levels, _ENOUGH_LEVELS**2 / factor.n_levels))


def n_surcharged(form: Form) -> int:
    """The choice by BIC charges overlapping groups for one parameter more than they have.

    A few wide groups can imitate several exact ones, and would often win by a little where the
    exact ones are true.
    """
    size, has_within = form
    return int(has_within and size > 1)


def _form(seed: Seed) -> Form:
    return len(seed.points), seed.within is not None


class _Base:
    """Where new starts come from: coefficients, and what each level's rows say there."""

    def __init__(
        self, context: Context, coefficients: Array, parabolas: list[Parabolas], at: Position | None
    ) -> None:
        self.coefficients, self.parabolas, self.at = coefficients, parabolas, at
        is_parabola, entries = context.problem.family.is_location_scale, context.redundancy.entries
        self.binned = [
            BinnedLevels(own, is_parabola, e) for own, e in zip(parabolas, entries, strict=True)
        ]

    def own_seed(self, k: int) -> Seed:
        assert self.at is not None
        own = self.at.groups[k]
        within = None if own.root is None else own.within
        return Seed(own.points, own.shares + tuning.ROUNDING, within)


class SizeSearch:
    """Fits the groups that `settings` ask for, and chooses whatever they leave open.

    No factor gets more groups than its entry in `most`. Parabolas suggest where to go, but only
    a fit to the rows can be chosen.

    Attributes
    ----------
    trials
        The best fit of each candidate that was tried.
    plausible
        Where those fits ended whose BIC is near the least.
    best, chosen
        The fit of the least cost, and its candidate.
    """

    best: Ascent
    chosen: Candidate

    def __init__(self, problem: Problem, settings: Settings, start: State, most: Sizes) -> None:
        self.problem, self.settings, self.most, rows = problem, settings, most, problem.rows
        factors, self.order = rows.layout.factors, rows.layout.order
        self.is_cheap = rows.total_rows <= tuning.CHEAP_MIXTURE_ROWS
        self.tol = _MIXTURE_TOL if self.is_cheap else _LARGE_MIXTURE_TOL
        self.tol = rough = settings.tol or self.tol
        if not self.is_cheap or settings.within_variance is not False:
            rough = max(rough, _OVERLAP_TOL if self.is_cheap else _SIZE_TOL)
        sums = rows.sums(problem.family, start.coefficients, start.effects, by_coefficient=False)
        curvatures = list(map(problem.concave, sums.curvature))
        variances = list(map(_posterior_variance, start.covariances, curvatures))
        self.context = Context(problem, Redundancy(problem), rough, settings.maxiter, variances)
        self.columns = [dict(settings.membership).get(k, CONSTANT) for k in range(len(factors))]
        self.open = [k for k in self.order if k in settings.open_sizes]
        self.trials: dict[Candidate, Trial] = {}
        self.plausible: dict[Candidate, Position] = {}
        parabolas = [
            Parabolas(f.of(start.effects).T, f.of(sums.score).T, curvature.transpose(1, 2, 0))
            for f, curvature in zip(factors, curvatures, strict=True)
        ]
        self.base = _Base(self.context, start.coefficients, parabolas, None)
        self._run(start)

    def finish(self) -> None:
        """Continue the best fit, from the tolerance for comparisons to that for estimates."""
        is_exact = all(own.has_exact_gain for own in self.best.end.posteriors)
        tol = self.tol if is_exact else max(self.tol, _NORMAL_TOL)
        if tol < self.context.tol and self.best.converged:
            found = maximise_bound(replace(self.context, tol=tol), self.best.end)
            self.best = replace(found, history=self.best.history[:-1] + found.history)
            self.trials[self.chosen] = self._trial(self.chosen, found)

    def _run(self, start: State) -> None:
        first = self.base
        if self.settings.within_variance is not False and len(self.open) == len(self.order):
            covariances = map(clip_eigenvalues, start.covariances, [b.least for b in first.binned])
            normal = (Seed(np.zeros((1, len(own))), np.ones(1), own) for own in covariances)
            self._try(dict(enumerate(normal)))
        else:
            self._try({k: self._suggestions(k)[0][0] for k in self.order})
        self._improve()
        pairs = zip(self.problem.rows.layout.factors, self.chosen.sizes, strict=True)
        has_few = any(size > 1 and factor.n_levels < _FEW_LEVELS for factor, size in pairs)
        n_extra = int(has_few and self.settings.within_variance is not False)
        n_extra = _EXTRA_STARTS if self.is_cheap else n_extra
        for attempt in range(self.settings.n_starts - 1 + n_extra):
            rng, self.base = np.random.default_rng([self.settings.seed, 7, attempt]), first
            seeds = {k: first.binned[k].random_seed(*self.chosen.forms[k], rng) for k in self.order}
            if max(self.chosen.sizes) > 1 and self._try(seeds):
                self._improve()

    def _improve(self) -> None:
        self._rebase()
        while any(map(self._try, self._proposals())):
            self._rebase()

    def _rebase(self) -> None:
        at = self.best.end
        parabolas = [own.parabolas for own in at.posteriors]
        self.base = _Base(self.context, at.coefficients, parabolas, at)

    def _kinds(self, size: int) -> list[bool]:
        """Whether there may be variance within so many groups: no, yes, or either.

        Left to choose, one group always has it. A test would otherwise ignore the factor whenever
        its variance is hard to detect.
        """
        asked = self.settings.within_variance
        return [asked] if isinstance(asked, bool) else [False, True][size == 1 :]

    def _penalties(self, k: int, form: Form) -> tuple[float, float]:
        """For these groups of factor k: that of the criterion that chooses, and plain BIC's."""
        factor = self.problem.rows.layout.factors[k]
        n_params = count_parameters(factor, form, len(self.columns[k]))
        price = parameter_price(factor, self.settings)
        chosen = (n_params + n_surcharged(form)) * price if self.settings.by_bic else 2 * n_params
        return chosen, n_params * price

    def _cost(self, k: int, seed: Seed) -> float:
        """The criterion, by the quadratic approximations to factor k's levels."""
        return self._penalties(k, _form(seed))[0] - 2 * seed.height

    def _suggestions(self, k: int) -> list[list[Seed]]:
        """Starts for factor k, for each kind of group: of its given size, or else of the best.

        The kind that fits the parabolas better comes first.
        """
        levels, most, suggested, reached = self.base.binned[k], self.most[k], [], 0
        for has_within in self._kinds(most):
            found: list[list[Seed]] = []
            for size in sizes_to_try():
                near = found[-1][0] if found else None
                found.append(levels.seeds(min(size, most), has_within, near))
                best = min(range(len(found)), key=lambda i: self._cost(k, found[i][0]))
                # Many narrow groups, of two exact ones each, can fit where a few wide ones do not.
                has_failed = len(found) - best > _FAILED_SIZES and 2 * size > reached
                if size >= most or (k in self.open and has_failed):
                    break
            seeds = found[best if k in self.open else -1]
            reached = len(seeds[0].points)
            suggested += [seeds] * (has_within in self._kinds(reached))
        return sorted(suggested, key=lambda seeds: self._cost(k, seeds[0]))

    def _proposals(self) -> Iterator[dict[int, Seed]]:
        """New groups for one factor or more, the likeliest to gain first."""
        forms, binned, near = self.chosen.forms, self.base.binned, self.base.own_seed
        suggested = {k: self._suggestions(k) for k in self.order}
        changed = {k: own[0][0] for k, own in suggested.items() if _form(own[0][0]) != forms[k]}
        if self._is_new(changed):
            yield changed
        present = {k: binned[k].improved([near(k)])[0] for k in self.order}
        for k in self.order:
            # Another peak of the same form is worth a fit if it is higher, or if fits are cheap.
            for seed in [] if k in changed else suggested[k][0]:
                rise = seed.height - present[k].height
                if (abs(rise) if self.is_cheap else rise) > tuning.SAME_SEED:
                    yield {k: seed}
        for k in self.order if self.settings.within_variance is not False else ():
            size, has_within = forms[k]
            others = [seeds[0] for seeds in suggested[k]]
            for exact in [seed for seed in others if has_within and seed.within is None]:
                # The parabolas hold the coefficients, and so may understate what a point gains.
                if k in self.open and len(exact.points) < self.most[k]:
                    others.append(binned[k].seeds(len(exact.points) + 1, False, exact)[0])
            if (not has_within) in self._kinds(size):
                others.append(binned[k].seeds(size, not has_within, near(k))[0])
            for seed in others:
                behind = self._cost(k, seed) - self._cost(k, present[k])
                limit = _WORTH_TRYING if self.is_cheap else _PROMISING
                if behind < limit and self._is_new({k: seed}):
                    yield {k: seed}
        for change in (-1, 1):
            for k in self.open:
                yield from self._resizings(k, forms[k][0] + change, present[k])
        for k in self.open:
            for size in takewhile(forms[k][0].__gt__, sizes_to_try()):
                yield from self._resizings(k, size, present[k])

    def _resizings(self, k: int, size: int, present: Seed) -> Iterator[dict[int, Seed]]:
        if not 1 <= size <= self.most[k]:
            return
        levels, near = self.base.binned[k], self.base.own_seed(k)
        by_kind = [levels.seeds(size, has_within, near) for has_within in self._kinds(size)]
        seeds = min(by_kind, key=lambda seeds: self._cost(k, seeds[0]))
        if not self._is_new({k: seeds[0]}):
            return
        is_thorough = self.is_cheap or self.settings.within_variance is False
        if is_thorough or self._cost(k, seeds[0]) < self._cost(k, present) + _PROMISING:
            yield from ({k: seed} for seed in seeds[: None if self.is_cheap else 1])
        else:
            candidate, rise = self._with({k: seeds[0]}), seeds[0].height - present.height
            self.trials[candidate] = self._judged(candidate, self.trials[self.chosen].bound + rise)

    def _with(self, seeds: dict[int, Seed]) -> Candidate:
        forms = enumerate(self.chosen.forms)
        return Candidate.of([_form(seeds[k]) if k in seeds else own for k, own in forms])

    def _is_new(self, seeds: dict[int, Seed]) -> bool:
        return self._with(seeds) not in self.trials

    def _judged(self, candidate: Candidate, bound: float) -> Trial:
        factors, n_columns = self.problem.rows.layout.factors, map(len, self.columns)
        n_params = self.context.redundancy.n_params(len(self.base.coefficients))
        n_params += sum(map(count_parameters, factors, candidate.forms, n_columns))
        cost, bic = map(sum, zip(*map(self._penalties, count(), candidate.forms), strict=True))
        return Trial(bound, cost - 2 * bound, bic - 2 * bound, n_params, True)

    def _trial(self, candidate: Candidate, found: Ascent) -> Trial:
        loss = skewness_loss(found.end)
        trial = self._judged(candidate, found.end.bound + (1 + _OFF_MAXIMUM) * loss)
        return replace(trial, converged=found.converged, credit=_OFF_MAXIMUM * loss)

    def _start(self, seeds: dict[int, Seed]) -> Position:
        base, groups, q = self.base, [], []
        for k, columns in enumerate(self.columns):
            if k in seeds or base.at is None:
                points, shares, within, _ = seeds[k]
                root = None if within is None else np.linalg.cholesky(within)
                groups.append(Groups.of(points, shares, columns, root))
                q.append(self.context.first_guess(groups[-1], base.parabolas[k]))
            else:
                groups.append(base.at.groups[k])
                q.append(base.at.posteriors[k].variational)
        return Position(self.context, base.coefficients, groups, q)

    def _try(self, seeds: dict[int, Seed]) -> bool:
        """Fit from the base with these factors started afresh. Returns whether it is the best."""
        start = self._start(seeds)
        least = self.trials[self.chosen].cost if self.trials else math.inf
        if not math.isfinite(start.bound):
            raise DataError(
                f"The {self.problem.family.name} likelihood is not finite at the mixture's "
                "starting values. Check the offset, and any start=."
            )
        candidate = Candidate.of([(len(own.table), own.root is not None) for own in start.groups])
        to_beat = (self._judged(candidate, 0.0).cost - least) / 2
        found = maximise_bound(self.context, start, -math.inf if self.is_cheap else to_beat)
        trial, earlier = self._trial(candidate, found), self.trials.get(candidate)
        is_best = trial.cost < least - 2 * tuning.HIGHER_PEAK
        if is_best:
            self.best, self.chosen = found, candidate
        if is_best or earlier is None or (candidate != self.chosen and trial.cost <= earlier.cost):
            self.trials[candidate], self.plausible[candidate] = trial, found.end
        limit = min(own.bic for own in self.trials.values()) + PLAUSIBLE_BIC
        self.plausible = {c: at for c, at in self.plausible.items() if self.trials[c].bic < limit}
        return is_best


def _posterior_variance(covariance: Array, curvature: Array) -> float:
    """The total posterior variance of a level with little data, under a normal prior."""
    variances = np.linalg.eigvalsh(covariance).clip(0)
    least = np.quantile(np.einsum("laa->l", curvature), 1 - _WIDE_LEVELS) / len(variances)
    return float((variances / (1 + variances * least)).sum())
