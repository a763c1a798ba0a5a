"""Writes the pickles beside this file, and the numbers that their writer got from them.

They stand for users' files from version 0.1.0, so run it on a checkout of commit 91e0cdc:

    PYTHONPATH=<that checkout> python tests/pickles/make_pickles.py [folder]

They hold no function by value and no Arrow-backed text, which would tie them to one version of
Python or pandas.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import cdemodels as cde

CROSSED = "y ~ x + (1|user) + (1|item)"


def survey():
    """240 rows of 16 users by 8 items, with a response of each kind."""
    rng, n = np.random.default_rng(0), 240
    user, item, x = rng.integers(16, size=n), rng.integers(8, size=n), rng.normal(size=n)
    eta = (0.5 + rng.normal(0, 0.5, 16)[user]) * x + rng.normal(size=16)[user]
    eta += rng.normal(0, 0.7, 8)[item]
    y = eta + rng.normal(size=n)
    columns = {
        "user": [f"u{code:02}" for code in user],
        "item": item,
        "x": x,
        "z": np.where(np.arange(n) == 7, np.nan, rng.uniform(0, 5, n)),
        "kind": rng.choice(["a", "b", "c"], n),
        "w": rng.integers(1, 4, n),
        "y": y,
        "stars": np.searchsorted([-1, 0, 1], y) + 1,
        "liked": np.where((y > 0) & (user != 3), "yes", "no"),
        "count": rng.poisson(np.exp(0.5 * eta) * rng.gamma(3, 1 / 3, n)),
        "wins": rng.binomial(5, 1 / (1 + np.exp(-eta))),
    }
    return pd.DataFrame(columns, np.arange(n)[::-1] + 100)


def fits(data):
    # The formulas find these two.
    cutoff, first = 2.5, cde.fit("y ~ x", data)  # noqa: F841
    both = "(1|user) + (1|item)"
    return {
        "pooled": cde.fit(CROSSED, data),
        "smoothed": cde.fit(f"liked ~ x + {both}", data, "binomial", method="smoothed"),
        "discrete": cde.fit("y ~ x + (1 + x|user) + (1|item)", data, method="discrete"),
        "slopes": cde.fit("y ~ x + kind + (1 + x|user) + (1|item)", data),
        "splines": cde.fit(f"count ~ bs(z, df=4) + scale(x) + {both}", data, "negative_binomial"),
        "variable": cde.fit(f"y ~ I(z > cutoff) + I(x * first.params['x']) + {both}", data),
        "ordinal": cde.fit(f"stars ~ x + C(kind, Sum) + {both}", data, "ordered_probit"),
        "weights": cde.fit(f"cbind(wins, 5 - wins) ~ x + {both}", data, "binomial", weights="w"),
        "arrays": cde.CDE(data["count"], data[["x"]], data[["user", "item"]], "poisson").fit(),
    }


def numbers(res, data):
    """What a user would read off a fit."""
    model, new = res.model, data.head(6).assign(item=[0, 1, 2, 3, 4, 99])
    rows = {"data": new}
    if model.formula is None:
        rows = {"data": new[["x"]], "groups": new[["user", "item"]]}
    found = {
        "table": np.column_stack([res.params, res.bse, res.pvalues, res.conf_int()]),
        "criteria": [res.llf, res.aic, res.bic, res.nobs, res.df_model, res.n_params],
        "variances": [res.scale, *res.effect_variance.values(), *res.family_values],
        "predict": res.predict(**rows),
        "get_prediction": res.get_prediction(**rows).summary_frame(),
        "fitted errors": res.get_prediction().se_mean[:6],
        "residuals": np.column_stack([res.fittedvalues, res.resid, res.resid_pearson])[:6],
        "simulate": pd.factorize(res.simulate(seed=0)[0].head(12), sort=True)[0],
        "rows": np.column_stack([model.index, model.endog, model.exog, model.terms[0].codes])[:6],
        "sandwich": res.get_robustcov_results("sandwich").bse,
        "cluster": res.get_robustcov_results("cluster", groups="user").bse,
    }
    for name in ("random_effects", "random_effects_se", "cov_re", "support", "memberships"):
        found[name] = getattr(res, name)["user"].head(4)
    return {name: np.asarray(values, dtype=float).tolist() for name, values in found.items()}


def main(folder):
    warnings.simplefilter("ignore", cde.CDEWarning)
    pd.set_option("future.infer_string", False)
    data, expected = survey(), {}
    made = fits(data)
    for position, (name, res) in enumerate(made.items()):
        fresh = pickle.dumps(res, protocol=position % 6)
        expected[name] = numbers(res, data)
        # Every other fit is stored as it was after use, with all that it had cached.
        used = pickle.dumps(res, protocol=position % 6)
        (folder / f"{name}.pkl").write_bytes(used if position % 2 else fresh)

    res = made["pooled"]
    choice = cde.select_support(CROSSED, data, candidates=[2, 3])
    others = {
        "models": [res.model, res.model.with_support(2)],
        "selection": choice,
        "summary": res.summary(),
        "prediction": res.get_prediction(data.head(6).assign(item=[0, 1, 2, 3, 4, 99])),
        "tests": (res.t_test("x = 0"), res.wald_test_terms()),
        "family": cde.families.OrderedLogit(thresholds=[-1.0, 1.0]),
    }
    expected["others"] = {"summary": res.summary().as_text(), "aic": choice.best.support_aic}
    pd.to_pickle(others, folder / "others.pkl.gz")
    joblib.dump(res, folder / "pooled.joblib", compress=3)
    # A generator's stream may change with NumPy, so the rows are stored too.
    data.to_csv(folder / "survey.csv")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
