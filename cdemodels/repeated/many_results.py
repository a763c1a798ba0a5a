"""What `fit_many` returns."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import unknown_name
from cdemodels._base.types import Array
from cdemodels.errors import CDEError
from cdemodels.model import CDE
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.results.core import CDEResults
from cdemodels.results.refits.refit_table import Refits


class ManyResults:
    """The fits of many responses. Every table has a row for each, in the order given.

    Attributes
    ----------
    params, bse, ddf, pvalues : DataFrame
        A column for each coefficient, as in a single fit. A response that has no fit has NaN.
    effect_sd : DataFrame
        The standard deviation of each factor's intercept and slopes.
    family_params : DataFrame
        Such as ``sigma2`` or ``theta``. It has no columns under ``zi=`` or ``dispersion=``.
    llf, approximation : Series
    converged : Series
        False for every response that is flagged.
    flags : Series
        Empty for a sound fit. Otherwise "constant", "all missing", "separated", "not converged",
        "its rows do not determine every coefficient", or the error that a single fit would raise.
    warnings : Series
        The warnings that a single fit would give, as a tuple.
    """

    def __init__(
        self,
        model: CDE,
        names: pd.Index,
        found: Refits,
        hypotheses: dict[str, Array],
        refit: Callable[[int], CDEResults],
    ) -> None:
        outline, self._refit, self._tests = model.prepared.outline, refit, found.tests
        self._ranks = {term: len(matrix) for term, matrix in hypotheses.items()}
        self._about = f"~{str(model.formula).partition('~')[2]}, {model.family.name}"
        self.params, self.bse, self.ddf, self.pvalues = (
            pd.DataFrame(values, names, outline.param_names)
            for values in (found.params, found.bse, found.ddf, found.pvalues())
        )
        self.llf, self.approximation, self.flags, self.warnings = (
            pd.Series(getattr(found, name), names, name=name)
            for name in ("llf", "approximation", "flags", "warnings")
        )
        self.converged = (self.flags == "").rename("converged")
        deviations, effects = deviations_and_correlations(found.cov_re)[0], {}
        for factor, (name, columns) in zip(
            outline.layout.factors, outline.effect_names.items(), strict=True
        ):
            for column, values in zip(columns, deviations[:, factor.slots].T, strict=True):
                effects[name, column] = values
        self.effect_sd = pd.DataFrame(effects, names)
        has_own = outline.family.kind != "ordinal" and not any(p.spec for p in outline.sides)
        described = [outline.family.describe(own) if has_own else {} for own in found.side_params]
        self.family_params = pd.DataFrame(described, names)

    def __len__(self) -> int:
        return len(self.flags)

    def __repr__(self) -> str:
        n_flagged = (~self.converged).sum()
        return f"<ManyResults {self._about}, {len(self):,} responses, {n_flagged:,} flagged>"

    def table(self, term: str) -> pd.DataFrame:
        """Test one coefficient or term in every response, with false-discovery rates.

        Parameters
        ----------
        term : str
            A coefficient is tested as in a summary, and a term as in `anova`.

        Returns
        -------
        DataFrame
            For a coefficient: ``estimate``, ``se``, ``statistic`` (t or z) and ``ddf``. For a term:
            ``statistic`` (F, or chi-squared if ``ddf`` is infinite), ``df_num`` and ``ddf``.
            Then ``pvalue``, ``fdr`` and
            ``flag``. ``fdr`` is Benjamini and Hochberg's adjusted p-value, among the responses
            that are not flagged. The others have neither.
        """
        from scipy.stats import false_discovery_control

        if term in self.params:
            estimate, se = self.params[term], self.bse[term]
            table = pd.DataFrame({"estimate": estimate, "se": se, "statistic": estimate / se})
            table = table.assign(ddf=self.ddf[term], pvalue=self.pvalues[term])
        elif term in self._ranks:
            tests = self._tests[:, list(self._ranks).index(term)]
            table = pd.DataFrame(tests, self.flags.index, ["statistic", "ddf", "pvalue"], copy=True)
            table.insert(1, "df_num", self._ranks[term])
        else:
            raise unknown_name("coefficient or term", term, [*{**self.params, **self._ranks}])
        pvalues = table["pvalue"].where(self.converged).to_numpy()
        rates, is_tested = np.full(len(table), np.nan), ~np.isnan(pvalues)
        if is_tested.any():
            rates[is_tested] = false_discovery_control(pvalues[is_tested])
        return table.assign(pvalue=pvalues, fdr=rates, flag=self.flags)

    def result(self, name: Hashable) -> CDEResults:
        """Return one response's whole fit, by its column's name, or its number in an array.

        It is fitted again from the responses, which must not have been changed since.
        """
        names = self.flags.index
        if not isinstance(name, Hashable) or name not in names:
            raise unknown_name("response", name, list(map(str, names)))
        return self._refit(names.get_loc(name))

    def __reduce__(self) -> Any:
        raise CDEError(
            "The result of fit_many refers to all the responses, and is not pickled. Store its "
            "tables, such as params or table(term), or save result(name)."
        )
