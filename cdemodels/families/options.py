"""Which families take ``zi=``, ``dispersion=``, ``var_weights=`` and ``trials=``."""

from collections.abc import Collection

from cdemodels.errors import OptionError
from cdemodels.families.base import CompiledFamily, Family
from cdemodels.families.varying.by_row import VaryingFamily
from cdemodels.families.zeros.inflated import ZeroInflated

_ROW_EFFECTS = "For extra variation, add a random effect with a level for each row."


def check_options(family: Family, given: Collection[str]) -> None:
    """Refuse any of these arguments that the family has no use for."""
    if "trials" in given and family.kind != "binary":
        raise OptionError(
            f'trials= is for family="binomial", not {family.name}. For an exposure write '
            "offset(log(n)), and for means of n rows pass var_weights=."
        )
    # A subclass that writes its own M does not use the kernels that these options need.
    has_kernels = isinstance(family, VaryingFamily) and type(family).terms is CompiledFamily.terms
    takes = {
        "zi": family.kind == "count",
        "dispersion": family.dispersion_name,
        "var_weights": getattr(family, "precision_sign", 0),
    }
    for option in sorted(set(given) - {"trials"}):
        if not (has_kernels and takes[option]):
            raise _refusal(option, family)


def _refusal(option: str, family: Family) -> OptionError:
    if option == "zi":
        takers = "poisson and negative_binomial families and their truncated forms"
        cure = 'Model y > 0 apart, with family="binomial".'
    elif option == "dispersion":
        takers = "gaussian, negative_binomial, truncated_negative_binomial, gamma and beta families"
        cures = {"count": "Use one of the negative binomial families.", "binary": _ROW_EFFECTS}
        cure = cures.get(family.kind, "Leave it out.")
    else:
        takers = "gaussian and gamma families"
        cures = {
            "count": "For a rate, model the count with offset(log(exposure)).",
            "binary": "For proportions pass trials=.",
        }
        cure = cures.get(family.kind, "To count rows several times, pass weights=.")
        if family.dispersion_name == "precision":
            cure = 'To multiply the precision by w, pass dispersion="~ offset(log(w))".'
    return OptionError(f"{option}= is for the built-in {takers}, not {family.name!r}. {cure}")


def distribution_of(family: Family, has_zi: bool) -> Family:
    """The response's distribution: its family, with extra zeros under ``zi=``."""
    if not has_zi:
        return family
    assert isinstance(family, VaryingFamily)
    return ZeroInflated(family)
