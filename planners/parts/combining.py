"""One plan from several, part by part, that keeps the limits or evens out the models.

The agents of different parts need no shared randomness. A linear program gives each agent a share
of each of its *options*, which are the rules that it has in the plans. At a vertex of the program,
all but a few agents have a single option, and those few draw theirs at the start. The program is
exact if the criteria are sums over the parts, or if only one agent changes.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.plans import RulePool
from planners.parts.ascent import JOB_OVERHEAD, PartsFinding, PartsOrder
from planners.parts.pricing import standing
from planners.parts.problem import PartsProblem
from planners.parts.responding import most_memory
from planners.parts.team import PartsPlan, WorkingTeam
from planners.runtime.budget import Budget
from planners.tabular.responses.folding import Unfinished
from planners.tradeoffs import mixing
from planners.tradeoffs.prices import slack_columns

_CORRECTIONS = 6  # programs in a row, each over only the agents that draw after the last
_SINGLES = 24  # agents that are tried alone
_FLOOR_FIRST = 1e6  # the weight of a shortfall in the program


def combine(
    stop: Ints, problem: PartsProblem, order: PartsOrder, plans: Sequence[PartsPlan], floors: Floats
) -> PartsFinding:
    """The job. It frees ever fewer agents at a time, and keeps what truly gains."""
    rng = np.random.default_rng(order.seed)
    pool = RulePool()  # equal rules must be one object, also after a trip to another process
    best = order.base._replace(rules=tuple(pool.stored(order.base.rules)))
    team = WorkingTeam(problem, best.rules, Budget(None), best)
    teams = [pool.stored(plan.rules) for plan in plans]
    options = {
        agent: list({id(rules[agent]): rules[agent] for rules in teams}.values())
        for agent in problem.leaders
    }
    undecided = [agent for agent in problem.leaders if len(options[agent]) > 1]
    with contextlib.suppress(Unfinished):
        # One draw for the whole episode spreads the return more than a draw at each decision does.
        ways = (True, False) if problem.risk else (True,)
        counts = _numbers_to_free(len(undecided), problem.is_separable)
        for count, draws_once in itertools.product(counts, ways):
            free = np.sort(rng.choice(undecided, count, replace=False)).tolist()
            for _ in range(_CORRECTIONS):
                if stop[0]:
                    raise Unfinished
                choices = {agent: options[agent] for agent in free}
                free = _reassign(team, choices, floors, draws_once)
                team.settle()
                reached = standing(team.levels(), floors)
                if reached > standing(best.levels, floors):
                    best = team.snapshot()
                if not free or (floors.size and reached.safety == 0):
                    break
            team.change(dict(enumerate(best.rules)))
    return PartsFinding(best, team.budget.spent + JOB_OVERHEAD)


def _numbers_to_free(agents: int, is_separable: bool) -> list[int]:
    """All agents. Where that program is not exact, then half of them, and so on to single ones."""
    halvings = [agents >> power for power in range(agents.bit_length())]
    return halvings[:1] if is_separable else halvings + [1] * min(agents, _SINGLES)


def _reassign(
    team: WorkingTeam, options: dict[int, list[AgentRules]], floors: Floats, draws_once: bool
) -> list[int]:
    """Give these agents their best mixtures, by the present slopes. Returns those that draw."""
    problem = team.problem
    effects = [_effects(team, agent, options[agent]) for agent in options]
    all_shares = _best_shares(effects, team.levels(), floors)
    team.budget.spent += 3000 + 20 * sum(map(len, effects))
    changes = {}
    drawing = []
    for agent, shares, effect in zip(options, all_shares, effects, strict=True):
        used = np.flatnonzero(shares > 1e-13)
        chosen = [options[agent][option] for option in used]
        if used.size == 1:
            changes[agent] = chosen[0]
            continue
        drawing.append(agent)
        chances = shares[used] / shares[used].sum()
        memory = sum(rules.memory for rules in chosen)
        if problem.shape.deterministic:  # the one that is furthest within the limits
            changes[agent] = chosen[effect[used, problem.goals :].sum(axis=1).argmax()]
        elif draws_once and memory <= most_memory(problem, agent) and not problem.shape.period:
            changes[agent] = mixing.drawn_once(chosen, chances)
        else:  # this only comes near the mixture, so the next program has it as an option
            changes[agent] = mixing.blended(chosen, chances.tolist())
            options[agent].append(changes[agent])
    team.change(changes)
    return drawing


def _effects(team: WorkingTeam, agent: int, options: list[AgentRules]) -> Floats:
    """`[option, criterion]`, how much the levels change if the agent alone takes those rules."""
    problem = team.problem
    effects = np.zeros((len(options), problem.criteria))
    for member in problem.sharers[agent]:
        for number, place in problem.places[member]:
            part = problem.parts[number]
            present = team.rules_in(number)
            slopes = (team.slopes(number) + part.tables.local_gains[..., None]) * problem.weights
            for option, rules in enumerate(options):
                part_rules = [*present[:place], rules, *present[place + 1 :]]
                change = team.features_under(number, part_rules) - team.features[part.span]
                effects[option] += np.tensordot(slopes, change)
    return effects


def _best_shares(effects: list[Floats], levels: Floats, floors: Floats) -> list[Floats]:
    """Each agent's shares of its options, which reach the floors and then raise the lowest goal.

    The variables are those of `slack_columns`, and then all the shares. There is an inequality for
    each criterion, and an equation for each agent.
    """
    goals = levels.size - floors.size
    columns = np.vstack(effects).T  # [criterion, options of all agents]
    scales = np.abs(columns).max(axis=1)
    scales[:goals] = scales[:goals].max()
    scales[scales == 0] = 1
    # Rounding must not leave the mixture on the wrong side of a floor.
    targets = np.append([levels[:goals].min()] * goals, floors + 1e-12 * np.abs(floors))
    slacks = slack_columns(goals, floors.size)
    first_share = slacks.shape[1]
    option_counts = list(map(len, effects))
    owner = np.repeat(np.arange(len(effects)), option_counts)
    variable = first_share + np.arange(owner.size)
    solution = scipy.optimize.linprog(
        c=np.concatenate(([-1], np.full(floors.size, _FLOOR_FIRST), np.zeros(owner.size))),
        A_ub=np.hstack((slacks, -columns / scales[:, None])),
        b_ub=(levels - targets) / scales,
        A_eq=scipy.sparse.coo_array((np.ones(owner.size), (owner, variable))),
        b_eq=np.ones(len(effects)),
        bounds=[(-math.inf, None)] + [(0, None)] * (floors.size + owner.size),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if not solution.success:
        raise Unfinished
    return np.split(solution.x[first_share:], np.cumsum(option_counts)[:-1])
