"""How much the result of `auto` depends on its seed, on the tasks where it does most.

    python -m benchmarks.seeds [--group NAME ...] [--seeds 101 102] [--tag-avoid FILE]

Each run has 30 seconds. The exit code is 1 if a target is missed.
"""

import argparse
import math
import sys
from collections.abc import Callable, Iterator, Sequence

import decpomdp_envs as dp
import planners
from benchmarks import irregular
from benchmarks.teams import confirmed, wireless

Check = tuple[str, bool]
SECONDS = 30
TRAFFIC = {7: -18.66, 9: -22.59, 10: -24.73}  # to come within 2% of


def listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.4f}" for value in values)


def stop_at(target: float) -> Callable[[planners.Result], None]:
    def check(best: planners.Result) -> None:
        if best.value >= target:
            raise StopIteration

    return check


def switch(seeds: Sequence[int]) -> Iterator[Check]:
    model = dp.load("switch-riddle", params={"agents": 4})
    limits = {"time_limit": SECONDS}
    found = [
        planners.solve(model, 10, seed=seed, callback=stop_at(0.7747), **limits) for seed in seeds
    ]
    values = [result.value for result in found]
    slowest = max(result.seconds for result in found)
    is_met = sum(value >= 0.7747 for value in values) >= 0.8 * len(seeds)
    yield f"switch riddle: {listed(values)}, the slowest in {slowest:.0f} s", is_met


def graphs(seeds: Sequence[int]) -> Iterator[Check]:
    for name, build in irregular.TASKS.items():
        model, horizon, _ = build()
        plans = (planners.solve(model, horizon, seed=seed, time_limit=SECONDS) for seed in seeds)
        values = [confirmed(model, plan.controller, horizon).mean for plan in plans]
        spread = (max(values) - min(values)) / abs(max(values))
        yield f"{name}: {listed(values)}, within {spread:.1%} of the best", spread <= 0.02


def traffic(seeds: Sequence[int]) -> Iterator[Check]:
    for instance, best in TRAFFIC.items():
        model = dp.load("traffic-lights", params={"instance": instance})
        plans = (planners.solve(model, 40, seed=seed, time_limit=SECONDS) for seed in seeds)
        values = [planners.simulate(model, plan.controller, episodes=20_000).mean for plan in plans]
        yield (
            f"traffic {instance}: {listed(values)}, for {1.02 * best:.2f}",
            min(values) >= 1.02 * best,
        )


def unlimited(seeds: Sequence[int]) -> Iterator[Check]:
    for seed in seeds:
        result = planners.solve(wireless(), 10, seed=seed)
        text = f"{result.value:.3f} ± {result.stderr:.3f} in {result.seconds:.0f} s"
        yield (
            f"wireless access with no time limit, seed {seed}: {text}",
            result.value >= 0.98 * 7.59,
        )


def tag_avoid(path: str, seeds: Sequence[int]) -> Iterator[Check]:
    model = dp.load(path)
    limits = {"time_limit": SECONDS, "callback": stop_at(-6.24)}
    for seed in seeds:
        result = planners.solve(model, math.inf, seed=seed, **limits)
        yield (
            f"Tag, seed {seed}: {result.value:.3f} in {result.seconds:.1f} s",
            result.value >= -6.3,
        )


def main() -> int:
    groups = {group.__name__: group for group in (switch, graphs, traffic, unlimited)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--group", choices=groups, nargs="*", default=list(groups))
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104, 105])
    parser.add_argument("--tag-avoid", metavar="FILE", help="Pineau, Gordon and Thrun's model.")
    arguments = parser.parse_args()
    missed = 0
    runs = [groups[name](arguments.seeds) for name in arguments.group]
    if arguments.tag_avoid:
        runs.append(tag_avoid(arguments.tag_avoid, arguments.seeds))
    for line, holds in (check for run in runs for check in run):
        print("ok  " if holds else "MISS", line, flush=True)
        missed += not holds
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
