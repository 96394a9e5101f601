import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.controllers.minimising import minimal_rules


def plain_class_counts(actions, following):
    """Moore's refinement of `[stage, node, observation]` tables, one whole pass at a time."""
    stages, nodes, _ = actions.shape
    labels = np.zeros((stages, nodes), int)
    for _ in range(stages * nodes):
        for stage in range(stages):
            keys = np.hstack([actions[stage], labels[(stage + 1) % stages][following[stage]]])
            labels[stage] = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return labels.max(axis=1) + 1


@pytest.mark.parametrize("seed", range(30))
def test_a_loop_keeps_its_behaviour_with_as_few_states_as_plain_refinement(seed):
    rng = np.random.default_rng(seed)
    shape = stages, nodes, observations = (1 + seed % 3, 12, 1 + seed % 2)
    actions = (rng.random(shape) < 0.15).astype(int)
    following = rng.integers(nodes, size=shape)

    def node(stage, number):
        pairs = zip(actions[stage, number], following[stage, number], strict=True)
        choices = [[(int(action), 1.0, int(successor))] for action, successor in pairs]
        return [*choices, choices[0]]

    layers = [[node(stage, number) for number in range(nodes)] for stage in range(stages)]
    rules = minimal_rules(layers, 2, loops=True)

    assert rules.memory == plain_class_counts(actions, following).max()
    number = memory = 0
    for decision, seen in enumerate(rng.integers(observations, size=100)):
        stage = decision % stages
        row = rules.row(stage, seen, memory)
        assert rules.action[row] == actions[stage, number, seen]
        number = following[stage, number, seen]
        memory = rules.next_memory[row]


def test_a_long_counter_keeps_one_state_for_each_count_that_matters():
    def act(agent, stage, observation, count):
        return "open-left" if (count or 0) % 500 == 0 else "listen"

    counter = dp.Controller.from_rule("dectiger", act, lambda *given: ((given[3] or 0) + 1) % 1000)

    assert counter.memory == (500, 500)


def test_the_tables_of_a_deterministic_controller_hold_only_0_and_1():
    table = np.zeros((1, 2, 1, 2, 1))
    table[0, :, 0, 0, 0] = [1 - 2**-53, 1 + 2**-52]

    assert np.unique(dp.Controller([table]).tables[0]).tolist() == [0.0, 1.0]
