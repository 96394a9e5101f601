"""Changes that no single best response makes, after which the agents respond again.

Each is a `Disturbance`: it changes the climber's team, and returns the agents that are to respond
last. A *date* is a decision at which agents act, and do not idle.
"""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.parts.ascent import Climber
from planners.parts.problem import constant_rules

_MOST_RESPONSES = 4  # of one restart, for each colour; alike agents share them
_LONGEST_ROTA = 64
_EXCHANGE_WORK = 3e5
_MOST_EXCHANGES = 1000  # of one job, however little work they take


def restart(climber: Climber) -> Sequence[int]:
    """Some agents respond to a scaled and noisy effect of the others, who then answer first.

    Which agents do the work is a convention, and this lets another one take hold.
    """
    problem = climber.problem
    rng = climber.rng
    count = int(len(problem.leaders) ** rng.random() / 2) + 1  # log-uniform, up to half of them
    agents = rng.choice(problem.leaders, count, replace=False).tolist()
    spread = rng.choice([0.3, 1.5, 4.0])
    noise = rng.choice([0.1, 0.5, 1.0])

    def distort(slopes: Floats) -> Floats:
        """One random factor before a date and another from it on, and noise at every decision."""
        decisions = slopes.shape[2]
        turning_date = _drawn_date(climber) * rng.integers(2)  # half of the time, the very first
        early, late = rng.lognormal(0, spread, 2)
        factors = np.where(np.arange(decisions) < turning_date, early, late)
        return slopes * factors * rng.lognormal(0, noise, decisions)

    responses: dict[tuple[int, int], AgentRules] = {}
    for position, agent in enumerate(agents):
        key = (problem.colours[agent], position % _MOST_RESPONSES)
        if key not in responses:
            responses[key] = climber.response(agent, distort)
        climber.team.change({agent: responses[key]})
    return agents


def dates(climber: Climber) -> Sequence[int]:
    """All agents respond at once, as if the others had moved, added or dropped some dates."""
    rng = climber.rng
    decisions = climber.problem.timing.decisions
    sources = np.arange(decisions)  # for each decision, the one whose slopes it gets
    first = _drawn_date(climber)
    if rng.random() < 0.7:  # a long stretch shifts a little
        length = int(rng.choice([3, 5, 8, decisions]))
        shift = int(rng.choice([-2, -1, -1, 1, 1, 2]))
    else:  # a short stretch is copied from anywhere
        length = int(rng.integers(1, 4))
        shift = _drawn_date(climber) - first
    sources[first : first + length] += shift
    sources = sources.clip(0, decisions - 1)
    changes: dict[int, AgentRules] = {}
    for members in climber.classes():
        rules = climber.response(members[0], lambda slopes: slopes[..., sources])
        changes |= dict.fromkeys(members, rules)
    climber.team.change(changes)
    return ()


def exchange(climber: Climber) -> Sequence[int]:
    """Again and again, let two classes of agents trade places for a while, and keep what gains.

    Where agents take turns at something scarce, no single response gives a turn away.
    """
    if climber.order.prices.strict.any():
        # Until the team settles again, each part acts as if the others added nothing to a count.
        climber.team.change(climber.problem.absent_stand_ins())
    while climber.budget.spent < _EXCHANGE_WORK:
        classes = climber.classes()
        if len(classes) < 2:
            break
        one, other = climber.rng.choice(len(classes), 2, replace=False)
        _trade_places(climber, classes[one], classes[other])
    return ()


