import copy
import dataclasses
import pickle

import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import first_situations, random_distributions, random_model


def arguments(**changes):
    given = {
        "T": np.tile([[0.25, 0.75], [0.0, 1.0]], (6, 1, 1)),
        "O": np.tile([[1.0, 0.0], [0.5, 0.5]], (6, 1, 1)),
        "R": np.arange(12.0).reshape(6, 2),
        "start": np.array([0.5, 0.5]),
        "actions": [["stay", "go"], 3],
        "observations": [1, ["dark", "light"]],
    }
    return given | changes


def build(**changes):
    return dp.DecPOMDP.from_arrays(**arguments(**changes))


def test_names_sizes_and_outcomes():
    model = build(states=["in", "out"], discount=0.5)

    assert (model.num_agents, model.discount, model.samples) == (2, 0.5, None)
    assert model.states == ("in", "out")
    assert model.actions == (("stay", "go"), ("0", "1", "2"))
    assert model.observations == (("0",), ("dark", "light"))
    expected = [(0.25, 0, (0, 0), 10.0), (0.375, 1, (0, 0), 10.0), (0.375, 1, (0, 1), 10.0)]
    assert model.outcomes(0, 5) == model.outcomes(0, (1, 2)) == expected
    assert model.expected_reward.tolist() == arguments()["R"].tolist()


@pytest.mark.parametrize("axes", [2, 3, 4])
@pytest.mark.parametrize("states", [3, 70])  # the larger is multiplied in several batches
def test_the_expected_reward_is_the_dense_sum(axes, states):
    rng = np.random.default_rng(axes)
    moves = random_distributions(rng, (6, states, states), 0.2)
    emissions = random_distributions(rng, (6, states, 2), 0.3)
    rewards = rng.normal(size=(6, states, states, 2)[:axes])

    model = build(T=moves, O=emissions, R=rewards, start=np.eye(states)[0])

    dense = np.einsum(f"ast,aty,{'asty'[:axes]}->as", moves, emissions, rewards)
    np.testing.assert_allclose(model.expected_reward, dense, atol=1e-12)


def test_a_model_cannot_be_changed():
    given = arguments()
    model = dp.DecPOMDP.from_arrays(**given)
    for name in ("T", "O", "R", "start"):
        given[name][...] = 0

    assert model == build()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.discount = 0.5
    for kept in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert kept == model
        for array in (kept.start, kept.expected_reward, *kept._outcomes, *kept._first):
            assert not array.flags.writeable


def test_the_digest_tells_models_apart_but_not_the_ways_they_were_given():
    rewards = arguments()["R"]
    others = [
        build(discount=0.9),
        build(R=rewards + 1e-12),
        build(start=[1, 0]),
        build(states=["a", "b"]),
        build(first_observations=[[1, 0], [1, 0]]),
    ]

    assert len({build(), *others}) == 6
    assert build(R=np.where(rewards, rewards, -0.0)).digest == build().digest
    assert build(R=np.repeat(rewards[..., None], 2, axis=2).tolist()).digest == build().digest


def test_rows_that_are_nearly_1_are_rescaled():
    model = build(T=np.full((6, 2, 2), 0.49998), start=[0.50002, 0.50002])

    assert model.start.tolist() == [0.5, 0.5]
    assert [outcome[0] for outcome in model.outcomes(0, 0)] == [0.5, 0.25, 0.25]


def test_an_observation_row_may_be_empty_only_if_it_is_never_reached():
    emissions = np.tile([[0, 0], [0.5, 0.5]], (6, 1, 1))

    assert len(build(T=np.tile([0, 1], (6, 2, 1)), O=emissions).outcomes(0, 0)) == 2
    with pytest.raises(dp.InputError, match=r"O\[0, 0\], sums to 0"):
        build(O=emissions)


def test_first_observations_are_joint_with_the_first_state():
    model = build(first_observations=[[1, 0], [0.25, 0.75]])

    assert first_situations(model) == [(0.5, 0, (0, 0)), (0.125, 1, (0, 0)), (0.375, 1, (0, 1))]
    assert model.start.tolist() == [0.5, 0.5]
    assert first_situations(build()) == [(0.5, 0, (1, 2)), (0.5, 1, (1, 2))]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"T": np.eye(2)}, "T has shape .* 3 axes"),
        ({"T": np.full((5, 2, 2), 0.5)}, r"T has shape \(5, 2, 2\); it needs \(6, 2, 2\)"),
        ({"T": np.full((6, 2, 2), 0.4)}, r"T row for action 'stay 0' and state '0'.* sums to 0.8"),
        ({"T": np.tile([-0.5, 1.5], (6, 2, 1))}, "probability -0.5"),
        ({"T": [[[1], [0, 1]]]}, "unequal length"),
        ({"O": np.ones((6, 2, 1))}, "O has shape"),
        ({"R": np.zeros(6)}, "R has shape"),
        ({"R": np.zeros((6, 2, 2, 2, 1))}, "R has shape"),
        ({"R": np.full((6, 2), np.nan)}, r"R\[0, 0\] is nan"),
        ({"R": np.full((6, 2), 1e200)}, "at most 1e"),
        ({"R": [["1", "2"]] * 6}, "real numbers"),
        ({"start": [1]}, "start has 1 numbers for 2 states"),
        ({"start": [0, 0]}, "start sums to 0"),
        ({"actions": ["stay", "go"]}, "for each agent"),
        ({"actions": [6]}, "actions are given for 1 agents and observations for 2"),
        ({"actions": [2, 0]}, "actions of agent 1"),
        ({"actions": [["a", "a"], 3]}, "'a' twice"),
        ({"discount": 1.1}, "from 0 to 1"),
        ({"discount": float("nan")}, "finite"),
        ({"first_observations": [[1, 0], [0, 0]]}, "first_observations for state '1' sums to 0"),
        ({"first_observations": [1, 0]}, "first_observations has shape"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(dp.InputError, match=message):
        build(**changes)


@pytest.mark.parametrize(
    ("state", "action"), [(-1, 0), (3, 0), (0, 6), (0, (0, 3)), (0, (0,)), (0.0, 0)]
)
def test_outcomes_refuses_a_bad_index(state, action):
    with pytest.raises(dp.InputError, match=r"index|each of 2 agents"):
        random_model(0).outcomes(state, action)
