"""Small routines on lanes, for the kernels: a matrix product, and exponentials."""

import math
from typing import NamedTuple

from planners.runtime.compiling import subroutine
from planners.tabular.rscpi.lanes import (
    Lanes,
    Pointer,
    fill,
    if_greater,
    multiply_add,
    nearest,
    power_of_two,
    skip,
)

_SERIES = tuple(1 / math.factorial(n) for n in range(18, 0, -1))
_LN2 = math.log(2)


class Matrix(NamedTuple):
    """A view of lanes in memory, with `[i, j]` at `start[i * row_stride + j * column_stride]`."""

    start: Pointer
    row_stride: int
    column_stride: int


@subroutine
def product(
    result: Matrix, first: Matrix, second: Matrix, sizes: tuple[int, int, int], accumulate: bool
) -> None:
    """Set `result[i, j]` to, or raise it by, the sum over k of `first[i, k] * second[k, j]`.

    `sizes` counts i, j and k. Tiles of 2 by 4 stay in registers, so six loads serve eight products.
    A tile at the edge repeats its last row or column, which writes the same sum twice.
    """
    out, out_i, out_j = result
    left, left_i, left_k = first
    right, right_k, right_j = second
    rows, columns, terms = sizes
    zero = fill(out[0], 0.0)
    for i in range(0, rows, 2):
        lower = min(i + 1, rows - 1)
        out0, out1 = skip(out, i * out_i), skip(out, lower * out_i)
        left0, left1 = skip(left, i * left_i), skip(left, lower * left_i)
        for j0 in range(0, columns, 4):
            j1 = min(j0 + 1, columns - 1)
            j2 = min(j0 + 2, columns - 1)
            j3 = min(j0 + 3, columns - 1)
            o0, o1, o2, o3 = j0 * out_j, j1 * out_j, j2 * out_j, j3 * out_j
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            if accumulate:
                a0, a1, a2, a3 = out0[o0], out0[o1], out0[o2], out0[o3]
                b0, b1, b2, b3 = out1[o0], out1[o1], out1[o2], out1[o3]
            for k in range(terms):
                a, b = left0[k * left_k], left1[k * left_k]
                row = skip(right, k * right_k)
                r0, r1 = row[j0 * right_j], row[j1 * right_j]
                r2, r3 = row[j2 * right_j], row[j3 * right_j]
                a0, b0 = multiply_add(a, r0, a0), multiply_add(b, r0, b0)
                a1, b1 = multiply_add(a, r1, a1), multiply_add(b, r1, b1)
                a2, b2 = multiply_add(a, r2, a2), multiply_add(b, r2, b2)
                a3, b3 = multiply_add(a, r3, a3), multiply_add(b, r3, b3)
            out0[o0], out0[o1], out0[o2], out0[o3] = a0, a1, a2, a3
            out1[o0], out1[o1], out1[o2], out1[o3] = b0, b1, b2, b3


@subroutine
def clear(array: Pointer, count: int) -> None:
    """Set the first `count` elements to 0."""
    for index in range(count):
        array[index] = fill(array[0], 0.0)


@subroutine
def extremes(array: Pointer, first: int, end: int) -> tuple[Lanes, Lanes]:
    """The lowest and the highest of `array[first:end]`, in each lane."""
    low = high = array[first]
    for index in range(first + 1, end):
        number = array[index]
        low = if_greater(low, number, number, low)
        high = if_greater(number, high, number, high)
    return low, high


@subroutine
def exprel(power: Lanes) -> Lanes:
    """`(exp(power) - 1) / power` for `power` from -1 to 1, which is 1 at 0."""
    total = fill(power, 0.0)
    for coefficient in _SERIES:
        total = multiply_add(total, power, fill(power, coefficient))
    return total


@subroutine
def exp(power: Lanes) -> Lanes:
    """The exponential, as a power of two times the series for what is left."""
    twos = nearest(power * fill(power, 1 / _LN2))
    rest = power - twos * fill(power, _LN2)
    # Where the power is huge, rounding leaves a rest that is far out of range and means nothing.
    rest = if_greater(rest * rest, fill(power, 1.0), fill(power, 0.0), rest)
    return multiply_add(rest, exprel(rest), fill(power, 1.0)) * power_of_two(twos)
