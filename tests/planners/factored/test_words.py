"""The vector type, against NumPy's unsigned 32-bit arithmetic."""

import numpy as np
import pytest

from planners.factored.words import COUNT, MARGIN, counting, filled, load, look_up, reaches, store
from planners.runtime.compiling import kernel


@kernel
def operate(left, right, number, out):
    one, other = load(left, 0), load(right, 0)
    store(out, 0 * COUNT, one + other)
    store(out, 1 * COUNT, one - other)
    store(out, 2 * COUNT, one * other)
    store(out, 3 * COUNT, one ^ other)
    store(out, 4 * COUNT, one >> 7)
    store(out, 5 * COUNT, reaches(one, other))
    store(out, 6 * COUNT, filled(number) + counting())
    one *= number
    store(out, 7 * COUNT, one)


@kernel
def pick(table, start, size, indices, out):
    for first in range(0, indices.size, COUNT):
        store(out, 1 + first, look_up(table, start, size, load(indices, first)))


def test_arithmetic_is_unsigned_and_wraps_round():
    left, right = np.random.default_rng(0).integers(2**32, size=(2, COUNT), dtype=np.uint32)
    left[:3] = 0, 2**32 - 1, right[2]
    low_bits = np.uint32(2**32 - 3)
    out = np.zeros((8, COUNT), np.uint32)

    operate(left, right, 2**40 - 3, out)

    expected = [
        left + right,
        left - right,
        left * right,
        left ^ right,
        left >> 7,
        left >= right,
        low_bits + np.arange(COUNT, dtype=np.uint32),
        left * low_bits,
    ]
    np.testing.assert_array_equal(out, expected)


# With AVX-512, a table is read in pieces of 32 entries, unless it has more than 256.
@pytest.mark.parametrize("size", [1, 16, 31, 32, 33, 64, 65, 255, 256, 257, 1000])
def test_a_look_up_finds_every_entry_of_a_table_of_any_size(size):
    rng = np.random.default_rng(size)
    table = rng.integers(2**32, size=5 + size + MARGIN, dtype=np.uint32)
    indices = np.resize(rng.permutation(size), 64 * COUNT).astype(np.int16)
    out = np.zeros(indices.size + 2, np.int16)

    pick(table, 5, size, indices, out)

    low_halves = table[5 + indices].astype(np.int16)
    assert out.tolist() == [0, *low_halves, 0]
