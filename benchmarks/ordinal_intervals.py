"""Intervals for an ordinal response's probabilities: ``python benchmarks/ordinal_intervals.py``.

Four times the categories should take about four times as long, and this fails at eight.
"""

import numpy as np
import pandas as pd
from common import show, timed

import cdemodels as cde

if __name__ == "__main__":
    rng, n = np.random.default_rng(0), 1000
    data = pd.DataFrame({"a": rng.integers(50, size=n), "x": rng.normal(size=n)})
    latent = data["x"] + rng.normal(size=50)[data["a"]] + rng.logistic(size=n)
    seconds = {}
    for size in (10, 40):
        data["y"] = pd.qcut(latent, size, labels=False)
        prediction = cde.fit("y ~ x + (1|a)", data, "ordered_logit").get_prediction(which="prob")
        seconds[size] = timed(prediction.summary_frame)[0]
    show("1,000 rows", pd.Series(seconds, name="seconds").rename_axis("categories").to_frame())
    if seconds[40] > 8 * seconds[10]:
        raise SystemExit("The time grows faster than the number of categories.")
