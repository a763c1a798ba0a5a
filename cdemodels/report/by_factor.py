"""Dicts of tables, which show each table under its factor's name."""

import html
from typing import Any

import pandas as pd

_SHORT: dict[str, Any] = {"max_rows": 10, "show_dimensions": "truncate"}


class ByFactor(dict[str, Any]):
    """A dict with a DataFrame or a Series for each factor."""

    def _frames(self) -> list[tuple[str, pd.DataFrame]]:
        """Empty unless all the values are tables."""
        if not all(isinstance(table, pd.DataFrame | pd.Series) for table in self.values()):
            return []
        return [(str(name), pd.DataFrame(table)) for name, table in self.items()]

    def __repr__(self) -> str:
        parts = [f"{name}:\n{table.to_string(**_SHORT)}" for name, table in self._frames()]
        return "\n\n".join(parts) or super().__repr__()

    def _repr_html_(self) -> str | None:
        if not (frames := self._frames()):
            return None
        parts = [
            f"<div><b>{html.escape(name)}</b>{table.to_html(border=0, **_SHORT)}</div>"
            for name, table in frames
        ]
        style = "display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start"
        return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'
