"""The mixture estimator: its choice of sizes, its intervals, side information, and its speed.

python benchmarks/groups.py [sizes] [normal] [side] [nested] [speed] [--runs 50]
"""

import argparse

import numpy as np
import pandas as pd
from common import repeat, show, timed
from designs import draw_levels, draw_response

import cdemodels as cde

FORMULA = "y ~ x + trait + kind + (1|a) + (1|b)"
TRUTH = {"Intercept": 0.2, "x": 0.5, "trait": 0.3, "kind": -0.3}
FAMILIES = ("gaussian", "binomial", "poisson", "ordered_probit")
SHARES = {
    "equal": ([1 / 3] * 3, [1 / 4] * 4),
    "unequal": ([0.55, 0.3, 0.15], [0.4, 0.3, 0.2, 0.1]),
}
# Rows, and the levels of a and b.
DESIGNS = {"dense": (8000, 100, 80), "sparse": (12_000, 600, 300)}


def information(family, eta):
    """What an average row says about its eta."""
    own = cde.families.get(family)
    if own.kind == "ordinal":
        y = draw_response(np.random.default_rng(0), eta, family) - 1.0
        return own.derivatives(y, eta, np.array([-1.5, -0.5, 0.5, 1.5]))[1].mean()
    return own.derivatives(own.mean(eta, np.zeros(1)), eta, np.zeros(1))[1].mean()


def grouped(family, design, shares, seed, errors=3.0, normal=False):
    """Groups that are `errors` standard errors of an average level apart.

    `trait` is constant within a, and the binary `kind` within b. With `normal`, the effects are
    normal, with the same variances.
    """
    rng, (n_rows, *n_levels) = np.random.default_rng(seed), design
    codes = [draw_levels(rng, n_rows, size) for size in n_levels]
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "a": codes[0], "b": codes[1]})
    data["trait"] = rng.normal(size=n_levels[0])[codes[0]]
    data["kind"] = rng.integers(2, size=n_levels[1])[codes[1]]
    fixed = TRUTH["Intercept"] + sum(TRUTH[c] * data[c].to_numpy() for c in ("x", "trait", "kind"))
    steps = 0.0
    for own, size, code in zip(shares, n_levels, codes, strict=True):
        points = np.arange(len(own)) - np.arange(len(own)) @ own
        drawn = rng.choice(points, size, p=own)
        if normal:
            drawn = rng.normal(0, np.sqrt(np.square(points) @ own), size)
        steps += drawn[code] * errors / np.sqrt(n_rows / size)
    scale = 1.0
    for _ in range(20):  # The errors depend on the effects, and the effects on the errors.
        scale = np.sqrt(scale / np.sqrt(information(family, (fixed + scale * steps)[:20_000])))
    return data.assign(y=draw_response(rng, fixed + scale * steps, family))


def covers(res):
    limits = res.conf_int()
    return {c: limits[0][c] <= v <= limits[1][c] for c, v in TRUTH.items() if c in limits.index}


def sizes_run(family, design, shares, errors, seed):
    data = grouped(family, DESIGNS[design], SHARES[shares], seed, errors)
    res = cde.fit(FORMULA, data, family, method="mixture", progress=False)
    found = {"true sizes": tuple(res.n_support.values()) == (3, 4), "converged": res.converged}
    found["in doubt"] = any("in doubt" in note for note in res.notes)
    found |= covers(res)
    found["kind, if no doubt"] = np.nan if found["in doubt"] else found["kind"]
    return [{"design": design, "apart": errors, "shares": shares, "family": family} | found]


def normal_run(family, design, seed):
    data = grouped(family, DESIGNS[design], SHARES["equal"], seed, normal=True)
    model = cde.CDE.from_formula(FORMULA, data, family)
    table = cde.compare({method: model.fit(method) for method in ("pooled", "mixture")})
    prefers = {f"pooled by {c}": table[c].idxmin() == "pooled" for c in ("bic", "aic")}
    return [{"family": family, "design": design} | prefers]


