"""One controller from several. Agents share no coin, so each way only comes near a true mixture."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.sparse import Floats, entry_rows
from planners.runtime.alignment import aligned
from planners.runtime.task import Task

_LONGEST_LAP = 120  # stages; a longer common multiple of the loops' lengths is not used


class Aligned(NamedTuple):
    """The rules of some controllers, with the same stages and no unused memory."""

    teams: list[list[AgentRules]]
    loop_to: int | None

    @classmethod
    def of(cls, controllers: Sequence[Controller], task: Task) -> "Aligned":
        """Unless the period is fixed, the first stage is used only once."""
        teams, loop_to = aligned(
            controllers,
            task.horizon,
            least_prefix=int(not task.shape.period),
            longest_lap=_LONGEST_LAP,
        )
        return cls([mapped(AgentRules.trimmed, team) for team in teams], loop_to)

    @property
    def memory(self) -> tuple[int, ...]:
        """The most that each agent has in any of them."""
        return tuple(max(own.memory for own in rules) for rules in zip(*self.teams, strict=True))


def in_turn(shares: Floats, agents: int) -> Floats:
    """`[agent, controller]`: shares that add up the same, with nearly each agent keeping to one."""
    ends = np.append(0, shares.cumsum()) * agents
    return np.diff(np.clip(ends - np.arange(agents)[:, None], 0, 1), axis=1)


def blended(options: Sequence[AgentRules], weights: Sequence[Floats | float]) -> AgentRules:
    """Rules that draw anew at each decision. A weight is one number, or has one for each row."""
    memory = max(own.memory for own in options)
    padded = [own.with_memory(memory) for own in options]
    total = sum(weights, np.zeros(padded[0].row_start.size - 1))
    entries = []
    for own, weight in zip(padded, weights, strict=True):
        rows = entry_rows(own.row_start)
        entries.append(
            (rows, own.action, own.next_memory, own.probability * np.divide(weight, total)[rows])
        )
    return _joined(padded[0], memory, entries)


def drawn_once(options: Sequence[AgentRules], shares: Floats) -> AgentRules:
    """Rules that draw one of `options` at the first stage, and remember which it was."""
    *offsets, memory = np.cumsum([0, *(own.memory for own in options)]).tolist()
    entries = []
    for own, offset, share in zip(options, offsets, shares, strict=True):
        sight, held = np.divmod(entry_rows(own.row_start), own.memory)
        columns = (sight * memory + held + offset, own.action, own.next_memory + offset)
        is_first = (sight <= own.observations) & (held == 0)
        stays = ~is_first | (offset > 0)
        entries.append((*(column[stays] for column in columns), own.probability[stays]))
        drawing = (sight * memory, *columns[1:], share * own.probability)
        entries.append(tuple(column[is_first] for column in drawing))
    return _joined(options[0], memory, entries)


def with_noise(rules: AgentRules, share: float) -> AgentRules:
    """Rules that take a random action in a `share` of their decisions."""
    rows, chances = entry_rows(rules.row_start), share / rules.actions * rules.probability
    entries = [(rows, 0 * rows + own, rules.next_memory, chances) for own in range(rules.actions)]
    kept = (rows, rules.action, rules.next_memory, (1 - share) * rules.probability)
    return _joined(rules, rules.memory, [kept, *entries])


def _joined(like: AgentRules, memory: int, entries: Sequence[Sequence[object]]) -> AgentRules:
    columns = (np.concatenate(own) for own in zip(*entries, strict=True))
    return AgentRules.from_entries((like.stages, like.observations, memory, like.actions), *columns)
