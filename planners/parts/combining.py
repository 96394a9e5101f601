"""One plan from several, part by part, that keeps the limits or evens out the models.

The agents of different parts need no common coin. A linear program gives each agent the rules that
it has in one of the plans, and only a few of them draw between two at the start. The program is
exact if the criteria are sums over the parts, or if only one agent changes.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.plans import RulePool
from planners.parts.ascent import Climber, Found, Order
from planners.parts.problem import Problem
from planners.parts.responding import most_memory
from planners.parts.team import Plan, Team
from planners.tabular.responses.folding import Unfinished
from planners.tradeoffs import mixing

_CORRECTIONS = 6  # further programs, over only the agents that draw
_SINGLES = 24  # agents that are tried alone


def standing(levels: Floats, floors: Floats) -> tuple[float, float]:
    """What plans are sorted by: how little they miss the floors, and then their value."""
    goals = levels.size - floors.size
    lacking = (floors - levels[goals:]).clip(0) / np.where(floors, np.abs(floors), 1)
    return -float(lacking.sum()), float(levels[:goals].min())


def combine(
    stop: Ints, problem: Problem, order: Order, others: Sequence[Plan], floors: Floats
) -> Found:
    """The job. It frees ever fewer agents at a time, and keeps what truly gains."""
    pool = RulePool()  # equal rules must be one object, also after a trip to another process
    best = order.base._replace(rules=tuple(pool.stored(order.base.rules)))
    climber = Climber(stop, problem, order._replace(base=best))
    team, rng, teams = climber.team, climber.rng, [pool.stored(own.rules) for own in others]
    options = {
        agent: list({id(own[agent]): own[agent] for own in teams}.values())
        for agent in problem.leaders
    }
    agents = [agent for agent, own in options.items() if len(own) > 1]
    sizes = [len(agents) >> k for k in range(len(agents).bit_length())]
    with contextlib.suppress(Unfinished):
        for size in sizes[:1] if problem.is_separable else sizes + [1] * min(len(agents), _SINGLES):
            free = np.sort(rng.choice(agents, size, replace=False)).tolist()
            for _ in range(_CORRECTIONS):
                if stop[0]:
                    raise Unfinished
                free = _reassigned(team, {agent: options[agent] for agent in free}, floors)
                team.settle()
                reached = standing(team.levels(), floors)
                best = team.plan() if reached > standing(best.levels, floors) else best
                if not free or (reached[0] == 0 and floors.size):
                    break
            team.change(dict(enumerate(best.rules)))
    return Found(best, climber.budget.spent + 1e3)


def _reassigned(team: Team, options: dict[int, list[AgentRules]], floors: Floats) -> list[int]:
    """Give these agents their best mixtures, by the present slopes. Returns those that draw."""
    effects = [_effects(team, agent, own) for agent, own in options.items()]
    shares = _program(effects, team.levels(), floors)
    team.budget.spent += 3000 + 20 * sum(map(len, effects))
    changes, drawing = {}, []
    for (agent, rules), own, effect in zip(options.items(), shares, effects, strict=True):
        used = np.flatnonzero(own > 1e-13)
        chosen, own = [rules[k] for k in used], own[used] / own[used].sum()
        drawing += [agent] * (used.size > 1)
        if used.size == 1:
            changes[agent] = chosen[0]
        elif team.problem.is_deterministic:  # the one that is furthest within the limits
            changes[agent] = chosen[effect[used, team.problem.goals :].sum(axis=1).argmax()]
        elif sum(k.memory for k in chosen) <= most_memory(team, agent) and not team.problem.period:
            changes[agent] = mixing.drawn_once(chosen, own)
        else:  # this only comes near the mixture, so the next program has it as an option
            changes[agent] = mixing.blended(chosen, own.tolist())
            rules.append(changes[agent])
    team.change(changes)
    return drawing


def _effects(team: Team, agent: int, options: list[AgentRules]) -> Floats:
    """`[option, criterion]`, how much the levels change if the agent alone takes those rules."""
    problem, effects = team.problem, np.zeros((len(options), team.problem.criteria))
    for number, place in (own for k in problem.sharers[agent] for own in problem.places[k]):
        part, rules = problem.parts[number], team.rules_in(number)
        slopes = (team.slopes(number) + part.tables.own[..., None]) * problem.weights
        for k, own in enumerate(options):
            features = team.features_under(number, [*rules[:place], own, *rules[place + 1 :]])
            effects[k] += np.tensordot(slopes, features - team.features[part.span])
    return effects


def _program(effects: list[Floats], levels: Floats, floors: Floats) -> list[Floats]:
    """Each agent's shares. The first variables are the value, and what each floor is missed by."""
    goals, columns = levels.size - floors.size, np.vstack(effects).T
    scales = np.abs(columns).max(axis=1)
    scales[:goals] = scales[:goals].max()
    scales[scales == 0] = 1
    # Rounding must not leave the mixture on the wrong side of a floor.
    targets = np.append([levels[:goals].min()] * goals, floors + 1e-12 * np.abs(floors))
    first = np.zeros((levels.size, 1 + floors.size))
    first[:goals, 0], first[goals:, 1:] = 1, -np.eye(floors.size)
    counts, extra = list(map(len, effects)), first.shape[1]
    owner = np.repeat(np.arange(len(counts)), counts)
    sums = scipy.sparse.coo_array((np.ones(owner.size), (owner, extra + np.arange(owner.size))))
    found = scipy.optimize.linprog(
        np.concatenate(([-1], np.full(floors.size, 1e6), np.zeros(owner.size))),
        np.hstack((first, -columns / scales[:, None])),
        (levels - targets) / scales,
        sums,
        np.ones(len(counts)),
        [(-math.inf, None)] + [(0, None)] * (floors.size + owner.size),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if not found.success:
        raise Unfinished
    return np.split(found.x[extra:], np.cumsum(counts)[:-1])
