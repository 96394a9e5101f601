"""One agent's best response to the rest of the team.

With the other parts fixed, their whole effect is a reward that depends on the stage. That leaves a
small POMDP, which `tabular/responses` solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Bools, Floats
from planners.parts.team import Team
from planners.tabular.choices import Choices
from planners.tabular.merging import merged_choices
from planners.tabular.responses import fixed_size, staged
from planners.tabular.responses.pomdp import Pomdp, drawn_at_first

TIE = 1e-12  # as a share of the value

_NOTABLE = 1e-5  # a gain, as a share of the value
_MOST_POOLED = 4  # agents of a group that shares, whose POMDPs stand for those of all
_MOST_JOINT_MEMORY = 4096  # of a part with several agents
_PROHIBITIVE = 1e3  # times all that a response can gain

Distortion = Callable[[Floats], Floats]  # of the slopes `[criterion, feature, decision]`


class Prices(NamedTuple):
    """What each criterion is worth. One that is `strict` goes before all that are not."""

    weights: Floats
    strict: Bools
    idle: Floats  # the levels of a team that does nothing

    def worth(self, levels: Floats) -> tuple[float, float]:
        """What plans are sorted by."""
        return float(f"{levels[self.strict].sum():.9e}"), float(levels @ self.weights)

    def size(self, value: float) -> float:
        """How large a value is, without any constant that is added to every reward."""
        return min(abs(value), abs(value - float(self.idle @ self.weights)))

    def exceeds(self, new: tuple[float, float], old: tuple[float, float]) -> bool:
        """Whether a plan keeps the limits better than another, or else earns notably more."""
        return new > (old[0], old[1] + _NOTABLE * self.size(old[1]) + TIE * abs(old[1]))


def rewards_of(team: Team, number: int, prices: Prices, distort: Distortion | None) -> Floats:
    """`[decision, joint action and state]`, what part `number` earns the team."""
    tables, slopes = team.problem.parts[number].tables, team.slopes(number)
    slopes = (slopes if distort is None else distort(slopes)) + tables.own[..., None]

    def priced(weights: Floats) -> Floats:
        return (tables.features @ (slopes.T @ weights).T).T

    rewards = priced(prices.weights)
    if prices.strict.any():
        penalty = _PROHIBITIVE * len(rewards) * (np.ptp(rewards) or 1.0)
        rewards = rewards - penalty * (priced(prices.strict.astype(float)) < 0)
    return rewards


def respond(
    team: Team,
    agent: int,
    prices: Prices,
    effort: staged.Effort,
    distort: Distortion | None = None,
) -> tuple[AgentRules, bool]:
    """New rules for the agent, and whether none are better while the others keep theirs."""
    problem, old, rng = team.problem, team.rules[agent], effort.rng or np.random.default_rng(0)
    timing, pomdp = problem.timing, _pomdp(team, agent, prices, distort, rng)
    stage_of, most = timing.stage_of, most_memory(team, agent)
    found = staged.solved(pomdp, old, stage_of, timing.discount, effort)
    effort.budget.spent += 400 + 5 * stage_of.size + pomdp.reward.size / 50
    choices = _completed(merged_choices(found.layers, old.actions, old.observations + 1))
    if timing.loop_to is None and choices.memory <= most:
        return choices.rules(), found.is_exact
    # Stages that all repeat are taken from where the start and the end count least.
    latest = min(timing.decisions // 2, timing.decisions - timing.stages)
    first = int(rng.integers(max(latest, 1))) if problem.period else 0
    sources = [first + own for own in (*range(timing.stages), timing.loop_to or 0)]
    starts = [fixed_size.cut_down(pomdp, choices, sources, most, rng)]
    if distort is None and old.memory <= most:
        starts.append(Choices.of(old.with_memory(max(old.memory, starts[0].memory))))
    best = [fixed_size.improved(pomdp, own, stage_of, problem.weights, rng) for own in starts]
    effort.budget.spent += 1500 * len(starts) + pomdp.reward.size * starts[0].memory ** 1.5 / 5
    return max(best, key=lambda own: own[1])[0].rules().trimmed(), False


def most_memory(team: Team, agent: int) -> int:
    """The memory that was asked for, or else what leaves the agent's parts quick to evaluate."""
    problem = team.problem
    if problem.memory is not None:
        return problem.memory[agent]
    parts = (problem.parts[number].agents for number, _ in problem.places[agent])
    agents = max(sum(own < problem.num_agents for own in part) for part in parts)
    return max(round(_MOST_JOINT_MEMORY ** (1 / agents)), 2)


def _pomdp(
    team: Team, agent: int, prices: Prices, distort: Distortion | None, rng: np.random.Generator
) -> Pomdp:
    """Where the rules serve in several parts, the POMDP is one of theirs, drawn at the start."""
    problem, pomdps = team.problem, []
    members = problem.sharers[agent]
    if len(members) > _MOST_POOLED:
        members = tuple(rng.choice(members, _MOST_POOLED, replace=False).tolist())
    for number, place in (own for member in members for own in problem.places[member]):
        pomdp, cells = problem.parts[number].tables.view(team.rules_in(number), place)
        pomdps.append(pomdp.paying(rewards_of(team, number, prices, distort).take(cells)))
    return pomdps[0] if len(pomdps) == 1 else drawn_at_first(pomdps)


def _completed(choices: Choices) -> Choices:
    """A row that is not reached copies one that is, so that it brings in no other action."""
    codes = choices.codes
    for axes in (2, (1, 2)):
        codes = np.where(codes < 0, codes.max(axis=axes, keepdims=True), codes)
    return choices._replace(codes=codes)
