"""Averaged predictions: ``python benchmarks/averaging.py calibration|lift|time [runs]``.

calibration
    Mean prediction over the true mean on fresh rows, overall and by decile of the prediction.
lift
    How often the interval for a randomised treatment's average lift covers the true one.
time
    Plain and averaged predictions for a million rows.
"""

import itertools
import sys
import time

import numpy as np
import pandas as pd
from common import repeat, show, timed
from scipy.special import expit

import cdemodels as cde

FORMULA = "y ~ x + treated + (1|user) + (1|item)"
USER_SD, ITEM_SD, LIFT = 1.2, 0.4, 0.6
# The intercept gives about 2% of events, or a mean count of 0.25.
FAMILIES = {"binomial": (-5.0, expit), "poisson": (-2.6, np.exp)}


def world(family, n_users, n_items, seed):
    """A function that draws rows of the same users and items, or of new users."""
    rng, (level, inverse) = np.random.default_rng(seed), FAMILIES[family]
    users, items = rng.normal(0, USER_SD, n_users), rng.normal(0, ITEM_SD, n_items)

    def rows(per_user, are_new=False):
        user = np.repeat(np.arange(n_users), per_user)
        data = pd.DataFrame({"user": user, "item": rng.integers(n_items, size=len(user))})
        data = data.assign(x=rng.normal(size=len(user)), treated=user % 2)
        own = rng.normal(0, USER_SD, len(user)) if are_new else users[user]
        eta = level + 0.4 * data["x"] + own + items[data["item"]]
        data["lift"] = inverse(eta + LIFT) - inverse(eta)
        data["truth"] = mean = inverse(eta + LIFT * data["treated"])
        data["y"] = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)
        return data.assign(user=-1) if are_new else data

    return rows


def calibration(family, per_user, seed):
    rows = world(family, 60_000 // per_user, 100, seed)
    res, records = cde.fit(FORMULA, rows(per_user), family, n_jobs=1), []
    for users in ("seen", "unseen"):
        fresh = rows(3 * per_user, users == "unseen")
        fresh["plain"], fresh["averaged"] = (res.predict(fresh, averaged=a) for a in (False, True))
        deciles = pd.qcut(fresh["averaged"], 10, labels=False)
        sums = fresh.groupby(deciles)[["plain", "averaged", "truth"]].sum()
        cell = {"family": family, "rows a user": per_user, "users": users, "seed": seed}
        records += [cell | {"decile": j} | dict(own) for j, own in sums.iterrows()]
    return records


def summarise(cell):
    whole, by_run, by_decile = cell.sum(), *(cell.groupby(by).sum() for by in ("seed", "decile"))
    by_run, by_decile = (own["averaged"] / own["truth"] for own in (by_run, by_decile))
    return pd.Series(
        {
            "plain": whole["plain"] / whole["truth"],
            "averaged": whole["averaged"] / whole["truth"],
            "SD over runs": by_run.std(),
            "lowest decile ratio": by_decile.min(),
            "highest decile ratio": by_decile.max(),
        }
    )


def lift(family, seed):
    data = world(family, 5000, 1, seed)(4)
    res = cde.fit("y ~ x + treated + (1|user)", data, family, n_jobs=1)
    population = world(family, 5000, 1, seed)(100, are_new=True)
    at_zero = population["lift"][population["x"].abs() < 0.2].mean()
    pair = res.marginal_means("treated", at={"x": 0}, averaged=True).contrast([-1, 1])
    everyone = res.get_margeff(dummy=True, effects=False, averaged=True)
    found = {
        "get_margeff": (res.get_margeff(dummy=True).conf_int()[1], data["lift"].mean()),
        "get_margeff, all users": (everyone.conf_int()[1], population["lift"].mean()),
        "marginal_means": (pair[["ci_lower", "ci_upper"]].iloc[0], at_zero),
    }
    return [
        {"family": family, "by": by, "covers": low < truth < high}
        | {"ratio": (low + high) / 2 / truth, "se": (high - low) / 3.92 / truth}
        for by, ((low, high), truth) in found.items()
    ]


def times(family):
    rows = world("poisson" if family == "poisson" else "binomial", 200_000, 1000, 0)
    data = rows(5)
    if family == "ordered_logit":
        latent = np.log(data["truth"]) + np.random.default_rng(0).logistic(size=len(data))
        data["y"] = pd.qcut(latent, 5, labels=False)
    res = cde.fit(
        FORMULA, data, family, approximation="auto" if family == "binomial" else "laplace"
    )
    record = {"family": family}
    for name, averaged in {"plain": False, "averaged": True}.items():
        start = time.perf_counter()
        res.predict(data, averaged=averaged)
        record[f"{name}, first call"] = time.perf_counter() - start
        record[name] = timed(lambda a=averaged: res.predict(data, averaged=a), 3)[0]
    return record | {"ratio": record["averaged"] / record["plain"]}


if __name__ == "__main__":
    study, runs = sys.argv[1], range(int(sys.argv[2]) if len(sys.argv) > 2 else 10)
    if study == "calibration":
        table = repeat(calibration, itertools.product(FAMILIES, [3, 10], runs))
        numbers = table.set_index(["family", "rows a user", "users"]).groupby(level=[0, 1, 2])
        show("Mean prediction over the truth", numbers.apply(summarise))
    elif study == "lift":
        table = repeat(lift, itertools.product(FAMILIES, runs)).groupby(["family", "by"])
        show("The average lift", table.mean().assign(sd=table["ratio"].std()))
    else:
        families = ("binomial", "poisson", "ordered_logit")
        show("Seconds for a million rows", pd.DataFrame(map(times, families)))
