"""Small simulated data for every family."""

import numpy as np
import pandas as pd

import cdemodels as cde

FAMILIES = [name for name in cde.families.names() if name != "logit"][:12]
METHODS = ["pooled", "smoothed", "discrete"]
FORMULA = "y ~ x + z + (1|a) + (1|b)"


def family_values(family):
    if family.kind == "ordinal":
        return np.array([-0.8, 0.3, 1.4])
    return np.array([2.5 if family.name == "beta" else 0.9] * bool(family.dispersion_name))


def draw(rng, name, eta):
    family = cde.families.get(name)
    return family.sample(rng, np.asarray(eta), family_values(family))


def crossed(family="gaussian", n=1500, levels=(30, 16), sd=(0.6, 0.4), seed=0, slopes=0.0):
    """x and z vary by row, and `trait` is constant within the levels of a."""
    rng = np.random.default_rng(seed)
    a, b = (rng.permutation(np.arange(n) % size) for size in levels)
    x, z = rng.normal(size=(2, n))
    u, v = (rng.normal(size=(size, 2)) for size in levels)
    eta = 0.3 + 0.5 * x - 0.2 * z + sd[0] * u[a, 0] + sd[1] * v[b, 0]
    eta += slopes * x * (u[a] @ [0.5, 0.8] + v[b] @ [-0.4, 0.7])
    trait = rng.normal(size=levels[0])[a]
    columns = {"y": draw(rng, family, eta), "x": x, "z": z, "trait": trait, "a": a, "b": b}
    return pd.DataFrame(columns)


def indicators(codes):
    return np.eye(np.max(codes) + 1)[codes]


def assert_same_fit(first, second, tol=1e-5):
    """Coefficients agree to this share of a standard error, and the rest relatively."""
    gap = (first.params.to_numpy() - second.params.to_numpy()) / first.bse.to_numpy()
    np.testing.assert_allclose(gap, 0, atol=tol)
    np.testing.assert_allclose(first.bse.to_numpy(), second.bse.to_numpy(), rtol=tol)
    np.testing.assert_allclose(first.llf, second.llf, rtol=tol / 10)
