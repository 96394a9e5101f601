"""Objectives on the command line and in suites."""

import csv

import pytest

import decpomdp_envs as dp
import planners
from planners.experiments.suite_file import read_suite
from tests.tasks import courier


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.save(courier(), "courier.npz")


def test_the_commands_print_the_metrics(cli):
    solved = cli(
        "solve",
        "courier.npz",
        "--horizon",
        2,
        "--constraint",
        "crash=0.1",
        "--out",
        "c.json",
        "--json",
    ).json
    crash = planners.evaluate("courier.npz", "c.json", metric="crash")

    assert (solved["metrics"], solved["constraints"]) == ({"crash": crash}, {"crash": 0.1})
    assert (
        cli("evaluate", "courier.npz", "c.json", "--metric", "crash", "--json").json["value"]
        == crash
        <= 0.1
    )
    assert "metric crash" in cli("evaluate", "courier.npz", "c.json").out
    assert (
        "standard error"
        in cli("simulate", "courier.npz", "c.json", "--trace", "--episodes", 500).out
    )
    assert "terminal states          2: crashed, 3" in cli("info", "courier.npz").out
    assert "hurry" in cli("show", "c.json", "--model", "courier.npz").out


def test_several_models_give_the_worst_case(cli):
    models = ("dectiger", "dectiger-skewed")

    solved = cli("solve", *models, "--horizon", 2, "--out", "c.json", "--gap", "--json").json

    assert solved["values"] == [planners.evaluate(model, "c.json") for model in models]
    assert cli("evaluate", *models, "c.json", "--json").json["value"] == solved["value"] == -4
    assert (solved["published"], solved["optimal"]) == (None, True)


def test_the_average_is_offered_and_has_no_bound(cli):
    task = ("dectiger", "--horizon", "inf", "--average")

    solved = cli("solve", *task, "--planner", "random", "--out", "c.json", "--json").json

    assert solved["value"] == pytest.approx(dp.load("dectiger").expected_reward.mean())
    assert (
        cli("evaluate", "dectiger", "c.json", "--average", "--json").json["value"]
        == solved["value"]
    )
    for command in (("bound", *task), ("solve", *task, "--gap")):
        assert "no upper bound for average" in cli(*command).err


def test_limits_that_are_not_kept_exit_2_and_save_nothing(cli, tmp_path):
    run = cli(
        "solve",
        "courier.npz",
        "--horizon",
        2,
        "--planner",
        "random",
        "--constraints",
        "crash=0",
        "--out",
        "c.json",
    )

    assert (run.code, "against a limit of 0" in run.err) == (2, True)
    assert not (tmp_path / "c.json").exists()


SUITE = """
horizons = 2
planners = "random"
models = [
    "courier.npz",
    { model = "courier.npz", constraints = { crash = 0.9 } },
    { model = "courier.npz", risk = -1 },
    { model = ["dectiger", "dectiger-skewed"] },
    { model = "dectiger", average = true, horizons = "inf" },
]
"""


@pytest.mark.slow
def test_a_sweep_runs_each_objective(cli, tmp_path):
    (tmp_path / "suite.toml").write_text(SUITE)

    assert cli("bench", "suite.toml", "--out", "out", "--json").json["ran"] == 5

    with open("out/runs.csv") as file:
        plain, limited, averse, *_ = csv.DictReader(file)
    assert float(averse["value"]) < float(plain["value"]) == float(limited["value"])
    assert 0 < float(limited["metric:crash"]) < 0.9


def test_a_suite_refuses_an_objective_before_any_run(tmp_path):
    (path := tmp_path / "suite.toml").write_text(SUITE.replace('"random"', '"jesp"'))

    with pytest.raises(dp.InputError, match="'jesp' cannot plan for constraints"):
        read_suite(path)
