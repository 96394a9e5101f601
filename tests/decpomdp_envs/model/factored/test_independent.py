import itertools

import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.accessors import parts_of
from decpomdp_envs.sparse import entry_rows

WORN_AT_FIRST = (0.1, 0.4, 0.5, 0.8)
STORM = 0.3


def machines():
    """Each machine pays for its repair, and more of it in a storm or when many are worn."""
    builder = dp.FactoredBuilder()
    builder.helper("storm", 2, [], lambda: {0: 1 - STORM, 1: STORM})
    for index, probability in enumerate(WORN_AT_FIRST):
        worn = f"worn{index}"
        crew = f"crew{index}"
        builder.state(worn, 2, start={0: 1 - probability, 1: probability})
        builder.agent(crew, actions=2, observations=1)
        builder.transition(worn, [worn, crew], lambda is_worn, repairs: is_worn * (1 - repairs))
        builder.observation(crew, [], lambda: 0)
        builder.reward([worn], lambda is_worn: -is_worn)
        builder.reward([crew, "count"], lambda repairs, count: -repairs * (1 + count**2))
    builder.count("count", [f"worn{index}" for index in range(len(WORN_AT_FIRST))], 1, at_most=2)
    builder.reward(["count", "storm"], lambda count, storm: -10 * count * storm)
    return builder.build()


def first_reward_by_enumeration(actions):
    total = 0.0
    for worn in itertools.product((0, 1), repeat=len(WORN_AT_FIRST)):
        probability = np.where(worn, WORN_AT_FIRST, np.subtract(1, WORN_AT_FIRST)).prod()
        count = min(sum(worn), 2)
        total -= probability * (sum(worn) + sum(actions) * (1 + count**2) + 10 * count * STORM)
    return total


def mean_features(kind, action):
    """The mean of each feature of a part, over its first states."""
    table = np.zeros((kind.features.row_start.size - 1, kind.width))
    table[entry_rows(kind.features.row_start), kind.features.column] = kind.features.value
    return kind.model.start @ table.reshape(-1, len(kind.model.states), kind.width)[action]


def mean_amount(coupling, features):
    """One forward pass through the automaton."""
    automaton = coupling.automaton
    mass = np.ones(1)
    for step, (first, end) in enumerate(automaton.spans):
        following = np.zeros(automaton.states[step + 1])
        for entry in range(first, end):
            probability = features[coupling.columns[step] + automaton.symbol[entry]]
            arriving = mass[automaton.source[entry]] * probability * automaton.weight[entry]
            following[automaton.target[entry]] += arriving
        mass = following
    return mass @ automaton.amount


@pytest.mark.parametrize("actions", [(0, 0, 0, 0), (1, 0, 0, 1), (1, 1, 1, 1)])
def test_the_parts_and_their_automata_give_the_mean_reward(actions):
    parts = parts_of(machines())
    features = np.concatenate(
        [
            mean_features(parts.kinds[kind], action)
            for kind, action in zip(parts.kind_of, actions, strict=True)
        ]
    )

    alone = features[parts.offsets[:-1]].sum()
    shared = sum(mean_amount(coupling, features) for coupling in parts.couplings)

    assert alone + shared == pytest.approx(first_reward_by_enumeration(actions))


def test_terms_that_read_the_same_count_share_one_automaton():
    parts = parts_of(machines())

    assert parts.agents == ((0,), (1,), (2,), (3,))
    assert sorted(coupling.reads for coupling in parts.couplings) == [
        ("count",),
        ("count", "storm"),
    ]
