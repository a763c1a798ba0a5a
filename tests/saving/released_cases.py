"""Writes ``files/released/``: what users stored with commit ca7c8e4, and the numbers that it gave.

Those files are never written again. To check them, run this on a checkout of that commit:

    PYTHONPATH=<that checkout> python tests/saving/released_cases.py <folder>

The pickles hold no function by value and no Arrow-backed text, which would tie them to one version
of Python or pandas.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import saved_cases

import cdemodels as cde
from cdemodels.rows.arranging import categories
from cdemodels.sklearn import CDEClassifier, CDERegressor

FOLDER = saved_cases.FOLDER / "released"
BOTH = "(1|user) + (1|item)"
SLOPES = "(1 + x|user) + (1|item)"
MIXTURE = {"method": "mixture", "n_support": {"item": 2}}
CASES = {
    "reml": (f"y ~ x + kind + {SLOPES}", "gaussian", {"reml": True, "ddf": "kenward-roger"}),
    "smoothed": (f"liked ~ x + {BOTH}", "probit", {"method": "smoothed"}),
    "discrete": (f"y ~ scale(x) + {SLOPES}", "gaussian", {"method": "discrete", "n_support": 3}),
    "mixture": (f"count ~ x + {BOTH}", "poisson", MIXTURE),
    "membership": (f"y ~ x + {SLOPES}", "gaussian", MIXTURE | {"membership": {"user": "~ side"}}),
    "quadrature": (f"liked ~ x + {BOTH}", "binomial", {"approximation": "quadrature"}),
    "ep": (f"cbind(wins, 5 - wins) ~ x + {BOTH}", "cloglog", {"approximation": "ep"}),
    "trials": ("I(wins / w / 5) ~ x + (x||user)", "binomial", {"trials": "n", "weights": "w"}),
    "ordinal": (f"stars ~ x + C(kind, Sum) + {BOTH}", "ordered_probit", {}),
    "thresholds": ("stars ~ x + (1|day)", cde.families.OrderedLogit("fixed"), {}),
    "zi": ("zeros ~ x + (1|user)", "negative_binomial", {"zi": "~ x", "dispersion": "~ kind"}),
    "hurdle": ("zeros ~ x + offset(log(w)) + (1|user)", "truncated_poisson", {"zi": "~ 1"}),
    "truncated": ("I(count + 1) ~ x + (1|user)", "truncated_negative_binomial", {}),
    "gamma": ("exp(y / 2) ~ bs(z, df=4) + (1|kind/item)", "gamma", {"var_weights": "w"}),
    "beta": ("I(1 / (1 + exp(-y))) ~ I(z > cutoff) + (1|user)", "beta", {}),
    "dispersion": (f"y ~ x + I(2 * x) + {BOTH}", "gaussian", {"dispersion": "~ x", "offset": "w"}),
    "plain": ("y ~ x * kind", "gaussian", {"cov_type": "sandwich"}),
    "coded": ("y ~ x + C(slot) + (1|item)", "gaussian", {}),
    "arrays": (None, "poisson", {}),
}


def survey():
    return saved_cases.survey().head(130).assign(n=lambda d: 5 * d["w"], slot=np.arange(130) % 26)


def fit_of(name, data):
    (formula, family, options), cutoff = CASES[name], 2.5  # noqa: F841
    if formula is None:
        return cde.CDE(data["count"], data[["x"]], data[["user", "item"]], family).fit()
    return cde.fit(formula, data, family, **options)


def new_rows(data):
    return data.head(5).assign(user=[*data["user"].iloc[:4], "new"])


def as_lists(found):
    return {name: np.asarray(values, float).ravel().tolist() for name, values in found.items()}


def numbers(res, data):
    """What a fit gives without its rows."""
    new = new_rows(data)
    found = {
        "table": np.column_stack([res.params, res.bse, res.pvalues, res.conf_int()]),
        "sides": [*res.zi_params, *res.zi_bse, *res.dispersion_params, *res.dispersion_bse],
        "criteria": [res.llf, res.aic, res.bic, res.support_aic, res.nobs, res.history.iloc[0]],
        "variances": [res.scale, *res.family_values, *res.effect_variance.values()],
        "predict": res.predict(new),
        "intervals": res.get_prediction(new).summary_frame().iloc[:, :4],
        "population": res.get_prediction(new, "linear", effects=False).summary_frame(),
    }
    tables = "random_effects", "random_effects_se", "cov_re", "support", "memberships"
    for name in (*tables, "support_se", "membership_params", "membership_bse"):
        for factor, table in getattr(res, name).items():
            found[f"{name} {factor}"] = table.head(3)
    return as_lists(found)


def row_numbers(res):
    """What a fit gives from its rows."""
    model = res.model
    columns = [res.resid, res.resid_pearson, model.index, model.endog, model.exog[:, :3]]
    found = {
        "rows": np.column_stack(columns + [term.codes for term in model.terms])[:4],
        "squared residuals": [res.resid @ res.resid],
        "fitted errors": res.get_prediction().se_mean[:4],
    }
    if res.method != "mixture":
        found["cluster"] = res.get_robustcov_results("cluster", groups=model.index % 9).bse
    return as_lists(found)


def other_objects(fits, data):
    """All else that a user may have pickled."""
    res, X = fits["reml"], data[["x", "user", "item"]]
    res.label = "my own attribute"
    return {
        "models": [res.model, res.model.with_support(2)],
        "fits": [res, res.get_robustcov_results("sandwich")],
        "spec": res.model.spec,
        "selection": cde.select_support("y ~ x + (1|user)", data, candidates=[2, 3]),
        "summary": res.summary(),
        "prediction": fits["zi"].get_prediction(new_rows(data)),
        "means": res.marginal_means("kind"),
        "margins": res.get_margeff(),
        "comparison": cde.compare(fits["plain"], fits["coded"]),
        "side by side": cde.regression_table(res, fits["plain"]),
        "checks": res.diagnose(),
        "effects": res.random_effects,
        "test": res.t_test("x = 0"),
        "families": [cde.families.get(name) for name in cde.families.names()],
        "regressor": CDERegressor("x + (1|user)").fit(X, data["y"]),
        "classifier": CDEClassifier("x + (1|user)").fit(X, data["liked"]),
    }


def other_numbers(objects, data):
    X = data[["x", "user", "item"]].head(4)
    found = {
        # With its default `tol` spelt out, a small model takes the released search, step for step.
        "models": objects["models"][1].fit(reml=True, tol=1e-7).params,
        "fits": [res.bse for res in objects["fits"]],
        "spec": objects["spec"].replay(data.head(4)).exog,
        "selection": [*objects["selection"].table["support_aic"], objects["selection"].best.llf],
        "prediction": objects["prediction"].summary_frame(0.1).iloc[:, :4],
        "means": objects["means"].table,
        "pairs": objects["means"].pairwise().iloc[:, :3],
        "margins": objects["margins"].summary_frame(),
        "comparison": objects["comparison"]["aic"],
        "checks": objects["checks"]["statistic"].dropna(),
        "effects": objects["effects"]["item"],
        "test": objects["test"].tvalue,
        "regressor": objects["regressor"].predict(X),
        "classifier": objects["classifier"].results_.predict(X, which="linear"),
    }
    return as_lists(found)


def main(folder):
    warnings.simplefilter("ignore", cde.CDEWarning)
    pd.set_option("future.infer_string", False)
    categories._LEAST_ENTRIES = 0  # A term of many categories is held as codes, as in a large fit.
    data, expected, pickles = survey(), {}, {}
    fits = {name: fit_of(name, data) for name in CASES}
    for position, (name, res) in enumerate(fits.items()):
        fresh = pickle.dumps(res, position % 6)
        expected[name] = {"fit": numbers(res, data), "rows": row_numbers(res)}
        expected[name]["summary"] = res.summary().as_text()
        # Every other fit is pickled after use, with all that it had cached.
        pickles[name] = pickle.dumps(res, position % 6) if position % 2 else fresh
        (folder / f"{name}.pkl.gz").write_bytes(gzip.compress(pickles[name], mtime=0))
        res.save(folder / f"{name}.cde")
        res.save(folder / f"{name}.rows.cde", rows=True)
    objects = other_objects(fits, data)
    expected["others"] = other_numbers(objects, data)
    objects["loaded"] = [cde.load(folder / f"{name}.cde") for name in ("zi", "membership")]
    pd.to_pickle(objects, folder / "others.pkl.xz")
    joblib.dump(fits["ordinal"], folder / "ordinal.joblib", compress=3)
    (folder / "beta.cloudpickle.gz").write_bytes(gzip.compress(cloudpickle.dumps(fits["beta"])))
    (folder / "expected.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
