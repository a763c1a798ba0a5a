"""From a `Fit` to its stored record, and back.

The estimators work on a standardised scale, and with the levels in an order of their own. The
record has the user's units, and the levels in the order of their labels.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.estimation.discrete.pooling import ShapedPrior
from cdemodels.estimation.discrete.support import Support
from cdemodels.estimation.discrete.sweeps import DiscreteFit
from cdemodels.estimation.estimators import Feature, estimator_named
from cdemodels.estimation.fit import DiscreteEstimate, Estimate, MixtureEstimate, NormalEstimate
from cdemodels.estimation.mixture.groups import CONSTANT
from cdemodels.estimation.mixture.solution import FittedGroups, LevelEffects, MixtureFit
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.determinant import Likelihood
from cdemodels.estimation.solve.start import State
from cdemodels.inference.predictor_variance import EffectsPosterior
from cdemodels.inference.small_sample.freedom import Freedom
from cdemodels.report.by_factor import ByFactor
from cdemodels.results import findings
from cdemodels.results.checks import diagnosis
from cdemodels.results.contrasts.two_valued import two_valued
from cdemodels.results.prediction.seen_levels import (
    effects_posterior,
    level_posteriors,
    reported_posteriors,
)
from cdemodels.results.records import Covariance, Fit, Membership, Outline
from cdemodels.rows.protocol import Grid
from cdemodels.storage import stored
from cdemodels.storage.outside import Supplied
from cdemodels.storage.schema import Copy, copied
from cdemodels.storage.specs import formula_record, restore_formula

# Findings that are plain values in the user's units, by their names in `stored.Fit.statistics`.
STATISTICS = {
    "log_constant": findings.log_constant,
    "support_aic": findings.support_aic,
    "residual_variance": findings.residual_variance,
    "fixed_variance": findings.fixed_variance,
    "column_means": findings.column_means,
    "mean_offset": findings.mean_offset,
    "two_valued": two_valued,
    "small_sample_notes": findings.small_sample_notes,
    "overdispersion_notes": diagnosis.overdispersion_notes,
    "zero_notes": diagnosis.zero_notes,
}
# Findings with an array by level for each factor, by their fields in `stored.TermFit`.
BY_LEVEL = {
    "errors": findings.effect_errors,
    "sizes": findings.level_sizes,
    "moments": level_posteriors,
}
_WITHIN_VARIANCE: dict[str, bool | str] = {"auto": "auto", "always": True, "never": False}


class _Change:
    """Takes a factor's arrays to the user's order and units, or else back."""

    def __init__(self, outline: Outline, k: int, is_outward: bool) -> None:
        self.factor, outward = outline.layout.factors[k], outline.outward(k)
        self.matrix = outward if is_outward else np.linalg.inv(outward)
        self._is_outward = is_outward
        rank = self.factor.rank
        # A fit that is loaded without its rows keeps its levels in the order of their labels.
        self._order = None
        if (rank[1:] < rank[:-1]).any():
            self._order = rank if is_outward else np.argsort(rank)

    def levels(self, by_level: Array) -> Array:
        return by_level if self._order is None else by_level.take(self._order, axis=0)

    def effects(self, values: Array, out: Array | None = None) -> Array:
        """For an array that has a level's effects on its second axis."""
        if len(self.matrix) == 1:
            return np.multiply(values, self.matrix[0, 0], out=out)
        return np.einsum("ab,lb...->la...", self.matrix, values, out=out)

    def covariances(self, stack: Array) -> Array:
        return self.effects(self.effects(stack).swapaxes(1, 2))

    def level_effects(self, means: Array, covariances: Array, slopes: Array) -> LevelEffects:
        turned = self.effects(means), self.covariances(covariances), self.effects(slopes)
        return LevelEffects(*map(self.levels, turned))

    def support(self, kind: type[Copy], own: Any) -> Copy:
        return copied(kind, own, points=self.effects(own.points), members=self.levels(own.members))

    def prior(self, kind: type[Copy], own: Any, **given: Any) -> Copy:
        return copied(kind, own, root=self.matrix @ own.root, means=self.levels(own.means), **given)

    def table(self, membership: stored.Membership | None) -> Array:
        """The matrix for a group's point and the coefficients of its log odds."""
        basis, width = np.eye(1) if membership is None else membership.basis, len(self.matrix)
        matrix = np.pad(self.matrix, (0, len(basis)))
        matrix[width:, width:] = basis if self._is_outward else np.linalg.inv(basis)
        return matrix


