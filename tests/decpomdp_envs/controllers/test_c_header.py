import shutil
import subprocess

import numpy as np
import pytest

import decpomdp_envs as dp
from tests.support import random_controller, random_model

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]

# Each line of input is one decision of two agents. A negative first number begins an episode.
PLAYER = """
decpomdp_state a, b;
int y, z;
double u, v;
decpomdp_reset(&a), decpomdp_reset(&b);
while (scanf("%d %d %lf %lf", &y, &z, &u, &v) == 4) {
    if (u < 0) decpomdp_reset(&a), decpomdp_reset(&b);
    else printf("%d %d\\n", decpomdp_agent0_step(&a, y, u), decpomdp_agent1_step(&b, z, v));
}
"""


@pytest.fixture
def run_c(cli, tmp_path):
    def run(controller, body, text="", flags=()):
        controller.save(tmp_path / "controller.json")
        assert cli("export", tmp_path / "controller.json", tmp_path / "team.h", *flags).code == 0
        includes = '#include "team.h"\n#include "team.h"\n#include <stdio.h>\n'
        (tmp_path / "main.c").write_text(f"{includes}int main(void) {{{body} return 0;}}\n")
        subprocess.run(["cc", *STRICT, "main.c", "-o", "main"], cwd=tmp_path, check=True)
        ran = subprocess.run(
            tmp_path / "main", input=text.encode(), capture_output=True, check=True
        )
        return ran.stdout.decode()

    return run


def both_ways(run_c, controller, episodes):
    """The actions `[episode, decision, agent]` of the C code and of `ControllerPolicy`."""
    rng = np.random.default_rng(0)
    policy = dp.ControllerPolicy(controller, seed=0)
    lines = []
    expected = []
    for episode in episodes:
        policy.reset()
        lines.append("0 0 -1 -1")
        for y, z in episode:
            lines.append(f"{y} {z} {rng.random()} {rng.random()}")
            actions = policy({"agent_0": y, "agent_1": z})
            expected.append([actions["agent_0"], actions["agent_1"]])
    found = np.array(run_c(controller, PLAYER, "\n".join(lines)).split(), int)
    return found.reshape(episodes.shape), np.reshape(expected, episodes.shape)


@needs_compiler
@pytest.mark.parametrize(("loop_to", "decisions"), [(None, 4), (1, 12)])
def test_a_deterministic_controller_takes_the_same_actions(run_c, loop_to, decisions):
    model = random_model(0, observations=(2, 3))
    controller = random_controller(model, 4, memory=(3, 300), zeros=1, loop_to=loop_to)
    episodes = np.random.default_rng(1).integers((2, 3), size=(50, decisions, 2))
    episodes[:, 0] = (2, 3)
    found, expected = both_ways(run_c, controller, episodes)
    assert np.array_equal(found, expected)


@needs_compiler
def test_a_stochastic_controller_has_the_same_frequencies(run_c):
    controller = random_controller(random_model(0), 3, zeros=0.5)
    episodes = np.tile([[2, 2], [0, 1], [1, 1]], (4000, 1, 1))
    found, expected = both_ways(run_c, controller, episodes)
    for agent in range(2):
        ours, theirs = (
            np.bincount(actions[..., agent] @ [9, 3, 1], minlength=27)
            for actions in (found, expected)
        )
        assert (np.abs(ours - theirs) <= 4 * np.sqrt(ours + theirs)).all()
        assert np.count_nonzero(ours) > 2


@needs_compiler
def test_a_bad_observation_or_a_step_too_many_gives_minus_one(run_c):
    controller = random_controller(random_model(0, actions=(1, 1)), 1)
    out = run_c(controller, PLAYER, "3 -1 0 0\n2 2 0 1\n0 0 0 0")
    assert out.split() == ["-1", "-1", "0", "0", "-1", "-1"]


@needs_compiler
def test_names_stay_text(run_c):
    names = ['"; */ x /* \\', "??/ [a] {p} %s", "é\n7"]
    model = dp.DecPOMDP.from_arrays(
        np.ones((3, 1, 1)),
        np.ones((3, 1, 1)),
        np.zeros((3, 1)),
        [1],
        actions=[names],
        observations=[["*/"]],
    )
    body = """
    for (int a = 0; a < ROBOT_AGENT0_ACTIONS; a++) printf("%s|", robot_agent0_action_name(a));
    for (int y = 0; y < 3; y++) printf("%s|", robot_agent0_observation_name(y));
    """
    out = run_c(random_controller(model, 1), body, flags=["--prefix", "robot"])
    assert out.split("|") == [*names, "*/", "start", "", ""]


@pytest.mark.parametrize(
    ("out", "flags", "cause"), [("team.json", [], ".h"), ("team.h", ["--prefix", "a b"], "C name")]
)
def test_bad_arguments_write_nothing(cli, tmp_path, out, flags, cause):
    random_controller(random_model(0), 1).save(tmp_path / "controller.json")
    run = cli("export", tmp_path / "controller.json", tmp_path / out, *flags)
    assert run.code == 2
    assert cause in run.err
    assert not (tmp_path / out).exists()
