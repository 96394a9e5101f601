"""Models with terminal states, masks and metrics, and plain computations on them."""

import itertools
import math

import numpy as np
import scipy.optimize

import decpomdp_envs as dp
from tests.support import first_situations, random_distributions


def random_task(seed, actions=(2, 2), discount=1.0, ends=False, masks=False, metrics=("cost",)):
    """Three states, of which the last is terminal if it `ends`, and two observations per agent."""
    rng = np.random.default_rng(seed)
    joint, sights = math.prod(actions), 2 ** len(actions)
    allowed = [random_distributions(rng, (3, count), zeros=0.5) > 0 for count in actions]
    return dp.DecPOMDP.from_arrays(
        random_distributions(rng, (joint, 3, 3), 0.3),
        random_distributions(rng, (joint, 3, sights), 0.3),
        rng.normal(size=(joint, 3, 3)) - ends,
        [0.6, 0.4, 0.0],
        actions=list(actions),
        observations=[2] * len(actions),
        discount=discount,
        terminal=[False, False, ends],
        allowed=allowed if masks else None,
        metrics={name: rng.random((joint, 3)) for name in metrics},
    )


def courier(**changes):
    """Two agents must both go three times. Hurrying may crash, and is forbidden in fog."""

    def step(place, actions):
        moves = "wait" not in actions
        crash = 0.2 * actions.count("hurry")
        for sky in ("clear", "fog"):
            seen = (sky, sky)
            yield crash / 2, "crashed", seen, -3.0
            reached = min(place + moves * (1 + (actions == ("hurry", "hurry"))), 3)
            yield (1 - crash) / 2, reached, seen, 10.0 * (reached == 3) - 1

    rules = {
        "actions": [["hurry", "go", "wait"]] * 2,
        "terminal": lambda place: place in (3, "crashed"),
        "allowed": lambda agent, sky: ["go", "wait"] if sky == "fog" else ["hurry", "go", "wait"],
        "metrics": {"crash": lambda place, actions, following: following == "crashed"},
    }
    return dp.DecPOMDP.from_rules({0: 1.0}, step, **rules | changes)


