"""The table of checks, shown with its advice in full."""

import textwrap

import pandas as pd

from cdemodels.report.formatting import format_pvalue

_COLUMNS = ["statistic", "pvalue", "advice"]
_FORMATS = {"statistic": "{:.3g}".format, "pvalue": format_pvalue}
_LINE = 96


class CheckTable(pd.DataFrame):
    """A data frame that does not cut its advice short. Whatever is made from it is a plain one."""

    def __repr__(self) -> str:
        if list(self.columns) != _COLUMNS:
            return super().__repr__()
        marked = self.assign(advice=["see below" if text else "" for text in self["advice"]])
        paragraphs = [
            textwrap.fill(f"{name}: {text}", _LINE, subsequent_indent="    ")
            for name, text in self["advice"].items()
            if text
        ]
        return "\n\n".join([marked.to_string(formatters=_FORMATS), *paragraphs])

    def _repr_html_(self) -> str:
        classes = "tex2jax_ignore mathjax_ignore"
        return self.to_html(classes=classes, border=0, formatters=_FORMATS)
