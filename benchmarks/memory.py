"""Check `auto` on tasks that need memory or signalling.

    python -m benchmarks.memory                       # every group, seeds 0, 1 and 2
    python -m benchmarks.memory --group design --hallway hallway.pomdp

Each task has all cores and 30 seconds, and is stopped at its optimum. Times leave out compilation.
The exit code is 1 if anything is missed.

Groups:
    design    the tasks on which the search's constants were chosen
    games     the small games of the MARL literature
    jesp      with no time limit, `auto` is not below `jesp` on those tasks
    held-out  ten tasks that had no part in the design
"""

import argparse
import math
import sys
from collections.abc import Iterator

import decpomdp_envs as dp
import planners
from benchmarks import held_out
from tests.memory_tasks import parity

GROUPS = ("design", "games", "jesp", "held-out")
Task = tuple[str, dp.DecPOMDP, int | float, float]  # a name, a model, a horizon and a target


def built_in(name: str, horizon: int, target: float | None = None, **params: object) -> Task:
    model = dp.load(name, params=params)
    label = " ".join([name, *(f"{key}={value}" for key, value in params.items())])
    return label, model, horizon, target or planners.reference(model, horizon).value


def design(hallway: str | None) -> Iterator[Task]:
    for cues, delay in ((4, 20), (8, 5), (2, 100)):
        yield built_in("delayed-cue", delay + 2, 1, cues=cues, delay=delay)
    yield built_in("cue-relay", 7, 1, cues=16)
    yield "parity of 12 bits each", parity(12), 13, 1
    yield from (built_in("trade-comm", 3, items=items) for items in (8, 12))
    yield built_in("switch-riddle", 10, agents=4)
    if hallway is not None:
        yield "Hallway", dp.load(hallway), math.inf, 0.99


def games() -> Iterator[Task]:
    yield from (built_in(name, 10) for name in ("climbing", "penalty", "non-monotonic", "lever"))
    yield from (built_in("tiny-hanabi", 2, game=game) for game in "ABCDEF")
    yield from map(built_in, ("two-step", "switch-riddle", "switch"), (2, 6, 12))


def tasks_of(group: str, hallway: str | None) -> Iterator[Task]:
    if group in ("design", "jesp"):
        yield from design(hallway if group == "design" else None)
    if group in ("games", "jesp"):
        yield from games()
    if group == "held-out":
        yield from ((make.__name__, *make()) for make in held_out.TASKS)


def is_reached(task: Task, seed: int, against_jesp: bool) -> bool:
    name, model, horizon, target = task
    if against_jesp:
        target = planners.solve(model, horizon, planner="jesp", seed=seed, time_limit=30).value

    def stop_at_target(best: planners.Result) -> None:
        if best.value >= target - 1e-6:
            raise StopIteration

    limit = None if against_jesp else 30
    result = planners.solve(model, horizon, seed=seed, time_limit=limit, callback=stop_at_target)
    reached = result.value >= target - 1e-6
    print(
        f"{name:<30} seed {seed}  target {target:9.6f}  value {result.value:9.6f}  "
        f"{result.seconds:5.1f} s  memory {result.controller.memory}{'' if reached else '  MISS'}",
        flush=True,
    )
    return reached


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--group", choices=GROUPS, nargs="+", default=GROUPS)
    parser.add_argument("--seed", type=int, nargs="+", default=(0, 1, 2))
    parser.add_argument("--hallway", metavar="FILE", help="Littman's hallway.pomdp.")
    arguments = parser.parse_args()
    checks = [
        is_reached(task, seed, group == "jesp")
        for group in arguments.group
        for task in tasks_of(group, arguments.hallway)
        for seed in arguments.seed
    ]
    print(f"\n{checks.count(False)} of {len(checks)} checks missed")
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
