"""Sensible choices for the rules that are never reached, and that a search leaves as they fall.

A *node* is a stage with a memory state. At an observation that it never meets, a node acts as the
nearest node that does meet it, and preferably one that agrees with it at the nearest observation
that it has. If no node meets the observation, it acts as at that neighbour. It always goes on to
the neighbour's next memory, since only that is known to suit the next stage.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.names import Names, spelled_values
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows

_DONORS = 6  # the nodes that are asked on each side, among those that meet an observation


class ObservationOrder(NamedTuple):
    """An agent's observations along a line: numbers by size, and words as they were declared.

    Tuples are sorted field by field, and `start` lies far from all.
    """

    order: Ints  # [observation], from the lowest to `start`
    fields: Floats  # [observation, field]
    is_numeric: bool

    @classmethod
    def of(cls, names: Names) -> "ObservationOrder":
        """The order of the observations with these names, which do not include `start`."""
        values = spelled_values(names)
        has_fields = all(
            isinstance(value, tuple) and 0 < len(value) == len(values[0]) for value in values
        )
        columns = []
        is_numeric = False
        for column in zip(*values, strict=True) if has_fields else [values]:
            if all(isinstance(value, int | float) and abs(value) < 1e100 for value in column):
                columns.append(column)
                is_numeric = True
            else:
                codes = {value: code for code, value in enumerate(dict.fromkeys(column))}
                columns.append(tuple(codes[value] for value in column))
        fields = np.vstack([np.array(columns, float).T, np.full(len(columns), 1e200)])
        return cls(np.lexsort(fields.T[::-1]), fields, is_numeric)

    def nearest(self, is_known: Bools) -> Ints:
        """`[node, observation]`: the nearer of the known observations before and after it."""
        places = np.arange(self.order.size)
        in_order = is_known[:, self.order]
        before = np.maximum.accumulate(np.where(in_order, places, -1), axis=1)
        after = np.minimum.accumulate(np.where(in_order, places, places.size)[:, ::-1], axis=1)
        after = after[:, ::-1]
        lower = self.order[np.where(before < 0, after, before)]
        higher = self.order[np.where(after == places.size, before, after)]

        def distance(other: Ints) -> Floats:
            return np.asarray(np.abs(self.fields[other] - self.fields[self.order]).sum(axis=2))

        nearest = np.empty_like(lower)
        nearest[:, self.order] = np.where(distance(lower) <= distance(higher), lower, higher)
        return nearest


def filled(rules: AgentRules, reached: Bools, observations: ObservationOrder) -> AgentRules:
    """The rules with a new choice at each `[stage, observation, memory]` that is not `reached`."""
    if reached.all() or not reached.any():
        return rules
    is_live = np.asarray(reached.any(axis=1))  # [stage, memory]
    likeliest = rules.likeliest()

    def by_live_node(column: np.ndarray) -> np.ndarray:
        return np.asarray(column.reshape(reached.shape).transpose(0, 2, 1)[is_live])

    meets = by_live_node(reached)
    neighbour = observations.nearest(meets)
    action, is_known = _as_at_other_nodes(
        by_live_node(likeliest.action), meets, neighbour, observations.is_numeric
    )
    action = np.take_along_axis(action, observations.nearest(is_known), axis=1)
    next_memory = np.take_along_axis(by_live_node(likeliest.next_memory), neighbour, axis=1)

    rows = entry_rows(rules.row_start)
    is_kept = reached.ravel()[rows]
    stage, observation, memory = (~reached).nonzero()
    cells = (_live_stand_ins(is_live)[stage, memory], observation)
    return AgentRules.from_entries(
        (rules.stages, rules.observations, rules.memory, rules.actions),
        np.append(rows[is_kept], rules.row(stage, observation, memory)),
        np.append(rules.action[is_kept], action[cells]),
        np.append(rules.next_memory[is_kept], next_memory[cells]),
        np.append(rules.probability[is_kept], np.ones(stage.size)),
    )


def _as_at_other_nodes(
    action: Ints, meets: Bools, neighbour: Ints, is_numeric: bool
) -> tuple[Ints, Bools]:
    """The actions with the gaps filled from other nodes, and which of them are now known.

    All arrays are `[node, observation]`, and the nodes are in the order of their stages.
    """
    nodes = len(action)
    node, observation = (~meets & meets.any(axis=0)).nonzero()
    beside = neighbour[node, observation]
    action_beside = action[node, beside]

    # The nodes that meet each observation lie in one run of these, in ascending order.
    met_observation, meeting_node = meets.T.nonzero()
    middle = np.searchsorted(met_observation * nodes + meeting_node, observation * nodes + node)
    run = np.searchsorted(met_observation, [observation, observation + 1])
    donor = np.zeros_like(node)
    least_cost = np.full(node.size, np.inf)
    for offset in range(-_DONORS, _DONORS):
        other = meeting_node[np.minimum(np.maximum(middle + offset, run[0]), run[1] - 1)]
        agrees = meets[other, beside] & (action[other, beside] == action_beside)
        cost = np.abs(other - node) + nodes * ~agrees
        donor = np.where(cost < least_cost, other, donor)
        least_cost = np.minimum(cost, least_cost)

    taken = action[donor, observation]
    if is_numeric:
        # From the neighbour to the gap, the action may change only in the way that the donor's
        # does. So two monotone rules are never joined into one that is not.
        donors_step = np.sign(taken - action[donor, beside])
        is_against = meets[donor, beside] & (np.sign(taken - action_beside) != donors_step)
        taken = np.where(is_against, action_beside, taken)
    action = action.copy()
    action[node, observation] = taken
    return action, meets | meets.any(axis=0)


def _live_stand_ins(is_live: Bools) -> Ints:
    """`[stage, memory]`: the number of the live node that each node acts as.

    One that is never reached acts as the first live one of its stage, or else as the last before.
    """
    numbers = np.cumsum(is_live).reshape(is_live.shape) - 1
    first_of_stage = np.take_along_axis(numbers, is_live.argmax(axis=1)[:, None], axis=1)
    return np.where(is_live, numbers, first_of_stage.clip(min=0))
