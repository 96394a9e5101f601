"""Which rules of a controller may ever be used. A rule that is left out is proven unreachable."""

import functools
import math

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import parts_of, rules_of, stage_at, whole_network
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Bools, entry_rows
from planners.evaluation.parts import used_rules
from planners.inspecting.visits import cases_on_tables
from planners.runtime.budget import heed_deadline
from planners.runtime.method import Method

_MOST_DECISIONS = 64  # that a network's possible values are followed for
_MOST_NODE_STEPS = 100_000  # in all those decisions

_Values = tuple[int, ...]  # those of a node that can occur, in ascending order


def reachable_rules(model: Model, controller: Controller, method: Method) -> list[Bools]:
    """For each agent, `[stage, observation, memory]`. A loop counts as running for ever."""
    team = rules_of(controller)
    if method.is_sampled:
        assert isinstance(model, FactoredDecPOMDP)
        return _under_any_actions(whole_network(model), controller)
    reached = [np.zeros(_grid(rules), bool) for rules in team]
    if method.has_parts:
        parts = parts_of(model)
        assert parts is not None
        decisions = controller.stages if controller.loop_to is None else math.inf
        for flags, used in zip(reached, used_rules(parts, controller, decisions), strict=True):
            flags[:, :, : used.shape[2]] = used  # it leaves out memory states that no rule leads to
    else:
        for cases in cases_on_tables(as_tabular(model), controller, decisions=0):
            reached[cases.agent][cases.stage, cases.observation, cases.memory] = True
    return reached


def _grid(rules: AgentRules) -> tuple[int, int, int]:
    return rules.stages, rules.observations + 1, rules.memory


def _under_any_actions(network: Network, controller: Controller) -> list[Bools]:
    """The rules whose observation some controller could meet, and whose memory a rule leads to."""
    by_decision = _possible_observations(network)
    decisions = controller.stages
    if controller.loop_to is not None:
        decisions += len(by_decision) + controller.stages
    stages = [stage_at(controller, decision) for decision in range(decisions)]
    followed = np.minimum(np.arange(decisions), len(by_decision) - 1)

    @functools.cache
    def by_stage(history: tuple[_Values, ...], observations: int) -> Bools:
        flags = np.zeros((len(history), observations + 1), bool)
        for row, values in zip(flags, history, strict=True):
            row[list(values)] = True
        possible = np.zeros((controller.stages, observations + 1), bool)
        np.logical_or.at(possible, stages, flags[followed])
        return possible

    reached = []
    for rules, history in zip(rules_of(controller), zip(*by_decision, strict=True), strict=True):
        heed_deadline()
        possible = by_stage(history, rules.observations)
        stage, observation, _ = np.unravel_index(entry_rows(rules.row_start), _grid(rules))
        is_used = possible[stage, observation]
        has_memory = np.zeros((rules.stages + 1, rules.memory), bool)
        has_memory[0, 0] = True
        has_memory[stage[is_used] + 1, rules.next_memory[is_used]] = True
        if controller.loop_to is not None:
            has_memory[controller.loop_to] |= has_memory[-1]
        reached.append(possible[:, :, None] & has_memory[:-1, None])
    return reached


def _possible_observations(network: Network) -> list[list[_Values]]:
    """For each decision, what each agent may observe. The last holds for all later decisions.

    Each variable's possible values are followed separately, as if all combinations could occur.
    """
    everything = [tuple(range(size)) for size in network.sizes]

    @functools.cache
    def drawn(table: int, strides: tuple[int, ...], parents: tuple[_Values, ...]) -> _Values:
        rows = np.zeros(1, np.int64)
        for stride, values in zip(strides, parents, strict=True):
            rows = np.unique(np.add.outer(rows, stride * np.array(values)))
        return tuple(np.flatnonzero(network.tables[table][rows].any(axis=0)).tolist())

    def draw(nodes: list[int]) -> None:
        heed_deadline()
        for v in nodes:
            parents = tuple(possible[parent] for parent in network.nodes[v].parents)
            possible[v] = drawn(network.table_numbers[v], network.strides[v], parents)

    possible = list(everything)
    draw([*network.states, *network.first_observations])
    by_decision = [[possible[v] for v in network.first_observations]]
    variables = [v for v in network.order if v not in network.terms]
    for _ in range(min(_MOST_DECISIONS, _MOST_NODE_STEPS // len(variables))):
        draw(variables)
        by_decision.append([possible[v] for v in network.observations])
        following = [possible[v] for v in network.next_states]
        if following == possible[: network.num_states]:
            return by_decision
        possible[: network.num_states] = following
    return [*by_decision, [everything[v] for v in network.observations]]
