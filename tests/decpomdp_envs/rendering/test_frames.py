import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.rendering.frames import Renderer
from decpomdp_envs.rendering.moment import Moment
from tests.support import PUBLIC_FILES, needs_public_files, random_model


def picture(name, state):
    model = dp.load(name)
    index = state if isinstance(state, int) else model.states.index(state)
    return Renderer(model, 5, "rgb_array").frame(Moment(0, [index], [0, 0], None, 0.0))


def test_text_uses_the_models_names_and_keeps_them_off_the_terminal():
    model = dp.DecPOMDP.from_rules(
        {"home": 1}, lambda *_: [(1, "\x1b[2Jaway", ("start",), 1.5)], actions=[["go\nnow"]]
    )
    env = dp.gym_env(model, 2, render_mode="ansi")
    env.reset()
    assert env.render() == "stage 0 of 2: state home\n  agent_0 observes start_\n"

    env.step((0,))

    assert env.render() == (
        "stage 1 of 2: state \\x1b[2Jaway, reward 1.5\n  agent_0 did go\\nnow, observes start\n"
    )


@pytest.mark.parametrize(
    "name", ["dectiger", "box-pushing", "mars-rovers", "grid-small", "grid-3x3"]
)
def test_different_states_have_different_pictures_of_one_size(name):
    count = len(dp.load(name).states)
    states = {*range(min(count, 5)), *range(0, count, 13)}

    frames = [picture(name, state) for state in states]

    assert len({frame.tobytes() for frame in frames}) == len(states)
    assert {(frame.shape, frame.dtype.name) for frame in frames} == {(frames[0].shape, "uint8")}
    assert frames[0].shape[2] == 3


@pytest.mark.parametrize(
    ("name", "state", "across", "down"),
    [
        ("box-pushing", "s3E4W", 0.625, 0.83),
        ("mars-rovers", "at1_at2_ffff", 0.14, 0.85),
        ("grid-small", "c1_c2", 0.64, 0.25),
        ("grid-3x3", "c7_c2", 0.43, 0.83),
    ],
)
def test_the_first_agent_is_drawn_where_it_is(name, state, across, down):
    frame = picture(name, state)
    blue = np.argwhere((frame == (0, 114, 178)).all(axis=2))

    assert blue.mean(axis=0) / frame.shape[:2] == pytest.approx([down, across], abs=0.02)


def test_the_tiger_is_behind_its_door():
    for state, side in (("tiger-left", 0), ("tiger-right", 1)):
        halves = np.split(picture("dectiger", state), 2, axis=1)
        assert [(half == (238, 140, 32)).all(axis=2).any() for half in halves] == [not side, side]


def test_a_model_without_a_picture_says_so():
    lookalike = random_model(0, states=2, actions=(3, 3))

    assert dp.parallel_env(lookalike, 1).metadata["render_modes"] == ["ansi"]
    with pytest.raises(dp.InputError, match='use render_mode="ansi"'):
        dp.parallel_env(lookalike, 1, render_mode="rgb_array")


def test_rendering_without_a_mode_warns():
    env = dp.parallel_env("dectiger", 1)
    env.reset()
    with pytest.warns(UserWarning, match="render_mode"):
        assert env.render() is None


@needs_public_files
@pytest.mark.parametrize(
    ("name", "file"),
    [("grid-small", "GridSmall.dpomdp"), ("box-pushing", "boxPushingUAI07.dpomdp.gz")],
)
def test_a_benchmarks_file_has_the_built_ins_pictures(name, file):
    assert np.array_equal(picture(PUBLIC_FILES / "masplan" / file, 7), picture(name, 7))


@pytest.mark.parametrize("name", ["k-out-of-4", "k-out-of-5", "fatigue", "traffic-lights"])
def test_a_picture_of_an_application_shows_its_first_and_last_variable(name):
    model = dp.load(name)
    lowest = [0] * len(model.variables)
    observations = [0] * model.num_agents
    states = (lowest, [len(model.values[0]) - 1, *lowest[1:]], [*lowest[:-1], 1])

    renderer = Renderer(model, 5, "rgb_array")
    frames = [renderer.frame(Moment(0, state, observations, None, 0.0)) for state in states]

    assert len({frame.tobytes() for frame in frames}) == 3
