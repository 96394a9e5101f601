"""A Numba type that holds an unsigned 32-bit word for each of 16 episodes.

Numba widens integers to 64 bits, and LLVM then neither vectorises their loops well nor looks up
tables in vectors. With this type each operation is one vector instruction, or a few where the
processor's vectors are shorter. Arrays are indexed as if they were flat, without checks.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Words = Any  # only compiled code holds them
COUNT = 16  # words in a vector
MARGIN = 2 * COUNT  # elements that `look_up` may read past the end of a table

_SMALL_TABLE = 256  # words; with AVX-512, permuting as many beats gathering from memory
_WORD = ir.IntType(32)
_VECTOR = ir.VectorType(_WORD, COUNT)


class WordsType(types.Type):
    """The Numba type."""

    def __init__(self) -> None:
        super().__init__(name="words")


_WORDS = WordsType()


@register_model(WordsType)
class _WordsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, words: WordsType) -> None:
        super().__init__(manager, words, _VECTOR)


def _as_words(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Words as they are, and a number's low 32 bits in every place."""
    if kind == _WORDS:
        return value
    word = context.cast(builder, value, kind, types.uint32)
    first = builder.insert_element(_VECTOR(None), word, _WORD(0))
    return builder.shuffle_vector(first, first, _VECTOR(None))


def _expose(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Give `function` a meaning for words on the left, and words or a number on the right."""

    @type_callable(function)
    def _type(context: Any) -> Any:
        return lambda left, right: _WORDS if left == _WORDS else None

    @lower_builtin(function, WordsType, types.Any)
    def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, values[0], _as_words(context, builder, values[1], signature.args[1]))


def reaches(left: Words, right: Words | int) -> Words:
    """1 where `left >= right`, and 0 elsewhere."""


_expose(reaches, lambda builder, *both: builder.zext(builder.icmp_unsigned(">=", *both), _VECTOR))

# Python's operators with LLVM's instructions. All wrap round at 32 bits.
_INSTRUCTIONS = {"add": "add", "sub": "sub", "mul": "mul", "xor": "xor", "rshift": "lshr"}
for _operator, _instruction in _INSTRUCTIONS.items():
    _expose(getattr(operator, _operator), getattr(ir.IRBuilder, _instruction))
    _expose(getattr(operator, f"i{_operator}"), getattr(ir.IRBuilder, _instruction))


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _place(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """A pointer to the vector of integers that begins at `index`."""
    vector = ir.VectorType(ir.IntType(kind.dtype.bitwidth), COUNT)
    start = builder.gep(_data(context, builder, kind, array), [index])
    return builder.bitcast(start, vector.as_pointer()), vector


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """Words that are all `number`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_words(context, builder, values[0], signature.args[0])

    return _WORDS(types.int64), emit


@intrinsic
def counting(typing: Any) -> Any:
    """The words 0, 1, 2 and so on."""
    return _WORDS(), lambda *_: _VECTOR(list(range(COUNT)))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The elements from `index` on, of 16 or 32 bits each."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, _ = _place(context, builder, array, *values)
        return builder.zext(builder.load(place, align=2), _VECTOR)

    return _WORDS(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, words: Any) -> Any:
    """Write the words' bits from `index` on. An array of 16 bits takes the low ones."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, vector = _place(context, builder, array, *values[:2])
        builder.store(builder.trunc(values[2], vector), place, align=2)

    return types.none(array, types.intp, _WORDS), emit


@intrinsic
def look_up(typing: Any, array: Any, start: Any, size: Any, indices: Any) -> Any:
    """The bits of `array[start + indices]`, for indices below `size`.

    The array has elements of 32 bits, and goes on for `MARGIN` past its last table.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(_data(context, builder, array, values[0]), [values[1]])
        table = builder.bitcast(first, _WORD.as_pointer())
        if "+avx512f" not in context.codegen().magic_tuple()[2].split(","):
            return _gathered(builder, table, values[3])
        found = cgutils.alloca_once(builder, _VECTOR)
        is_small = builder.icmp_unsigned("<=", values[2], values[2].type(_SMALL_TABLE))
        with builder.if_else(is_small) as (small, large):
            with small:
                _permute(builder, table, values[2], values[3], found)
            with large:
                builder.store(_gathered(builder, table, values[3]), found)
        return builder.load(found)

    return _WORDS(array, types.intp, types.intp, _WORDS), emit


def _gathered(builder: Any, table: Any, indices: Any) -> Any:
    # llvmlite cannot work out the type of a vector of addresses, so it is set afterwards.
    places = builder.gep(table, [_WORD(0)])
    places.indices = [indices]
    places.type = ir.VectorType(table.type, COUNT)
    everywhere = ir.VectorType(ir.IntType(1), COUNT)([1] * COUNT)
    name = f"llvm.masked.gather.v{COUNT}i32.v{COUNT}p0i32"
    return _call(builder, name, places, _WORD(4), everywhere, _VECTOR(None))


def _permute(builder: Any, table: Any, size: Any, indices: Any, found: Any) -> None:
    """Look up two vectors of the table at a time, in registers.

    The permutation reads only the low five bits of an index, so it gives the right word for the
    indices that lie in the present 32 entries. Each piece overwrites the results of all indices at
    or past its start, and so the last piece to write an index's result is the one that holds it.
    """

    def picked(first: Any) -> Any:
        low = builder.bitcast(builder.gep(table, [first]), _VECTOR.as_pointer())
        high = builder.gep(low, [_WORD(1)])
        halves = [builder.load(half, align=4) for half in (low, high)]
        return _call(builder, "llvm.x86.avx512.vpermi2var.d.512", halves[0], indices, halves[1])

    builder.store(picked(size.type(0)), found)
    left = cgutils.alloca_once_value(builder, indices)  # counted from the present piece's start
    step = size.type(MARGIN)
    with cgutils.for_range_slice(builder, step, size, step) as (first, _):
        builder.store(builder.sub(builder.load(left), _VECTOR([MARGIN] * COUNT)), left)
        is_reached = builder.icmp_signed(">=", builder.load(left), _VECTOR(None))
        builder.store(builder.select(is_reached, picked(first), builder.load(found)), found)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
