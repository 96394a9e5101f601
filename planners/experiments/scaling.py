"""The paper's scaling figure: the time and memory of RS-CPI against horizon and memory size."""

from pathlib import Path

from decpomdp_envs import load
from planners.experiments.plots import SECONDS, Panel, Quantity, can_plot, draw
from planners.experiments.suite import PlannerChoice, Run, Suite
from planners.experiments.summary import Outcomes, SeedGroup, SuiteReport, groups_of, write_summary
from planners.experiments.tables import Cell, Figure, ReportTable

MODELS = ("dectiger", "box-pushing", "mars-rovers")
HORIZONS = (10, 20, 50, 100)
MEMORY_SIZES = (1, 2, 3, 4)
FIXED_HORIZON = 20
FIXED_MEMORY = 2
SEEDS = range(5)
ITERATIONS = 20
# Listed temperatures fix the number of iterations, so that every point measures the same work.
_TEMPERATURES = [round(0.05 * left / (ITERATIONS - 1), 6) for left in reversed(range(ITERATIONS))]
PLANNER = PlannerChoice("rscpi", "rscpi", {"temperatures": _TEMPERATURES, "step_sizes": 0.2})
ALLOCATED = Quantity("allocated_bytes", "peak allocation (MB)", 1e6)


def scaling_suite() -> Suite:
    """One run of RS-CPI for each model, point and seed."""
    models = {name: load(name) for name in MODELS}
    points = {(horizon, FIXED_MEMORY) for horizon in HORIZONS}
    points |= {(FIXED_HORIZON, memory) for memory in MEMORY_SIZES}
    runs = (
        Run(name, model.digest, horizon, memory, PLANNER, seed, trace_memory=True)
        for name, model in models.items()
        for horizon, memory in sorted(points)
        for seed in SEEDS
    )
    return Suite("scaling", models, tuple(runs))


def write_scaling(suite: Suite, outcomes: Outcomes, folder: Path) -> SuiteReport:
    """Write the figure and its numbers."""
    groups = [group for group in groups_of(suite, outcomes) if group.done]
    table = ReportTable(
        ["model", "horizon", "memory", "seeds", SECONDS.label, ALLOCATED.label],
        [_row(group) for group in groups],
    )
    files = write_summary(suite, outcomes, folder).files
    files += table.write(folder, "scaling", "md", "tex")
    if groups and can_plot():
        panels = [_panels(groups, quantity) for quantity in (SECONDS, ALLOCATED)]
        files += draw(panels, folder, "scaling")
    return SuiteReport(table.plain(), files)


def _row(group: SeedGroup) -> list[Cell]:
    run = group.run
    row: list[Cell] = [run.model_name, run.horizon, run.memory_label, len(group.done)]
    for quantity in (SECONDS, ALLOCATED):
        mean, deviation = group.spread(quantity.field, quantity.unit) or (None, None)
        spread = "" if deviation is None else f"{deviation:.3f}"
        row.append(None if mean is None else Figure(f"{mean:.3f}", spread))
    return row


def _panels(groups: list[SeedGroup], quantity: Quantity) -> list[Panel]:
    by_horizon = [group for group in groups if group.run.memory == FIXED_MEMORY]
    by_memory = [group for group in groups if group.run.horizon == FIXED_HORIZON]

    def panel(title: str, shown: list[SeedGroup], across: str) -> Panel:
        return Panel(title, shown, across, quantity, lambda run: run.model_name, logarithmic=True)

    return [
        panel(f"memory size {FIXED_MEMORY}", by_horizon, "horizon"),
        panel(f"horizon {FIXED_HORIZON}", by_memory, "memory"),
    ]
