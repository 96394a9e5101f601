import dataclasses
import json

import pytest

import decpomdp_envs as dp
from planners.experiments import measuring
from planners.experiments.run_files import RunFolder, failure_text, read_outcome
from planners.experiments.suite import PlannerChoice, Run, Suite
from planners.experiments.summary import write_summary
from planners.experiments.sweep import run_sweep
from tests.planners.experiments.sweeping import SAMPLES

SAMPLE = (SAMPLES / "run-v1.json").read_text()
LISTEN = PlannerChoice("listen", "sample_planners:constant")
RUN = Run("../=tiger", json.loads(SAMPLE)["model_digest"], 2, 1, LISTEN, 0)


def sweep_once(folder):
    notes = []

    def backend(suite, runs):
        yield from ((run, SAMPLE) for run in runs)

    sweep = run_sweep(Suite("s", {}, (RUN,)), [RUN], RunFolder(folder), backend, notes.append)
    return sweep.ran, "\n".join(notes)


def test_a_file_of_version_1_is_read_and_its_run_is_recognised():
    outcome = read_outcome(SAMPLES / "run-v1.json")

    assert (outcome.done, outcome.value, outcome.controller_memory) == (True, -4.0, [1, 1])
    assert (
        RUN.key == "65b98ed3776d2d33"
    )  # a change here would repeat every run that users have done


def test_a_name_cannot_lead_out_of_the_folder(tmp_path):
    RunFolder(tmp_path).write(RUN, SAMPLE)

    assert [file.name for file in tmp_path.iterdir()] == [f"tiger-h2-m1-listen-s0-{RUN.key}.json"]


@pytest.mark.parametrize(
    "damaged",
    [
        "",
        SAMPLE[:200],
        "[]",
        SAMPLE.replace('"value": -4.0', '"value": "-4"'),
        SAMPLE.replace('"improvements": [', '"improvements": [3, '),
    ],
)
def test_a_damaged_file_is_named_and_its_run_is_repeated(tmp_path, damaged):
    (tmp_path / f"old-{RUN.key}.json").write_text(damaged)

    ran, notes = sweep_once(tmp_path)

    assert (ran, "is damaged" in notes) == (1, True)
    assert [file.read_text() for file in tmp_path.iterdir()] == [SAMPLE]


def test_a_failed_run_is_tried_again(tmp_path):
    RunFolder(tmp_path).write(RUN, failure_text(RUN, "out of luck"))

    assert [sweep_once(tmp_path)[0] for _ in range(2)] == [1, 0]


def test_runs_of_another_release_are_kept_with_a_note(tmp_path):
    RunFolder(tmp_path).write(RUN, SAMPLE.replace('"0.1.0"', '"0.0.9"'))

    ran, notes = sweep_once(tmp_path)

    assert (ran, "version 0.0.9" in notes) == (0, True)


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    newer = tmp_path / f"{RUN.key}.json"
    newer.write_text(SAMPLE.replace('"version": 1', '"version": 2', 1))

    with pytest.raises(dp.InputError, match="format version 2"):
        sweep_once(tmp_path)
    assert '"version": 2' in newer.read_text()


@pytest.mark.parametrize(("edited_after", "is_done"), [(-10, True), (10, False)])
def test_a_file_without_imports_holds_until_one_is_edited(tmp_path, edited_after, is_done):
    RunFolder(tmp_path).write(RUN, SAMPLE)
    edited = next(tmp_path.iterdir()).stat().st_mtime + edited_after
    choice = dataclasses.replace(LISTEN, imports={"rates": "0a"}, imports_edited=edited)
    run = dataclasses.replace(RUN, choice=choice)

    assert (run.key in RunFolder(tmp_path).outcomes([run], print)) == is_done


def test_a_run_on_an_estimated_model_claims_no_standard_error(tmp_path):
    def step(state, actions, rng):
        return 0, (0,), float(rng.random())

    model = dp.DecPOMDP.from_simulator(lambda rng: 0, step, actions=[2], samples=20)
    run = dataclasses.replace(RUN, choice=PlannerChoice("random", "random"))

    outcome = RunFolder(tmp_path).write(run, measuring.carry_out(run, model, 1))
    report = write_summary(Suite("s", {}, (run,)), {run.key: outcome}, tmp_path)

    assert (outcome.error, outcome.stderr) == (None, None)
    assert "estimate, standard error unknown" in report.text
