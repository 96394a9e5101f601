"""The folded POMDP against an enumeration of the model's outcomes and the teammates' choices."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

from decpomdp_envs.accessors import rules_of
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished
from planners.tabular.responses.pomdp import Pomdp
from tests.support import first_situations, random_controller, random_model

MODEL = random_model(1, actions=(2, 3, 2), observations=(2, 1, 2), first_observations=True)
MEMORY = (2, 1, 3)


def decoded(key, agent):
    """The state, and each agent's action and next memory. Those of `agent` are 0."""
    digits, state = divmod(key, len(MODEL.states))
    choices = []
    for other, (actions, memory) in enumerate(zip(MODEL.actions, MEMORY, strict=True)):
        digits, choice = divmod(digits, 1 if other == agent else len(actions) * memory)
        choices.append(divmod(choice, memory))
    return state, tuple(choices)


def plain_row(outcomes, tables, stage, memory, agent):
    """The probability of each observation of `agent` with each next state and choices."""
    row = Counter()
    for chance, state, observed in outcomes:
        rules = [table[stage, y, z] for table, y, z in zip(tables, observed, memory, strict=True)]
        rules[agent] = np.ones((1, 1))
        for choices in itertools.product(*(map(tuple, np.argwhere(rule)) for rule in rules)):
            chosen = math.prod(rule[choice] for rule, choice in zip(rules, choices, strict=True))
            row[observed[agent], state, choices] += chance * chosen
    return dict(row)


def folded_row(stage, number, agent):
    row = Counter()
    for entry in range(stage.row_start[number], stage.row_start[number + 1]):
        key = stage.next_keys[stage.following[entry]]
        row[stage.observation[entry], *decoded(key, agent)] += stage.probability[entry]
    return dict(row)


@pytest.mark.parametrize(("agent", "zeros"), [(0, 1), (1, 0.7), (2, 0.7)])
def test_each_row_lists_what_the_model_and_the_teammates_do(agent, zeros):
    team = random_controller(MODEL, 2, MEMORY, zeros=zeros)
    tables = team.tables
    folder = Folder(Dynamics.of(MODEL, 0.5), rules_of(team), agent, 1e6)

    start, first, last = folder.stages(range(2))

    expected = plain_row(first_situations(MODEL), tables, 0, (0, 0, 0), agent)
    assert folded_row(start, 0, agent) == pytest.approx(expected)
    model_rows = folder.rows(start.next_keys)
    for row, (number, action) in enumerate(np.ndindex(first.reward.shape)):
        state, choices = decoded(start.next_keys[number], agent)
        actions, memory = map(list, zip(*choices, strict=True))
        actions[agent] = action
        outcomes = [outcome[:3] for outcome in MODEL.outcomes(state, tuple(actions))]
        expected = plain_row(outcomes, tables, 1, memory, agent)
        assert folded_row(first, row, agent) == pytest.approx(expected)
        joint_action = np.ravel_multi_index(actions, (2, 3, 2))
        assert first.reward[number, action] == MODEL.expected_reward[joint_action, state] - 0.5
        assert model_rows[number, action] == joint_action * len(MODEL.states) + state
    assert not last.probability.size


def folder_with_room(entries):
    team = rules_of(random_controller(MODEL, 3, MEMORY, zeros=1))
    return Folder(Dynamics.of(MODEL, 0.0), team, 0, entries)


def test_kept_keys_keep_their_numbers():
    *stages, _ = folder_with_room(1e6).stages(range(3), keeps_keys=True)

    for earlier, later in itertools.pairwise(stage.next_keys.tolist() for stage in stages):
        assert later[: len(earlier)] == earlier
        assert len(set(later)) == len(later)


def test_a_stage_that_outgrows_its_room_is_refused():
    entries = folder_with_room(1e6).start().probability.size

    assert folder_with_room(entries).start().probability.size == entries
    with pytest.raises(Unfinished):
        folder_with_room(entries - 1).start()


def test_a_pomdp_gives_back_its_stages():
    stages = list(folder_with_room(1e6).stages(range(3)))

    for stage, again in zip(stages, Pomdp.of(stages).stages(), strict=True):
        assert all(map(np.array_equal, stage[:-1], again[:-1]))
