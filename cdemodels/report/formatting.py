"""Numbers as short text that keeps their information, however tiny or huge they are."""

import math


def format_number(
    value: float, error: float | None = None, decimals: int = 4, significant: int = 2
) -> str:
    """Format a number, with more decimals if its standard error needs them to be seen.

    Examples
    --------
    >>> format_number(-0.25), format_number(3.2e-9), format_number(5e12)
    ('-0.2500', '3.200e-09', '5.000e+12')
    >>> format_number(1.5, error=0.00002)
    '1.500000'
    """
    if not math.isfinite(value):
        return str(float(value))
    if value == 0:
        return f"{0:.{decimals}f}"
    magnitude = math.floor(math.log10(abs(value)))
    resolution = math.floor(math.log10(error)) if error and math.isfinite(error) else magnitude
    if max(magnitude, resolution) < -4 or min(magnitude, resolution) >= 5 or magnitude >= 12:
        return f"{value:.{min(max(3, magnitude - resolution + 1), 14)}e}"
    decimals = max(decimals, min(significant - 1 - resolution, 14 - magnitude))
    # Adding zero turns -0.0 into 0.0.
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def format_criterion(value: float) -> str:
    """Format a log-likelihood or a criterion, whose differences matter at any size."""
    if math.isnan(value):  # An updated fit has none.
        return ""
    return f"{value:,.2f}" if abs(value) < 1e13 else f"{value:.6e}"


def format_pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def format_count(value: float) -> str:
    """Format a number of rows, which weights can make fractional."""
    return f"{value:,.0f}" if value == round(value) else f"{value:,.2f}"
