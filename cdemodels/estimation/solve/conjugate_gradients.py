"""Preconditioned conjugate gradients, for many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import WIDTH, accumulate, fma, load, panel_zeros, store

# Conjugate gradients give up after this many products. A column stops changing once its squared
# residual is below this share of its limit.
_MAX_PRODUCTS, _DONE_SHARE = 2000, 1e-8


@kernel
def _add_products(left: Array, right: Array, out: Array) -> None:
    width = left.shape[1]
    for row in range(len(left)):
        for column in range(0, width, WIDTH):
            position = row * width + column
            accumulate(out, column, load(left, position), load(right, position))


@kernel
def _combine(factors: Array, scaled: Array, addend: Array, out: Array) -> None:
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, WIDTH):
            position = row * width + column
            value = fma(load(factors, column), load(scaled, position), load(addend, position))
            store(out, position, value)


def column_products(left: Array, right: Array) -> Array:
    """The inner product of each pair of columns."""
    out = np.zeros(left.shape[1])
    _add_products(left, right, out)
    return out


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    solution: Array,
    residual: Array,
    limits: Array,
    steps: list[tuple[Array, Array]] | None = None,
    *,
    scaled_limits: bool = False,
) -> bool:
    """Improve `solution` and `residual` in place until each squared residual is within its limit.

    Returns whether that happened. `steps`, if given, collects the recurrence's coefficients.
    With `scaled_limits`, residuals are measured through the preconditioner. A column that meets
    negative curvature takes one last step, as if that were positive, and has failed.
    """
    direction, energy = panel_zeros(*residual.shape), np.zeros(residual.shape[1])
    has_failed = np.zeros(len(energy), bool)
    for n_products in range(_MAX_PRODUCTS):
        scaled = precondition(residual)
        energy, before = column_products(residual, scaled), energy
        squares = energy if scaled_limits else column_products(residual, residual)
        # One step is always taken, so that a warm start responds to even a small change.
        if n_products and not ((squares > limits) & ~has_failed).any():
            return not (squares > limits).any()
        # Further steps on such a column would only amplify rounding error.
        energy[(squares <= _DONE_SHARE * limits) | has_failed] = 0.0
        memory = _ratio(energy, before)
        _combine(memory, direction, scaled, direction)
        product = multiply(direction)
        curvature = column_products(direction, product)
        has_failed |= curvature < 0
        length = _ratio(energy, np.abs(curvature))
        _combine(length, direction, solution, solution)
        _combine(-length, product, residual, residual)
        if steps is not None:
            steps.append((length, memory))
    return False
