import os
import time

import pytest

import decpomdp_envs as dp
import planners
from planners.cli import progress
from tests.support import random_controller


@pytest.fixture
def good(tmp_path):
    planners.solve("dectiger", 3, planner="jesp").controller.save(tmp_path / "good.json")
    return tmp_path / "good.json"


@pytest.fixture
def stopped_run(monkeypatch):
    """Has `solve` report a poor controller, and then be interrupted."""
    monkeypatch.setattr(progress, "_TICK", 0.001)
    real_solve = planners.solve

    def solve(model, horizon, *, callback, **_):
        poor = real_solve(model, horizon, planner="random", callback=callback)
        time.sleep(0.1)
        raise planners.Interrupted(type(poor)(**vars(poor) | {"stopped": "interrupted"}))

    monkeypatch.setattr(planners, "solve", solve)


def test_an_unfinished_run_keeps_a_better_controller(cli, good, stopped_run):
    before = good.read_bytes()

    run = cli("solve", "dectiger", "--horizon", 3, "--out", good)

    assert (run.code, good.read_bytes()) == (130, before)
    assert ("5.19081" in run.err, "is kept" in run.err, "saved" in run.out) == (True, True, False)


def test_an_unfinished_run_replaces_what_does_not_fit_its_task(cli, good, stopped_run):
    cli("solve", "dectiger", "--horizon", 4, "--out", good)

    assert dp.Controller.load(good).stages == 4


def test_a_finished_run_says_that_it_replaces_a_better_controller(cli, good):
    run = cli("solve", "dectiger", "--horizon", 3, "--planner", "random", "--out", good)

    assert planners.evaluate("dectiger", good) < 0
    assert all(words in run.err for words in ("replaced", "5.19081", "was better"))


def test_a_worse_controller_is_replaced_without_a_word(cli, good):
    random_controller(dp.load("dectiger"), 3).save(good)

    run = cli("solve", "dectiger", "--horizon", 3, "--planner", "jesp", "--out", good)

    assert planners.evaluate("dectiger", good) > 0
    assert "replaced" not in run.err


def test_the_model_is_known_under_another_name(cli, tmp_path):
    """A hard link stands for the other letter case on a disk that ignores it."""
    dp.save("dectiger", tmp_path / "model.npz")
    os.link(tmp_path / "model.npz", tmp_path / "other.npz")

    run = cli("solve", tmp_path / "model.npz", "--horizon", 2, "--out", tmp_path / "other.npz")

    assert (run.code, "overwrite the model" in run.err) == (2, True)
