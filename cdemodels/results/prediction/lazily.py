"""Predictions for a Dask frame, as a lazy column or frame of their own."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from cdemodels.errors import OptionError, muted
from cdemodels.formula.evaluation.evaluate import needs_all_rows
from cdemodels.results.findings import random_effects
from cdemodels.results.prediction.seen_levels import level_posteriors
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.tables.lazy import empty_like
from cdemodels.tables.matching import ready_for_threads


def by_partition(
    predict: Callable[..., Any], fit: Fit, prepared: PreparedRows, frame: Any, **how: Any
) -> Any:
    """`how` has the arguments of `predict` after its data."""
    from dask import delayed

    if fit.outline.spec.layout is not None:
        raise OptionError("A model given as arrays cannot predict for a Dask frame. Use a formula.")
    if not (how["offset"] is None or pd.api.types.is_scalar(how["offset"])):
        raise OptionError("For a Dask frame, offset= must be a number or the name of a column.")
    for spec in fit.outline.specs:
        read = spec.columns_read(bool(how["effects"] or how["averaged"]))
        for expression, state in spec.learnt.items():
            if not state.is_rowwise and read >= set(expression.variables):
                raise needs_all_rows(expression)
    wanted = {name for spec in fit.outline.specs for name in spec.columns_read(True)}
    frame = frame[[key for key in frame.columns if str(key) in {*wanted, how["offset"]}]]
    # This also refuses at once whatever it can, and finds the effects.
    meta = predict(fit, prepared, empty_like(frame), **how)
    if how["which"] == "class":
        meta = meta.astype(pd.Series(fit.outline.labels_at(np.array([-1]))).dtype)
    sent = replace(fit)
    if how["effects"] and fit.outline.levels:
        sent.findings[random_effects.__name__] = random_effects(fit, prepared)
        if how["averaged"]:
            sent.findings[level_posteriors.__name__] = level_posteriors(fit, prepared)
    with muted():
        given = delayed(pickle.loads)(cloudpickle.dumps((predict, sent, how, meta.dtypes)))
    return frame.map_partitions(_predicted, given, meta=meta)


def _predicted(partition: pd.DataFrame, given: tuple[Any, ...]) -> Any:
    predict, fit, how, dtypes = given
    for grouping in fit.outline.spec.groupings:
        for labels in grouping.part_labels:
            ready_for_threads(labels)
    return predict(fit, None, partition, **how).astype(dtypes)
