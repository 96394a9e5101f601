"""Rules of a fixed size in a folded POMDP, against the exact evaluation of the whole team."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.tabular.choices import Choices
from planners.tabular.responses import fixed_size
from planners.tabular.responses.folding import Dynamics, Folder
from planners.tabular.responses.pomdp import Pomdp, drawn_at_first
from tests.support import random_controller, random_model

HORIZON = 4
MODEL = random_model(2, actions=(2, 2), discount=0.8, first_observations=True)
WEIGHTS = 0.8 ** np.arange(HORIZON)


def setting(period, zeros, seed=0):
    """A random team, the stage of each decision, and the first agent's POMDP."""
    team = rules_of(random_controller(MODEL, period, (3, 2), seed, zeros, loop_to=0))
    stage_of = np.arange(HORIZON) % period
    stages = Folder(Dynamics.of(MODEL, 0.0), team, 0, 1e6).stages(stage_of.tolist())
    return team, stage_of, Pomdp.of(list(stages))


def team_value(rules, teammate):
    return planners.evaluate(MODEL, dp.Controller([rules, teammate], loop_to=0), horizon=HORIZON)


def folded_value(pomdp, rules, stage_of):
    earned = fixed_size.occupancy(pomdp, rules, stage_of) * pomdp.reward[1:]
    return earned.sum(axis=1) @ WEIGHTS[pomdp.decision_of_key]


@pytest.mark.parametrize("zeros", [0.5, 1])
@pytest.mark.parametrize("period", [1, 3, HORIZON])
def test_the_occupancy_earns_the_value_of_the_team(period, zeros):
    team, stage_of, pomdp = setting(period, zeros)
    assert folded_value(pomdp, team[0], stage_of) == pytest.approx(team_value(*team))


def test_the_values_of_pomdps_that_are_drawn_at_first_add_up():
    (rules, teammate), stage_of, pomdp = setting(HORIZON, 0.5)
    (_, other_teammate), _, other_pomdp = setting(HORIZON, 1, seed=1)

    total = folded_value(drawn_at_first([pomdp, other_pomdp]), rules, stage_of)

    assert total == pytest.approx(team_value(rules, teammate) + team_value(rules, other_teammate))


@pytest.mark.parametrize("period", [1, 3, HORIZON])
def test_improved_rules_gain_and_know_their_value(period):
    (rules, teammate), stage_of, pomdp = setting(period, 1)
    rng = np.random.default_rng(0)

    choices, value = fixed_size.improved(pomdp, Choices.of(rules), stage_of, WEIGHTS, rng)

    assert choices.codes.shape == Choices.of(rules).codes.shape
    assert value == pytest.approx(team_value(choices.rules(), teammate))
    assert value > team_value(rules, teammate)


def test_without_a_loop_no_change_of_one_row_beats_the_improved_rules():
    (rules, _), stage_of, pomdp = setting(HORIZON, 1)
    rng = np.random.default_rng(0)

    choices, value = fixed_size.improved(pomdp, Choices.of(rules), stage_of, WEIGHTS, rng)

    for *row, code in np.ndindex(*choices.codes.shape, choices.actions * choices.memory):
        changed = choices._replace(codes=choices.codes.copy())
        changed.codes[*row] = code
        assert folded_value(pomdp, changed.rules(), stage_of) <= value + 1e-6


def test_cutting_down_keeps_the_value_if_all_memory_states_fit():
    (rules, teammate), _, pomdp = setting(HORIZON, 1)
    sources = [*range(HORIZON), 0]
    rng = np.random.default_rng(0)

    whole = fixed_size.cut_down(pomdp, Choices.of(rules), sources, 3, rng)
    smaller = fixed_size.cut_down(pomdp, Choices.of(rules), sources, 2, rng)

    assert team_value(whole.rules(), teammate) == pytest.approx(team_value(rules, teammate))
    assert smaller.memory == 2
    assert smaller.codes.max() < 2 * smaller.actions
