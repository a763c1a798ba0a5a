"""The search over each factor's number of groups, and over the starts for each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, takewhile

import numpy as np

from cdemodels._types import Array
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Climb, Position, Terrain, climb
from cdemodels.estimation.mixture.groups import CONSTANT, Groups, Parabolas
from cdemodels.estimation.mixture.redundancy import Redundancy
from cdemodels.estimation.mixture.seeding import Seed, Seedbed
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State, cold_start
from cdemodels.rows.problem import Problem

Sizes = tuple[int, ...]


@dataclass(frozen=True)
class Trial:
    """The best fit of some sizes. `cost` is the part of the criterion that depends on them."""

    bound: float
    cost: float
    n_params: int
    converged: bool


def ladder() -> Iterator[int]:
    """Sizes from one upward, in ever longer strides."""
    yield from range(1, tuning.SINGLE_SIZES)
    yield from (round(tuning.SINGLE_SIZES * tuning.SIZE_GROWTH**i) for i in count())


class _Base:
    """Where new starts come from: coefficients, and what each level's rows say there."""

    def __init__(
        self,
        coefficients: Array,
        parabolas: list[Parabolas],
        is_parabola: bool,
        at: Position | None,
    ) -> None:
        self.coefficients, self.parabolas, self.at = coefficients, parabolas, at
        self.beds = [Seedbed(own, is_parabola) for own in parabolas]

    def own_seed(self, k: int) -> Seed:
        assert self.at is not None
        return Seed(self.at.groups[k].points, self.at.groups[k].shares + tuning.ROUNDING)


