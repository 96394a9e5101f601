import csv
import re
import runpy
import sys

import pytest

import decpomdp_envs as dp
import planners
from tests.support import ROOT
from tests.tasks import courier

pytestmark = pytest.mark.slow


@pytest.fixture
def run_recipe(monkeypatch, tmp_path, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "docs/recipes")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "docs/recipes" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("library", "recipe", "flags"),
    [
        ("stable_baselines3", "sb3_ppo.py", []),
        ("benchmarl", "benchmarl_mappo.py", []),
        ("benchmarl", "benchmarl_mappo.py", ["--gru"]),
    ],
)
def test_a_recipe_learns_and_prints_its_true_gap(run_recipe, tmp_path, library, recipe, flags):
    pytest.importorskip(library)

    printed = run_recipe(recipe, "--horizon", 4, "--steps", 16_000, *flags)

    figures = re.search(r"exact value (\S+), planner (\S+), gap (\S+)\n$", printed)
    value, planned, gap = map(float, figures.groups())
    assert planned == pytest.approx(planners.reference("recycling", 4).value, abs=1e-3)
    assert gap == pytest.approx(planned - value, abs=2e-4)
    assert 0 <= gap < 0.15 * planned
    assert not list(tmp_path.iterdir())


def test_the_learning_curves_script_writes_its_table_and_figure(run_recipe, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setenv("MPLBACKEND", "agg")
    pytest.importorskip("matplotlib")

    run_recipe("learning_curves.py", "--out", tmp_path, "--seeds", 1, "--steps", 800)

    with (tmp_path / "learning-curves.csv").open() as file:
        rows = [(row["model"], row["steps"]) for row in csv.DictReader(file)]
    assert rows == [(name, steps) for name in ("recycling", "dectiger") for steps in ("0", "800")]
    assert (tmp_path / "learning-curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("library", ["sb3_contrib", "benchmarl"])
def test_a_recipe_trains_without_a_forbidden_action(run_recipe, tmp_path, caplog, library):
    pytest.importorskip(library)
    dp.save(courier(), tmp_path / "courier.npz")
    recipe = "benchmarl_mappo.py" if library == "benchmarl" else "sb3_ppo.py"

    printed = run_recipe(recipe, "courier.npz", "--horizon", 4, "--steps", 16_000)

    value, planned = map(float, re.search(r"exact value (\S+), planner (\S+),", printed).groups())
    assert 0.5 * planned < value <= planned
    assert "forbidden action" not in caplog.text
