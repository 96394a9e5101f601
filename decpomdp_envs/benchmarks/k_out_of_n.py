"""Systems that work while k of their n components do.

The four components are from Bhustali, Morato, Papakonstantinou and Andriotis (2026), and the five
from Bhustali and Andriotis (2023).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from decpomdp_envs.benchmarks.chance import chances, either
from decpomdp_envs.benchmarks.maintenance import add_call_out, fatal_failures
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP

ACTIONS = ("wait", "replace", "inspect")

Chances = Mapping[str, float]


class Component(NamedTuple):
    """How one component wears, is replaced and is read."""

    start: Chances
    wear: Mapping[str, Chances]  # the next condition, for each one from "good" to "failed"
    renewal: float  # the probability that a replacement succeeds
    readings: Mapping[str, Chances]  # what an inspection reads in each condition
    failure_shows: bool  # without an inspection

    def next_condition(self, action: str, condition: str) -> Chances:
        """A replacement comes first, and wear follows under every action."""
        if action != "replace":
            return self.wear[condition]
        next_condition: dict[str, float] = defaultdict(float)
        for chance, before in either(self.renewal, "good", condition):
            for after, worn in self.wear[before].items():
                next_condition[after] += chance * worn
        return next_condition

    def observation(self, action: str, condition: str) -> str | Chances:
        """What the crew observes of the new condition."""
        if action == "inspect":
            return self.readings[condition]
        return "failed" if self.failure_shows and condition == "failed" else "nothing"


def three_state(
    damage: float, failure: float, renewal: float, accuracy: float, failed_accuracy: float
) -> Component:
    """A component that is good, damaged or failed, and that only an inspection tells about."""
    wear = {
        "good": chances(either(damage, "damaged", "good")),
        "damaged": chances(either(failure, "failed", "damaged")),
        "failed": {"failed": 1.0},
    }
    readings = {
        "good": chances(either(accuracy, "good", "damaged")),
        "damaged": _reading("damaged", accuracy, "good", "failed"),
        "failed": chances(either(failed_accuracy, "failed", "damaged")),
    }
    return Component({"good": 0.6, "damaged": 0.4}, wear, renewal, readings, failure_shows=False)


def _four_state(
    from_good: tuple[float, float],
    from_worn: tuple[float, float],
    failure: float,
    renewal: float,
    accuracy: float,
) -> Component:
    """A component whose failure is always seen. It may skip a condition as it wears."""
    wear = {
        "good": _staying("good", worn=from_good[0], damaged=from_good[1]),
        "worn": _staying("worn", damaged=from_worn[0], failed=from_worn[1]),
        "damaged": _staying("damaged", failed=failure),
        "failed": {"failed": 1.0},
    }
    readings = {
        "good": _reading("good", accuracy, "worn"),
        "worn": _reading("worn", accuracy, "good", "damaged"),
        "damaged": _reading("damaged", accuracy, "worn"),
        "failed": {"failed": 1.0},
    }
    return Component({"good": 1.0}, wear, renewal, readings, failure_shows=True)


def _staying(condition: str, **worse: float) -> Chances:
    return {condition: round(1 - sum(worse.values()), 12), **worse}


def _reading(condition: str, accuracy: float, *mistakes: str) -> Chances:
    return {condition: accuracy} | dict.fromkeys(mistakes, round(1 - accuracy, 12) / len(mistakes))


Priced = tuple[Component, int, int]  # with the costs of a replacement and of an inspection

_FOUR: Sequence[Priced] = (
    (three_state(0.18, 0.13, 0.95, 0.80, 0.95), 50, 5),
    (three_state(0.28, 0.22, 0.90, 0.85, 0.90), 30, 3),
    (three_state(0.21, 0.15, 0.98, 0.90, 0.98), 80, 8),
    (three_state(0.28, 0.22, 1.00, 0.90, 1.00), 90, 4),
)
_FIVE: Sequence[Priced] = (
    (_four_state((0.13, 0.05), (0.09, 0.04), 0.09, 1.00, 0.80), 30, 20),
    (_four_state((0.19, 0.09), (0.18, 0.04), 0.15, 0.90, 0.85), 90, 40),
    (_four_state((0.17, 0.04), (0.09, 0.06), 0.09, 0.95, 0.90), 80, 25),
    (_four_state((0.12, 0.08), (0.12, 0.05), 0.11, 0.85, 0.95), 250, 50),
    (_four_state((0.12, 0.00), (0.10, 0.00), 0.07, 0.80, 0.80), 350, 100),
)


def k_out_of_4(
    needed: int, components: int, call_out: float, penalty_factor: float
) -> FactoredDecPOMDP:
    """The first `components` of four. A step without `needed` of them costs a penalty."""
    chosen = _FOUR[:components]
    penalty = penalty_factor * sum(replacement for _, replacement, _ in chosen)
    return _system(chosen, fatal_failures("k-out-of-4", components, needed), penalty, call_out)


def k_out_of_5(needed: int) -> FactoredDecPOMDP:
    """Five components whose failures are seen at once."""
    return _system(_FIVE, fatal_failures("k-out-of-5", 5, needed), penalty=2400, call_out=0)


def add_component(builder: FactoredBuilder, index: int, component: Component) -> tuple[str, str]:
    """Declare a component without its costs, and return the names of its crew and condition."""
    crew = f"crew{index}"
    condition = f"condition{index}"
    builder.state(condition, list(component.wear), start=component.start)
    builder.agent(crew, actions=ACTIONS, observations=["nothing", *component.wear])
    builder.transition(condition, [crew, condition], component.next_condition)
    builder.observation(crew, [crew, f"{condition}'"], component.observation)
    return crew, condition


def _system(
    components: Sequence[Priced], fatal: int, penalty: float, call_out: float
) -> FactoredDecPOMDP:
    builder = FactoredBuilder()
    crews = []
    conditions = []
    for index, (component, replacement, inspection) in enumerate(components):
        crew, condition = add_component(builder, index, component)
        rewards = {"wait": 0, "replace": -replacement, "inspect": -inspection}
        builder.reward([crew], rewards.__getitem__)
        crews.append(crew)
        conditions.append(condition)
    builder.count("failures", conditions, "failed", at_most=fatal)
    builder.reward(["failures"], lambda failures: -penalty * (failures == fatal))
    if call_out:
        add_call_out(builder, crews, call_out)
    return builder.build()
