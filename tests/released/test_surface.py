"""A program written against the latest release keeps working. Additions are free."""

import json

import pytest

from tests.released.surface import PARTS, RECORD

# Each now defaults to None, which CHANGELOG.md explains.
NEW_DEFAULTS = {
    "/planners.compress/average",
    "/planners.compress/risk",
    "/planners.compress/shared",
    "/planners.distil/episodes",
}


def losses(released, present, place=""):
    if not (isinstance(released, dict) and isinstance(present, dict)):
        return [] if released == present else [f"{place}: {released} became {present}"]
    return [
        loss
        for key, entry in released.items()
        for loss in losses(entry, present.get(key, "missing"), f"{place}/{key}")
    ]


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_lost_or_changed(part):
    released = json.loads(RECORD.read_text())[part]

    assert released
    found = losses(released, PARTS[part]())
    assert [loss for loss in found if loss.partition(":")[0] not in NEW_DEFAULTS] == []


def test_no_released_function_has_a_new_required_argument():
    released, present = json.loads(RECORD.read_text())["arguments"], PARTS["arguments"]()

    new = [
        (name, argument)
        for name, before in released.items()
        for argument, (_, default) in present[name].items()
        if argument not in before and default == "required"
    ]

    assert new == []


def test_a_loss_is_noticed():
    assert losses({"f": {"a": 1, "b": 2}}, {"f": {"a": 3, "c": 2}}) == [
        "/f/a: 1 became 3",
        "/f/b: 2 became missing",
    ]
