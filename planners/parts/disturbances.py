"""Changes that no single best response makes, after which the agents respond again."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.parts.ascent import Climber
from planners.parts.problem import constant_rules

_MOST_RESPONSES = 4  # of one restart; alike agents share them
_LONGEST_ROTA = 64
_EXCHANGE_WORK = 3e5


def restart(climber: Climber) -> Sequence[int]:
    """Some agents respond to a scaled and noisy effect of the others, who then answer first.

    Which agents do the work is a convention, and this lets another one take hold.
    """
    problem, rng = climber.problem, climber.rng
    count = int(len(problem.leaders) ** rng.random() / 2) + 1
    agents = rng.choice(problem.leaders, count, replace=False).tolist()
    spread, noise = rng.choice([0.3, 1.5, 4.0]), rng.choice([0.1, 0.5, 1.0])

    def distort(slopes: Floats) -> Floats:
        is_later = np.arange(slopes.shape[2]) >= _drawn_date(climber) * rng.integers(2)
        scale = rng.lognormal(0, spread, 2)[is_later.astype(int)]
        return slopes * scale * rng.lognormal(0, noise, slopes.shape[2])

    made: dict[tuple[int, int], AgentRules] = {}
    for k, agent in enumerate(agents):
        if (key := (problem.colours[agent], k % _MOST_RESPONSES)) not in made:
            made[key] = climber.response(agent, distort)
        climber.team.change({agent: made[key]})
    return agents


def dates(climber: Climber) -> Sequence[int]:
    """All agents respond at once, as if the others had moved, added or dropped some dates."""
    rng, decisions = climber.rng, climber.problem.timing.decisions
    order, first = np.arange(decisions), _drawn_date(climber)
    if rng.random() < 0.7:
        span = slice(first, first + int(rng.choice([3, 5, 8, decisions])))
        order[span] += rng.choice([-2, -1, -1, 1, 1, 2])
    else:
        span = slice(first, first + int(rng.integers(1, 4)))
        order[span] += _drawn_date(climber) - first
    order, changes = order.clip(0, decisions - 1), dict[int, AgentRules]()
    for members in climber.classes():
        rules = climber.response(members[0], lambda slopes: slopes[..., order])
        changes |= dict.fromkeys(members, rules)
    climber.team.change(changes)
    return ()


def exchange(climber: Climber) -> Sequence[int]:
    """Again and again, let two classes of agents trade places for a while, and keep what gains.

    Where agents take turns at something scarce, no single response gives a turn away.
    """
    team, rng = climber.team, climber.rng
    if climber.order.prices.strict.any():
        team.leave_out_stand_ins()
    while climber.budget.spent < _EXCHANGE_WORK and len(classes := climber.classes()) > 1:
        one, other = (classes[k] for k in rng.choice(len(classes), 2, replace=False))
        count = min(len(one), len(other)) if rng.random() < 0.9 else 1
        ours, theirs = (team.slopes(team.problem.places[own[0]][0][0]) for own in (one, other))
        climber.budget.spent += _EXCHANGE_WORK / 1000
        if ours.shape != theirs.shape or team.problem.goals > 1:
            continue
        first, before = _drawn_date(climber), climber.worth()
        span = slice(first, first + int(rng.choice([1, 2, 3, 5, 8, ours.shape[2]])))
        ours[..., span] = theirs[..., span]
        old = team.change(
            dict.fromkeys(one[:count], climber.response(one[0], partial(_instead, ours)))
        )
        for members in (other, one):
            rules = climber.response(members[0])
            old = team.change(dict.fromkeys(members[:count], rules)) | old
        if climber.worth() < before:
            team.change(old)
    return ()


def schedule(climber: Climber) -> Sequence[int]:
    """Begin anew, with agents that act only on certain dates: all together, or in turns."""
    problem, rng, stages = climber.problem, climber.rng, np.arange(climber.problem.timing.stages)
    agents, shift = np.array(problem.leaders), int(rng.integers(2**30))
    period = round(np.exp(rng.uniform(np.log(2), np.log(max(stages.size / 2, 2)))))
    if climber.order.prices.strict.any():
        _shortest_rota(climber, rng.permutation(agents) if rng.random() < 0.5 else agents, shift)
    elif rng.random() < 0.3:
        _take_turns(climber, rng.permutation(agents), period, shift)
    else:
        gaps = np.rint(period * rng.lognormal(0, 0.2, stages.size)).clip(1).astype(int)
        firsts = gaps.cumsum() - int(rng.integers(period))
        days = np.isin(stages, firsts[:, None] + np.arange(rng.integers(1, 3)))
        _follow(climber, agents, days[None], shift)
    return ()


def _instead(slopes: Floats, _: Floats) -> Floats:
    return slopes


def _drawn_date(climber: Climber) -> int:
    """A decision, and more often one that counts more."""
    chances = climber.problem.weights**0.5
    return int(climber.rng.choice(chances.size, p=chances / chances.sum()))


def _shortest_rota(climber: Climber, agents: Ints, shift: int) -> None:
    """The shortest period that keeps the strict limits as well as the longest does."""
    short, long = 0, min(agents.size, _LONGEST_ROTA)
    safest = _take_turns(climber, agents, long, shift)
    while long - short > 1:
        period = (short + long) // 2
        is_safe = _take_turns(climber, agents, period, shift) >= safest
        short, long = (short, period) if is_safe else (period, long)
    _take_turns(climber, agents, long, shift)


def _take_turns(climber: Climber, agents: Ints, period: int, shift: int) -> float:
    stages = np.arange(climber.problem.timing.stages)
    _follow(climber, agents, stages % period == np.c_[:period], shift)
    return climber.worth()[0]


def _follow(climber: Climber, agents: Ints, days: Bools, shift: int) -> None:
    """The agents take the rows of `days` in turn. On its days, each takes one other action."""
    problem, team, made, changes = climber.problem, climber.team, dict[object, AgentRules](), {}
    for k, agent in enumerate(agents.tolist()):
        if (key := (problem.colours[agent], k % len(days))) not in made:
            (number, place), *_ = problem.places[agent]
            idle, old = problem.parts[number].tables.idle_action(place), team.rules[agent]
            active = (idle + 1 + shift % max(old.actions - 1, 1)) % old.actions
            actions = np.where(days[key[1]], active, idle)
            made[key] = constant_rules(old.stages, old.observations + 1, old.actions, actions)
        changes[agent] = made[key]
    team.change(changes)
