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

Under a risk, the goals are instead the POMDP of the part's utility, which stands beside that of the
priced limits. For the average reward, the rules are taken from the middle of a long horizon, whose
rewards include their `lasting_effects`.
"""

import math
from collections.abc import Callable

import numpy as np

from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats
from planners.parts.lasting_effects import lasting_effects
from planners.parts.pricing import Prices
from planners.parts.problem import PartsProblem
from planners.parts.team import WorkingTeam
from planners.tabular.choices import Choices
from planners.tabular.merging import merged_choices
from planners.tabular.responses import fixed_size, staged
from planners.tabular.responses.folding import Unfinished
from planners.tabular.responses.pomdp import Pomdp, drawn_at_first

_MOST_POOLED = 4  # agents of a group that shares, whose POMDPs stand for those of all
_MOST_JOINT_MEMORY = 4096  # of a part with several agents
_CONFIRMED = 1e-10  # the share of the utility that a response may gain, and still prove the rules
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

    pomdps = _pomdps_of(team, agent, prices, distort, rng)
    pomdp = pomdps[0] if len(pomdps) == 1 else drawn_at_first(pomdps)
    # Under a risk, the rewards have their weights already.
    discount = 1.0 if problem.risk else timing.discount
    weights = np.ones(stage_of.size) if problem.risk else problem.weights
    solution = staged.solved(pomdp, old_rules, stage_of, discount, effort)
    is_exact = solution.is_exact
    if problem.risk:
        effort.budget.spent += len(pomdps) * 100 * stage_of.size + pomdp.probability.size / 50
        if not math.isfinite(solution.value):
            raise Unfinished
        # Far from the present value, the utility loses its digits and the tangent its meaning.
        is_exact &= len(pomdps) == 1 and abs(problem.risk * solution.value) <= _CONFIRMED
    effort.budget.spent += 400 + 5 * stage_of.size + pomdp.reward.size / 50
    merged = merged_choices(solution.layers, old_rules.actions, old_rules.observations + 1)
    choices = _with_unreached_rows_filled(merged)
    memory = most_memory(problem, agent)
    if timing.loop_to is None and choices.memory <= memory:
        return choices.rules(), is_exact

    # Cutting down may lose much, so policy iteration starts from the present rules as well. Under a
    # distortion it does not, since the aim is then to get away from them.
    starts = [fixed_size.cut_down(pomdp, choices, _decisions_to_copy(problem, rng), memory, rng)]
    if distort is None and old_rules.memory <= memory:
        starts.append(Choices.of(old_rules.with_memory(max(old_rules.memory, starts[0].memory))))
    ends = [fixed_size.improved(pomdp, start, stage_of, weights, rng) for start in starts]
    effort.budget.spent += 1500 * len(starts) + pomdp.reward.size * starts[0].memory ** 1.5 / 5
    best_choices, _ = max(ends, key=lambda choices_and_value: choices_and_value[1])
    return best_choices.rules().trimmed(), False


def rewards_of(
    team: WorkingTeam, number: int, prices: Prices, distort: Distortion | None
) -> Floats:
    """`[decision, row]`, what part `number` earns the team at these prices.

    Under a risk that leaves out the goals, which are no sums of such rewards.
    """
    problem = team.problem
    tables = problem.parts[number].tables
    is_linear = (np.arange(problem.criteria) >= problem.goals) | (not problem.risk)
    shared_slopes = team.slopes(number)
    if distort is not None:
        shared_slopes = distort(shared_slopes)
    slopes = shared_slopes + tables.local_gains[..., None]

    def priced(weights: Floats) -> Floats:
        return (tables.features @ (slopes.T @ weights).T).T

    rewards = priced(prices.weights * is_linear)
    if problem.timing.is_average:
        rewards = rewards + lasting_effects(tables.model, problem.weights @ rewards)
        team.budget.spent += 1500 + outcomes_of(tables.model).probability.size / 5
    if prices.strict.any():
        # Any harm to a strict criterion gets the full penalty, however small or unlikely it is.
        does_harm = priced(prices.strict.astype(float)) < 0
        spread = np.ptp(priced(prices.weights))
        penalty = _PROHIBITIVE * len(rewards) * (spread or 1.0)
        rewards = rewards - penalty * does_harm
    return rewards


def goal_weight(problem: PartsProblem, number: int, prices: Prices) -> float:
    """The weight of the reward of the model that part `number` belongs to."""
    return float(prices.weights @ problem.parts[number].tables.local_gains[:, 0])


def most_memory(problem: PartsProblem, agent: int) -> int:
    """The memory that was asked for, or else what leaves the agent's parts quick to evaluate."""
    if problem.shape.memory is not None:
        return problem.shape.memory[agent]
    real_agents = max(
        sum(member < problem.num_agents for member in problem.parts[number].agents)
        for number, _ in problem.places[agent]
    )
    return max(round(_MOST_JOINT_MEMORY ** (1 / real_agents)), 2)


def _pomdps_of(
    team: WorkingTeam,
    agent: int,
    prices: Prices,
    distort: Distortion | None,
    rng: np.random.Generator,
) -> list[Pomdp]:
    """The POMDPs that the agent's rules face, whose values add up.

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
            part = problem.parts[number]
            part_rules = team.rules_in(number)
            rewards = rewards_of(team, number, prices, distort)
            if problem.risk:
                rewards = rewards * problem.weights[:, None]
                usual = team.features[part.span.start] @ problem.timing.weights
                utility = part.tables.utility_pomdp(part_rules, place, usual)
                weight = goal_weight(problem, number, prices)
                pomdps.append(utility.paying(weight * utility.reward[1:]))
                if not rewards.any():
                    continue
            pomdp, cells = part.tables.view(part_rules, place)
            pomdps.append(pomdp.paying(rewards.take(cells)))
    return pomdps


def _decisions_to_copy(problem: PartsProblem, rng: np.random.Generator) -> list[int]:
    """For each stage, and then for what follows the last, the decision whose rules it takes."""
    timing = problem.timing
    first = 0
    if problem.shape.period:  # all stages repeat, so they may come from anywhere in the first half
        latest = min(timing.decisions // 2, timing.decisions - timing.stages)
        first = int(rng.integers(max(latest, 1)))
    elif timing.is_average:  # whole laps, so that the rules stay in step with the other parts
        lap = timing.stages - (timing.loop_to or 0)
        first = lap * int(rng.integers(1, max(timing.decisions // 2 // lap, 2)))
    return [first + stage for stage in (*range(timing.stages), timing.loop_to or 0)]


def _with_unreached_rows_filled(choices: Choices) -> Choices:
    """A row that is not reached copies one that is, so that it brings in no other action."""
    codes = choices.codes  # [stage, observation, memory], negative where a row is not reached
    same_observation, same_stage = 2, (1, 2)
    for axes in (same_observation, same_stage):
        codes = np.where(codes < 0, codes.max(axis=axes, keepdims=True), codes)
    return choices._replace(codes=codes)
