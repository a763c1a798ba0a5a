"""The check that a response is not the same in every row."""

import numpy as np

from cdemodels._runtime.sharing import workers
from cdemodels.errors import DataError
from cdemodels.families.response import Response


def require_variation(response: Response) -> None:
    values, trials = response.values, response.trials
    if trials is not None:
        tried = (values[rows][trials[rows] > 0] for rows in workers.row_spans(len(values)))
        values = np.array([end for own in tried if len(own) for end in (own.min(), own.max())])
    first, highest = workers.extent("range of the response", values)
    if first > highest:
        raise DataError(f"The response {response.name} has no trials in any row. Check the counts.")
    if first < highest or (trials is not None and 0 < first < 1):
        return
    labels = response.categories
    shown = f"{first:.10g}" if labels is None else repr(labels[int(first)])
    raise DataError(
        f"The response {response.name!r} is constant: every row in use has {shown}. There is "
        "nothing to model; check the column and any filter on the rows."
    )
