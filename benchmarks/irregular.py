"""Three teams on irregular graphs, each with plans that a person would write.

The planner was not tuned on them. `teams.py irregular` compares it with the best of those plans.
"""

import itertools
from collections.abc import Callable

import numpy as np

import decpomdp_envs as dp

Task = tuple[dp.FactoredDecPOMDP, int, dict[str, dp.Controller]]  # and the horizon, and the plans
Rule = Callable[[int, str, int], tuple[str, int]]  # agent, observation, memory -> action, memory


def by_hand(model: dp.FactoredDecPOMDP, rule: Rule, memory: int = 1) -> dp.Controller:
    """The controller that follows `rule` at every stage."""
    tables = []
    for agent, (actions, seen) in enumerate(zip(model.actions, model.observations, strict=True)):
        table = np.zeros((1, len(seen) + 1, memory, len(actions), memory))
        for (y, name), z in itertools.product(enumerate([*seen, "start"]), range(memory)):
            action, following = rule(agent, name, z)
            table[0, y, z, actions.index(action), following] = 1
        tables.append(table)
    return dp.Controller(tables, loop_to=0, model=model)


def _nearby(count: int, radius: float, seed: int) -> list[list[int]]:
    places = np.random.default_rng(seed).random((count, 2))
    near = np.linalg.norm(places[:, None] - places, axis=2) < radius
    return [np.flatnonzero(row).tolist() for row in near & ~np.eye(count, dtype=bool)]


def channels(count: int = 80) -> Task:
    """Radios at random places pick one of three channels. A busy one is paid if it has its own."""
    neighbours = _nearby(count, 0.14, 1)
    builder = dp.FactoredBuilder()
    names = ("a", "b", "c")
    demand = np.random.default_rng(2).uniform(0.2, 0.8, count)
    for k, others in enumerate(neighbours):
        radio = f"radio{k}"
        busy = f"busy{k}"
        p = demand[k]
        builder.state(busy, ["no", "yes"], {"yes": p, "no": 1 - p})
        builder.agent(radio, ["off", *names], ["no", "yes"])
        builder.transition(busy, [busy], lambda was, p=p: _sticky(was, p))
        builder.first_observation(radio, [busy], str)
        builder.observation(radio, [f"{busy}'"], str)
        for name in names:
            builder.count(f"{name}{k}", [f"radio{other}" for other in others], name, at_most=1)
        builder.reward(
            [busy, radio, *(f"{name}{k}" for name in names)],
            lambda busy, action, *taken: (
                busy == "yes" and action != "off" and not taken[names.index(action)]
            ),
        )
    model = builder.build()
    given = dict[int, str]()
    for k in np.argsort(-demand).tolist():  # the busiest pick first, and take the quietest channel
        given[k] = min(
            names, key=lambda n: sum(demand[j] for j in neighbours[k] if given.get(j) == n)
        )
    for k in list(range(count)) * 5:  # and then each moves to its quietest channel, in turn
        given[k] = min(names, key=lambda n: sum(demand[j] for j in neighbours[k] if given[j] == n))
    plan = by_hand(model, lambda k, busy, _: (given[k] if busy == "yes" else "off", 0))
    return model, 10, {"the quietest channel, used when busy": plan}


def _sticky(was: str, demand: float) -> dict[str, float]:
    chance = 0.6 * (was == "yes") + 0.4 * demand
    return {"yes": chance, "no": 1 - chance}


def clinics(count: int = 150) -> Task:
    """An infection spreads on a network with hubs. Tests are noisy, and treatment has a price."""
    rng = np.random.default_rng(3)
    ends = [0]
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for k in range(1, count):  # newcomers prefer those who have many contacts
        for other in set(rng.choice(ends, 1 + (k % 3 == 0)).tolist()):
            neighbours[k].add(other)
            neighbours[other].add(k)
            ends += [k, other]

    def spreads(ill: bool, action: str, contacts: int) -> dict[bool, float]:
        chance = (0.2 if action == "treat" else 0.95) if ill else 1 - 0.98 * 0.8**contacts
        return {True: chance, False: 1 - chance}

    builder = dp.FactoredBuilder()
    for k, others in enumerate(neighbours):
        clinic = f"clinic{k}"
        ill = f"ill{k}"
        builder.state(ill, [False, True], {True: 0.2, False: 0.8})
        builder.agent(clinic, ["wait", "treat"], ["negative", "positive"])
        builder.count(f"contacts{k}", [f"ill{other}" for other in sorted(others)], True, at_most=6)
        builder.transition(ill, [ill, clinic, f"contacts{k}"], spreads)
        builder.observation(
            clinic,
            [f"{ill}'"],
            lambda ill: {"positive": 0.25 + 0.5 * ill, "negative": 0.75 - 0.5 * ill},
        )
        builder.reward([f"{ill}'", clinic], lambda ill, action: -ill - 0.6 * (action == "treat"))
    model = builder.build()

    def treat_if(condition: bool) -> str:
        return "treat" if condition else "wait"

    rules: dict[str, Rule] = {
        "never treat": lambda *_: ("wait", 0),
        "treat after a positive test": lambda _, test, __: (treat_if(test == "positive"), 0),
        "treat after two positive tests in a row": lambda _, test, z: (
            treat_if(test == "positive" and z == 1),
            int(test == "positive" and z == 0),
        ),
        "always treat hubs, and the rest after a positive test": lambda k, test, _: (
            treat_if(test == "positive" or len(neighbours[k]) > 5),
            0,
        ),
    }
    return model, 15, {name: by_hand(model, rule, 2) for name, rule in rules.items()}


def sensors(count: int = 60) -> Task:
    """A target comes and goes between some pairs of sensors. It is tracked only if both scan it."""
    rng = np.random.default_rng(5)
    edges = list[tuple[int, int]]()
    for k, others in enumerate(_nearby(count, 0.17, 4)):
        for other in (later for later in others if later > k):
            if all(sum(end in edge for edge in edges) < 3 for end in (k, other)):
                edges.append((k, other))
    builder = dp.FactoredBuilder()
    worth = rng.uniform(2, 6, len(edges))
    for e, pair in enumerate(edges):
        builder.state(f"target{e}", [False, True], {True: 0.5, False: 0.5})
        builder.transition(
            f"target{e}", [f"target{e}"], lambda there: {there: 0.85, not there: 0.15}
        )
        builder.reward(
            [f"target{e}", *(f"sensor{k}" for k in pair)],
            lambda there, one, other, e=e: worth[e] * (there and one == other == f"scan{e}"),
        )
    for k in range(count):
        watched = [e for e, pair in enumerate(edges) if k in pair]

        def sees(action: str, *there: bool, watched: list[int] = watched) -> dict[str, float]:
            chance = 0.05 + 0.9 * (action != "rest" and there[watched.index(int(action[4:]))])
            return {"echo": chance, "silence": 1 - chance}

        builder.agent(f"sensor{k}", ["rest", *(f"scan{e}" for e in watched)], ["silence", "echo"])
        builder.observation(f"sensor{k}", [f"sensor{k}", *(f"target{e}'" for e in watched)], sees)
        builder.reward([f"sensor{k}"], lambda action: -0.4 * (action != "rest"))
    model = builder.build()
    matched = dict[int, str]()
    for e in np.argsort(-worth).tolist():
        if not matched.keys() & set(edges[e]):
            matched |= dict.fromkeys(edges[e], f"scan{e}")
    plan = by_hand(model, lambda k, *_: (matched.get(k, "rest"), 0))
    return model, 10, {"fixed pairs, the most valuable first": plan}


TASKS = {"channels": channels, "clinics": clinics, "sensors": sensors}
