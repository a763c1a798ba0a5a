"""Arithmetic on panels of eight doubles, for use inside kernels.

LLVM does not vectorise a short loop under a gather, so the row kernels do so explicitly. A panel
is one AVX-512 register, two AVX2 or four NEON ones. Positions count elements from the start of a
C-contiguous array, whatever its shape, and are not checked.
A function that takes a panel also takes a half panel.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from cdemodels._base.types import Array
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.sharing.scratch import large_zeros

WIDTH, HALF = 8, 4
_VECTOR, _HALF_VECTOR = (ir.VectorType(ir.DoubleType(), width) for width in (WIDTH, HALF))
_INT32 = ir.IntType(32)


def padded(n_columns: int, width: int = WIDTH) -> int:
    """Round up to whole panels."""
    return -(-n_columns // width) * width


def panel_zeros(n_rows: int, n_columns: int) -> Array:
    """Zeros in whole panels, each on its own cache line."""
    out = panel_empty(n_rows, n_columns)
    out.fill(0.0)
    return out


def panel_empty(n_rows: int, n_columns: int) -> Array:
    return work_array(n_rows, padded(n_columns))


def overreadable(n_rows: int, n_columns: int) -> Array:
    """Flat zeros for a row-major matrix, with room to load a whole panel from its last row."""
    return large_zeros(n_rows * n_columns + WIDTH)


def flattened(matrix: Array) -> Array:
    """An `overreadable` copy."""
    out = overreadable(*matrix.shape)
    out[: matrix.size].reshape(matrix.shape)[:] = matrix
    return out


class PanelType(types.Type):
    def __init__(self, vector: Any) -> None:
        super().__init__(name=f"Panel{vector.count}")
        self.vector = vector


_PANEL, _HALF_PANEL = PanelType(_VECTOR), PanelType(_HALF_VECTOR)


@register_model(PanelType)
class _PanelModel(models.PrimitiveModel):
    def __init__(self, manager: Any, panel_type: Any) -> None:
        super().__init__(manager, panel_type, panel_type.vector)


def _operation(typer: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a numba intrinsic of a function that writes LLVM code with a builder.

    `typer` takes numba's typing context and the types of what a kernel passes, and returns the
    signature. Where a kernel passes an array and a position, the function gets one address.
    """

    def decorate(write: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if arguments and isinstance(signature.args[0], types.Array):
                array = context.make_array(signature.args[0])(context, builder, arguments[0])
                arguments = builder.gep(array.data, [arguments[1]]), *arguments[2:]
            value = write(builder, *arguments)
            return context.get_dummy_value() if value is None else value

        # numba reads the parameters from `typer`, and the name from `write`.
        typed = wraps(typer)(lambda *given: (typer(*given), generate))
        typed.__name__, typed.__doc__ = write.__name__, write.__doc__
        return intrinsic(typed)

    return decorate


def _shuffled(builder: Any, vector: Any, positions: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_INT32, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, order)


def _as_panel(builder: Any, value: Any, vector: Any) -> Any:
    if value.type == vector:
        return value
    first = builder.insert_element(ir.Constant(vector, None), value, _INT32(0))
    return _shuffled(builder, first, [0] * vector.count)


def _multiply_add(builder: Any, factor: Any, panel: Any, addend: Any) -> Any:
    product = builder.fmul(_as_panel(builder, factor, panel.type), panel, flags=("contract",))
    return builder.fadd(addend, product, flags=("contract",))


@intrinsic
def keep_loops(typing: Any, shape: Any) -> Any:
    """Unless `shape` is a tuple, stop LLVM from unrolling and vectorising this kernel's loops.

    A loop over a level's effects mostly runs once or twice, so that would slow both the kernel and
    its compilation.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(shape, types.BaseTuple):
            builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.void(shape), generate


@intrinsic
def on_stack(typing: Any, size: Any) -> Any:
    """A few uninitialised doubles for the length of a kernel, which cannot allocate."""
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np.arrayobj import populate_array

        array = context.make_array(kind)(context, builder)
        data, eight = builder.alloca(ir.DoubleType(), arguments[0]), arguments[0].type(8)
        data.align = 64
        populate_array(array, data, list(arguments), [eight], eight, None)
        return array._getvalue()

    return kind(types.intp), generate


@_operation(lambda _, array, position: array.dtype(array, types.intp))
def at(builder: Any, address: Any) -> Any:
    """One element, without the test for a negative index."""
    return builder.load(address)


@_operation(lambda _, array, position, value: types.void(array, types.intp, types.float64))
def add_at(builder: Any, address: Any, value: Any) -> None:
    """Add to one element of a float64 array."""
    builder.store(builder.fadd(builder.load(address), value), address)


@_operation(lambda _, array, position: types.void(array, types.intp))
def prefetch(builder: Any, address: Any) -> None:
    """Start bringing a panel into cache."""
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])


@_operation(lambda _, array, position: _PANEL(array, types.intp))
def load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)


@_operation(lambda _, array, position: _HALF_PANEL(array, types.intp))
def load_half(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _HALF_VECTOR.as_pointer()), align=8)


@_operation(lambda _, value: _HALF_PANEL(types.float64))
def half_of(builder: Any, value: Any) -> Any:
    """A half panel with this value throughout."""
    return _as_panel(builder, value, _HALF_VECTOR)


@_operation(lambda _, array, position, panel: types.void(array, types.intp, panel))
def store(builder: Any, address: Any, panel: Any) -> None:
    builder.store(panel, builder.bitcast(address, panel.type.as_pointer()), align=8)


@_operation(lambda _, factor, panel, addend: panel(factor, panel, panel))
def fma(builder: Any, factor: Any, panel: Any, addend: Any) -> Any:
    """``factor * panel + addend``, where the factor is a number or a panel."""
    return _multiply_add(builder, factor, panel, addend)


@_operation(lambda _, array, position, factor, panel: types.void(array, types.intp, factor, panel))
def accumulate(builder: Any, address: Any, factor: Any, panel: Any) -> None:
    """Add ``factor * panel`` to a panel in memory."""
    address = builder.bitcast(address, panel.type.as_pointer())
    total = _multiply_add(builder, factor, panel, builder.load(address, align=8))
    builder.store(total, address, align=8)


@_operation(lambda _: _PANEL())
def zero(builder: Any) -> Any:
    # Negative zero is the exact identity of addition, so LLVM can drop the first add.
    return ir.Constant(_VECTOR, [-0.0] * WIDTH)


@_operation(lambda _, count: _PANEL(types.intp))
def leading_ones(builder: Any, count: Any) -> Any:
    """A panel of `count` ones and then zeros, to cancel what is read past a row's end."""
    positions = ir.Constant(_VECTOR, [float(j) for j in range(WIDTH)])
    limit = _as_panel(builder, builder.sitofp(count, ir.DoubleType()), _VECTOR)
    return builder.uitofp(builder.fcmp_ordered("<", positions, limit), _VECTOR)


@_operation(lambda _, panel: types.float64(panel))
def total(builder: Any, panel: Any) -> Any:
    """The sum of a panel's elements."""
    width = panel.type.count
    for distance in (d for d in (4, 2, 1) if d < width):
        positions = [j ^ distance for j in range(width)]
        panel = builder.fadd(panel, _shuffled(builder, panel, positions))
    return builder.extract_element(panel, _INT32(0))
