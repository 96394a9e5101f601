import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

from decpomdp_envs.errors import ControllerError, InputError
from decpomdp_envs.trees.entries import EntryReader, team_entries

BOX = spaces.Box(-1, 1, (3,))
NESTED = spaces.Dict(
    position=spaces.Box(-1, 1, (2,)),
    hand=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.MultiBinary(2)]),
    room=spaces.Dict(doors=spaces.MultiDiscrete([[2, 3], [4, 5]]), note=spaces.Text(5)),
    action_mask=spaces.MultiBinary(4),
)


def test_a_nested_space_gives_one_named_entry_for_each_number():
    entries = pickle.loads(pickle.dumps(EntryReader(NESTED)))
    observation = {
        "room": {"note": "hi", "doors": np.array([[1, 2], [3, 4]])},
        "hand": (-1, [True, False]),
        "position": np.float32([0.5, -0.25]),
    }

    vector = entries(observation)

    assert vector.dtype == np.float64
    assert list(zip(entries.names, vector, strict=True)) == [
        *[("position[0]", 0.5), ("position[1]", -0.25)],
        *[("hand[0]", -1), ("hand[1][0]", 1), ("hand[1][1]", 0)],
        *[("room.doors[0,0]", 1), ("room.doors[0,1]", 2)],
        *[("room.doors[1,0]", 3), ("room.doors[1,1]", 4)],
    ]


def test_plain_spaces_are_called_obs():
    assert EntryReader(BOX).names == ("obs[0]", "obs[1]", "obs[2]")
    assert EntryReader(spaces.Discrete(9)).names == ("obs",)
    assert EntryReader(spaces.Discrete(9))(np.int64(7)).tolist() == [7]


def test_a_hidden_entry_reads_as_zero_and_the_observation_is_untouched():
    observation = np.array([1.0, np.nan, 3.0])

    assert EntryReader(BOX, ["x", None, "z"])(observation).tolist() == [1, 0, 3]
    assert np.isnan(observation[1])


def test_minigrid_gives_its_grid_and_direction():
    pytest.importorskip("minigrid")
    env = gymnasium.make("MiniGrid-MemoryS7-v0")
    observation, _ = env.reset(seed=0)

    entries = EntryReader(env.observation_space)

    seen = dict(zip(entries.names, entries(observation), strict=True))
    assert len(seen) == 7 * 7 * 3 + 1
    assert seen["image[3,5,0]"] == observation["image"][3, 5, 0]
    assert seen["direction"] == observation["direction"]


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (spaces.Box(0, 255, (84, 84, 3), np.uint8), "is an image of the shape"),
        (spaces.Dict(eye=spaces.Box(0, 1, (3, 64, 64))), "'eye' .* is an image"),
        (spaces.Box(0, 1, (1025,)), "1,025 entries, and a tree takes up to 1,024"),
        (spaces.Text(4), "has no numbers"),
        (spaces.Sequence(BOX), "needs a fixed number of entries"),
        (None, "has the space None"),
    ],
)
def test_a_space_that_a_tree_cannot_read_is_refused(space, message):
    with pytest.raises(InputError, match=message):
        EntryReader(space)


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ([0, np.nan, 0], "entry 'y' of agent 'cart'.* is nan"),
        ([0, 0, -np.inf], "entry 'z' .* is -inf"),
        (np.zeros(4), r"shape \(4,\) in 'obs', not \(3,\)"),
        (np.zeros((1, 3)), r"shape \(1, 3\)"),
        (["1", "2", "3"], "in place of the numbers"),
        (None, "has None in place"),
        ([[1], [2, 3], 4], "unequal lengths"),
    ],
)
def test_a_bad_observation_is_refused(observation, message):
    with pytest.raises(InputError, match=message):
        EntryReader(BOX, ["x", "y", "z"], "cart")(observation)


def test_a_missing_key_is_named():
    with pytest.raises(InputError, match=r"has no 'hand\[0\]'"):
        EntryReader(NESTED)({"position": [0, 0]})


def test_features_are_given_for_all_agents_or_by_agent():
    def names(features):
        return [entries.names for entries in team_entries([BOX, BOX], ["a", "b"], features)]

    assert names(["x", None, None]) == [("x", None, None)] * 2
    assert names({"b": list("xyz")}) == [("obs[0]", "obs[1]", "obs[2]"), ("x", "y", "z")]
    assert names({1: list("xyz")}) == names({"b": list("xyz")})


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (["x"], "has 1 names, and the observation of agent 'left' has 3 entries"),
        (["x", "x", None], "2 entries .* have the name 'x'"),
        (["x", 2, "z"], "must be text"),
        ("xyz", "must be a list"),
        ({"lefty": list("xyz")}, "unknown agent 'lefty'; did you mean 'left'"),
        ({"left": list("xyz"), 0: list("xyz")}, "twice"),
    ],
)
def test_bad_features_are_refused(features, message):
    with pytest.raises(InputError, match=message):
        team_entries([BOX, BOX], ["left", "right"], features)


def test_a_tree_is_refused_by_a_space_with_other_entries():
    swapped = spaces.Dict(b=spaces.Discrete(2), a=spaces.Discrete(2))

    assert EntryReader.for_tree(("b", None), swapped)({"a": 1, "b": 1}).tolist() == [1, 0]
    with pytest.raises(ControllerError, match=r"reads 2 entries \(a, b\).* has 2 \(b, a\)"):
        EntryReader.for_tree(("a", "b"), swapped)
    with pytest.raises(ControllerError, match=r"reads 2 entries.* has 3"):
        EntryReader.for_tree(("x", "y"), BOX)
