"""Reports made from outcomes that the tests make up, so that each cell's content is known."""

import collections
import xml.etree.ElementTree as ElementTree

import pytest

from planners.experiments import paper, plots, scaling
from planners.experiments.planner_choice import require_runnable
from planners.experiments.run_files import RunOutcome
from planners.experiments.suite import PlannerChoice, Run, Suite
from planners.published.figures import ABLATIONS
from planners.runtime.objective import Objective
from tests.planners.experiments.sweeping import read_csv


def done(value, **fields):
    return RunOutcome(
        status="done",
        package_version="0",
        value=value,
        **{"seconds": 1.0, "controller_memory": [2, 3], **fields},
    )


def texts_in(svg):
    """Matplotlib draws text as paths, and puts the text itself in a comment."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    root = ElementTree.parse(svg, parser).getroot()
    return {node.text.strip() for node in root.iter(ElementTree.Comment)}


def test_the_paper_suite_has_every_cell_of_the_three_tables():
    runs = paper.paper_suite().runs

    kinds = collections.Counter((run.choice.name, run.memory) for run in runs)
    assert kinds == {
        **{("auto", memory): count for memory, count in [(1, 9), (2, 30), (3, 9), (4, 6)]},
        ("auto", None): 30,
        **{("neither", 2): 30, ("risk-seeking only", 2): 6 * 30},
        **{("CPI only", 2): 4 * 30, ("RS-CPI", 2): 24 * 30},
    }
    assert {
        choice.options["temperatures"] for choice in paper.variants("CPI only", "dectiger")
    } == {0}
    hottest = paper.variants("risk-seeking only", "dectiger")[-1]
    assert hottest.options == {"temperatures": 0.826, "step_sizes": 1, "restarts": 5}


def test_published_and_measured_values_stand_side_by_side(tmp_path):
    suite = paper.paper_suite()
    found = {
        ("auto", 2): done(52.4, improvements=[[0.1, 50.5], [0.3, 52.356], [0.9, 52.4]]),
        ("auto", None): done(52.0, improvements=[[0.2, 52.0]]),
        ("auto", 1): RunOutcome(status="failed", package_version="0", error="no luck"),
        ("CPI only", 2): done(36.0),
    }
    outcomes = {
        run.key: found[run.choice.name, run.memory]
        for run in suite.runs
        if (run.model_name, run.horizon) == ("mars-rovers", 20)
        and (run.choice.name, run.memory) in found
    }

    paper.write_paper(suite, outcomes, tmp_path)

    [comparison], [memory], [ablation] = (
        read_csv(tmp_path / f"{stem}.csv") for stem in ("comparison", "memory", "ablations")
    )
    assert list(comparison.values())[4:] == [
        *("52.36", "52.400", "0.30"),
        *("52.36", "52.000", "3", "not reached"),
    ]
    assert list(memory.values())[2:] == ["50.47", "failed", "52.36", "52.400", "50.59", "", "", ""]
    assert (ablation["CPI only: paper"], ablation["CPI only: rscpi"]) == ("35.80", "36.000")
    assert "a time limit of 30 s" in (tmp_path / "paper.md").read_text()


@pytest.mark.parametrize(
    "choice",
    [*(paper.variants(method, "dectiger")[-1] for method in ABLATIONS.values()), scaling.PLANNER],
    ids=lambda c: c.name,
)
def test_the_built_in_suites_give_options_that_rscpi_takes(choice):
    require_runnable(choice, 20, False, Objective())

    misspelt = PlannerChoice("x", "rscpi", {**choice.options, "restart": 1})
    with pytest.raises(ValueError, match="no option 'restart'"):
        require_runnable(misspelt, 20, False, Objective())


@pytest.mark.slow
def test_scaling_gives_the_mean_and_deviation_over_five_seeds(tmp_path):
    suite = scaling.scaling_suite()
    outcomes = {
        run.key: done(0.0, seconds=run.horizon + run.seed, allocated_bytes=run.memory * 10**6)
        for run in suite.runs
    }

    report = scaling.write_scaling(suite, outcomes, tmp_path)

    rows = [" ".join(line.split()) for line in report.text.splitlines()]
    assert len(rows) == 1 + 3 * 7
    assert "box-pushing 20 3 5 22.000 ± 1.581 3.000 ± 0.000" in rows
    if plots.can_plot():
        labels = {"mars-rovers", "horizon", "memory size", "time (s)", "peak allocation (MB)"}
        assert labels <= texts_in(tmp_path / "scaling.svg")


def test_plots_show_names_as_text_and_an_endless_horizon(tmp_path):
    pytest.importorskip("matplotlib")
    name = r"$\nonsense$"
    choice = PlannerChoice("_mine", "auto")
    runs = tuple(Run(name, "", horizon, None, choice, 0) for horizon in (5, float("inf")))

    plots.write_summary_and_plots(Suite("s", {}, runs), {r.key: done(1.0) for r in runs}, tmp_path)

    assert {name, "_mine", "5", "inf"} <= texts_in(tmp_path / "summary.svg")
    assert (tmp_path / "summary.pdf").read_bytes().startswith(b"%PDF")
