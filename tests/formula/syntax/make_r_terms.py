"""Remake r_terms.tsv: seeded formulas, and what R makes of them. Needs Rscript.

Each line has a right side, its terms from ``terms()`` ("1" is the intercept), and the rank and
a signature of the span of its ``model.matrix()`` on `sample_data`.
"""

import itertools
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("r_terms.tsv")
SCRIPT = r"""
d <- read.csv("data.csv")
for (right in readLines("formulas.txt")) {
  found <- terms(as.formula(paste("y ~", right)))
  labels <- c(if (attr(found, "intercept")) "1", attr(found, "term.labels"))
  span <- qr(model.matrix(found, d))
  left <- if (span$rank) qr.resid(span, d$y) else d$y
  cat(right, paste(labels, collapse = " "), span$rank, sprintf("%.6f\n", sum(left^2)), sep = "\t")
}
"""


def sample_data():
    """Six rows in each cell of a, b and c. What a span leaves of y is its signature."""
    cells = list(itertools.product("pq", "rst", "uv")) * 6
    waves = {name: np.sin(np.arange(len(cells)) ** 2 * k) for k, name in enumerate("yxz", 1)}
    return pd.DataFrame(cells, columns=list("abc")).assign(**waves)


def _sum(rng, depth, is_outermost=False):
    signs = [" + "] * 12 + [" - "] * 4 + [" + -", " - -", " - +"]
    text = rng.choice([""] * 12 + ["-", "+"])
    for i in range(rng.randint(2 - is_outermost, 3)):
        is_number = is_outermost and rng.random() < 0.2
        text += rng.choice(signs) if i else ""
        text += rng.choice("01") if is_number else _chain(rng, depth)
    return text


def _chain(rng, depth):
    text = _operand(rng, depth)
    for _ in range(rng.choice([0, 0, 1, 1, 2, 3][: 4 + 2 * depth])):
        text += rng.choice(["*", ":", "/", " %in% "]) + _operand(rng, depth)
    return text


def _operand(rng, depth):
    if depth == 0 or rng.random() < 0.75:
        return rng.choice("abcxz")
    return f"({_sum(rng, depth - 1)}){rng.choice(['', '', '', '^2', '^3'])}"


def formulas(n=400, seed=0):
    rng, found = random.Random(seed), {}
    while len(found) < n:
        text = _sum(rng, 2, is_outermost=True)
        if len(text) <= 45:
            found[text] = None
    return list(found)


def ask_r(rights):
    with tempfile.TemporaryDirectory() as folder:
        sample_data().to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "formulas.txt").write_text("\n".join(rights) + "\n")
        Path(folder, "terms.R").write_text(SCRIPT)
        return subprocess.check_output(["Rscript", "terms.R"], cwd=folder, text=True)


if __name__ == "__main__":
    ANSWERS.write_text(ask_r(formulas()))
