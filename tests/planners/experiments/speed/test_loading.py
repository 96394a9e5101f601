import pytest

import decpomdp_envs as dp
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from planners.experiments.speed import loading


@pytest.mark.slow
def test_it_measures_each_built_in_the_largest_text_and_the_growth(tmp_path):
    files = {"dectiger": "small.dpomdp", "grid-small": "big.dpomdp.gz", "grid-3x3": "other.npz"}
    for model, name in files.items():
        dp.save(model, tmp_path / name)

    paths = [tmp_path / name for name in files.values()]
    measured = list(loading.measure(paths, states=41, patience=0))

    assert [measurement.what.split(", ")[-1] for measurement in measured] == [
        *BENCHMARKS,
        *("big.dpomdp.gz", "generated file", "10x file / 1x", "10x file / 1x"),
    ]
    assert all(
        measurement.numerator > 0 and measurement.denominator > 0 for measurement in measured
    )
