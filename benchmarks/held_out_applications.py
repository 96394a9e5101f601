"""Three teams in independent parts, which had no part in the design of the planner.

    python -m benchmarks.held_out_applications

The models and their baselines are model-written. Each baseline is the best of a family of rules,
found without the planner. Tune nothing on these tasks.
"""

import argparse
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import decpomdp_envs as dp
import planners
from decpomdp_envs.sparse import Floats


class Task(NamedTuple):
    model: dp.FactoredDecPOMDP
    horizon: int
    baseline: dp.Controller
    constraints: dict[str, float] | None = None


def agent_table(
    model: dp.FactoredDecPOMDP,
    agent: int,
    rule: Callable[[int, str, int], tuple[str, int]],
    stages: int = 1,
    memory: int = 1,
) -> Floats:
    """The table of a rule from the stage, observation and memory to the action and next memory."""
    actions = model.actions[agent]
    sights = [*model.observations[agent], "start"]
    table = np.zeros((stages, len(sights), memory, len(actions), memory))
    for stage, seen, state in np.ndindex(table.shape[:3]):
        action, following = rule(stage, sights[seen], state)
        table[stage, seen, state, actions.index(action), following] = 1
    return table


def best_of(model: dp.FactoredDecPOMDP, horizon: int, rules: Iterable[Any]) -> dp.Controller:
    """The controller that does best on the same 400 episodes."""
    settings = {"episodes": 400, "horizon": horizon}
    return max(rules, key=lambda rule: planners.simulate(model, rule, **settings).mean)


# Patient outreach: 80 unlike parts under a limit.

PATIENTS = 80
WEEKS = 26
NURSE_HOURS = 420
HOURS = {"wait": 0, "call": 1, "visit": 3}
ADMITS = {"call": 0.7, "visit": 0.95}  # the chance that a patient who has lapsed says so
LONGEST_GAP = 12


class Patient(NamedTuple):
    lapse: float  # the weekly chance to stop taking the medicine
    resume: dict[str, float]  # the chance to start again, under each action
    benefit: float  # of a week on the medicine

    @classmethod
    def numbered(cls, index: int) -> "Patient":
        call = 0.15 + 0.07 * (index % 7)
        resume = {"wait": 0.02 + 0.02 * (index % 3), "call": call, "visit": 0.55 + call / 2}
        return cls(0.03 + 0.015 * (index % 11), resume, 1 + 0.5 * (index % 5))

    def next_habit(self, action: str, habit: str) -> dict[str, float]:
        takes = 1 - self.lapse if habit == "taking" else self.resume[action]
        return {"taking": takes, "lapsed": 1 - takes}


def outreach() -> Task:
    """Nurses call or visit patients who may have stopped their medicine, in limited hours."""

    def report(action: str, habit: str) -> str | dict[str, float]:
        if action == "wait" or habit == "taking":
            return "nothing" if action == "wait" else "fine"
        return {"trouble": ADMITS[action], "fine": 1 - ADMITS[action]}

    builder = dp.FactoredBuilder()
    patients = list(map(Patient.numbered, range(PATIENTS)))
    for index, patient in enumerate(patients):
        nurse = f"nurse{index}"
        habit = f"habit{index}"
        benefits = {"taking": patient.benefit, "lapsed": 0}
        builder.state(habit, ["taking", "lapsed"], start={"taking": 0.8, "lapsed": 0.2})
        builder.agent(nurse, actions=list(HOURS), observations=["nothing", "fine", "trouble"])
        builder.transition(habit, [nurse, habit], patient.next_habit)
        builder.observation(nurse, [nurse, f"{habit}'"], report)
        builder.reward([f"{habit}'"], benefits.__getitem__)
        builder.metric("hours", [nurse], HOURS.__getitem__)
    model = builder.build()
    recalls = _recalls_within_the_hours(patients)
    tables = [
        agent_table(model, k, recall.act, WEEKS, LONGEST_GAP) for k, recall in enumerate(recalls)
    ]
    return Task(model, WEEKS, dp.Controller(tables), {"hours": NURSE_HOURS})


