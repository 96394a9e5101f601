"""What the commands say of a model that was estimated from an environment."""

import pytest

import decpomdp_envs as dp
from tests.decpomdp_envs.model.test_step_limit import SAMPLE, Toggle


def test_the_step_limit_is_the_horizon_that_is_shown(cli):
    solved = cli("solve", SAMPLE, "--horizon", 50, "--planner", "exact", "--json").json

    assert (solved["value"], solved["horizon"], solved["stderr"]) == (13, 13, None)
    assert cli("bound", SAMPLE, "--horizon", 50, "--json").json["horizon"] == 13
    assert cli("info", SAMPLE, "--json").json["step_limit"] == 13


@pytest.mark.filterwarnings("always:.*not Markov")
def test_each_command_tells_of_a_key_that_is_not_markov(cli, tmp_path):
    model, plan = tmp_path / "toggle.npz", tmp_path / "plan.json"
    with pytest.warns(UserWarning, match="not Markov"):
        dp.save(dp.DecPOMDP.from_env(Toggle(), budget=1000), model)

    for command in (
        ("solve", model, "--horizon", 2, "--planner", "exact", "--out", plan),
        ("evaluate", model, plan),
        ("bound", model, "--horizon", 2),
        ("info", model),
    ):
        run = cli(*command)

        assert "the state's key leaves something out" in run.out
        assert run.err.count("Warning: the estimate") == 1
        assert cli(*command, "--json").json["markov"] is False