def _joint_change(
    size: int, of_coefficients: Array, terms: Sequence[tuple[_Change, stored.TermFit]]
) -> Array:
    """The change of units of all a mixture's parameters."""
    matrix, n = np.eye(size), len(of_coefficients)
    matrix[:n, :n] = of_coefficients
    for change, term in terms:
        assert term.groups is not None
        positions = term.groups.positions
        matrix[positions[:, :, None], positions[:, None]] = change.table(term.membership)
    return matrix


def _found(fit: Fit, finder: Any) -> Any:
    """A finding if it has been computed, or None."""
    return fit.findings.get(finder.__name__)


def _term_record(
    fit: Fit,
    k: int,
    reported: Estimate | None,
    posterior: EffectsPosterior | None,
    for_pickle: bool,
) -> stored.TermFit:
    outline, estimate, name = fit.outline, fit.estimate, list(fit.outline.levels)[k]
    change = _Change(outline, k, is_outward=True)
    record = stored.TermFit(covariance=fit.cov_re[name].to_numpy())
    record.standardised_covariance = estimate.state.covariances[k]
    if estimate.ranks:
        record.rank = estimate.ranks[k]
    if reported is not None:
        tables = _found(fit, findings.random_effects)
        tables = tables or findings.label_effects(outline, reported.state.effects)
        record.effects = tables[name].to_numpy()
    for field, finder in BY_LEVEL.items():
        by_factor = _found(fit, finder)
        # Moments that follow from the prior are found again from that.
        if by_factor and by_factor is not _found(fit, reported_posteriors):
            setattr(record, field, change.levels(by_factor[k]))
    if posterior is not None:
        slopes = posterior.slopes @ np.linalg.inv(outline.jacobian(posterior.slopes.shape[1]))
        record.posterior = stored.Posterior(
            covariances=change.levels(change.covariances(posterior.stacks[k])),
            loadings=change.levels(change.effects(change.factor.of(posterior.shared))),
            by_coefficient=change.levels(change.effects(change.factor.of(slopes))),
        )
    if isinstance(estimate, DiscreteEstimate):
        record.support = change.support(stored.Support, estimate.supports[k])
        record.first_support = change.support(stored.Support, estimate.first_stage.supports[k])
    if isinstance(reported, NormalEstimate) and reported.priors:
        prior = reported.priors[k]
        record.prior = change.prior(
            stored.Prior,
            prior,
            merged=prior.merged_into,
            covariances=change.levels(prior.variances),
        )
    if (membership := outline.membership_of(name)) is not None:
        formula = formula_record(membership.spec, for_pickle)
        covariates = change.levels(dict(estimate.settings.membership)[k].T)
        record.membership = copied(
            stored.Membership, membership, formula=formula, covariates=covariates
        )
    if estimate.groups:
        groups = estimate.groups[k]
        table = groups.table @ change.table(record.membership).T
        record.groups = stored.Groups(
            points=table[:, : groups.width],
            log_odds=table[:, groups.width :],
            probabilities=change.levels(groups.masses.T),
            positions=groups.positions,
        )
    return record


def _solution_record(outline: Outline, estimate: Estimate, reported: Any) -> stored.Solution:
    factors = outline.layout.factors

    def by_label(effects: Array) -> tuple[Array, ...]:
        return tuple(factor.of(effects)[factor.rank] for factor in factors)

    def point(state: State) -> stored.Point:
        effects, covariances = by_label(state.effects), tuple(state.covariances)
        return copied(stored.Point, state, effects=effects, covariances=covariances)

    record = stored.Solution(
        estimate=point(estimate.state),
        start=None if estimate.restart is estimate.state else point(estimate.restart),
        information=estimate.information,
        covariance=estimate.marginal_cov,
    )
    if estimate.is_normal and reported is not None:
        record.reported_effects = by_label(reported.state.effects)
    if estimate.groups:
        record.groups = tuple(own.table for own in estimate.groups)
    if isinstance(estimate, NormalEstimate) and (grid := estimate.grid):
        nodes, others = grid.sizes[factors[outline.layout.lead].rank], grid.rest_sizes.items()
        record.quadrature = copied(stored.Quadrature, grid, nodes=nodes, other_nodes=tuple(others))
    return record


