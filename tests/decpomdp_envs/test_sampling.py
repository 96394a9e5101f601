import numpy as np
import pytest

from decpomdp_envs.sampling import RowSampler
from tests.support import random_distributions


@pytest.mark.parametrize("longest", [1, 2, 3, 4, 5, 16, 17, 100])
def test_both_draws_invert_each_rows_cumulative_distribution(longest):
    rng = np.random.default_rng(longest)
    lengths = [*rng.integers(1, longest + 1, size=8), longest, 1]
    table = [random_distributions(rng, (length,)) for length in lengths]
    row_start = np.cumsum([0, *lengths])
    sampler = RowSampler(row_start, np.concatenate(table))
    rows = rng.integers(len(table), size=1000)
    uniforms = rng.random(1000)

    expected = [
        row_start[row] + (np.cumsum(table[row]) <= uniform).sum()
        for row, uniform in zip(rows, uniforms, strict=True)
    ]

    assert sampler.draw_many(rows, uniforms).tolist() == expected
    assert list(map(sampler.draw, rows.tolist(), uniforms.tolist())) == expected


def test_a_row_whose_sum_rounds_below_one_is_never_left():
    sampler = RowSampler(np.array([0, 3, 4]), np.array([0.3, 0.3, 0.4 - 1e-14, 1.0]))
    top = np.nextafter(1, 0)

    assert sampler.draw(0, top) == 2
    assert sampler.draw_many(np.array([0, 0]), np.array([top, 0.0])).tolist() == [2, 0]


def test_a_rare_entry_keeps_its_probability_after_many_rows():
    sampler = RowSampler(np.arange(0, 200_001, 2), np.tile([1e-14, 1 - 1e-14], 100_000))

    assert [sampler.draw(99_999, u) % 2 for u in (0.9e-14, 1.1e-14)] == [0, 1]
