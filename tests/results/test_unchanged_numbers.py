"""No number that follows a fit may depend on row order, on names, or on a covariate's origin."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import draw

import cdemodels as cde

pytestmark = pytest.mark.filterwarnings("ignore::cdemodels.CDEWarning")

SHIFT = 2000.0
MODELS = {
    "gaussian": ("y ~ f * k + x + (1 + x|a) + (1|b)", {"reml": True}),
    "gamma": ("y ~ f * ns(x, 2) + k + (1|a)", {"dispersion": "~ x + k"}),
    "binomial": ("y ~ f + k * bs(x, df=3) + (1|a) + (1|b)", {}),
    "ordered_probit": ("y ~ f * k + x + (1|a)", {}),
    "poisson": ("y ~ f + k + x + (1|a)", {"zi": "~ x + k"}),
    "truncated_negative_binomial": ("y ~ f + k + x + (1|b)", {"zi": "~ f"}),
    "beta": ("y ~ zone + f + k + poly(x, 2) + (1|a)", {}),
}
# The new names reverse the order, and so change each reference category.
NAMES = {"f": dict(zip("pqrs", "zyxw", strict=True)), "k": {"no": "on", "yes": "off"}}
NAMES |= {"zone": {"in": "west", "out": "east"}}
CHANGES = {
    "order": lambda data: data.sample(frac=1, random_state=0),
    "names": lambda data: data.replace(NAMES).assign(a=-data["a"], b="b" + data["b"].astype(str)),
    "origin": lambda data: data.assign(x=data["x"] + SHIFT),
}


@cache
def sample(family):
    rng, n = np.random.default_rng(list(MODELS).index(family)), 700
    a, b, x = rng.integers(30, size=n), rng.integers(12, size=n), rng.uniform(1, 5, n)
    f, k = rng.choice([*"pqrs"], n, p=[0.15, 0.2, 0.3, 0.35]), rng.choice(["no", "yes"], n)
    eta = 0.3 * (x - 2) + 0.4 * (f == "q") * (k == "no") + rng.normal(0, 0.5, 12)[b]
    eta += rng.normal(0, 0.6, 30)[a] + rng.normal(0, 0.3, 30)[a] * (x - 3) * (family == "gaussian")
    y = draw(rng, family, eta)
    if "zi" in MODELS[family][1]:
        y *= rng.uniform(size=n) > 0.1 * x
    zone = np.where(f < "r", "in", "out")
    return pd.DataFrame({"y": y, "x": x, "f": f, "k": k, "zone": zone, "a": a, "b": b})


@cache
def numbers(family, change=None):
    """By name. Categories are asked for in their first order, whatever they are now called."""
    data = CHANGES[change](sample(family)) if change else sample(family)
    res, shift = (
        cde.fit(MODELS[family][0], data, family, **MODELS[family][1]),
        SHIFT * (change == "origin"),
    )
    at = {name: list(own.values() if change == "names" else own) for name, own in NAMES.items()}
    del at["zone"]
    new = data.loc[range(20)]
    new = pd.concat([new, new.assign(a=999)])
    means = res.marginal_means("f", by="k", at=at)
    found = {
        "means": means.table,
        "pairs": means.pairwise("holm"),
        "dunnett": means.pairwise("dunnett"),
        "proportional": res.marginal_means("k", at=at, weights="proportional", averaged=True).table,
        "curve": res.marginal_means("x", at={"x": shift + np.array([2, 4])}).table,
        "anova": [res.anova(kind).drop(columns="pvalue") for kind in (2, 3)],
        "fit": [res.llf, res.aic, res.residual_variance, res.rsquared_marginal],
        "shares": [res.rsquared_conditional, *res.icc.values(), *res.effect_variance.values()],
        "residuals": res.resid_pearson.sort_index(),
    }
    components = res.variance_components(method="wald").set_index("term")
    # With a random slope, the intercept's variance is that at the covariate's origin.
    is_at_origin = components.index.str.contains("Intercept") & (components["factor"] == "a")
    found["components"] = components[~is_at_origin | (family != "gaussian")].iloc[:, 1:]
    for effects in (True, False):
        for averaged in (True, False):
            how = {"effects": effects, "averaged": averaged}
            found[f"predictions {how}"] = res.get_prediction(new, **how).summary_frame()
            margins = res.get_margeff(dummy=True, **how).summary_frame().iloc[:, :2]
            # A category's effect is against the reference, so of two it only changes sign.
            found[f"margins {how}"] = margins[margins.index.str.match(r"x|k\[")].abs()
    if res.family.kind == "ordinal":
        found["probabilities"] = res.get_prediction(new, "prob", averaged=True).summary_frame()
    return {name: np.asarray(own, float) for name, own in found.items()}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("family", MODELS)
def test_the_numbers_stay(family, change):
    expected = numbers(family)
    for name, found in numbers(family, change).items():
        assert not np.isnan(found).any(), name
        assert_allclose(found, expected[name], rtol=1e-3, atol=1e-4, err_msg=name)
