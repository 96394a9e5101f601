from collections import Counter

import numpy as np
import pytest

from decpomdp_envs.errors import ControllerError
from decpomdp_envs.trees.features import Feature, FeatureKind, Inputs
from decpomdp_envs.trees.rules import MAX_DEPTH, Branch, Leaf, TreeRules
from decpomdp_envs.trees.running import TreeAgent

PLACES = Inputs(4)
NO = Leaf([(0, 1)])
YES = Leaf([(1, 1)])


def agent_of(root, number=0):
    return TreeAgent(TreeRules(root, tuple("wxyz"), tuple("abcd"), memory=2), number)


def actions(agent, *vectors, allowed=None):
    return [agent.decide(np.array(vector, float), allowed, 0.5) for vector in vectors]


@pytest.mark.parametrize(
    ("feature", "value"),
    [
        (Feature(FeatureKind.VALUE, 1), -2),
        (Feature(FeatureKind.DIFFERENCE, 0, 1), 3),
        (Feature(FeatureKind.SUM, 1, 2), 2),
        (Feature(FeatureKind.LENGTH, 1, 2), 6),
        (Feature(FeatureKind.DISTANCE, 0, 1, 2, 3), 13),
    ],
)
def test_a_tie_goes_to_the_low_side(feature, value):
    for threshold, action in [(value, 0), (np.nextafter(value, -np.inf), 1)]:
        assert actions(agent_of(Branch(feature, threshold, NO, YES)), [1, -2, 4, 8]) == [action]


def test_a_change_is_zero_at_the_start_of_each_episode():
    agent = agent_of(Branch(Feature(FeatureKind.VALUE, PLACES.entries), 0, NO, YES))

    assert actions(agent, [5] * 4, [6] * 4, [6] * 4) == [0, 1, 0]
    agent.reset()
    assert actions(agent, [9] * 4) == [0]


def test_a_tree_reads_its_last_action_stage_memory_and_number():
    def run(feature, threshold=0, low=NO, number=0):
        agent = agent_of(Branch(feature, threshold, low, YES), number)
        agent.wait()
        return actions(agent, *np.zeros((4, 4)))

    assert run(Feature(FeatureKind.EQUALS, PLACES.last_action, 0)) == [0, 1, 0, 1]
    assert run(Feature(FeatureKind.VALUE, PLACES.stage), 2) == [0, 0, 1, 1]
    assert run(Feature(FeatureKind.EQUALS, PLACES.memory, 1), low=Leaf([(0, 1)], [(1, 1)])) == [
        0,
        1,
        1,
        1,
    ]
    assert run(Feature(FeatureKind.EQUALS, PLACES.agent, 3), number=3) == [1] * 4


@pytest.mark.parametrize(
    ("allowed", "action"),
    [([1, 1, 1, 1], 2), ([1, 1, 0, 1], 3), ([1, 1, 0, 0], 0), ([0, 1, 0, 0], 1), ([0] * 4, 2)],
)
def test_a_mask_leads_to_the_next_listed_action_and_then_to_the_lowest(allowed, action):
    assert actions(agent_of(Leaf([(2, 1), (3, 0)])), [0] * 4, allowed=allowed) == [action]


def test_action_and_memory_are_drawn_independently_among_allowed_actions():
    agent = agent_of(Leaf([(0, 0.5), (1, 0.375), (2, 0.125)], [(None, 0.2), (1, 0.8)]))
    counts = Counter()
    for uniform in (np.arange(100) + 0.5) / 100:
        agent.reset()
        counts[agent.decide(np.zeros(4), [False, True, True, True], uniform), agent.memory] += 1

    assert counts == {(1, 0): 15, (1, 1): 60, (2, 0): 5, (2, 1): 20}


def test_invalid_trees_are_refused():
    deep = NO
    for _ in range(MAX_DEPTH + 1):
        deep = Branch(Feature(FeatureKind.VALUE, 0), 0, deep, YES)
    with pytest.raises(ControllerError, match="more than 128 tests"):
        agent_of(deep)
    with pytest.raises(ControllerError, match="which is hidden"):
        TreeRules(Branch(Feature(FeatureKind.VALUE, 3), 0, NO, YES), ("x", None), ("a", "b"))
    with pytest.raises(ControllerError, match="sum to 1"):
        Leaf([(0, 0.5)])
    with pytest.raises(ControllerError, match="finite"):
        Branch(Feature(FeatureKind.VALUE, 0), np.nan, NO, YES)
