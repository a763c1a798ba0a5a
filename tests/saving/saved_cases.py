"""Fits of every kind, and what a user reads off one.

Run as a script, this writes the fixtures of the current format version into ``files/``. Those of a
released version are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cdemodels as cde

FOLDER = Path(__file__).parent / "files"
BOTH = "(1|user) + (1|item)"


def survey():
    # Versions of pandas round the last bit differently, and Python does not.
    exactly = dict.fromkeys("xyz", lambda text: float(text or "nan"))
    path = FOLDER.parents[1] / "pickles" / "survey.csv"
    return pd.read_csv(path, index_col=0, converters=exactly).assign(
        day=lambda d: (
            pd.Timestamp("2024-03-30", tz="Europe/Paris") + d["item"] * pd.Timedelta(1, "D")
        ),
        zeros=lambda d: d["count"] * (np.arange(len(d)) % 4 > 0),
        side=lambda d: d.groupby("user")["y"].transform("mean").round(1),
    )


def fixture_fits(data):
    return {
        "reml": cde.fit("y ~ bs(x, df=4) + C(kind, Sum) + (1 + x|user) + (1|day)", data, reml=True),
        "ordinal": cde.fit(
            f"stars ~ np.tanh(x) + {BOTH}", data, "ordered_logit", method="smoothed"
        ),
        "mixture": cde.fit(
            f"y ~ x + {BOTH}", data, method="mixture", membership={"user": "~ side"}
        ),
        "rows": cde.fit(f"zeros ~ cut(x, 3) + {BOTH}", data, "poisson", zi="~ x"),
    }


def readings(res, data):
    new = data.head(6).assign(user=[*data["user"].iloc[:5], "new"])
    found = {
        "table": np.column_stack([res.params, res.bse, res.pvalues, res.conf_int()]),
        "criteria": [res.llf, res.aic, res.bic, res.support_aic, res.nobs],
        "predict": res.predict(new),
        "intervals": res.get_prediction(new).summary_frame(),
        "anova": res.anova(),
    }
    for name in ("random_effects", "random_effects_se", "support", "cov_re"):
        found[name] = getattr(res, name)["user"].head(4)
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    from cdemodels.storage.stored import VERSION

    warnings.simplefilter("ignore", cde.CDEWarning)
    folder, data = Path(*sys.argv[1:] or [FOLDER]) / f"version_{VERSION}", survey()
    folder.mkdir(parents=True)
    fits = fixture_fits(data)
    for name, res in fits.items():
        res.save(folder / f"{name}.cde", rows=name == "rows")
    expected = {name: readings(res, data) for name, res in fits.items()}
    (folder / "expected.json").write_text(json.dumps(expected))