def schedule(climber: Climber) -> Sequence[int]:
    """Begin anew, with agents that act only on certain dates: all together, or in turns."""
    rng = climber.rng
    stages = climber.problem.timing.stages
    agents = np.array(climber.problem.leaders)
    action_offset = int(rng.integers(2**30))
    period = round(np.exp(rng.uniform(np.log(2), np.log(max(stages / 2, 2)))))
    if climber.order.prices.strict.any():
        if rng.random() < 0.5:
            agents = rng.permutation(agents)
        _take_shortest_rota(climber, agents, action_offset)
    elif rng.random() < 0.3:
        _take_turns(climber, rng.permutation(agents), period, action_offset)
    else:  # common dates about a period apart, each of one or two stages
        gaps = np.rint(period * rng.lognormal(0, 0.2, stages)).clip(1).astype(int)
        firsts = gaps.cumsum() - int(rng.integers(period))
        is_date = np.isin(np.arange(stages), firsts[:, None] + np.arange(rng.integers(1, 3)))
        _follow_calendars(climber, agents, is_date[None], action_offset)
    return ()


def _drawn_date(climber: Climber) -> int:
    """A random decision, and more often one that counts more."""
    chances = climber.problem.weights**0.5
    return int(climber.rng.choice(chances.size, p=chances / chances.sum()))


def _trade_places(climber: Climber, takers: list[int], givers: list[int]) -> None:
    """Some takers respond as if they had the givers' slopes for a while. Then both respond anew."""
    problem = climber.problem
    team = climber.team
    rng = climber.rng
    count = min(len(takers), len(givers)) if rng.random() < 0.9 else 1
    slopes = team.slopes(problem.first_part(takers[0]))
    givers_slopes = team.slopes(problem.first_part(givers[0]))
    climber.budget.spent += _EXCHANGE_WORK / _MOST_EXCHANGES
    if slopes.shape != givers_slopes.shape or problem.goals > 1:
        return
    first = _drawn_date(climber)
    before = climber.worth()
    span = slice(first, first + int(rng.choice([1, 2, 3, 5, 8, slopes.shape[2]])))
    slopes[..., span] = givers_slopes[..., span]
    rules = climber.response(takers[0], lambda _: slopes)
    undo = team.change(dict.fromkeys(takers[:count], rules))
    for members in (givers, takers):
        rules = climber.response(members[0])
        undo = team.change(dict.fromkeys(members[:count], rules)) | undo
    if climber.worth() < before:
        team.change(undo)


def _take_shortest_rota(climber: Climber, agents: Ints, action_offset: int) -> None:
    """Bisect for the shortest period that keeps the strict limits as well as the longest does."""
    too_short, long_enough = 0, min(agents.size, _LONGEST_ROTA)
    best_safety = _take_turns(climber, agents, long_enough, action_offset)
    while long_enough - too_short > 1:
        period = (too_short + long_enough) // 2
        if _take_turns(climber, agents, period, action_offset) >= best_safety:
            long_enough = period
        else:
            too_short = period
    _take_turns(climber, agents, long_enough, action_offset)


def _take_turns(climber: Climber, agents: Ints, period: int, action_offset: int) -> float:
    """Let each agent act once in a period, one after another. Returns the team's safety."""
    stages = np.arange(climber.problem.timing.stages)
    calendars = stages % period == np.arange(period)[:, None]
    _follow_calendars(climber, agents, calendars, action_offset)
    return climber.worth().safety


def _follow_calendars(climber: Climber, agents: Ints, calendars: Bools, action_offset: int) -> None:
    """Deal out `calendars[calendar, stage]` to the agents in turn.

    An agent idles except on its dates. There it takes another action, which `action_offset` picks.
    """
    problem = climber.problem
    known: dict[tuple[int, int], AgentRules] = {}  # by colour and calendar
    changes = {}
    for position, agent in enumerate(agents.tolist()):
        calendar = position % len(calendars)
        key = (problem.colours[agent], calendar)
        if key not in known:
            old = climber.team.rules[agent]
            idle = problem.idle_action(agent)
            active = (idle + 1 + action_offset % max(old.actions - 1, 1)) % old.actions
            actions = np.where(calendars[calendar], active, idle)
            known[key] = constant_rules(old.stages, old.observations + 1, old.actions, actions)
        changes[agent] = known[key]
    climber.team.change(changes)
