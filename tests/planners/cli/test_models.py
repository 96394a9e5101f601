import pytest

import decpomdp_envs as dp
from decpomdp_envs.benchmarks.registry import BENCHMARKS


def test_list_shows_sizes_and_parameters(cli):
    rows = {line.split()[0]: line.split()[1:] for line in cli("list").out.splitlines()[1:]}

    assert list(rows) == list(BENCHMARKS)
    assert rows["mars-rovers"] == ["2", "256", "6,6", "8,8"]
    assert rows["dectiger-n"] == ["3", "2", "3,3,3", "2,2,2", "agents=3"]
    assert [model["name"] for model in cli("list", "--json").json["models"]] == list(BENCHMARKS)


def test_info_as_json(cli):
    facts = cli("info", "broadcast-n", "--param", "agents=1", "--discount", "0.5", "--json").json

    keys = ("agents", "states", "actions", "observations", "discount", "reward_range")
    assert [facts[key] for key in keys] == [1, 2, [2], [2], 0.5, [0, 1]]


def test_info_tells_of_a_files_discount_and_of_an_estimate_and_keeps_names_as_text(cli, tmp_path):
    model = dp.DecPOMDP.from_simulator(
        lambda rng: "[red]\x1b[2J", lambda s, *_: (s, (0,), 0), actions=[1], samples=7, discount=0.9
    )
    dp.save(model, tmp_path / "m.npz")

    run = cli("info", tmp_path / "m.npz")

    assert "--discount 1" in run.err
    assert "from 7 samples" in run.out
    assert r"[red]\x1b[2J" in run.out


@pytest.mark.parametrize("name", ["m.dpomdp", "m.dpomdp.gz", "m.npz"])
def test_convert_writes_the_model_with_its_settings(cli, tmp_path, name):
    run = cli("convert", "delayed-cue", tmp_path / name, "--param", "delay=1", "--discount", "0.9")

    assert run.code == 0
    assert dp.load(tmp_path / name) == dp.load("delayed-cue", 0.9, {"delay": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["info", "dectigre"], "did you mean 'dectiger'"),
        (["info", "missing.dpomdp"], "there is no file"),
        (["info", "dectiger-n", "--param", "agents=many"], "whole number"),
        (["convert", "dectiger", "m.txt"], ".npz"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, arguments, message):
    run = cli(*arguments)

    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_a_parameter_may_be_true_or_false(cli):
    plain, campaign = (
        cli("info", "fatigue", "--param", f"campaign={flag}", "--json").json
        for flag in ("false", "true")
    )

    assert campaign["reward_terms"] == plain["reward_terms"] + 1
