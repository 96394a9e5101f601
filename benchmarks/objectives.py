"""Check `auto` on objectives other than the expected return.

    python -m benchmarks.objectives [--group average overhead] [--seed 0 1 2]

Groups:
    average   the long-run reward per decision, in 30 seconds
    overhead  the time to the paper's values at horizon 20, as a ratio to plain planning

The exit code is 1 if anything is missed.
"""

import argparse
import math
import statistics
import sys
from collections.abc import Iterator
from typing import Any

import decpomdp_envs as dp
import planners
from planners.experiments.paper import comparison_figures

SECONDS = 30
MOST_RATIO = 5
AVERAGES = {
    "dectiger": "1.7302",
    "recycling": "3.0769",
    "broadcast": "0.9049",
    "box-pushing": "24.47",
    "mars-rovers": "2.582",
}


def average(seeds: list[int]) -> Iterator[tuple[str, bool]]:
    for name, target in AVERAGES.items():
        least = float(target) - 0.5 * 10.0 ** -len(target.partition(".")[2])
        for seed in seeds:
            result = planners.solve(name, math.inf, average=True, seed=seed, time_limit=SECONDS)
            at = min(
                (record.seconds for record in result.history if record.value >= least),
                default=math.inf,
            )
            text = f"{name} seed {seed}: {result.value:.6f}, past {target} at {at:.1f} s"
            yield f"{text}, {result.controller}", result.value >= least


def overhead(seeds: list[int]) -> Iterator[tuple[str, bool]]:
    for row in (row for row in comparison_figures() if row.horizon == 20):

        def seconds(model: Any, row: planners.Reference = row, **objective: Any) -> float:
            def stop_at_target(best: planners.Result) -> None:
                if row.is_reached_by(best.value):
                    raise StopIteration

            settings = {"memory": row.memory, "time_limit": SECONDS, "callback": stop_at_target}
            results = [
                planners.solve(model, 20, seed=seed, **settings, **objective) for seed in seeds
            ]
            return statistics.mean(
                result.seconds if row.is_reached_by(result.value) else math.inf
                for result in results
            )

        model = dp.load(row.model)
        counted = model.with_metrics(steps=lambda *_: 1)
        seconds(model), seconds(model, risk=1e-9)  # loads the kernels
        plain = seconds(model)
        for label, taken in {
            "a constraint that does not bind": seconds(counted, constraints={"steps": 21}),
            "risk 1e-9": seconds(model, risk=1e-9),
            "a list of one model": seconds([model]),
        }.items():
            text = f"{row.model}, {label}: {taken / plain:.2f} times {plain:.2f} s"
            yield text, taken <= MOST_RATIO * plain


def main() -> int:
    groups = {"average": average, "overhead": overhead}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--group", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--seed", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    missed = 0
    for group in arguments.group:
        for text, is_met in groups[group](arguments.seed):
            print(text + "  MISS" * (not is_met), flush=True)
            missed += not is_met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
