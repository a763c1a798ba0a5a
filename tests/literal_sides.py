"""Models with ``zi=``, ``dispersion=`` and ``var_weights=``, written out with SciPy's densities."""

from typing import NamedTuple

import numpy as np
import side_designs
from scipy import stats
from scipy.special import expit


def log_density(family, y, eta, log_dispersion, logit=None):
    dispersion = np.exp(log_dispersion)
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, np.sqrt(dispersion))
    if family == "gamma":
        return stats.gamma.logpdf(y, dispersion, scale=np.exp(eta) / dispersion)
    if family == "beta":
        return stats.beta.logpdf(y, expit(eta) * dispersion, expit(-eta) * dispersion)
    counts = stats.poisson(np.exp(eta))
    if family.endswith("negative_binomial"):
        counts = stats.nbinom(dispersion, expit(log_dispersion - eta))
    own = counts.logpmf(y)
    if family.startswith("truncated"):
        own = np.where(y > 0, own - np.log(counts.sf(0)), -np.inf)
    if logit is None:
        return own
    return np.logaddexp(np.where(y == 0, logit, -np.inf), own) - np.logaddexp(0, logit)


class Model(NamedTuple):
    """zi follows x, the dispersion follows g, and the precision weights are w."""

    family: str
    has_zi: bool = False
    has_dispersion: bool = False
    has_weights: bool = False

    def __str__(self):
        return "-".join([self.family, *self.options])

    @property
    def options(self):
        given = {"zi": "~ x", "dispersion": "~ g", "var_weights": "w"}
        return {k: v for (k, v), is_used in zip(given.items(), self[1:], strict=True) if is_used}

    def data(self, **design):
        spread = (2.5 if self.family == "beta" else 1.0, 0.7 * self.has_dispersion)
        zi = (-0.8, 0.6) if self.has_zi else None
        data = side_designs.crossed(self.family, zi=zi, spread=spread, **design)
        return data.assign(w=np.random.default_rng(5).uniform(0.5, 2, len(data)))

    def estimates(self, res):
        """The coefficients of the mean, zi and the dispersion, and any errors for them."""
        spread = res.dispersion_params if self.has_dispersion else res.family_values
        # A fit by least squares reports the unbiased variance.
        spread = spread - np.log(res.record.scale_correction)
        errors = np.concatenate([res.bse, res.zi_bse, res.dispersion_bse])
        return np.concatenate([res.params, res.zi_params, spread]), errors

    def by_row(self, data, vector, effects=0.0):
        """The rows' log-densities under "y ~ x + g", with any leading axes that `effects` has."""
        x, g, y = (data[name].to_numpy() for name in "xgy")
        beta, zi, spread = np.split(vector, [3, 3 + 2 * self.has_zi])
        log_dispersion = np.polyval(spread[::-1], g) if len(spread) else 0.0
        if self.has_weights:
            log_dispersion += np.log(data["w"].to_numpy()) * (1 if self.family == "gamma" else -1)
        eta = beta[0] + beta[1] * x + beta[2] * g + effects
        return log_density(
            self.family, y, eta, log_dispersion, zi[0] + zi[1] * x if len(zi) else None
        )


MODELS = [
    Model("poisson", has_zi=True),
    Model("negative_binomial", has_zi=True, has_dispersion=True),
    Model("negative_binomial", has_dispersion=True),
    Model("truncated_poisson"),
    Model("truncated_poisson", has_zi=True),
    Model("truncated_negative_binomial", has_zi=True),
    Model("gaussian", has_dispersion=True),
    Model("gaussian", has_weights=True),
    Model("gamma", has_dispersion=True, has_weights=True),
    Model("beta"),
    Model("beta", has_dispersion=True),
]