def fit_record(
    fit: Fit, has_rows: bool, for_pickle: bool, posterior: EffectsPosterior | None = None
) -> stored.Fit:
    """The fit's record, with those of its findings that have been computed."""
    fit.findings.settle()
    outline, estimate = fit.outline, fit.estimate
    own, settings = fit.covariance, estimate.settings
    freedom = own.freedom and copied(stored.DegreesOfFreedom, own.freedom)
    reported = _found(fit, findings.reported_estimate) if estimate.is_normal else estimate
    factors = range(len(outline.levels))
    record = stored.Fit(
        names=tuple(outline.param_names),
        coefficients=fit.params,
        family_parameters=fit.side_params,
        scale_correction=fit.scale_correction,
        covariance=copied(stored.Covariance, own, freedom=freedom),
        terms=tuple(_term_record(fit, k, reported, posterior, for_pickle) for k in factors),
        is_abridged=posterior is not None and posterior.is_abridged,
        options=copied(
            stored.Options,
            settings,
            n_support=settings.sizes,
            within_variance={v: k for k, v in _WITHIN_VARIANCE.items()}[settings.within_variance],
            n_jobs=fit.n_jobs if for_pickle else None,
            shows_progress=bool(fit.progress),
        ),
        approximation=estimate.approximation,
        converged=estimate.converged,
        history=tuple(estimate.history),
        statistics={
            name: _found(fit, finder)
            for name, finder in STATISTICS.items()
            if finder.__name__ in fit.findings
        },
        notes=fit.notes,
        covariance_with_variances=estimate.joint_cov,
        solution=_solution_record(outline, estimate, reported) if has_rows else None,
    )
    if (likelihood := _found(fit, findings.likelihood)) is not None:
        record.llf, record.llf_deviations = likelihood.value, likelihood.deviations
    if isinstance(estimate, DiscreteEstimate):
        first = estimate.first_stage
        params = outline.units.params(fit.family, first.coefficients)
        values = outline.units.values(fit.family, first.coefficients)
        record.first_stage = copied(
            stored.FirstStage, first, coefficients=params, family_parameters=values
        )
    if isinstance(estimate, MixtureEstimate):
        _add_mixture(record, outline, estimate.mixture)
    return record


def _add_mixture(record: stored.Fit, outline: Outline, mixture: MixtureFit) -> None:
    terms = [(_Change(outline, k, is_outward=True), term) for k, term in enumerate(record.terms)]
    jacobian = outline.jacobian(len(mixture.coefficients))
    change = _joint_change(len(mixture.covariance), jacobian, terms)
    covariance = change @ mixture.covariance @ change.T
    record.mixture = copied(stored.Mixture, mixture, covariance=covariance)
    for (own, term), groups in zip(terms, mixture.groups, strict=True):
        if term.groups and groups.levels and groups.root is not None:
            means, covariances, slopes = own.level_effects(*groups.levels)
            term.groups.within = stored.WithinGroups(
                root=own.matrix @ groups.root,
                means=means,
                covariances=covariances,
                by_parameter=slopes @ np.linalg.inv(change),
            )


