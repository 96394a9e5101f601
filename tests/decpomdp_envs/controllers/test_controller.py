import json
from pathlib import Path

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller, random_model

SAMPLE = Path(__file__).parent / "samples" / "tiger-v1.json"
UNIFORM = np.full((2, 3, 1, 3, 1), 1 / 3)


def test_a_version_1_file_opens_whole_and_saves_unchanged(tmp_path):
    controller = dp.Controller.load(SAMPLE)
    controller.save(tmp_path / "again.json")

    assert (controller.stages, controller.memory, controller.loop_to) == (2, (2, 1), 1)
    assert controller.tables[0][1, 1, 1].tolist() == [[0, 0.25], [0.75, 0], [0, 0]]
    # Listen, and then agent 0 alone opens, which pays 9 if it heard right and -101 if not.
    opening = 0.85 * 9 - 0.15 * 101
    expected = -2 + 0.875 * opening + 0.125 * -2
    assert planners.evaluate("dectiger", controller, horizon=2) == pytest.approx(expected)
    assert (tmp_path / "again.json").read_text() == SAMPLE.read_text()


@pytest.mark.parametrize("zeros", [0, 0.5, 1])
def test_saving_loses_nothing(zeros, tmp_path):
    controller = random_controller(random_model(0), 3, [2, 3], zeros=zeros, loop_to=1)

    controller.save(tmp_path / "c.json")

    assert dp.Controller.load(tmp_path / "c.json") == controller


def test_any_names_survive_saving(tmp_path):
    names = ['say "hi"', "start", "é\n"]
    model = dp.DecPOMDP.from_rules(
        {0: 1}, lambda _, actions: [(1, 0, actions, 0)], actions=[names], observations=[names]
    )
    controller = random_controller(model, 2)

    controller.save(tmp_path / "c.json")

    assert dp.Controller.load(tmp_path / "c.json") == controller


def test_tables_are_read_only_copies():
    table = UNIFORM.copy()
    controller = dp.Controller([table])
    table[:] = 0

    assert np.array_equal(controller.tables[0], UNIFORM)
    with pytest.raises(ValueError, match="read-only"):
        controller.tables[0][0] = 0


@pytest.mark.parametrize(
    ("tables", "keywords", "message"),
    [
        ([], {}, "one array for each agent"),
        ([UNIFORM[0]], {}, "agent 0: the table has shape"),
        ([UNIFORM, UNIFORM * 0.9], {}, "agent 1: stage 0, observation 0, memory 0 .* sum to 0.9"),
        ([UNIFORM * np.nan], {}, "the probability nan"),
        ([UNIFORM, UNIFORM[:1]], {}, r"\[2, 1\] stages"),
        ([UNIFORM], {"loop_to": 2}, "from 0 to 1"),
        ([UNIFORM], {"model": "dectiger"}, "has 1 agents and the model has 2"),
        ([UNIFORM] * 2, {"model": "broadcast"}, "3 actions in the controller and 2 in the model"),
    ],
)
def test_bad_tables_are_named(tables, keywords, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Controller(tables, **keywords)


def test_names_must_agree_only_where_both_have_them():
    assert planners.evaluate("recycling", dp.Controller([UNIFORM] * 2)) > 0
    with pytest.raises(dp.InputError, match="actions differ: number 0 is 'listen'"):
        planners.evaluate("recycling", SAMPLE, horizon=2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 5', "format version 5.*upgrade"),
        ('"version": 1', '"version": 1.0', "no quotes or point; got 1.0"),
        ('"decpomdp-controller"', '"other"', "not a controller file"),
        ('"loop_to": 1,', '"loop_to": 1', "line 5, column 3: not valid JSON"),
        ('"loop_to": 1', '"loop_to": 7', "loop_to must be a stage"),
        ('"loop_to": 1', '"loopto": 1', "did you mean 'loop_to'"),
        ('["open-right", 0]', '["open-rihgt", 0]', "agent 0: stage 1.*did you mean 'open-right'"),
        ('["open-right", 0]', '["open-right", 2]', "next memory must be from 0 to 1"),
        ("0.75", "0.5", "sum to 0.75"),
        ('"memory": 1', '"memory": 1, "memory": 1', "stands twice"),
        ('"memory": 1', '"memory": 1000000000', "must list 1000000000 rules"),
    ],
)
def test_a_bad_file_names_the_place_and_the_cause(old, new, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(SAMPLE.read_text().replace(old, new))

    with pytest.raises(dp.InputError, match=f"bad.json: .*{message}"):
        dp.Controller.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_another_editor_opens(encoding, tmp_path):
    path = tmp_path / "c.json"
    path.write_text(json.dumps(json.loads(SAMPLE.read_text()), sort_keys=True), encoding)

    assert dp.Controller.load(path) == dp.Controller.load(SAMPLE)
