"""What each package may know of the others. `lint-imports` checks the order of the folders."""

import ast
import graphlib
import re
import runpy

import pytest

from tests.support import ROOT

PLANNING = [
    "evaluation",
    "factored",
    "objectives",
    "parts",
    "runtime",
    "search",
    "trees",
    "solving",
    "tabular",
    "tradeoffs",
]


def imports_of(place):
    files = [ROOT / place] if place.endswith(".py") else list((ROOT / place).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_problem_does_not_know_the_planners():
    assert not [
        module for module in imports_of("decpomdp_envs") if module.startswith(("planners", "numba"))
    ]


@pytest.mark.parametrize("place", PLANNING)
def test_no_planner_sees_a_benchmark_or_a_published_value(place):
    hidden = ("planners.published", "planners.reference", "decpomdp_envs.benchmarks")
    above = ("planners.cli", "planners.experiments")

    assert not [
        module for module in imports_of(f"planners/{place}") if module.startswith(hidden + above)
    ]


def test_no_modules_import_each_other():
    files = [file for top in ("decpomdp_envs", "planners") for file in (ROOT / top).rglob("*.py")]
    places = [file.relative_to(ROOT) for file in files if file.name != "__init__.py"]
    modules = {".".join(place.with_suffix("").parts): place for place in places}
    imported = {}
    for module, place in modules.items():
        names = set(imports_of(place.as_posix()))
        imported[module] = modules.keys() & (names | {name.rpartition(".")[0] for name in names})

    order = graphlib.TopologicalSorter(imported).static_order()  # a circle raises CycleError

    assert set(order) == set(modules)


def test_the_planners_read_no_private_attribute_of_the_problem():
    def private(package, wanted):
        return {
            node.attr if isinstance(node, ast.Attribute) else node.name
            for file in (ROOT / package).rglob("*.py")
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
            if wanted(node)
        }

    def is_foreign(node):
        return isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"

    theirs = private(
        "decpomdp_envs", lambda node: isinstance(node, ast.Attribute | ast.FunctionDef)
    )
    read = private("planners", is_foreign) & theirs

    of_named_tuples = {"_asdict", "_fields", "_make", "_replace"}  # public, despite their names
    assert {name for name in read if name[0] == "_" != name[1]} <= of_named_tuples


def test_the_example_of_a_new_move_runs(tmp_path):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```python.*?\n(.*?)^```", page, re.M | re.S)
    example = tmp_path / "example.py"
    example.write_text(code, encoding="utf-8")

    result = runpy.run_path(str(example))["result"]

    assert result.value == pytest.approx(10.381625)
    assert 0 < result.settings["moves"]["imitation"]["work"] < 0.1
