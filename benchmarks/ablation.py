"""What `auto` loses without each of its moves, on one fixed set of tasks.

    python -m benchmarks.ablation [--seeds 0 1] [--moves NAME ...] [--tasks WORD ...]

A run ends at its task's target or time limit. Each task is planned with all moves, and then without
each move that had work in it. The last lines are a table for the docs.
"""

import argparse
import dataclasses
import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import decpomdp_envs as dp
import planners
from benchmarks import application_models, irregular
from planners.search.loop import switched
from tests import memory_tasks, sensors, warehouse
from tests.support import random_model
from tests.teams import one_sender, tiger_pairs, volunteers

LOSS = 2e-3  # of the value; a smaller one does not count, unless it misses the target
SLOWER = 2
NOTICEABLE_SECONDS = 0.5


class Task(NamedTuple):
    name: str
    model: Any
    horizon: int | float
    target: float
    seconds: float
    arguments: Mapping[str, Any] = {}


class Outcome(NamedTuple):
    """Means over the seeds."""

    value: float
    stderr: float
    seconds: float
    reached: float
    moves: set[str]


def load(name: str, discount: float | None = None, **params: Any) -> Any:
    return dp.load(name, discount, params)


def every_task() -> Iterator[Task]:
    yield Task("Dec-Tiger 50", "dectiger", 50, 84.185, 3, {"memory": 3})
    yield Task("Dec-Tiger 1,000", "dectiger", 1000, 1727, 4, {"memory": 3})
    yield Task("Box Pushing 20", "box-pushing", 20, 474.96, 4)
    yield Task("Mars Rovers 100", "mars-rovers", 100, 259, 4, {"memory": 2})
    yield Task("Mars Rovers 500", "mars-rovers", 500, 1285, 4, {"memory": 1})
    yield Task("proof for Recycling 4", "recycling", 4, math.inf, 2)
    yield Task("Dec-Tiger for ever", load("dectiger", 0.9), math.inf, 13.44, 3)
    loop = {"memory": 2, "options": {"period": 1}}
    yield Task("stationary Mars Rovers", load("mars-rovers", 0.9), math.inf, math.inf, 2, loop)
    yield Task(
        "stationary Dec-Tiger", load("dectiger", 0.9), math.inf, 13.44, 2, loop | {"memory": 4}
    )
    chain = application_models.supply_chain()
    yield Task("looping supply chain", chain, 24, math.inf, 5, loop | {"memory": 1})
    yield Task("looping Box Pushing", "box-pushing", 20, math.inf, 2, loop)
    yield Task("short looping Box Pushing", "box-pushing", 5, math.inf, 2, loop)
    yield Task("short looping Mars Rovers", "mars-rovers", 6, math.inf, 2, loop | {"memory": 1})
    drawn = random_model(19, 5, (3, 3), (3, 3), reward_axes=2, zeros=0.7)
    yield Task("short random loop", drawn, 3, math.inf, 1, loop | {"memory": 1})
    reactive = {"memory": 1, "options": {"period": 1}}
    yield Task("reactive guessing", memory_tasks.flipping_guess(), math.inf, 4.99, 1, reactive)
    yield Task("delayed messages", dp.communicating("dectiger"), 20, 72.844, 3)
    dispatcher = dp.centralised(load("k-out-of-4", 0.8, needed=1))
    yield Task("dispatcher", dispatcher, 50, math.inf, 5)
    yield Task("dark room", memory_tasks.dark_room(), math.inf, math.inf, 2)
    yield Task("corridor", memory_tasks.corridor(), 32, 20.59, 2)
    yield Task("delayed cue", load("delayed-cue", cues=2, delay=100), 102, 1, 3)
    yield Task("parity", memory_tasks.parity(12), 13, 1, 4)
    yield Task("trade", load("trade-comm", items=8), 3, 1, 4)
    yield Task("switch riddle", load("switch-riddle", agents=4), 10, 0.7747, 12)
    tied = {"shared": True, "options": {"flatten": True}}
    yield Task("one of three sends", one_sender(3), 1, 4 / 9 - 1e-6, 2, tied)
    quiet = {"constraints": {"noise": 4.5}}
    yield Task("limited Dec-Tiger", memory_tasks.noisy_tiger(), 4, math.inf, 2, quiet)
    yield Task("Aloha", load("aloha", agents=100), 9, -716, 4)
    yield Task("traffic lights", load("traffic-lights", instance=7), 40, math.inf, 6)
    yield Task("unlike pairs", tiger_pairs(8, 0.02, unlike=0.02), 6, math.inf, 4)
    yield Task("coupled pairs", tiger_pairs(50, coupling=0.02), 6, 505, 3)
    yield Task("sensors", *irregular.sensors()[:2], math.inf, 6)
    yield Task("proof for 50 pairs", tiger_pairs(50), 6, math.inf, 4)
    yield Task("1-out-of-5", load("k-out-of-5", 0.99, needed=1), 50, -283.6, 3)
    yield Task("1-out-of-4", load("k-out-of-4", 0.8, needed=1), 50, -52.9, 4)
    yield Task("2-out-of-5", load("k-out-of-5", 0.99, needed=2), 50, -787, 4)
    costs = np.random.default_rng(1).uniform(1, 9, 24).tolist()
    yield Task("volunteers", volunteers(24, costs), 1, 10 - min(costs), 1)
    yield Task("fatigue", load("fatigue", 0.95, components=10, needed=9), 30, math.inf, 3)
    campaign = load("fatigue", 0.95, components=10, needed=9, campaign=True)
    yield Task("fatigue campaigns", campaign, 30, math.inf, 5)
    no_overload = {"constraints": {"overload": 0}}
    yield Task("chargers", application_models.chargers(), 48, 460, 5, no_overload)
    some_overload = {"constraints": {"overload": 0.5}}
    yield Task(
        "chargers with slack", application_models.chargers(), 48, math.inf, 12, some_overload
    )
    budget = {"constraints": {"spending": 200}}
    yield Task("budget", application_models.budget(6), 20, math.inf, 1, budget)
    few_flat = {"constraints": {"flat": 50}}
    yield Task("solar sensors", sensors.model(weather=True), 24, math.inf, 3, few_flat)
    yield Task("solar sensors for ever", sensors.model(discount=0.98), math.inf, math.inf, 3)
    few_lost = {"constraints": {"lost": 2.5}, "risk": -0.05}
    yield Task("warehouse", warehouse.model(), 26, math.inf, 1, few_lost)


