"""A deterministic controller that is changed one rule, one agent or one stage at a time."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import described, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.sparse import Ints


class Edit(NamedTuple):
    """A new action or next memory for one rule."""

    stage: int
    observation: int
    memory: int
    choice: int
    is_next_memory: bool = False


class Draft(NamedTuple):
    """A controller with a record of which of its stages are to stay equal.

    Attributes:
        period: The number of stages that repeat, or None if none need.
        ending: How many last stages may differ from the loop. With any, the controller is unrolled.
    """

    controller: Controller
    period: int | None
    ending: int = 0

    def groups(self) -> list[list[int]]:
        """The groups of agents that share their rules, from the largest on."""
        sharers = defaultdict[int, list[int]](list)
        for agent, rules in enumerate(rules_of(self.controller)):
            sharers[id(rules)].append(agent)
        return sorted(sharers.values(), key=len, reverse=True)

    def originals(self) -> Ints:
        """For each stage, the first of those that have the same rules by design."""
        stages = np.arange(self.controller.stages)
        if self.period is None:
            return stages
        return np.where(stages < stages.size - self.ending, stages % self.period, stages)

    def rules(self, agent: int) -> AgentRules:
        """The agent's rules."""
        return rules_of(self.controller)[agent]

    def with_rules(self, agents: Sequence[int], rules: AgentRules) -> "Draft":
        """The draft in which these agents have those rules."""
        team = list(rules_of(self.controller))
        for agent in agents:
            team[agent] = rules
        return self._replace(controller=described(self.controller, rules=tuple(team)))

    def edited(self, agents: Sequence[int], edit: Edit) -> "Draft":
        """The draft in which these agents, who share their rules, have one of them changed.

        It is the very same draft if the rule is so already.
        """
        rules = self.rules(agents[0])
        grid = (rules.stages, rules.observations + 1, rules.memory)
        action = rules.action.reshape(grid).copy()
        next_memory = rules.next_memory.reshape(grid).copy()
        column = next_memory if edit.is_next_memory else action
        if column[edit.stage, edit.observation, edit.memory] == edit.choice:
            return self
        column[self.originals() == edit.stage, edit.observation, edit.memory] = edit.choice
        return self.with_rules(agents, AgentRules.from_choices(action, next_memory, rules.actions))

    def with_ending(self, ending: int, horizon: int) -> "Draft":
        """The draft with an ending of that many stages. A new stage copies the loop's rules."""
        assert self.period is not None
        decisions = np.arange(horizon if ending else self.period)
        is_kept = decisions >= horizon - min(ending, self.ending)
        stages = np.where(is_kept, decisions, decisions % self.period).tolist()
        team = mapped(lambda rules: rules.restaged(stages), rules_of(self.controller))
        controller = described(self.controller, rules=tuple(team), loop_to=None if ending else 0)
        return Draft(controller, self.period, ending)


def differences(one: AgentRules, other: AgentRules) -> int:
    """The number of rules in which two deterministic tables of one size differ."""
    return int(((one.action != other.action) | (one.next_memory != other.next_memory)).sum())
