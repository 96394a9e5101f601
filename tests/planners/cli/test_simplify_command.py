import errno
import subprocess

import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.controllers.requirements import Requirements
from planners.cli.out_file import SimplerFile
from planners.runtime.result import Result
from planners.solving.reshaping.kept_objective import checked_reshaping
from tests.planners.cli.test_solve import COMMAND, ROOT, wait_for
from tests.planners.solving.reshaping.test_kept_objective import gamble, safe
from tests.support import random_controller


@pytest.fixture
def cautious(tmp_path):
    """The command for a plan that avoids risk."""
    dp.save(gamble(), tmp_path / "gamble.npz")
    safe(Requirements(risk=-1.0), horizon=4).save(tmp_path / "plan.json")
    files = (tmp_path / "gamble.npz", tmp_path / "plan.json")
    return ("simplify", *files, "--lose", 0, "--time-limit", 0.5)


@pytest.mark.slow
def test_the_recorded_objective_holds_until_a_flag_drops_it(cli, cautious):
    kept = cli(*cautious, "--json").json

    assert (kept["value"], kept["risk"]) == (pytest.approx(4), -1)
    assert cli(*cautious, "--new-objective", "--json").json["value"] == pytest.approx(8)
    assert cli(*cautious, "--risk", 0, "--json").json["value"] == pytest.approx(8)


@pytest.mark.slow
def test_a_full_disk_leaves_the_result(cli, cautious, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)

    run = cli(*cautious, "--out", tmp_path / "short.json")

    assert (run.code, "4.000000" in run.out, "No space left" in run.err) == (2, True, True)
    assert "saved" not in run.out


@pytest.mark.slow
def test_a_terminated_run_leaves_a_controller(tmp_path):
    given, out = tmp_path / "given.json", tmp_path / "short.json"
    random_controller(dp.load("box-pushing"), 20, memory=2).save(given)
    command = [*COMMAND, "simplify", "box-pushing", given, "--lose", "1", "--out", out]

    with subprocess.Popen(command, cwd=ROOT) as process:
        wait_for(out, process)
        process.terminate()

    before = planners.evaluate("box-pushing", given)
    assert planners.evaluate("box-pushing", out, horizon=20) >= before - 1


@pytest.mark.parametrize(("action", "is_kept"), [("safe", True), ("bet", False)])
def test_an_interrupted_run_keeps_a_shorter_file_that_loses_little(action, is_kept, tmp_path):
    path, given = tmp_path / "short.json", safe(Requirements(risk=-1.0), horizon=4)
    earlier = dp.Controller.from_rule(gamble(), lambda *_: action)
    earlier.save(path)
    file = SimplerFile(str(path), checked_reshaping(gamble(), given, None), lose=1)
    file.evaluate_earlier(lambda: False)

    file.conclude(Result(4.0, given, (), "interrupted", {"lines": 4}, 0.0))

    assert dp.Controller.load(path) == (earlier if is_kept else given)
