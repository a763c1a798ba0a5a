"""Likelihood-ratio tests whose p-values come from the parametric bootstrap."""

import pandas as pd

from cdemodels.errors import OptionError, warn
from cdemodels.estimation.estimators import Feature
from cdemodels.results.distant import DistantRows, not_on_dask
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.refits.drawing import check_drawable
from cdemodels.results.refits.parametric import Bootstrap, left_out_note, likelihood_ratio_pvalue


def check_bootstrap(fit: Fit, prepared: PreparedRows) -> None:
    if isinstance(prepared, DistantRows):
        raise not_on_dask("bootstrap=", "With so many rows the chi-squared test holds.")
    if fit.outline.levels:
        fit.estimator.require(Feature.BOOTSTRAP_TESTS)
    check_drawable(prepared, "bootstrap=", "Leave it out.")


def with_bootstrap_tests(
    table: pd.DataFrame, fits: dict[str, tuple[Fit, PreparedRows]], how: Bootstrap
) -> pd.DataFrame:
    """A test that was withheld stays so."""
    if "lr_against" not in table:
        raise OptionError(
            "bootstrap= is for likelihood-ratio tests, but none of these fits is nested in "
            "another. Leave it out."
        )
    table = table.assign(lr_pvalue_chi2=table["lr_pvalue"], lr_n_boot=0)
    for name, row in table[table["lr_stat"].notna()].iterrows():
        pvalue, n_kept = likelihood_ratio_pvalue(fits[row["lr_against"]], fits[name], how)
        table.loc[name, "lr_pvalue"], table.loc[name, "lr_n_boot"] = pvalue, n_kept
        for note in left_out_note(n_kept, how.n_boot, f"the test of {name!r} rests on the others"):
            warn(note)
    return table