class Recall(NamedTuple):
    """Make contact again after a gap that depends on the last report, until the week `end`."""

    contact: str
    after_fine: int
    after_trouble: int
    end: int

    def act(self, week: int, report: str, weeks_left: int) -> tuple[str, int]:
        if report != "nothing":
            weeks_left = (self.after_trouble if report == "trouble" else self.after_fine) - 1
        if weeks_left or week >= self.end:
            return "wait", max(weeks_left - 1, 0)
        return self.contact, 0

    def totals(self, patients: list[Patient]) -> tuple[Floats, Floats]:
        """Each patient's expected benefit and hours."""
        lapse, benefit = np.array([(patient.lapse, patient.benefit) for patient in patients]).T
        taking, lapsed = np.zeros((2, LONGEST_GAP, len(patients)))  # [weeks left, patient]
        taking[self.after_fine - 1] = 0.8
        lapsed[self.after_fine - 1] = 0.2
        weeks_taking = hours = np.zeros(len(patients))
        for week in range(WEEKS):
            action = self.contact if week < self.end else "wait"
            resume = np.array(
                [[patient.resume[action], patient.resume["wait"]] for patient in patients]
            ).T
            gained = resume[np.minimum(np.arange(LONGEST_GAP), 1)] * lapsed - lapse * taking
            hours = hours + HOURS[action] * (taking[0] + lapsed[0])
            taking, lapsed = (
                np.roll(shares, -1, 0) for shares in (taking + gained, lapsed - gained)
            )
            reached_taking = taking[-1].copy()
            reached_lapsed = lapsed[-1].copy()
            taking[-1] = lapsed[-1] = 0
            taking[self.after_fine - 1] += reached_taking
            lapsed[self.after_fine - 1] += (1 - ADMITS[self.contact]) * reached_lapsed
            lapsed[self.after_trouble - 1] += ADMITS[self.contact] * reached_lapsed
            weeks_taking = weeks_taking + taking.sum(axis=0)
        return benefit * weeks_taking, hours


def _recalls_within_the_hours(patients: list[Patient]) -> list[Recall]:
    """Each patient's best recall, at the lowest price of an hour that keeps the limit."""
    choices = itertools.product(ADMITS, range(1, LONGEST_GAP + 1), (1, 2, 4), (0, 18, 21, 24))
    recalls = list(itertools.starmap(Recall, choices))
    benefit, hours = np.array([recall.totals(patients) for recall in recalls]).swapaxes(0, 1)
    low, high = 0.0, 100.0
    for _ in range(50):
        price = (low + high) / 2
        spent = hours[(benefit - price * hours).argmax(axis=0), range(len(patients))].sum()
        low, high = (price, high) if spent > NURSE_HOURS else (low, price)
    return [recalls[choice] for choice in (benefit - high * hours).argmax(axis=0)]


# Sensor scheduling: 30 parts with masks, which meet in a concave function of a total.

SENSORS = 30
ROUNDS = 24
CAPACITY = 5
ENERGY = {"sleep": 0, "coarse": 1, "fine": 2}
PRECISION = {"sleep": 0, "coarse": 1, "fine": 3}


def sensors() -> Task:
    """Solar sensors watch a river. Each has its own shade, and more readings help less and less."""

    def next_charge(action: str, charge: int, sky: str) -> dict[int, float]:
        left = max(charge - ENERGY[action], 0)
        gain = 0.85 if sky == "sun" else 0.1
        return {left + 1: gain, left: 1 - gain} if left < CAPACITY else {left: 1}

    def next_sky(sky: str) -> dict[str, float]:
        return {"sun": 0.85, "shade": 0.15} if sky == "sun" else {"sun": 0.2, "shade": 0.8}

    def affordable(charge: int) -> list[str]:
        return [action for action, energy in ENERGY.items() if energy <= charge]

    builder = dp.FactoredBuilder()
    for index in range(SENSORS):
        sensor = f"sensor{index}"
        charge = f"charge{index}"
        sky = f"sky{index}"
        builder.state(charge, CAPACITY + 1, start={1: 0.5, 4: 0.5})
        builder.state(sky, ["sun", "shade"], start={"sun": 0.5, "shade": 0.5})
        builder.agent(sensor, actions=list(ENERGY), observations=CAPACITY + 1)
        builder.transition(charge, [sensor, charge, sky], next_charge)
        builder.transition(sky, [sky], next_sky)
        builder.first_observation(sensor, [charge], int)
        builder.observation(sensor, [f"{charge}'"], int)
        builder.allowed(sensor, affordable)
        builder.helper(f"precision{index}", 4, [sensor], PRECISION.__getitem__)
    builder.total("precision", [f"precision{index}" for index in range(SENSORS)], at_most=36)
    builder.reward(["precision"], lambda total: 10 * math.log1p(total) - 15 * (total < 22))
    model = builder.build()

    def duty_cycle(period: int, resting: int, on_duty: int, off_duty: int) -> dp.Controller:
        """Sense above one charge while on duty, and above another while off. Phases are spread."""

        def table(phase: int) -> Floats:
            def act(stage: int, charge: str, _: int) -> tuple[str, int]:
                least = off_duty if (stage + phase) % period < resting else on_duty
                return "fine" if charge != "start" and int(charge) >= least else "sleep", 0

            return agent_table(model, 0, act, stages=period)

        tables = list(map(table, range(period)))
        return dp.Controller([tables[index % period] for index in range(SENSORS)], loop_to=0)

    cycles = [(1, 0), (2, 1), (3, 1), (3, 2), (4, 3), (5, 2), (5, 3)]
    settings = itertools.product(cycles, (2, 3), (3, 4, 5, 6))
    rules = (duty_cycle(*cycle, on, off) for cycle, on, off in settings)
    return Task(model, ROUNDS, best_of(model, ROUNDS, rules))


