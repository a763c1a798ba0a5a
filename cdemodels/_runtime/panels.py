"""Arithmetic on panels of eight doubles, for use inside kernels.

LLVM does not vectorise a short loop under a gather, so the row kernels say it outright. A panel
is one AVX-512 register, two AVX2 or four NEON ones. Positions count elements from the start of a
C-contiguous array, whatever its shape, and are not checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from cdemodels._runtime.memory import work_array
from cdemodels._types import Array

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)


def padded(n_columns: int) -> int:
    """Round up to whole panels."""
    return -(-n_columns // WIDTH) * WIDTH


def panel_zeros(n_rows: int, n_columns: int) -> Array:
    """Zeros in whole panels, each on its own cache line."""
    out = panel_empty(n_rows, n_columns)
    out.fill(0.0)
    return out


def panel_empty(n_rows: int, n_columns: int) -> Array:
    return work_array(n_rows, padded(n_columns))


def overreadable(n_rows: int, n_columns: int) -> Array:
    """Flat zeros for a row-major matrix, with room to load a whole panel from its last row."""
    return np.zeros(n_rows * n_columns + WIDTH)


class PanelType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Panel")


_PANEL = PanelType()


@register_model(PanelType)
class _PanelModel(models.PrimitiveModel):
    def __init__(self, manager: Any, panel_type: Any) -> None:
        super().__init__(manager, panel_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _panel_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, WIDTH), lanes))


def _as_panel(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT32(0))
    return _shuffled(builder, first, [0] * WIDTH)


@intrinsic
def at(typing: Any, array: Any, position: Any) -> Any:
    """One element, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, types.intp), generate


@intrinsic
def add_at(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """Add to one element of a float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(address), arguments[2]), address)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.float64), generate


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Start bringing a panel into cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_panel_address(context, builder, signature, arguments), align=8)

    return _PANEL(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, position: Any, panel: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _panel_address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _PANEL), generate


def _multiply_add(builder: Any, factor: Any, panel: Any, addend: Any) -> Any:
    product = builder.fmul(_as_panel(builder, factor), panel, flags=("contract",))
    return builder.fadd(addend, product, flags=("contract",))


@intrinsic
def fma(typing: Any, factor: Any, panel: Any, addend: Any) -> Any:
    """``factor * panel + addend``, where the factor is a number or a panel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return _PANEL(factor, _PANEL, _PANEL), generate


@intrinsic
def accumulate(typing: Any, array: Any, position: Any, factor: Any, panel: Any) -> Any:
    """Add ``factor * panel`` to a panel in memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _panel_address(context, builder, signature, arguments)
        total = _multiply_add(builder, arguments[2], arguments[3], builder.load(address, align=8))
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, factor, _PANEL), generate


@intrinsic
def zero(typing: Any) -> Any:
    # Negative zero is the exact identity of addition, so LLVM can drop the first add.
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(_VECTOR, [-0.0] * WIDTH)

    return _PANEL(), generate


@intrinsic
def leading_ones(typing: Any, count: Any) -> Any:
    """A panel of `count` ones and then zeros, to cancel what is read past a row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(_VECTOR, [float(lane) for lane in range(WIDTH)])
        limit = _as_panel(builder, builder.sitofp(arguments[0], ir.DoubleType()))
        return builder.uitofp(builder.fcmp_ordered("<", lanes, limit), _VECTOR)

    return _PANEL(types.intp), generate


@intrinsic
def total(typing: Any, panel: Any) -> Any:
    """The sum of a panel's elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for distance in (4, 2, 1):
            lanes = [lane ^ distance for lane in range(WIDTH)]
            value = builder.fadd(value, _shuffled(builder, value, lanes))
        return builder.extract_element(value, _INT32(0))

    return types.float64(_PANEL), generate