def side_run(family, seed):
    """Three bands of a map hold nine in ten of their levels' groups. Levels have five rows."""
    rng, n_levels = np.random.default_rng(seed), 1000
    east, north = rng.random((2, n_levels))
    group = np.digitize(east + 0.2 * np.sin(6 * north), [0.35, 0.65])
    group = np.where(rng.random(n_levels) < 0.9, group, rng.integers(3, size=n_levels))
    a, b = np.repeat(np.arange(n_levels), 5), draw_levels(rng, 5 * n_levels, 40)
    x, gap = rng.normal(size=len(a)), 2.0 if family == "binomial" else 1.0
    eta = 0.5 * x + gap * (group[a] - 1) + 0.8 * (b % 2 - 0.5)
    columns = {"x": x, "a": a, "b": b, "east": east[a], "north": north[a]}
    data = pd.DataFrame(columns).assign(y=draw_response(rng, eta, family))
    model = cde.CDE.from_formula("y ~ x + (1|a) + (1|b)", data, family, n_support=(3, 2))
    found = {"family": family}
    for name, own in (("without", None), ("with", {"a": "~ bs(east, df=3) * bs(north, df=4)"})):
        found[name] = (model.fit("mixture", membership=own).memberships["a"] != group).mean()
    return [found]


def nested_run(seed):
    """100 levels of b in three groups. Each holds five of a, in two groups and with ten rows."""
    rng, a = np.random.default_rng(seed), np.arange(5000) // 10
    data = pd.DataFrame({"x": rng.normal(size=len(a)), "a": a, "b": a // 5})
    data["trait"], data["kind"] = rng.normal(size=500)[a], rng.integers(2, size=100)[a // 5]
    eta = TRUTH["Intercept"] + sum(TRUTH[c] * data[c] for c in ("x", "trait", "kind"))
    eta += rng.choice([-0.5, 0.5], 500)[a] + rng.choice([-1.5, 0, 1.5], 100)[a // 5]
    res = cde.fit(FORMULA, data.assign(y=rng.normal(eta)), method="mixture", progress=False)
    warns = any("nested" in note for note in res.notes)
    return [{"true sizes": tuple(res.n_support.values()) == (2, 3), "warns": warns} | covers(res)]


def speed():
    records = []
    for family in FAMILIES:
        for design in ((1_000_000, 20_000, 2000), (1_000_000, 100_000, 1000)):
            for normal in (False, True):
                data = grouped(family, design, SHARES["unequal"], 0, normal=normal)
                given = {"formula": FORMULA, "data": data, "family": family, "progress": False}
                pooled = timed(lambda given=given: cde.fit(**given), 3, 1.5)[0]
                search = lambda given=given: cde.select_support(**given, method="mixture")  # noqa: E731
                seconds, choice = timed(search, 1, 0.5)
                records.append(
                    {
                        "family": family,
                        "levels": f"{design[1]:,} x {design[2]:,}",
                        "effects": "normal" if normal else "(3, 4)",
                        "chosen": tuple(choice.best.n_support.values()),
                        "pooled (s)": pooled,
                        "choosing (s)": seconds,
                        "ratio": seconds / pooled,
                    }
                )
                print(records[-1], flush=True)
    show("Choosing the sizes on a million rows", pd.DataFrame(records))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "studies", nargs="*", default=["sizes", "normal", "side", "nested", "speed"]
    )
    parser.add_argument("--runs", type=int, default=50)
    given = parser.parse_args()
    seeds, cells = range(1000, 1000 + given.runs), [(f, d) for f in FAMILIES for d in DESIGNS]
    if "sizes" in given.studies:
        tasks = [(*cell, shares, 3) for cell in cells for shares in SHARES]
        tasks += [(family, "dense", shares, 4) for family in FAMILIES for shares in SHARES]
        runs = repeat(sizes_run, [(*t, [i, s]) for i, t in enumerate(tasks) for s in seeds])
        runs = runs.set_index(["design", "apart", "shares", "family"]).astype(float)
        for by in ([0, 1, 2, 3], [0, 1, 2]):
            show("True sizes found, and coverage of 95% intervals", runs.groupby(level=by).mean())
    if "normal" in given.studies:
        runs = repeat(normal_run, [(*cell, seed) for cell in cells for seed in seeds[:40]])
        show("Normal effects", runs.groupby(["family", "design"]).mean())
    if "side" in given.studies:
        runs = repeat(side_run, [(family, seed) for family in FAMILIES for seed in seeds[:20]])
        show("The share of misplaced levels", runs.groupby("family").mean())
    if "nested" in given.studies:
        show("Nested factors", repeat(nested_run, [(s,) for s in seeds]).mean().to_frame().T)
    if "speed" in given.studies:
        speed()


if __name__ == "__main__":
    main()
