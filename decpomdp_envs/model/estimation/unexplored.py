"""The state that stands for whatever follows a pair of state and joint action that was never tried.

It is the last state of an estimate. No plan may gain by it, so each step into it, and each one in
it, pays the lowest reward and costs the most of each metric.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs.errors import finite_number
from decpomdp_envs.model.tabular import metrics
from decpomdp_envs.model.tabular.tables import OutcomeTable
from decpomdp_envs.sparse import Bools, Floats, entry_rows

UNEXPLORED = "unexplored"


def has_unexplored(states: Sequence[str], table: OutcomeTable) -> bool:
    """Whether an estimate has that state. Its name and its rows tell, so every format keeps it."""
    if states[-1].rstrip("_") != UNEXPLORED:
        return False
    is_last = entry_rows(table.row_start) % len(states) == len(states) - 1
    stays = (table.next_state == len(states) - 1) & (table.observation == 0)
    return bool((stays & (table.reward == table.reward.min(initial=0)))[is_last].all())


def pessimistic_metric(
    name: str,
    rule: metrics.Rule,
    states: Sequence[Any],
    joint_actions: Sequence[tuple[Any, ...]],
    asked: Bools | None = None,
) -> metrics.Column:
    """`metrics.from_rule` for a model whose last state is the unexplored one."""
    sampled = metrics.from_rule(name, rule, states, joint_actions, asked)
    last = len(states) - 1

    def column(table: OutcomeTable, wanted: Bools) -> Floats:
        is_untried = table.next_state == last
        values = np.zeros(wanted.size)
        values[wanted & ~is_untried] = sampled(table, wanted & ~is_untried)
        most = values.max()
        for row in entry_rows(table.row_start)[is_untried].tolist():
            action, state = divmod(row, len(states))
            # The next state is unknown, so the rule is asked about staying, which it may refuse.
            with contextlib.suppress(Exception):
                if state != last:
                    cost = rule(states[state], joint_actions[action], states[state]) + 0
                    most = max(most, finite_number(cost, name))
        values[is_untried] = most or 1.0  # an event that was never seen may happen there
        return values[wanted]

    return column
