import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller


@pytest.fixture
def listener(tmp_path):
    """Listens for ever, and remembers whether it last heard the tiger on the right."""
    table = np.zeros((1, 3, 2, 3, 2))
    table[0, [0, 2], :, 0, 0] = table[0, 1, :, 0, 1] = 1
    dp.Controller([table, table], loop_to=0, model="dectiger").save(tmp_path / "listen.json")
    return tmp_path / "listen.json"


@pytest.mark.parametrize("flags", [[], ["--batched"]])
def test_it_reports_what_validate_finds(cli, tmp_path, flags):
    controller, path = random_controller(dp.load("dectiger"), 3), tmp_path / "random.json"
    controller.save(path)

    found = cli("simulate", "dectiger", path, "--episodes", 500, "--seed", 2, "--json", *flags).json

    check = planners.validate("dectiger", controller, episodes=500, seed=2, batched=bool(flags))
    for key in ("mean", "stderr", "exact", "episodes", "consistent"):
        assert found[key] == pytest.approx(getattr(check, key))


def test_an_endless_horizon_is_simulated(cli, listener):
    found = cli("simulate", "dectiger", listener, "--discount", 0.5, "--episodes", 5, "--json").json

    assert (found["horizon"], found["consistent"]) == ("inf", True)
    assert found["exact"] == pytest.approx(-4)


def test_a_trace_shows_each_step_with_its_memory(cli, listener):
    command = ("simulate", "dectiger", listener, "--horizon", 20, "--episodes", 5, "--trace")

    text, steps = cli(*command).out, cli(*command, "--json").json["trace"]

    assert "agent_1 observes start, does listen, memory 0 -> 0" in text
    assert "observes hear-right, does listen, memory 0 -> 1" in text
    assert "reward -2, return so far -40" in text
    assert "consistent  yes" in text
    assert [step["stage"] for step in steps] == list(range(20))
    decisions = [step["agents"][0] for step in steps]
    assert [o["next_memory"] for o in decisions] == [
        o["observation"] == "hear-right" for o in decisions
    ]
    assert [o["memory"] for o in decisions[1:]] == [o["next_memory"] for o in decisions[:-1]]


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("dectiger", ["--horizon", 2, "--episodes", 0], "episodes must be"),
        ("dectiger", [], "discount below 1"),
        ("broadcast", ["--horizon", 2], "made for"),
    ],
)
def test_bad_input_exits_2_with_a_message(cli, listener, model, flags, message):
    run = cli("simulate", model, listener, *flags)

    assert (run.code, run.out) == (2, "")
    assert message in run.err
