"""The compiled fits, against enumeration and against the features' plain definitions."""

import itertools

import numpy as np
import pytest

from decpomdp_envs.trees.features import Feature, FeatureKind
from planners.trees.boosting import advantages_of
from planners.trees.candidates import thresholds_of
from planners.trees.fitting import Binned, best_split, fitted, fitting_threads, packed
from planners.trees.forest import Forest, Tree, feature_values
from planners.trees.shrinking import Targets, shrunk

FEATURES = [
    Feature(FeatureKind.VALUE, 0),
    Feature(FeatureKind.VALUE, 1),
    Feature(FeatureKind.DIFFERENCE, 0, 2),
    Feature(FeatureKind.SUM, 1, 3),
    Feature(FeatureKind.LENGTH, 2, 3),
    Feature(FeatureKind.DISTANCE, 0, 1, 2, 3),
    Feature(FeatureKind.EQUALS, 3, 2),
]


def decisions(count, seed=0):
    return np.random.default_rng(seed).integers(-3, 4, (count, 4)).astype(np.float32)


def binned(inputs, threads=map):
    return Binned(inputs, np.array(FEATURES, np.int32), np.random.default_rng(0), threads)


@pytest.mark.parametrize("feature", FEATURES)
def test_a_compiled_feature_is_the_plain_one(feature):
    inputs = decisions(50)

    values = feature_values(np.array(feature, np.int32), inputs, np.arange(50))

    assert values.tolist() == [feature.value(row) for row in inputs.tolist()]


@pytest.mark.parametrize(("seed", "outputs"), [(0, 1), (1, 3), (2, 11)])
def test_the_best_split_is_that_of_enumeration(seed, outputs):
    rng = np.random.default_rng(seed)
    inputs = decisions(300, seed)
    gradients = rng.normal(size=(300, outputs)).astype(np.float32)
    weights = rng.random((300, outputs), np.float32)

    def score(rows):
        return (gradients[rows].sum(axis=0) ** 2 / (weights[rows].sum(axis=0) + 2)).sum()

    gains = []
    for feature, threshold in itertools.product(FEATURES, range(-7, 13)):
        is_high = np.array([feature.value(row) > threshold for row in inputs.tolist()])
        gains.append(score(is_high) + score(~is_high) - score(slice(None)))

    histograms = binned(inputs).histograms(packed(gradients, weights), np.arange(300))

    assert best_split(histograms, 2.0).gain == pytest.approx(max(gains), rel=1e-3)


def test_threads_do_not_change_a_fit():
    inputs = decisions(9000)
    gradients = np.random.default_rng(1).normal(size=(9000, 2)).astype(np.float32)
    arguments = (np.arange(9000), gradients, np.ones_like(gradients), 8, 1.0)

    with fitting_threads(2) as threads:
        shared_out = fitted(binned(inputs, threads), *arguments)

    alone = fitted(binned(inputs), *arguments)
    assert alone.leaves.size == 8
    assert np.array_equal(shared_out.reached(inputs), alone.reached(inputs))


def test_a_forest_is_the_sum_of_its_trees():
    rng = np.random.default_rng(0)
    trees = [Tree.constant(np.zeros(3)) for _ in range(4)]
    for splits, tree in enumerate(trees):
        for _ in range(2 * splits):
            tree.split(rng.choice(tree.leaves), FEATURES[rng.integers(6)], rng.integers(-1, 3))
        tree.values[:] = rng.normal(size=tree.values.shape)
    inputs = decisions(100)

    expected = sum(tree.values[tree.reached(inputs)] for tree in trees)

    assert Forest.of(trees).outputs(inputs) == pytest.approx(expected, abs=1e-5)


def test_shrinking_recovers_a_rule_whose_first_test_gains_nothing_alone():
    inputs = decisions(4000)
    labels = ((inputs[:, 0] > 0) ^ (inputs[:, 1] > 0)).astype(int)
    targets = Targets(inputs, np.ones((4000, 2), bool), np.eye(2, dtype=np.float32)[labels])

    tree = shrunk(binned(inputs), targets, np.array([0, 2]), 4, None)

    assert tree.leaves.size == 4
    assert np.array_equal(tree.values[tree.reached(inputs)].argmax(axis=1), labels)


def test_thresholds_are_short_and_part_the_values():
    values = np.float32([0.1, 0.2, 0.7, 12.345]).astype(float)

    cuts = thresholds_of(values)[:3]

    assert all(values[:-1] < cuts)
    assert all(cuts < values[1:])
    assert max(len(repr(cut)) for cut in cuts.tolist()) <= 4


def test_with_a_full_trace_an_advantage_is_the_return_less_the_value():
    rewards = np.array([1.0, 2, 4, 8, 16])
    values = np.array([1.0, 1, 1, 1, 3])
    stages = np.array([0, 1, 2, 0, 1])
    ended = np.array([False, False, True, False, False])

    advantages = advantages_of(rewards, values, stages, ended, 0.5, 1.0)

    # The second episode was cut, so its last value stands for all that follows.
    assert advantages.tolist() == [3 - 1, 4 - 1, 4 - 1, 8 + 0.5 * 3 - 1, 0]