def measure(task: Task, seeds: Sequence[int], without: str | None) -> Outcome:
    def stop_at_target(best: planners.Result) -> None:
        if best.value >= task.target - 1e-9:
            raise StopIteration

    limits = {"time_limit": task.seconds, "callback": stop_at_target, **task.arguments}

    def plan(seed: int) -> planners.Result:
        try:
            return planners.solve(task.model, task.horizon, seed=seed, **limits)
        except planners.Infeasible as error:
            return dataclasses.replace(error.result, value=-math.inf)

    with switched(lambda move: move != without):
        results = list(map(plan, seeds))
    values = [result.value for result in results]
    outcome = Outcome(
        statistics.fmean(values),
        math.hypot(*(result.stderr for result in results)) / len(results),
        statistics.fmean(result.seconds for result in results),
        statistics.fmean(
            result.optimal or result.value >= task.target - 1e-9 for result in results
        ),
        {move for result in results for move in result.settings.get("moves", ())},
    )
    by_seed = ", ".join(f"{value:.6g}" for value in values)
    print(f"{task.name}, without {without}: {by_seed} in {outcome.seconds:.1f} s", flush=True)
    return outcome


def loss(full: Outcome, ablated: Outcome) -> str | None:
    """What the search lost, if that is beyond the error of its estimates."""
    if full.value == -math.inf:
        return None
    margin = max(LOSS * abs(full.value), 2 * math.hypot(full.stderr, ablated.stderr))
    is_lower = ablated.value < full.value - margin and ablated.reached < 1
    if is_lower or (ablated.reached < full.reached and ablated.value < full.value):
        return f"{ablated.value:.5g} for {full.value:.5g}"
    if ablated.reached < full.reached:
        return "no proof"
    if ablated.reached == full.reached > 0 and ablated.seconds > max(
        SLOWER * full.seconds, full.seconds + NOTICEABLE_SECONDS
    ):
        return f"{ablated.seconds:.1f} s for {full.seconds:.1f} s"
    return None


def simplified(seeds: Sequence[int]) -> dict[str, list[tuple[str, str | None, str | None]]]:
    """The moves of `simplify` are judged by the length of the listing, within 4% of the value."""
    fatigue = load("fatigue", 0.95, components=50, needed=48, campaign=True)
    tasks = {
        "supply chain": (application_models.supply_chain(), 24),
        "fatigue": (fatigue, 30),
        "solar sensors": (sensors.model(), 24),
        "warehouse": (warehouse.model(), 26),
    }
    rows = defaultdict(list)
    for name, (model, horizon) in tasks.items():
        free = planners.solve(model, horizon, time_limit=2)
        lines = {}
        run = {"lose": -free.value / 25, "time_limit": 4}
        for without in (None, "simpler shape", "borrowed rules", "threshold rules", "edited rules"):
            with switched(lambda move, without=without: move != without):
                found = [planners.simplify(model, free.controller, seed=s, **run) for s in seeds]
            lines[without] = ablated = statistics.fmean(
                simplified.settings["lines"] for simplified in found
            )
            text = f"{ablated:.0f} lines for {lines[None]:.0f}"
            rows[without].append(
                (name, text * (ablated > lines[None]), text * (ablated < lines[None]))
            )
    del rows[None]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--moves", nargs="*", help="switch off only these")
    parser.add_argument("--tasks", nargs="+", default=[""], help="parts of their names")
    arguments = parser.parse_args()
    rows = defaultdict(list)
    for task in every_task():
        if not any(word in task.name for word in arguments.tasks):
            continue
        full = measure(task, arguments.seeds, None)
        for move in sorted(
            full.moves if arguments.moves is None else full.moves & {*arguments.moves}
        ):
            ablated = measure(task, arguments.seeds, move)
            rows[move].append((task.name, loss(full, ablated), loss(ablated, full)))
    if arguments.tasks == [""] or "simplify" in arguments.tasks:
        rows |= simplified(arguments.seeds)
    print("\n| Move | Tasks | Better without it | Worse without it |\n|---|--:|--:|---|")
    for move, found in rows.items():
        worse = "; ".join(f"{name}, {lost}" for name, lost, _ in found if lost)
        print(f"| {move} | {len(found)} | {sum(bool(won) for *_, won in found)} | {worse} |")


if __name__ == "__main__":
    main()