class _Restorer:
    """Makes the parts of a `Fit` from its record."""

    def __init__(self, outline: Outline, record: stored.Fit) -> None:
        self.outline, self.record = outline, record
        changes = [_Change(outline, k, is_outward=False) for k in range(len(outline.levels))]
        self.terms = list(zip(changes, record.terms, strict=True))

    def _flat(self, by_label: Sequence[Array]) -> Array:
        pairs = zip(self.terms, by_label, strict=True)
        return self.outline.layout.join([change.levels(own) for (change, _), own in pairs])

    def _state(self, point: stored.Point) -> State:
        return State(point.coefficients, self._flat(point.effects), list(point.covariances))

    def _coefficients(self, params: Array, values: Array) -> Array:
        return self.outline.units.coefficients(self.outline.family, params, values)

    def _state_in_users_units(self) -> State:
        record, effects, covariances = self.record, [], []
        for change, term in self.terms:
            shape = change.factor.n_levels, change.factor.width
            effects.append(
                np.zeros(shape) if term.effects is None else change.effects(term.effects)
            )
            own = term.standardised_covariance
            covariances.append(change.covariances(term.covariance[None])[0] if own is None else own)
        values = record.family_parameters - math.log(record.scale_correction)
        coefficients = self._coefficients(record.coefficients, values)
        return State(coefficients, self._flat(effects), covariances)

    def _settings(self) -> Settings:
        own = self.record.options
        has_within = estimator_named(own.method).supports(Feature.WITHIN_VARIANCE)
        return copied(
            Settings,
            own,
            sizes=own.n_support,
            within_variance=_WITHIN_VARIANCE[own.within_variance] if has_within else "auto",
            membership=tuple(
                (k, change.levels(term.membership.covariates).T.copy())
                for k, (change, term) in enumerate(self.terms)
                if term.membership is not None
            ),
        )

    def _discrete(self, shared: dict[str, Any], own: stored.FirstStage) -> DiscreteEstimate:
        first = [change.support(Support, term.first_support) for change, term in self.terms]
        start = shared.pop("restart")
        if self.record.solution is None:
            coefficients = self._coefficients(own.coefficients, own.family_parameters)
            effects = self.outline.layout.join([support.effects for support in first])
            start = replace(start, coefficients=coefficients, effects=effects)
        outcome = own.objective, own.n_params, shared["history"], own.converged
        return DiscreteEstimate(
            **shared,
            restart=start,
            first_stage=DiscreteFit(start.coefficients, first, *outcome),
            supports=[change.support(Support, term.support) for change, term in self.terms],
        )

    def _mixture(self, settings: Settings, coefficients: Array, own: stored.Mixture) -> MixtureFit:
        inverse, groups = np.linalg.inv(self.outline.jacobian(len(coefficients))), []
        change_all = _joint_change(len(own.covariance), inverse, self.terms)
        for k, (change, term) in enumerate(self.terms):
            assert term.groups is not None
            table = np.hstack([term.groups.points, term.groups.log_odds])
            table = table @ change.table(term.membership).T
            if (solution := self.record.solution) and solution.groups:
                table = solution.groups[k].reshape(table.shape)
            columns = dict(settings.membership).get(k, CONSTANT)
            masses = change.levels(term.groups.probabilities).T.copy()
            # What is left at zero here served only for the notes, which are stored as text.
            groups.append(FittedGroups(table, columns, masses, term.groups.positions, False, False))
            if within := term.groups.within:
                slopes = within.by_parameter @ np.linalg.inv(change_all)
                levels = change.level_effects(within.means, within.covariances, slopes)
                groups[k] = replace(groups[k], levels=levels, root=change.matrix @ within.root)
        covariance = change_all @ own.covariance @ change_all.T
        return MixtureFit(coefficients, groups, own.bound, own.n_params, covariance, 0.0)

    def estimate(self) -> Estimate:
        record, solution = self.record, self.record.solution
        state = self._state(solution.estimate) if solution else self._state_in_users_units()
        shared: dict[str, Any] = {
            "settings": self._settings(),
            "state": state,
            "restart": self._state(solution.start) if solution and solution.start else state,
            "history": list(record.history),
            "converged": record.converged,
            "information": solution.information if solution else np.empty((0, 0)),
            "marginal_cov": solution.covariance if solution else None,
            "ranks": [term.rank for term in record.terms if term.rank is not None],
            "approximation": record.approximation,
            "joint_cov": record.covariance_with_variances,
        }
        if record.first_stage is not None:
            return self._discrete(shared, record.first_stage)
        if record.mixture is not None:
            mixture = self._mixture(shared["settings"], state.coefficients, record.mixture)
            return MixtureEstimate(**shared, mixture=mixture)
        if solution and (own := solution.quadrature):
            nodes = self.terms[self.outline.layout.lead][0].levels(own.nodes)
            shared["grid"] = Grid(own.root, nodes, own.error, dict(own.other_nodes))
        return (Estimate if record.approximation is None else NormalEstimate)(**shared)

    def reported(self, estimate: Estimate) -> Estimate:
        """The estimate with the effects that it reports, in place of the modes."""
        if not isinstance(estimate, NormalEstimate):
            return estimate
        priors = [
            change.prior(
                ShapedPrior, own, merged_into=own.merged, variances=change.levels(own.covariances)
            )
            for change, term in self.terms
            if (own := term.prior)
        ]
        state, solution = estimate.state, self.record.solution
        if solution is not None:
            state = replace(state, effects=self._flat(solution.reported_effects))
        return replace(estimate, state=state, shaped_priors=priors)

    def posterior(self) -> EffectsPosterior | None:
        parts = [(change, term.posterior) for change, term in self.terms if term.posterior]
        if not parts:
            return None

        def joined(name: str) -> Array:
            flat = np.empty((self.outline.layout.size, getattr(parts[0][1], name).shape[2]))
            for change, own in parts:
                change.effects(change.levels(getattr(own, name)), out=change.factor.of(flat))
            return flat

        stacks = [change.levels(change.covariances(own.covariances)) for change, own in parts]
        slopes = joined("by_coefficient")
        slopes = slopes @ self.outline.jacobian(slopes.shape[1])
        return EffectsPosterior(slopes, stacks, joined("loadings"), self.record.is_abridged)

    def findings(self, estimate: Estimate) -> dict[Any, Any]:
        """The stored findings, each keyed by the function that would compute it."""
        record, outline = self.record, self.outline
        found: dict[Any, Any] = {
            STATISTICS[key]: own for key, own in record.statistics.items() if key in STATISTICS
        }
        if record.llf is not None:
            found[findings.likelihood] = Likelihood(record.llf, np.asarray(record.llf_deviations))
        if all(term.effects is not None for term in record.terms):
            found[findings.reported_estimate] = self.reported(estimate)
            found[findings.random_effects] = ByFactor(
                (name, pd.DataFrame(term.effects, labels, list(outline.effect_names[name])))
                for (name, labels), term in zip(outline.levels.items(), record.terms, strict=True)
            )
        for field, finder in BY_LEVEL.items():
            if all(getattr(term, field) is not None for term in record.terms):
                found[finder] = [change.levels(getattr(term, field)) for change, term in self.terms]
        if (posterior := self.posterior()) is not None:
            found[effects_posterior] = posterior
        return found


