"""Simple plans, short listings and the worth of communication, against their targets.

    python -m benchmarks.readable_plans [--group NAME ...] [--seeds 0 1 2]

Each run has 30 seconds. One with a known optimum is stopped there. The exit code is 1 if a target
is missed.
"""

import itertools
import sys
from collections.abc import Iterator, Sequence

import decpomdp_envs as dp
import planners
from benchmarks import application_models as models
from benchmarks.checks import Check, run_groups
from benchmarks.seeds import stop_at
from planners.solving.reshaping.kept_objective import is_deterministic
from tests import sensors, warehouse

SECONDS = 30
TIGER = {  # optima by horizon: centralised, and with a delay of 1
    3: (13.0155, 8.8150),
    4: (22.7011, 11.0155),
    6: (35.0740, 19.1246),
    10: (60.5099, 34.5870),
    20: (125.1886, 72.8442),
    50: (319.8755, 191.5111),
    100: (644.3740, None),
}
CENTRALISED = (
    ("fire-fighting", 4, -6.51859),
    ("box-pushing", 4, 99.5563),
    ("mars-rovers", 6, 20.06706),
)


def described(result: planners.Result) -> str:
    lines = result.settings
    plan = result.controller
    shape = f"memory {max(plan.memory)}, {plan.stages} stages"
    return f"{result.value:.2f} in {lines['lines']} of {lines['lines_before']} lines ({shape})"


def supply(seeds: Sequence[int]) -> Iterator[Check]:
    model = models.supply_chain()
    horizon = models.SUPPLY_HORIZON
    rule = planners.evaluate(model, models.order_up_to(5, 4), horizon=horizon)
    yield f"order up to 5 and 4: {rule:.2f}", round(rule, 2) == -89.49
    for seed in seeds:
        run = {"seed": seed, "time_limit": SECONDS}
        options = {"period": 1, "deterministic": True}
        plain = planners.solve(model, horizon, memory=1, options=options, **run)
        seconds = plain.history[-1].seconds
        yield f"stationary, seed {seed}: {plain.value:.2f} in {seconds:.1f} s", plain.value >= -88.2
        free = planners.solve(model, horizon, **run)
        short = planners.simplify(model, free.controller, lose=free.value + 88.2, **run)
        yield f"  {free.value:.2f} simplified: {described(short)}", short.settings["lines"] <= 60
        for lose in (0.5, 1, 2) if seed == seeds[0] else ():
            short = planners.simplify(model, free.controller, lose=lose, **run)
            yield f"  losing {lose}: {described(short)}", short.value >= free.value - lose


def maintenance(seeds: Sequence[int]) -> Iterator[Check]:
    model = dp.load("k-out-of-5", 0.99, {"needed": 5})
    for seed in seeds:
        free = planners.solve(model, 50, seed=seed, time_limit=10)
        run = {"lose": -free.value / 100, "seed": seed, "time_limit": SECONDS}
        short = planners.simplify(model, free.controller, **run)
        text = f"5-out-of-5, seed {seed}: {free.value:.2f} simplified: {described(short)}"
        yield text, short.value >= 1.01 * free.value


def sensor_ring(seeds: Sequence[int]) -> Iterator[Check]:
    model = sensors.model()
    for seed in seeds:
        free = planners.solve(model, 24, seed=seed, time_limit=10)
        short = planners.simplify(model, free.controller, lose=5, seed=seed, time_limit=SECONDS)
        text = f"sensors, seed {seed}: {free.value:.2f} to {described(short)}"
        yield text, short.settings["lines"] <= 20


def limited(seeds: Sequence[int]) -> Iterator[Check]:
    tasks = {
        "sensors": (sensors.model(), 24, {"flat": 50}, 400),
        "warehouse": (warehouse.model(), 26, {"lost": 2.5}, 50),
    }
    for (name, (model, horizon, limits, most_lines)), seed in itertools.product(
        tasks.items(), seeds
    ):
        free = planners.solve(model, horizon, constraints=limits, seed=seed, time_limit=10)
        short = planners.simplify(model, free.controller, lose=5, seed=seed, time_limit=SECONDS)
        text = f"{name} within {limits}, seed {seed}: {free.value:.2f} to {described(short)}"
        yield text, is_deterministic(short.controller) and short.settings["lines"] <= most_lines


def communication(seeds: Sequence[int]) -> Iterator[Check]:
    tasks = [(name, None, *rest) for name, *rest in CENTRALISED]
    for horizon, (instant, delayed) in TIGER.items():
        tasks += [
            ("dectiger", delay, horizon, instant) for delay in (None, 0)[: 1 + (horizon <= 10)]
        ]
        tasks += [("dectiger", 1, horizon, delayed)] * (delayed is not None)
    for name, delay, horizon, optimum in tasks:
        model = dp.centralised(name) if delay is None else dp.communicating(name, delay)
        run = {"time_limit": SECONDS, "callback": stop_at(optimum - 6e-5)}
        found = [planners.solve(model, horizon, seed=seed, **run) for seed in seeds]
        values = [round(result.value, 4) for result in found]
        slowest = max(result.seconds for result in found)
        is_met = (delay and horizon > 10) or min(values) >= optimum - 1.1e-4
        text = f"{name}, delay {delay}, horizon {horizon}: {values} of {optimum} in {slowest:.1f} s"
        yield text, is_met and max(values) <= optimum + 1.1e-4


def centralised_maintenance(seeds: Sequence[int]) -> Iterator[Check]:
    model = dp.centralised(dp.load("k-out-of-4", 0.8, {"needed": 1}))
    for seed in seeds:
        plan = planners.solve(model, 50, seed=seed, time_limit=SECONDS).controller
        score = planners.evaluate(model, plan, horizon=20)
        yield f"centralised 1-out-of-4, seed {seed}: {score:.2f}", score >= -50.6


if __name__ == "__main__":
    groups = (supply, maintenance, sensor_ring, limited, communication, centralised_maintenance)
    sys.exit(run_groups(__doc__, *groups))
