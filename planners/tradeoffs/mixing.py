"""One controller from several. Agents share no coin, so each way only comes near a true mixture."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows
from planners.runtime.alignment import aligned
from planners.runtime.task import Task

_LONGEST_LAP = 120  # stages; a longer common multiple of the loops' lengths is not used


class Aligned(NamedTuple):
    """The rules of some controllers, with the same stages and no unused memory."""

    teams: list[list[AgentRules]]
    loop_to: int | None

    @classmethod
    def of(cls, controllers: Sequence[Controller], task: Task) -> "Aligned":
        """Align the controllers. Unless the period is fixed, the first stage is used only once."""
        teams, loop_to = aligned(
            controllers,
            task.horizon,
            least_prefix=int(not task.shape.period),
            longest_lap=_LONGEST_LAP,
        )
        return cls([mapped(AgentRules.trimmed, team) for team in teams], loop_to)

    @property
    def memory(self) -> tuple[int, ...]:
        """The most memory states that each agent has in any of the teams."""
        by_agent = zip(*self.teams, strict=True)
        return tuple(max(rules.memory for rules in options) for options in by_agent)


class _RuleEntries(NamedTuple):
    """Some of an agent's choices, each `[entries]`. A row is a stage, observation and memory."""

    row: Ints
    action: Ints
    next_memory: Ints
    probability: Floats

    @classmethod
    def of(cls, rules: AgentRules) -> "_RuleEntries":
        return cls(entry_rows(rules.row_start), rules.action, rules.next_memory, rules.probability)

    def where(self, is_kept: Bools) -> "_RuleEntries":
        return _RuleEntries._make(column[is_kept] for column in self)


def in_turn(shares: Floats, agents: int) -> Floats:
    """`[agent, controller]`: shares with the same mean, in which nearly each agent keeps to one.

    The shares are laid end to end on a line, of which each agent takes an equal stretch.
    """
    ends = np.append(0, shares.cumsum()) * agents
    return np.diff(np.clip(ends - np.arange(agents)[:, None], 0, 1), axis=1)


def blended(options: Sequence[AgentRules], weights: Sequence[Floats | float]) -> AgentRules:
    """Rules that draw anew at each decision. A weight is one number, or has one for each row."""
    memory = max(rules.memory for rules in options)
    padded = [rules.with_memory(memory) for rules in options]
    total = sum(weights, np.zeros(padded[0].row_start.size - 1))
    pieces = []
    for rules, weight in zip(padded, weights, strict=True):
        entries = _RuleEntries.of(rules)
        shares = np.divide(weight, total)[entries.row]
        pieces.append(entries._replace(probability=entries.probability * shares))
    return _joined(padded[0], memory, pieces)


def drawn_once(options: Sequence[AgentRules], shares: Floats) -> AgentRules:
    """Rules that draw one of `options` at the first stage, and remember which it was.

    Each option gets its own block of memory states. The first stage must be used only once.
    """
    *offsets, memory = np.cumsum([0, *(rules.memory for rules in options)]).tolist()
    pieces = []
    for rules, offset, share in zip(options, offsets, shares, strict=True):
        stage_and_observation, held = np.divmod(entry_rows(rules.row_start), rules.memory)
        row_at_memory_0 = stage_and_observation * memory
        moved = _RuleEntries(
            row_at_memory_0 + held + offset,
            rules.action,
            rules.next_memory + offset,
            rules.probability,
        )
        # Every agent begins in memory state 0. There, the draw replaces the first option's rules.
        is_first = (stage_and_observation <= rules.observations) & (held == 0)
        pieces.append(moved.where(~is_first) if offset == 0 else moved)
        drawn = moved._replace(row=row_at_memory_0, probability=share * rules.probability)
        pieces.append(drawn.where(is_first))
    return _joined(options[0], memory, pieces)


def with_noise(rules: AgentRules, share: float) -> AgentRules:
    """Rules that take a random action in a `share` of their decisions."""
    entries = _RuleEntries.of(rules)
    pieces = [entries._replace(probability=(1 - share) * rules.probability)]
    chances = share / rules.actions * rules.probability
    for action in range(rules.actions):
        actions = np.full_like(entries.row, action)
        pieces.append(entries._replace(action=actions, probability=chances))
    return _joined(rules, rules.memory, pieces)


def _joined(like: AgentRules, memory: int, pieces: Sequence[_RuleEntries]) -> AgentRules:
    """Rules with all these entries. The probabilities of equal choices add up."""
    columns = map(np.concatenate, zip(*pieces, strict=True))
    return AgentRules.from_entries((like.stages, like.observations, memory, like.actions), *columns)
