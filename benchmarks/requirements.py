"""Check that requirements combine, and that a short search beats the obvious rule.

    python -m benchmarks.requirements [--group briefs tuning ...] [--seeds 0 1 2]

Groups:
    briefs      the warehouse under risk, limits and three demands, in 30 seconds
    tuning      the best reorder rule for the same briefs
    suns        the sensors under a limit in three suns, and under risk, in 10 seconds
    quick       the sensors and 200 pumps against written rules, in 2 or 3 seconds
    discounted  the sensors over an infinite horizon against a written rule, in 12 seconds

The exit code is 1 if anything is missed.
"""

import functools
import itertools
import math
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import decpomdp_envs as dp
import planners
from benchmarks.checks import Check, run_groups
from tests import sensors, warehouse

WEEKS, HOURS, MONTHS = 26, 24, 36
EPISODES = 20_000  # of an independent check


class Brief(NamedTuple):
    demands: tuple[float, ...]
    objective: dict[str, Any]
    best_rule: float
    target: float


BRIEFS = [
    Brief((1.0,), {"risk": -0.05, "constraints": {"lost": 2.5}}, -87.18, -84.2),
    Brief((0.7, 1.0, 1.3), {"constraints": {"lost": 5.5}}, -92.54, -89.1),
    Brief((0.7, 1.0, 1.3), {"risk": -0.05, "constraints": {"lost": 5.5}}, -97.15, -93.3),
]


def briefs(seeds: Sequence[int]) -> Iterator[Check]:
    for (demands, objective, _, target), seed in itertools.product(BRIEFS, seeds):
        models = list(map(warehouse.model, demands))
        result = planners.solve(models, WEEKS, time_limit=30, seed=seed, **objective)
        value = planners.evaluate(models, result.controller, **objective)  # it checks the limit
        text = f"{demands} {objective} seed {seed}: {value:.3f} for {target}, {result.prices}"
        yield f"{text}, {result.controller}", value >= target


def tuning(seeds: Sequence[int]) -> Iterator[Check]:
    for demands, objective, best_rule, _ in BRIEFS:
        models = list(map(warehouse.model, demands))
        began = time.perf_counter()
        found = planners.tune(models, warehouse.reorder, warehouse.GRID, horizon=WEEKS, **objective)
        seconds = time.perf_counter() - began
        text = f"{demands} {objective}: {found.value:.2f} in {seconds:.1f} s"
        yield text, round(found.value, 2) == best_rule and seconds < 10


def suns(seeds: Sequence[int]) -> Iterator[Check]:
    for weather, seed in itertools.product((False, True), seeds):
        models = [sensors.model(sun, weather) for sun in (0.8, 1.0, 1.2)]
        run: dict[str, Any] = {"time_limit": 10, "seed": seed}
        plan = planners.solve(models, HOURS, constraints={"flat": 50}, **run)
        checks = [
            planners.simulate(model, plan.controller, horizon=HOURS, episodes=EPISODES)
            for model in models
        ]
        flat = [round(check.metrics["flat"], 1) for check in checks]
        text = f"weather {weather} seed {seed}: {plan.value:.1f} ± {plan.stderr:.1f}, flat {flat}"
        yield (
            text,
            all(check.metrics["flat"] <= 50 + 3 * check.metric_stderr["flat"] for check in checks),
        )

        plan = planners.solve(models[1], HOURS, risk=-0.05, **run)
        rule = dp.Controller.from_rule(models[1], sensors.alternate, period=2)
        ours, theirs = (
            planners.simulate(models[1], team, horizon=HOURS, episodes=EPISODES).entropic(-0.05)
            for team in (plan.controller, rule)
        )
        text = f"weather {weather} seed {seed}, risk: {plan.value:.1f} ± {plan.stderr:.1f}"
        yield f"{text}, simulated {ours[0]:.1f}, the rule {theirs[0]:.1f}", ours[0] > theirs[0]