def pumps(agents, ends=False):
    """A ring of pumps that wear. One may only be repaired when it is seen to be worn."""
    builder = dp.FactoredBuilder()
    for k in range(agents):
        pump, crew, next_door = f"pump{k}", f"crew{k}", f"pump{(k + 1) % agents}"
        builder.state(pump, 2, start=0)
        builder.agent(crew, ["repair", "run", "rest"], ["fine", "worn"])
        builder.transition(pump, [pump, next_door, crew], _wear)
        builder.observation(crew, [pump + "'"], _sight)
        builder.allowed(crew, lambda seen: ["repair", "run", "rest"][seen != "worn" :])
        builder.reward([pump, crew], lambda worn, action: (action == "run") * (1 - 0.8 * worn))
        builder.metric("power", [crew], lambda action: float(action == "run"))
    if ends:
        builder.count("worn", [f"pump{k}'" for k in range(agents)], 1)
        builder.terminal(["worn"], lambda worn: worn > agents // 2)
    return builder.build()


def _sight(worn):
    return {"worn": 0.1 + 0.8 * worn, "fine": 0.9 - 0.8 * worn}


def _wear(worn, next_door, action):
    chance = 0.0 if action == "repair" else worn or (action == "run") * (0.2 + 0.1 * next_door)
    return {1: chance, 0: 1 - chance}


def racers(agents, chance=1e-6, coupled=False):
    """Each earns 1 for "fast", which may crash. If `coupled`, that takes a second fast one."""
    builder, names = dp.FactoredBuilder(), [f"racer{k}" for k in range(agents)]
    builder.count("racing", names, "fast", at_most=2)

    def crashes(action, racing=2):
        risk = chance * (action == "fast" and racing == 2)
        return {1: risk, 0: 1 - risk}

    for name in names:
        builder.agent(name, ["fast", "slow"], 1)
        builder.state(f"{name} crashed", 2, start=0)
        builder.transition(f"{name} crashed", [name, "racing"][: 1 + coupled], crashes)
        builder.observation(name, [], lambda: 0)
        builder.reward([name], lambda action: float(action == "fast"))
        builder.metric("crash", [f"{name} crashed'"], float)
    return builder.build()


def repeating(model, chances):
    """The looping controller in which every agent draws its actions with these probabilities."""
    rule = np.array(chances, float)[:, None]
    tables = [np.tile(rule, (1, len(seen) + 1, 1, 1, 1)) for seen in model.observations]
    return dp.Controller(tables, loop_to=0, model=model)


def deterministic_controllers(model, stages, loop_to=None):
    """Every one without memory that keeps the masks, with one choice in rows that cannot occur."""
    options = []
    for agent, actions in enumerate(model.actions):
        sights = len(model.observations[agent]) + 1
        mask = (
            np.ones((sights, len(actions)), bool) if model.allowed is None else model.allowed[agent]
        )
        rows = []
        for stage, seen in itertools.product(range(stages), range(sights)):
            occurs = stage == 0 if seen == sights - 1 else stage > 0 or loop_to == 0
            rows.append(np.flatnonzero(mask[seen])[: None if occurs else 1])
        tables = (np.eye(len(actions))[list(choices)] for choices in itertools.product(*rows))
        options.append([table.reshape(stages, sights, 1, -1, 1) for table in tables])
    return [dp.Controller(team, loop_to, model) for team in itertools.product(*options)]


def dense_chain(model, controller):
    """A looping controller's first distribution, transition matrix and mean rewards."""
    tables, blank = controller.tables, (0,) * model.num_agents
    first = {(0, s, y, blank): p for p, s, y in first_situations(model)}
    nodes, moves = list(first), []
    for k, (stage, state, seen, memory) in enumerate(nodes):  # the list grows meanwhile
        rows = [table[stage, y, z] for table, y, z in zip(tables, seen, memory, strict=True)]
        later = stage + 1 if stage + 1 < controller.stages else controller.loop_to
        for choices in itertools.product(*(map(tuple, np.argwhere(row)) for row in rows)):
            chance = math.prod(row[c] for row, c in zip(rows, choices, strict=True))
            actions, following = zip(*choices, strict=True)
            for p, s, y, reward in model.outcomes(state, actions):
                if (node := (later, s, y, following)) not in nodes:
                    nodes.append(node)
                moves.append((k, nodes.index(node), chance * p, reward))
    matrix, rewards = np.zeros((len(nodes), len(nodes))), np.zeros(len(nodes))
    for source, target, p, reward in moves:
        matrix[source, target] += p
        rewards[source] += p * reward
    return np.array([first.get(node, 0.0) for node in nodes]), matrix, rewards


def constrained_mdp(seed, horizon, limits=1, average=False):
    """A model whose one agent sees the state, some limits, and the linear program's optimum."""
    rng, states, actions = np.random.default_rng(seed), 5, 3
    moves = random_distributions(rng, (actions, states, states), 0.0 if average else 0.5)
    reward, start = rng.random((actions, states)), random_distributions(rng, (states,))
    costs = {f"cost{k}": reward + rng.random((actions, states)) for k in range(limits)}
    discount = 0.9 if horizon == math.inf and not average else 1.0
    model = dp.DecPOMDP.from_arrays(
        moves,
        np.tile(np.eye(states), (actions, 1, 1)),
        reward,
        start,
        actions=[actions],
        observations=[states],
        first_observations=np.eye(states),
        discount=discount,
        metrics=costs,
    )
    stages = 1 if horizon == math.inf else horizon
    leaving, arriving = np.tile(np.eye(states), actions), moves.reshape(-1, states).T
    shift = np.eye(stages, k=0 if horizon == math.inf else -1)
    flows = np.kron(np.eye(stages), leaving) - discount * np.kron(shift, arriving)
    sources = np.append(start, np.zeros((stages - 1) * states))
    if average:
        flows, sources = np.vstack((flows, np.ones(flows.shape[1]))), np.eye(states + 1)[-1]
    spent = np.array([np.tile(cost.ravel(), stages) for cost in costs.values()])
    most = spent.mean(axis=1) * (1 if average else 10 if horizon == math.inf else horizon)
    best = scipy.optimize.linprog(-np.tile(reward.ravel(), stages), spent, most, flows, sources)
    return model, dict(zip(costs, most.tolist(), strict=True)), -best.fun
