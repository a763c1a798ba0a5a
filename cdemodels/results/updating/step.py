"""One update: the effects after a batch of rows, and how their uncertainty follows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime import blocks
from cdemodels.estimation.fit import Estimate, MixtureEstimate, NormalEstimate
from cdemodels.estimation.solve.start import State
from cdemodels.inference.filtering import (
    FactorRows,
    Filter,
    nestedness,
    prior_weight,
    times_quadratic,
)
from cdemodels.inference.predictor_variance import EffectsPosterior
from cdemodels.results import side_values
from cdemodels.results.prediction.targets import multiplier_matrix
from cdemodels.results.records import Fit
from cdemodels.results.updating.batch import Batch
from cdemodels.results.updating.level_priors import GroupedLevels, ShapedLevels, padded
from cdemodels.rows.layout import Layout
from cdemodels.rows.sorted_rows import row_weights


def _diagonals(stack: Array) -> Array:
    return np.einsum("laa->la", stack)


def _family_values(fit: Fit, batch: Batch) -> side_values.OwnValues:
    # The precision weights may come from another column than the fit's, or from none.
    spec = replace(fit.outline.spec, precisions_argument=None)
    unweighted = replace(fit, outline=replace(fit.outline, spec=spec))
    own = side_values.replayed(unweighted, batch.frame, len(batch.exog), "all")
    if batch.precisions is not None:
        own.values[-1] += getattr(fit.family, "precision_sign", 0) * np.log(batch.precisions)
    return own


class Step:
    """Finds the new `estimate`. Its methods take an earlier finding to what it is afterwards.

    It keeps the batch, but nothing of the earlier fit that grows with the levels.
    """

    def __init__(self, fit: Fit, reported: Estimate, batch: Batch) -> None:
        outline, state = batch.outline, reported.state
        self._before, self._layout = fit.outline.layout, outline.layout
        self._priors = state.covariances
        self._outward = [outline.outward(k) for k in range(len(outline.levels))]
        self._factors = [
            FactorRows(self._layout.factors[k].rank[t.codes], multiplier_matrix(t) @ outward)
            for k, (t, outward) in enumerate(zip(batch.terms, self._outward, strict=True))
        ]
        self._family, self._y = outline.distribution, batch.response.values
        self._frequencies = np.ones(len(self._y)) if batch.weights is None else batch.weights
        self._weights = row_weights(self._frequencies, batch.response.trials)
        self._own = _family_values(fit, batch)
        self._exog, self._units = batch.exog, outline.units
        self._eta = batch.exog @ fit.params[: batch.exog.shape[1]] + batch.offset
        added = {k: self._membership_columns(k, batch) for k, _ in reported.settings.membership}
        if isinstance(reported, MixtureEstimate):
            estimate = self._of_groups(reported, added)
        else:
            assert isinstance(reported, NormalEstimate)
            estimate = self._of_normal_effects(reported)
        informed = tuple((k, np.hstack([own, added[k]])) for k, own in reported.settings.membership)
        self.estimate = replace(estimate, settings=replace(reported.settings, membership=informed))

    def _terms(self, eta: Array, values: Array | None = None) -> Array:
        with np.errstate(all="ignore"):
            values = self._own.values if values is None else values
            return np.array(self._family.terms(self._y, eta, values, None)[:3]) * self._weights

    def _levels(self, k: int) -> tuple[int, Array]:
        return self._layout.factors[k].n_levels, self._factors[k].levels

    def _of_normal_effects(self, reported: NormalEstimate) -> Estimate:
        parts = [ShapedLevels(own, *self._levels(k)) for k, own in enumerate(reported.priors)]
        state, priors = self._solve(reported.state, parts), [own.whole() for own in parts]
        return replace(reported, state=state, restart=state, grid=None, shaped_priors=priors)

    def _of_groups(self, reported: MixtureEstimate, added: dict[int, Array]) -> Estimate:
        size, n = len(reported.mixture.covariance), len(reported.mixture.coefficients)
        parts = [
            GroupedLevels(own, *self._levels(k), added.get(k), size)
            for k, own in enumerate(reported.groups)
        ]
        state = self._solve(reported.state, parts)
        direct = np.pad(self._scores_by_coefficient(n), ((0, 0), (0, size - n)))
        derivatives = self._filter.derivatives([own.slopes for own in parts], direct)
        for own, slopes in zip(parts, derivatives, strict=True):
            own.slopes = slopes
        mixture = replace(reported.mixture, groups=[own.whole() for own in parts])
        return replace(reported, state=state, restart=state, mixture=mixture)

    def _membership_columns(self, k: int, batch: Batch) -> Array:
        """The membership covariates of factor k's new levels, as (columns, levels)."""
        rows, membership = self._factors[k], batch.outline.membership_of(batch.terms[k].factor)
        assert membership is not None
        columns = membership.by_level(membership.columns(batch.frame), rows.codes, len(rows.levels))
        return columns[:, rows.levels >= self._before.factors[k].n_levels]

    def _solve(self, state: State, parts: Sequence[ShapedLevels | GroupedLevels]) -> State:
        factors = self._factors
        means, covariances = zip(*(own.posterior() for own in parts), strict=True)
        self._eta += sum(factor.times(own) for factor, own in zip(factors, means, strict=True))
        self._means = means
        self._filter = found = Filter(factors, covariances)
        found.run(self._terms, self._eta, self._family.is_location_scale)
        # That took the priors as normal. Now each factor in turn gets the posterior under its own.
        effects, score = self._by_factor(state.effects), found.score
        self._evidence: dict[int, tuple[Array, Array]] = {}
        for k in self._layout.order:
            factor, before = factors[k], means[k] + found.shifts[k]
            curvature = factor.curvature(found.weights)
            linear = factor.totals(factor.z * score[:, None]) + blocks.apply(curvature, before)
            parts[k].absorb(linear, curvature)
            effects[k][factor.levels] = after = parts[k].posterior()[0]
            score = score - found.weights * factor.times(after - before)
            self._eta += factor.times(after - means[k])
            self._evidence[k] = linear, curvature
        return replace(state, effects=self._layout.join(effects))

    def _by_factor(self, flat: Array) -> list[Array]:
        """An earlier array of all the effects, split and with zeros for the new levels."""
        pairs = zip(self._before.factors, self._layout.factors, strict=True)
        return [padded(before.of(flat), after.n_levels) for before, after in pairs]

    def _joined(self, parts: Sequence[Array]) -> Array:
        flat = np.empty((self._layout.size, parts[0].shape[2]))
        for factor, part in zip(self._layout.factors, parts, strict=True):
            factor.of(flat)[:] = part
        return flat

    def _scores_by_coefficient(self, size: int) -> Array:
        """How fast each row's score falls with the first of the estimators' coefficients."""
        slopes = self._filter.weights[:, None] * self._exog
        if size > slopes.shape[1]:
            by_values = self._own.slopes(lambda values: -self._terms(self._eta, values)[1])
            slopes = np.hstack([slopes, by_values])
        return slopes @ self._units.joint_jacobian(self._family, size)

    def sizes(self, before: list[Array]) -> list[Array]:
        found = []
        for own, factor, rows in zip(before, self._layout.factors, self._factors, strict=True):
            found.append(padded(own, factor.n_levels))
            found[-1][rows.levels] += rows.totals(self._frequencies)
        return found

    def moments(self, before: list[Array]) -> list[Array]:
        """The normals over which a response is averaged. See `level_posteriors`."""
        found = []
        for k, (rows, outward) in enumerate(zip(self._factors, self._outward, strict=True)):
            found.append(padded(before[k], self._layout.factors[k].n_levels))
            inward, reported = np.linalg.inv(outward), (self._means[k], self._filter.covariances[k])
            own, is_new = inward @ found[k][rows.levels], rows.levels >= len(before[k])
            covariances = np.where(is_new[:, None, None], reported[1], own[:, :, 1:] @ inward.T)
            evidence = self._evidence[k]
            means, covariances = times_quadratic(reported[0] + own[:, :, 0], covariances, *evidence)
            gaps = means - times_quadratic(*reported, *evidence)[0]
            found[k][rows.levels] = outward @ np.dstack([gaps, covariances @ outward.T])
        return found

    def posterior(self, before: EffectsPosterior) -> EffectsPosterior:
        """The covariance of the new effects' errors, by Joseph's form of the Kalman filter."""
        found, stacks = self._filter, []
        direct = self._scores_by_coefficient(before.slopes.shape[1])
        slopes = found.derivatives(self._by_factor(before.slopes), direct)
        shared = found.derivatives(self._by_factor(before.shared))
        for k, (factor, rows) in enumerate(zip(self._layout.factors, self._factors, strict=True)):
            curvature = self._evidence[k][1]
            stack = padded(before.stacks[k], factor.n_levels, self._priors[k])
            kept = prior_weight(found.covariances[k], curvature)
            gain = kept @ found.covariances[k]
            carried_over = kept @ stack[rows.levels] @ kept.swapaxes(1, 2)
            stack[rows.levels] = carried_over + gain @ curvature @ gain
            stacks.append(stack)
        joined_slopes, joined_shared = self._joined(slopes), self._joined(shared)
        return EffectsPosterior(joined_slopes, stacks, joined_shared, before.is_abridged)

    def _variances(self, posterior: EffectsPosterior, layout: Layout, k: int) -> Array:
        outward = self._outward[k]
        shared = outward @ layout.factors[k].of(posterior.shared)
        return _diagonals(blocks.congruence(outward, posterior.stacks[k])) + (shared**2).sum(axis=2)

    def errors(
        self, before: list[Array], was: EffectsPosterior, now: EffectsPosterior
    ) -> list[Array]:
        """The effects' standard errors after the update.

        The reported errors differ somewhat from those of `EffectsPosterior`. These are the new
        posterior's, plus the part of that earlier difference which the new rows leave.
        """
        found, stacks = [], self._filter.posterior_covariances()
        for k, marginal in enumerate(self._filter.marginal_covariances()):
            levels, n_levels = self._factors[k].levels, self._layout.factors[k].n_levels
            new, old, marginal = (
                _diagonals(blocks.congruence(self._outward[k], own))
                for own in (stacks[k], self._filter.covariances[k], marginal)
            )
            excess = padded(before[k] ** 2 - self._variances(was, self._before, k), n_levels)
            variances = self._variances(now, self._layout, k)[levels]
            variances += np.minimum(marginal, old) - new
            # More rows of the same pupils do nothing to tell a school's effect from theirs.
            rows, excess = self._factors[k], excess[levels]
            shares = [
                nestedness(rows, own, self._frequencies) for own in self._factors if own is not rows
            ]
            lasting = max(shares, default=0.0) * excess.clip(0)
            variances += lasting + (excess - lasting) * np.square(new / (old + TINY))
            found.append(padded(before[k], n_levels))
            found[-1][levels] = np.sqrt(np.maximum(variances, new))
        return found
