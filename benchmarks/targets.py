"""Check `auto` against the published values, the records, and the time and scale targets.

    python benchmarks/targets.py                      # every group, seeds 0, 1 and 2
    python benchmarks/targets.py --group paper --model dectiger --horizon 100 --seed 0

Each cell has all cores and 30 seconds, and is stopped as soon as it reaches its target to the
decimals printed. Times leave out compilation. The exit code is 1 if anything is missed.

Groups:
    paper     every RS-CPI value of the paper, at the same memory
    others    every other value reached with discount 1, with the memory left to the planner
    records   values above any that is published
    time      the median time to the values of the paper's first table, and the time to PF-MAA*'s
    finish    with no time limit, each cell of the first table returns within a minute
    scale     large tasks against five reactive CPI-only runs, in time and under 2 GB
"""

import argparse
import dataclasses
import statistics
import sys
import time
from collections.abc import Iterator, Sequence

import decpomdp_envs as dp
import planners
from planners.experiments.measuring import peak_memory, reset_peak_memory
from planners.experiments.paper import comparison_figures, rscpi_figures
from planners.published.figures import Reference, published_values
from planners.runtime.compiling import working_seconds

GROUPS = ("paper", "others", "records", "time", "finish", "scale")
MEDIAN_SECONDS = 1.0
FINISH_SECONDS = 60.0
OVERRUN_SECONDS = 1.5  # a time limit is kept to within a second or so
MAX_BYTES = 2e9

RECORDS = (
    ("dectiger", 20, 3, "32.283"),
    ("dectiger", 50, 3, "84.19"),
    ("mars-rovers", 20, 2, "52.43"),
    ("mars-rovers", 50, 2, "129.54"),
    ("mars-rovers", 100, 2, "258.44"),
)
# PF-MAA* (Koops, Junges and Jansen) under PyPy on one core: its value, and its processor seconds.
PEERS = (
    ("dectiger", 20, "28.01", 4.3),
    ("dectiger", 100, "169.30", 11.5),
    ("box-pushing", 20, "471.64", 19.0),
    ("box-pushing", 100, "2432.96", 46.0),
    ("mars-rovers", 20, "50.38", 17.0),
    ("mars-rovers", 100, "246.87", 46.0),
)
LARGE = (
    ("fire-fighting-n", {"agents": 2, "houses": 4, "levels": 3}, 20),
    ("dectiger-n", {"agents": 5}, 10),
    ("mars-rovers", None, 1000),
)


@dataclasses.dataclass(frozen=True)
class Cell:
    """A task, and the figures that `auto` must reach on it."""

    model: str
    horizon: int
    memory: int | None
    targets: tuple[Reference, ...]

    @property
    def hardest(self) -> Reference:
        return max(self.targets, key=lambda row: row.value - 0.5 * 10.0**-row.decimals)

    def __str__(self) -> str:
        return f"{self.model:<16} horizon {self.horizon:<5} memory {self.memory or 'any':<4}"


