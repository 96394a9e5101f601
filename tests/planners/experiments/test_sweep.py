import json
import os
import signal
import sys
import time

import pytest

import decpomdp_envs as dp
import planners
from tests.planners.experiments.sweeping import (
    SAMPLES,
    STAGE_VALUE,
    gated_suite,
    logged,
    read_csv,
    start_bench,
    wait_until,
)


@pytest.mark.slow
def test_shards_add_up_to_a_sweep_that_a_rerun_skips(cli, suite_file, tmp_path):
    suite = suite_file((SAMPLES / "suite-v1.toml").read_bytes())
    out = tmp_path / "out"

    first = cli("bench", suite, "--out", out, "--shard", "1/3", "--jobs", 1, "--json").json
    rest = cli("bench", suite, "--out", out, "--jobs", 2, "--json").json
    written = {file: file.stat().st_mtime_ns for file in (out / "runs").iterdir()}
    again = cli("bench", suite, "--out", out)

    assert [(run["ran"], run["skipped"], run["left"]) for run in (first, rest)] == [
        (4, 0, 8),
        (8, 4, 0),
    ]
    assert len(written) == 12
    assert written == {file: file.stat().st_mtime_ns for file in (out / "runs").iterdir()}
    assert "0 ran (0 failed), 12 were done before" in again.err
    assert "-25.500 ± 27.577" in again.out  # the mean and deviation of -6 and -45
    for row in read_csv(out / "runs.csv")[:8]:
        action = 0 if row["planner"] == "listen" else int(row["seed"])
        assert float(row["value"]) == pytest.approx(STAGE_VALUE[action] * int(row["horizon"]))

    record = json.loads(next((out / "runs").glob("dectiger-h3-*by-seed-s1-*")).read_text())
    (tmp_path / "controller.json").write_text(json.dumps(record["controller"]))
    assert planners.evaluate("dectiger", tmp_path / "controller.json") == record["value"]
    assert record["package_version"] == dp.__version__
    assert record["settings"]["planner"] == "sample_planners:by_seed"


@pytest.mark.slow
def test_a_failure_or_a_crash_is_recorded_and_stops_no_other_run(cli, suite_file, tmp_path):
    text = (
        'models = "dectiger"\nhorizons = 2\nseeds = [0, 1, 2]\nplanners = "sample_planners:faulty"'
    )

    run = cli("bench", suite_file(text), "--out", tmp_path, "--jobs", 1)

    raised, crashed, fine = read_csv(tmp_path / "runs.csv")
    assert run.code == 1
    assert (raised["status"], raised["error"]) == ("failed", "RuntimeError: no plan today")
    assert (crashed["status"], "exited with code 7" in crashed["error"]) == ("failed", True)
    assert (fine["status"], float(fine["value"])) == ("done", -4.0)
    assert "-4.000 (1 of 3)" in run.out
    assert "in faulty" in json.loads(next(tmp_path.glob("runs/*-s0-*")).read_text())["traceback"]


@pytest.mark.slow
def test_a_planner_finds_the_files_beside_it(cli, suite_file, tmp_path):
    (tmp_path / "action.txt").write_text("1")
    (tmp_path / "reader.py").write_text(
        "from pathlib import Path\n"
        "def plan(*task, **settings):\n"
        "    from sample_planners import constant\n"
        "    action = int(Path(__file__).with_name('action.txt').read_text())\n"
        "    return constant(*task, **settings, action=action)\n"
    )
    suite = suite_file('models = "dectiger"\nhorizons = 1\nplanners = "reader:plan"')

    assert "-15.000" in cli("bench", suite, "--out", tmp_path / "out").out


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reset a high-water mark")
@pytest.mark.slow
def test_peak_memory_is_each_run_s_own(cli, suite_file, tmp_path):
    text = 'models = "dectiger"\nhorizons = 2\nseeds = [0, 1]\nplanners = "sample_planners:hungry"'

    cli("bench", suite_file(text + "\ntrace_memory = true"), "--out", tmp_path, "--jobs", 1)

    large, small = read_csv(tmp_path / "runs.csv")
    assert int(large["allocated_bytes"]) == pytest.approx(200e6, rel=0.01)
    assert int(small["allocated_bytes"]) < 5e6
    assert int(large["peak_memory_bytes"]) > int(small["peak_memory_bytes"]) + 50e6


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("ending", "code"), [("SIGKILL", -9), ("SIGINT", 130)])
@pytest.mark.slow
def test_a_killed_sweep_loses_no_finished_run_and_repeats_none(suite_file, tmp_path, ending, code):
    arguments = (suite_file(gated_suite(tmp_path, 4)), "--out", tmp_path / "out", "--jobs", 1)

    with start_bench(*arguments) as sweep:
        try:
            wait_until(sweep, lambda: len(logged(tmp_path)) == 3)
            wait_until(sweep, lambda: len(list(tmp_path.glob("out/runs/*.json"))) == 2)
            # On Windows, Ctrl-C reaches the worker too.
            os.kill(logged(tmp_path)[-1][2], signal.SIGINT)
            time.sleep(0.5)
            assert len(list(tmp_path.glob("out/runs/*.json"))) == 2
        finally:
            sweep.send_signal(getattr(signal, ending))
        _, errors = sweep.communicate(timeout=60)  # the pipe closes once the worker has gone too
    (tmp_path / "gate").touch()
    with start_bench(*arguments, "--json") as rerun:
        counts = json.loads(rerun.communicate()[0])

    assert (sweep.returncode, "Traceback" in errors) == (code, False)
    assert (counts["ran"], counts["skipped"], counts["left"]) == (2, 2, 0)
    assert [call[1] for call in logged(tmp_path)] == [0, 1, 2, 2, 3]
    assert {call[4] for call in logged(tmp_path)} == {1}
