"""A table that is shown with a note beneath it."""

import html
import textwrap

import pandas as pd

_LINE = 96


class NotedTable(pd.DataFrame):
    """A data frame that shows its ``attrs["note"]``, also once it has been sorted or cut."""

    @property
    def _constructor(self) -> type["NotedTable"]:
        return NotedTable

    def __repr__(self) -> str:
        note = textwrap.fill(self.attrs.get("note", ""), _LINE)
        return f"{super().__repr__()}\n\n{note}" if note else super().__repr__()

    def _repr_html_(self) -> str | None:
        table, note = super()._repr_html_(), html.escape(self.attrs.get("note", ""))
        if table is None:
            return None
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{note}</p></div>'
