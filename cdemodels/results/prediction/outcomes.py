"""From the family's numbers back to the response's own labels and scale."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.results.record import Fit


def category_labels(fit: Fit) -> pd.Index:
    """Return the categories of a binary or ordinal response, in order."""
    categories = fit.outline.categories
    return pd.Index([0, 1] if categories is None else list(categories))


def category_scores(fit: Fit) -> Array:
    """Return an ordinal response's labels if they are numbers, and otherwise 1 to K."""
    labels = fit.outline.categories or ()
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        return np.array(labels, dtype=float)
    return np.arange(1.0, len(labels) + 1)


def labels_at(fit: Fit, positions: Array) -> Any:
    """Return the category at each position, with a missing value at -1."""
    labels = category_labels(fit)
    if pd.api.types.is_numeric_dtype(labels) or pd.api.types.is_bool_dtype(labels):
        return pd.Series(labels).reindex(positions).to_numpy()
    return pd.Categorical.from_codes(
        positions, labels, ordered=fit.outline.family.kind == "ordinal"
    )


def response_mean(fit: Fit, eta: Array) -> Array:
    """Return the expected response, which for an ordinal one is the expected score."""
    if fit.outline.family.kind == "ordinal":
        return fit.outline.family.probabilities(eta, fit.family_values) @ category_scores(fit)
    return fit.outline.family.mean(eta, fit.family_values)


def response_variance(fit: Fit, eta: Array) -> Array:
    """Return the variance of one observation, or of one trial, about `response_mean`."""
    if fit.outline.family.kind == "ordinal":
        probabilities = fit.outline.family.probabilities(eta, fit.family_values)
        scores = category_scores(fit)
        return (probabilities * (scores - (probabilities @ scores)[:, None]) ** 2).sum(axis=1)
    return fit.outline.family.variance(eta, fit.family_values)
