"""A Numba type that holds one number for each of several independent runs.

Kernels add and multiply lanes as they would numbers, and each operation is one vector instruction
whatever the model's shape. An array's dtype picks the arithmetic, as `precision` describes.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from planners.tabular.rscpi.arithmetic import Plain, Wide

Lanes = Any  # only compiled code holds these two
Pointer = Any  # to lanes in memory; indexed like a flat array, without checks

_ARITHMETIC: dict[str, Any] = {"float32": Plain(32), "float64": Plain(64), "int64": Wide()}
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")

FLUSH_DENORMALS = 0x9FC0  # x86's default mode, with "flush to zero" and "denormals are zero"


class LanesType(types.Type):
    """The Numba type of lanes that are stored in arrays of dtype `storage`."""

    def __init__(self, storage: str) -> None:
        self.storage = storage
        super().__init__(name=f"lanes({storage})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, _ARITHMETIC[lanes.storage].type)


def _expose(function: Callable[..., Any], method: str) -> None:
    """Make `function`, called on lanes of one type, emit the arithmetic's `method`."""

    @type_callable(function)
    def _type(context: Any) -> Any:
        def result(first: Any, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
            alike = all(other in (first, None) for other in (second, third, fourth))
            return first if isinstance(first, LanesType) and alike else None

        return result

    @lower_builtin(function, LanesType, types.VarArg(LanesType))
    def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(_ARITHMETIC[signature.return_type.storage], method)(builder, *values)


def _operation(declaration: Callable[..., Lanes]) -> Callable[..., Lanes]:
    _expose(declaration, declaration.__name__)
    return declaration


for _name in ("add", "sub", "mul", "truediv"):
    _expose(getattr(operator, _name), _name)
    _expose(getattr(operator, f"i{_name}"), _name)


@_operation
def multiply_add(left: Lanes, right: Lanes, term: Lanes) -> Lanes:
    """`left * right + term`."""


@_operation
def if_greater(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """In each lane, `then if left > right else otherwise`."""


@_operation
def nearest(number: Lanes) -> Lanes:
    """The nearest whole number."""


@_operation
def power_of_two(whole: Lanes) -> Lanes:
    """`2 ** whole`."""


@intrinsic
def fill(typing: Any, like: Any, number: Any) -> Any:
    """`number` in every lane, with the type of the lanes `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _ARITHMETIC[like.storage].fill(builder, values[1])

    return like(like, types.float64), emit


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The start of an array from `Precision.zeros`."""
    result = types.CPointer(LanesType(array.dtype.name))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(result))

    return result(array), emit


@intrinsic
def skip(typing: Any, start: Any, count: Any) -> Any:
    """The pointer `count` places after `start`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return start(start, types.intp), emit


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set the thread's floating-point mode, and return the old one.

    Only x86 is slow on denormal numbers, so elsewhere this does nothing.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = cgutils.alloca_once_value(builder, values[0])
        new = cgutils.alloca_once_value(builder, values[0])
        if _IS_X86:
            takes_address = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
            for name, slot in (("llvm.x86.sse.stmxcsr", old), ("llvm.x86.sse.ldmxcsr", new)):
                function = cgutils.get_or_insert_function(builder.module, takes_address, name)
                builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
        return builder.load(old)

    return types.int32(types.int32), emit
