"""Dicts of tables, which show each table under its factor's name."""

import html
from typing import Any

import pandas as pd

_SHORT: dict[str, Any] = {"max_rows": 10, "show_dimensions": "truncate"}


class ByFactor(dict[str, Any]):
    """A dict with a DataFrame or a Series for each factor."""

    def _frames(self) -> list[tuple[str, pd.DataFrame]]:
        return [(str(name), pd.DataFrame(table)) for name, table in self.items()]

    def _has_only_tables(self) -> bool:
        return bool(self) and all(isinstance(v, pd.DataFrame | pd.Series) for v in self.values())

    def __repr__(self) -> str:
        if not self._has_only_tables():
            return super().__repr__()
        return "\n\n".join(f"{name}:\n{t.to_string(**_SHORT)}" for name, t in self._frames())

    def _repr_html_(self) -> str | None:
        if not self._has_only_tables():
            return None
        parts = [
            f"<div><b>{html.escape(name)}</b>{table.to_html(border=0, **_SHORT)}</div>"
            for name, table in self._frames()
        ]
        style = "display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start"
        return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'
