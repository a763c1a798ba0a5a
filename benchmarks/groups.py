"""The mixture estimator: its choice of sizes, its intervals, side information, and its speed.

python benchmarks/groups.py [study ...] [--runs 50]
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from common import movielens, repeat, show, timed
from designs import draw_levels, draw_response

import cdemodels as cde

FORMULA = "y ~ x + trait + kind + (1|a) + (1|b)"
TRUTH = {"Intercept": 0.2, "x": 0.5, "trait": 0.3, "kind": -0.3}
FAMILIES = ("gaussian", "binomial", "poisson", "ordered_probit")
SHAPES = ("normal", "skewed", "discrete", "blurred")
STUDIES = ("tests", "given", "movielens", "sizes", "overlap", "normal", "side", "nested", "speed")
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
    return [{"design": design, "apart": errors, "shares": shares, "family": family} | found]


def normal_run(family, design, seed):
    data = grouped(family, DESIGNS[design], SHARES["equal"], seed, normal=True)
    model = cde.CDE.from_formula(FORMULA, data, family)
    table = cde.compare({method: model.fit(method) for method in ("pooled", "mixture")})
    prefers = {f"pooled by {c}": table[c].idxmin() == "pooled" for c in ("bic", "aic")}
    return [{"family": family, "design": design} | prefers]


def shaped_effects(rng, shape, size):
    """Effects with an SD of about 0.6. The blurred groups are 6 of their own SDs apart."""
    if shape == "normal":
        return rng.normal(0, 0.6, size)
    if shape == "skewed":
        return 0.3 * (rng.gamma(4, size=size) - 4)
    points = rng.choice([-0.75, 0, 0.75], size)
    return points if shape == "discrete" else rng.normal(points, 0.125)


def with_noise(rng, data, factors):
    """Add covariates of pure noise, constant within a level: two normal and two binary for each."""
    noise = {}
    for factor in factors:
        codes, levels = pd.factorize(data[factor])
        for j in range(2):
            noise[f"{factor}_normal{j}"] = rng.normal(size=len(levels))[codes]
            noise[f"{factor}_binary{j}"] = rng.integers(2, size=len(levels))[codes]
    return data.assign(**noise), list(noise)


def rejections(data, response, factors, family, rng, **options):
    """The share of the noise covariates that 5% tests reject."""
    data, noise = with_noise(rng, data, factors)
    formula = f"{response} ~ " + " + ".join([*noise, *(f"(1|{name})" for name in factors)])
    res = cde.fit(formula, data, family, progress=False, **options)
    groups = np.mean(list(res.n_support.values()))
    return {"rejected (%)": 100 * (res.pvalues[noise] < 0.05).mean(), "groups": groups}


def crossed_shapes(rng, family, shapes, rows, n_levels=200):
    a, b = (draw_levels(rng, rows * n_levels, n_levels) for _ in shapes)
    u, v = (shaped_effects(rng, shape, n_levels) for shape in shapes)
    return pd.DataFrame({"a": a, "b": b, "y": draw_response(rng, 0.2 + u[a] + v[b], family)})


def tests_run(family, shape, rows, n_support, seed):
    rng = np.random.default_rng(seed)
    data = crossed_shapes(rng, family, (shape, shape), rows)
    found = rejections(data, "y", "ab", family, rng, method="mixture", n_support=n_support)
    return [{"family": family, "effects": shape, "rows a level": rows} | found]


def movielens_run(options, seed):
    data, rng = movielens()[0][["rating", "user", "movie"]], np.random.default_rng(seed)
    found = rejections(data, "rating", ("user", "movie"), "gaussian", rng, **options)
    return [{"options": str(options)} | found]


def overlap_run(family, rows, seed):
    data = crossed_shapes(np.random.default_rng(seed), family, ("blurred", "normal"), rows, 300)
    res = cde.fit("y ~ (1|a) + (1|b)", data, family, method="mixture", progress=False)
    found = {"found": tuple(res.n_support.values()) == (3, 1)}
    return [{"family": family, "rows a level": rows} | found]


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
                cde.fit(**given)  # It may have kernels to compile.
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
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int, default=50)
    given = parser.parse_args()
    seeds, cells = range(1000, 1000 + given.runs), [(f, d) for f in FAMILIES for d in DESIGNS]
    for study, n_support in (("tests", None), ("given", 4)):
        if study in given.studies:
            tasks = list(product(FAMILIES, SHAPES, (10, 100), [n_support]))
            runs = repeat(tests_run, [(*t, [i, s]) for i, t in enumerate(tasks) for s in seeds])
            for by in (["effects", "rows a level"], ["family", "rows a level"]):
                table = runs.groupby(by)[["rejected (%)", "groups"]].mean()
                show(f"True nulls rejected at 5%, with n_support={n_support}", table)
    if "movielens" in given.studies:
        tasks = [{"method": "pooled"}, {"method": "mixture"}, {"method": "mixture", "n_support": 4}]
        runs = repeat(movielens_run, list(product(tasks, seeds)))
        show("Noise covariates on MovieLens", runs.groupby("options").mean())
    if "overlap" in given.studies:
        runs = repeat(overlap_run, list(product(FAMILIES, (30, 100), seeds)))
        show("Three groups beside a continuum", runs.groupby(["rows a level", "family"]).mean())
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
