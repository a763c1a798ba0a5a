"""What an expression can give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd


@dataclass(frozen=True)
class Categories:
    """A column to be read as categories, and what the user said about them."""

    values: Any
    levels: Any = None
    reference: Any = None
    contrasts: Any = None
    ordered: bool = False


Value: TypeAlias = pd.Series | Categories | dict[Any, pd.Series]
"""One column, a column marked as categories, or several columns by name."""
