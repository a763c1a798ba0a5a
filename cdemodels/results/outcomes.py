"""From the family's numbers back to the response's own labels and scale."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cdemodels._types import Array

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults


def category_labels(res: CDEResults) -> pd.Index:
    """Return the categories of a binary or ordinal response, in order."""
    categories = res.model.categories
    return pd.Index([0, 1] if categories is None else list(categories))


def category_scores(res: CDEResults) -> Array:
    """Return an ordinal response's labels if they are numbers, and otherwise 1 to K."""
    labels = res.model.categories or ()
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        return np.array(labels, dtype=float)
    return np.arange(1.0, len(labels) + 1)


def labels_at(res: CDEResults, positions: Array) -> Any:
    """Return the category at each position, with a missing value at -1."""
    labels = category_labels(res)
    if pd.api.types.is_numeric_dtype(labels) or pd.api.types.is_bool_dtype(labels):
        return pd.Series(labels).reindex(positions).to_numpy()
    return pd.Categorical.from_codes(positions, labels, ordered=res.family.kind == "ordinal")


def response_mean(res: CDEResults, eta: Array) -> Array:
    """Return the expected response, which for an ordinal one is the expected score."""
    if res.family.kind == "ordinal":
        return res.family.probabilities(eta, res.family_values) @ category_scores(res)
    return res.family.mean(eta, res.family_values)


def response_variance(res: CDEResults, eta: Array) -> Array:
    """Return the variance of one observation, or of one trial, about `response_mean`."""
    if res.family.kind == "ordinal":
        probabilities = res.family.probabilities(eta, res.family_values)
        scores = category_scores(res)
        return (probabilities * (scores - (probabilities @ scores)[:, None]) ** 2).sum(axis=1)
    return res.family.variance(eta, res.family_values)
