"""What is kept of each of many fits, in the caller's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.estimation.batch.peaks import BatchFits
from cdemodels.estimation.settings import Settings
from cdemodels.inference.diagnostics import separating_columns
from cdemodels.inference.small_sample.freedom import Freedom, joint_satterthwaite
from cdemodels.results.findings import likelihood
from cdemodels.results.hypotheses import wald_test
from cdemodels.results.records import Fit, Outline, PreparedRows

# The flags. A sound fit has an empty one, and an error has its message.
CONSTANT, MISSING, UNFITTED = "constant", "all missing", "not fitted"
SEPARATED, UNCONVERGED = "separated", "not converged"
OTHER_COLUMNS = "its rows do not determine every coefficient"


@dataclass
class Refits:
    """Arrays with an entry for each response. What a response has no estimate of is NaN.

    Attributes
    ----------
    side_params
        The family's own parameters, as in `Fit`.
    cov_re
        The covariance of a row's effects, in the order of the factors' slots.
    tests
        (responses, hypotheses, 3): F or chi-squared, its denominator degrees of freedom, and p.
    warnings
        The messages that each fit would have given.
    """

    params: Array
    bse: Array
    ddf: Array
    side_params: Array
    cov_re: Array
    llf: Array
    tests: Array
    approximation: Array
    flags: Array
    warnings: Array

    @classmethod
    def empty(cls, count: int, outline: Outline, n_values: int, n_tests: int) -> Refits:
        n, width = len(outline.param_names), sum(f.width for f in outline.layout.factors)
        shapes = (n,), (n,), (n,), (n_values,), (width, width), (), (n_tests, 3)
        texts = np.full((3, count), None, object)
        texts[1].fill(UNFITTED)
        texts[2].fill(())
        return cls(*(np.full((count, *shape), np.nan) for shape in shapes), *texts)

    def put(self, positions: Array, other: Refits) -> None:
        for name, values in vars(self).items():
            values[positions] = getattr(other, name)

    def record(
        self, fit: Fit, prepared: PreparedRows, outline: Outline, hypotheses: Sequence[Array]
    ) -> None:
        """Make a single fit the first row. With gaps it may have fewer columns than `outline`."""
        own, covariance = fit.outline, fit.covariance
        places = pd.Index(outline.param_names).get_indexer(own.param_names)
        found = fit.params, np.sqrt(np.diag(covariance.matrix).clip(0)), covariance.ddf()
        for kept, values in zip((self.params, self.bse, self.ddf), found, strict=True):
            kept[0, places[places >= 0]] = values[places >= 0]
        self.llf[0], self.approximation[0] = (
            likelihood(fit, prepared).value,
            fit.estimate.approximation,
        )
        if len(fit.side_params) == self.side_params.shape[1]:
            self.side_params[0] = fit.side_params
        if own.effect_names == outline.effect_names:
            self.cov_re[0] = 0.0
            for factor, matrix in zip(outline.layout.factors, fit.cov_re.values(), strict=True):
                self.cov_re[0, factor.slots, factor.slots] = matrix
        if own.exog_names != outline.exog_names:
            self.flags[0] = OTHER_COLUMNS
        elif len(separating_columns(prepared.problem, own.units, fit.estimate)):
            self.flags[0] = SEPARATED
        else:
            self.flags[0] = "" if fit.estimate.converged else UNCONVERGED
        for row, matrix in zip(
            self.tests[0], hypotheses if not self.flags[0] else (), strict=False
        ):
            n = len(own.exog_names)
            test = wald_test(fit, np.pad(matrix[:, :n], ((0, 0), (0, len(fit.params) - n))))
            row[:] = test.statistic, test.df_denom if covariance.freedom else np.inf, test.pvalue

    @classmethod
    def of_batch(
        cls,
        fits: BatchFits,
        centre: Array,
        scale: Array,
        outline: Outline,
        settings: Settings,
        hypotheses: Sequence[Array],
    ) -> Refits:
        """For responses that were each standardised by their own centre and scale."""
        from scipy.special import chdtrc, fdtrc

        family, units = outline.family, replace(outline.units, centre=0.0, scale=1.0)
        n, size = len(outline.param_names), fits.coefficients.shape[1]
        table = cls.empty(len(scale), outline, size - len(outline.exog_names), len(hypotheses))
        jacobian = units.jacobian(family, size)
        params = table.params = scale[:, None] * fits.coefficients @ jacobian.T
        params[:, :1] += centre[:, None]
        roots = scale[:, None, None] * (jacobian[:, :n] @ fits.root)
        table.bse, table.llf = np.linalg.norm(roots, axis=2), fits.value
        if settings.reml:
            # The restricted likelihood is an integral over the caller's coefficients.
            of_columns = np.linalg.slogdet(units.basis)[1] + n * math.log(2 * math.pi) / 2
            table.llf = fits.value + of_columns + n * np.log(scale)
        for row, own in zip(table.side_params, fits.coefficients, strict=True):
            row[:] = outline.units.values(family, own)
        table.side_params += 2 * np.log(scale / outline.units.scale)[:, None]
        basis = np.zeros(fits.variances.shape[1:])
        for factor in outline.layout.factors:
            basis[factor.slots, factor.slots] = factor.basis
        table.cov_re = basis @ fits.variances @ basis.T * np.square(scale)[:, None, None]
        table.approximation[:] = np.where(fits.is_integrated, "quadrature", "laplace").tolist()
        table.flags[:] = np.where(fits.is_separated, SEPARATED, "").tolist()

        has_ddf = settings.ddf is not None and (settings.reml or settings.ddf != "auto")
        freedom = Freedom("satterthwaite", roots, fits.errors) if has_ddf else None
        table.ddf[:] = freedom.of_each(np.eye(n)) if freedom else np.inf
        for matrix, test in zip(hypotheses, table.tests.transpose(1, 2, 0), strict=True):
            left, lengths, right = np.linalg.svd(matrix @ roots, full_matrices=False)
            whitened = np.einsum("nab,na->nb", left, params @ matrix.T) / lengths
            squares, rank = np.square(whitened).sum(axis=1), len(matrix)
            if freedom:
                ddf = joint_satterthwaite(freedom.of_whitened(right))
                test[:] = squares / rank, ddf, fdtrc(rank, ddf, squares / rank)
            else:
                test[0], test[1], test[2] = squares, np.inf, chdtrc(rank, squares)
        table.tests[fits.is_separated] = np.nan
        return table

    def pvalues(self) -> Array:
        """Each coefficient's."""
        from scipy.special import stdtr

        with np.errstate(all="ignore"):
            return 2 * stdtr(self.ddf, -np.abs(self.params / self.bse))
