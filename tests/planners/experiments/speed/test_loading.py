import pytest

import decpomdp_envs as dp
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from planners.experiments.speed import loading, timing


@pytest.mark.slow
def test_it_measures_each_built_in_the_largest_text_and_the_growth(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "_STATES", 41)
    monkeypatch.setattr(timing, "_COMPARISON_SECONDS", 0)
    files = {"dectiger": "small.dpomdp", "grid-small": "big.dpomdp.gz", "grid-3x3": "other.npz"}
    for model, name in files.items():
        dp.save(model, tmp_path / name)

    measured = list(loading.measure([tmp_path / name for name in files.values()]))

    assert [m.what.split(", ")[-1] for m in measured] == [
        *BENCHMARKS,
        *("big.dpomdp.gz", "generated file", "10x file / 1x", "10x file / 1x"),
    ]
    assert all(m.numerator > 0 and m.denominator > 0 for m in measured)