class SizeSearch:
    """Fits the sizes in `settings`, or chooses those that it leaves open.

    Parabolas suggest where to go, but only fits to the rows are compared.

    Attributes
    ----------
    trials
        The best fit of each set of sizes that was tried.
    """

    def __init__(self, problem: Problem, settings: Settings, start: State | None) -> None:
        self.problem, self.settings, factors = problem, settings, problem.rows.layout.factors
        self.is_cheap = problem.rows.total_rows <= tuning.CHEAP_MIXTURE_ROWS
        tol = settings.tol or (tuning.MIXTURE_TOL if self.is_cheap else tuning.LARGE_MIXTURE_TOL)
        rough = tol if self.is_cheap else max(tol, tuning.SIZE_TOL)
        self.terrain = Terrain(problem, Redundancy(problem), rough, settings.maxiter)
        self.columns = [dict(settings.membership).get(k, CONSTANT) for k in range(len(factors))]
        self.open = [k for k in problem.rows.layout.order if k in settings.open_sizes]
        # A group's parameters are learnt from its factor's levels, so those are BIC's sample.
        self.prices = [
            (factor.width + len(own)) * (math.log(factor.n_levels) if settings.by_bic else 2)
            for factor, own in zip(factors, self.columns, strict=True)
        ]
        self.trials: dict[Sizes, Trial] = {}
        self._best: Climb | None = None
        self._run(start or cold_start(problem)[0])
        if tol < rough and self.best.converged:
            earlier, found = (
                self.best.history[:-1],
                climb(replace(self.terrain, tol=tol), self.best.end),
            )
            self._best = replace(found, history=earlier + found.history)
            self.trials[self.sizes] = self._trial(found)

    @property
    def best(self) -> Climb:
        assert self._best is not None
        return self._best

    @property
    def sizes(self) -> Sizes:
        return _sizes(self.best.end.groups)

    def _run(self, start: State) -> None:
        rows, family = self.problem.rows, self.problem.family
        sums = rows.sums(family, start.coefficients, start.effects, by_coefficient=False)
        curvatures = map(self.problem.concave, sums.curvature)
        parabolas = [
            Parabolas(f.of(start.effects).T, f.of(sums.score).T, curvature.transpose(1, 2, 0))
            for f, curvature in zip(rows.layout.factors, curvatures, strict=True)
        ]
        first = self.base = _Base(start.coefficients, parabolas, family.is_location_scale, None)
        self._try({k: self._suggestions(k)[0] for k in rows.layout.order})
        self._improve()
        for attempt in range(self.settings.n_starts - 1 + self.is_cheap * tuning.SPARE_STARTS):
            rng, self.base = np.random.default_rng([self.settings.seed, 7, attempt]), first
            shaken = {k: first.beds[k].clustered(self.sizes[k], rng) for k in rows.layout.order}
            if self._try(shaken):
                self._improve()

    def _improve(self) -> None:
        self._rebase()
        while any(map(self._try, self._proposals())):
            self._rebase()

    def _rebase(self) -> None:
        at = self.best.end
        parabolas = [own.parabolas for own in at.posteriors]
        self.base = _Base(at.coefficients, parabolas, self.problem.family.is_location_scale, at)

    def _suggestions(self, k: int) -> list[Seed]:
        """Starts for factor k, of its given size or else of the best for its parabolas."""
        bed, seeds, found = self.base.beds[k], list[Seed](), []
        most = self.settings.sizes[k]
        if k in self.open:
            most = self.problem.rows.layout.factors[k].n_levels
        for size in ladder():
            seeds = bed.seeds(min(size, most), seeds[0] if seeds else None)
            found.append((self.prices[k] * min(size, most) - 2 * seeds[0].height, seeds))
            best = min(range(len(found)), key=lambda i: found[i][0])
            if size >= most or (k in self.open and len(found) - best > tuning.FAILED_SIZES):
                break
        return found[best][1] if k in self.open else seeds

    def _proposals(self) -> Iterator[dict[int, Seed]]:
        """New groups for one factor or more, the likeliest to gain first."""
        order, sizes, beds = self.problem.rows.layout.order, self.sizes, self.base.beds
        suggested, near = {k: self._suggestions(k) for k in order}, self.base.own_seed
        resized = {k: own[0] for k, own in suggested.items() if len(own[0].points) != sizes[k]}
        if self._is_new({k: len(seed.points) for k, seed in resized.items()}):
            yield resized
        for k in order:
            # Another peak of the same sizes is worth a fit if it is higher, or if fits are cheap.
            own = beds[k].improved([near(k)])[0].height
            for seed in [] if k in resized else suggested[k]:
                rise = seed.height - own
                if (abs(rise) if self.is_cheap else rise) > tuning.SAME_SEED:
                    yield {k: seed}
        for change in (-1, 1):
            for k in self.open:
                yield from self._resizings(k, sizes[k] + change)
        for k in self.open:
            for size in takewhile(sizes[k].__gt__, ladder()):
                yield from self._resizings(k, size)

    def _resizings(self, k: int, size: int) -> Iterator[dict[int, Seed]]:
        if 1 <= size <= self.problem.rows.layout.factors[k].n_levels and self._is_new({k: size}):
            seeds = self.base.beds[k].seeds(size, self.base.own_seed(k))
            yield from ({k: seed} for seed in seeds[: None if self.is_cheap else 1])

    def _is_new(self, changes: dict[int, int]) -> bool:
        return tuple(changes.get(k, size) for k, size in enumerate(self.sizes)) not in self.trials

    def _price(self, sizes: Sizes) -> float:
        return float(np.dot(self.prices, sizes))

    def _trial(self, found: Climb) -> Trial:
        at = found.end
        n_params = self.terrain.redundancy.n_params(len(at.coefficients), at.groups)
        cost = self._price(_sizes(at.groups)) - 2 * at.bound
        return Trial(at.bound, cost, n_params, found.converged)

    def _try(self, seeds: dict[int, Seed]) -> bool:
        """Fit from the base with these factors started afresh. Returns whether it is the best."""
        base, groups, masses = self.base, [], []
        for k, columns in enumerate(self.columns):
            if k in seeds or base.at is None:
                groups.append(Groups.of(seeds[k].points, seeds[k].shares, columns))
                masses.append(self.terrain.masses(groups[-1], base.parabolas[k]))
            else:
                groups.append(base.at.groups[k])
                masses.append(base.at.posteriors[k].used)
        sizes, least = (
            _sizes(groups),
            math.inf if self._best is None else self.trials[self.sizes].cost,
        )
        start = Position(self.terrain, base.coefficients, groups, masses)
        if not math.isfinite(start.bound):
            raise DataError(
                f"The {self.problem.family.name} likelihood is not finite at the mixture's "
                "starting values. Check the offset, and any start=."
            )
        rival = -math.inf if self.is_cheap else (self._price(sizes) - least) / 2
        found = climb(self.terrain, start, rival)
        trial = self._trial(found)
        is_best = trial.cost < least - 2 * tuning.HIGHER_PEAK
        if is_best:
            self._best = found
        is_kept = sizes in self.trials and (
            sizes == self.sizes or self.trials[sizes].cost < trial.cost
        )
        if is_best or not is_kept:
            self.trials[sizes] = trial
        return is_best


def _sizes(groups: list[Groups]) -> Sizes:
    return tuple(len(own.table) for own in groups)
