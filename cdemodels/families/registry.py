"""Families by name."""

import re
from typing import Any, TypeVar

from cdemodels.errors import OptionError, check_choice, warn
from cdemodels.families.base import Family
from cdemodels.families.beta import Beta
from cdemodels.families.binomial import Binomial
from cdemodels.families.gamma import Gamma
from cdemodels.families.gaussian import Gaussian
from cdemodels.families.negative_binomial import NegativeBinomial
from cdemodels.families.ordinal import OrderedLogit, OrderedProbit
from cdemodels.families.poisson import Poisson
from cdemodels.families.zeros.truncated import TruncatedNegativeBinomial, TruncatedPoisson

Registered = TypeVar("Registered", bound="Family | type[Family]")

_families: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "logit": Binomial("logit"),
    "probit": Binomial("probit"),
    "cloglog": Binomial("cloglog"),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "ordered_probit": OrderedProbit(),
    "ordered_logit": OrderedLogit(),
    "beta": Beta(),
    "truncated_poisson": TruncatedPoisson(),
    "truncated_negative_binomial": TruncatedNegativeBinomial(),
}
_BUILT_IN = frozenset(_families)
_STATSMODELS_LINKS = {
    "Gaussian": {"identity": "gaussian"},
    "Binomial": {"logit": "logit", "probit": "probit", "cloglog": "cloglog"},
    "Poisson": {"log": "poisson"},
    "NegativeBinomial": {"log": "negative_binomial"},
    "Gamma": {"log": "gamma"},
}
_R_NAMES = {
    "Gaussian": "gaussian normal lmer",
    "Binomial": "binomial bernoulli binary logistic",
    "Poisson": "poisson",
    "NegativeBinomial": "negativebinomial nbinom2 nbinom negbin negbinomial nb nb2 glmnb glmernb",
    "Gamma": "gamma",
    "Ordinal": "cumulative ordinal ordered clm clmm clmm2 polr ocat propodds",
    "Beta": "beta betafamily betar betareg",
    "TruncatedPoisson": "truncatedpoisson ztpoisson pospoisson",
    "TruncatedNegativeBinomial": "truncatednbinom2 truncatednegativebinomial posnegbinomial",
}
_LINKS = {
    **_STATSMODELS_LINKS,
    "Ordinal": {"logit": "ordered_logit", "probit": "ordered_probit"},
    "Beta": {"logit": "beta"},
    "TruncatedPoisson": {"log": "truncated_poisson"},
    "TruncatedNegativeBinomial": {"log": "truncated_negative_binomial"},
}
# Models that go by one name elsewhere, and take a family and zi= here.
_WITH_ZI = {
    "zip|(zi|zeroinflated)poisson|zeroinfl": "poisson",
    "zinb|(zi|zeroinflated)(negbin(omial)?|negativebinomial|nbinom2?)": "negative_binomial",
    "hurdle(poisson)?": "truncated_poisson",
    "hurdle(negbin(omial)?|negativebinomial|nbinom2?)": "truncated_negative_binomial",
}
_R_LINKS = {name: _LINKS[kind] for kind, names in _R_NAMES.items() for name in names.split()}
_R_LINK_NAMES = re.compile("logit|probit|cloglog|loglog|cauchit|identity|inverse|sqrt|log(?!istic)")
# The first pattern that matches a name, in lower case and without punctuation, gives the advice.
_NEAREST = {
    "nb(inom)?12?|quasipoisson|genpois|compois|bell": (
        "For overdispersed counts use family='negative_binomial', whose variance is "
        "mean + mean^2 / theta."
    ),
    "quasibinomial|betabinomial": (
        "For overdispersed trials use family='binomial', with a random effect for each row."
    ),
    "truncated.*": "For counts from 1 up use family='truncated_negative_binomial'.",
    "zeroone.*|ordbeta": "Model the 0s and 1s apart, and the rest with family='beta'.",
    "(zi|zeroinfl|hurdle).*|tweedie|tw": (
        "zi= is for counts. Otherwise model y > 0 apart, with family='binomial'."
    ),
    "lognormal": "Model log(y) with family='gaussian'.",
    "inversegaussian|weibull|exponential": "For positive, skewed amounts use family='gamma'.",
    "t|tfamily|studentt?|scat|skewnormal": "The nearest is family='gaussian'.",
    "multinom(ial)?|categorical|acat|[cs]ratio": (
        "For ordered categories use family='ordered_logit', a cumulative model."
    ),
    "quasi|cauchit|loglog": "To add it, subclass cde.families.Family.",
}