class Checker:
    """Runs the cells that the filters leave, prints each, and gathers the misses."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.misses: list[str] = []
        self.checks = 0
        self._results: dict[tuple[Cell, int], planners.Result] = {}

    def wants(self, model: str, horizon: int) -> bool:
        models = self.arguments.model
        horizons = self.arguments.horizon
        return model in (models or [model]) and horizon in (horizons or [horizon])

    def among(self, cells: Sequence[Cell]) -> list[Cell]:
        return [cell for cell in cells if self.wants(cell.model, cell.horizon)]

    def report(self, group: str, seed: int, text: str, faults: dict[str, bool]) -> None:
        """Print one check. `faults` says of each possible fault whether it occurred."""
        found = ", ".join(fault for fault, occurred in faults.items() if occurred)
        line = f"{group:<8} seed {seed}  {text}" + (f"  MISS: {found}" if found else "")
        print(line, flush=True)
        self.checks += 1
        if found:
            self.misses.append(line)

    def race(self, cell: Cell, seed: int) -> planners.Result:
        """Plan until the cell's targets are met, or its time is up."""

        def stop_at_target(best: planners.Result) -> None:
            if cell.hardest.is_reached_by(best.value):
                raise StopIteration

        if (cell, seed) not in self._results:
            self._results[cell, seed] = planners.solve(
                cell.model,
                cell.horizon,
                memory=cell.memory,
                seed=seed,
                time_limit=self.arguments.time_limit,
                jobs=self.arguments.jobs,
                callback=stop_at_target,
            )
        return self._results[cell, seed]

    def values(self, group: str, cells: Sequence[Cell], seed: int) -> None:
        for cell in self.among(cells):
            result = self.race(cell, seed)
            self.report(group, seed, _described(cell, result), _value_faults(cell, result))

    def times(self, seed: int) -> None:
        seconds = []
        for cell in self.among(_paper_cells(comparison_figures())):
            result = self.race(cell, seed)
            reached = cell.hardest.is_reached_by(result.value)
            seconds.append(result.seconds if reached else float("inf"))
        if seconds:
            median = statistics.median(seconds)
            text = f"median of {len(seconds)} cells of the first table: {median:.3f} s"
            self.report("time", seed, text, {"too slow": median > MEDIAN_SECONDS})
        for model, horizon, value, theirs in PEERS:
            if self.wants(model, horizon):
                cell = _cell(model, horizon, None, value)
                result = self.race(cell, seed)
                text = f"{_described(cell, result)}  PF-MAA* {theirs:g} s"
                slow = {"over a tenth of its time": result.seconds > theirs / 10}
                self.report("time", seed, text, _value_faults(cell, result) | slow)

    def finishes(self, seed: int) -> None:
        for cell in self.among(_paper_cells(comparison_figures())):
            result = planners.solve(
                cell.model, cell.horizon, memory=cell.memory, seed=seed, jobs=self.arguments.jobs
            )
            slow = {"over a minute": result.seconds > FINISH_SECONDS}
            self.report(
                "finish", seed, _described(cell, result), _value_faults(cell, result) | slow
            )

    def scale(self, seed: int) -> None:
        """These runs are not stopped early, since keeping the time limit is part of the target."""
        limit = self.arguments.time_limit
        common = {"seed": seed, "jobs": self.arguments.jobs}
        for name, params, horizon in LARGE:
            if not self.wants(name, horizon):
                continue
            model = dp.load(name, params=params)
            options = {"temperatures": 0, "restarts": 5}
            floor = planners.solve(
                model, horizon, memory=1, planner="rscpi", options=options, **common
            ).value
            least = floor - 1e-9 * abs(floor)
            reset_peak_memory()
            began = working_seconds()
            found = _Improvements()
            result = planners.solve(model, horizon, time_limit=limit, callback=found.add, **common)
            seconds = working_seconds() - began
            peak = peak_memory() or 0
            first = min((at for at, value in found if value >= least), default=float("inf"))
            text = (
                f"{name:<16} horizon {horizon:<5} CPI only {floor:.6f}  value {result.value:.6f}  "
                f"reached in {first:.2f} s, returned in {seconds:.2f} s, {peak / 1e6:.0f} MB"
            )
            faults = {
                "below CPI only": result.value < least,
                "over the time limit": seconds > limit + OVERRUN_SECONDS,
                "over 2 GB": peak > MAX_BYTES,
            }
            self.report("scale", seed, text, faults)

    def run(self, group: str, seed: int) -> None:
        special = {"time": self.times, "finish": self.finishes, "scale": self.scale}
        if group in special:
            return special[group](seed)
        cells = {
            "paper": _paper_cells(rscpi_figures()),
            "others": list(_other_cells()),
            "records": [_cell(*record) for record in RECORDS],
        }
        self.values(group, cells[group], seed)


class _Improvements(list[tuple[float, float]]):
    def add(self, best: planners.Result) -> None:
        self.append((best.seconds, best.value))


def _cell(model: str, horizon: int, memory: int | None, value: str) -> Cell:
    decimals = len(value.partition(".")[2])
    target = Reference(float(value), "lower", "", "", decimals, model, horizon, 1.0, memory)
    return Cell(model, horizon, memory, (target,))


def _paper_cells(figures: Sequence[Reference]) -> list[Cell]:
    return [Cell(row.model, int(row.horizon), row.memory, (row,)) for row in figures]


def _other_cells() -> Iterator[Cell]:
    tasks: dict[tuple[str, int], list[Reference]] = {}
    for row in published_values():
        if row.discount == 1 and row.memory is None and row.kind != "upper":
            tasks.setdefault((row.model, int(row.horizon)), []).append(row)
    for (model, horizon), rows in tasks.items():
        yield Cell(model, horizon, None, tuple(rows))


def _value_faults(cell: Cell, result: planners.Result) -> dict[str, bool]:
    ceilings = (
        row
        for row in published_values()
        if (row.model, row.horizon, row.discount) == (cell.model, cell.horizon, 1)
        and row.kind != "lower"
    )
    return {
        f"short by {cell.hardest.value - result.value:.6f}": not cell.hardest.is_reached_by(
            result.value
        ),
        "above an optimum or a bound": any(row.is_exceeded_by(result.value) for row in ceilings),
    }


def _described(cell: Cell, result: planners.Result) -> str:
    return (
        f"{cell} target {cell.hardest!s:>11}  value {result.value:>12.6f}  "
        f"{result.seconds:>6.2f} s  used {max(result.controller.memory)}"
    )


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    several = {"nargs": "+", "action": "extend"}
    models = {row.model for row in published_values()} | {name for name, _, _ in LARGE}
    parser.add_argument("--group", choices=GROUPS, **several)
    parser.add_argument("--model", choices=sorted(models), metavar="NAME", **several)
    parser.add_argument("--horizon", type=int, **several)
    parser.add_argument("--seed", type=int, **several)
    parser.add_argument("--time-limit", type=float, default=30.0, metavar="SECONDS")
    parser.add_argument("--jobs", type=int)
    return parser.parse_args()


def main() -> int:
    arguments = _parse_arguments()
    checker = Checker(arguments)
    began = time.perf_counter()
    for seed in arguments.seed or (0, 1, 2):
        for group in arguments.group or GROUPS:
            checker.run(group, seed)
    elapsed = time.perf_counter() - began
    print(f"\n{len(checker.misses)} of {checker.checks} checks missed, in {elapsed:.0f} s")
    print(*checker.misses, sep="\n")
    return 1 if checker.misses or not checker.checks else 0


if __name__ == "__main__":
    sys.exit(main())
