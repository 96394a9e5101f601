"""Small routines on lanes, for the kernels: a matrix product, and exponentials."""

import math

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


@subroutine
def product(
    out: Pointer,
    out_i: int,
    out_j: int,
    left: Pointer,
    left_i: int,
    left_k: int,
    right: Pointer,
    right_j: int,
    right_k: int,
    sizes: tuple[int, int, int],
    accumulate: bool,
) -> None:
    """Set `out[i, j]` to, or raise it by, the sum over k of `left[i, k] * right[j, k]`.

    Each array is followed by its strides, and `sizes` counts i, j and k. Tiles of 2 by 4 stay in
    registers. A tile at the edge repeats its last row or column, which writes the same sum twice.
    """
    rows, columns, terms = sizes
    zero = fill(out[0], 0.0)
    for i in range(0, rows, 2):
        lower = min(i + 1, rows - 1)
        out0, out1 = skip(out, i * out_i), skip(out, lower * out_i)
        left0, left1 = skip(left, i * left_i), skip(left, lower * left_i)
        for j0 in range(0, columns, 4):
            j1, j2, j3 = (
                min(j0 + 1, columns - 1),
                min(j0 + 2, columns - 1),
                min(j0 + 3, columns - 1),
            )
            o0, o1, o2, o3 = j0 * out_j, j1 * out_j, j2 * out_j, j3 * out_j
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            if accumulate:
                a0, a1, a2, a3 = out0[o0], out0[o1], out0[o2], out0[o3]
                b0, b1, b2, b3 = out1[o0], out1[o1], out1[o2], out1[o3]
            for k in range(terms):
                a, b, column = left0[k * left_k], left1[k * left_k], skip(right, k * right_k)
                r0, r1 = column[j0 * right_j], column[j1 * right_j]
                r2, r3 = column[j2 * right_j], column[j3 * right_j]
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
        x = array[index]
        low, high = if_greater(low, x, x, low), if_greater(x, high, x, high)
    return low, high


@subroutine
def exprel(x: Lanes) -> Lanes:
    """`(exp(x) - 1) / x` for `x` from -1 to 1, which is 1 at 0."""
    total = fill(x, 0.0)
    for coefficient in _SERIES:
        total = multiply_add(total, x, fill(x, coefficient))
    return total


@subroutine
def exp(x: Lanes) -> Lanes:
    """`exp(x)`."""
    twos = nearest(x * fill(x, 1 / _LN2))
    rest = x - twos * fill(x, _LN2)
    # Where x is huge, rounding leaves a rest that is far out of range and means nothing.
    rest = if_greater(rest * rest, fill(x, 1.0), fill(x, 0.0), rest)
    return multiply_add(rest, exprel(rest), fill(x, 1.0)) * power_of_two(twos)
