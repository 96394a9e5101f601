import errno
import json
import os
import pty
import re
import signal
import subprocess
import sys
import time

import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import network_of
from planners.factored.structure import Structure
from tests.support import PUBLIC_FILES, ROOT, needs_public_files
from tests.tasks import pumps

COMMAND = [sys.executable, "-m", "planners.cli"]
ENDLESS_SEARCH = ["solve", "box-pushing", "--horizon", "30", "--time-limit", "600"]


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None
        time.sleep(0.05)


def test_solve_saves_what_evaluate_and_simulate_read(cli, tmp_path):
    out = tmp_path / "tiger.json"

    report = cli(
        "solve", "dectiger", "--horizon", 3, "--memory", "2,3", "--out", out, "--json"
    ).json

    assert report["value"] == pytest.approx(5.1908125)
    expected = {"horizon": 3, "discount": 1, "memory": [2, 3], "seed": 0, "planner": "auto"}
    expected |= {"stopped": "finished", "version": dp.__version__}
    assert expected.items() <= report.items()
    assert report["model_digest"] == dp.load("dectiger").digest
    assert report["published"]["value"] == 5.190812
    assert cli("evaluate", "dectiger", out, "--json").json["value"] == report["value"]
    assert cli("evaluate", "dectiger", out, "--risk", -0.1, "--json").json["value"] < 0
    assert cli("simulate", "dectiger", out, "--episodes", 500, "--json").json["consistent"]


def test_people_see_the_published_value_and_the_gap(cli):
    text = cli("solve", "dectiger", "--horizon", 2, "--gap").out

    assert "value      -4.000000" in text
    assert "published  -4.000000 (proven best" in text
    assert "gap        0 (optimal)" in text


def test_a_gap_is_not_called_optimal(cli):
    report = cli("solve", "dectiger", "--horizon", 3, "--memory", 1, "--gap", "--json").json

    assert report["optimal"] is False
    assert report["gap"] == pytest.approx(5.1908125 - report["value"])


def test_options_reach_the_planner(cli):
    options = ["--option", "temperatures=0.1,0", "--option", "tilted=true"]

    report = cli("solve", "dectiger", "--horizon", 2, "--planner", "rscpi", *options, "--json").json

    assert {"temperatures": [0.1, 0], "tilted": True}.items() <= report["settings"].items()


def test_an_endless_horizon_is_inf_in_json(cli):
    arguments = ["recycling", "--horizon", "inf", "--discount", 0.9, "--memory", 1, "--json"]

    assert cli("solve", *arguments).json["horizon"] == "inf"


def test_a_files_own_discount_is_pointed_out(cli, tmp_path):
    dp.save(dp.load("recycling", discount=0.9), tmp_path / "cans.dpomdp")

    run = cli("solve", tmp_path / "cans.dpomdp", "--horizon", 2, "--json")

    assert run.json["value"] == pytest.approx(6.8)
    assert "--discount 1 gives the published" in run.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--horizon", "ten"], "--horizon must be a whole number or inf"),
        (["--horizon", 3, "--memory", "lots"], "the memory size must be a whole number"),
        (["--horizon", 3, "--option", "period"], "--option must be NAME=VALUE"),
        (["--horizon", 3, "--initial", "lost.json"], "cannot read the controller lost.json"),
        (["--horizon", 3, "--memory", 10**6], "GB of memory"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, arguments, words):
    run = cli("solve", "dectiger", *arguments)

    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert words in run.err