def _restore_membership(name: str, own: stored.Membership, supplied: Supplied | None) -> Membership:
    spec = restore_formula(own.formula, supplied)
    names = [spec.fixed.names[j] for j in own.kept]
    return Membership(name, spec, names, own.kept, own.basis, own.notes)


def restore_fit(outline: Outline, record: stored.Fit, supplied: Supplied | None) -> Fit:
    """`outline` is that of the model."""
    terms = dict(zip(outline.levels, record.terms, strict=True))
    membership = tuple(
        _restore_membership(name, term.membership, supplied)
        for name, term in terms.items()
        if term.membership is not None
    )
    if membership:
        outline = replace(outline, membership=membership)
    restorer, own, options = _Restorer(outline, record), record.covariance, record.options
    freedom = own.freedom and copied(Freedom, own.freedom)
    fit = Fit(
        outline=outline,
        estimate=restorer.estimate(),
        covariance=copied(Covariance, own, freedom=freedom),
        scale_correction=record.scale_correction,
        notes=record.notes,
        n_jobs=options.n_jobs,
        progress="auto" if options.shows_progress else False,
    )
    for finder, value in restorer.findings(fit.estimate).items():
        fit.findings[finder.__name__] = value
    cov_re = ByFactor(
        (name, pd.DataFrame(terms[name].covariance, list(effects), list(effects)))
        for name, effects in outline.effect_names.items()
    )
    # The way to the standardised scale and back would change their last digits.
    vars(fit).update(
        params=record.coefficients, side_params=record.family_parameters, cov_re=cov_re
    )
    return fit
