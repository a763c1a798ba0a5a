"""What `update` gains on a following day, and what it costs, beside a refit to all the rows.

    python benchmarks/updating.py [rows of the first period] [cases ...]

The fit sees a first period. The next day brings a quarter as many rows, of which a fifth have a new
level, and the loss is that of the day after. A gain is the fall in log loss from that of the
first fit. Each time includes the effects, which a fit leaves until they are first used.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import cdemodels as cde

FORMULA = "y ~ x + (1|user) + (1|item)"
# The family, the intercept, the users' SD, and their shape.
CASES = {
    "gaussian": ("gaussian", 0.0, 0.7, "normal"),
    "skewed": ("gaussian", 0.0, 1.0, "skewed"),
    "binary": ("binomial", -0.5, 1.0, "normal"),
    "rare": ("binomial", -4.6, 1.2, "normal"),
    "counts": ("poisson", -1.5, 1.0, "normal"),
    "overdispersed": ("negative_binomial", 0.0, 0.7, "normal"),
    "ordinal": ("ordered_logit", 0.0, 1.0, "normal"),
    "mixture": ("poisson", -0.5, 1.0, "two groups"),
    "slopes": ("binomial", -0.5, 1.0, "normal"),
}


def simulate(case, n, seed=0):
    name, intercept, sd, shape = CASES[case]
    rng, family, sizes = np.random.default_rng(seed), cde.families.get(name), (n // 8, n // 100)
    users = rng.normal(size=sizes[0]) if shape == "normal" else rng.exponential(size=sizes[0]) - 1
    if shape == "two groups":
        users = np.sign(users) + rng.normal(0, 0.3, sizes[0])
    items, slopes = rng.normal(0, 0.5, sizes[1]), rng.normal(0, 0.6, sizes[0]) * (case == "slopes")
    values = np.array(
        [-1.0, 0, 1.5] if family.kind == "ordinal" else [0.5] * bool(family.dispersion_name)
    )

    def period(n_rows, share_of_levels):
        user, item = (rng.integers(int(share_of_levels * size), size=n_rows) for size in sizes)
        x = rng.normal(size=n_rows)
        eta = intercept + (0.5 + slopes[user]) * x + sd * users[user] + items[item]
        return pd.DataFrame(
            {"y": family.sample(rng, eta, values), "x": x, "user": user, "item": item}
        )

    return period(n, 0.9), period(n // 4, 1.0), period(2 * n, 1.0)


def log_loss(res, data, averaged):
    """Of the predicted mean or probabilities, with the fit's own dispersion."""
    if res.family.kind in ("binary", "ordinal"):
        chances = res.predict(data, which="prob", averaged=averaged).to_numpy()
        return -np.log(chances[np.arange(len(data)), data["y"].astype(int)]).mean()
    mean = res.predict(data, averaged=averaged).to_numpy()
    eta = mean if res.family.link == "identity" else np.log(mean)
    return -res.family.loglike(data["y"].to_numpy(float), eta, res.family_values).mean()


def timed(work):
    """The least time of as many runs as fit in a third of a second."""
    times = []
    while sum(times) < 0.3:
        start = time.perf_counter()
        res = work()
        res.random_effects  # noqa: B018
        times.append(time.perf_counter() - start)
    return res, min(times)


def measure(case, n):
    (first, today, tomorrow), family = simulate(case, n), CASES[case][0]
    formula = FORMULA.replace("1|user", "1 + x|user") if case == "slopes" else FORMULA
    how = {"method": "mixture", "n_support": {"user": 2, "item": 1}} if case == "mixture" else {}
    res = cde.fit(formula, first, family, **how)
    res.update(today.head(100))
    refit, refit_time = timed(lambda: cde.fit(formula, pd.concat([first, today]), family, **how))
    once, update_time = timed(lambda: res.update(today))
    tenfold = res
    for rows in np.array_split(np.arange(len(today)), 10):
        tenfold = tenfold.update(today.iloc[rows])
    found = {"time / refit's": update_time / refit_time, "refit s": refit_time}
    for averaged in (False, True):
        before, *after = (log_loss(own, tomorrow, averaged) for own in (res, refit, once, tenfold))
        gains = (before - np.array(after[1:])) / (before - after[0])
        found |= dict(
            zip([f"{k}{', averaged' * averaged}" for k in ("gain", "of ten")], gains, strict=True)
        )
    gaps = (tenfold.random_effects["user"] - once.random_effects["user"]) / once.random_effects_se[
        "user"
    ]
    ratios = once.random_effects_se["user"] / refit.random_effects_se["user"]
    return found | {
        "ten - one, RMS in SEs": np.sqrt((gaps**2).mean().max()),
        "SE / refit's": ratios.mean().iloc[0],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cde.CDEWarning)
    n, *cases = sys.argv[1:] or ["100000"]
    table = pd.DataFrame({case: measure(case, int(n)) for case in cases or CASES})
    print(table.T.round(3).to_string())
