"""The loops over episodes that the simulations share."""

import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.foreign.env import Answer
from decpomdp_envs.seeding import Stream
from planners.evaluation.batches import BatchPlayer
from planners.evaluation.episodes import play_episode


def countdown():
    """Each step pays 1. The third ends the episode, and allows only the first action."""
    return dp.DecPOMDP.from_rules(
        {3: 1},
        lambda state, _: [(1, state - 1, (state - 1,), 1)],
        actions=[["wait", "hurry"]],
        terminal=lambda state: state == 0,
        allowed=lambda _, observation: ["wait"] if observation == 1 else ["wait", "hurry"],
    )


def always(model, action):
    table = np.zeros((1, len(model.observations[0]) + 1, 1, 2, 1))
    table[:, :, :, action] = 1
    return dp.Controller([table], loop_to=0)


def test_a_batch_is_played_until_all_of_its_episodes_have_ended():
    model = countdown()

    decisions = BatchPlayer(model, always(model, 0), 0, Stream.ENVIRONMENT).play(4, 10)

    assert [decision.amounts(2).tolist() for decision in decisions] == [[[1, 1]]] * 3


def test_a_batch_refuses_a_forbidden_action_only_once_it_is_met():
    model = countdown()
    player = BatchPlayer(model, always(model, 1), 0, Stream.ENVIRONMENT)

    assert len(list(player.play(4, 2))) == 2
    with pytest.raises(dp.InputError, match="'hurry' at stage 0, with the observation '1'"):
        list(player.play(4, 3))


@pytest.mark.parametrize(("decisions", "expected"), [(2, [1, 2]), (9, [1, 2, 3])])
@pytest.mark.parametrize("flag", ["terminated", "truncated"])
def test_an_episode_stops_at_a_flag_or_after_its_decisions(decisions, expected, flag):
    def step(action):
        return Answer(action, None, **{flag: action == 3})

    answers = play_episode(
        Answer(0, None), step, lambda count: count + 1, decisions, takes_infos=False
    )

    assert [answer.observations for answer in answers] == expected
