"""Each listed file gives its two check values, or its refusal."""

import csv
from pathlib import Path

import pytest

import decpomdp_envs as dp
from tests.check_values import assert_same_numbers, check_values
from tests.support import PUBLIC_FILES

REFUSALS = {
    "short-matrix.pomdp": "line 8: the T matrix .* has 6 numbers and needs 9",
    "zero-start.dpomdp": "start sums to 0",
    "short-start.dpomdp": "start has 2 numbers for 3 states",
    "wrong-case.dpomdp": "line 16: unknown action 'Pump' .* did you mean 'pump'",
    "no-row-for-last-state.dpomdp": "T row .* state 'done'.* sums to 0",
    "example.dpomdp": "line 199: action index 2 is out of range for agent 1",
    "23gwsimple.dpomdp": r"'left right' and state 'loc11'.* sums to 0 \(72 rows",
    "MedicalNanoscale2.idpomdp": "line 16: unknown keyword 'partitionSizes'",
    "sdms-aspirateur.dpomdp": "line 29: 'move move' stands where .* needs one state",
}


def rows(table):
    if not table.exists():
        return [pytest.param(None, None, marks=pytest.mark.skip(reason=f"no {table.name} here"))]
    listed = csv.DictReader(table.read_text("utf-8").splitlines(), delimiter="\t")
    return [pytest.param(table.parent / row["file"], row, id=row["file"]) for row in listed]


@pytest.mark.parametrize(
    ("path", "row"),
    rows(Path(__file__).parent / "cases" / "expected.tsv") + rows(PUBLIC_FILES / "files.tsv"),
)
def test_a_listed_file_gives_its_values_or_its_refusal(path, row, tmp_path):
    if row["random_value_5"].startswith("refuse"):
        with pytest.raises(dp.InputError, match=REFUSALS[path.name]):
            dp.load(path)
        return
    model = dp.load(path)

    expected = float(row["random_value_5"]), float(row["reactive_value_5"])
    assert check_values(model) == pytest.approx(expected, rel=1e-12, abs=1e-9)
    if "states" in row:
        assert (len(model.states), model.discount) == (int(row["states"]), float(row["discount"]))
        for kind in ("actions", "observations"):
            assert ",".join(str(len(names)) for names in getattr(model, kind)) == row[kind]
    if len(model.states) < 500:
        dp.save(model, tmp_path / "copy.dpomdp")
        assert_same_numbers(dp.load(tmp_path / "copy.dpomdp"), model, 1e-12)
