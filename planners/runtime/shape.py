"""The limits on the form of a controller: its memory, sharing, period and determinism."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.errors import is_whole, whole_number
from decpomdp_envs.model.names import is_list
from decpomdp_envs.model.protocols import Team

Groups = tuple[tuple[int, ...], ...]


class FixedTeam(NamedTuple):
    """A team in which only one agent, the responder, may change its rules."""

    controller: Controller
    responder: int


@dataclasses.dataclass(frozen=True)
class Shape:
    """What a controller may use. With no field set, it may use anything."""

    memory: tuple[int, ...] | None = None  # the most memory states of each agent
    shared: Groups = ()  # of two or more agents, which have one table each
    period: int | None = None  # the number of stages, all of which repeat
    deterministic: bool = False
    fixed_team: FixedTeam | None = None  # for a best response

    @property
    def settings(self) -> dict[str, Any]:
        """The limits that are options of "auto", and are set, for `Result.settings`."""
        options = {"period": self.period, "deterministic": self.deterministic}
        return {name: value for name, value in options.items() if value}

    def leaders(self, agents: int) -> tuple[int, ...]:
        """For each agent, the first of its group, which is itself if it shares with none."""
        first = {agent: group[0] for group in self.shared for agent in group}
        return tuple(first.get(agent, agent) for agent in range(agents))

    def imposed_on(self, team: Sequence[AgentRules]) -> list[AgentRules]:
        """The rules in the form that is asked for. Those that were one object stay one."""
        if self.deterministic:
            team = mapped(AgentRules.likeliest, team)
        if self.memory is None:
            return list(team)
        padded: dict[tuple[int, int], AgentRules] = {}
        sized = list(zip(team, self.memory, strict=True))
        for rules, size in sized:
            if (id(rules), size) not in padded:
                padded[id(rules), size] = rules.with_memory(size)
        return [padded[id(rules), size] for rules, size in sized]

    def require_fit(self, initial: Controller) -> None:
        """Refuse an initial controller that uses more than this. `Task.tied` checks the sharing."""
        if self.period is not None and (initial.stages, initial.loop_to) != (self.period, 0):
            raise InputError(
                f"the initial controller does not have period {self.period}: it has "
                f"{initial.stages} stages and loops to stage {initial.loop_to}; drop it, or the "
                "option 'period'"
            )
        if self.deterministic and not all(rules.deterministic for rules in rules_of(initial)):
            raise InputError(
                "the initial controller is stochastic; drop it, or the option 'deterministic'"
            )
        if self.memory is not None and any(map(int.__gt__, initial.memory, self.memory)):
            raise InputError(
                f"the initial controller has memory {initial.memory}, more than the {self.memory} "
                "asked for; raise the memory, or leave it unset"
            )


def checked_memory(memory: Any, agents: int) -> tuple[int, ...] | None:
    """One memory size for each agent, from one size or a list of them."""
    if memory is None:
        return None
    sizes = list(memory) if is_list(memory) else [memory] * agents
    if len(sizes) != agents:
        raise InputError(
            f"memory has {len(sizes)} sizes for {agents} agents; give one size, or one for each"
        )
    return tuple(whole_number(size, "the memory size") for size in sizes)


def checked_groups(shared: Any, team: Team, memory: tuple[int, ...] | None) -> Groups:
    """The groups that `shared` stands for, sorted, and without those of one agent."""
    agents = len(team.actions)
    if isinstance(shared, bool | np.bool_):
        shared = [range(agents)] if shared else []
    if not is_list(shared) or not all(map(is_list, shared)):
        raise InputError(
            "shared must be true, false or a list of groups of agents' numbers, such as "
            f"[[0, 2], [1, 3]]; got {shared!r:.80}"
        )
    taken: set[int] = set()
    for group in shared:
        for agent in group:
            if not is_whole(agent) or not 0 <= agent < agents:
                raise InputError(
                    f"shared names agent {agent!r}; they are numbered 0 to {agents - 1}"
                )
            if agent in taken:
                raise InputError(f"shared names agent {agent} twice; put it in one group")
            taken.add(agent)
            _require_alike(group[0], agent, team, memory)
    return tuple(sorted(tuple(sorted(map(int, group))) for group in shared if len(group) > 1))


def _require_alike(one: int, other: int, team: Team, memory: tuple[int, ...] | None) -> None:
    for what, names in (("actions", team.actions), ("observations", team.observations)):
        if len(names[one]) != len(names[other]):
            raise InputError(
                f"agents {one} and {other} cannot share a controller: they have {len(names[one])} "
                f"and {len(names[other])} {what}; list groups of like agents, as "
                "shared=[[0, 2], [1, 3]]"
            )
    if team.allowed is not None and not np.array_equal(team.allowed[one], team.allowed[other]):
        raise InputError(
            f"agents {one} and {other} cannot share a controller, since their action masks differ; "
            "list groups of like agents, as shared=[[0, 2], [1, 3]]"
        )
    if memory is not None and memory[one] != memory[other]:
        raise InputError(f"agents {one} and {other} share a controller; give them the same memory")
