"""How often each check of ``diagnose()`` gives advice, its memory, and what side formulas cost.

python benchmarks/checks.py [true] [violated] [slight] [speed] [memory] [--runs 100]
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd
from common import repeat, show, timed
from designs import draw_levels, draw_response
from side_designs import crossed, draw, draw_counts

import cdemodels as cde

FORMULA = "y ~ x + g + trait + (1|a) + (1|b)"
# Rows, and the levels of a and b.
DESIGNS = {"small": (300, 30, 8), "sparse": (2000, 600, 60), "dense": (4000, 150, 40)}
TRUE_MODELS = [
    *("gaussian", "binomial", "poisson", "negative_binomial", "gamma", "beta", "ordered_probit"),
    *("poisson zi", "truncated_negative_binomial zi"),
]
# The check that each departure is meant for, and the families that it is tried with.
DEPARTURES = {
    "heavy tails": ("uniformity", ["gaussian", "gamma"]),
    "curve": ("trend", ["gaussian", "binomial", "poisson"]),
    "overdispersion": ("dispersion", ["poisson"]),
    "unequal spread": ("equal dispersion", ["gaussian", "gamma", "negative_binomial"]),
    "extra zeros": ("zeros", ["poisson", "negative_binomial"]),
    "skewed effects": ("effects shape: a", ["gaussian", "binomial", "poisson"]),
    "confounded level": ("within-between: a", ["gaussian", "binomial", "poisson"]),
}


def simulated(model, design, seed, departure=None, size=1.0):
    """A fit to data from its own model, or with `size` times a clear departure from it."""
    rng, (n_rows, *n_levels) = np.random.default_rng(seed), design
    amount = {name: size * (name == departure) for name in DEPARTURES}
    family, has_zi = model.removesuffix(" zi"), model.endswith(" zi")
    a, b = (draw_levels(rng, n_rows, count) for count in n_levels)
    centres, traits, normal = rng.normal(size=(3, n_levels[0]))
    x, g = 0.6 * centres[a] + 0.8 * rng.normal(size=n_rows), rng.integers(2, size=n_rows)
    effects = normal + 0.5 * amount["skewed effects"] * (normal**2 - 1)
    effects += 0.6 * amount["confounded level"] * centres
    eta = (0.8 if "poisson" in family or "negative" in family else 0) + 0.4 * x - 0.3 * g
    eta += 0.2 * traits[a] + 0.6 * effects[a] + rng.normal(0, 0.3, n_levels[1])[b]
    eta += 0.3 * amount["curve"] * (1 - x**2)
    spread = (0.0 if family == "gaussian" else 1.5) + amount["unequal spread"] * (g - 0.5) * 1.5
    if departure == "heavy tails":
        spread = spread + 1.3 * size * rng.normal(size=n_rows)
    if family in ("binomial", "ordered_probit"):
        y = draw_response(rng, eta, family)
    elif departure == "overdispersion":
        y = draw_counts(rng, np.exp(eta), 4 / size)
    else:
        y = draw(rng, family, eta, spread)
    y = y * (rng.random(n_rows) >= 0.25 * has_zi + 0.2 * amount["extra zeros"])
    data = pd.DataFrame({"y": y, "x": x, "g": g, "trait": traits[a], "a": a, "b": b})
    return cde.fit(FORMULA, data, family, zi="~ 1" if has_zi else None, progress=False)


def fired(*arguments):
    res = simulated(*arguments)
    noted = any("diagnose()" in note for note in res.notes)
    return (res.diagnose()["advice"] != "").to_dict() | {"summary note": noted}


def true_run(model, design, seed):
    return [{"model": model, "design": design} | fired(model, DESIGNS[design], seed)]


def violated_run(departure, family, seed):
    found = fired(family, DESIGNS["dense"], seed, departure)[DEPARTURES[departure][0]]
    return [{"departure": departure, "family": family, "fires": found}]


def slight():
    """A twelfth of each departure, in a million rows."""
    records = []
    for departure, (check, families) in DEPARTURES.items():
        res = simulated(families[0], (10**6, 20_000, 2000), 0, departure, 1 / 12)
        table = res.diagnose()
        advised = ", ".join(table.index[table["advice"] != ""]) or "none"
        records.append({"departure": departure, "p": table.loc[check, "pvalue"], "advice": advised})
    show("Slight departures in a million rows", pd.DataFrame(records))


def speed():
    zi, dispersion, records = {"zi": "~ x"}, {"dispersion": "~ g"}, []
    cases = [("poisson", zi), ("negative_binomial", zi), ("truncated_poisson", zi)]
    cases += [(name, dispersion) for name in ("gaussian", "negative_binomial", "gamma", "beta")]
    for family, options in cases:
        design = {"n_rows": 10**6, "levels": (50_000, 5000), "spread": (1.2, 0.6 * (options != zi))}
        plain = crossed(family, **design)
        data = crossed(family, zi=(-1, 0.5), **design) if options == zi else plain

        def seconds(data, family=family, **options):
            formula = "y ~ x + g + (1|a) + (1|b)"
            return timed(lambda: cde.fit(formula, data, family, progress=False, **options), 3)[0]

        times = {"plain (s)": seconds(plain), "with (s)": seconds(data, **options)}
        ratio = times["with (s)"] / times["plain (s)"]
        records.append({"family": family, "option": next(iter(options))} | times | {"ratio": ratio})
    show("Side formulas on a million rows", pd.DataFrame(records))


def memory(n_rows=200_000, n_categories=300):
    """The most that diagnose() allocates at once, beside the size of the expanded design."""
    records = []
    for family in ("gaussian", "poisson"):
        data = crossed(family, n_rows, (5000, 500))
        data["kind"] = np.random.default_rng(1).integers(n_categories, size=n_rows)
        res = cde.fit("y ~ x + C(kind) + (1|a) + (1|b)", data, family, progress=False)
        cde.fit("y ~ x + (1|a) + (1|b)", data[:40_000], family, progress=False).diagnose()
        tracemalloc.start()
        start = time.perf_counter()
        res.diagnose()
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = {"design (MB)": 8e-6 * n_rows * len(res.params), "peak (MB)": peak / 1e6}
        records.append({"family": family, **sizes, "seconds": seconds})
    show(f"diagnose() on {n_rows:,} rows and {n_categories} categories", pd.DataFrame(records))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    studies = ["true", "violated", "slight", "speed", "memory"]
    parser.add_argument("studies", nargs="*", default=studies)
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    if "true" in given.studies:
        cells = [(model, design) for model in TRUE_MODELS for design in DESIGNS]
        tasks = [(*cell, [i, seed]) for i, cell in enumerate(cells) for seed in range(given.runs)]
        runs = repeat(true_run, tasks).set_index(["model", "design"]).astype(float)
        show("Advice under a true model", runs.groupby(level=[0, 1]).mean())
        show("Over all designs", runs.mean().to_frame().T)
    if "violated" in given.studies:
        cells = [(name, family) for name, (_, own) in DEPARTURES.items() for family in own]
        runs = repeat(violated_run, [(*cell, s) for cell in cells for s in range(given.runs // 2)])
        show("Advice under a departure", runs.groupby(["departure", "family"]).mean())
    if "slight" in given.studies:
        slight()
    if "speed" in given.studies:
        speed()
    if "memory" in given.studies:
        memory()


if __name__ == "__main__":
    main()
