import json
from pathlib import Path

import pytest

import decpomdp_envs as dp
from decpomdp_envs.accessors import contents_of, described
from decpomdp_envs.controllers.requirements import Requirements

SAMPLE = Path(__file__).parent / "samples" / "limited-v4.json"


def test_a_version_4_file_opens_with_its_objective_and_saves_unchanged(tmp_path):
    controller = dp.Controller.load(SAMPLE)

    controller.save(tmp_path / "again.json")

    assert contents_of(controller).objective == Requirements((("repairs", 0.25),), average=True)
    assert (tmp_path / "again.json").read_text() == SAMPLE.read_text()


def test_a_file_with_no_objective_keeps_an_older_version(tmp_path):
    plain = described(dp.Controller.load(SAMPLE), objective=Requirements())

    plain.save(tmp_path / "plain.json")

    assert (tmp_path / "plain.json").read_text() == SAMPLE.with_name("named-v3.json").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": []}, '"objective" must be an object'),
        ({"objective": {"rsik": 1}}, "did you mean 'risk'"),
        ({"objective": {"risk": float("nan")}}, "a finite number"),
        ({"objective": {"constraints": {"cost": "1"}}}, "from metrics to limits"),
        ({"objective": {"average": 1}}, "true or false"),
        ({"objective": {"models": 0}}, "from 1 up"),
        ({"version": 3}, "unknown key 'objective'"),
    ],
)
def test_a_bad_objective_is_named(changes, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads(SAMPLE.read_text()) | changes))

    with pytest.raises(dp.InputError, match=f"bad.json: .*{message}"):
        dp.Controller.load(path)