def register(family: Registered, name: str | None = None) -> Registered:
    """Make a family available as ``family=name``. Also works as a class decorator.

    Parameters
    ----------
    family : Family, or a subclass that takes no arguments
    name : str, optional
        The default is the family's own `name`. Built-in names cannot be taken.
    """
    instance = family() if isinstance(family, type) and issubclass(family, Family) else family
    if not isinstance(instance, Family):
        raise OptionError(f"{family!r} is not a family. Subclass cde.families.Family.")
    name = (name or instance.name).lower()
    if not name:
        raise OptionError("The family has no name. Set its `name`, or pass name=.")
    if name in _BUILT_IN:
        raise OptionError(f"{name!r} is a built-in family. Register yours under another name.")
    _families[name] = instance
    return family


def names() -> list[str]:
    """The names that `get` knows."""
    return list(_families)


def get(name: Any) -> Family:
    """Return the family for a name, a `Family` or a statsmodels family.

    Examples
    --------
    >>> import cdemodels as cde
    >>> cde.families.get("probit")
    Binomial(link='probit')
    """
    if isinstance(name, type) and (issubclass(name, Family) or _from_statsmodels(name)):
        name = name()
    if isinstance(name, Family):
        return name
    if _from_statsmodels(type(name)):
        return _translate(name)
    if isinstance(name, str) and name.lower() in _families:
        name = name.lower()
    elif isinstance(name, str) and (advice := _advice_on_r_name(name)):
        raise OptionError(f"family={name!r} is not known. {advice}")
    check_choice("family", name, _families)
    return _families[name]


def _advice_on_r_name(text: str) -> str | None:
    """Say what to write for a family of R's, such as ``nbinom2`` or ``binomial("probit")``."""
    head, _, arguments = text.lower().rpartition("::")[2].partition("(")
    name = re.sub(r"[\W_]", "", head)
    if name in _R_LINKS:
        links = _R_LINKS[name]
        link = next(iter(_R_LINK_NAMES.findall(arguments)), None)
        if link in links:
            return f"Use family={links[link]!r}."
        choices = " or ".join(f"family={own!r} (the {key} link)" for key, own in links.items())
        return f"Use {choices}." if link is None else f"The {link} link is lacking. Use {choices}."
    for pattern, own in _WITH_ZI.items():
        if re.fullmatch(pattern, name):
            return f"Use family={own!r} with zi='~ 1'."
    for pattern, advice in _NEAREST.items():
        if re.fullmatch(pattern, name):
            return f"That family is not available. {advice}"
    return None


def _from_statsmodels(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.genmod.families.family")


def _translate(family: Any) -> Family:
    kind, link = type(family).__name__, type(family.link).__name__
    if kind not in _STATSMODELS_LINKS:
        raise OptionError(
            f"statsmodels' {kind} family has no counterpart here. Choose from "
            f"{', '.join(_STATSMODELS_LINKS)}, or write a cde.families.Family."
        )
    links = _STATSMODELS_LINKS[kind]
    if link.lower() not in links:
        raise OptionError(
            f"The {kind} family is not available with the {link} link, only with "
            f"{' or '.join(links)}. Use family={next(iter(links.values()))!r}."
        )
    if kind == "NegativeBinomial" and family.alpha != 1:
        warn(f"alpha={family.alpha:g} is not used: the dispersion is always estimated.")
    return _families[links[link.lower()]]
