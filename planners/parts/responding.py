"""One agent's best response to the rest of the team.

The team's priced value is linear in the features of the agent's part, and those are means over the
part's rows. So with the other parts fixed, their whole effect is a reward `[decision, row]`. A
response takes three steps:

1. `rewards_of` makes that reward from the team's slopes.
2. With the teammates in the part folded in, the agent faces a small POMDP. `tabular/responses`
   solves it by dynamic programming over beliefs, which gives rules for every decision, with as much
   memory as they need.
3. If the controller must loop or have less memory, those rules are cut down to its size, and then
   improved by policy iteration.
"""

from collections.abc import Callable

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats
from planners.parts.pricing import Prices
from planners.parts.problem import PartsProblem
from planners.parts.team import WorkingTeam
from planners.tabular.choices import Choices
from planners.tabular.merging import merged_choices
from planners.tabular.responses import fixed_size, staged
from planners.tabular.responses.pomdp import Pomdp, drawn_at_first

_MOST_POOLED = 4  # agents of a group that shares, whose POMDPs stand for those of all
_MOST_JOINT_MEMORY = 4096  # of a part with several agents
_PROHIBITIVE = 1e3  # times all that a response can gain

Distortion = Callable[[Floats], Floats]  # of the slopes `[criterion, feature, decision]`


def respond(
    team: WorkingTeam,
    agent: int,
    prices: Prices,
    effort: staged.Effort,
    distort: Distortion | None = None,
) -> tuple[AgentRules, bool]:
    """New rules for the agent, and whether none are better while the others keep theirs."""
    problem = team.problem
    timing = problem.timing
    stage_of = timing.stage_of
    old_rules = team.rules[agent]
    rng = effort.rng or np.random.default_rng(0)

    pomdp = _pomdp_of(team, agent, prices, distort, rng)
    solution = staged.solved(pomdp, old_rules, stage_of, timing.discount, effort)
    effort.budget.spent += 400 + 5 * stage_of.size + pomdp.reward.size / 50
    merged = merged_choices(solution.layers, old_rules.actions, old_rules.observations + 1)
    choices = _with_unreached_rows_filled(merged)
    memory = most_memory(problem, agent)
    if timing.loop_to is None and choices.memory <= memory:
        return choices.rules(), solution.is_exact

    # Cutting down may lose much, so policy iteration starts from the present rules as well. Under a
    # distortion it does not, since the aim is then to get away from them.
    starts = [fixed_size.cut_down(pomdp, choices, _decisions_to_copy(problem, rng), memory, rng)]
    if distort is None and old_rules.memory <= memory:
        starts.append(Choices.of(old_rules.with_memory(max(old_rules.memory, starts[0].memory))))
    ends = [fixed_size.improved(pomdp, start, stage_of, problem.weights, rng) for start in starts]
    effort.budget.spent += 1500 * len(starts) + pomdp.reward.size * starts[0].memory ** 1.5 / 5
    best_choices, _ = max(ends, key=lambda choices_and_value: choices_and_value[1])
    return best_choices.rules().trimmed(), False


def rewards_of(
    team: WorkingTeam, number: int, prices: Prices, distort: Distortion | None
) -> Floats:
    """`[decision, row]`, what part `number` earns the team at these prices."""
    tables = team.problem.parts[number].tables
    shared_slopes = team.slopes(number)
    if distort is not None:
        shared_slopes = distort(shared_slopes)
    slopes = shared_slopes + tables.local_gains[..., None]

    def priced(weights: Floats) -> Floats:
        return (tables.features @ (slopes.T @ weights).T).T

    rewards = priced(prices.weights)
    if prices.strict.any():
        # Any harm to a strict criterion gets the full penalty, however small or unlikely it is.
        does_harm = priced(prices.strict.astype(float)) < 0
        penalty = _PROHIBITIVE * len(rewards) * (np.ptp(rewards) or 1.0)
        rewards = rewards - penalty * does_harm
    return rewards


def most_memory(problem: PartsProblem, agent: int) -> int:
    """The memory that was asked for, or else what leaves the agent's parts quick to evaluate."""
    if problem.shape.memory is not None:
        return problem.shape.memory[agent]
    real_agents = max(
        sum(member < problem.num_agents for member in problem.parts[number].agents)
        for number, _ in problem.places[agent]
    )
    return max(round(_MOST_JOINT_MEMORY ** (1 / real_agents)), 2)


def _pomdp_of(
    team: WorkingTeam,
    agent: int,
    prices: Prices,
    distort: Distortion | None,
    rng: np.random.Generator,
) -> Pomdp:
    """The POMDP that the agent's rules face.

    Shared rules, and those for a list of models, serve in several parts. They cannot tell which, so
    they face one of those parts' POMDPs, drawn unseen at the start.
    """
    problem = team.problem
    members = problem.sharers[agent]
    if len(members) > _MOST_POOLED:
        members = tuple(rng.choice(members, _MOST_POOLED, replace=False).tolist())
    pomdps = []
    for member in members:
        for number, place in problem.places[member]:
            pomdp, cells = problem.parts[number].tables.view(team.rules_in(number), place)
            pomdps.append(pomdp.paying(rewards_of(team, number, prices, distort).take(cells)))
    return pomdps[0] if len(pomdps) == 1 else drawn_at_first(pomdps)


def _decisions_to_copy(problem: PartsProblem, rng: np.random.Generator) -> list[int]:
    """For each stage, and then for what follows the last, the decision whose rules it takes."""
    timing = problem.timing
    first = 0
    if problem.shape.period:  # all stages repeat, so they may come from anywhere in the first half
        latest = min(timing.decisions // 2, timing.decisions - timing.stages)
        first = int(rng.integers(max(latest, 1)))
    return [first + stage for stage in (*range(timing.stages), timing.loop_to or 0)]


def _with_unreached_rows_filled(choices: Choices) -> Choices:
    """A row that is not reached copies one that is, so that it brings in no other action."""
    codes = choices.codes  # [stage, observation, memory], negative where a row is not reached
    same_observation, same_stage = 2, (1, 2)
    for axes in (same_observation, same_stage):
        codes = np.where(codes < 0, codes.max(axis=axes, keepdims=True), codes)
    return choices._replace(codes=codes)