def test_an_unwritable_path_is_reported_before_planning(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("planners.solving.solve.solve", lambda *_, **__: pytest.fail("it planned"))

    run = cli("solve", "dectiger", "--horizon", 3, "--out", tmp_path / "no" / "tiger.json")

    assert (run.code, "does not exist" in run.err) == (2, True)


def test_the_model_is_never_overwritten(cli, tmp_path):
    path = tmp_path / "tiger.dpomdp"
    dp.save(dp.load("dectiger"), path)

    run = cli("solve", path, "--horizon", 2, "--out", path)

    assert (run.code, "would overwrite the model" in run.err) == (2, True)
    assert len(dp.load(path).states) == 2


def test_a_planner_that_prints_does_not_spoil_the_json(cli, tmp_path, monkeypatch):
    (tmp_path / "chatty.py").write_text(
        "import planners\n"
        "def plan(model, horizon, **_):\n"
        "    print('thinking')\n"
        "    return planners.solve(model, horizon, planner='random').controller\n"
    )
    monkeypatch.chdir(tmp_path)

    run = cli("solve", "dectiger", "--horizon", 2, "--planner", "chatty:plan", "--json")

    assert (run.json["planner"], run.err) == ("chatty:plan", "thinking\n")


@pytest.mark.slow
def test_ctrl_c_saves_the_best_so_far_and_a_terminal_shows_it(tmp_path):
    out, (screen, terminal) = tmp_path / "box.json", pty.openpty()
    with subprocess.Popen(
        [*COMMAND, *ENDLESS_SEARCH, "--out", out, "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        cwd=ROOT,
        env={**os.environ, "TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        while b"best value" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        report = json.loads(process.stdout.read())
    os.close(screen)

    assert (process.returncode, report["stopped"]) == (130, "interrupted")
    assert planners.evaluate("box-pushing", out) == report["value"]


@pytest.mark.slow
def test_a_killed_run_leaves_a_controller_to_go_on_from(cli, tmp_path):
    out = tmp_path / "box.json"
    with subprocess.Popen([*COMMAND, *ENDLESS_SEARCH, "--out", out], cwd=ROOT) as process:
        wait_for(out, process)
        process.kill()
    saved = planners.evaluate("box-pushing", out)

    arguments = ["--initial", out, "--out", out, "--time-limit", 0.01, "--json"]
    assert cli(*ENDLESS_SEARCH[:4], *arguments).json["value"] >= saved > 0


def test_help_and_models_do_not_load_numba():
    code = "import sys, decpomdp_envs, planners.cli.app; sys.exit('numba' in sys.modules)"

    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


@pytest.mark.slow
def test_only_a_first_run_says_that_it_compiles(tmp_path):
    command = [*COMMAND, "solve", "dectiger", "--horizon", "2"]
    settings = {"env": {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}, "cwd": ROOT, "text": True}

    runs = [subprocess.run(command, capture_output=True, check=True, **settings) for _ in range(2)]

    assert [run.stderr.count("Compiling") for run in runs] == [1, 0]


@needs_public_files
@pytest.mark.parametrize(
    "name", ["paynt-dectiger3.dpomdp", "sdms-tiger.pomdp", "paynt-parr95.dpomdp", "light.pomdp"]
)
@pytest.mark.slow
def test_files_from_the_wild_plan_to_their_proven_optimum(name):
    model = dp.load(PUBLIC_FILES / "wild" / name)

    result = planners.solve(model, 3)

    assert result.value == pytest.approx(planners.solve(model, 3, planner="exact").value)


def test_a_missing_horizon_is_named(cli):
    run = cli("solve", "dectiger")

    assert (run.code, "--horizon" in run.err, "env var" in run.err) == (2, True, False)


def test_the_graph_of_a_large_team_is_one_that_scipy_takes():
    phases = Structure(network_of(dp.load("aloha", params={"agents": 4}))).phases(2)

    assert sorted(phases.tolist()) == [0, 0, 1, 1]


def test_a_gap_that_cannot_be_bounded_leaves_the_result(cli, tmp_path):
    dp.save(pumps(30, ends=True), path := tmp_path / "pumps.npz")
    task = ("--horizon", 2, "--planner", "random", "--time-limit", 1)

    run = cli("solve", path, *task, "--gap", "--json")

    assert (run.code, run.json["gap"], run.json["value"] > 0) == (0, None, True)
    assert "the gap is not known" in run.err


def test_a_file_that_cannot_be_written_leaves_the_result(cli, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)

    run = cli(
        "solve", "dectiger", "--horizon", 2, "--planner", "exact", "--out", tmp_path / "c.json"
    )

    assert (run.code, "-4.000000" in run.out, "No space left" in run.err) == (2, True, True)


def test_verbose_prints_each_moves_work_and_gains(cli):
    quiet, verbose = (
        cli("solve", "dectiger", "--horizon", 2, *flags) for flags in ([], ["--verbose"])
    )

    shares = [
        float(share) for share in re.findall(r"^move .* ([\d.]+)% of the work", verbose.out, re.M)
    ]
    assert (sum(shares), "move" in quiet.out) == (pytest.approx(100, abs=0.5), False)
    assert re.search(r"^move restart .*gains: [1-9]", verbose.out, re.M)