# Crop protection: 20 parts of two agents each, which meet in a convex function of a count.

ORCHARDS = 20
SEASON = 16
PESTS = ("few", "some", "many")


def orchards() -> Task:
    """A scout reads a trap and may raise a flag, which is all that the orchard's sprayer sees."""

    def next_pests(action: str, pests: str) -> dict[str, float]:
        if action == "spray":
            return {"few": 0.65, "some": 0.35} if pests == "many" else {"few": 0.95, "some": 0.05}
        rows = {"few": (0.88, 0.12, 0), "some": (0.05, 0.65, 0.3), "many": (0, 0.05, 0.95)}
        return dict(zip(PESTS, rows[pests], strict=True))

    def catch(action: str, pests: str) -> str | dict[str, float]:
        high = {"few": 0.15, "some": 0.6, "many": 0.9}[pests]
        return {"high": high, "low": 1 - high} if action == "check" else "nothing"

    builder = dp.FactoredBuilder(discount=0.98)
    for index in range(ORCHARDS):
        scout = f"scout{index}"
        sprayer = f"sprayer{index}"
        pests = f"pests{index}"
        builder.state(pests, PESTS, start={"few": 0.8, "some": 0.2})
        builder.agent(scout, ["rest", "check", "flag"], observations=["nothing", "low", "high"])
        builder.agent(sprayer, ["wait", "spray"], observations=["nothing", "flag"])
        builder.transition(pests, [sprayer, pests], next_pests)
        builder.observation(scout, [scout, f"{pests}'"], catch)
        builder.observation(sprayer, [scout], lambda did: "flag" if did == "flag" else "nothing")
        builder.reward([pests], {"few": 0, "some": -2, "many": -9}.__getitem__)
        builder.reward([scout], lambda action: -0.3 * (action == "check"))
        builder.reward([sprayer], lambda action: -6 * (action == "spray"))
    builder.count("spraying", [f"sprayer{index}" for index in range(ORCHARDS)], "spray")
    builder.reward(["spraying"], lambda spraying: -0.6 * spraying**2)  # runoff into the stream
    model = builder.build()

    def threshold(highs: int, rest: int, end: int) -> dp.Controller:
        """Flag after `highs` high catches in a row, then rest. Nothing is sprayed from `end` on."""

        def scout(stage: int, seen: str, memory: int) -> tuple[str, int]:
            if stage + 1 >= end or memory >= highs:  # the memory above `highs` counts the rest
                return "rest", memory - 1 if memory > highs else 0
            if seen == "high" and memory + 1 == highs:
                return "flag", highs + rest - 1 if rest else 0
            return "check", memory + 1 if seen == "high" else 0

        def sprayer(stage: int, seen: str, memory: int) -> tuple[str, int]:
            return "spray" if seen == "flag" else "wait", 0

        pair = [
            agent_table(model, 0, scout, SEASON, memory=highs + rest),
            agent_table(model, 1, sprayer, SEASON),
        ]
        return dp.Controller(pair * ORCHARDS)

    def calendar(period: int, end: int) -> dp.Controller:
        """Spray in turns, without scouting."""

        def pair(phase: int) -> list[Floats]:
            due = range(1 + phase % period, end, period)
            return [
                agent_table(model, 0, lambda *_: ("rest", 0), SEASON),
                agent_table(model, 1, lambda t, *_: ("spray" if t in due else "wait", 0), SEASON),
            ]

        return dp.Controller([table for phase in range(ORCHARDS) for table in pair(phase)])

    rules = itertools.chain(
        itertools.starmap(threshold, itertools.product((1, 2, 3), range(4), (12, 13, 14, 15))),
        itertools.starmap(calendar, itertools.product(range(3, 8), (12, 14))),
    )
    return Task(model, SEASON, best_of(model, SEASON, rules))


TASKS = (outreach, sensors, orchards)


def described(task: Task, controller: dp.Controller) -> tuple[float, str]:
    """The value of a controller, and a text that also gives each total under a limit."""
    value = planners.evaluate(task.model, controller, horizon=task.horizon)
    text = f"{value:.3f}"
    for name, limit in (task.constraints or {}).items():
        total = planners.evaluate(task.model, controller, horizon=task.horizon, metric=name)
        text += f" ({name} {total:.3f} of {limit:g})"
    return value, text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each plan")
    time_limit = parser.parse_args().time_limit
    for make in TASKS:
        task = make()
        to_beat, text = described(task, task.baseline)
        print(f"{make.__name__}, {task.model.num_agents} agents: baseline {text}", flush=True)
        for seed in range(3):
            settings = {"seed": seed, "time_limit": time_limit, "constraints": task.constraints}
            result = planners.solve(task.model, task.horizon, **settings)
            value, text = described(task, result.controller)
            gain = f"{(value - to_beat) / abs(to_beat):+.2%}"
            print(f"  seed {seed}: plan {text}, {gain}, in {result.seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
