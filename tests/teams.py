"""Factored models for tests and benchmarks."""

import functools
import itertools

import numpy as np

import decpomdp_envs as dp

SIDES = ("left", "right")


def tiger_pairs(pairs, coupling=0.0, penalty=None, unlike=0.0):
    """Dec-Tiger, many times over. With `coupling`, the next pair's doors dull the hearing.

    With a `penalty`, each agent has a fourth action that costs as much. With `unlike`, each
    pair hears that much less well than the one before.
    """

    def moves(side, one, other):
        return side if one == other == "listen" else dict.fromkeys(SIDES, 0.5)

    def hears(side, one, other, next_door="listen", *, skill):
        right = skill - coupling * (next_door != "listen") if one == other == "listen" else 0.5
        return {heard: right if heard == side else 1 - right for heard in SIDES}

    def pays(side, *actions):
        if "banned" in actions:
            return -penalty
        listening, attacked = actions.count("listen"), actions.count(side)
        return (-100 / attacked if attacked else 10 * (2 - listening)) - listening

    builder = dp.FactoredBuilder()
    for k in range(pairs):
        tiger, pair, next_door = f"tiger{k}", [f"a{k}", f"b{k}"], f"a{(k + 1) % pairs}"
        builder.state(tiger, SIDES, dict.fromkeys(SIDES, 0.5))
        builder.transition(tiger, [tiger, *pair], moves)
        builder.reward([tiger, *pair], pays)
        hearing = functools.partial(hears, skill=0.85 - unlike * k)
        for agent in pair:
            builder.agent(agent, ["listen", *SIDES, *["banned"] * bool(penalty)], SIDES)
            builder.observation(agent, [f"{tiger}'", *pair, *[next_door] * bool(coupling)], hearing)
        if coupling:
            builder.reward([pair[1], next_door], lambda *both: -10 * coupling * (both == SIDES))
    return builder.build()


def one_sender(agents):
    """The team is paid when exactly one agent sends."""
    builder, names = dp.FactoredBuilder(), [f"radio{k}" for k in range(agents)]
    for name in names:
        builder.agent(name, ["send", "wait"], ["nothing"])
        builder.observation(name, [], lambda: "nothing")
    builder.count("senders", names, "send", at_most=2)
    builder.reward(["senders"], lambda senders: senders == 1)
    return builder.build()


def random_rules(seed, agents=2, variables=3):
    """Declarations `(method, name, parents, rule)` with primed parents, a helper and a count."""
    rng = np.random.default_rng(seed)
    states, team = [f"x{k}" for k in range(variables)], [f"agent{k}" for k in range(agents)]

    def some(names, most=3):
        return rng.choice(names, rng.integers(1, min(most, len(names)) + 1), replace=False).tolist()

    def rule(parents, is_reward=False):
        table = {}
        for given in itertools.product(range(3), repeat=len(parents)):
            chance = rng.choice([0, 1, *rng.random(3)])
            table[given] = rng.normal() if is_reward else {0: chance, 1: 1 - chance}
        return parents, lambda *given: table[given]

    readable = [*states, *team]
    rules = [("count", "busy", some(readable), None), ("helper", "coin", *rule(some(readable, 2)))]
    readable += ["busy", "coin"]
    for name in states:
        rules.append(("transition", name, *rule(some(readable))))
        readable.append(f"{name}'")
    for name in team:
        rules.append(("observation", name, *rule(some(readable))))
        rules.append(("reward", None, *rule([name, *some(readable[-variables - 2 :], 2)], True)))
        if rng.random() < 0.5:
            rules.append(("first_observation", name, *rule(some(states, 2))))
    return states, team, rules


def random_factored(seed, agents=2, variables=3, discount=1.0):
    """Every variable is 0 or 1, and starts as 1 with probability 0.3."""
    states, team, rules = random_rules(seed, agents, variables)
    builder = dp.FactoredBuilder(discount)
    for name in states:
        builder.state(name, 2, {0: 0.7, 1: 0.3})
    for name in team:
        builder.agent(name, 2, 2)
    for method, name, parents, rule in rules:
        if method == "count":
            builder.count(name, parents, 1, at_most=2)
        elif method == "helper":
            builder.helper(name, 2, parents, rule)
        elif method == "reward":
            builder.reward(parents, rule)
        else:
            getattr(builder, method)(name, parents, rule)
    return builder.build()


def volunteers(count, costs=None, benefit=10.0):
    """One volunteer is enough."""
    builder, names = dp.FactoredBuilder(), [f"a{k}" for k in range(count)]
    for name, cost in zip(names, costs or [1.0] * count, strict=True):
        builder.agent(name, ["rest", "help"], 1)
        builder.observation(name, [], lambda: 0)
        builder.reward([name], {"rest": 0, "help": -cost}.get)
    builder.count("helping", names, "help", at_most=1)
    builder.reward(["helping"], lambda anyone: benefit * anyone)
    builder.metric("unhelped", ["helping"], lambda anyone: 1 - anyone)
    return builder.build()