def quick(seeds: Sequence[int]) -> Iterator[Check]:
    model = sensors.model(weather=True)
    rule = dp.Controller.from_rule(model, sensors.reserve, period=2)
    theirs = planners.simulate(model, rule, horizon=HOURS, episodes=EPISODES)
    for seed in seeds:
        plan = planners.solve(model, HOURS, constraints={"flat": 50}, time_limit=3, seed=seed)
        ours = planners.simulate(model, plan.controller, horizon=HOURS, episodes=EPISODES, seed=1)
        text = f"sensors seed {seed}: {ours.mean:.1f} ± {ours.stderr:.1f} for {theirs.mean:.1f}"
        flat = ours.metrics["flat"]
        is_ahead = ours.mean - theirs.mean > 2 * math.hypot(ours.stderr, theirs.stderr)
        yield f"{text}, flat {flat:.1f}", is_ahead and flat <= 50

    model = station(200)
    rules = (inspecting(model, months) for months in range(2, 13))
    costs = [-planners.evaluate(model, rule, horizon=MONTHS) for rule in rules]
    for seed in seeds:
        cost = -planners.solve(model, MONTHS, time_limit=2, seed=seed).value
        text = f"pumps seed {seed}: cost {cost:.0f}; every 3 months {costs[1]:.0f}"
        yield f"{text}, the best interval {min(costs):.0f}", cost < min(costs)


def discounted(seeds: Sequence[int]) -> Iterator[Check]:
    model = sensors.model(discount=0.98)
    theirs = planners.evaluate(model, dp.Controller.from_rule(model, sensors.alternate, period=2))
    for seed in seeds:
        ours = planners.solve(model, math.inf, time_limit=12, seed=seed).value
        yield f"seed {seed}: {ours:.2f} for {theirs:.2f}", ours >= theirs


def station(size: int) -> dp.FactoredDecPOMDP:
    """The pumps of the maintenance tutorial, with the newer half wearing half as fast."""

    def wearing(rate: float, action: str, condition: str) -> Any:
        if action == "overhaul":
            return "good"
        later = {"good": {"good": 1 - rate, "worn": rate}, "worn": {"worn": 0.88, "broken": 0.12}}
        return later.get(condition, "broken")

    def reading(action: str, condition: str) -> Any:
        noisy = {"good": 0.1, "worn": 0.85, "broken": 1.0}[condition]
        return {"noisy": noisy, "fine": 1 - noisy} if action == "inspect" else "nothing"

    builder = dp.FactoredBuilder(discount=0.99)
    costs = {"wait": 0, "inspect": 1, "overhaul": 12}
    pumps = [f"pump{number}" for number in range(size)]
    crews = [f"crew{number}" for number in range(size)]
    for number, (pump, crew) in enumerate(zip(pumps, crews, strict=True)):
        builder.state(pump, ["good", "worn", "broken"], start="good")
        builder.agent(crew, actions=list(costs), observations=["nothing", "fine", "noisy"])
        rate = 0.04 if number < size // 2 else 0.02
        builder.transition(pump, [crew, pump], functools.partial(wearing, rate))
        builder.observation(crew, [crew, f"{pump}'"], reading)
        builder.reward([crew], lambda action: -costs[action])
    builder.count("broken", pumps, "broken", at_most=3)
    builder.reward(["broken"], lambda broken: -500 * (broken == 3))
    builder.count("waiting", crews, "wait")
    builder.reward(["waiting"], lambda waiting: -15 * (waiting < size))
    return builder.build()


def inspecting(model: dp.FactoredDecPOMDP, months: int) -> dp.Controller:
    """Inspect at this interval, and overhaul a noisy pump in the next month."""

    def act(crew: int, month: int, reading: Any, memory: int) -> str:
        if reading == "noisy":
            return "overhaul"
        return "inspect" if month == months - 1 else "wait"

    return dp.Controller.from_rule(model, act, period=months)


if __name__ == "__main__":
    sys.exit(run_groups(__doc__, briefs, tuning, suns, quick, discounted))
