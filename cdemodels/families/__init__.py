"""Outcome families, and the registry that finds them by name."""

from cdemodels.families.base import Family
from cdemodels.families.beta import Beta
from cdemodels.families.binomial import Binomial
from cdemodels.families.gamma import Gamma
from cdemodels.families.gaussian import Gaussian
from cdemodels.families.negative_binomial import NegativeBinomial
from cdemodels.families.ordinal import OrderedLogit, OrderedProbit
from cdemodels.families.poisson import Poisson
from cdemodels.families.registry import get, names, register
from cdemodels.families.zeros.truncated import TruncatedNegativeBinomial, TruncatedPoisson

__all__ = [
    "Beta",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "OrderedLogit",
    "OrderedProbit",
    "Poisson",
    "TruncatedNegativeBinomial",
    "TruncatedPoisson",
    "get",
    "names",
    "register",
]
