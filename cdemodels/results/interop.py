"""What other packages' table builders ask of a fit."""

from typing import Any

import pandas as pd

# Our attribute for each of maketables' statistics.
_MAKETABLES_STATISTICS = {"N": "nobs", "ll": "llf", "se_type": "cov_type"} | {
    name: name for name in ("aic", "bic", "df_model", "df_resid", "method")
}


class MaketablesView:
    """A fit with nothing but maketables' hooks, so that it is not taken for one of statsmodels'."""

    def __init__(self, res: Any) -> None:
        self._res = res

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__maketables_"):
            raise AttributeError(name)
        return getattr(self._res, name)


class TableHooks:
    """The hooks of maketables' plug-in interface and of statsmodels' ``summary_col``."""

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that ``summary_col`` puts under the coefficients."""
        return {"N": lambda res: f"{res.nobs:.0f}", "AIC": lambda res: f"{res.aic:.1f}"}

    def for_maketables(self) -> MaketablesView:
        """Return the fit for ``maketables.ETable``, which then shows N, `llf` and `aic`.

        Given the fit itself, maketables reads it as a linear regression and shows an empty R².
        """
        return MaketablesView(self)

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        table = pd.DataFrame(columns)
        table[["ci95l", "ci95u"]] = self.conf_int(0.05).to_numpy()
        table[["ci90l", "ci90u"]] = self.conf_int(0.10).to_numpy()
        return table.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        attribute = _MAKETABLES_STATISTICS.get(key)
        value = None if attribute is None else getattr(self, attribute)
        return round(value) if key == "N" and value is not None else value

    @property
    def __maketables_depvar__(self: Any) -> str:
        return str(self.model.endog_names)

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "ll", "aic"]
